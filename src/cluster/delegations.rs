//! A stored delegation, as the engine takes it.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{seal::Sealer, wire::Stored};
use crate::{
    api::{DelegationSpec, DestinationSubject},
    digest,
    engine::{
        common::fault::{Fault, SHOWN_FAULTS},
        decide::trust::Trust,
        spec::plan::Delegation,
        when::{cooldown::LastWindows, state::State},
    },
    text::plain,
};

/// The JSON of `status.checkpoint`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Checkpoint {
    pub trust: Trust,
    pub state: State,
    /// Of a policy that has a cooldown.
    #[serde(skip_serializing_if = "LastWindows::is_empty")]
    pub windows: LastWindows,
}

/// Nothing else in a status can keep these from being read.
#[derive(Deserialize)]
struct Sealed {
    checkpoint: String,
    seal: String,
}

impl Checkpoint {
    /// The serial and the checkpoint of any of our kinds, if the controller wrote it.
    pub fn sealed(stored: &Stored, sealer: &Sealer) -> Option<(u64, Self)> {
        let Sealed { checkpoint, seal } = stored.status().ok()?;
        Some((sealer.open(&stored.metadata.uid, &checkpoint, &seal)?, serde_json::from_str(&checkpoint).ok()?))
    }
}

/// Of a spec that cannot be decoded, the fields by which it is found and ended. Its author could otherwise hide it from a
/// revocation or a denial, and then undo the edit.
fn enough_to_end(stored: &Stored) -> DelegationSpec {
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Standing {
        policy: Option<String>,
        requester: Option<String>,
        suspend: bool,
        revoked: bool,
    }
    // A later release may have kinds of subject that this one does not know.
    #[derive(Default, Deserialize)]
    #[serde(rename_all = "camelCase", default)]
    struct Subjects {
        destination_subjects: Vec<DestinationSubject>,
        revoked_subjects: Vec<DestinationSubject>,
    }
    let Standing { policy, requester, suspend, revoked } = stored.spec().unwrap_or_default();
    let Subjects { destination_subjects, revoked_subjects } = stored.spec().unwrap_or_default();
    DelegationSpec {
        policy,
        requester,
        suspend,
        revoked,
        destination_subjects,
        revoked_subjects,
        ..DelegationSpec::default()
    }
}

/// Reads a delegation whose writing nobody saw. One whose spec cannot be decoded comes out invalid.
pub fn read(stored: &Stored, now: Timestamp) -> Delegation {
    let meta = &stored.metadata;
    let (spec, error) = match stored.spec::<DelegationSpec>() {
        Ok(spec) => (spec, None),
        Err(error) => (enough_to_end(stored), Some(error)),
    };
    let mut delegation = Delegation::new(&meta.uid, &meta.namespace, &meta.name, spec, meta.created());
    delegation.generation = meta.generation;
    delegation.deleting = meta.is_deleting();
    delegation.written = meta.spec_written().unwrap_or(now);
    delegation.set_aside = stored.set_aside.as_deref().cloned();
    delegation.is_whole = error.is_none();
    if let Some(error) = error.filter(|_| stored.set_aside.is_none()) {
        let message =
            format!("cannot be read by this version of sad ({}): correct it, or upgrade", plain(&error.to_string()));
        delegation.plan = Err(vec![Fault { field: "spec".into(), message }]);
        delegation.fingerprint = digest::of(&[stored.spec_text()], 32);
    }
    if let Err(faults) = &mut delegation.plan {
        // Invalid triggers can take far more memory than their text, and only the first faults are ever shown.
        (delegation.spec.triggers, delegation.spec.deletion_triggers) = Default::default();
        faults
            .iter_mut()
            .skip(SHOWN_FAULTS)
            .for_each(|fault| *fault = Fault { field: String::new(), message: String::new() });
    }
    delegation
}
