//! Asks the engine about each delegation that a change has touched, and hands its verdict to each site.

use std::{collections::BTreeSet, rc::Rc, time::Instant};

use jiff::{SignedDuration, Timestamp};

use super::{
    agenda::{Task, Urgency},
    audit::{Grounds, Transition},
    copies::Terms,
    entry::{Entry, revision},
    reactor::Reactor,
    reporting::Tally,
    site::{Site, SiteId},
    sources::Source,
};
use crate::{
    api::ObjectKind,
    engine::{
        binding::{BindingKey, Mark},
        cooldown::Standing,
        decide::{Context, Permit, Verdict, decide, watched_kinds},
        limits::Budget,
        plan::{Delegation, Uid},
        report::{Extent, history_size},
        snapshot::Content,
        time::{Length, earliest, plus},
        usage::Cost,
    },
};

const EDIT_PATIENCE: SignedDuration = SignedDuration::from_secs(2);

impl Reactor {
    /// Works through the agenda until this slice of the loop is over.
    pub fn decide_dirty(&mut self) {
        if !self.has_started() {
            return;
        }
        self.decide_records();
        for interest in self.hub.copies.news.changed.drain(..).collect::<BTreeSet<_>>() {
            self.touch(&interest);
        }
        for Site { copies, interests, .. } in self.fleet.remotes.values_mut().map(|remote| &mut remote.site) {
            for interest in copies.news.changed.drain(..).collect::<BTreeSet<_>>() {
                self.dirty.mark(interests.of(&interest), self.time.now);
            }
        }
        self.take_dirty();
        while Instant::now() < self.slice_ends
            && let Some(task) = self.agenda.next(Instant::now())
        {
            self.carry_out(task);
        }
    }

    pub fn take_dirty(&mut self) {
        for (uid, since) in self.dirty.take() {
            if let Some(entry) = self.entries.get(&uid) {
                self.agenda.add(&uid, &entry.delegation.namespace, self.urgency(entry), Some(since), self.time.instant);
            }
        }
    }

    fn urgency(&self, entry: &Entry) -> Urgency {
        let (Delegation { uid, spec, deleting, set_aside, .. }, state) = (&entry.delegation, &entry.memory.state);
        let expired = self.hub.copies.has_expired(uid, self.time.now);
        let ended =
            state.window().is_none_or(|window| window.end.is_some_and(|end| end <= plus(self.time.now, entry.skew)));
        if state.lent.is_none() && entry.status.binding_count == 0 && self.is_clear(uid) {
            Urgency::Routine
        } else if *deleting || spec.revoked || set_aside.is_some() {
            Urgency::Revoked
        } else if ended || expired == Some(true) || entry.is_edited() || state.lost_track {
            Urgency::Ending
        } else {
            Urgency::Routine
        }
    }

    pub fn carry_out(&mut self, Task { uid, namespace, since }: Task) {
        let (began, Some(mut entry)) = (Instant::now(), self.entries.remove(&uid)) else { return };
        self.shared.pulse.work_on(Some(entry.work(&namespace)));
        if let Some(since) = since {
            self.decide_one(&uid, &mut entry, since);
        }
        self.entries.insert(uid.clone(), entry);
        self.report(&uid);
        self.shared.pulse.work_on(None);
        self.agenda.worked(&namespace, began, Instant::now());
    }

