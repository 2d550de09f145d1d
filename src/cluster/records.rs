//! Stored records: see [`crate::engine::record`].

use serde_json::Value;

use super::{
    resource::{self, Resource},
    wire::Stored,
};
use crate::{digest, engine::record::RecordKind};

pub fn resource(kind: RecordKind) -> Resource {
    match kind {
        RecordKind::Policy => resource::POLICIES,
        RecordKind::Approval => resource::APPROVALS,
    }
}

/// Tells one version of a record from another.
pub fn fingerprint(stored: &Stored) -> String {
    digest::of_value(&stored.spec::<Value>().unwrap_or_default(), 32)
}
