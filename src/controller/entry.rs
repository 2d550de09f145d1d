//! One delegation, as the reactor holds it.
//!
//! What is in memory is the truth, and the stored status trails it. A stored status replaces it only when its seal
//! shows that another controller wrote it, and later than we last did.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock},
    time::Instant,
};

use jiff::{SignedDuration, Timestamp};

use super::{fleet::Placed, pulse::Work};
use crate::{
    api::{DelegationStatus, ObjectKind},
    cluster::{
        delegations::{self, Checkpoint},
        seal::Sealer,
        wire::{Meta, Stored},
    },
    engine::{
        decide::{Gap, Verdict},
        fault::Problem,
        plan::Delegation,
        report::Extent,
        restore::RestorePoint,
        snapshot::Interest,
        time::plus,
        trust::{Revision, Trust},
        usage::Cost,
    },
};

pub struct Entry {
    pub delegation: Delegation,
    pub memory: Checkpoint,
    /// The last report, less checkpoint and seal.
    pub status: DelegationStatus,
    /// The last verdict, less its bindings and interests. `None` while it cannot be decided.
    pub verdict: Option<Verdict>,
    pub interests: Vec<Interest>,
    pub kinds: Vec<ObjectKind>,
    /// By remote.
    pub placed: BTreeMap<Arc<str>, Placed>,
    pub creation_failure: Option<Problem>,
    /// What the log last said that it lends with no binding.
    pub unwritten: Option<Box<Extent>>,
    pub gap: Option<Gap>,
    pub cost: Cost,
    /// The limit that its events have run into, until a decision reports that.
    pub overrun: Option<Box<Problem>>,
    /// It has not been level with the cluster in this term.
    pub first_look: bool,
    /// When its spec, or its `accept` annotation, was last seen to change.
    pub seen: Instant,
    /// How far the clock has stepped back since its window opened. The window lasts no longer for that.
    pub skew: SignedDuration,
    pub stored: StoredState,
}

/// The object as the API server has it, and our writes to it.
#[derive(Default)]
pub struct StoredState {
    pub version: u64,
    /// When a direct read last found it unchanged. See [`super::reread`].
    pub confirmed: Option<Instant>,
    pub token: String,
    pub finalizers: Vec<String>,
    /// The key of its restore point, and of one that could not be stored, with when to try that again.
    pub restore_point: Option<u64>,
    pub refused_point: Option<(u64, Instant)>,
    /// What our last write said, how often in a row we have said it, and when we may again.
    pub last_write: Option<(u64, u32, Instant)>,
    spec: u64,
    stamp: Timestamp,
    /// Of the status with its checkpoint. Zero if the seal is not ours.
    pub digest: u64,
    pub serial: u64,
    pub seal: String,
    /// The fingerprint of the spec that the checkpoint rests on. Kept up only while a grant may wait for it.
    pub basis: String,
    /// When the checkpoint's window was due. Kept up only in a request, until that is granted.
    pub window: Option<Timestamp>,
    /// The seals of our writes that may yet turn up.
    pub sent: Vec<String>,
    pub flying: bool,
    pub failures: u32,
    /// Other writes to the object keep coming between our reading it and our writing it.
    pub contested: bool,
    /// Something more than the record of watched objects may be unwritten.
    pub urgent: bool,
    /// Paces the writes that only update the record of watched objects.
    pub allowance: Option<Instant>,
}

/// How an update arrived.
pub struct Arrival<'a> {
    pub now: Timestamp,
    /// It was delivered as it happened.
    pub live: bool,
    /// The least time since it was created, and since its spec was written.
    pub lifetime: SignedDuration,
    pub age: SignedDuration,
    pub sealer: &'a Sealer,
    /// Whether to believe a status whose seal is not ours.
    pub credulous: bool,
}

pub fn hash(text: &str) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(text)
}

/// Tells one status from another. Its seal must be empty.
pub fn digest(status: &DelegationStatus) -> u64 {
    hash(&serde_json::to_string(status).unwrap_or_default())
}

impl Entry {
    pub fn new(stored: &Stored, arrival: &Arrival) -> Self {
        let mut entry = Self {
            delegation: delegations::read(stored, arrival.now),
            memory: Checkpoint::default(),
            status: DelegationStatus::default(),
            verdict: None,
            interests: Vec::new(),
            kinds: Vec::new(),
            placed: BTreeMap::new(),
            creation_failure: None,
            unwritten: None,
            gap: Some(Gap::default()),
            cost: Cost::default(),
            overrun: None,
            first_look: true,
            seen: Instant::now(),
            skew: SignedDuration::ZERO,
            stored: StoredState { spec: hash(stored.spec_text()), ..StoredState::default() },
        };
        if arrival.live {
            entry.delegation.born = plus(arrival.now, -arrival.lifetime);
            entry.delegation.written = plus(arrival.now, -arrival.age);
        }
        entry.note_metadata(&stored.metadata);
        entry.note_status(stored, arrival, true);
        entry
    }

