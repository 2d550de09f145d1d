//! Removes lent bindings that are past `expires-at`. It knows nothing of delegations, and it never grants.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use futures::StreamExt;
use jiff::{SignedDuration, Timestamp};
use tokio::task::JoinSet;
use tracing::warn;

use super::{Shared, audit::Transition};
use crate::{
    cluster::{
        ApiError,
        bindings::{self, KINDS, WireBinding},
        events,
        resource::CLUSTER_ROLE_BINDINGS,
        watch::{Health, Update, watch},
    },
    engine::{
        binding::{Binding, BindingKey},
        time::plus,
    },
};

/// How long a leader has to remove a binding itself, or to carry it into the next window.
pub const GRACE: Duration = Duration::from_secs(2);
pub const CONCURRENCY: usize = 16;
const RETRY: SignedDuration = SignedDuration::from_millis(500);

#[derive(Default)]
struct Expiring {
    bindings: HashMap<BindingKey, (Timestamp, Binding)>,
    order: BTreeSet<(Timestamp, BindingKey)>,
}

impl Expiring {
    fn remove(&mut self, key: &BindingKey) -> Option<Binding> {
        let (at, binding) = self.bindings.remove(key)?;
        self.order.remove(&(at, key.clone()));
        Some(binding)
    }

    fn insert(&mut self, key: BindingKey, binding: Binding, not_before: Timestamp) {
        self.remove(&key);
        // What a hub has put here is for that hub, or for `sad sweep`.
        if let Some(expires) = binding.grant.expires().filter(|_| binding.grant.is_lent_by("")) {
            let at = plus(expires, SignedDuration::from_secs(GRACE.as_secs() as i64)).max(not_before);
            self.order.insert((at, key.clone()));
            self.bindings.insert(key, (at, binding));
        }
    }
}

/// Begins after `delay`, and runs until it is dropped.
pub async fn stand_by(shared: Shared, delay: Duration) {
    tokio::time::sleep(delay).await;
    let (sender, mut updates) = tokio::sync::mpsc::unbounded_channel();
    let (mut watchers, mut removals) = (JoinSet::new(), JoinSet::new());
    for kind in KINDS {
        let (sender, cluster) = (sender.clone(), kind == CLUSTER_ROLE_BINDINGS);
        watchers.spawn(watch::<WireBinding>(shared.api.clone(), bindings::lent_query(kind), move |update| {
            drop(sender.send((cluster, update)))
        }));
    }
    let (mut expiring, mut current) = (Expiring::default(), [false; 2]);
    let mut failing = BTreeSet::new();
    loop {
        let now = shared.clock.now();
        while removals.len() < CONCURRENCY
            && let Some((_, key)) = expiring.order.first().filter(|(at, _)| *at <= now).cloned()
            && let Some(binding) = expiring.remove(&key)
        {
            removals.spawn(remove(shared.clone(), key, binding, "the binding is past its expires-at"));
        }
        shared.metrics.overdue.set(failing.len() as i64);
        let next = expiring.order.first().map(|(at, _)| *at).filter(|_| removals.len() < CONCURRENCY);
        tokio::select! {
            Some((cluster, update)) = updates.recv() => match update {
                Update::Listed(items, _) => {
                    let stale: Vec<_> = expiring.bindings.keys().filter(|key| key.namespace.is_empty() == cluster).cloned().collect();
                    stale.iter().for_each(|key| drop(expiring.remove(key)));
                    failing.retain(|key: &BindingKey| key.namespace.is_empty() != cluster);
                    items.into_iter().for_each(|(key, binding)| expiring.insert(key, binding, Timestamp::MIN));
                }
                Update::Added((key, binding)) | Update::Modified((key, binding)) => {
                    failing.remove(&key);
                    expiring.insert(key, binding, Timestamp::MIN);
                }
                Update::Deleted((key, _)) => {
                    failing.remove(&key);
                    expiring.remove(&key);
                }
                Update::Health(health) => {
                    let was = std::mem::replace(&mut current[usize::from(cluster)], matches!(health, Health::Current));
                    if let (Health::Broken { error, .. }, true) = (health, was) {
                        shared.metrics.error("watch");
                        warn!("cannot watch lent bindings: {error}");
                    }
                    shared.metrics.set_ready(current == [true; 2]);
                }
            },
            Some(Ok((key, binding, result))) = removals.join_next() => match result {
                // A conflict means that it has been written since. The watch brings what it says now.
                Err(error) if !error.is_conflict() => {
                    shared.metrics.error("revoke");
                    if failing.insert(key.clone()) {
                        warn!("cannot remove {key}, and will keep trying: {error}");
                    }
                    if !expiring.bindings.contains_key(&key) {
                        expiring.insert(key, binding, plus(shared.clock.now(), RETRY));
                    }
                }
                _ => drop(failing.remove(&key)),
            },
            () = tokio::time::sleep(shared.clock.sleep_for(next)) => {}
        }
    }
}

/// One pass, expired or not.
pub async fn remove_everything(shared: &Shared, why: &'static str) {
    let lent = futures::stream::iter(bindings::lent_by(&shared.api, "").await.unwrap_or_default());
    lent.for_each_concurrent(CONCURRENCY, async |(key, binding)| drop(remove(shared.clone(), key, binding, why).await))
        .await;
}

async fn remove(
    shared: Shared,
    key: BindingKey,
    binding: Binding,
    why: &'static str,
) -> (BindingKey, Binding, Result<bool, ApiError>) {
    let result = bindings::remove(&shared.api, &key, &binding, true).await;
    if let Ok(true) = result {
        let now = shared.clock.now();
        let transition = Transition::removal(&key, &binding.grant, why);
        transition.publish(&shared.metrics, now);
        // The log line is the lasting record. An Event must not hold up the next removal.
        tokio::spawn(async move {
            if events::record(&shared.api, &Transition::event(&[transition], now)).await.is_err() {
                shared.metrics.error("event");
            }
        });
    }
    (key, binding, result)
}
