//! A stored delegation, as the engine takes it.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{seal::Sealer, wire::Stored};
use crate::{
    api::{DelegationSpec, RecordStatus},
    digest,
    engine::{fault::Fault, plan::Delegation, state::State, trust::Trust},
    text::plain,
};

/// The JSON of `status.checkpoint`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Checkpoint {
    pub trust: Trust,
    pub state: State,
}

impl Checkpoint {
    /// The serial and the checkpoint of any of our kinds, if the controller wrote it.
    pub fn sealed(stored: &Stored, sealer: &Sealer) -> Option<(u64, Self)> {
        let RecordStatus { checkpoint, seal, .. } = stored.status().ok()?;
        Some((sealer.open(&stored.metadata.uid, &checkpoint, &seal)?, serde_json::from_str(&checkpoint).ok()?))
    }
}

/// Reads a delegation whose writing nobody saw. One whose spec cannot be decoded comes out invalid.
pub fn read(stored: &Stored, now: Timestamp) -> Delegation {
    let meta = &stored.metadata;
    let (spec, error) = stored
        .spec::<DelegationSpec>()
        .map_or_else(|error| (DelegationSpec::default(), Some(error)), |spec| (spec, None));
    let mut delegation = Delegation::new(&meta.uid, &meta.namespace, &meta.name, spec, meta.created());
    delegation.generation = meta.generation;
    delegation.deleting = meta.is_deleting();
    delegation.written = meta.spec_written().unwrap_or(now);
    if let Some(error) = error {
        let message =
            format!("cannot be read by this version of sad ({}): correct it, or upgrade", plain(&error.to_string()));
        delegation.plan = Err(vec![Fault { field: "spec".into(), message }]);
        delegation.fingerprint = digest::of(&[stored.spec_text()], 32);
    }
    delegation
}
