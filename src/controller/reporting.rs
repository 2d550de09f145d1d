//! Logs what has changed hands, and works out each delegation's status once its writes are done.

use std::collections::BTreeSet;

use tracing::{info, warn};

use super::{agenda::Urgency, audit, entry::Entry, metrics::Metrics, reactor::Reactor, site::Site};
use crate::{
    api::{DelegationStatus, Phase},
    cluster::events::{BREAK_GLASS, Event},
    engine::{
        decide::Verdict,
        fault::Problem,
        limits::OVER_LIMIT,
        plan::{Delegation, Uid},
        report::{COPIED, Held, Outcome, report},
        request::AWAITING,
        snapshot::RoleKey,
    },
    text::{count, plain},
};

/// The most namespaces, besides its own and ours, in which one use of break-glass is announced.
const MAX_ANNOUNCEMENTS: usize = 200;

impl Reactor {
    /// Logs what has changed hands, and puts on the agenda the delegations whose status may have changed.
    pub fn report_touched(&mut self) {
        if !self.has_started() {
            return;
        }
        self.publish_transitions();
        for uid in std::mem::take(&mut self.hub.copies.news.touched) {
            match self.entries.get(&uid) {
                _ if !self.is_settled(&uid) => {}
                Some(entry) => {
                    self.agenda.add(&uid, &entry.delegation.namespace, Urgency::Routine, None, self.time.instant)
                }
                None => self.report(&uid),
            }
        }
    }

    fn publish_transitions(&mut self) {
        let news = &mut self.hub.copies.news;
        for remote in self.fleet.remotes.values_mut() {
            let remote_news = &mut remote.site.copies.news;
            news.touched.extend(remote_news.touched.drain());
            for mut transition in remote_news.transitions.drain(..) {
                transition.extent.clusters.insert(remote.name.to_string());
                news.transitions.push(transition);
            }
        }
        for transition in std::mem::take(&mut news.transitions) {
            transition.publish(&self.shared.metrics, self.time.now);
            let uid = transition.mark.owner_uid.clone();
            news.touched.insert(uid.clone());
            match &mut self.unannounced.entry(uid).or_default()[usize::from(transition.granted)] {
                Some(earlier) => earlier.absorb(transition),
                none => *none = Some(Box::new(transition)),
            }
        }
    }

    /// Announces a delegation's transitions and works out its status, if its writes are done.
    pub fn report(&mut self, uid: &Uid) {
        self.publish_transitions();
        self.hub.copies.news.touched.remove(uid);
        if self.is_settled(uid) {
            for transition in self.unannounced.remove(uid).into_iter().flatten().flatten() {
                self.announce(transition.event(self.time.now));
            }
            self.report_one(uid);
        }
    }

    /// Whether each of its writes has succeeded, or at least been tried.
    pub fn is_settled(&self, uid: &Uid) -> bool {
        self.hub.copies.is_settled(uid) && self.entries.get(uid).is_none_or(|entry| self.fleet.is_settled(uid, entry))
    }

    /// Whether it has no binding left on any cluster that can be reached.
    pub fn is_clear(&self, uid: &Uid) -> bool {
        self.hub.copies.is_clear(uid) && self.fleet.is_clear(uid)
    }

    fn status_of(&self, uid: &Uid, entry: &Entry) -> Option<DelegationStatus> {
        let verdict = entry.verdict.as_ref()?;
        let mut held = held_on(&self.hub, "", uid);
        let mut failures = self.hub.copies.failures(uid);
        let mut clusters = Vec::new();
        if self.fleet.users.contains(uid) {
            held.extend(self.fleet.remotes.values().flat_map(|remote| held_on(&remote.site, &remote.name, uid)));
            held.sort_by_key(|held| (held.cluster, held.key));
            let (statuses, problems) = self.fleet.survey(uid, entry, verdict);
            clusters = statuses;
            failures.extend(problems);
        }
        failures.extend(entry.creation_failure.clone());
        // Where they are is not said, since its author may have no right to know.
        let copied: usize = self.sites().map(|site| site.copies.copied(Some(uid))).sum();
        // Anyone can make what looks like a copy, so it hides no other reason.
        let is_well = failures.is_empty() && verdict.stall.is_none() && verdict.problems.is_empty();
        failures.extend((copied > 0 && is_well).then(|| {
            let cure = "`sad sweep --dry-run` names each. Delete it, and have that software skip lent bindings";
            let copied = count(copied, "binding");
            Problem::new(
                COPIED,
                format!("other software has copied its access into {copied}, which may outlast the window: {cure}"),
            )
        }));
        let (delegation, state) = (&entry.delegation, &entry.memory.state);
        Some(report(
            &Outcome {
                delegation,
                state,
                verdict,
                held: &held,
                clusters: &clusters,
                failures: &failures,
                now: self.time.now,
            },
            &entry.status,
        ))
    }

