//! An approval that has been accepted and needs no more writes. They pile up with their requests, so a watch keeps only
//! what a decision needs of one.

use serde::Deserialize;

use super::{
    delegations::Checkpoint,
    ration::Claim,
    records,
    resource::APPROVALS,
    seal::Sealer,
    watch::Wire,
    wire::{Meta, Stored},
};
use crate::{
    api::{ApprovalSpec, RecordStatus},
    engine::{
        common::{Uid, fault::Problem},
        decide::trust::Revision,
        spec::approval::Approval,
    },
};

/// The memory that one takes besides its texts.
const OVERHEAD: usize = 900;

pub struct Accepted {
    pub uid: Uid,
    pub generation: i64,
    pub approval: Box<Approval>,
}

impl Accepted {
    fn of(stored: &Stored, sealer: &Sealer) -> Option<Self> {
        stored.excess().is_none().then_some(())?;
        let (meta, status) = (&stored.metadata, stored.status::<RecordStatus>().ok()?);
        let is_ready = matches!(&status.conditions[..], [ready] if ready.kind == "Ready" && ready.is_true());
        (is_ready && status.observed_generation == meta.generation && !meta.is_deleting()).then_some(())?;
        let (trust, fingerprint) =
            (Checkpoint::sealed(stored, sealer)?.1.trust, records::fingerprint(APPROVALS, stored));
        trust
            .accepts(&Revision { uid: &meta.uid, generation: meta.generation, fingerprint: &fingerprint, token: "" })
            .then_some(())?;
        let approval =
            Approval::new(stored.spec().ok()?, &meta.namespace, meta.spec_written().unwrap_or(meta.created()));
        Some(Self { uid: meta.uid.as_str().into(), generation: meta.generation, approval: Box::new(approval) })
    }
}

/// An approval, as a watch keeps it.
pub enum WatchedApproval {
    Whole(Box<Stored>),
    Accepted(Accepted),
}

impl WatchedApproval {
    pub fn uid(&self) -> &str {
        match self {
            Self::Whole(stored) => &stored.metadata.uid,
            Self::Accepted(accepted) => &accepted.uid,
        }
    }
}

#[derive(Deserialize)]
#[serde(from = "Stored")]
pub struct WireApproval(Stored, Option<Accepted>);

impl From<Stored> for WireApproval {
    fn from(stored: Stored) -> Self {
        Self(stored, None)
    }
}

impl Wire for WireApproval {
    type Kept = WatchedApproval;

    fn meta(&self) -> &Meta {
        &self.0.metadata
    }

    fn read_seal(&mut self, sealer: &Sealer) {
        self.1 = Accepted::of(&self.0, sealer);
    }

    fn keep(self) -> WatchedApproval {
        self.1.map_or_else(|| WatchedApproval::Whole(Box::new(self.0)), WatchedApproval::Accepted)
    }

    fn weight(&self) -> Option<usize> {
        let Some(Accepted { approval, .. }) = &self.1 else { return self.0.weight() };
        let ApprovalSpec { delegation, policy, approver, reason, shown, .. } = &approval.spec;
        let texts = [&delegation.name, &delegation.uid, &policy.name, &policy.uid, approver]
            .into_iter()
            .chain(reason)
            .chain(shown);
        Some(OVERHEAD + texts.map(String::len).sum::<usize>())
    }

    fn claim(&self) -> Claim {
        self.0.claim()
    }

    fn excess(&self) -> Option<Problem> {
        self.0.excess()
    }
}
