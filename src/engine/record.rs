//! The kinds besides delegations, on which delegations depend. They are called records here.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    fault::Findings,
    names,
    policy::Policy,
    request::Approval,
    snapshot::{Interest, Snapshot},
    subject::Subject,
    workspace::{Workspace, starting_bindings},
};
use crate::{
    api::{Account, ClusterSpec, Decision, Labels, SecretKey, TeamSpec, WorkspaceTypeSpec},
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
    Team(BTreeSet<Subject>),
    Cluster(SecretKey),
    Workspace(Workspace),
    WorkspaceType(WorkspaceTypeSpec),
}

/// Which object a record is.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub uid: String,
    pub namespace: String,
    pub name: String,
    pub labels: Labels,
    /// When its spec was written, as well as that is known.
    pub written: Timestamp,
}

impl Record {
    /// The record stands only if `findings` gains no error.
    pub fn compile(kind: RecordKind, spec: Value, identity: &Identity, findings: &mut Findings) -> Option<Self> {
        let Identity { uid, namespace, written, .. } = identity;
        Some(match kind {
            RecordKind::Policy => Self::Policy(Policy::compile(decode(spec, findings)?, uid, *written, findings)),
            RecordKind::Approval => Self::Approval(Approval::new(decode(spec, findings)?, namespace, *written)),
            RecordKind::Team => Self::Team(members(&decode(spec, findings)?, findings)),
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
        matches!(self, Self::Approval(approval) if approval.spec.decision == Decision::Deny)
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
            Self::Team(members) => {
                snapshot.teams.remove(&name);
                snapshot.teams.extend(present.then(|| (name.clone(), members.clone())));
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
                let request = &approval.spec.delegation.uid;
                snapshot.set_approval(request, &identity.uid, present.then(|| approval.clone()));
                Interest::Approvals(request.as_str().into())
            }
        }
    }
}

pub fn members(team: &TeamSpec, findings: &mut Findings) -> BTreeSet<Subject> {
    let mut members: BTreeSet<Subject> = team.users.iter().map(|name| Subject::user(name)).collect();
    members.extend(team.groups.iter().map(|name| Subject::group(name)));
    for (index, Account { namespace, name }) in team.service_accounts.iter().enumerate() {
        findings.read(&format!("spec.serviceAccounts[{index}].namespace"), namespace, names::namespace);
        findings.read(&format!("spec.serviceAccounts[{index}].name"), name, names::object);
        members.insert(Subject::account(namespace, name));
    }
    members
}

pub fn decode<T: DeserializeOwned>(spec: Value, findings: &mut Findings) -> Option<T> {
    let unreadable = |error: serde_json::Error| {
        format!("cannot be read by this version of sad ({}): correct it, or upgrade", plain(&error.to_string()))
    };
    serde_json::from_value(spec).map_err(|error| findings.refuse("spec", unreadable(error))).ok()
}
