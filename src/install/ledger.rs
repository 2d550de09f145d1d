//! Inspects the guard, and records what was unaccounted for when it came into force. See [`crate::engine::trust`].
//!
//! `sad install` and the controller both do this. Whichever finishes first writes the ledger.

use std::{collections::BTreeMap, sync::LazyLock, time::Duration};

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::guard;
use crate::{
    cluster::{
        Api, ApiError, Query, bindings,
        delegations::{self, Checkpoint},
        records,
        resource::{ADMISSION_BINDINGS, ADMISSION_POLICIES, CLUSTER_ROLE_BINDINGS, CONFIG_MAPS, DELEGATIONS, Resource},
        seal::Sealer,
        wire::Stored,
    },
    digest,
    engine::{
        binding::{BindingKey, Grant, Mark, RoleRef},
        record::RecordKind,
        time::plus,
        trust::{Ledger, Revision},
    },
};

/// In the controller's namespace.
pub const CONFIG_MAP: &str = "sad-guard";
pub const KINDS: [Resource; 2] = [ADMISSION_POLICIES, ADMISSION_BINDINGS];
/// An API server reloads its policies once a second, and says nothing when it has.
const TAKES_EFFECT: Duration = Duration::from_millis(2_500);

/// The spec that each of the guard's objects must have, by kind and name.
static EXPECTED: LazyLock<BTreeMap<(String, String), Value>> = LazyLock::new(|| {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    guard::objects()
        .into_iter()
        .map(|it| ((text(&it["kind"]), text(&it["metadata"]["name"])), it["spec"].clone()))
        .collect()
});

/// The guard's objects as they are in the cluster.
#[derive(Debug, Default)]
pub struct Inspection(BTreeMap<(String, String), Part>);

#[derive(Debug)]
struct Part {
    uid: String,
    generation: i64,
    created: Timestamp,
    intact: bool,
}

impl Inspection {
    /// Reads them afresh. With `metadata_only` only the epoch can be relied on.
    pub async fn read(api: &Api, metadata_only: bool) -> Result<Self, ApiError> {
        let [policies, bindings] = KINDS.map(|kind| Query::new(kind.all("")).metadata_only(metadata_only));
        let lists = futures::try_join!(api.list::<Stored>(&policies), api.list::<Stored>(&bindings))?;
        let mut inspection = Self::default();
        for (kind, list) in KINDS.into_iter().zip([lists.0, lists.1]) {
            list.iter().for_each(|stored| inspection.set(kind, stored));
        }
        Ok(inspection)
    }

    pub fn set(&mut self, kind: Resource, stored: &Stored) {
        let meta = &stored.metadata;
        let key = (kind.kind.to_owned(), meta.name.clone());
        if let Some(expected) = EXPECTED.get(&key) {
            let intact = stored.spec::<Value>().is_ok_and(|spec| spec == *expected) && !meta.is_deleting();
            self.0.insert(
                key,
                Part { uid: meta.uid.clone(), generation: meta.generation, created: meta.created(), intact },
            );
        }
    }

    /// Forgets one object, or all of a kind.
    pub fn remove(&mut self, kind: Resource, name: Option<&str>) {
        self.0.retain(|key, _| key.0 != kind.kind || name.is_some_and(|name| key.1 != name));
    }

    /// What is missing or changed.
    pub fn flaw(&self) -> Option<String> {
        EXPECTED.keys().find_map(|key @ (kind, name)| match self.0.get(key) {
            None => Some(format!("the {kind} {name} is missing")),
            Some(part) if !part.intact => Some(format!("the {kind} {name} is not as this version of sad installs it")),
            Some(_) => None,
        })
    }

    /// Changes whenever any part is changed or replaced, even if it is changed back.
    pub fn epoch(&self) -> String {
        let parts: Vec<String> = self.0.values().map(|part| format!("{}/{}", part.uid, part.generation)).collect();
        digest::of_value(&parts, 16)
    }

    /// A time from which this guard has been in force, if its objects can vouch for one.
    fn in_force_since(&self) -> Option<Timestamp> {
        let newest = self
            .0
            .values()
            .try_fold(Timestamp::MIN, |newest, part| (part.generation == 1).then(|| newest.max(part.created)))?;
        Some(plus(newest, SignedDuration::from_secs(4)))
    }
}

