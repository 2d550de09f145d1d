//! The guard's objects as they are in a cluster, and whether they have stood without a break.
//!
//! An object's generation rises by one with each change of its spec. So one that has the UID that a ledger recorded, the
//! next generation, and a spec of some release, went from the one guard to the other with nothing in between. That is
//! how an upgrade is told from a weakening that was undone. It rests on two rules for releases: none removes a policy,
//! and none moves a check out of one.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use jiff::{SignedDuration, Timestamp};
use serde_json::Value;

use super::guard;
use crate::{
    cluster::{
        Api, ApiError, Query,
        resource::{ADMISSION_BINDINGS, ADMISSION_POLICIES, Resource},
        wire::Stored,
    },
    digest,
    engine::{
        decide::trust::{GuardVersions, Ledger},
        time::plus,
    },
};

pub const KINDS: [Resource; 2] = [ADMISSION_POLICIES, ADMISSION_BINDINGS];
/// The policies that the first release did not have. Its ledger holds only the epoch of the others.
const LATER_POLICIES: [&str; 3] = ["sad-metadata", "sad-requesters", "sad-wildcards"];
/// How many of those others may have been edited, if that epoch is to be found again by trying.
const MOST_EDITED: usize = 11;

/// The digest of each of this version's objects, by `KIND/NAME`.
static EXPECTED: LazyLock<BTreeMap<String, String>> = LazyLock::new(|| {
    let entry = |object: &Value| {
        let key =
            key(object["kind"].as_str().unwrap_or_default(), object["metadata"]["name"].as_str().unwrap_or_default());
        let digest = spec_digest(&key, &object["spec"]);
        (key, digest)
    };
    guard::objects().iter().map(entry).collect()
});

fn key(kind: &str, name: &str) -> String {
    format!("{kind}/{name}")
}

pub fn spec_digest(key: &str, spec: &Value) -> String {
    digest::of_value(&(key, spec), 32)
}

/// What this version's manifests announce, so that a controller of another version knows their guard.
pub fn digests() -> Vec<&'static str> {
    EXPECTED.values().map(String::as_str).collect()
}

#[derive(Debug, Default)]
pub struct Inspection(BTreeMap<String, Part>);

#[derive(Debug)]
struct Part {
    uid: String,
    generation: i64,
    created: Timestamp,
    /// Of its spec. `None` while it is being deleted.
    digest: Option<String>,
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
        let (meta, key) = (&stored.metadata, key(kind.kind, &stored.metadata.name));
        if EXPECTED.contains_key(&key) {
            let digest = stored.spec().ok().filter(|_| !meta.is_deleting()).map(|spec| spec_digest(&key, &spec));
            self.0.insert(
                key,
                Part { uid: meta.uid.clone(), generation: meta.generation, created: meta.created(), digest },
            );
        }
    }

    /// Forgets one object, or all of a kind.
    pub fn remove(&mut self, kind: Resource, name: Option<&str>) {
        match name {
            Some(name) => drop(self.0.remove(&key(kind.kind, name))),
            None => self.0.retain(|known, _| !known.starts_with(&key(kind.kind, ""))),
        }
    }

    pub fn has(&self, kind: &str, name: &str) -> bool {
        self.0.contains_key(&key(kind, name))
    }

    /// How it differs from this version's guard.
    pub fn flaw(&self) -> Option<String> {
        EXPECTED.iter().find_map(|(key, expected)| {
            let fault = match self.0.get(key) {
                None => "is missing",
                Some(part) if part.digest.as_ref() != Some(expected) => "is not as this version of sad installs it",
                Some(_) => return None,
            };
            Some(format!("the {} {fault}", key.replace('/', " ")))
        })
    }

    pub fn versions(&self) -> GuardVersions {
        self.0.iter().map(|(key, part)| (key.clone(), (part.uid.clone(), part.generation))).collect()
    }

    /// Changes whenever any part is changed or replaced, even if it is changed back.
    pub fn epoch(&self) -> String {
        epoch(&self.versions())
    }

    /// A time from which this guard has been in force, if its objects can vouch for one.
    pub fn in_force_since(&self) -> Option<Timestamp> {
        let newest = self
            .0
            .values()
            .try_fold(Timestamp::MIN, |newest, part| (part.generation == 1).then(|| newest.max(part.created)))?;
        Some(plus(newest, SignedDuration::from_secs(4)))
    }

    /// Whether this guard has taken over from the ledger's with no break. `announced` are the digests of the manifests
    /// that were applied last.
    pub fn succeeds(&self, ledger: &Ledger, announced: &BTreeSet<String>) -> bool {
        self.follows(ledger, |key, digest| EXPECTED.get(key) == Some(digest) || announced.contains(digest))
    }

    /// The same, if each spec that has changed should turn out to be announced.
    pub fn may_succeed(&self, ledger: &Ledger) -> bool {
        self.follows(ledger, |_, _| true)
    }

    fn follows(&self, ledger: &Ledger, is_released: impl Fn(&String, &String) -> bool) -> bool {
        let Some(before) = self.versions_in(ledger) else { return false };
        // A policy that only a later version has is no part of our guard.
        EXPECTED.keys().all(|key| {
            let Some(part) = self.0.get(key) else { return !before.contains_key(key) };
            let released = part.digest.as_ref().is_some_and(|digest| is_released(key, digest));
            before.get(key).map_or(released, |(uid, generation)| {
                *uid == part.uid && (part.generation == *generation || (released && part.generation - 1 == *generation))
            })
        })
    }

    /// `None` for a ledger of the first release, unless each of its objects is here, and at most one edit on.
    fn versions_in(&self, ledger: &Ledger) -> Option<GuardVersions> {
        if !ledger.versions.is_empty() {
            return Some(ledger.versions.clone());
        }
        let mut now = self.versions();
        now.retain(|key, _| !key.split_once('/').is_some_and(|(_, name)| LATER_POLICIES.contains(&name)));
        let edited = now.values().filter(|(_, generation)| *generation > 1).count().min(MOST_EDITED);
        let guess = |choice: u32| {
            let mut before = now.clone();
            let edited = before.values_mut().filter(|(_, generation)| *generation > 1).take(edited);
            edited.enumerate().for_each(|(bit, (_, generation))| *generation -= i64::from(choice >> bit & 1));
            before
        };
        (0..1 << edited).map(guess).find(|before| epoch(before) == ledger.epoch)
    }
}

