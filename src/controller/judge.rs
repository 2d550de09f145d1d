//! Asks the engine about each delegation that a change has touched, and about its status once its writes are done.

use std::{sync::Arc, time::Instant};

use jiff::{SignedDuration, Timestamp};
use tracing::{info, warn};

use super::{
    audit::Transition,
    copies::Terms,
    entry::{Entry, revision},
    metrics::Metrics,
    reactor::Reactor,
    sources::Source,
};
use crate::{
    api::{DelegationStatus, ObjectKind, Phase},
    cluster::events::Event,
    engine::{
        binding::BindingKey,
        decide::{Context, Permit, decide, watched_kinds},
        plan::{Delegation, Uid},
        report::{Outcome, report},
        request::AWAITING,
        time::plus,
    },
    text::plain,
};

const EDIT_PATIENCE: SignedDuration = SignedDuration::from_secs(2);
/// Events past this many are dropped, oldest first. The log has them all.
const MAX_EVENTS: usize = 25_000;

impl Reactor {
    pub fn decide_dirty(&mut self) {
        if !self.has_started() {
            return;
        }
        self.decide_records();
        for interest in std::mem::take(&mut self.copies.news.changed) {
            self.touch(&interest);
        }
        if self.dirty.is_empty() {
            return;
        }
        for (uid, since) in std::mem::take(&mut self.dirty) {
            if let Some(mut entry) = self.entries.remove(&uid) {
                self.decide_one(&uid, &mut entry, since);
                self.entries.insert(uid, entry);
            }
        }
    }

    fn decide_one(&mut self, uid: &Uid, entry: &mut Entry, since: Timestamp) {
        let now = self.time.now;
        self.set_kinds(uid, entry, watched_kinds(&entry.delegation, &entry.memory.state));
        let unrecorded = entry.stored.basis != entry.delegation.fingerprint;
        let mut context = Context { permit: self.permit(entry), gap: entry.gap, unrecorded, vanished: Vec::new() };
        if let Some(gap) = context.gap.as_mut().filter(|_| entry.first_look) {
            let held = self.copies.held(uid);
            gap.witness = held.iter().filter_map(|(_, binding)| binding.grant.mark.as_ref()?.due).max();
            let listed = entry.status.bindings.iter().map(|binding| BindingKey::new(&binding.namespace, &binding.name));
            context.vanished = listed.filter(|key| held.binary_search_by_key(&key, |(key, _)| *key).is_err()).collect();
        }
        let (delegation, state) = (&entry.delegation, &mut entry.memory.state);
        let before = (state.round, std::mem::discriminant(&state.stage));
        let mut verdict = decide(delegation, state, &self.snapshot, &context, plus(now, entry.skew));
        if !entry.skew.is_zero() && (state.round != before.0 || state.window().is_none()) {
            // The window that was open when the clock stepped back has closed. The rest goes by the clock as it is.
            entry.skew = SignedDuration::ZERO;
            verdict = decide(delegation, state, &self.snapshot, &Context { gap: None, ..context }, now);
        }
        let moved = before != (state.round, std::mem::discriminant(&state.stage));
        let reason: Arc<str> = delegation.spec.reason.as_deref().unwrap_or_default().into();
        let wake = match &mut verdict {
            None => {
                // An edit may take access away, so what was lent before it is not kept for long.
                let edited = state.basis.as_ref().is_some_and(|basis| basis.spec != delegation.fingerprint);
                let limit = edited.then(|| plus(self.time.at(entry.seen), EDIT_PATIENCE + entry.skew));
                self.copies.keep(uid, plus(now, entry.skew), limit, reason)
            }
            Some(verdict) => {
                let terms = Terms { may_grant: verdict.may_grant, why: verdict.why, reason, since };
                self.copies.want(uid, std::mem::take(&mut verdict.bindings), Some(terms));
                let interests = std::mem::take(&mut verdict.interests);
                self.interests.update(uid, &entry.interests, &interests);
                entry.interests = interests;
                verdict.wake
            }
        };
        self.alarms.set(uid, wake.map(|at| plus(at, -entry.skew)));
        if verdict.as_ref().is_some_and(|verdict| verdict.current) {
            (entry.gap, entry.first_look) = (None, false);
        } else {
            entry.fall_behind(now);
        }
        if verdict.as_ref().is_some_and(|verdict| verdict.breaks_glass) {
            self.raise_break_glass(&entry.delegation);
        }
        entry.verdict = verdict;
        if moved {
            entry.stored.urgent = true;
            self.set_kinds(uid, entry, watched_kinds(&entry.delegation, &entry.memory.state));
        }
    }

    fn raise_break_glass(&mut self, delegation: &Delegation) {
        let [requester, policy, reason] =
            [&delegation.spec.requester, &delegation.spec.policy, &delegation.spec.reason]
                .map(|it| plain(it.as_deref().unwrap_or("none")));
        let owner = delegation.path();
        warn!(target: "audit", delegation = owner, requester, policy, reason, "break-glass");
        self.shared.metrics.break_glass.inc();
        let message =
            format!("{requester} took access under the policy {policy}, which needs no approval. Reason: {reason}");
        self.announce(Event {
            uid: delegation.uid.clone(),
            owner: owner.into(),
            warning: true,
            reason: "BreakGlass",
            message,
            at: self.time.now,
        });
    }

