//! A delegation as the commands read it, and waiting for the controller to act on one.

use std::time::Duration;

use jiff::{Timestamp, tz::TimeZone};
use serde_json::{Value, json};

use super::{Outcome, output, poll};
use crate::{
    api::DelegationStatus,
    cluster::{
        Api, Query,
        delegations::{self, Checkpoint},
        resource::DELEGATIONS,
        wire::Stored,
    },
    engine::{
        fault::Findings,
        plan::{Delegation, Destination, Plan},
        state::State,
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
}

/// The flag of the commands that can look at every namespace.
#[derive(clap::Args)]
pub struct Scope {
    /// In every namespace
    #[arg(short = 'A', long)]
    pub all_namespaces: bool,
}

impl Scope {
    pub async fn list(&self, api: &Api) -> Outcome<Vec<View>> {
        let namespace = if self.all_namespaces { "" } else { api.default_namespace() };
        Ok(api.list_with(&Query::new(DELEGATIONS.all(namespace)), View::new).await?.0)
    }

    pub fn place(&self, api: &Api) -> String {
        if self.all_namespaces {
            "any namespace".into()
        } else {
            format!("namespace {}", plain(api.default_namespace()))
        }
    }

    /// A delegation's name, with its namespace if that is not plain.
    pub fn name(&self, view: &View) -> String {
        if self.all_namespaces { view.delegation.path() } else { view.delegation.name.clone() }
    }
}

impl View {
    pub fn new(stored: Stored) -> Self {
        Self {
            delegation: delegations::read(&stored, Timestamp::now()),
            status: stored.status().unwrap_or_default(),
            stored,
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
        Ok(Self::new(stored.ok_or_else(missing)?))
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

    /// Those of an invalid spec too: it could be mended.
    pub fn destinations(&self) -> Vec<Destination> {
        let compile = |each| Destination::compile(each, "", &self.delegation.namespace, &mut Findings::default());
        let written = || self.delegation.spec.destination_subjects.iter().filter_map(compile).collect();
        self.plan().map_or_else(written, |plan| plan.destinations.clone())
    }

    pub fn zone(&self) -> TimeZone {
        self.plan().map_or(TimeZone::UTC, |plan| plan.timing.zone.clone())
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

    pub async fn reread(&self, api: &Api) -> Outcome<Self> {
        let same =
            api.get::<Stored>(&self.api_path()).await?.filter(|stored| *stored.metadata.uid == *self.delegation.uid);
        Ok(Self::new(same.ok_or_else(|| format!("{} has been deleted", self.delegation.path()))?))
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
                other => return Ok(Self::new(other?)),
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
        let (started, mut said, mut found) = (std::time::Instant::now(), false, None);
        poll(timeout, async || {
            let now = self.reread(api).await?;
            if !now.is_observed() && started.elapsed() > Duration::from_secs(2) && !std::mem::replace(&mut said, true) {
                output::note("Waiting for the controller...");
            }
            found = Some(now).filter(|now| now.is_observed() && done(now));
            Ok(found.is_none().then_some(()))
        })
        .await?;
        Ok(found)
    }
}
