//! Takes in the kinds that delegations depend on, and lets into the snapshot those that went through the guard.

mod approvals;
mod calendars;
mod cooldowns;
mod review;
#[cfg(test)]
mod tests;
mod workspaces;

use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;

use super::{site::Site, sites::Sites, timekeeper::Timekeeper, watches::Source};
use crate::{
    cluster::{delegations::Checkpoint, records, seal::Sealer, watch::Update, wire::Stored},
    collections::{HashMap, HashSet},
    engine::{
        common::{
            Uid,
            fault::{Findings, Problem},
        },
        decide::trust::Trust,
        spec::{object::Identity, plan::Delegation},
        time::Length,
        when::cooldown::Standing,
        world::{
            record::{Record, RecordKind},
            snapshot::{Interest, Snapshot},
        },
    },
    machine::Instant,
    text::some,
};
use cooldowns::Cooldowns;
use workspaces::Workspaces;

pub use calendars::Calendars;
pub use review::RecordWrite;
pub use workspaces::WorkspaceCall;

pub struct Records {
    sealer: Sealer,
    all: HashMap<Uid, Box<Known>>,
    /// The approvals that only the snapshot holds: the request that each answers, and its own generation.
    accepted: HashMap<Uid, (Uid, i64)>,
    /// Those that are to be reviewed.
    marked: HashSet<Uid>,
    /// Neither accepted nor refused yet, and since when.
    undecided: HashMap<Uid, Instant>,
    /// The delegations that wait for those.
    waiting: HashSet<Uid>,
    calendars: Calendars,
    cooldowns: Cooldowns,
    workspaces: Workspaces,
    calls: Vec<RecordCall>,
}

pub enum RecordCall {
    Write(RecordWrite),
    Workspace(Box<WorkspaceCall>),
    /// After this pause, ask whether the API server asks about workspaces.
    Probe(Duration),
}

struct Known {
    kind: RecordKind,
    identity: Identity,
    stored: Stored,
    fingerprint: String,
    record: Result<Record, Problem>,
    published: bool,
    trust: Trust,
    /// When its spec, or its `accept` annotation, was last seen to change.
    seen: Instant,
    in_flight: bool,
}

impl Known {
    /// Puts it in the snapshot, or takes it out.
    fn publish(&mut self, present: bool, hub: &mut Site, workspaces: &mut Workspaces) {
        if let Some(record) = self.record.as_ref().ok().filter(|_| self.published != present) {
            self.published = present;
            if hub.publish(record, &self.identity, present) == Interest::Workspaces {
                workspaces.unblock();
            }
        }
    }
}

impl Records {
    pub fn new(sealer: Sealer, workspace_root: Option<String>) -> Self {
        let (all, accepted, marked, undecided, waiting, cooldowns, calls) = Default::default();
        Self {
            sealer,
            all,
            accepted,
            marked,
            undecided,
            waiting,
            calendars: Calendars::default(),
            cooldowns,
            workspaces: Workspaces::new(workspace_root),
            calls,
        }
    }

    pub fn mark(&mut self, uids: impl IntoIterator<Item = Uid>) {
        self.marked.extend(uids);
    }

    pub fn mark_all(&mut self) {
        self.marked.extend(self.all.keys().cloned());
    }

    /// Marks each Team whose calendar has grown too old since it was reviewed.
    pub fn review_calendars(&mut self, now: Timestamp) -> &Calendars {
        self.marked.extend(std::iter::from_fn(|| self.calendars.next_due(now)));
        &self.calendars
    }

    pub fn has_work(&self) -> bool {
        !self.marked.is_empty() || self.workspaces.has_unblocked()
    }

    /// Whether some are neither accepted nor refused yet. The delegation is then released by a later review.
    pub fn hold_up(&mut self, delegation: &Delegation) -> bool {
        let waits = !self.undecided.is_empty() && delegation.uses_records();
        self.waiting.extend(waits.then(|| delegation.uid.clone()));
        waits
    }

    pub fn unblock_workspaces(&mut self) {
        self.workspaces.unblock();
    }

    /// Marks one workspace that may no longer be blocked. Returns false if there is none.
    pub fn mark_a_workspace(&mut self) -> bool {
        self.workspaces.next_unblocked().map(|uid| self.marked.insert(uid)).is_some()
    }

    pub fn take_calls(&mut self) -> Vec<RecordCall> {
        self.calls.extend(self.workspaces.take_probe_call().map(RecordCall::Probe));
        std::mem::take(&mut self.calls)
    }

    pub fn on_update(&mut self, kind: RecordKind, update: Update<Stored>, sites: &mut Sites, time: &Timekeeper) {
        match update {
            Update::Listed(items, _) => {
                let present: HashSet<&str> = items.iter().map(|stored| &*stored.metadata.uid).collect();
                let gone = self.all.iter().filter(|(uid, known)| known.kind == kind && !present.contains(&***uid));
                gone.map(|(uid, _)| uid.clone()).collect::<Vec<_>>().iter().for_each(|uid| self.remove(uid, sites));
                items.into_iter().for_each(|stored| self.put(kind, stored, false, &mut sites.hub, time));
            }
            Update::Added(stored) | Update::Modified(stored) => {
                let live = time.is_live(&stored.metadata, sites.hub.watches.current_since(Source::Records(kind)));
                self.put(kind, stored, live, &mut sites.hub, time);
            }
            Update::Deleted(stored) => self.remove(&stored.metadata.uid.as_str().into(), sites),
            Update::Unread(..) | Update::Health(_) => {}
        }
    }