/// The policies come before their bindings, and each in the order of their names.
fn epoch(versions: &GuardVersions) -> String {
    let parts: Vec<String> = versions.values().map(|(uid, generation)| format!("{uid}/{generation}")).collect();
    digest::of_value(&parts, 16)
}

#[cfg(test)]
mod tests {
    use super::*;

    const EDITED: &str = "ValidatingAdmissionPolicy/sad-delegations";

    fn intact() -> Inspection {
        let part = |(key, digest): (&String, &String)| {
            (
                key.clone(),
                Part { uid: key.clone(), generation: 1, created: Timestamp::MIN, digest: Some(digest.clone()) },
            )
        };
        Inspection(EXPECTED.iter().map(part).collect())
    }

    fn edited(change: impl Fn(&mut Part)) -> Inspection {
        let mut guard = intact();
        change(guard.0.get_mut(EDITED).unwrap());
        guard
    }

    #[test]
    fn only_one_step_to_a_released_spec_leaves_the_guard_unbroken() {
        let mut first = intact();
        first.0.retain(|key, _| LATER_POLICIES.iter().all(|name| !key.ends_with(name)));
        let ledgers = [
            Ledger { epoch: intact().epoch(), versions: intact().versions(), ..Ledger::default() },
            Ledger { epoch: first.epoch(), ..Ledger::default() },
        ];
        let (none, next) = (BTreeSet::new(), BTreeSet::from(["next".to_owned()]));
        for ledger in &ledgers {
            assert!(intact().succeeds(ledger, &none) && edited(|part| part.generation = 2).succeeds(ledger, &none));
            let upgraded = edited(|part| (part.generation, part.digest) = (2, Some("next".into())));
            assert!(
                upgraded.may_succeed(ledger) && upgraded.succeeds(ledger, &next) && !upgraded.succeeds(ledger, &none)
            );

            let mut short = intact();
            short.0.remove(EDITED);
            let undone = edited(|part| part.generation = 3);
            let replaced = edited(|part| part.uid = "another".into());
            let deleting = edited(|part| (part.generation, part.digest) = (2, None));
            assert!([short, undone, replaced, deleting].iter().all(|guard| !guard.may_succeed(ledger)));
        }
        assert!(first.succeeds(&ledgers[1], &none) && !first.may_succeed(&ledgers[0]));
    }
}
