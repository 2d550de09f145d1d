//! The kinds besides delegations, on which delegations depend. They are called records here.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    snapshot::{Interest, Snapshot},
    team::Team,
};
use crate::{
    api::{ClusterSpec, Decision, SecretKey, WorkspaceTypeSpec},
    engine::{
        common::{fault::Findings, names},
        spec::{
            approval::Approval,
            object::Identity,
            policy::Policy,
            workspace::{Workspace, starting_bindings},
        },
    },
    text::plain,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RecordKind {
    Policy,
    Approval,
    Team,
    Cluster,
    Workspace,
    WorkspaceType,
}

impl RecordKind {
    pub const ALL: [Self; 6] =
        [Self::Policy, Self::Approval, Self::Team, Self::Cluster, Self::Workspace, Self::WorkspaceType];
}

#[derive(Clone, Debug)]
pub enum Record {
    Policy(Policy),
    Approval(Approval),
    Team(Team),
    Cluster(SecretKey),
    Workspace(Workspace),
    WorkspaceType(WorkspaceTypeSpec),
}

impl Record {
    /// The record stands only if `findings` gains no error.
    pub fn compile(kind: RecordKind, spec: Value, identity: &Identity, findings: &mut Findings) -> Option<Self> {
        let Identity { uid, namespace, written, .. } = identity;
        Some(match kind {
            RecordKind::Policy => Self::Policy(Policy::compile(decode(spec, findings)?, uid, *written, findings)),
            RecordKind::Approval => Self::Approval(Approval::new(decode(spec, findings)?, namespace, *written)),
            RecordKind::Team => Self::Team(Team::compile(decode(spec, findings)?, *written, findings)),
            RecordKind::Workspace => Self::Workspace(Workspace::compile(decode(spec, findings)?, identity, findings)),
            RecordKind::WorkspaceType => {
                let kind: WorkspaceTypeSpec = decode(spec, findings)?;
                names::check_labels(&kind.labels, "spec.labels", findings);
                starting_bindings(&kind, "default", findings);
                Self::WorkspaceType(kind)
            }
            RecordKind::Cluster => {
                let secret = decode::<ClusterSpec>(spec, findings)?.kubeconfig_secret_ref;
                findings.read("spec.kubeconfigSecretRef.name", &secret.name, names::object);
                Self::Cluster(secret)
            }
        })
    }

    /// Whether it can only take access away. Such a record is honoured whether or not it went through the guard.
    pub fn only_takes_away(&self) -> bool {
        matches!(self, Self::Approval(approval) if approval.spec.decision != Decision::Approve)
    }

    /// Puts it in the snapshot or takes it out, and returns what that touches.
    pub fn publish(&self, identity: &Identity, present: bool, snapshot: &mut Snapshot) -> Interest {
        let name = identity.name.clone();
        match self {
            Self::Policy(policy) => {
                snapshot.policies.remove(&name);
                snapshot.policies.extend(present.then(|| (name.clone(), policy.clone())));
                Interest::Policy(name)
            }
            Self::Team(team) => {
                snapshot.teams.remove(&name);
                snapshot.teams.extend(present.then(|| (name.clone(), team.clone())));
                Interest::Team(name)
            }
            Self::Workspace(workspace) => {
                snapshot.workspaces.remove(&workspace.namespace);
                snapshot.workspaces.extend(present.then(|| (workspace.namespace.clone(), workspace.clone())));
                Interest::Workspaces
            }
            Self::WorkspaceType(kind) => {
                snapshot.workspace_types.remove(&name);
                snapshot.workspace_types.extend(present.then(|| (name, kind.clone())));
                Interest::Workspaces
            }
            Self::Cluster(_) => {
                snapshot.clusters.remove(&name);
                snapshot.clusters.extend(present.then(|| (name, identity.labels.clone())));
                Interest::Clusters
            }
            Self::Approval(approval) => {
                let [request, uid] = [&approval.spec.delegation.uid, &identity.uid].map(|uid| uid.as_str().into());
                snapshot.set_approval(&request, &uid, present.then(|| Box::new(approval.clone())))
            }
        }
    }
}

pub fn decode<T: DeserializeOwned>(spec: Value, findings: &mut Findings) -> Option<T> {
    let unreadable = |error: serde_json::Error| {
        format!("cannot be read by this version of sad ({}): correct it, or upgrade", plain(&error.to_string()))
    };
    serde_json::from_value(spec).map_err(|error| findings.refuse("spec", unreadable(error))).ok()
}
