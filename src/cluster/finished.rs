//! A delegation that is over and needs no more writes. Requests pile up, so a watch keeps very little of one.
//!
//! To be taken for finished is to lend nothing, so a mistake here can only withhold access.

use jiff::Timestamp;
use serde::{Deserialize, de::IgnoredAny};

use super::{
    delegations::Checkpoint,
    ration::Claim,
    seal::Sealer,
    watch::Wire,
    wire::{Meta, Stored},
};
use crate::{
    api::{DelegationStatus, Phase},
    digest,
    engine::{
        common::{Uid, fault::Problem},
        when::{restore::RestorePoint, state::Stage},
    },
};

/// The memory that one takes besides its texts.
const OVERHEAD: usize = 400;
/// One that remembers many objects is kept whole, and charged as that.
const MAX_CHECKPOINT: usize = 2_000;

#[derive(Clone, Debug)]
pub struct Finished {
    pub uid: Uid,
    /// `NAMESPACE/NAME`.
    pub path: Box<str>,
    pub version: u64,
    /// See [`Meta::stamp`].
    pub stamp: Timestamp,
    pub phase: Phase,
    /// An edit goes on from these, so that an older status cannot be put back.
    pub serial: u64,
    pub checkpoint: Box<str>,
    /// Tells its status from another.
    pub digest: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Request {
    policy: Option<IgnoredAny>,
}

impl Finished {
    pub fn of(stored: &Stored, sealer: &Sealer) -> Option<Self> {
        let (meta, text) = (&stored.metadata, stored.status_text());
        let says_over = ["Completed", "Revoked", "Denied"].iter().any(|phase| text.contains(phase));
        (says_over && !meta.has_our_finalizer() && !meta.is_deleting()).then_some(())?;
        let status = stored.status().ok().filter(|status| is_last(status, meta.generation))?;
        (status.checkpoint.len() <= MAX_CHECKPOINT).then_some(())?;
        let serial = sealer.open(&meta.uid, &status.checkpoint, &status.seal)?;
        let Checkpoint { trust, state, .. } = serde_json::from_str(&status.checkpoint).ok()?;
        let is_restorable = || {
            let is_request = stored.spec::<Request>().is_ok_and(|spec| spec.policy.is_some());
            RestorePoint::is_final(&meta.annotations.restore_point, &meta.name, is_request, &state)
        };
        let is_over = match state.stage {
            Stage::Revoked => true,
            Stage::Denied { .. } => is_restorable(),
            Stage::Completed { .. } => trust.accepted_generation() == Some(meta.generation) && is_restorable(),
            _ => false,
        };
        (is_over && state.lent.is_none()).then(|| Self {
            uid: meta.uid.as_str().into(),
            path: format!("{}/{}", meta.namespace, meta.name).into(),
            version: meta.version(),
            stamp: meta.stamp(),
            phase: status.phase,
            serial,
            checkpoint: status.checkpoint.as_str().into(),
            digest: digest::quick(text),
        })
    }
}

/// Whether a status says that all is over, and has nothing in it that may yet change.
pub fn is_last(status: &DelegationStatus, generation: i64) -> bool {
    status.phase.is_over()
        && status.observed_generation == generation
        && status.binding_count == 0
        && status.clusters.is_empty()
        && status.condition("Stalled").is_none()
        && status.condition("Ready").is_some_and(|ready| ready.is_true() || status.phase == Phase::Denied)
}

/// A delegation, as a watch keeps it.
pub enum Watched {
    Whole(Box<Stored>),
    Finished(Box<Finished>),
}

impl Watched {
    pub fn uid(&self) -> &str {
        match self {
            Self::Whole(stored) => &stored.metadata.uid,
            Self::Finished(finished) => &finished.uid,
        }
    }
}

#[derive(Deserialize)]
#[serde(from = "Stored")]
pub struct WireDelegation(Stored, Option<Finished>);

impl From<Stored> for WireDelegation {
    fn from(stored: Stored) -> Self {
        Self(stored, None)
    }
}

impl Wire for WireDelegation {
    type Kept = Watched;

    fn meta(&self) -> &Meta {
        &self.0.metadata
    }

    fn read_seal(&mut self, sealer: &Sealer) {
        self.1 = Finished::of(&self.0, sealer);
    }

    fn keep(self) -> Watched {
        self.1.map_or_else(|| Watched::Whole(Box::new(self.0)), |finished| Watched::Finished(Box::new(finished)))
    }

    fn weight(&self) -> Option<usize> {
        self.1.as_ref().map(|it| OVERHEAD + it.path.len() + it.checkpoint.len()).or_else(|| self.0.weight())
    }

    fn claim(&self) -> Claim {
        match self.0.claim() {
            Claim::Request { .. } if self.1.is_some() => Claim::FinishedRequest,
            claim => claim,
        }
    }

    fn phase(&self) -> Option<Phase> {
        self.0.phase()
    }

    fn excess(&self) -> Option<Problem> {
        self.0.excess().filter(|_| self.1.is_none())
    }

    fn set_aside(&mut self, problem: Problem) -> bool {
        match self.1 {
            // One that is finished has nothing to report, and takes less as it is. A request can be left out, since no
            // edit starts it again.
            Some(_) => self.claim() != Claim::FinishedRequest,
            None => self.0.set_aside(problem),
        }
    }
}
