//! A delegation as a person reads it, and waiting for the controller to act on one.

use std::time::Duration;

use jiff::{Timestamp, tz::TimeZone};
use serde_json::{Value, json};

use super::{Failure, Outcome, pause, remarks};
use crate::{
    api::DelegationStatus,
    cluster::{
        Api,
        delegations::{self, Checkpoint},
        resource::DELEGATIONS,
        wire::Stored,
    },
    engine::{
        common::fault::Findings,
        rbac::subject::Subject,
        spec::plan::{Delegation, Destination, Plan},
        when::{asked::Asked, state::State},
    },
    text::{plain, quoted},
};

/// A controller acts within milliseconds. After this long it is taken that none is running.
pub const PATIENCE: Duration = Duration::from_secs(8);
pub const NO_CONTROLLER: &str = "no controller is running, or it cannot keep up (see `kubectl -n sad-system get pods`)";

#[derive(Clone)]
pub struct View {
    pub stored: Stored,
    pub delegation: Delegation,
    pub status: DelegationStatus,
    /// The zone to show its times in, in place of its own.
    pub shown_in: Option<TimeZone>,
}

impl View {
    pub fn new(stored: Stored) -> Self {
        Self {
            delegation: delegations::read(&stored, Timestamp::now()),
            status: stored.status().unwrap_or_default(),
            stored,
            shown_in: None,
        }
    }

    /// `name` is `NAME`, or `NAMESPACE/NAME` as `-A` shows it.
    pub async fn fetch(api: &Api, name: &str) -> Outcome<Self> {
        let (namespace, name) = name.split_once('/').unwrap_or((api.default_namespace(), name));
        let missing = || {
            format!(
                "there is no delegation {} in namespace {}: `sad list -A` shows them all",
                quoted(name),
                plain(namespace)
            )
        };
        let stored = if name.is_empty() { None } else { api.get(&DELEGATIONS.one(namespace, name)).await? };
        Ok(Self::new(stored.ok_or_else(|| Failure::Missing(missing()))?))
    }

    pub fn api_path(&self) -> String {
        DELEGATIONS.one(&self.delegation.namespace, &self.delegation.name)
    }

    /// `NAME -n NAMESPACE`, for a command that is suggested.
    pub fn arguments(&self) -> String {
        format!("{} -n {}", self.delegation.name, self.delegation.namespace)
    }

    pub fn plan(&self) -> Option<&Plan> {
        self.delegation.plan.as_ref().ok()
    }

    /// Whom it could lend to. An invalid spec is read too, since it could be mended. A request lends only to its
    /// requester, whomever it names.
    pub fn destinations(&self) -> Vec<Destination> {
        if let Some(requester) = self.requester() {
            return vec![requester];
        }
        let compile = |each| Destination::compile(each, "", &self.delegation.namespace, &mut Findings::default());
        let written = || self.delegation.spec.destination_subjects.iter().filter_map(compile).collect();
        self.plan().map_or_else(written, |plan| plan.destinations.clone())
    }

    pub fn requester(&self) -> Option<Destination> {
        let spec = &self.delegation.spec;
        spec.requester.as_deref().filter(|_| spec.policy.is_some()).map(Subject::user).map(Destination::Named)
    }

    pub fn zone(&self) -> TimeZone {
        self.shown_in.clone().or_else(|| self.plan().map(|plan| plan.timing.zone.clone())).unwrap_or(TimeZone::UTC)
    }

    /// Whether the status is of the spec as it is now.
    pub fn is_observed(&self) -> bool {
        self.status.observed_generation >= self.delegation.generation
    }

    pub fn is_active(&self) -> bool {
        self.status.condition("Active").is_some_and(|active| active.is_true())
    }

    /// Why it is not doing all that it says.
    pub fn trouble(&self) -> Option<&str> {
        self.status.condition("Ready").filter(|ready| !ready.is_true()).map(|ready| &*ready.message)
    }

    /// Not checked against its seal, so it is fit only for showing, and for proposing an edit.
    pub fn state(&self) -> State {
        serde_json::from_str::<Checkpoint>(&self.status.checkpoint).unwrap_or_default().state
    }

    /// The start and the latest end of the window that its spec asks for. `None` if that is invalid.
    pub fn extent(&self, now: Timestamp) -> Option<(Timestamp, Option<Timestamp>)> {
        Some(Asked { delegation: &self.delegation, timing: &self.plan()?.timing, state: &self.state() }.extent(now))
    }

    /// Whether it is a request that needs nobody's approval, and so raises an alarm with each edit.
    pub fn is_break_glass(&self) -> bool {
        let request = self.status.request.as_ref().filter(|request| !request.policy_uid.is_empty());
        request.is_some_and(|request| request.needed == 0 && request.auto_approved_team.is_empty())
    }

    pub async fn reread(&self, api: &Api) -> Outcome<Self> {
        let same =
            api.get::<Stored>(&self.api_path()).await?.filter(|stored| *stored.metadata.uid == *self.delegation.uid);
        Ok(self.succeeded_by(
            same.ok_or_else(|| Failure::Missing(format!("{} has been deleted", self.delegation.path())))?,
        ))
    }

    fn succeeded_by(&self, stored: Stored) -> Self {
        Self { shown_in: self.shown_in.clone(), ..Self::new(stored) }
    }

    /// Sets the fields of the spec that `change` gives for the delegation as it then is. Only another change to the spec
    /// makes it start again, so nobody can keep it out by writing the metadata.
    pub async fn edit(self, api: &Api, change: impl Fn(&Self) -> Outcome<Value>) -> Outcome<Self> {
        self.edit_while(api, |view| vec![("/metadata/generation", json!(view.delegation.generation))], change).await
    }

    /// The same, for an edit that holds as long as the fields that `premises` gives, by their paths, stay as they are.
    pub async fn edit_while(
        mut self,
        api: &Api,
        premises: impl Fn(&Self) -> Vec<(&'static str, Value)>,
        change: impl Fn(&Self) -> Outcome<Value>,
    ) -> Outcome<Self> {
        loop {
            let test = |path: &str, value: Value| json!({"op": "test", "path": path, "value": value});
            let mut operations = vec![test("/metadata/uid", json!(self.delegation.uid))];
            operations.extend(premises(&self).into_iter().map(|(path, value)| test(path, value)));
            let fields = change(&self)?;
            let set = |(field, value)| json!({"op": "add", "path": format!("/spec/{field}"), "value": value});
            operations.extend(fields.as_object().into_iter().flatten().map(set));
            let error = match api.patch(&self.api_path(), &operations).await {
                Err(error) if matches!(error.code(), Some(409 | 422)) => error,
                other => return Ok(self.succeeded_by(other?)),
            };
            let now = self.reread(api).await?;
            if !error.is_conflict() && premises(&now) == premises(&self) {
                return Err(error.into());
            }
            self = now;
        }
    }

    /// Reads it until the controller has seen it and `done` holds. `None` if that has not happened by `timeout`.
    pub async fn wait(&self, api: &Api, timeout: Duration, done: impl Fn(&Self) -> bool) -> Outcome<Option<Self>> {
        let (started, mut said) = (std::time::Instant::now(), false);
        loop {
            let now = self.reread(api).await?;
            if now.is_observed() && done(&now) {
                return Ok(Some(now));
            } else if started.elapsed() >= timeout {
                return Ok(None);
            }
            if !now.is_observed() && started.elapsed() > Duration::from_secs(2) && !std::mem::replace(&mut said, true) {
                remarks::progress("Waiting for the controller...");
            }
            pause(started).await;
        }
    }
}
