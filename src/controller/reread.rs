//! Reads a delegation again before it grants.
//!
//! A watch that has gone silent looks like a quiet one for some seconds, and a revocation may be among what it holds
//! back. Only a direct read can tell.

use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};

use super::{entry::Entry, reactor::Reactor};
use crate::{
    cluster::{Api, ApiError, resource::DELEGATIONS, wire::Stored},
    engine::{plan::Uid, time::plus},
};

/// For this long after it is read, or newly written, a delegation may grant with no further read.
const FRESH: Duration = Duration::from_millis(500);
/// A window with a known start has its read this much earlier, so that it opens on time.
const AHEAD: SignedDuration = SignedDuration::from_millis(250);
/// The most reads ahead at one time. The rest are made with their grants.
const AT_ONCE: usize = 16;

/// A read to make.
pub struct Reread {
    uid: Uid,
    path: String,
    generation: i64,
}

pub struct Finding {
    uid: Uid,
    sent: Instant,
    stored: Option<Stored>,
    /// It is as it was when the read was decided on.
    pub unchanged: bool,
}

impl Reread {
    /// `None` if it is known recently enough.
    pub fn of(entry: &Entry) -> Option<Self> {
        let delegation = &entry.delegation;
        (!is_fresh(entry)).then(|| Self {
            uid: delegation.uid.clone(),
            path: DELEGATIONS.one(&delegation.namespace, &delegation.name),
            generation: delegation.generation,
        })
    }

    pub async fn run(self, api: &Api) -> Result<Finding, ApiError> {
        let sent = Instant::now();
        let stored = api.get::<Stored>(&self.path).await?.filter(|stored| *stored.metadata.uid == *self.uid);
        let unchanged =
            stored.as_ref().is_some_and(|it| it.metadata.generation == self.generation && !it.metadata.is_deleting());
        Ok(Finding { uid: self.uid, sent, stored, unchanged })
    }
}

pub fn is_fresh(entry: &Entry) -> bool {
    entry.stored.confirmed.is_some_and(|at| at.elapsed() < FRESH)
}

impl Reactor {
    /// Reads the delegation if its next window is about to open. Otherwise returns when to ask again.
    pub fn read_ahead(&mut self, entry: &Entry, next_start: Timestamp, now: Timestamp) -> Option<Timestamp> {
        let due = plus(next_start, -AHEAD);
        if due > now {
            return Some(due);
        }
        let reread = Reread::of(entry).filter(|_| self.flying.reads.len() < AT_ONCE)?;
        let (api, uid) = (self.shared.api.clone(), reread.uid.clone());
        if self.flying.reads.insert(uid.clone()) {
            self.call(async move { reread.run(&api).await }, move |reactor, finding| {
                reactor.flying.reads.remove(&uid);
                // After a failure the grant reads for itself, and reports what goes wrong.
                finding.into_iter().for_each(|finding| reactor.take_finding(finding));
            });
        }
        None
    }

    pub fn take_finding(&mut self, Finding { uid, sent, stored, unchanged }: Finding) {
        let Some(entry) = self.entries.get_mut(&uid) else { return };
        match stored {
            _ if unchanged => entry.stored.confirmed = entry.stored.confirmed.max(Some(sent)),
            Some(stored) => self.put_delegation(&stored, false),
            // It is forgotten once the watch says so, or older news from the watch would bring it back.
            None => {
                entry.delegation.deleting = true;
                self.mark_dirty(&uid);
            }
        }
    }
}