    fn permit(&mut self, entry: &mut Entry) -> Permit {
        let Delegation { uid, namespace, name, .. } = &entry.delegation;
        let revision = revision(&entry.delegation, &entry.stored.token);
        let (guard, confirmed) = (&self.guard.state, self.guard.confirms(entry.seen));
        let permit =
            entry.memory.trust.admit(&revision, guard, confirmed, || format!("sad accept {name} -n {namespace}"));
        if permit == Permit::Unknown && !confirmed {
            self.confirm_guard(uid);
        }
        let awaits_records = entry.delegation.uses_records() && !self.records.are_decided();
        if awaits_records {
            self.records.waiting.insert(uid.clone());
        }
        let needs = |source| matches!(source, Source::Objects(kind) if entry.kinds.contains(&kind));
        let sees = || {
            self.sources.common_are_listed()
                && !self.is_thawing()
                && entry.kinds.iter().all(|kind| self.sources.is_current(Source::Objects(*kind)))
        };
        match (permit, self.sources.loss(needs)) {
            (Permit::Refused(problem), _) | (_, Some(problem)) => Permit::Refused(problem),
            (permit, None) if sees() && !awaits_records => permit,
            _ => Permit::Unknown,
        }
    }

    /// A kind is watched for just as long as some delegation needs it.
    fn set_kinds(&mut self, uid: &Uid, entry: &mut Entry, kinds: Vec<ObjectKind>) {
        for kind in &kinds {
            if !self.kinds.any(kind) {
                self.watch_objects(*kind);
            }
        }
        self.kinds.update(uid, &entry.kinds, &kinds);
        for kind in std::mem::replace(&mut entry.kinds, kinds).into_iter().filter(|kind| !self.kinds.any(kind)) {
            self.sources.stop(Source::Objects(kind));
            self.snapshot.forget_objects(kind);
        }
    }

    pub fn forget(&mut self, uid: &Uid) {
        let Some(mut entry) = self.entries.remove(uid) else { return };
        self.set_kinds(uid, &mut entry, Vec::new());
        self.interests.update(uid, &entry.interests, &[]);
        self.alarms.set(uid, None);
        self.syncs.set(uid, None);
        self.copies.want(uid, Vec::new(), None);
        Tally::of(&entry.status).replace(None, &self.shared.metrics);
    }

    pub fn claim_stripped(&mut self) {
        for (uid, entry) in &self.entries {
            for binding in &entry.status.bindings {
                self.copies.claim(
                    &BindingKey::new(&binding.namespace, &binding.name),
                    &binding.uid,
                    uid,
                    &mut self.snapshot,
                );
            }
        }
    }

    /// Logs what has changed hands, and brings up to date the status of each delegation whose writes are done.
    pub fn report_touched(&mut self) {
        let now = self.time.now;
        for transition in std::mem::take(&mut self.copies.news.transitions) {
            transition.publish(&self.shared.metrics, now);
            let uid = transition.mark.owner_uid.clone();
            self.copies.news.touched.insert(uid.clone());
            self.unannounced.entry(uid).or_default().push(transition);
        }
        for uid in std::mem::take(&mut self.copies.news.touched) {
            if !self.copies.is_settled(&uid) {
                continue;
            }
            let (grants, revocations): (Vec<_>, Vec<_>) =
                self.unannounced.remove(&uid).into_iter().flatten().partition(|it| it.granted);
            for transitions in [revocations, grants].iter().filter(|list| !list.is_empty()) {
                self.announce(Transition::event(transitions, now));
            }
            self.report_one(&uid);
        }
    }

    fn report_one(&mut self, uid: &Uid) {
        let Some(entry) = self.entries.get_mut(uid) else { return };
        let Some(verdict) = &entry.verdict else { return };
        let (delegation, now) = (&entry.delegation, self.time.now);
        let (held, failures) = (self.copies.held(uid), self.copies.failures(uid));
        let outcome = Outcome {
            delegation,
            state: &entry.memory.state,
            verdict,
            snapshot: &self.snapshot,
            held: &held,
            failures: &failures,
            now,
        };
        let status = report(&outcome, &entry.status);
        if status == entry.status {
            return self.queue_sync(uid);
        }
        let trouble = |status: &DelegationStatus| {
            status.condition("Ready").filter(|ready| !ready.is_true()).map(|it| it.reason.clone())
        };
        let first = failures.iter().chain(&verdict.stall).chain(&verdict.problems).next();
        let warning = first.filter(|_| trouble(&status) != trouble(&entry.status)).map(|problem| {
            let (owner, warning) = (delegation.path(), problem.reason != AWAITING);
            match warning {
                true => warn!(delegation = owner, reason = problem.reason, "{}", problem.message),
                false => info!(delegation = owner, reason = problem.reason, "{}", problem.message),
            }
            Event {
                uid: uid.clone(),
                owner: owner.into(),
                warning,
                reason: problem.reason,
                message: problem.message.clone(),
                at: now,
            }
        });
        Tally::of(&entry.status).replace(Some(&status), &self.shared.metrics);
        (entry.status, entry.stored.urgent) = (status, true);
        self.queue_sync(uid);
        warning.into_iter().for_each(|event| self.announce(event));
    }

    pub fn announce(&mut self, event: Event) {
        if self.events.len() >= MAX_EVENTS {
            self.events.pop_front();
            self.shared.metrics.error("event");
        }
        self.events.push_back((event, Instant::now(), 0));
    }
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
