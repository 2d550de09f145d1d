//! Writes a delegation's status and finalizer. Neither ever stands before a write to a binding.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{
    entry::{Entry, digest},
    reactor::Reactor,
};
use crate::{
    api::FINALIZER,
    cluster::{
        ApiError,
        resource::DELEGATIONS,
        seal::Sealer,
        wire::{Stored, with_our_finalizer},
    },
    engine::plan::Uid,
};

/// A delegation whose watched objects churn records them once in this long, after a burst of five.
const PACE: Duration = Duration::from_secs(1);

enum Sync {
    Status(Value),
    Finalizers(Value),
}

impl Reactor {
    /// Queues a look at whether the delegation needs a write.
    pub fn queue_sync(&mut self, uid: &Uid) {
        let Some(entry) = self.entries.get(uid) else { return };
        let urgent = entry.stored.urgent || finalizers(entry, self.is_clear(uid)).is_some();
        let paced = entry.stored.allowance.filter(|_| !urgent && !self.is_stopping());
        self.sync_at(uid, paced.unwrap_or(self.time.instant).max(self.time.instant));
    }

    /// For a status that itself gives or takes access, since the webhooks go by it. It waits behind no binding.
    pub fn sync_first(&mut self, uid: &Uid) {
        self.sync_at(uid, self.time.instant.checked_sub(super::writes::STARVED).unwrap_or(self.time.instant));
    }

    fn sync_at(&mut self, uid: &Uid, at: Instant) {
        self.syncs.set(uid, Some(self.syncs.get(uid).map_or(at, |earlier| earlier.min(at))));
    }

    /// Makes the next write that the delegation needs, if any.
    pub fn sync(&mut self, uid: &Uid) {
        let (settled, clear) = (self.is_settled(uid), self.is_clear(uid));
        let Some(entry) =
            self.entries.get_mut(uid).filter(|entry| !entry.stored.flying && entry.verdict.is_some() && settled)
        else {
            return;
        };
        let Some(sync) = next_sync(entry, clear, &self.sealer) else { return };
        let burst = self.time.instant.checked_sub(PACE * 5).unwrap_or(self.time.instant);
        entry.stored.allowance = Some(entry.stored.allowance.unwrap_or(burst).clamp(burst, self.time.instant) + PACE);
        entry.stored.flying = true;
        self.flying.syncs += 1;
        let path = DELEGATIONS.one(&entry.delegation.namespace, &entry.delegation.name);
        let (api, mandate, uid) = (self.shared.api.clone(), self.mandate.clone(), uid.clone());
        let call = async move {
            Some(match sync {
                _ if !mandate.holds() => return None,
                Sync::Status(body) => api.replace(&format!("{path}/status"), &body).await,
                Sync::Finalizers(body) => api.merge(&path, &body).await,
            })
        };
        self.call(call, move |reactor, result| reactor.synced(&uid, result));
    }

    fn synced(&mut self, uid: &Uid, result: Option<Result<Stored, ApiError>>) {
        self.flying.syncs -= 1;
        let Some(entry) = self.entries.get_mut(uid) else { return };
        entry.stored.flying = false;
        match result {
            Some(Ok(stored)) => {
                entry.stored.failures = 0;
                // With its last finalizer off it is gone, whatever the reply shows.
                if entry.delegation.deleting && !stored.metadata.has_our_finalizer() {
                    entry.stored.finalizers.clear();
                    return;
                }
                self.put_delegation(&stored, false);
                self.queue_sync(uid);
            }
            Some(Err(error)) => {
                entry.stored.failures += 1;
                entry.stored.urgent = true;
                let failures = entry.stored.failures;
                // After a conflict the watch brings what we missed, and the write is made again.
                if !error.is_conflict() && !error.is_not_found() {
                    self.shared.metrics.error("status");
                    if failures == 1 {
                        let delegation = entry.delegation.path();
                        tracing::warn!(delegation, "cannot write the status, and will keep trying: {error}");
                    }
                }
                self.sync_at(uid, Instant::now() + Duration::from_millis(10 << failures.min(9)));
            }
            None => {}
        }
    }
}

/// The finalizers that it should have, if they differ. Ours is there from the first grant until nothing more can be
/// lent, so that a delete returns only once access is gone, and a delegation that is over never needs a controller.
fn finalizers(entry: &Entry, clear: bool) -> Option<Vec<&str>> {
    let current = &entry.stored.finalizers;
    let has_ours = current.iter().any(|name| name == FINALIZER);
    let over = entry.verdict.as_ref().is_some_and(|verdict| verdict.phase.is_over());
    let changes = if has_ours { over && clear } else { !over && entry.status.binding_count > 0 };
    changes.then(|| with_our_finalizer(current, !has_ours))
}

fn next_sync(entry: &mut Entry, clear: bool, sealer: &Sealer) -> Option<Sync> {
    let delegation = &entry.delegation;
    let mut metadata = json!({"uid": delegation.uid, "resourceVersion": entry.stored.version.to_string()});
    let mut status = entry.status.clone();
    status.checkpoint = serde_json::to_string(&entry.memory).ok()?;
    entry.stored.urgent = false;
    if digest(&status) == entry.stored.digest || (delegation.deleting && clear) {
        metadata["finalizers"] = json!(finalizers(entry, clear)?);
        return Some(Sync::Finalizers(json!({"metadata": metadata})));
    }
    status.seal = sealer.seal(&delegation.uid, entry.stored.serial + 1, &status.checkpoint);
    if !entry.stored.sent.contains(&status.seal) {
        entry.stored.sent.push(status.seal.clone());
    }
    metadata["name"] = json!(delegation.name);
    // The API server takes only the status from this, so the spec need not be sent.
    Some(Sync::Status(
        json!({"apiVersion": DELEGATIONS.api_version, "kind": DELEGATIONS.kind, "metadata": metadata, "status": status}),
    ))
}