    /// Returns whether it must be decided again.
    pub fn update(&mut self, stored: &Stored, arrival: &Arrival) -> bool {
        let (meta, spec) = (&stored.metadata, hash(stored.spec_text()));
        let edited = meta.generation != self.delegation.generation
            || spec != self.stored.spec
            || stored.set_aside.is_some() != self.delegation.set_aside.is_some();
        if edited {
            self.stored.spec = spec;
            self.delegation = Delegation { born: self.delegation.born, ..delegations::read(stored, arrival.now) };
            if arrival.live {
                // An edit that only removes fields is not stamped, and shows the stamp of some earlier write.
                let stamped = meta.spec_written().is_some_and(|at| at > self.stored.stamp);
                self.delegation.written = if stamped { plus(arrival.now, -arrival.age) } else { arrival.now };
            }
        }
        let changed =
            edited || meta.annotations.accept != self.stored.token || meta.is_deleting() != self.delegation.deleting;
        if changed {
            self.seen = Instant::now();
        }
        self.note_metadata(meta);
        self.note_status(stored, arrival, false) || changed
    }

    fn note_metadata(&mut self, meta: &Meta) {
        self.delegation.deleting = meta.is_deleting();
        (self.stored.version, self.stored.stamp) = (meta.version(), meta.stamp());
        self.stored.token.clone_from(&meta.annotations.accept);
        self.stored.finalizers.clone_from(&meta.finalizers);
        let resumed = RestorePoint::resume(&meta.annotations.restore_point, &self.delegation);
        self.stored.restore_point = resumed.and_then(|state| RestorePoint::key(&self.delegation, &state));
    }

    /// Returns whether it gives cause to decide again.
    fn note_status(&mut self, stored: &Stored, arrival: &Arrival, first: bool) -> bool {
        let decoded = stored.status::<DelegationStatus>().ok();
        let blank = decoded.as_ref().is_some_and(|status| status.checkpoint.is_empty());
        let mut status = decoded.unwrap_or_default();
        let seal = std::mem::take(&mut status.seal);
        let serial = arrival.sealer.open(&self.delegation.uid, &status.checkpoint, &seal);
        self.stored.digest = serial.map_or(0, |_| digest(&status));
        self.stored.seal.clone_from(&seal);
        self.stored.seal.truncate(self.stored.seal.floor_char_boundary(64));
        let foreign = serial.is_some_and(|serial| serial > self.stored.serial) && !self.stored.sent.contains(&seal);
        if let Some(serial) = serial.filter(|serial| *serial > self.stored.serial) {
            self.stored.serial = serial;
            self.stored.sent.clear();
        }
        let waits = self.delegation.plan.as_ref().is_ok_and(|plan| plan.timing.closers.has_events());
        let is_request = self.delegation.spec.policy.is_some();
        let unsure = (waits && self.stored.basis != self.delegation.fingerprint)
            || (is_request && (first || foreign || self.memory.state.window().is_some_and(|window| !window.granted)));
        let mut recorded = false;
        if unsure && serial.is_some() {
            let state = serde_json::from_str::<Checkpoint>(&status.checkpoint).unwrap_or_default().state;
            self.stored.window = state.window().map(|window| window.due);
            self.stored.basis = state.basis.map(|basis| basis.spec).unwrap_or_default();
            recorded = self.stored.basis == self.delegation.fingerprint;
        }
        if !first && !foreign {
            return recorded;
        }
        let checkpoint = std::mem::take(&mut status.checkpoint);
        match serde_json::from_str(&checkpoint).ok().filter(|_| serial.is_some() || arrival.credulous) {
            Some(memory) => self.memory = memory,
            None => {
                let point = &stored.metadata.annotations.restore_point;
                self.memory.state = RestorePoint::resume(point, &self.delegation).unwrap_or_default();
                if !blank {
                    self.memory.trust = Trust::broken(&revision(&self.delegation, &self.stored.token));
                }
            }
        }
        (self.status, self.gap) = (status, Some(Gap::default()));
        true
    }

    /// Whether its state rests on an earlier spec.
    pub fn is_edited(&self) -> bool {
        self.memory.state.basis.as_ref().is_some_and(|basis| basis.spec != self.delegation.fingerprint)
    }

    pub fn work(&self, namespace: &Arc<str>) -> Work {
        Work { uid: self.delegation.uid.clone(), namespace: namespace.clone(), generation: self.delegation.generation }
    }

    /// Notes that events after `since` may go unseen.
    pub fn fall_behind(&mut self, since: Timestamp) {
        self.gap.get_or_insert(Gap { since: Some(since), ..Gap::default() });
    }
}

pub fn revision<'a>(delegation: &'a Delegation, token: &'a str) -> Revision<'a> {
    Revision { uid: &delegation.uid, generation: delegation.generation, fingerprint: &delegation.fingerprint, token }
}
