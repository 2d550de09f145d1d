//! Sends what is queued, most urgent first: revocations, grants, status, Events.
//!
//! Each class has slots of its own, so a revocation never waits for a call of another class, even one that hangs.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{
    copies::{Job, Outcome},
    errand::Errand,
    fleet::Remote,
    reactor::Reactor,
    site::{Site, SiteId},
};
use crate::{
    cluster::{Api, events, resource::NAMESPACES},
    engine::{fault::Problem, plan::Uid},
};

const REVOCATIONS: usize = 16;
const GRANTS: usize = 16;
const RECORDS: usize = 8;
/// A status or an Event that has waited this long gets one slot, however busy the classes above it are.
pub const STARVED: Duration = Duration::from_secs(5);

const BURST: usize = 2;
/// While more than [`BURST`] bindings are written at a time, status and Events wait for a pause this long. They cost the API server
/// more than the bindings do, and would slow the rest of the burst.
const LULL: Duration = Duration::from_millis(50);

/// Calls in flight, besides those that each site has for its bindings.
#[derive(Default)]
pub struct Flying {
    pub syncs: usize,
    events: usize,
    /// When the burst of bindings will count as over.
    lull: Option<Instant>,
}

impl Reactor {
    pub fn make_calls(&mut self) {
        self.site_ids().iter().for_each(|id| self.send_bindings(id));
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
        self.hub.copies.has_queued(true) || (self.may_grant() && self.hub.copies.has_queued(false))
    }

    fn sync_due(&self) -> Option<Instant> {
        turn(self.syncs.next()?, self.flying.syncs, self.bindings_wait(), self.flying.lull)
    }

    fn event_due(&self) -> Option<Instant> {
        let syncs_wait = self.syncs.next().is_some_and(|due| due <= self.time.instant);
        turn(self.events.front()?.1, self.flying.events, self.bindings_wait() || syncs_wait, self.flying.lull)
    }

    pub fn is_idle(&self) -> bool {
        let flying = self.flying.syncs + self.flying.events + self.sites().flat_map(|site| site.flying).sum::<usize>();
        flying == 0 && self.syncs.next().is_none() && self.events.is_empty()
    }

    fn send_bindings(&mut self, id: &SiteId) {
        let may_grant = self.may_grant() && id.as_ref().is_none_or(|id| self.fleet.may_grant(id));
        let Site { sources, copies, flying, api, .. } = &mut self.hub;
        let (copies, flying, api) = match id.as_ref().map(|id| self.fleet.remotes.get_mut(id)) {
            None => (copies, flying, api.clone()),
            Some(Some(Remote { site, .. })) => (&mut site.copies, &mut site.flying, site.api.clone()),
            Some(None) => return,
        };
        let mut jobs = Vec::new();
        for revocation in [true, false].into_iter().filter(|revocation| *revocation || may_grant) {
            // While revocations queue, one grant at a time keeps moving.
            let slots = if revocation {
                REVOCATIONS
            } else if copies.has_queued(true) {
                1
            } else {
                GRANTS
            };
            // A revocation waits for no second look and may land at any time, so it adds nobody in the same write.
            let mut may_grant = |uid: &Uid| {
                !revocation && self.entries.get(uid).is_some_and(|it| self.doubts.clear(it, sources, self.time.now))
            };
            while flying[usize::from(revocation)] < slots
                && let Some(job) = copies.next_job(revocation, &mut may_grant)
            {
                flying[usize::from(job.revokes)] += 1;
                jobs.push(job);
            }
        }
        jobs.into_iter().for_each(|job| self.send_job(id.clone(), api.clone(), job));
    }

    fn send_job(&mut self, id: SiteId, api: Api, mut job: Job) {
        let grants = job.write.is_some() && !job.revokes;
        let reread = self.entries.get(&job.owner).filter(|_| grants).and_then(|entry| self.doubts.reread(entry));
        let errand = Errand { shared: self.shared.clone(), mandate: self.mandate.clone(), api, reread };
        let recalled = job.recalled.take();
        self.call(async move { (errand.run(&job, recalled).await, job) }, move |reactor, ((outcome, finding), job)| {
            if matches!(&outcome, Outcome::Made(Err(error)) if !error.is_conflict()) {
                reactor.shared.metrics.error(if job.revokes { "revoke" } else { "grant" });
            }
            finding.into_iter().for_each(|finding| reactor.take_finding(finding));
            let Some(site) = reactor.site(&id) else { return };
            site.flying[usize::from(job.revokes)] -= 1;
            site.copies.finish(job, outcome, &mut site.snapshot);
            if id.is_none() && site.flying.iter().sum::<usize>() >= BURST {
                reactor.flying.lull = Some(Instant::now() + LULL);
            }
        });
    }

    /// Creates a namespace for a delegation, which is decided again once that has been tried.
    pub fn create_namespace(&mut self, id: &SiteId, name: String, uid: &Uid) {
        let (mandate, id, uid) = (self.mandate.clone(), id.clone(), uid.clone());
        let Some(api) = self.site(&id).and_then(|site| site.creating.insert(name.clone()).then(|| site.api.clone()))
        else {
            return;
        };
        let body = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}});
        let call = async move {
            let error =
                if mandate.holds() { api.create::<Value>(&NAMESPACES.all(""), &body).await.err() } else { None };
            tokio::time::sleep(Duration::from_secs(if error.is_some() { 2 } else { 1 })).await;
            error.filter(|error| !error.is_conflict())
        };
        self.call(call, move |reactor, error| {
            reactor.site(&id).map(|site| site.creating.remove(&name));
            if let (Some(error), Some(entry)) = (error, reactor.entries.get_mut(&uid)) {
                entry.creation_failure =
                    Some(Problem::new("NamespaceUnavailable", format!("cannot create namespace {name}: {error}")));
            }
            reactor.mark_dirty(&uid);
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

/// When something queued for `due` may go, given how many of its class are in flight and whether a class above waits.
fn turn(due: Instant, flying: usize, outranked: bool, lull: Option<Instant>) -> Option<Instant> {
    let starved = (flying == 0).then(|| due + STARVED);
    let free = (!outranked && flying < RECORDS).then(|| due.max(lull.unwrap_or(due)));
    starved.into_iter().chain(free).min()
}
