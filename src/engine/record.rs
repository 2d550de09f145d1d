//! The kinds besides delegations, on which delegations depend. They are called records here.

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    fault::Findings,
    policy::Policy,
    request::Approval,
    snapshot::{Interest, Snapshot},
};
use crate::{api::Decision, text::plain};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RecordKind {
    Policy,
    Approval,
}

impl RecordKind {
    pub const ALL: [Self; 2] = [Self::Policy, Self::Approval];
}

#[derive(Clone, Debug)]
pub enum Record {
    Policy(Policy),
    Approval(Approval),
}

/// Which object a record is.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub uid: String,
    pub namespace: String,
    pub name: String,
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
            Self::Approval(approval) => {
                let request = &approval.spec.delegation.uid;
                snapshot.set_approval(request, &identity.uid, present.then(|| approval.clone()));
                Interest::Approvals(request.as_str().into())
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
