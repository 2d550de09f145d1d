//! All that a delegation must remember. Its JSON is the status's `checkpoint`, so what one release writes, every
//! later one must read.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize};

use super::superseded::Superseded;
use crate::{
    api::ObjectKind,
    engine::{
        common::limits::Budget,
        spec::{plan::Delegation, trigger::Trigger},
    },
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct State {
    /// The round that waits or is open. Once completed, the one that would come next.
    pub round: u64,
    pub stage: Stage,
    /// When the latest window was due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_due: Option<Timestamp>,
    /// When the waiting round's window will end, if the clock alone decides that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_end: Option<Timestamp>,
    /// The spec that the stage was reached under.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub basis: Option<Basis>,
    /// Set while something is lent with no binding. It is all that the webhooks go by.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lent: Option<Lent>,
    /// What was last approved, in a request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approved: Option<Box<Approved>>,
    /// The approvals of a request that no longer count.
    #[serde(skip_serializing_if = "Superseded::is_empty")]
    pub superseded: Superseded,
    /// Of each event trigger, by its id.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub progress: BTreeMap<String, Progress>,
    /// `progress` had to be dropped, so events may have gone unseen.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lost_track: bool,
    /// `progress` was true to the cluster at this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recorded: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Stage {
    #[default]
    New,
    /// It has never been valid, or approved. Its first round is armed by the edit or the approval that changes that.
    Unarmed,
    Waiting {
        armed: Timestamp,
    },
    Open(Window),
    Completed {
        /// `notAfter` ended a window early. Its round is not used up.
        cut_short: bool,
    },
    Revoked,
    Denied {
        timed_out: bool,
        /// Its window fell in a cooldown.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        too_soon: bool,
        message: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Approved {
    /// The policy's UID.
    pub policy: String,
    /// Fingerprints of the spec, with and without the times that end its window.
    pub spec: String,
    pub terms: String,
    pub approvers: Vec<String>,
    /// The latest that the window could end under that spec.
    pub end: Option<Timestamp>,
    /// When it came to have all that it needs. An older checkpoint lacks it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
    /// Set if that stood in for approval.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub membership: Option<Membership>,
}

/// A requester's membership of a Team whose members the policy approves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    pub team: String,
    /// `None` for one who is always a member.
    pub until: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Window {
    /// What its durations count from.
    pub due: Timestamp,
    /// When access began: later than `due` if the window was joined.
    pub start: Timestamp,
    /// The latest that it can end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end: Option<Timestamp>,
    /// The objects that opened it, in order.
    #[serde(default, deserialize_with = "sorted", skip_serializing_if = "Vec::is_empty")]
    pub objects: Vec<ObjectRef>,
    /// Whether its access has been granted.
    #[serde(default)]
    pub granted: bool,
}

/// An older checkpoint has them in the order of their names.
fn sorted<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<ObjectRef>, D::Error> {
    Ok(BTreeSet::deserialize(deserializer)?.into_iter().collect())
}

/// It has no name: whoever can read a status may have no right to list these objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectRef {
    pub kind: ObjectKind,
    pub id: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lent {
    pub from: Timestamp,
    pub until: Option<Timestamp>,
}

/// As much of a spec as is needed to tell what an edit changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Basis {
    pub spec: String,
    pub openers: String,
    /// Of all that says when. An older checkpoint gains it at its first decision.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub timing: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rounds: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_after: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// The matching objects, by id, with their versions if updates matter, or with 1 once their deletion has counted.
    /// Kept whether or not the trigger is armed, since it may become armed during an outage.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub seen: BTreeMap<u64, u64>,
    /// The objects that opened a window by a condition and still report it.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub spent: BTreeSet<u64>,
    /// Of a deletion trigger: when its latest events were seen while no window was open, and their versions. News of
    /// an opening event comes by another watch, and may come later than they did although it happened first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub early: Vec<(Timestamp, u64)>,
    pub count: u32,
    /// The objects counted in this round.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub objects: BTreeSet<ObjectRef>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub satisfied: Option<Timestamp>,
}

impl State {
    pub fn window(&self) -> Option<&Window> {
        match &self.stage {
            Stage::Open(window) => Some(window),
            _ => None,
        }
    }

    pub fn satisfied(&self, trigger: &Trigger) -> Option<Timestamp> {
        self.progress.get(&trigger.id)?.satisfied
    }

    /// Forgets what the triggers have counted, as a round is armed or its window opens.
    pub fn clear_counts(&mut self) {
        for progress in self.progress.values_mut() {
            (progress.count, progress.satisfied) = (0, None);
            progress.objects.clear();
        }
    }

    /// Makes a change, and undoes it if the budget ran out on the way. The records of objects are then lost.
    pub fn unless_exhausted<T>(&mut self, budget: &Budget, change: impl FnOnce(&mut Self) -> T) -> T {
        let progress = std::mem::take(&mut self.progress);
        let before = Self { lost_track: self.lost_track || !progress.is_empty(), ..self.clone() };
        self.progress = progress;
        let result = change(self);
        if budget.is_exhausted() {
            *self = before;
        }
        result
    }

    /// Drops the records of objects, when they cannot be kept true. A window that an event can close then counts as closed.
    pub fn lose_track(&mut self) {
        self.lost_track |= !self.progress.is_empty();
        self.progress.clear();
    }

    /// For a delegation that is not being decided. It is [`Self::lose_track`], and holds for a request that has no
    /// records yet as well: that may be approved meanwhile, and its window counts from then.
    pub fn miss_events(&mut self, delegation: &Delegation) {
        let closes_on_event = delegation.plan.as_ref().is_ok_and(|plan| plan.timing.closers.has_events());
        self.lose_track();
        self.lost_track |= closes_on_event && delegation.spec.policy.is_some();
    }

    /// Roughly how many bytes the records of objects take.
    pub fn record_size(&self) -> usize {
        const REFERENCE: usize = 54;
        let each = |it: &Progress| {
            30 * it.seen.len() + 16 * it.spent.len() + 45 * it.early.len() + REFERENCE * it.objects.len()
        };
        self.progress.values().map(each).sum::<usize>()
            + self.window().map_or(0, |window| REFERENCE * window.objects.len())
    }
}