    fn decide_one(&mut self, uid: &Uid, entry: &mut Entry, since: Timestamp) {
        let now = self.time.now;
        self.set_kinds(uid, entry, watched_kinds(&entry.delegation, &entry.memory.state));
        let budget = Rc::new(self.usage.decision_budget(&entry.delegation.namespace, entry.cost));
        entry.overrun.take().into_iter().for_each(|problem| budget.refuse(*problem));
        let history = history_size(&entry.status);
        if history > 0 {
            budget.hold(history as usize);
        }
        let mut context = Context {
            permit: self.permit(entry),
            budget: budget.clone(),
            gap: entry.gap,
            unrecorded: entry.stored.basis != entry.delegation.fingerprint,
            stored_window: entry.stored.window,
            standing: self.standing(&entry.delegation),
            vanished: BTreeSet::new(),
        };
        if let Some(gap) = context.gap.as_mut().filter(|_| entry.first_look) {
            let held = self.hub.copies.held(uid);
            gap.witness = held.iter().filter_map(|(_, binding)| binding.grant.mark.as_ref()?.due).max();
            let listed = entry
                .status
                .bindings
                .iter()
                .filter(|binding| binding.cluster.is_empty())
                .map(|binding| BindingKey::new(&binding.namespace, &binding.name));
            context.vanished = listed.filter(|key| held.binary_search_by_key(&key, |(key, _)| *key).is_err()).collect();
        }
        if entry.delegation.spec.clusters.is_some() || !entry.status.clusters.is_empty() {
            self.fleet.users.insert(uid.clone());
        }
        let (delegation, state) = (&entry.delegation, &mut entry.memory.state);
        let was_lent = state.lent;
        let before = (state.round, std::mem::discriminant(&state.stage));
        let mut verdict = decide(delegation, state, &self.hub.snapshot, &context, plus(now, entry.skew));
        if !entry.skew.is_zero() && (state.round != before.0 || state.window().is_none()) {
            // The window that was open when the clock stepped back has closed. The rest goes by the clock as it is.
            entry.skew = SignedDuration::ZERO;
            verdict = decide(delegation, state, &self.hub.snapshot, &Context { gap: None, ..context }, now);
        }
        let moved = before != (state.round, std::mem::discriminant(&state.stage));
        let grounds = Grounds::of(delegation, state, &entry.status);
        if let Some(verdict) = &verdict {
            self.note_window(&entry.delegation, verdict.claim, verdict.phase.is_over());
            if verdict.breaks_glass {
                self.raise_break_glass(&entry.delegation, verdict);
            }
        }
        let wake = match &mut verdict {
            None => {
                // An edit may take access away, so what was lent before it is not kept for long.
                let limit = entry.is_edited().then(|| plus(self.time.at(entry.seen), EDIT_PATIENCE + entry.skew));
                let now = plus(now, entry.skew);
                earliest(self.keep_remote(uid, now, limit, &grounds), self.hub.copies.keep(uid, now, limit, grounds))
            }
            Some(verdict) => {
                let terms = Terms { may_grant: verdict.may_grant, why: verdict.why, grounds, since };
                self.note_unwritten(entry, was_lent.is_some(), verdict, &terms);
                self.apply(uid, entry, verdict, terms, &budget);
                let next_start = verdict.next_start.filter(|_| !entry.delegation.spec.suspend);
                earliest(verdict.wake, next_start.and_then(|at| self.read_ahead(entry, at, plus(now, entry.skew))))
            }
        };
        if entry.memory.state.lent != was_lent {
            self.outbox.queue_status(uid, &entry.delegation.namespace, true, self.time.instant);
        }
        if let Some(verdict) = &verdict {
            // What is refused keeps nothing but its history, and what is over will not be decided again.
            let kept = if budget.is_exhausted() && entry.placed.is_empty() { 0 } else { budget.bytes() };
            let cost =
                Cost { steps: if verdict.phase.is_over() { 0 } else { budget.steps() }, bytes: kept.max(history) };
            self.usage.charge(&entry.delegation.namespace, &mut entry.cost, cost);
        }
        self.alarms.set(uid, wake.map(|at| plus(at, -entry.skew)));
        if verdict.as_ref().is_some_and(|verdict| verdict.current) {
            (entry.gap, entry.first_look) = (None, false);
        } else {
            entry.fall_behind(now);
        }
        entry.verdict = verdict;
        if moved {
            entry.stored.urgent = true;
            self.set_kinds(uid, entry, watched_kinds(&entry.delegation, &entry.memory.state));
        }
    }

    fn apply(&mut self, uid: &Uid, entry: &mut Entry, verdict: &mut Verdict, terms: Terms, budget: &Budget) {
        let mut missing: Vec<_> = std::mem::take(&mut verdict.missing).into_iter().map(|name| (None, name)).collect();
        if self.fleet.users.contains(uid) {
            missing.extend(self.place(uid, entry, verdict, &terms, budget));
        }
        missing.retain(|_| verdict.may_grant);
        entry.creation_failure.take_if(|_| missing.is_empty());
        missing.into_iter().for_each(|(site, name)| self.create_namespace(&site, name, &entry.delegation));
        self.hub.copies.want(uid, std::mem::take(&mut verdict.bindings), Some(terms));
        let mut interests = std::mem::take(&mut verdict.interests);
        interests.shrink_to_fit();
        self.hub.interests.update(uid, &entry.interests, &interests);
        entry.interests = interests;
    }

    /// Records what is gained or lost with no binding to show it.
    fn note_unwritten(&mut self, entry: &mut Entry, was_lent: bool, verdict: &Verdict, terms: &Terms) {
        let after = verdict.unwritten.as_ref().map(|unwritten| Box::new(unwritten.0.clone()));
        let before = std::mem::replace(&mut entry.unwritten, after.clone());
        // After a restart, only the status says what was lent.
        let recorded = || {
            let (window, set) = (entry.status.windows.last()?, |list: &[String]| list.iter().cloned().collect());
            Some(Box::new(Extent {
                subjects: set(&window.subjects),
                roles: set(&window.roles),
                namespaces: set(&window.namespaces),
                ..Extent::default()
            }))
        };
        let before = before.or_else(|| was_lent.then(|| after.clone().or_else(recorded))?).unwrap_or_default();
        let after = after.unwrap_or_default();
        for (granted, extent) in [(false, before.beyond(&after)), (true, after.beyond(&before))] {
            let Some(extent) = extent else { continue };
            let unmarked = || Mark {
                owner_uid: entry.delegation.uid.clone(),
                owner: entry.delegation.path().into(),
                ..Mark::default()
            };
            let (mark, why) =
                (verdict.mark.clone().unwrap_or_else(unmarked), if granted { "the window is open" } else { terms.why });
            let transition = Transition {
                granted,
                extent,
                binding: None,
                mark,
                why,
                grounds: terms.grounds.clone(),
                due: Some(terms.since),
            };
            self.hub.copies.news.transitions.push(transition);
        }
    }

