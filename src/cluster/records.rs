//! Stored records: see [`crate::engine::record`].

use serde_json::Value;

use super::{
    resource::{self, Resource},
    wire::{Meta, Stored},
};
use crate::{
    digest,
    engine::record::{Identity, RecordKind},
};

pub fn resource(kind: RecordKind) -> Resource {
    match kind {
        RecordKind::Policy => resource::POLICIES,
        RecordKind::Approval => resource::APPROVALS,
        RecordKind::Team => resource::TEAMS,
        RecordKind::Cluster => resource::CLUSTERS,
        RecordKind::Workspace => resource::WORKSPACES,
        RecordKind::WorkspaceType => resource::WORKSPACE_TYPES,
    }
}

/// Tells one version of a record from another. A Cluster's labels decide what is lent on it, so they count too.
pub fn fingerprint(kind: Resource, stored: &Stored) -> String {
    let labels = Some(&stored.metadata.labels).filter(|_| kind == resource::CLUSTERS);
    digest::of_value(&(stored.spec::<Value>().unwrap_or_default(), labels), 32)
}

pub fn identity(meta: &Meta, written: jiff::Timestamp) -> Identity {
    Identity {
        uid: meta.uid.clone(),
        namespace: meta.namespace.clone(),
        name: meta.name.clone(),
        labels: meta.labels.clone(),
        written,
    }
}
