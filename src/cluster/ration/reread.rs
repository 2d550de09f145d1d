//! Has what was left out read again, once there is room for it.
//!
//! Nothing is kept of such an object, not even its name, and a fresh list for the watch would hold up every namespace's
//! revocations while it lasted. So one namespace is listed beside the watch, and each object that would now fit is
//! annotated. The watch then delivers it like any other change, to the webhooks and the relay too.

use std::{hash::BuildHasher, time::Duration};

use serde::de::IgnoredAny;
use serde_json::json;
use tracing::warn;

use super::{Charge, Claim, Ration, rooms::Rooms};
use crate::{
    api::READ_AGAIN,
    cluster::{Api, ApiError, Query, found, resource::Resource, seal::Sealer, watch::Wire},
    machine::{Instant, lock},
};

/// It lets a burst of deletions end, and the annotations of the last pass arrive.
const PAUSE: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(10);
/// A list is followed by a rest this many times as long, since a tenant can make room as often as she likes.
const REST: u32 = 4;

/// Finds which of a namespace's objects would fit, one after another, without taking the room.
pub(super) struct Trial<'a> {
    ration: &'a Ration,
    rooms: Rooms,
}

impl Trial<'_> {
    /// Whether it is left out, and need not be.
    pub fn would_now_fit<W: Wire>(&mut self, object: &W) -> bool {
        let (ration, claim) = (self.ration, object.claim());
        let id = ration.hasher.hash_one(&object.meta().uid);
        ration.within(&object.meta().namespace, |holding, rooms, break_glass| {
            let is_left_out = matches!(holding.kept.get(&id), None | Some((Charge::SetAside(_), _)));
            is_left_out
                && claim != Claim::FinishedRequest
                && ration.charge(object, &claim, break_glass, rooms, Some(&mut self.rooms)).is_ok()
        })
    }
}

impl Ration {
    pub(super) fn namespaces_with_room(&self) -> Vec<String> {
        let holdings = lock(&self.holdings);
        let shared = lock(&self.rations.shared);
        let has_room = |name: &String| shared.namespaces.get(name).is_some_and(|it| it.has_room_for(self.plural));
        let waiting = holdings.iter().filter(|(_, holding)| holding.leaves_out_any());
        let due = waiting.filter(|(name, holding)| has_room(name) || holding.policy_changes != shared.policy_changes);
        due.map(|(name, _)| name.clone()).collect()
    }

    /// The trial notes afresh what still waits.
    pub(super) fn trial(&self, namespace: &str) -> Trial<'_> {
        let policy_changes = lock(&self.rations.shared).policy_changes;
        let rooms = self.within(namespace, |holding, rooms, _| {
            holding.policy_changes = policy_changes;
            rooms.stop_waiting(self.plural);
            rooms.clone()
        });
        Trial { ration: self, rooms }
    }
}

/// Runs until it is dropped.
pub async fn read_again_when_there_is_room<W: Wire>(api: &Api, kind: Resource, ration: &Ration, sealer: &Sealer) {
    let mut room_made = ration.rations.room_made.subscribe();
    let mut failed = Vec::new();
    loop {
        if failed.is_empty() {
            if room_made.changed().await.is_err() {
                return;
            }
            tokio::time::sleep(PAUSE).await;
        } else {
            tokio::time::sleep(RETRY).await;
        }
        let mut due = ration.namespaces_with_room();
        due.append(&mut failed);
        due.sort_unstable();
        due.dedup();
        for namespace in due {
            if let Err(error) = read_again::<W>(api, kind, &namespace, ration, sealer).await {
                warn!(namespace, "cannot read again the {} that were left unread: {error}", kind.plural);
                failed.push(namespace);
            }
        }
    }
}

async fn read_again<W: Wire>(
    api: &Api,
    kind: Resource,
    namespace: &str,
    ration: &Ration,
    sealer: &Sealer,
) -> Result<(), ApiError> {
    let began = Instant::now();
    let trial = std::sync::Mutex::new(ration.trial(namespace));
    let name_if_it_fits = |mut object: W| {
        object.read_seal(sealer);
        let fits = lock(&trial).would_now_fit(&object);
        fits.then(|| object.meta().name.clone())
    };
    let (names, version) = api.list_some(&Query::new(kind.all(namespace)), name_if_it_fits).await?;
    let rest = began.elapsed() * REST;
    // No earlier pass has written this value, so the patch is a change.
    let patch = json!({"metadata": {"annotations": {READ_AGAIN: version}}});
    let mut result = Ok(());
    for name in names {
        // One that cannot be written keeps no other waiting.
        let written = found(api.merge::<IgnoredAny>(&kind.one(namespace, &name), &patch).await);
        result = result.and(written.map(drop));
    }
    tokio::time::sleep(rest).await;
    result
}
