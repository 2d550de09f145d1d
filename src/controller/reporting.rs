//! Logs what has changed hands, and works out each delegation's status once its writes are done.

use std::time::Instant;

use tracing::{info, warn};

use super::{audit::Transition, entry::Entry, metrics::Metrics, reactor::Reactor, site::Site};
use crate::{
    api::{DelegationStatus, Phase},
    cluster::events::Event,
    engine::{
        plan::{Delegation, Uid},
        report::{Held, Outcome, report},
        request::AWAITING,
        snapshot::RoleKey,
    },
    text::plain,
};

/// Events past this many are dropped, oldest first. The log has them all.
const MAX_EVENTS: usize = 25_000;

impl Reactor {
    pub fn report_touched(&mut self) {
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
            self.unannounced.entry(uid).or_default().push(transition);
        }
        for uid in std::mem::take(&mut news.touched) {
            if !self.is_settled(&uid) {
                continue;
            }
            let (grants, revocations): (Vec<_>, Vec<_>) =
                self.unannounced.remove(&uid).into_iter().flatten().partition(|it| it.granted);
            for transitions in [revocations, grants].iter().filter(|list| !list.is_empty()) {
                self.announce(Transition::event(transitions, self.time.now));
            }
            self.report_one(&uid);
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
        let Some(status) = self.entries.get(uid).and_then(|entry| self.status_of(uid, entry)) else { return };
        let Some(entry) = self.entries.get_mut(uid).filter(|entry| entry.status != status) else {
            return self.queue_sync(uid);
        };
        let trouble = |status: &DelegationStatus| status.condition("Ready").filter(|ready| !ready.is_true()).cloned();
        let news =
            trouble(&status).filter(|now| trouble(&entry.status).is_none_or(|before| before.reason != now.reason));
        Tally::of(&entry.status).replace(Some(&status), &self.shared.metrics);
        (entry.status, entry.stored.urgent) = (status, true);
        if let Some(trouble) = news {
            let (owner, reason, warning) = (entry.delegation.path(), &*trouble.reason, trouble.reason != AWAITING);
            match warning {
                true => warn!(delegation = owner, reason, "{}", trouble.message),
                false => info!(delegation = owner, reason, "{}", trouble.message),
            }
            self.announce(Event {
                uid: uid.clone(),
                owner: owner.into(),
                warning,
                reason: trouble.reason.into(),
                message: trouble.message,
                at: self.time.now,
            });
        }
        self.queue_sync(uid);
    }

    pub fn raise_break_glass(&mut self, delegation: &Delegation) {
        let (spec, owner) = (&delegation.spec, delegation.path());
        let [requester, policy, reason] =
            [&spec.requester, &spec.policy, &spec.reason].map(|it| plain(it.as_deref().unwrap_or("none")));
        warn!(target: "audit", delegation = owner, requester, policy, reason, "break-glass");
        self.shared.metrics.break_glass.inc();
        let message =
            format!("{requester} took access under the policy {policy}, which needs no approval. Reason: {reason}");
        self.announce(Event {
            uid: delegation.uid.clone(),
            owner: owner.into(),
            warning: true,
            reason: "BreakGlass".into(),
            message,
            at: self.time.now,
        });
    }

    fn announce(&mut self, event: Event) {
        if self.events.len() >= MAX_EVENTS {
            self.events.pop_front();
            self.shared.metrics.error("event");
        }
        self.events.push_back((event, Instant::now(), 0));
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
    pending: bool,
}

impl Tally {
    pub fn of(status: &DelegationStatus) -> Self {
        Self { phase: Some(status.phase), stalled: status.condition("Stalled").is_some(), pending: status.is_pending() }
    }

    pub fn replace(self, status: Option<&DelegationStatus>, metrics: &Metrics) {
        let next = status.map(Self::of).unwrap_or_default();
        for (tally, change) in [(self, -1), (next, 1)].into_iter().filter(|_| next != self) {
            let Some(phase) = tally.phase else { continue };
            metrics.delegations.get_or_create(&[("phase", phase.name())]).inc_by(change);
            metrics.open_windows.inc_by(change * i64::from(phase == Phase::Active));
            metrics.pending_requests.inc_by(change * i64::from(tally.pending));
            metrics.stalled.inc_by(change * i64::from(tally.stalled));
        }
    }
}
