//! What follows from inputs and verdicts besides decisions: starting on each site, the log, and each status.

use tracing::info;

use super::{gauges, inputs::Parts};
use crate::{
    api::Phase,
    controller::{
        heartbeat::Leadership,
        parts::{
            agenda::Urgency,
            bindings::{Bindings, ORPHANED},
            delegations::{Delegations, Entry, StatusWrite, Timing},
            outbox::Matter,
            sites::Sites,
            watches::Source,
        },
    },
    engine::{common::Uid, rbac::binding::BindingKey},
    machine::Instant,
};

impl Parts {
    pub fn finish_inputs(&mut self) {
        let hub = &mut self.sites.hub;
        hub.finish_inputs();
        if !self.started && hub.has_listed_bindings() && hub.watches.is_listed(Source::Delegations) {
            start(&self.delegations, "", &mut hub.bindings);
            info!(delegations = self.delegations.count(), bindings = hub.bindings.lent(), "started");
            self.started = true;
            self.heartbeat.set_leadership(Leadership::Deciding);
            self.mark_all();
        }
        if self.started {
            self.metrics.set_ready(self.is_current() && !self.guard.is_settling());
        }
        if self.gauges.are_due(self.time.instant()) {
            if self.sites.hub.review_watches(self.time.instant()) {
                self.mark_all();
            }
            self.sites.fleet.review_watches(self.time.instant());
            gauges::set_calendars(&self.metrics, self.records.review_calendars(self.time.now()));
            gauges::set(&self.metrics, &self.sites, self.started, self.time.now());
            if self.started {
                self.heartbeat.set_leadership(gauges::leadership(&self.agenda, self.time.instant()));
            }
        }
        self.metrics.guard_missing.set(self.guard.is_away().into());
    }

    pub fn tend_fleet(&mut self) {
        let Sites { hub, fleet, .. } = &mut self.sites;
        if self.started {
            fleet.start_those_read(|name, bindings| start(&self.delegations, name, bindings));
        }
        self.records.mark(fleet.tend(hub, self.time.instant()));
        self.metrics.unreachable_clusters.set(fleet.unreachable() as i64);
    }

    /// Queues the writes of bindings that are due to be tried again, and says when the next one is.
    pub fn release_retries(&mut self) -> Option<Instant> {
        self.sites.ids().iter().filter_map(|id| self.sites.get(id)?.bindings.release_retries(self.time.instant())).min()
    }

    /// Logs what has changed hands, and puts on the agenda the delegations whose status may have changed.
    pub fn report_touched(&mut self) {
        if !self.started {
            return;
        }
        self.log_transitions();
        for uid in self.sites.take_touched() {
            match self.delegations.get(&uid) {
                _ if !self.is_settled(&uid) => {}
                Some(entry) => {
                    self.agenda.add(&uid, &entry.delegation().namespace, Urgency::Routine, None, self.time.instant())
                }
                None => self.report(&uid),
            }
        }
    }

    fn log_transitions(&mut self) {
        for mut transition in self.sites.take_transitions() {
            if transition.why == ORPHANED && self.delegations.finished_phase(&transition.mark.owner_uid).is_some() {
                transition.why = "its delegation is over";
            }
            self.announcements.note(transition, self.time.now());
        }
    }

    /// Announces a delegation's transitions and works out its status, if its writes are done.
    pub fn report(&mut self, uid: &Uid) {
        self.log_transitions();
        self.sites.note_reported(uid);
        if !self.is_settled(uid) {
            return;
        }
        let now = self.time.now();
        self.announcements.release(uid, now);
        // A denial leaves no room in a status to tell of copies.
        if let Some(phase) = self.delegations.finished_phase(uid)
            && (!self.sites.is_clear(uid)
                || (phase != Phase::Denied && self.sites.count(|it| it.copied(Some(uid))) > 0))
        {
            self.delegations.request_load(uid);
        }
        let Some(entry) = self.delegations.get_mut(uid) else { return };
        let Some(verdict) = entry.verdict() else { return };
        // While its window waits to be stored only the checkpoint is written: to people, it goes from what it was to Active.
        if !verdict.awaits_storing
            && let Some(trouble) =
                entry.report(&self.sites.holdings(uid, verdict, &entry.status().clusters), &self.metrics, now)
        {
            self.announcements.trouble(entry.delegation(), trouble, now);
        }
        self.queue_status(uid, self.stopping.is_none());
    }

    /// Queues a look at whether the delegation needs a write.
    pub fn queue_status(&mut self, uid: &Uid, paced: bool) {
        let (Some(entry), now) = (self.delegations.get(uid), self.time.instant()) else { return };
        let matter = match self.delegations.write_timing(uid, self.sites.is_clear(uid), paced, now) {
            Some(Timing::At(at)) => return self.outbox.delay_status(uid, at),
            Some(Timing::First) => Matter::Access,
            Some(Timing::Usual) | None => Matter::of(entry.delegation()),
        };
        self.outbox.queue_status(uid, &entry.delegation().namespace, matter, now);
    }

    /// The write that a delegation needs, now that its turn has come.
    pub fn next_status_write(&mut self, uid: &Uid, now: Instant) -> Option<StatusWrite> {
        // Or the status would be written twice: with the new checkpoint, and then with the words for it.
        if !self.agenda.awaits_decision(uid) && self.agenda.take(uid).is_some() {
            self.report(uid);
        }
        let write = self.is_settled(uid).then(|| self.delegations.next_write(uid, self.sites.is_clear(uid), now))?;
        self.follow_delegations();
        write.map_err(|again| again.map(|at| self.outbox.delay_status(uid, at))).ok()
    }

    fn is_settled(&self, uid: &Uid) -> bool {
        self.sites.is_settled(uid, self.delegations.get(uid).into_iter().flat_map(Entry::clusters))
    }

    fn is_current(&self) -> bool {
        self.sites.hub.watches.common_are_current() && !self.time.is_unsure() && self.stopping.is_none()
    }

    /// Whether the view of the cluster is fit to grant from.
    pub fn may_grant(&self) -> bool {
        self.is_current() && !self.time.has_overslept()
    }

    pub fn is_idle(&self) -> bool {
        self.outbox.is_idle() && self.agenda.is_empty() && self.sites.count(|bindings| bindings.in_flight(None)) == 0
    }

    /// When some part will have more to do, if no input comes and no alarm rings.
    pub fn next_at(&self, now: Instant) -> Option<Instant> {
        let left_over = (self.started && self.records.has_work()).then_some(now);
        [self.time.next_at(), self.outbox.next_at(), self.agenda.next_at(now), left_over].into_iter().flatten().min()
    }
}

/// Has one cluster's bindings follow the delegations from now on. Returns those that have any there.
fn start(delegations: &Delegations, cluster: &str, bindings: &mut Bindings) -> Vec<Uid> {
    for entry in delegations.entries() {
        for listed in entry.status().bindings.iter().filter(|listed| listed.cluster == cluster) {
            bindings.claim(&BindingKey::new(&listed.namespace, &listed.name), &listed.uid, &entry.delegation().uid);
        }
    }
    let exists = |uid: &Uid| delegations.get(uid).is_some();
    bindings.start(exists);
    bindings.owners().filter(|uid| exists(uid)).cloned().collect()
}