    fn permit(&mut self, entry: &mut Entry) -> Permit {
        let Delegation { uid, namespace, name, set_aside, .. } = &entry.delegation;
        // A spec that has not been read is not one to accept.
        if let Some(problem) = set_aside {
            return Permit::Refused(problem.clone());
        }
        let revision = revision(&entry.delegation, &entry.stored.token);
        let (guard, confirmed) = (&self.guard.state, self.guard.confirms(entry.seen));
        let permit =
            entry.memory.trust.admit(&revision, guard, confirmed, || format!("sad accept {name} -n {namespace}"));
        if permit == Permit::Unknown && !confirmed {
            self.confirm_guard(uid);
        }
        if matches!(permit, Permit::Full | Permit::Frozen(_))
            && entry.delegation.uses_authorizer()
            && let Some(obstacle) = self.authorizer_permit()
        {
            return obstacle;
        }
        let awaits_records = entry.delegation.uses_records() && !self.records.are_decided();
        if awaits_records {
            self.records.waiting.insert(uid.clone());
        }
        let needs = |source| matches!(source, Source::Objects(kind) if entry.kinds.contains(&kind));
        let sees = || {
            self.hub.sources.common_are_listed()
                && !self.is_unsure()
                && entry.kinds.iter().all(|kind| self.hub.sources.is_current(Source::Objects(*kind)))
        };
        match (permit, self.hub.sources.loss(needs)) {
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
            self.hub.sources.stop(Source::Objects(kind));
            self.hub.snapshot.forget_objects(kind);
            self.hub.snapshot.forget_unread(Content::Objects(kind));
        }
    }

    pub fn forget(&mut self, uid: &Uid) {
        let Some(mut entry) = self.entries.remove(uid) else { return };
        self.set_kinds(uid, &mut entry, Vec::new());
        self.hub.interests.update(uid, &entry.interests, &[]);
        self.alarms.set(uid, None);
        self.outbox.forget(uid);
        self.agenda.take(uid);
        self.usage.charge(&entry.delegation.namespace, &mut entry.cost, Cost::default());
        self.note_window(&entry.delegation, None, entry.delegation.deleting);
        self.hub.copies.want(uid, Vec::new(), None);
        self.forget_remote(uid, &entry);
        let grounds = Grounds::of(&entry.delegation, &entry.memory.state, &entry.status);
        let terms = Terms { may_grant: false, why: "its delegation is gone", grounds, since: self.time.now };
        self.note_unwritten(&mut entry, false, &Verdict::default(), &terms);
        Tally::of(&entry.status).replace(None, &self.shared.metrics);
    }

    /// The UID and cooldown of a request's policy, if it has one, and what its requester goes by there.
    fn cooldown_of(&self, Delegation { spec, .. }: &Delegation) -> Option<(Uid, Length, String)> {
        let policy = self.hub.snapshot.policies.get(spec.policy.as_ref()?)?;
        Some((
            policy.uid.clone(),
            policy.cooldown?,
            self.sealer.pseudonym(&format!("{} {}", policy.uid, spec.requester.as_ref()?)),
        ))
    }

    fn standing(&self, delegation: &Delegation) -> Standing {
        let standing = |(policy, cooldown, person): (Uid, Length, String)| {
            self.cooldowns.standing(&policy, &person, cooldown, self.time.now)
        };
        self.cooldown_of(delegation).map(standing).unwrap_or_default()
    }

    /// Keeps the requester's last window up to date: `end` is this one's, if it is open.
    fn note_window(&mut self, delegation: &Delegation, end: Option<Timestamp>, over: bool) {
        let Some((policy, _, person)) = self.cooldown_of(delegation) else { return };
        let changed = match end {
            Some(end) => self.cooldowns.claim(&policy, &person, &delegation.uid, end),
            None => over && self.cooldowns.end(&policy, &person, &delegation.uid, self.time.now),
        };
        if changed {
            self.records.mark_dirty(&policy);
        }
    }

    pub fn claim_stripped(&mut self, id: &SiteId) {
        let (cluster, site) = match id.as_ref().and_then(|id| self.fleet.remotes.get_mut(id)) {
            Some(remote) => (&*remote.name, &mut remote.site),
            None => ("", &mut self.hub),
        };
        for (uid, entry) in &self.entries {
            for binding in entry.status.bindings.iter().filter(|binding| binding.cluster == cluster) {
                site.copies.claim(
                    &BindingKey::new(&binding.namespace, &binding.name),
                    &binding.uid,
                    uid,
                    &mut site.snapshot,
                );
            }
        }
    }
}
