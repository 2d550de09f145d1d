//! Writes a delegation's status, finalizer and restore point. None ever stands before a write to a binding.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use super::{
    entry::{Entry, digest, hash},
    reactor::Reactor,
};
use crate::{
    api::{FINALIZER, RESTORE_POINT},
    cluster::{
        ApiError,
        resource::DELEGATIONS,
        seal::Sealer,
        wire::{Stored, with_our_finalizer},
    },
    engine::{plan::Uid, report::fit, restore::RestorePoint},
};

/// A delegation whose watched objects churn records them once in this long, after a burst of five.
const PACE: Duration = Duration::from_secs(1);
const POINT_RETRY: Duration = Duration::from_secs(60);

enum Sync {
    Status(Value),
    /// The same, in spite of writes to the rest of the object. Whoever may make those could make them without end, and
    /// a status that is kept out goes on lending through the webhooks.
    Contested(Vec<Value>),
    /// With the key of the restore point in it, if there is one.
    Metadata(Value, Option<u64>),
}

impl Reactor {
    /// Queues a look at whether the delegation needs a write.
    pub fn queue_sync(&mut self, uid: &Uid) {
        let Some(entry) = self.entries.get(uid) else { return };
        let urgent =
            entry.stored.urgent || finalizers(entry, self.is_clear(uid)).is_some() || new_point(entry).is_some();
        let paced = entry.stored.allowance.filter(|_| !urgent && !self.is_stopping());
        match paced.filter(|at| *at > self.time.instant) {
            Some(at) => self.outbox.delay_status(uid, at),
            None => self.sync_now(uid, false),
        }
    }

    /// With `first`, the status itself gives or takes access, so it waits behind no binding.
    pub fn sync_now(&mut self, uid: &Uid, first: bool) {
        if let Some(entry) = self.entries.get(uid) {
            let first = first || entry.verdict.as_ref().is_some_and(|verdict| verdict.awaits_storing);
            self.outbox.queue_status(uid, &entry.delegation.namespace, first, self.time.instant);
        }
    }

    /// Makes the next write that the delegation needs, if any.
    pub fn sync(&mut self, uid: &Uid, namespace: &Arc<str>) {
        // Or the status would be written twice: with the new checkpoint, and then with the words for it.
        if !self.agenda.awaits_decision(uid) && self.agenda.take(uid).is_some() {
            self.report(uid);
        }
        let (settled, clear) = (self.is_settled(uid), self.is_clear(uid));
        let Some(entry) =
            self.entries.get_mut(uid).filter(|entry| !entry.stored.flying && entry.verdict.is_some() && settled)
        else {
            return;
        };
        let Some((sync, content)) = next_sync(entry, clear, &self.sealer) else {
            let retry = entry.stored.refused_point.filter(|(_, at)| *at > Instant::now());
            return retry.into_iter().for_each(|(_, at)| self.outbox.delay_status(uid, at));
        };
        // Other software has undone or altered this very write, and would again.
        if let Some((_, _, again)) = entry.stored.last_write.filter(|last| last.0 == content && last.2 > Instant::now())
        {
            return self.outbox.delay_status(uid, again);
        }
        let point = if let Sync::Metadata(_, point) = &sync { *point } else { None };
        let burst = self.time.instant.checked_sub(PACE * 5).unwrap_or(self.time.instant);
        entry.stored.allowance = Some(entry.stored.allowance.unwrap_or(burst).clamp(burst, self.time.instant) + PACE);
        entry.stored.flying = true;
        self.outbox.status_begun(namespace);
        let path = DELEGATIONS.one(&entry.delegation.namespace, &entry.delegation.name);
        let (api, mandate, uid) = (self.shared.api.clone(), self.mandate.clone(), uid.clone());
        let call = async move {
            Some(match sync {
                _ if !mandate.holds() => return None,
                Sync::Status(body) => api.replace(&format!("{path}/status"), &body).await,
                Sync::Contested(operations) => api.patch(&format!("{path}/status"), &operations).await,
                Sync::Metadata(body, _) => api.merge(&path, &body).await,
            })
        };
        let (namespace, sent) = (namespace.clone(), Instant::now());
        self.call(call, move |reactor, result| {
            reactor.outbox.status_sent(&namespace, sent.elapsed(), Instant::now());
            reactor.synced(&uid, content, point, result);
        });
    }

