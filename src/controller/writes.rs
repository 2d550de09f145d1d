//! Sends what is queued, most urgent first: revocations, grants, status, Events.
//!
//! Each class has slots of its own, so a revocation never waits for a call of another class, even one that hangs.

use std::time::{Duration, Instant};

use super::{Shared, copies::Job, lease::Mandate, reactor::Reactor};
use crate::{
    cluster::{ApiError, bindings, events},
    engine::binding::{Binding, Grant, Write},
};

const REVOCATIONS: usize = 16;
const GRANTS: usize = 16;
const RECORDS: usize = 8;
/// A status or an Event that has waited this long gets one slot, however busy the classes above it are.
const STARVED: Duration = Duration::from_secs(5);

/// Calls in flight.
#[derive(Default)]
pub struct Flying {
    revocations: usize,
    grants: usize,
    pub syncs: usize,
    events: usize,
}

impl Reactor {
    pub fn make_calls(&mut self) {
        let may_grant = self.may_grant();
        while self.flying.revocations < REVOCATIONS
            && let Some(job) = self.copies.next_job(true, may_grant)
        {
            self.send_binding(job);
        }
        // While revocations queue, one grant at a time keeps moving.
        while self.flying.grants < if self.copies.has_queued(true) { 1 } else { GRANTS }
            && may_grant
            && let Some(job) = self.copies.next_job(false, true)
        {
            self.send_binding(job);
        }
        let now = Instant::now();
        while self.sync_due().is_some_and(|due| due <= now)
            && let Some((_, uid)) = self.syncs.pop(now)
        {
            self.sync(&uid);
        }
        while self.event_due().is_some_and(|due| due <= now) {
            self.send_event();
        }
    }

    /// When a status or an Event can next be sent, unless a call finishes first.
    pub fn next_call(&self) -> Option<Instant> {
        self.sync_due().into_iter().chain(self.event_due()).min()
    }

    fn bindings_wait(&self) -> bool {
        self.copies.has_queued(true) || (self.may_grant() && self.copies.has_queued(false))
    }

    fn sync_due(&self) -> Option<Instant> {
        turn(self.syncs.next()?, self.flying.syncs, self.bindings_wait())
    }

    fn event_due(&self) -> Option<Instant> {
        let syncs_wait = self.syncs.next().is_some_and(|due| due <= self.time.instant);
        turn(self.events.front()?.1, self.flying.events, self.bindings_wait() || syncs_wait)
    }

    pub fn is_idle(&self) -> bool {
        let Flying { revocations, grants, syncs, events } = self.flying;
        revocations + grants + syncs + events == 0 && self.syncs.next().is_none() && self.events.is_empty()
    }

    fn send_binding(&mut self, job: Job) {
        *self.flying.of(job.revokes) += 1;
        let (shared, mandate) = (self.shared.clone(), self.mandate.clone());
        let call = async move { (perform(&shared, &mandate, &job).await, job) };
        self.call(call, |reactor, (result, job)| {
            *reactor.flying.of(job.revokes) -= 1;
            if matches!(&result, Some(Err(error)) if !error.is_conflict()) {
                reactor.shared.metrics.error(if job.revokes { "revoke" } else { "grant" });
            }
            reactor.copies.finish(job, result, &mut reactor.snapshot);
        });
    }

    fn send_event(&mut self) {
        let Some((event, _, failures)) = self.events.pop_front() else { return };
        self.flying.events += 1;
        let api = self.shared.api.clone();
        self.call(async move { (events::record(&api, &event).await, event) }, move |reactor, (result, event)| {
            reactor.flying.events -= 1;
            if let Err(error) = result {
                reactor.shared.metrics.error("event");
                match failures {
                    0..5 => reactor.events.push_back((
                        event,
                        Instant::now() + Duration::from_millis(250 << failures),
                        failures + 1,
                    )),
                    _ => {
                        tracing::warn!(delegation = crate::text::plain(&event.owner), "cannot record an Event: {error}")
                    }
                }
            }
        });
    }
}

impl Flying {
    fn of(&mut self, revokes: bool) -> &mut usize {
        if revokes { &mut self.revocations } else { &mut self.grants }
    }
}

/// When something queued for `due` may go, given how many of its class are in flight and whether a class above waits.
fn turn(due: Instant, flying: usize, outranked: bool) -> Option<Instant> {
    match outranked {
        true => (flying == 0).then(|| due + STARVED),
        false => (flying < RECORDS).then_some(due),
    }
}

/// Returns the binding as the call left it, or `None` if the call may no longer be made.
async fn perform(shared: &Shared, mandate: &Mandate, job: &Job) -> Option<Result<Option<Binding>, ApiError>> {
    let (api, key) = (&shared.api, &job.key);
    // The last look before the wire: the process may have been frozen since this was queued.
    let expired = match &job.write {
        Some(Write::Create(grant) | Write::Replace { grant, .. }) => {
            grant.expires().is_some_and(|end| end <= shared.clock.now())
        }
        _ => false,
    };
    if (expired && !job.revokes) || !mandate.holds() {
        return None;
    }
    Some(match (&job.write, &job.held) {
        (Some(Write::Create(grant)), _) => {
            bindings::create(api, key, grant).await.and_then(|stored| as_sent(stored, grant))
        }
        (Some(Write::Replace { grant, .. }), Some(held)) if !expired => {
            bindings::replace(api, key, held, grant).await.and_then(|stored| as_sent(stored, grant))
        }
        (Some(_), Some(held)) => bindings::remove(api, key, held, false).await.map(|_| None),
        _ => bindings::fetch(api, key).await,
    })
}

/// A write that is altered on its way in has failed, and must not be repeated without a pause.
fn as_sent(stored: Binding, sent: &Grant) -> Result<Option<Binding>, ApiError> {
    let altered =
        || ApiError::Garbled("it was stored otherwise than it was sent: exempt it from mutating admission".into());
    if stored.grant == *sent { Ok(Some(stored)) } else { Err(altered()) }
}
