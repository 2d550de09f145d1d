//! Sends what is queued, most urgent first: revocations, grants, status, Events.
//!
//! Each class has slots of its own, so a revocation never waits for a call of another class, even one that hangs.
//! Within each, namespaces take turns.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use super::{
    copies::{Job, Outcome},
    errand::Errand,
    fleet::Remote,
    outbox::{self, Pending},
    reactor::{Reactor, SLICE},
    site::{Site, SiteId},
};
use crate::{
    cluster::{Api, events, resource::NAMESPACES},
    engine::{
        fault::Problem,
        plan::{Delegation, Uid},
    },
};

const REVOCATIONS: usize = 16;
const GRANTS: usize = 16;
/// From this many of a namespace's bindings in flight, they count as a burst.
const BURST: usize = 2;

impl Reactor {
    pub fn make_calls(&mut self) {
        self.site_ids().iter().for_each(|id| self.send_bindings(id));
        let (began, may_grant) = (Instant::now(), self.may_grant());
        for uid in self.outbox.due_statuses(began) {
            self.sync_now(&uid, false);
        }
        let crowded = self.hub.copies.has_queued(true) || (may_grant && self.hub.copies.has_queued(false));
        self.statuses_left = false;
        self.outbox.slots = self.shared.api.slots(outbox::SLOTS).min(4 * outbox::SLOTS);
        loop {
            let (copies, agenda, now) = (&self.hub.copies, &self.agenda, Instant::now());
            let is_busy = |namespace: &str| {
                copies.has_queued_in(true, namespace)
                    || (may_grant && copies.has_queued_in(false, namespace))
                    || agenda.is_resting(namespace, now)
            };
            if now > began + SLICE {
                self.statuses_left = true;
                return;
            } else if let Some((namespace, uid)) = self.outbox.next_status(crowded, is_busy, now) {
                self.sync(&uid, &namespace);
                self.agenda.worked(&namespace, now, Instant::now());
            } else if let Some((namespace, pending)) = self.outbox.next_event(crowded, is_busy, now) {
                self.send_event(namespace, pending);
            } else {
                return;
            }
        }
    }

    pub fn is_idle(&self) -> bool {
        self.outbox.is_idle() && self.agenda.is_empty() && self.sites().all(|site| site.copies.in_flight(None) == 0)
    }

    fn send_bindings(&mut self, id: &SiteId) {
        let may_grant = self.may_grant() && id.as_ref().is_none_or(|id| self.fleet.may_grant(id));
        let Site { sources, copies, api, .. } = &mut self.hub;
        let (copies, api) = match id.as_ref().map(|id| self.fleet.remotes.get_mut(id)) {
            None => (copies, api.clone()),
            Some(Some(Remote { site, .. })) => (&mut site.copies, site.api.clone()),
            Some(None) => return,
        };
        let mut jobs = Vec::new();
        for revocation in [true, false].into_iter().filter(|revocation| *revocation || may_grant) {
            // While revocations queue, one grant at a time keeps moving.
            let slots = if revocation {
                api.slots(REVOCATIONS)
            } else if copies.has_queued(true) {
                1
            } else {
                api.slots(GRANTS)
            };
            // A revocation waits for no second look and may land at any time, so it adds nobody in the same write.
            let mut may_grant = |uid: &Uid| {
                !revocation
                    && !self.agenda.awaits_decision(uid)
                    && self.entries.get(uid).is_some_and(|it| self.doubts.clear(it, sources, self.time.now))
            };
            jobs.extend(std::iter::from_fn(|| copies.next_job(revocation, slots, &mut may_grant)));
        }
        jobs.into_iter().for_each(|job| self.send_job(id.clone(), api.clone(), job));
    }

    fn send_job(&mut self, id: SiteId, api: Api, mut job: Job) {
        let grants = job.write.is_some() && !job.revokes;
        let reread = self.entries.get(&job.owner).filter(|_| grants).and_then(|entry| self.doubts.reread(entry));
        let errand = Errand { shared: self.shared.clone(), mandate: self.mandate.clone(), api, reread };
        let recalled = job.recalled.take();
        self.call(async move { (errand.run(&job, recalled).await, job) }, move |reactor, ((outcome, finding), job)| {
            if matches!(&outcome, Outcome::Made(Err(error)) if !error.is_conflict())
                || matches!(outcome, Outcome::Altered(_))
            {
                reactor.shared.metrics.error(if job.revokes { "revoke" } else { "grant" });
            }
            finding.into_iter().for_each(|finding| reactor.take_finding(finding));
            let Some(site) = reactor.site(&id) else { return };
            let namespace = job.namespace.clone();
            site.copies.finish(job, outcome, &mut site.snapshot);
            if id.is_none() && site.copies.in_flight(Some(&namespace)) >= BURST {
                reactor.outbox.note_burst(&namespace, Instant::now());
            }
        });
    }

    /// Creates a namespace for a delegation, which is decided again once that has been tried.
    pub fn create_namespace(&mut self, id: &SiteId, name: String, delegation: &Delegation) {
        let (mandate, id, uid) = (self.mandate.clone(), id.clone(), delegation.uid.clone());
        let Some(api) = self.site(&id).and_then(|site| site.creating.insert(name.clone()).then(|| site.api.clone()))
        else {
            return;
        };
        let body = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}});
        let turn = self.turnstile.turn(&delegation.namespace);
        let call = async move {
            let create = async || {
                if mandate.holds() { api.create::<Value>(&NAMESPACES.all(""), &body).await.err() } else { None }
            };
            let error = turn.run(create).await;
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

    fn send_event(&mut self, namespace: Arc<str>, pending: Pending) {
        let api = self.shared.api.clone();
        self.call(
            async move { (events::record(&api, &pending.event).await, pending) },
            move |reactor, (result, pending)| {
                reactor.outbox.event_sent(&namespace);
                let Err(error) = result else { return };
                reactor.shared.metrics.error("event");
                if let Some(event) = reactor.outbox.retry_event(pending, Instant::now()) {
                    tracing::warn!(delegation = crate::text::plain(&event.owner), "cannot record an Event: {error}");
                }
            },
        );
    }
}