    fn synced(&mut self, uid: &Uid, content: u64, point: Option<u64>, result: Option<Result<Stored, ApiError>>) {
        let Some(entry) = self.entries.get_mut(uid) else { return };
        entry.stored.flying = false;
        let refused = match &result {
            Some(Ok(stored)) => stored.metadata.annotations.restore_point.is_empty(),
            Some(Err(error)) => matches!(error.code(), Some(400 | 403 | 422)) || error.is_too_large(),
            None => false,
        };
        // The finalizer must not wait for it.
        if let Some(point) = point.filter(|_| refused) {
            entry.stored.refused_point = Some((point, Instant::now() + POINT_RETRY));
            self.shared.metrics.error("status");
            let delegation = entry.delegation.path();
            tracing::warn!(delegation, "cannot store {RESTORE_POINT}, so a restored backup would start it afresh");
        }
        match result {
            Some(Ok(stored)) => {
                (entry.stored.failures, entry.stored.contested) = (0, false);
                let repeats = entry.stored.last_write.filter(|last| last.0 == content).map_or(0, |last| last.1 + 1);
                let wait = Duration::from_millis(250 << (2 * repeats.min(5)));
                entry.stored.last_write = Some((content, repeats, Instant::now() + wait));
                // With its last finalizer off it is gone, whatever the reply shows.
                if entry.delegation.deleting && !stored.metadata.has_our_finalizer() {
                    entry.stored.finalizers.clear();
                    return;
                }
                self.put_reply(stored);
                self.queue_sync(uid);
            }
            Some(Err(error)) => {
                entry.stored.failures += 1;
                entry.stored.urgent = true;
                let failures = entry.stored.failures;
                // After a conflict the watch brings what we missed, and the write is made again.
                let outrun = error.is_conflict() || (entry.stored.contested && error.code() == Some(422));
                entry.stored.contested = error.is_conflict() && failures > 1;
                if !outrun && !error.is_not_found() {
                    self.shared.metrics.error("status");
                    if failures == 1 {
                        let delegation = entry.delegation.path();
                        tracing::warn!(delegation, "cannot write the status, and will keep trying: {error}");
                    }
                }
                self.outbox.delay_status(
                    uid,
                    Instant::now() + Duration::from_millis(10 << failures.min(if outrun { 5 } else { 9 })),
                );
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

/// The key of the restore point that it should have, if that differs.
fn new_point(entry: &Entry) -> Option<u64> {
    let refused = entry.stored.refused_point.filter(|(_, until)| *until > Instant::now()).map(|(key, _)| key);
    let is_new = |key: &u64| ![entry.stored.restore_point, refused].contains(&Some(*key));
    RestorePoint::key(&entry.delegation, &entry.memory.state).filter(is_new)
}

/// The write, and what tells its content from another's.
fn next_sync(entry: &mut Entry, clear: bool, sealer: &Sealer) -> Option<(Sync, u64)> {
    let delegation = &entry.delegation;
    let mut metadata = json!({"uid": delegation.uid, "resourceVersion": entry.stored.version.to_string()});
    let mut status = entry.status.clone();
    status.checkpoint = serde_json::to_string(&entry.memory).ok()?;
    fit(&mut status);
    entry.stored.urgent = false;
    let content = digest(&status);
    if content == entry.stored.digest || (delegation.deleting && clear) {
        let (finalizers, point) = (finalizers(entry, clear), new_point(entry));
        let content = hash(&format!("{finalizers:?}{point:?}"));
        if point.is_some() {
            metadata["annotations"][RESTORE_POINT] =
                json!(json!(RestorePoint::of(delegation, &entry.memory.state)).to_string());
        }
        if let Some(finalizers) = &finalizers {
            metadata["finalizers"] = json!(finalizers);
        }
        return (finalizers.is_some() || point.is_some())
            .then(|| (Sync::Metadata(json!({"metadata": metadata}), point), content));
    }
    status.seal = sealer.seal(&delegation.uid, entry.stored.serial + 1, &status.checkpoint);
    if !entry.stored.sent.contains(&status.seal) {
        // While writes keep failing, only the latest few can still be on their way.
        entry.stored.sent.drain(..entry.stored.sent.len().saturating_sub(63));
        entry.stored.sent.push(status.seal.clone());
    }
    if entry.stored.contested {
        let test = |path: &str, value: &str| json!({"op": "test", "path": path, "value": value});
        let mut operations = vec![test("/metadata/uid", &delegation.uid)];
        operations.extend((!entry.stored.seal.is_empty()).then(|| test("/status/seal", &entry.stored.seal)));
        operations.push(json!({"op": "add", "path": "/status", "value": status}));
        return Some((Sync::Contested(operations), content));
    }
    metadata["name"] = json!(delegation.name);
    // The API server takes only the status from this, so the spec need not be sent.
    let body = json!({"apiVersion": DELEGATIONS.api_version, "kind": DELEGATIONS.kind, "metadata": metadata, "status": status});
    Some((Sync::Status(body), content))
}