    fn remove(&mut self, uid: &Uid, sites: &mut Sites) {
        self.cooldowns.forget(uid);
        self.calendars.set(uid, None);
        if let Some(known) = self.take(uid, &mut sites.hub).filter(|known| known.kind == RecordKind::Cluster) {
            sites.fleet.unlink(&known.identity.name);
        }
    }

    fn take(&mut self, uid: &Uid, hub: &mut Site) -> Option<Box<Known>> {
        let mut known = self.all.remove(uid)?;
        self.undecided.remove(uid);
        self.workspaces.forget(uid);
        known.publish(false, hub, &mut self.workspaces);
        Some(known)
    }

    fn put(&mut self, kind: RecordKind, stored: Stored, live: bool, hub: &mut Site, time: &Timekeeper) {
        let (meta, fingerprint) = (&stored.metadata, records::fingerprint(records::resource(kind), &stored));
        let (uid, seen) = (Uid::from(meta.uid.as_str()), time.instant());
        self.marked.insert(uid.clone());
        if let Some(known) = self.all.get_mut(&uid).filter(|known| known.fingerprint == fingerprint) {
            let before = &known.stored.metadata;
            if (&before.annotations.accept, before.generation) != (&meta.annotations.accept, meta.generation) {
                known.seen = seen;
            }
            if let Ok(record) = &mut known.record
                && records::take_shifts(record, &stored)
                && known.published
            {
                hub.publish(record, &known.identity, true);
            }
            known.stored = stored;
            return;
        }
        let written = if live { time.now() } else { meta.spec_written().unwrap_or(meta.created()) };
        let (identity, mut findings) = (records::identity(meta, written), Findings::default());
        let mut record = Record::compile(kind, stored.spec::<Value>().unwrap_or_default(), &identity, &mut findings);
        record.as_mut().map(|record| records::take_shifts(record, &stored));
        let record = record
            .filter(|_| findings.errors.is_empty())
            .ok_or_else(|| Problem::new("InvalidSpec", some(&findings.errors, 8)));
        let (trust, in_flight) = match self.take(&uid, hub) {
            Some(old) => (old.trust, old.in_flight),
            None => (Checkpoint::sealed(&stored, &self.sealer).unwrap_or_default().1.trust, false),
        };
        let known = Known { kind, identity, stored, fingerprint, record, published: false, trust, seen, in_flight };
        self.all.insert(uid, Box::new(known));
    }

    /// `written` is the record as the write left it, if that succeeded.
    pub fn on_written(&mut self, uid: Uid, written: Option<Stored>) {
        let Some(known) = self.all.get_mut(&uid) else { return };
        known.in_flight = false;
        if let Some(written) = written.filter(|written| written.metadata.version() > known.stored.metadata.version()) {
            known.stored = written;
        }
        self.marked.insert(uid);
    }

    pub fn on_workspace(&mut self, uid: Uid, taken_down: bool, result: Result<(), Problem>) {
        if self.all.contains_key(&uid) {
            self.workspaces.on_attempt(&uid, taken_down, result);
        }
        self.on_written(uid, None);
    }

    pub fn on_probed(&mut self, answered: bool) {
        self.workspaces.on_probed(answered);
    }

    /// The UID and cooldown of a request's policy, if it has one, and what its requester goes by there.
    fn cooldown_of(&self, Delegation { spec, .. }: &Delegation, snapshot: &Snapshot) -> Option<(Uid, Length, String)> {
        let policy = snapshot.policies.get(spec.policy.as_ref()?)?;
        let (cooldown, requester) = (policy.cooldown?, spec.requester.as_ref()?);
        Some((policy.uid.clone(), cooldown, self.sealer.pseudonym(&format!("{} {requester}", policy.uid))))
    }

    pub fn standing(&self, delegation: &Delegation, snapshot: &Snapshot, now: Timestamp) -> Standing {
        let standing = |(policy, cooldown, person): (Uid, Length, String)| {
            self.cooldowns.standing(&policy, &person, cooldown, now)
        };
        self.cooldown_of(delegation, snapshot).map(standing).unwrap_or_default()
    }

    /// Keeps the requester's last window up to date: `end` is this one's, if it is open. Returns what that touches.
    pub fn note_window(
        &mut self,
        delegation: &Delegation,
        end: Option<Timestamp>,
        over: bool,
        snapshot: &Snapshot,
        now: Timestamp,
    ) -> Option<Interest> {
        let (policy, _, person) = self.cooldown_of(delegation, snapshot)?;
        let changed = match end {
            Some(end) => self.cooldowns.claim(&policy, &person, &delegation.uid, end),
            None => over && self.cooldowns.end(&policy, &person, &delegation.uid, now),
        };
        self.marked.extend(changed.then_some(policy));
        Interest::cooldown_of(delegation).filter(|_| changed)
    }
}