    fn report_one(&mut self, uid: &Uid) {
        // For that moment only the checkpoint is written: to people, it goes from what it was to Active.
        if self.entries.get(uid).and_then(|entry| entry.verdict.as_ref()).is_some_and(|verdict| verdict.awaits_storing)
        {
            return self.sync_now(uid, true);
        }
        let Some(status) = self.entries.get(uid).and_then(|entry| self.status_of(uid, entry)) else { return };
        let Some(entry) = self.entries.get_mut(uid).filter(|entry| entry.status != status) else {
            return self.queue_sync(uid);
        };
        let trouble = |status: &DelegationStatus| status.condition("Ready").filter(|ready| !ready.is_true()).cloned();
        let news =
            trouble(&status).filter(|now| trouble(&entry.status).is_none_or(|before| before.reason != now.reason));
        audit::log_request(&entry.delegation, &entry.status, &status);
        Tally::of(&entry.status).replace(Some(&status), &self.shared.metrics);
        (entry.status, entry.stored.urgent) = (status, true);
        if let Some(trouble) = news {
            let (owner, reason, warning) = (entry.delegation.path(), &*trouble.reason, trouble.reason != AWAITING);
            match warning {
                true => warn!(delegation = owner, reason, "{}", trouble.message),
                false => info!(delegation = owner, reason, "{}", trouble.message),
            }
            self.announce(Event::new(
                uid.clone(),
                owner.into(),
                warning,
                trouble.reason,
                &trouble.message,
                self.time.now,
            ));
        }
        self.queue_sync(uid);
    }

    /// The requester may be able to delete the Event beside her request, so there is one where the access is lent too,
    /// and one in our own namespace.
    pub fn raise_break_glass(&mut self, delegation: &Delegation, verdict: &Verdict) {
        let (spec, owner) = (&delegation.spec, delegation.path());
        let [requester, policy, reason] =
            [&spec.requester, &spec.policy, &spec.reason].map(|it| plain(it.as_deref().unwrap_or("none")));
        warn!(target: "audit", delegation = owner, requester, policy, reason, "break-glass");
        self.shared.metrics.break_glass.inc();
        let took = format!("{requester} took access under the policy {policy}, which needs no approval");
        let event = |message: &str| {
            Event::new(delegation.uid.clone(), owner.as_str().into(), true, BREAK_GLASS, message, self.time.now)
        };
        let (own, copy) = (
            event(&format!("{took}. Reason: {reason}")),
            event(&format!("{took}, by the request {owner}. Reason: {reason}")),
        );
        let unwritten = verdict.unwritten.iter().flat_map(|unwritten| &unwritten.0.namespaces).map(String::as_str);
        let places: BTreeSet<&str> = verdict.bindings.iter().map(|(key, _)| key.place()).chain(unwritten).collect();
        // Kubernetes keeps Events about the whole cluster in `default`.
        let places =
            places.into_iter().map(|place| if place == "*" { "default" } else { place }).take(MAX_ANNOUNCEMENTS);
        let places: BTreeSet<String> =
            places.chain([&*self.shared.home]).filter(|it| *it != delegation.namespace).map(Into::into).collect();
        self.announce(own);
        places.into_iter().for_each(|place| self.announce(Event { elsewhere: Some(place), ..copy.clone() }));
    }

    fn announce(&mut self, event: Event) {
        (0..self.outbox.queue_event(event, self.time.instant)).for_each(|_| self.shared.metrics.error("event"));
    }
}

fn held_on<'a>(site: &'a Site, cluster: &'a str, uid: &Uid) -> Vec<Held<'a>> {
    let each = site.copies.held(uid).into_iter().map(|(key, binding)| {
        let works = site.snapshot.roles.contains_key(&RoleKey::of(&binding.grant.role, &key.namespace));
        Held { cluster, key, binding, works }
    });
    each.collect()
}

/// What one delegation adds to the gauges.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Tally {
    phase: Option<Phase>,
    stalled: bool,
    over_limit: bool,
    pending: bool,
}

impl Tally {
    pub fn of(status: &DelegationStatus) -> Self {
        let stall = status.condition("Stalled");
        Self {
            phase: Some(status.phase),
            stalled: stall.is_some(),
            over_limit: stall.is_some_and(|it| it.reason == OVER_LIMIT),
            pending: status.is_pending(),
        }
    }

    pub fn replace(self, status: Option<&DelegationStatus>, metrics: &Metrics) {
        let next = status.map(Self::of).unwrap_or_default();
        for (tally, change) in [(self, -1), (next, 1)].into_iter().filter(|_| next != self) {
            let Some(phase) = tally.phase else { continue };
            metrics.delegations.get_or_create(&[("phase", phase.name())]).inc_by(change);
            metrics.open_windows.inc_by(change * i64::from(phase == Phase::Active));
            metrics.pending_requests.inc_by(change * i64::from(tally.pending));
            metrics.over_limit.inc_by(change * i64::from(tally.over_limit));
            metrics.stalled.inc_by(change * i64::from(tally.stalled));
        }
    }
}
