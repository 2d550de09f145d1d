//! Gathers what bears on each delegation that a change has touched, has it decided, and hands the verdict on.

use jiff::Timestamp;

use super::{SLICE, inputs::Parts};
use crate::{
    api::{Change, ObjectKind},
    cluster::watch::Update,
    controller::parts::{
        agenda::Task, bindings::Terms, delegations::Facts, guard::GuardNews, outbox::Matter, watches::Source,
    },
    engine::{
        common::Uid,
        decide::Permit,
        spec::object::Object,
        time::earliest,
        when::{
            events::{self, Sighting},
            rounds::Rounds,
            state::State,
        },
    },
    machine::Instant,
};

impl Parts {
    pub fn begin_slice(&mut self) {
        self.slice_ends = Instant::now() + SLICE;
    }

    pub fn mark_all(&mut self) {
        self.records.mark_all();
        self.agenda.mark(self.delegations.entries().map(|entry| &entry.delegation().uid), self.time.now());
    }

    /// Works through the agenda until this slice of the loop is over.
    pub fn decide(&mut self) {
        self.gather_causes();
        while self.started
            && Instant::now() < self.slice_ends
            && let Some(task) = self.agenda.next(Instant::now())
        {
            self.carry_out(task);
        }
    }

    /// Puts on the agenda each delegation that some part has news for.
    fn gather_causes(&mut self) {
        let (GuardNews { affects_all, released }, now) = (self.guard.take_news(), self.time.now());
        if affects_all {
            self.mark_all();
        }
        self.agenda.mark(&released, now);
        self.records.mark(released);
        if !self.started {
            // Starting marks everything. This only keeps the changes from piling up.
            return drop(self.sites.hub.take_affected());
        }
        self.agenda.mark(self.records.review(&mut self.guard, &mut self.sites, &self.time), now);
        self.agenda.mark(self.sites.hub.take_affected(), now);
        self.agenda.mark(self.sites.fleet.take_affected(), now);
        for (uid, since) in self.agenda.take_marked() {
            let Some(entry) = self.delegations.get(&uid) else { continue };
            let urgency = entry.urgency(self.sites.hub.bindings.has_expired(&uid, now), self.sites.is_clear(&uid), now);
            self.agenda.add(&uid, &entry.delegation().namespace, urgency, Some(since), self.time.instant());
        }
    }

    /// Gives blocked workspaces one slice of the loop. A tenant can have tens of thousands, and unblock them at will.
    pub fn retry_workspaces(&mut self) {
        let ends = Instant::now() + SLICE;
        while Instant::now() < ends && self.records.mark_a_workspace() {
            self.agenda.mark(self.records.review(&mut self.guard, &mut self.sites, &self.time), self.time.now());
        }
    }

    fn carry_out(&mut self, Task { uid, namespace, since }: Task) {
        let (began, Some(entry)) = (Instant::now(), self.delegations.get(&uid)) else { return };
        self.heartbeat.work_on(Some(entry.work()));
        if let Some(since) = since {
            self.follow_kinds(&uid);
            self.decide_one(&uid, since);
            self.follow_kinds(&uid);
        }
        self.report(&uid);
        self.heartbeat.work_on(None);
        self.agenda.worked(&namespace, began, Instant::now());
    }

    fn follow_kinds(&mut self, uid: &Uid) {
        self.delegations.review_kinds(uid);
        self.follow_delegations();
    }

    fn decide_one(&mut self, uid: &Uid, since: Timestamp) {
        let (permit, now, instant) = (self.permit(uid), self.time.now(), self.time.instant());
        let (Some((entry, usage)), sites) = (self.delegations.with_usage(uid), &mut self.sites) else { return };
        if entry.delegation().spec.clusters.is_some()
            || !entry.status().clusters.is_empty()
            || !sites.fleet.is_clear(uid)
        {
            sites.fleet.add_user(uid);
        }
        let (snapshot, bindings) = (sites.hub.snapshot(), &sites.hub.bindings);
        let standing = self.records.standing(entry.delegation(), snapshot, now);
        let clusters = entry.delegation().spec.clusters.clone().filter(|_| entry.delegation().spec.policy.is_some());
        let remotes = clusters.iter().flat_map(|it| &it.names).map(|name| sites.fleet.preview_target(name)).collect();
        let mut decision = entry.decide(Facts { permit, standing, snapshot, remotes, bindings, now }, usage);
        let (grounds, was_lending, own_time) =
            (decision.grounds.clone(), decision.was_lending_unwritten(), entry.own_time(now));
        let wake = match &mut decision.verdict {
            None => sites.keep(uid, own_time, entry.keeping_limit(&self.time), &grounds),
            Some(verdict) => {
                let is_over = verdict.phase.is_over();
                let touched = self.records.note_window(entry.delegation(), verdict.claim, is_over, snapshot, now);
                sites.hub.note_change(touched);
                if verdict.breaks_glass {
                    self.announcements.break_glass(entry.delegation(), verdict, now);
                }
                let terms = Terms { may_grant: verdict.may_grant, why: verdict.why, grounds, since };
                entry
                    .unwritten_transitions(was_lending, verdict, &terms)
                    .into_iter()
                    .for_each(|it| self.announcements.note(it, now));
                sites.apply(entry.delegation(), verdict, terms, &decision.budget, now);
                let start = earliest(verdict.next_start, verdict.next_shift.map(|at| entry.own_time(at)));
                let start = start.filter(|_| !entry.delegation().spec.suspend);
                let read =
                    |start| self.freshness.read_ahead(entry.delegation(), entry.confirmed(), start, own_time, instant);
                earliest(verdict.wake, start.and_then(read))
            }
        };
        let (wake, status_lends) = entry.conclude(decision, wake, sites.fleet.has_placed(uid), usage, now);
        self.agenda.set_alarm(uid, wake);
        if status_lends {
            self.outbox.queue_status(uid, &entry.delegation().namespace, Matter::Access, instant);
        }
    }

