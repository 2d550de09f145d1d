//! One cluster's bindings: those that exist, those that are wanted, and the queue of writes between the two.
//!
//! It does no I/O. The queue holds only keys: each write is worked out as it is sent, from what is wanted then, so a
//! write that has waited is never out of date.

use std::{
    collections::{BTreeSet, HashMap, HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::audit::Transition;
use crate::{
    cluster::ApiError,
    engine::{
        binding::{Binding, BindingKey, Grant, Write, name_suffix, next_write},
        fault::Problem,
        plan::Uid,
        report::Extent,
        snapshot::{Interest, Snapshot},
        subject::Subject,
        time::earliest,
    },
};

#[derive(Default)]
pub struct Copies {
    /// What marks our bindings. It is empty on the hub.
    hub: String,
    known: HashMap<BindingKey, Known>,
    wanted: HashMap<BindingKey, Grant>,
    owners: HashMap<Uid, Owner>,
    work: HashMap<BindingKey, Work>,
    revocations: VecDeque<BindingKey>,
    grants: VecDeque<BindingKey>,
    retries: BTreeSet<(Instant, BindingKey)>,
    /// Bindings that we have deleted, of which the watch may still bring older news.
    deleted: HashMap<Uid, bool>,
    /// How far the watches of RoleBindings and of ClusterRoleBindings have come.
    cursors: [u64; 2],
    started: bool,
    lent: usize,
    pub news: News,
}

/// What has happened since the reactor last looked.
#[derive(Default)]
pub struct News {
    pub changed: Vec<Interest>,
    /// Owners whose bindings or writes have changed.
    pub touched: HashSet<Uid>,
    pub transitions: Vec<Transition>,
}

struct Known {
    binding: Binding,
    /// `None` for a binding that is not ours. One that has been ours stays ours, whatever becomes of its labels.
    owner: Option<Uid>,
}

#[derive(Default)]
struct Owner {
    /// `None` until its delegation has been decided, and once that is gone.
    terms: Option<Terms>,
    wanted: Vec<BindingKey>,
    held: BTreeSet<BindingKey>,
    work: BTreeSet<BindingKey>,
}

/// What goes with the bindings that an owner wants.
#[derive(Clone)]
pub struct Terms {
    pub may_grant: bool,
    /// Why whatever is no longer wanted is taken back.
    pub why: &'static str,
    pub reason: Arc<str>,
    /// When this should have come about.
    pub since: Timestamp,
}

struct Work {
    owner: Uid,
    flying: bool,
    /// A write may have landed unseen, so the binding must be read before anything else is done.
    unsure: bool,
    attempts: u32,
    /// When it is next tried, and whether it was a revocation that failed.
    retry: Option<(Instant, bool)>,
    failure: Option<Problem>,
}

/// A call to make for one binding.
pub struct Job {
    pub key: BindingKey,
    /// `None` is a read.
    pub write: Option<Write>,
    pub held: Option<Binding>,
    pub revokes: bool,
}

impl Copies {
    pub fn new(hub: &str) -> Self {
        Self { hub: hub.into(), ..Self::default() }
    }

    /// From now on, what is not wanted is removed. Call it once every delegation has said what it wants.
    pub fn start(&mut self) {
        self.started = true;
        let keys: Vec<BindingKey> =
            self.owners.values().flat_map(|owner| owner.held.iter().chain(&owner.wanted)).cloned().collect();
        keys.iter().for_each(|key| self.review(key));
    }

    pub fn want(&mut self, uid: &Uid, bindings: Vec<(BindingKey, Grant)>, terms: Option<Terms>) {
        let owner = self.owners.entry(uid.clone()).or_default();
        // A write that is already late stays as late as it was.
        let since = owner.terms.as_ref().filter(|_| !owner.work.is_empty()).map(|terms| terms.since);
        owner.terms = terms.map(|terms| Terms { since: since.unwrap_or(terms.since), ..terms });
        let before = std::mem::replace(&mut owner.wanted, bindings.iter().map(|(key, _)| key.clone()).collect());
        let affected: BTreeSet<BindingKey> = before.iter().chain(&owner.wanted).chain(&owner.held).cloned().collect();
        for key in &before {
            self.wanted.remove(key);
        }
        self.wanted.extend(bindings);
        affected.iter().for_each(|key| self.review(key));
        self.news.touched.insert(uid.clone());
        self.tidy(uid);
    }

    /// For a delegation that cannot be decided yet: keeps what it has until that expires, or until `limit`, and says
    /// when that is.
    pub fn keep(&mut self, uid: &Uid, now: Timestamp, limit: Option<Timestamp>, reason: Arc<str>) -> Option<Timestamp> {
        let owner = self.owners.get(uid)?;
        let kept: Vec<(BindingKey, Grant)> = match owner.terms {
            Some(_) => {
                owner.wanted.iter().filter_map(|key| Some((key.clone(), self.wanted.get(key)?.clone()))).collect()
            }
            None => self.held(uid).into_iter().map(|(key, binding)| (key.clone(), binding.grant.clone())).collect(),
        };
        let why = match &owner.terms {
            Some(terms) if kept.is_empty() => terms.why,
            _ if limit.is_some_and(|limit| limit <= now) => "the delegation was edited, and cannot be judged yet",
            _ => "the window has closed",
        };
        let end = |grant: &Grant| earliest(grant.expires(), limit);
        let kept: Vec<_> = kept
            .into_iter()
            .filter(|(_, grant)| grant.mark.is_some() && end(grant).is_none_or(|end| end > now))
            .collect();
        let next = kept.iter().filter_map(|(_, grant)| end(grant)).min();
        self.want(uid, kept, Some(Terms { may_grant: false, why, reason, since: now }));
        next
    }

    /// Takes a binding that a status lists for ours, although its labels were stripped while nobody watched.
    pub fn claim(&mut self, key: &BindingKey, binding_uid: &str, owner: &Uid, snapshot: &mut Snapshot) {
        let Some(known) =
            self.known.get_mut(key).filter(|known| known.owner.is_none() && *known.binding.uid == *binding_uid)
        else {
            return;
        };
        // The name shows that we made it, so a forged status cannot have someone else's binding deleted.
        if key.name.ends_with(&name_suffix(owner, &self.hub, &key.namespace, &known.binding.grant.role)) {
            snapshot.remove_binding(key, &known.binding.grant, &mut self.news.changed);
            known.owner = Some(owner.clone());
            self.lent += 1;
            self.owners.entry(owner.clone()).or_default().held.insert(key.clone());
        }
    }

    /// A watch has delivered a binding, or with `gone`, its last state.
    pub fn watched(&mut self, key: BindingKey, binding: Binding, gone: bool, snapshot: &mut Snapshot) {
        self.cursors[usize::from(key.namespace.is_empty())] = binding.version;
        let ahead = self.known.get(&key).is_some_and(|known| known.binding.version >= binding.version);
        let buried =
            if gone { self.deleted.remove(&binding.uid).is_some() } else { self.deleted.contains_key(&binding.uid) };
        if !ahead && !buried {
            self.set(key, (!gone).then_some(binding), snapshot);
        }
    }

    pub fn listed(&mut self, cluster: bool, items: Vec<(BindingKey, Binding)>, version: u64, snapshot: &mut Snapshot) {
        let cursor = std::mem::replace(&mut self.cursors[usize::from(cluster)], version);
        // What we wrote while the list was being read is newer than the list.
        let newer = |known: &Known| known.binding.version > version.max(cursor);
        let of_kind = self.known.iter().filter(|(key, known)| key.namespace.is_empty() == cluster && !newer(known));
        let mut absent: HashSet<BindingKey> = of_kind.map(|(key, _)| key.clone()).collect();
        let mut buried = HashSet::new();
        for (key, binding) in items {
            if self.deleted.contains_key(&binding.uid) {
                buried.insert(binding.uid);
            } else if absent.remove(&key) || !self.known.contains_key(&key) {
                self.set(key, Some(binding), snapshot);
            }
        }
        self.deleted.retain(|uid, of_cluster| *of_cluster != cluster || buried.contains(uid));
        absent.into_iter().for_each(|key| self.set(key, None, snapshot));
    }

    fn set(&mut self, key: BindingKey, binding: Option<Binding>, snapshot: &mut Snapshot) {
        if self.known.get(&key).map(|known| &known.binding) == binding.as_ref() {
            return;
        }
        let old = self.known.remove(&key);
        let new = binding.map(|binding| {
            let labelled =
                binding.grant.mark.as_ref().filter(|mark| *mark.hub == *self.hub).map(|mark| &mark.owner_uid);
            let wanted_by = self.wanted.get(&key).and_then(|grant| grant.mark.as_ref()).map(|mark| &mark.owner_uid);
            let before = old.as_ref().filter(|old| old.binding.uid == binding.uid).and_then(|old| old.owner.as_ref());
            Known { owner: labelled.filter(|_| labelled == wanted_by).or(before).or(labelled).cloned(), binding }
        });
        if self.started {
            self.note_transitions(&key, old.as_ref(), new.as_ref());
        }
        match &old {
            Some(Known { owner: Some(uid), .. }) => {
                self.lent -= 1;
                self.owners.get_mut(uid).map(|owner| owner.held.remove(&key));
                self.news.touched.insert(uid.clone());
            }
            Some(Known { binding, .. }) if binding.grant.mark.is_none() => {
                snapshot.remove_binding(&key, &binding.grant, &mut self.news.changed)
            }
            _ => {}
        }
        match &new {
            Some(Known { owner: Some(uid), .. }) => {
                self.lent += 1;
                self.owners.entry(uid.clone()).or_default().held.insert(key.clone());
                self.news.touched.insert(uid.clone());
            }
            // What another hub has lent is no more to be lent onward than what we have.
            Some(Known { binding, .. }) if binding.grant.mark.is_none() => {
                snapshot.add_binding(&key, &binding.grant, &mut self.news.changed)
            }
            _ => {}
        }
        self.known.extend(new.map(|new| (key.clone(), new)));
        self.review(&key);
        if let Some(uid) = old.and_then(|old| old.owner) {
            self.tidy(&uid);
        }
    }

    /// The record follows what is seen to exist, not what was sent, so it is right even when a reply is lost.
    fn note_transitions(&mut self, key: &BindingKey, old: Option<&Known>, new: Option<&Known>) {
        let wanted = self.wanted.get(key);
        for (granted, this, other) in [(false, old, new), (true, new, old)] {
            let Some(Known { binding: Binding { grant, .. }, owner: Some(uid) }) = this else { continue };
            let other = other
                .filter(|it| it.owner.is_some() && it.binding.grant.role == grant.role)
                .map(|it| &it.binding.grant);
            let stays = |subject: &&Subject| other.is_some_and(|other| other.subjects.binary_search(subject).is_ok());
            let subjects: Vec<Subject> = grant.subjects.iter().filter(|subject| !stays(subject)).cloned().collect();
            let Some(first) = subjects.first() else { continue };
            let meant = wanted.is_some_and(|wanted| wanted.subjects.binary_search(first).is_ok()) == granted;
            let terms = self.owners.get(uid).and_then(|owner| owner.terms.as_ref());
            let why = match (meant, granted, terms) {
                (false, ..) => "the binding was written out of turn, and is being put right",
                (true, true, _) => "the window is open",
                (true, false, Some(terms)) => terms.why,
                (true, false, None) => "its delegation is gone",
            };
            let due = terms
                .map(|terms| terms.since)
                .into_iter()
                .chain(grant.expires().filter(|_| !granted && terms.is_some()))
                .min()
                .filter(|_| meant);
            let mark =
                grant.mark.as_ref().or(wanted.and_then(|wanted| wanted.mark.as_ref())).cloned().unwrap_or_default();
            let reason = terms.map_or_else(|| "".into(), |terms| terms.reason.clone());
            self.news.transitions.push(Transition {
                granted,
                extent: Extent::of(key, grant, &subjects),
                binding: Some(key.name.clone()),
                mark,
                why,
                reason,
                due,
            });
        }
    }

    /// Whose the binding is, and what it needs next. `Err` when a binding that is not ours has its name.
    fn plan(&self, key: &BindingKey, may_grant: bool) -> Option<(Uid, Result<Option<Write>, ()>)> {
        let (wanted, known) = (self.wanted.get(key), self.known.get(key));
        let wanted_by = wanted.and_then(|grant| grant.mark.as_ref()).map(|mark| &mark.owner_uid);
        let uid = wanted_by
            .or(known.and_then(|known| known.owner.as_ref()))
            .or(self.work.get(key).map(|work| &work.owner))?;
        if known.is_some_and(|known| known.owner.is_none()) {
            return Some((uid.clone(), if wanted.is_some() { Err(()) } else { Ok(None) }));
        }
        let may_grant = may_grant
            && self.owners.get(uid).and_then(|owner| owner.terms.as_ref()).is_some_and(|terms| terms.may_grant);
        Some((uid.clone(), Ok(next_write(wanted, known.map(|known| &known.binding), may_grant))))
    }

    /// Queues the binding if it needs a call, and forgets its work if it does not.
    fn review(&mut self, key: &BindingKey) {
        let work = self.work.get(key);
        let Some((uid, write)) = self.plan(key, true).filter(|_| self.started && work.is_none_or(|work| !work.flying))
        else {
            return;
        };
        if write == Ok(None) && work.is_none_or(|work| !work.unsure) {
            if let Some(work) = self.work.remove(key) {
                self.owners.get_mut(&work.owner).map(|owner| owner.work.remove(key));
                self.tidy(&work.owner);
                self.news.touched.insert(work.owner);
            }
            return;
        }
        let revokes =
            write.as_ref().is_ok_and(|write| write.as_ref().map_or(!self.wanted.contains_key(key), Write::revokes));
        let fresh =
            || Work { owner: uid.clone(), flying: false, unsure: false, attempts: 0, retry: None, failure: None };
        let work = self.work.entry(key.clone()).or_insert_with(fresh);
        self.owners.entry(work.owner.clone()).or_default().work.insert(key.clone());
        if write.is_err() {
            work.failure = Some(Problem::new("NameTaken", format!("{key} exists and is not ours: delete it")));
            self.news.touched.insert(uid);
        } else if work.retry.is_none_or(|(_, was_revocation)| revokes && !was_revocation) {
            // A revocation does not wait out the back-off of a failed grant.
            if work.retry.take().is_some() {
                work.attempts = 0;
            }
            (if revokes { &mut self.revocations } else { &mut self.grants }).push_back(key.clone());
        }
    }

    /// The next revocation, or the next grant. Unless `may_grant`, it gives nobody more than they hold.
    pub fn next_job(&mut self, revocation: bool, may_grant: bool) -> Option<Job> {
        loop {
            let key = (if revocation { &mut self.revocations } else { &mut self.grants }).pop_front()?;
            let Some((_, Ok(write))) = self.plan(&key, may_grant) else { continue };
            let Some(work) = self.work.get_mut(&key).filter(|work| !work.flying && work.retry.is_none()) else {
                continue;
            };
            let held = self.known.get(&key).map(|known| known.binding.clone());
            let write = match write {
                // Whatever refuses a narrower binding does not get to keep the wider one.
                Some(Write::Replace { narrows: true, .. }) if work.attempts >= 2 => Some(Write::Delete),
                // A delete needs no read first, unless reads are all that can tell why it fails.
                Some(write @ (Write::Delete | Write::DropFinalizers)) if !work.unsure || work.attempts % 2 == 0 => {
                    Some(write)
                }
                _ if work.unsure => None,
                Some(write) if write.revokes() || !revocation => Some(write),
                // All that is left to do is a grant, which waits its turn.
                _ if revocation => {
                    self.grants.push_back(key);
                    continue;
                }
                _ => continue,
            };
            let revokes = write.as_ref().map_or(revocation, Write::revokes);
            work.flying = true;
            return Some(Job { key, write, held, revokes });
        }
    }

    /// `result` is the binding as the call left it, or `None` if the call was not made after all.
    pub fn finish(&mut self, job: Job, result: Option<Result<Option<Binding>, ApiError>>, snapshot: &mut Snapshot) {
        let Job { key, write, held, revokes } = job;
        let Some(work) = self.work.get_mut(&key) else { return };
        work.flying = false;
        self.news.touched.insert(work.owner.clone());
        let cluster = key.namespace.is_empty();
        match result {
            None => self.retry(&key, Duration::from_millis(10), revokes),
            Some(Ok(binding)) => {
                work.unsure = false;
                if write.is_some() {
                    (work.attempts, work.failure) = (0, None);
                }
                let current = self.known.get(&key).map(|known| &known.binding);
                match (binding, held) {
                    // Otherwise the watch has been here before us, and may have gone further.
                    (Some(binding), _) if binding.version > self.cursors[usize::from(cluster)] => {
                        self.set(key.clone(), Some(binding), snapshot)
                    }
                    (None, Some(held)) if current.is_some_and(|current| current.uid == held.uid) => {
                        self.deleted.insert(held.uid, cluster);
                        self.set(key.clone(), None, snapshot);
                    }
                    _ => {}
                }
            }
            Some(Err(error)) => {
                work.attempts += 1;
                work.unsure |= !matches!(error.code(), Some(400 | 401 | 403 | 422 | 429));
                // Losing a race once is no failure.
                let raced = (error.is_conflict() || error.is_not_found()) && work.attempts == 1;
                if !raced {
                    let (reason, verb) =
                        if revokes { ("RevocationFailed", "take back") } else { ("GrantFailed", "write") };
                    let message = format!("cannot {verb} {key}, and will keep trying: {error}");
                    if work.failure.as_ref().is_none_or(|before| before.message != message) {
                        tracing::warn!("{message}");
                    }
                    work.failure = Some(Problem::new(reason, message));
                    let wait = Duration::from_millis(50 << work.attempts.min(7)).min(Duration::from_secs(if revokes {
                        1
                    } else {
                        5
                    }));
                    self.retry(&key, wait, revokes);
                }
            }
        }
        self.review(&key);
    }

    fn retry(&mut self, key: &BindingKey, wait: Duration, revokes: bool) {
        let at = Instant::now() + wait;
        self.work.entry(key.clone()).and_modify(|work| work.retry = Some((at, revokes)));
        self.retries.insert((at, key.clone()));
    }

    /// Queues the retries that are due, and says when the next one is.
    pub fn release_retries(&mut self, now: Instant) -> Option<Instant> {
        while let Some((at, key)) = self.retries.first().filter(|(at, _)| *at <= now).cloned() {
            self.retries.pop_first();
            if let Some(work) = self.work.get_mut(&key).filter(|work| work.retry.is_some_and(|(due, _)| due == at)) {
                work.retry = None;
                self.review(&key);
            }
        }
        self.retries.first().map(|(at, _)| *at)
    }

    fn tidy(&mut self, uid: &Uid) {
        if self
            .owners
            .get(uid)
            .is_some_and(|it| it.terms.is_none() && it.wanted.is_empty() && it.held.is_empty() && it.work.is_empty())
        {
            self.owners.remove(uid);
        }
    }

    pub fn held(&self, uid: &Uid) -> Vec<(&BindingKey, &Binding)> {
        let keys = self.owners.get(uid).into_iter().flat_map(|owner| &owner.held);
        keys.filter_map(|key| Some((key, &self.known.get(key)?.binding))).collect()
    }

    fn work_of(&self, uid: &Uid) -> impl Iterator<Item = &Work> {
        // Keys are queued in order, so from the back the first one still to be tried is found at once.
        self.owners.get(uid).into_iter().flat_map(|owner| owner.work.iter().rev()).filter_map(|key| self.work.get(key))
    }

    /// Whether each of the owner's writes has succeeded, or at least been tried.
    pub fn is_settled(&self, uid: &Uid) -> bool {
        self.work_of(uid).all(|work| work.failure.is_some())
    }

    /// Whether it is certain that the owner has no binding.
    pub fn is_clear(&self, uid: &Uid) -> bool {
        self.owners.get(uid).is_none_or(|owner| owner.held.is_empty() && owner.work.is_empty())
    }

    /// How many bindings the owner has, counting those whose creation may have landed unseen.
    pub fn possibly_held(&self, uid: &Uid) -> usize {
        let unseen = |owner: &Owner| {
            owner
                .work
                .difference(&owner.held)
                .filter(|key| self.work.get(key).is_some_and(|work| work.unsure || work.flying))
                .count()
        };
        self.owners.get(uid).map_or(0, |owner| owner.held.len() + unseen(owner))
    }

    pub fn is_empty(&self) -> bool {
        self.lent == 0 && self.work.is_empty()
    }

    /// Whether a binding of ours binds this ClusterRole.
    pub fn refers_to(&self, role: &str) -> bool {
        self.known.values().any(|known| known.owner.is_some() && *known.binding.grant.role.name == *role)
    }

    /// Failed revocations come first.
    pub fn failures(&self, uid: &Uid) -> Vec<Problem> {
        let mut failures: Vec<&Problem> = self.work_of(uid).filter_map(|work| work.failure.as_ref()).collect();
        failures.sort_by_key(|failure| failure.reason != "RevocationFailed");
        failures.into_iter().take(5).cloned().collect()
    }

    pub fn has_queued(&self, revocation: bool) -> bool {
        !(if revocation { &self.revocations } else { &self.grants }).is_empty()
    }

    pub fn lent(&self) -> usize {
        self.lent
    }

    /// Bindings whose revocation has failed, or was due before `late`.
    pub fn overdue(&self, late: Timestamp) -> usize {
        let overdue = |(key, work): &(&BindingKey, &Work)| {
            let since = self.owners.get(&work.owner).and_then(|owner| owner.terms.as_ref()).map(|terms| terms.since);
            (work.failure.is_some() || since.is_some_and(|since| since < late))
                && matches!(self.plan(key, false), Some((_, Ok(Some(write)))) if write.revokes())
        };
        self.work.iter().filter(overdue).count()
    }
}
