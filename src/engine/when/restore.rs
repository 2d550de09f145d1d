//! What a delegation keeps in an annotation, so that a backup with no status can be resumed.
//!
//! Rounds that the clock alone decides can be worked out from any earlier state, so it is rewritten only when that would
//! not do. It has no seal, since the key may not be restored with it. Only the controller and the delegation's authors
//! may write it, and it opens no window that they could not have written into the spec. A request's author is
//! its requester, so no words in it are ever repeated.

use std::hash::{DefaultHasher, Hash, Hasher};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::state::{Basis, Stage, State, Window};
use crate::engine::{spec::plan::Delegation, time::Time};

pub const MAX_BYTES: usize = 2_000;
const MAX_ROUND: u64 = 1 << 40;
const SAYS_DENIED: &str = "It was created with a restore point that says that it is over: ask again";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RestorePoint {
    /// A manifest that is copied under another name starts afresh.
    name: String,
    round: u64,
    stage: Stage,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last_due: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    basis: Option<Basis>,
}

impl RestorePoint {
    pub fn of(delegation: &Delegation, state: &State) -> Self {
        let State { round, last_due, basis, .. } = state;
        Self {
            name: delegation.name.clone(),
            round: *round,
            stage: brief(&state.stage),
            last_due: *last_due,
            basis: basis.clone(),
        }
    }

    /// The state to go on from, if `text` is a restore point of this delegation.
    pub fn resume(text: &str, delegation: &Delegation) -> Option<State> {
        let point: Self = serde_json::from_str(Some(text).filter(|text| text.len() <= MAX_BYTES)?).ok()?;
        let Self { name, round, stage, last_due, basis } = point;
        let sound = match &stage {
            Stage::Waiting { armed } => basis.is_some() && *armed >= Timestamp::UNIX_EPOCH,
            Stage::Open(Window { due, start, .. }) => basis.is_some() && (Timestamp::UNIX_EPOCH..=*start).contains(due),
            Stage::Completed { .. } => basis.is_some() || delegation.spec.policy.is_some(),
            Stage::Denied { .. } => delegation.spec.policy.is_some(),
            Stage::New | Stage::Unarmed | Stage::Revoked => false,
        };
        (sound && name == delegation.name && round < MAX_ROUND).then_some(())?;
        // Nothing is known of the events since.
        let state = State { round, stage: brief(&stage), last_due, basis, lost_track: true, ..State::default() };
        match state.stage {
            // Approvals are of the object that is gone, and a request has one window.
            Stage::Waiting { .. } if delegation.spec.policy.is_some() => None,
            Stage::Open(_) if delegation.spec.policy.is_some() => {
                Some(State { round: 2, stage: Stage::Completed { cut_short: false }, ..state })
            }
            _ => Some(state),
        }
    }

    /// Whether `text` says all that needs saying of a delegation that is over. It needs no spec.
    pub fn is_final(text: &str, name: &str, is_request: bool, state: &State) -> bool {
        let Ok(point) = serde_json::from_str::<Self>(text) else { return false };
        let timings = [&point.basis, &state.basis].map(|basis| basis.as_ref().map(|basis| &basis.timing));
        point.name == name
            && match (&point.stage, &state.stage) {
                (Stage::Denied { .. }, Stage::Denied { .. }) => true,
                (Stage::Open(_), Stage::Completed { .. }) => is_request,
                (Stage::Completed { .. }, Stage::Completed { .. }) => is_request || timings[0] == timings[1],
                _ => false,
            }
    }

    /// Two states that have the same key come to the same thing once they are restored. `None` if this one comes to
    /// the same as starting afresh, or its spec says all that is needed.
    pub fn key(delegation: &Delegation, state: &State) -> Option<u64> {
        let (timing, is_request) = (&delegation.plan.as_ref().ok()?.timing, delegation.spec.policy.is_some());
        let counts_from_creation = timing.openers.times().any(|time| match time {
            Time::Never => false,
            Time::Cron(_) => timing.rounds.is_some(),
            _ => true,
        });
        let over = match state.stage {
            _ if delegation.spec.revoked || delegation.deleting => return None,
            Stage::New | Stage::Unarmed | Stage::Revoked => return None,
            Stage::Waiting { .. } if state.last_due.is_none() && (is_request || !counts_from_creation) => return None,
            Stage::Waiting { .. } | Stage::Open(_) => false,
            Stage::Completed { .. } | Stage::Denied { .. } => true,
        };
        if is_request {
            // One that is open is restored as one that has had its window.
            return Some(matches!(state.stage, Stage::Denied { .. }).into());
        }
        let counted = timing.rounds.is_some() && timing.events().next().is_some();
        let rounds_used = counted.then(|| state.round + u64::from(state.window().is_some()));
        let mut hasher = DefaultHasher::new();
        (state.basis.as_ref().map(|basis| &basis.timing), over, rounds_used).hash(&mut hasher);
        Some(hasher.finish())
    }
}

/// A stage, less what is large, names a person, or belongs to the object that is gone.
fn brief(stage: &Stage) -> Stage {
    match stage {
        Stage::Open(window) => Stage::Open(Window { objects: Vec::new(), granted: false, ..*window }),
        &Stage::Denied { timed_out, too_soon, .. } => {
            Stage::Denied { timed_out, too_soon, message: SAYS_DENIED.into() }
        }
        other => other.clone(),
    }
}
