//! The writes that bring the bindings that exist nearer to those that are wanted.
//!
//! The queue holds only keys: each write is worked out as it is sent, from what is wanted then, so a write that has
//! waited is never out of date.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::channel::oneshot;
use jiff::Timestamp;
use tracing::warn;

use super::{Copies, Known, Owner};
use crate::{
    api::ARRIVE_BY,
    cluster::ApiError,
    engine::{
        binding::{Binding, BindingKey, Grant, Write, next_write},
        fault::Problem,
        plan::Uid,
        snapshot::Snapshot,
        turns::Ticket,
    },
};

/// After this many, whatever keeps changing a binding's marks is let be.
const MAX_REPAIRS: u8 = 5;
/// For this long after admission has altered a grant, each is first tried as a dry run.
const WARY: Duration = Duration::from_secs(600);
/// The longest wait between two such dry runs, or two tries at a binding that gives nothing and will not go.
const SLOWEST_RETRY: Duration = Duration::from_secs(30);
/// How long it is remembered that grants are slow.
const LAG_LASTS: Duration = Duration::from_secs(300);

pub(super) struct Work {
    owner: Uid,
    /// Its place in a queue, and whether that is the queue of revocations.
    queued: Option<(Ticket, bool)>,
    flying: bool,
    /// What the call in flight grants, unless it is a read, and the means to recall it.
    recall: Option<Box<(Option<Grant>, oneshot::Sender<()>)>>,
    /// A write may have landed unseen, so the binding must be read before anything else is done.
    unsure: bool,
    attempts: u32,
    /// How often in a row admission has altered it. Meanwhile it is removed wherever it is found.
    alterations: u32,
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
    pub owner: Uid,
    /// The namespace whose slot it has taken.
    pub namespace: Arc<str>,
    /// It is created only if a dry run comes back unaltered.
    pub rehearse: bool,
    /// How long admission can be expected to hold it.
    pub lag: Duration,
    pub sent: Instant,
    /// Hears if the call stops being wanted.
    pub recalled: Option<oneshot::Receiver<()>>,
}

pub enum Outcome {
    /// The binding as the call left it.
    Made(Result<Option<Binding>, ApiError>),
    /// Admission changed what it grants. Holds what was stored, unless that was a dry run.
    Altered(Option<(BindingKey, Binding)>),
    NotMade,
    /// It was given up on its way, and may have landed.
    Abandoned,
}

impl Copies {
    /// Whose the binding is, and what it needs next. `Err` when a binding that is not ours has its name.
    fn plan(&self, key: &BindingKey, may_grant: bool) -> Option<(Uid, Result<Option<Write>, ()>)> {
        let (wanted, known) = (self.wanted.get(key), self.known.get(key));
        let wanted_by = wanted.and_then(|grant| grant.mark.as_ref()).map(|mark| &mark.owner_uid);
        let uid = wanted_by
            .or(known.and_then(|known| known.owner.as_ref()))
            .or(self.work.get(key).map(|work| &work.owner))?;
        if self.owners.get(uid).is_some_and(|owner| owner.undecided) {
            return None;
        }
        if known.is_some_and(|known| known.owner.is_none()) {
            return Some((uid.clone(), if wanted.is_some() { Err(()) } else { Ok(None) }));
        }
        let may_grant = may_grant
            && self.owners.get(uid).and_then(|owner| owner.terms.as_ref()).is_some_and(|terms| terms.may_grant);
        let wanted = wanted.filter(|_| known.is_none() || self.work.get(key).is_none_or(|work| work.alterations == 0));
        let defaced = |it: &Known| it.binding.changed_marks & !self.mutated_marks != 0 && it.defacements <= MAX_REPAIRS;
        let repair = || {
            let grant = wanted.filter(|_| may_grant && known.is_some_and(defaced))?.clone();
            Some(Write::Replace { grant, narrows: false })
        };
        Some((uid.clone(), Ok(next_write(wanted, known.map(|known| &known.binding), may_grant).or_else(repair))))
    }

