//! The record of each grant and revocation: one log line for each binding, and one Event for each delegation.

use std::{collections::BTreeSet, sync::Arc};

use jiff::Timestamp;
use tracing::info;

use crate::{
    api::{DelegationStatus, Phase},
    cluster::events::Event,
    engine::{
        decide::report::Extent,
        rbac::binding::{BindingKey, Grant, Mark},
        spec::plan::Delegation,
        when::state::State,
    },
    replica::metrics::Metrics,
    text::{clip, plain, some},
};

/// The most subjects, roles or namespaces that one Event counts.
const MOST_COUNTED: usize = 20_000;

/// On whose word, and why, something is lent. All but the reason are empty unless it is a request.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Grounds {
    /// The spec's own reason.
    pub reason: String,
    pub requester: String,
    pub policy: String,
    pub approvers: Vec<String>,
    /// The Team whose membership stood in for approval.
    pub auto_approved_team: String,
}

impl Grounds {
    pub fn of(delegation: &Delegation, state: &State, status: &DelegationStatus) -> Arc<Self> {
        let (spec, text) = (&delegation.spec, |field: &Option<String>| field.clone().unwrap_or_default());
        // A request that is over has forgotten its approvals, and its history has not.
        let approvers =
            state.approved.as_ref().map(|it| &it.approvers).or(status.windows.last().map(|it| &it.approvers));
        let approvers = approvers.cloned().unwrap_or_default();
        let team = state.approved.as_ref().map(|it| it.membership.as_ref().map(|membership| &membership.team));
        let team = team.unwrap_or(status.windows.last().map(|it| &it.auto_approved_team));
        Arc::new(Self {
            auto_approved_team: team.cloned().unwrap_or_default(),
            reason: text(&spec.reason),
            requester: text(&spec.requester),
            policy: text(&spec.policy),
            approvers,
        })
    }
}

/// `None` if it is empty, so that the log leaves the field out.
fn field(text: &str) -> Option<String> {
    Some(plain(text)).filter(|text| !text.is_empty())
}

/// Logs each version of a request as it is first seen, and its denial. Its requester can edit it, and not this.
pub fn log_request(delegation: &Delegation, before: &DelegationStatus, after: &DelegationStatus) {
    let (spec, owner) = (&delegation.spec, delegation.path());
    let (Some(requester), Some(policy)) = (spec.requester.as_deref().map(plain), spec.policy.as_deref().map(plain))
    else {
        return;
    };
    if before.observed_generation != after.observed_generation && delegation.is_whole {
        let spec = plain(&clip(&serde_json::to_string(spec).unwrap_or_default(), 8_000));
        info!(target: "audit", delegation = owner, requester, policy, generation = delegation.generation, spec, "requested");
    }
    if after.phase == Phase::Denied && before.phase != Phase::Denied {
        let why = after.condition("Ready").map(|ready| &*ready.message);
        info!(target: "audit", delegation = owner, requester, policy, why, "denied");
    }
    if after.extension().is_some_and(|it| it.denied) && after.extension() != before.extension() {
        let why = after.condition("Ready").map(|ready| &*ready.message);
        info!(target: "audit", delegation = owner, requester, policy, why, "extension denied");
    }
}

/// Subjects gained, or lost, what one binding gives, or what is lent with no binding.
#[derive(Clone, Debug)]
pub struct Transition {
    pub granted: bool,
    pub extent: Extent,
    pub binding: Option<Arc<str>>,
    pub mark: Mark,
    pub why: &'static str,
    pub grounds: Arc<Grounds>,
    /// When it should have happened.
    pub due: Option<Timestamp>,
}

impl Transition {
    /// The removal of a binding without regard to its delegation.
    pub fn removal(key: &BindingKey, grant: &Grant, why: &'static str) -> Self {
        Self {
            granted: false,
            extent: Extent::of(key, grant, &grant.subjects),
            binding: Some(key.name.clone()),
            mark: grant.mark.clone().unwrap_or_default(),
            why,
            grounds: Arc::default(),
            due: grant.expires(),
        }
    }

    /// Logs it and counts it.
    pub fn publish(&self, metrics: &Metrics, now: Timestamp) {
        let (action, counter, lateness) = match self.granted {
            true => ("granted", &metrics.grants, &metrics.grant_lateness),
            false => ("revoked", &metrics.revocations, &metrics.revocation_lateness),
        };
        counter.inc();
        if let Some(due) = self.due {
            lateness.observe(due.duration_until(now).as_secs_f64().max(0.0));
        }
        let all = |items: &BTreeSet<String>| field(&some(items, usize::MAX));
        // Its own target keeps it in the log at any level.
        info!(
            target: "audit",
            delegation = plain(&self.mark.owner),
            subjects = all(&self.extent.subjects),
            role = all(&self.extent.roles),
            namespace = all(&self.extent.namespaces),
            cluster = all(&self.extent.clusters),
            why = self.why,
            reason = field(&self.grounds.reason),
            requester = field(&self.grounds.requester),
            policy = field(&self.grounds.policy),
            approvers = field(&self.grounds.approvers.join(", ")),
            auto_approved_team = field(&self.grounds.auto_approved_team),
            until = self.mark.expires.filter(|_| self.granted).map(|at| at.to_string()),
            binding = self.binding.as_deref().map(plain),
            "{action}"
        );
    }

    /// Takes in a later transition of the same delegation in the same direction, for one Event that tells of both.
    pub fn absorb(&mut self, later: Self) {
        let mut extent = std::mem::take(&mut self.extent);
        extent.add(later.extent);
        extent.truncate(MOST_COUNTED);
        *self = Self { extent, ..later };
    }

    pub fn event(&self, at: Timestamp) -> Event {
        let (all, mark) = (&self.extent, &self.mark);
        let (subjects, roles) = (some(&all.subjects, 5), some(&all.roles, 5));
        let mut places =
            some(all.namespaces.iter().map(|name| if name == "*" { "the whole cluster" } else { name }), 5);
        if !all.clusters.is_empty() {
            places += &format!(" on {}", some(&all.clusters, 5));
        }
        let (reason, message) = if self.granted {
            let until = mark.expires.map(|at| format!(" until {at:.0}")).unwrap_or_default();
            let reason = field(&self.grounds.reason).map(|reason| format!(": {reason}")).unwrap_or_default();
            let team = field(&self.grounds.auto_approved_team).map(|team| format!(", as a member of Team {team}"));
            ("Granted", format!("Lent {roles} in {places} to {subjects}{until}{}{reason}", team.unwrap_or_default()))
        } else {
            ("Revoked", format!("Took back {roles} in {places} from {subjects}: {}", self.why))
        };
        Event::new(mark.owner_uid.clone(), mark.owner.clone(), false, reason, &message, at)
    }
}