/// The stored ledger, if it can be read, and the version of its ConfigMap, if there is one.
pub async fn load(api: &Api, home: &str) -> Result<(Option<Ledger>, Option<String>), ApiError> {
    let map = api.get::<Value>(&CONFIG_MAPS.one(home, CONFIG_MAP)).await?.unwrap_or_default();
    let ledger = map["data"]["ledger"].as_str().and_then(|text| serde_json::from_str(text).ok());
    Ok((ledger, map["metadata"]["resourceVersion"].as_str().map(str::to_owned)))
}

#[derive(Debug, thiserror::Error)]
pub enum LedgerError {
    #[error("{0}")]
    Flawed(String),
    #[error(transparent)]
    Api(#[from] ApiError),
}

/// The ledger of the guard as it stands, which is written first if there is none. `unbroken` is the ledger of an
/// earlier guard that this one replaced with no time in between; it is carried over.
pub async fn establish(
    api: &Api,
    home: &str,
    sealer: &Sealer,
    unbroken: Option<&Ledger>,
) -> Result<Ledger, LedgerError> {
    loop {
        let inspection = Inspection::read(api, false).await?;
        if let Some(flaw) = inspection.flaw() {
            return Err(LedgerError::Flawed(flaw));
        }
        let epoch = inspection.epoch();
        let (stored, version) = load(api, home).await?;
        if let Some(ledger) = stored.filter(|ledger| ledger.epoch == epoch) {
            return Ok(ledger);
        }
        tokio::time::sleep(TAKES_EFFECT).await;
        probe(api).await?;
        let mut suspects = suspects(api, sealer, inspection.in_force_since()).await?;
        if let Some(earlier) = unbroken {
            suspects.retain(|key, token| earlier.suspects.get(key) == Some(token));
        }
        if Inspection::read(api, true).await?.epoch() != epoch {
            continue;
        }
        let ledger = Ledger { epoch, suspects };
        let map = json!({
            "apiVersion": "v1", "kind": "ConfigMap", "data": {"ledger": json!(ledger).to_string()},
            "metadata": {"name": CONFIG_MAP, "resourceVersion": version, "labels": {"app.kubernetes.io/name": super::NAME}},
        });
        let written = match version {
            Some(_) => api.replace::<Value>(&CONFIG_MAPS.one(home, CONFIG_MAP), &map).await,
            None => api.create(&CONFIG_MAPS.all(home), &map).await,
        };
        match written {
            Err(error) if error.is_conflict() => {}
            other => return Ok(other.map(|_| ledger)?),
        }
    }
}

async fn probe(api: &Api) -> Result<(), LedgerError> {
    let grant = Grant { role: RoleRef::cluster("view"), subjects: [].into(), mark: Some(Mark::default()) };
    let binding = bindings::manifest(&BindingKey::new("", guard::PROBE), &grant);
    match api.create::<Value>(&format!("{}?dryRun=All", CLUSTER_ROLE_BINDINGS.all("")), &binding).await {
        Err(error) if error.to_string().contains("ValidatingAdmissionPolicy 'sad-bindings'") => Ok(()),
        Err(error) => Err(error.into()),
        Ok(_) => Err(LedgerError::Flawed("the API server does not enforce ValidatingAdmissionPolicies".into())),
    }
}

/// Everything that is neither sealed as accepted nor too young to have missed the guard.
async fn suspects(
    api: &Api,
    sealer: &Sealer,
    in_force: Option<Timestamp>,
) -> Result<BTreeMap<String, String>, ApiError> {
    let mut suspects = BTreeMap::new();
    for kind in [DELEGATIONS].into_iter().chain(RecordKind::ALL.map(records::resource)) {
        let judge = |stored: Stored| {
            let meta = &stored.metadata;
            let fingerprint = if kind == DELEGATIONS {
                delegations::read(&stored, meta.created()).fingerprint
            } else {
                records::fingerprint(kind, &stored)
            };
            let revision = Revision {
                uid: &meta.uid,
                generation: meta.generation,
                fingerprint: &fingerprint,
                token: &meta.annotations.accept,
            };
            let known =
                Checkpoint::sealed(&stored, sealer).is_some_and(|(_, checkpoint)| checkpoint.trust.accepts(&revision));
            (!known && in_force.is_none_or(|since| meta.created() < since)).then(|| revision.entry())
        };
        suspects.extend(api.list_with(&Query::new(kind.all("")), judge).await?.0.into_iter().flatten());
    }
    Ok(suspects)
}