    /// Queues the binding if it needs a call, and forgets its work if it does not.
    pub(super) fn review(&mut self, key: &BindingKey) {
        self.recall(key);
        let work = self.work.get(key);
        let Some((uid, write)) = self.plan(key, true).filter(|_| self.started && work.is_none_or(|work| !work.flying))
        else {
            return;
        };
        if write == Ok(None) && work.is_none_or(|work| !work.unsure) {
            self.dequeue(key);
            if let Some(work) = self.work.remove(key) {
                self.owners.get_mut(&work.owner).map(|owner| owner.work.remove(key));
                self.tidy(&work.owner);
                self.news.touched.insert(work.owner);
            }
            return;
        }
        let revokes =
            write.as_ref().is_ok_and(|write| write.as_ref().map_or(!self.wanted.contains_key(key), Write::revokes));
        let fresh = || Work {
            owner: uid.clone(),
            queued: None,
            flying: false,
            recall: None,
            unsure: false,
            attempts: 0,
            alterations: 0,
            retry: None,
            failure: None,
        };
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
            self.enqueue(key, revokes);
        }
    }

    /// Within a namespace, a delegation's first writes go before another's thousandth.
    fn enqueue(&mut self, key: &BindingKey, revocation: bool) {
        if self.work.get(key).is_none_or(|work| work.queued.as_ref().is_some_and(|(_, of)| *of == revocation)) {
            return;
        }
        self.dequeue(key);
        let grant = self.wanted.get(key).or(self.known.get(key).map(|known| &known.binding.grant));
        let Some(work) = self.work.get_mut(key) else { return };
        let rank = self.owners.get(&work.owner).map_or(0, |owner| owner.work.len().max(1).ilog2());
        let namespace = grant.map_or("", Grant::lender);
        work.queued = Some((self.queues[usize::from(revocation)].push(namespace, rank, key.clone()), revocation));
    }

    fn dequeue(&mut self, key: &BindingKey) {
        if let Some((ticket, revocation)) = self.work.get_mut(key).and_then(|work| work.queued.take()) {
            self.queues[usize::from(revocation)].remove(&ticket);
        }
    }

    /// Recalls the call in flight if it grants what is no longer wanted, or stands in the way of a revocation.
    fn recall(&mut self, key: &BindingKey) {
        let Some((sent, _)) = self.work.get(key).and_then(|work| work.recall.as_deref()) else { return };
        let unwanted = match sent {
            Some(sent) => self.wanted.get(key).is_none_or(|wanted| sent.exceeds(wanted)),
            None => self.needs_revoking(key),
        };
        if let Some(recall) = self.work.get_mut(key).and_then(|work| work.recall.take_if(|_| unwanted)) {
            let _ = recall.1.send(());
        }
    }

    fn needs_revoking(&self, key: &BindingKey) -> bool {
        matches!(self.plan(key, false), Some((_, Ok(Some(write)))) if write.revokes())
    }

    /// The next revocation, or the next grant. It gives nobody more than they hold unless `may_grant` its owner.
    pub fn next_job(&mut self, revocation: bool, slots: usize, mut may_grant: impl FnMut(&Uid) -> bool) -> Option<Job> {
        loop {
            let (namespace, key) = self.queues[usize::from(revocation)].pop_within(slots, |_, _, _, _| true)?;
            self.dequeue(&key);
            let may_grant = self.work.get(&key).is_some_and(|work| may_grant(&work.owner));
            let Some((owner, Ok(write))) = self.plan(&key, may_grant) else { continue };
            let Some(work) = self.work.get_mut(&key).filter(|work| !work.flying && work.retry.is_none()) else {
                continue;
            };
            let held = self.known.get(&key).map(|known| known.binding.clone());
            let write = match write {
                // It has become a revocation since it was queued.
                Some(write) if write.revokes() && !revocation => {
                    self.enqueue(&key, true);
                    continue;
                }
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
                    self.enqueue(&key, false);
                    continue;
                }
                // There may be nothing left to do.
                _ => {
                    if self.plan(&key, true).is_some_and(|(_, write)| write == Ok(None)) {
                        self.review(&key);
                    }
                    continue;
                }
            };
            let revokes = write.as_ref().map_or(revocation, Write::revokes);
            work.flying = true;
            let grant = write.as_ref().and_then(Write::grant).cloned();
            let recalled = (grant.is_some() || !revokes).then(|| {
                let (recall, recalled) = oneshot::channel();
                work.recall = Some(Box::new((grant, recall)));
                recalled
            });
            self.queues[usize::from(revokes)].start(&namespace);
            let rehearse = self.altered.is_some_and(|at| at.elapsed() < WARY);
            let lag = self.lag.filter(|(_, at)| at.elapsed() < LAG_LASTS).map_or(Duration::ZERO, |(lag, _)| lag);
            return Some(Job {
                key,
                write,
                held,
                revokes,
                owner,
                namespace,
                rehearse,
                lag,
                sent: Instant::now(),
                recalled,
            });
        }
    }

    pub fn finish(&mut self, job: Job, outcome: Outcome, snapshot: &mut Snapshot) {
        let Job { key, write, held, revokes, namespace, owner, lag, sent, .. } = job;
        self.queues[usize::from(revokes)].finish(&namespace);
        let Some(work) = self.work.get_mut(&key) else { return };
        (work.flying, work.recall) = (false, None);
        self.news.touched.insert(work.owner.clone());
        let cluster = key.namespace.is_empty();
        match outcome {
            Outcome::NotMade => self.retry(&key, Duration::from_millis(100), revokes),
            Outcome::Abandoned => (work.unsure, work.attempts) = (true, 0),
            Outcome::Altered(stored) => {
                let message = format!(
                    "{key} is not granted, since admission changes its name, role, subjects or expiry: exempt it from mutating admission"
                );
                if work.alterations == 0 {
                    warn!("{message}");
                }
                (work.failure, work.unsure, work.attempts) = (Some(Problem::new("Altered", message)), false, 0);
                work.alterations += 1;
                let wait = altered_wait(work);
                self.altered = Some(Instant::now());
                self.retry(&key, wait, false);
                if let Some((stored, binding)) = stored {
                    let uid = binding.uid.clone();
                    self.take_reply(&stored, binding, snapshot);
                    self.adopt(&stored, &uid, &owner, snapshot);
                    self.review(&stored);
                }
            }
            Outcome::Made(Ok(binding)) => {
                work.unsure = false;
                match (&write, &binding) {
                    (Some(_), None) if work.alterations > 0 => {
                        let wait = altered_wait(work);
                        self.retry(&key, wait, false);
                    }
                    (Some(_), _) => (work.attempts, work.alterations, work.failure) = (0, 0, None),
                    (None, _) => {}
                }
                if let (Some(_), Some(binding)) = (&write, &binding) {
                    self.mutated_marks |= binding.changed_marks;
                    self.lag
                        .iter_mut()
                        .filter(|_| sent.elapsed() * 2 > lag && !lag.is_zero())
                        .for_each(|it| it.1 = Instant::now());
                }
                let current = self.known.get(&key).map(|known| &known.binding);
                match (binding, held) {
                    (Some(binding), _) => self.take_reply(&key, binding, snapshot),
                    (None, Some(held)) if current.is_some_and(|current| current.uid == held.uid) => {
                        self.deleted.insert(held.uid, (cluster, Instant::now()));
                        self.set(key.clone(), None, snapshot);
                    }
                    _ => {}
                }
            }
            Outcome::Made(Err(error)) => {
                // We were still waiting when it was found to be late, so it was admission that held it.
                if error.to_string().contains(ARRIVE_BY) {
                    self.lag = Some((sent.elapsed(), Instant::now()));
                }
                work.attempts += 1;
                work.unsure |= !matches!(error.code(), Some(400 | 401 | 403 | 422 | 429));
                // Losing a race once is no failure.
                let raced = (error.is_conflict() || error.is_not_found()) && work.attempts == 1;
                if !raced {
                    let (reason, verb) =
                        if revokes { ("RevocationFailed", "take back") } else { ("GrantFailed", "write") };
                    let message = format!("cannot {verb} {key}, and will keep trying: {error}");
                    if work.failure.as_ref().is_none_or(|before| before.message != message) {
                        warn!("{message}");
                    }
                    work.failure = Some(Problem::new(reason, message));
                    let most = match held {
                        Some(held) if held.is_emptied() => SLOWEST_RETRY,
                        _ => Duration::from_secs(if revokes { 1 } else { 5 }),
                    };
                    let wait = Duration::from_millis(50 << work.attempts.min(10)).min(most);
                    self.retry(&key, wait, revokes);
                }
            }
        }
        self.review(&key);
    }

    fn take_reply(&mut self, key: &BindingKey, binding: Binding, snapshot: &mut Snapshot) {
        // Otherwise the watch has been here before us, and may have gone further.
        if binding.version > self.cursors[usize::from(key.namespace.is_empty())] {
            self.written.insert(key.clone(), Instant::now());
            self.set(key.clone(), Some(binding), snapshot);
        }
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

    fn work_of(&self, uid: &Uid) -> impl Iterator<Item = &Work> {
        self.owners.get(uid).into_iter().flat_map(|owner| owner.work.iter().rev()).filter_map(|key| self.work.get(key))
    }

    /// Whether each of the owner's writes has succeeded, or at least been tried.
    pub fn is_settled(&self, uid: &Uid) -> bool {
        // That a grant has failed says nothing of the revocation that has followed it.
        let tried = |key: &BindingKey| {
            let failure = |work: &Work| work.failure.as_ref().map(|failure| failure.reason);
            self.work.get(key).is_none_or(|work| {
                failure(work).is_some_and(|it| it == "RevocationFailed" || !self.needs_revoking(key))
            })
        };
        // Keys are queued in order, so from the back the first one still to be tried is found at once.
        self.owners.get(uid).is_none_or(|owner| !owner.undecided && owner.work.iter().rev().all(tried))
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

    /// Failed revocations come first.
    pub fn failures(&self, uid: &Uid) -> Vec<Problem> {
        let mut failures: Vec<&Problem> = self.work_of(uid).filter_map(|work| work.failure.as_ref()).collect();
        failures.sort_by_key(|failure| failure.reason != "RevocationFailed");
        failures.into_iter().take(5).cloned().collect()
    }

    pub fn has_queued(&self, revocation: bool) -> bool {
        self.queues[usize::from(revocation)].waiting() > 0
    }

    pub fn has_queued_in(&self, revocation: bool, namespace: &str) -> bool {
        self.queues[usize::from(revocation)].waiting_in(namespace) > 0
    }

    /// The calls in flight: all of them, or one namespace's.
    pub fn in_flight(&self, namespace: Option<&str>) -> usize {
        self.queues.iter().map(|queue| namespace.map_or(queue.running(), |it| queue.running_in(it))).sum()
    }

    /// Bindings whose revocation has failed, or was due before `late`.
    pub fn overdue(&self, late: Timestamp) -> usize {
        let overdue = |(key, work): &(&BindingKey, &Work)| {
            let since = self.owners.get(&work.owner).and_then(|owner| owner.terms.as_ref()).map(|terms| terms.since);
            (work.failure.is_some() || since.is_some_and(|since| since < late)) && self.needs_revoking(key)
        };
        self.work.iter().filter(overdue).count()
    }
}

fn altered_wait(work: &Work) -> Duration {
    Duration::from_secs(4 << work.alterations.min(4)).min(SLOWEST_RETRY)
}
