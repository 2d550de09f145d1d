//! The parts of a leader, and which of them hears of each input.

use std::sync::Arc;

use tracing::warn;

use super::{
    Inheritance,
    gauges::Gauges,
    io::{Delivery, Input, Objects, Reply, WatchNews},
};
use crate::{
    cluster::{server_clock::ServerClock, watch::Health},
    controller::{
        heartbeat::Heartbeat,
        parts::{
            agenda::Agenda,
            announcements::Announcements,
            delegations::{DelegationNews, Delegations, Entry},
            freshness::{Finding, Freshness},
            guard::GuardWatch,
            outbox::Outbox,
            probe::{Probe, Topic},
            records::Records,
            site::SiteId,
            sites::Sites,
            timekeeper::Timekeeper,
            watches::Source,
        },
    },
    machine::Instant,
    replica::{Replica, Settings, clock::Reading, metrics::Metrics},
    text::plain,
};

pub struct Parts {
    pub time: Timekeeper,
    pub delegations: Delegations,
    pub agenda: Agenda,
    pub records: Records,
    pub guard: GuardWatch,
    pub authorizer: Probe,
    pub sites: Sites,
    pub freshness: Freshness,
    pub announcements: Announcements,
    pub outbox: Outbox,
    pub gauges: Gauges,
    pub settings: Arc<Settings>,
    pub metrics: Arc<Metrics>,
    pub heartbeat: Arc<Heartbeat>,
    /// Delegations and bindings are known, which is all that a revocation needs.
    pub started: bool,
    pub stopping: Option<Instant>,
    pub slice_ends: Instant,
}

/// From this many of a namespace's bindings in flight, they count as a burst.
const BURST: usize = 2;

impl Parts {
    pub fn new(replica: &Replica, heartbeat: Arc<Heartbeat>, inheritance: Inheritance, reading: Reading) -> Self {
        let (Replica { settings, metrics, .. }, Inheritance { sealer, ledger, quarantine }) = (replica, inheritance);
        let (mut sites, now) = (Sites::new(&settings.system_namespaces), reading.instant);
        let guard = [Source::GuardPolicies, Source::GuardBindings].into_iter().filter(|_| !settings.allow_unguarded);
        sites.hub.watch_rbac(now);
        Source::our_kinds().chain(guard).for_each(|source| sites.hub.watches.start(source, now));
        Self {
            time: Timekeeper::new(reading),
            delegations: Delegations::new(settings, sealer.clone(), quarantine, metrics.clone(), heartbeat.clone()),
            agenda: Agenda::default(),
            records: Records::new(sealer, settings.workspace_root.clone()),
            guard: GuardWatch::new(ledger, settings.allow_unguarded),
            authorizer: Probe::default(),
            sites,
            freshness: Freshness::default(),
            announcements: Announcements::new(metrics.clone()),
            outbox: Outbox::default(),
            gauges: Gauges::default(),
            settings: settings.clone(),
            metrics: metrics.clone(),
            heartbeat,
            started: false,
            stopping: None,
            slice_ends: now,
        }
    }

    pub fn begin_turn(&mut self, reading: Reading, server: ServerClock, overslept: bool) {
        let news = self.time.advance(reading, server, overslept);
        self.delegations.on_time(&news);
        if news.affects_all {
            self.mark_all();
        }
        self.agenda.ring(self.time.now());
    }

    pub fn receive(&mut self, input: Input) {
        match input {
            Input::Watch(delivery) => self.on_delivery(*delivery),
            Input::Reply(reply) => self.on_reply(*reply),
        }
        self.follow_delegations();
    }

    fn on_delivery(&mut self, Delivery { site: id, source, serial, news }: Delivery) {
        let were_listed = self.sites.hub.watches.common_are_listed();
        let Some(site) = self.sites.get(&id).filter(|site| site.watches.is_running(source, serial)) else { return };
        match news {
            WatchNews::Health(health) => {
                let changed = site.watches.note_health(source, &health, self.time.instant());
                self.on_health(&id, source, &health, changed);
            }
            WatchNews::Unread(namespace, unread) => {
                if let (None, Source::Objects(kind), Some(_)) = (&id, source, &unread) {
                    self.delegations.on_unread(kind, &namespace, self.time.now());
                }
                site.on_unread(source, &namespace, unread);
            }
            WatchNews::Change(objects) => self.on_objects(&id, source, objects),
            WatchNews::List(objects) => {
                site.watches.note_listed(source);
                self.on_objects(&id, source, objects);
                self.guard.on_listed(source);
                if !were_listed {
                    self.mark_all();
                }
            }
        }
    }

    fn on_health(&mut self, id: &SiteId, source: Source, health: &Health, changed: bool) {
        let broken = if let Health::Broken { since, .. } = health { Some(self.time.at(*since)) } else { None };
        if broken.is_some() {
            self.metrics.error("watch");
        }
        let (None, Source::Objects(kind)) = (id, source) else { return };
        if matches!(health, Health::Current) {
            self.agenda.mark(self.freshness.release(self.time.instant()), self.time.now());
        }
        if changed {
            self.delegations.on_watch_health(kind, broken);
        }
    }