    /// How far a delegation may be honoured, by the guard, the authorizer and what the watches can see.
    fn permit(&mut self, uid: &Uid) -> Permit {
        let (Some(entry), watches) = (self.delegations.get_mut(uid), &self.sites.hub.watches) else {
            return Permit::Unknown;
        };
        // A spec that has not been read is not one to accept.
        if let Some(problem) = &entry.delegation().set_aside {
            return Permit::Refused(problem.clone());
        }
        let permit = entry.admit(&mut self.guard);
        if matches!(permit, Permit::Full | Permit::Frozen(_))
            && entry.delegation().uses_authorizer()
            && let Some(obstacle) =
                self.authorizer.obstacle_to_loans(self.settings.serves_authorizer, self.time.instant())
        {
            return obstacle;
        }
        let awaits_records = self.records.hold_up(entry.delegation());
        let sees = watches.common_are_listed()
            && !self.time.is_unsure()
            && entry.kinds().iter().all(|kind| watches.is_current(Source::Objects(*kind)));
        match (permit, watches.loss(|source| matches!(source, Source::Objects(kind) if entry.kinds().contains(&kind))))
        {
            (Permit::Refused(problem), _) | (_, Some(problem)) => Permit::Refused(problem),
            (permit, None) if sees && !awaits_records => permit,
            _ => Permit::Unknown,
        }
    }

    /// Shows a change of an object to the delegations whose triggers it may concern.
    pub fn on_watched_object(&mut self, kind: ObjectKind, update: Update<(String, String, Object)>) {
        let (change, (namespace, name, object)) = match update {
            Update::Added(object) => (Change::Add, object),
            Update::Modified(object) => (Change::Update, object),
            Update::Deleted(object) => (Change::Del, object),
            // A list is not an event. Whoever watches this kind is behind, and will compare it with their record.
            Update::Listed(objects, _) => return self.sites.hub.replace_objects(kind, objects),
            Update::Unread(..) | Update::Health(_) => return,
        };
        // Whatever came before this change is judged without it.
        self.decide();
        let uids = self.sites.hub.watchers_of(kind, &namespace, &name);
        uids.iter().for_each(|uid| self.prepare_for_event(uid));

        let (hub, now) = (&mut self.sites.hub, self.time.now());
        let before = hub.snapshot().object(kind, &namespace, &name).filter(|_| change == Change::Update).cloned();
        // Not every write is stamped, and a deletion never is.
        let stamp = match change {
            Change::Add => Some(object.created),
            Change::Update => before.as_ref().filter(|it| it.changed < object.changed).map(|_| object.changed),
            Change::Del => None,
        };
        let happened = self.freshness.date(kind, stamp.map(|stamp| self.time.age(stamp)), &self.time);
        let sighting = Sighting { kind, name: &name, change, object: &object };
        hub.change_object(&namespace, &sighting);
        let see = |rounds: &Rounds, state: &mut State| {
            let concerned = events::concerns(rounds.timing, &sighting, before.as_ref(), rounds.budget);
            if concerned {
                events::see(rounds, state, &sighting);
            }
            concerned
        };
        for uid in &uids {
            let Some((entry, usage)) = self.delegations.with_usage(uid) else { continue };
            self.heartbeat.work_on(Some(entry.work()));
            self.agenda.mark(entry.follow(hub.snapshot(), usage, happened, now, see).then_some(uid), now);
            self.heartbeat.work_on(None);
        }
    }

    fn prepare_for_event(&mut self, uid: &Uid) {
        let (waiting, now) =
            (self.delegations.with_usage(uid).filter(|_| self.agenda.awaits_decision(uid)), self.time.now());
        let Some((entry, usage)) = waiting.filter(|(entry, _)| entry.is_following()) else { return };
        if entry.is_edited() && entry.pay_for_early_decision(usage, now) {
            return self.agenda.take(uid).into_iter().for_each(|task| self.carry_out(task));
        }
        self.heartbeat.work_on(Some(entry.work()));
        self.agenda.mark(entry.prepare_for_event(self.sites.hub.snapshot(), usage, now).then_some(uid), now);
        self.heartbeat.work_on(None);
    }
}
