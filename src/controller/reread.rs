//! Makes sure, before a grant, that nothing has ended its window unseen.
//!
//! A watch that has gone silent looks like a quiet one for some seconds, and may be holding back a revocation or a
//! closing event. So the delegation is read again, and the watches of its closing events connect afresh.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};

use super::{
    entry::Entry,
    reactor::Reactor,
    sources::{Source, Sources},
};
use crate::{
    api::ObjectKind,
    cluster::{Api, ApiError, resource::DELEGATIONS, watch::SETTLE, wire::Stored},
    engine::{plan::Uid, time::plus},
};

/// For this long, what has been read, newly written or shown by a watch needs no second look.
const FRESH: Duration = Duration::from_millis(500);
/// Long enough for the slowest watch to connect afresh and settle.
const INQUIRY: Duration = Duration::from_secs(8);
/// A window with a known start has its read this much earlier, so that it opens on time.
const AHEAD: SignedDuration = SignedDuration::from_millis(250);
/// The most reads ahead at one time. The rest are made with their grants.
const AT_ONCE: usize = 16;

#[derive(Default)]
pub struct Doubts {
    /// The delegations that are being read ahead of a window.
    reading: HashSet<Uid>,
    /// When the watch of delegations last brought one that had only just been created. It keeps order, so it was
    /// holding back nothing older.
    pub level: Option<Instant>,
    /// Those whose grants wait for a watch to prove itself.
    waiting: HashSet<Uid>,
    /// When each of those began to.
    asked: HashMap<Uid, Instant>,
    /// When each watch last delivered a change.
    heard: HashMap<ObjectKind, Instant>,
    /// When a watch last delivered a change from its backlog, and when that had happened.
    late: HashMap<ObjectKind, (Instant, Timestamp)>,
}

impl Doubts {
    /// When a change happened at the latest, given its age. One with no stamp is dated by the backlog that it is in.
    pub fn date(&mut self, kind: ObjectKind, age: Option<SignedDuration>, now: Timestamp) -> Timestamp {
        let (heard, backlog) = (self.heard.insert(kind, Instant::now()), self.backlog(kind));
        let Some(age) = age else { return backlog.map_or(now, |at| at.min(now)) };
        // An old change on a watch that has just spoken was slow to be admitted, and says nothing of the next.
        let after_silence = heard.is_none_or(|at| at.elapsed() >= age.unsigned_abs());
        if age.is_zero() {
            self.late.remove(&kind);
        } else if after_silence || backlog.is_some() {
            // A stamp can be forged, and a backlog is in order: no change in it is older than the one before.
            self.late.insert(kind, (Instant::now(), plus(now, -age).max(backlog.unwrap_or(Timestamp::MIN))));
        }
        plus(now, -age)
    }

    fn backlog(&self, kind: ObjectKind) -> Option<Timestamp> {
        self.late.get(&kind).filter(|(arrived, _)| arrived.elapsed() < SETTLE).map(|(_, happened)| *happened)
    }

    /// Whether no watch can be holding back an event that has closed this delegation's window. One that has only just
    /// opened has had no time for that. Otherwise it prods those watches, and the delegation waits for them.
    pub fn clear(&mut self, entry: &Entry, sources: &mut Sources, now: Timestamp) -> bool {
        let (Ok(plan), Some(window)) = (&entry.delegation.plan, entry.memory.state.window()) else { return true };
        let young = window.due.duration_until(plus(now, entry.skew)).unsigned_abs() < FRESH;
        let kinds = plan.timing.closers.events().map(|(_, event)| event.kind);
        let watches: Vec<_> =
            kinds.filter(|kind| !young || self.backlog(*kind).is_some()).map(Source::Objects).collect();
        let uid = &entry.delegation.uid;
        let fresh = |source: &Source| sources.proven(*source).is_some_and(|at| at.elapsed() < FRESH);
        // Several watches may never be fresh at the same time, so those that answered first need not answer again.
        let asked = self.asked.get(uid).copied().filter(|at| at.elapsed() < INQUIRY);
        let answered = |source: &Source| asked.is_some() && sources.proven(*source) >= asked;
        if watches.iter().all(fresh) || (watches.iter().all(answered) && watches.iter().any(fresh)) {
            return true;
        }
        let asked = asked.filter(|_| !watches.iter().all(answered)).unwrap_or_else(Instant::now);
        for source in watches {
            if sources.proven(source) < Some(asked) {
                sources.prod(source);
            }
        }
        self.asked.insert(uid.clone(), asked);
        self.waiting.insert(uid.clone());
        false
    }

    /// `None` if the delegation is known recently enough.
    pub fn reread(&self, entry: &Entry) -> Option<Reread> {
        let delegation = &entry.delegation;
        entry.stored.confirmed.max(self.level).is_none_or(|at| at.elapsed() >= FRESH).then(|| Reread {
            uid: delegation.uid.clone(),
            path: DELEGATIONS.one(&delegation.namespace, &delegation.name),
            generation: delegation.generation,
        })
    }

    /// A watch has proved itself. Returns the delegations that should look again.
    pub fn release(&mut self) -> HashSet<Uid> {
        self.asked.retain(|_, at| at.elapsed() < INQUIRY);
        std::mem::take(&mut self.waiting)
    }
}

/// A read to make.
pub struct Reread {
    uid: Uid,
    path: String,
    generation: i64,
}

pub struct Finding {
    uid: Uid,
    sent: Instant,
    stored: Option<Stored>,
    /// It is as it was when the read was decided on.
    pub unchanged: bool,
}

impl Reread {
    pub async fn run(self, api: &Api) -> Result<Finding, ApiError> {
        let sent = Instant::now();
        let stored = api.get::<Stored>(&self.path).await?.filter(|stored| *stored.metadata.uid == *self.uid);
        let unchanged =
            stored.as_ref().is_some_and(|it| it.metadata.generation == self.generation && !it.metadata.is_deleting());
        Ok(Finding { uid: self.uid, sent, stored, unchanged })
    }
}

impl Reactor {
    /// Reads the delegation if its next window is about to open. Otherwise returns when to ask again.
    pub fn read_ahead(&mut self, entry: &Entry, next_start: Timestamp, now: Timestamp) -> Option<Timestamp> {
        let due = plus(next_start, -AHEAD);
        if due > now {
            return Some(due);
        }
        let reread = self.doubts.reread(entry).filter(|_| self.doubts.reading.len() < AT_ONCE)?;
        let (api, uid) = (self.shared.api.clone(), reread.uid.clone());
        if self.doubts.reading.insert(uid.clone()) {
            self.call(async move { reread.run(&api).await }, move |reactor, finding| {
                reactor.doubts.reading.remove(&uid);
                // After a failure the grant reads for itself, and reports what goes wrong.
                finding.into_iter().for_each(|finding| reactor.take_finding(finding));
            });
        }
        None
    }

    pub fn take_finding(&mut self, Finding { uid, sent, stored, unchanged }: Finding) {
        let Some(entry) = self.entries.get_mut(&uid) else { return };
        if unchanged {
            entry.stored.confirmed = entry.stored.confirmed.max(Some(sent));
            return;
        }
        // One that is gone is forgotten only once the watch says so, or its older news would bring it back.
        stored.into_iter().for_each(|stored| self.put_reply(stored));
        self.hub.sources.prod(Source::Delegations);
    }
}