    fn on_objects(&mut self, id: &SiteId, source: Source, objects: Objects) {
        let Some(site) = self.sites.get(id) else { return };
        match (objects, source, id) {
            (Objects::Delegations(update), ..) => {
                if self.delegations.on_update(update, &self.time, site.watches.current_since(source)) {
                    self.freshness.confirm_all(self.time.instant());
                }
            }
            (Objects::Approvals(update), ..) => self.records.on_approvals(update, &mut self.sites, &self.time),
            (Objects::Stored(update), Source::Records(kind), _) => {
                self.records.on_update(kind, update, &mut self.sites, &self.time)
            }
            (Objects::Stored(update), ..) => self.guard.on_update(source, update),
            (Objects::Bindings(update), ..) => site.bindings.on_update(source == Source::ClusterRoleBindings, update),
            (Objects::Roles(update), ..) => {
                site.on_roles(source == Source::ClusterRoles, update);
                self.sites.fleet.on_roles_changed(id);
            }
            (Objects::Namespaces(update), ..) => {
                site.on_namespaces(update);
                self.records.unblock_workspaces();
            }
            (Objects::Others(update), _, Some(id)) => self.sites.fleet.on_accounts(id, update),
            (Objects::Others(update), Source::Objects(kind), None) => self.on_watched_object(kind, update),
            (Objects::Others(update), ..) => self.sites.fleet.on_secrets(update),
        }
    }

    fn on_reply(&mut self, reply: Reply) {
        let (now, instant) = (self.time.now(), self.time.instant());
        match reply {
            Reply::Binding { site: id, call, outcome, finding } => {
                finding.into_iter().for_each(|finding| self.on_finding(finding));
                let (Some(site), namespace) = (self.sites.get(&id), call.namespace.clone()) else { return };
                site.bindings.finish(call, outcome, instant);
                if id.is_none() && site.bindings.in_flight(Some(&namespace)) >= BURST {
                    self.outbox.note_burst(&namespace, instant);
                }
            }
            Reply::ReadAhead(uid, finding) => {
                self.freshness.on_read_ahead(&uid);
                // After a failure the grant reads for itself, and reports what goes wrong.
                finding.into_iter().for_each(|finding| self.on_finding(finding));
            }
            Reply::Loaded(uid, result) => self.delegations.on_loaded(&uid, result, &self.time),
            Reply::Status { receipt, namespace, took, result } => {
                self.outbox.status_sent(&namespace, took, instant);
                let (uid, since) = (receipt.uid.clone(), self.sites.hub.watches.current_since(Source::Delegations));
                if let Some(at) = self.delegations.on_written(receipt, result, &self.time, since) {
                    self.outbox.delay_status(&uid, at);
                }
            }
            Reply::Event { namespace, failure } => {
                self.outbox.event_sent(&namespace);
                if let Some((pending, error)) = failure
                    && let Some(event) = self.outbox.retry_event(pending, instant)
                {
                    warn!(delegation = plain(&event.owner), "cannot record an Event: {error}");
                }
            }
            Reply::Namespace(new, error) => {
                self.agenda.mark([&new.uid], now);
                self.sites.on_created(new, error);
            }
            Reply::GuardEstablished(result) => {
                if self.guard.on_established(result) {
                    Source::our_kinds().for_each(|source| self.sites.hub.watches.start(source, instant));
                }
            }
            Reply::GuardConfirmed(found) => self.guard.on_confirmed(found),
            Reply::Probed(Topic::Workspaces, answered) => self.records.on_probed(answered),
            Reply::Probed(Topic::Loans, answered) => {
                self.authorizer.on_reply(answered);
                let all = self.delegations.entries().map(Entry::delegation);
                self.agenda.mark(all.filter(|it| it.uses_authorizer()).map(|it| &it.uid), now);
            }
            Reply::Record(uid, written) => self.records.on_written(uid, written),
            Reply::Workspace { uid, taken_down, result } => self.records.on_workspace(uid, taken_down, result),
            Reply::Connected(name, result) => self.sites.fleet.on_connected(&name, result, instant),
            Reply::Role(write, result) => self.sites.fleet.on_role_written(&write, result),
        }
    }

    fn on_finding(&mut self, Finding { uid, sent, stored, unchanged }: Finding) {
        let (Some(entry), watches) = (self.delegations.get_mut(&uid), &mut self.sites.hub.watches) else { return };
        if unchanged {
            return entry.confirm(sent);
        }
        // One that is gone is forgotten only once the watch says so, or its older news would bring it back.
        if let Some(stored) = stored {
            self.delegations.on_reply(stored, &self.time, watches.current_since(Source::Delegations));
        }
        watches.verify(Source::Delegations);
    }

    /// Tells the other parts what has become of delegations.
    pub fn follow_delegations(&mut self) {
        let (DelegationNews { to_decide, to_store, dropped, kinds }, now) =
            (self.delegations.take_news(), self.time.now());
        for mut entry in dropped {
            entry.last_transitions(now).into_iter().for_each(|transition| self.announcements.note(transition, now));
            let delegation = entry.delegation();
            self.agenda.forget(&delegation.uid);
            self.outbox.forget(&delegation.uid);
            let touched =
                self.records.note_window(delegation, None, delegation.deleting, self.sites.hub.snapshot(), now);
            self.sites.hub.note_change(touched);
            self.sites.forget(&delegation.uid);
        }
        kinds.into_iter().for_each(|(kind, needed)| self.sites.hub.watch_objects(kind, needed, self.time.instant()));
        self.agenda.mark(to_decide, now);
        to_store.iter().for_each(|uid| self.queue_status(uid, self.stopping.is_none()));
    }
}
