//! The policies under which a person may ask.

use jiff::Timestamp;

use super::{
    Outcome,
    person::{may, readable},
    wording::describe::CLUSTER,
};
use crate::{
    api::{OriginSubject, PolicySpec},
    cluster::{Api, resource::POLICIES, wire::Stored},
    engine::{
        common::{
            fault::{Fault, Findings},
            limits::Budget,
            system::SystemNamespaces,
        },
        spec::{plan::Delegation, policy::Policy},
        when::{asked::Asked, state::State},
    },
    text::{plain, quoted, some},
};

pub const NONE_USABLE: &str = "You may use no policy: that needs `use` on a DelegationPolicy, cluster-wide.";

/// A policy, in words.
pub struct Offer {
    pub name: String,
    pub origins: String,
    pub places: String,
    pub longest: String,
    pub approvals: String,
}

impl Offer {
    pub fn of(name: &str, spec: &PolicySpec) -> Self {
        let places =
            some(spec.namespaces.iter().map(String::as_str).chain(spec.cluster_wide.then_some(CLUSTER)), usize::MAX);
        let approvals =
            if spec.approvals == Some(0) { "break-glass".into() } else { spec.approvals.unwrap_or(1).to_string() };
        let unless = spec.auto_approve.as_ref().map(|auto| format!(", or none in team:{}", auto.teams.join(", team:")));
        let cooldown = spec.cooldown.as_ref().map(|length| format!(", then {length} without")).unwrap_or_default();
        Self {
            name: name.into(),
            origins: some(spec.origins.iter().map(origin_name), usize::MAX),
            places: if spec.clusters.is_empty() { places } else { format!("{places} on {}", spec.clusters.join(", ")) },
            longest: format!("{}{cooldown}", spec.max_duration),
            approvals: approvals + &unless.unwrap_or_default(),
        }
    }
}

pub fn origin_name(origin: &OriginSubject) -> String {
    format!("{:?}/{}", origin.kind, origin.name)
}

/// Those that the person may read and use.
pub async fn usable(api: &Api) -> Outcome<Vec<Offer>> {
    let mut all = Vec::new();
    for stored in readable(api, POLICIES).await? {
        let (name, Ok(spec)) = (&stored.metadata.name, stored.spec::<PolicySpec>()) else { continue };
        all.extend(may(api, "use", POLICIES, "", name).await?.then(|| Offer::of(name, &spec)));
    }
    Ok(all)
}

pub async fn read_policy(api: &Api, name: &str) -> Outcome<Policy> {
    let stored: Option<Stored> = if name.is_empty() { None } else { api.get(&POLICIES.one("", name)).await? };
    let stored = stored
        .ok_or_else(|| format!("there is no policy {}: `sad request` lists those that you may use", quoted(name)))?;
    let mut findings = Findings::default();
    let policy = Policy::compile(
        stored.spec().map_err(|error| plain(&error.to_string()))?,
        &stored.metadata.uid,
        stored.metadata.created(),
        &mut findings,
    );
    findings
        .errors
        .first()
        .map_or(Ok(policy), |fault| Err(format!("the policy {} is invalid: {fault}", quoted(name)).into()))
}

/// The first way in which a request would go past its policy. Only the controller knows all the system namespaces.
pub fn breach(policy: &Policy, request: &Delegation, state: &State) -> Option<Fault> {
    let plan = request.plan.as_ref().ok()?;
    let (start, end) = Asked { delegation: request, timing: &plan.timing, state }.extent(Timestamp::now());
    policy
        .breaches(&request.spec, plan, &SystemNamespaces::least(), &Budget::default())
        .into_iter()
        .next()
        .or_else(|| policy.overrun(start, end))
}
