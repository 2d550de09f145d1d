//! One cluster's bindings: those that exist, those that are wanted, and the queue of writes between the two.
//!
//! It does no I/O.

mod queue;

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Instant,
};

use jiff::Timestamp;

use super::audit::{Grounds, Transition};
use crate::engine::{
    binding::{Binding, BindingKey, Grant, name_suffix},
    plan::Uid,
    report::Extent,
    snapshot::{Interest, Snapshot},
    subject::Subject,
    time::earliest,
    turns::Turns,
};
use queue::Work;
pub use queue::{Job, Outcome};

#[derive(Default)]
pub struct Copies {
    /// What marks our bindings. It is empty on the hub.
    hub: String,
    known: HashMap<BindingKey, Known>,
    wanted: HashMap<BindingKey, Grant>,
    owners: HashMap<Uid, Owner>,
    work: HashMap<BindingKey, Work>,
    /// Grants, and revocations, by the namespace of the delegation.
    queues: [Turns<BindingKey>; 2],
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
    /// Its delegation exists and has not had its turn yet, so its bindings are left as they are.
    undecided: bool,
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
    pub grounds: Arc<Grounds>,
    /// When this should have come about.
    pub since: Timestamp,
}

impl Copies {
    pub fn new(hub: &str) -> Self {
        Self { hub: hub.into(), ..Self::default() }
    }

    /// From now on, what is not wanted is removed. Each delegation that `exists` is first heard.
    pub fn start(&mut self, exists: impl Fn(&Uid) -> bool) {
        self.started = true;
        self.owners.iter_mut().for_each(|(uid, owner)| owner.undecided = owner.terms.is_none() && exists(uid));
        let keys: Vec<BindingKey> =
            self.owners.values().flat_map(|owner| owner.held.iter().chain(&owner.wanted)).cloned().collect();
        keys.iter().for_each(|key| self.review(key));
    }

    pub fn want(&mut self, uid: &Uid, bindings: Vec<(BindingKey, Grant)>, terms: Option<Terms>) {
        let owner = self.owners.entry(uid.clone()).or_default();
        owner.undecided = false;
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
    pub fn keep(
        &mut self,
        uid: &Uid,
        now: Timestamp,
        limit: Option<Timestamp>,
        grounds: Arc<Grounds>,
    ) -> Option<Timestamp> {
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
        self.want(uid, kept, Some(Terms { may_grant: false, why, grounds, since: now }));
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
        // A write that changes nothing that we read, such as one to `managedFields`, is no news.
        if let (Some(known), Some(new)) = (self.known.get_mut(&key), &binding)
            && (&known.binding.uid, known.binding.lingering, &known.binding.grant)
                == (&new.uid, new.lingering, &new.grant)
        {
            known.binding.version = new.version;
            return;
        }
        let old = self.known.remove(&key);
        let new = binding.map(|mut binding| {
            // A delegation's bindings share one list of subjects.
            if let Some(wanted) = self.wanted.get(&key).filter(|wanted| wanted.subjects == binding.grant.subjects) {
                binding.grant.subjects = wanted.subjects.clone();
            }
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
            let grounds = terms.map(|terms| terms.grounds.clone()).unwrap_or_default();
            self.news.transitions.push(Transition {
                granted,
                extent: Extent::of(key, grant, &subjects),
                binding: Some(key.name.clone()),
                mark,
                why,
                grounds,
                due,
            });
        }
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

    /// Whether it is certain that the owner has no binding.
    pub fn is_clear(&self, uid: &Uid) -> bool {
        self.owners.get(uid).is_none_or(|owner| owner.held.is_empty() && owner.work.is_empty())
    }

    pub fn is_empty(&self) -> bool {
        self.lent == 0 && self.work.is_empty()
    }

    /// Whether a binding of ours binds this ClusterRole.
    pub fn refers_to(&self, role: &str) -> bool {
        self.known.values().any(|known| known.owner.is_some() && *known.binding.grant.role.name == *role)
    }

    pub fn owners(&self) -> impl Iterator<Item = &Uid> {
        self.owners.keys()
    }

    /// Whether the owner has a binding, and if so whether the first of them has expired.
    pub fn has_expired(&self, uid: &Uid, now: Timestamp) -> Option<bool> {
        let known = self.known.get(self.owners.get(uid)?.held.first()?)?;
        Some(known.binding.grant.expires().is_some_and(|end| end <= now))
    }

    pub fn lent(&self) -> usize {
        self.lent
    }
}
