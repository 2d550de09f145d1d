//! Asks the engine about each delegation that a change has touched, and hands its verdict to each site.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use super::{
    audit::Transition,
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
        decide::{Context, Permit, Verdict, decide, watched_kinds},
        plan::{Delegation, Uid},
        report::Extent,
        time::{earliest, plus},
    },
};

const EDIT_PATIENCE: SignedDuration = SignedDuration::from_secs(2);

impl Reactor {
    pub fn decide_dirty(&mut self) {
        if !self.has_started() {
            return;
        }
        self.decide_records();
        for interest in std::mem::take(&mut self.hub.copies.news.changed) {
            self.touch(&interest);
        }
        for Site { copies, interests, .. } in self.fleet.remotes.values_mut().map(|remote| &mut remote.site) {
            for interest in copies.news.changed.drain(..) {
                self.dirty.mark(interests.of(&interest), self.time.now);
            }
        }
        for (uid, since) in self.dirty.take() {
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
        let reason: Arc<str> = delegation.spec.reason.as_deref().unwrap_or_default().into();
        let wake = match &mut verdict {
            None => {
                // An edit may take access away, so what was lent before it is not kept for long.
                let edited = state.basis.as_ref().is_some_and(|basis| basis.spec != delegation.fingerprint);
                let limit = edited.then(|| plus(self.time.at(entry.seen), EDIT_PATIENCE + entry.skew));
                let now = plus(now, entry.skew);
                earliest(self.keep_remote(uid, now, limit, &reason), self.hub.copies.keep(uid, now, limit, reason))
            }
            Some(verdict) => {
                let terms = Terms { may_grant: verdict.may_grant, why: verdict.why, reason, since };
                self.note_unwritten(entry, was_lent.is_some(), verdict, &terms);
                self.apply(uid, entry, verdict, terms);
                let next_start = verdict.next_start.filter(|_| !entry.delegation.spec.suspend);
                earliest(verdict.wake, next_start.and_then(|at| self.read_ahead(entry, at, plus(now, entry.skew))))
            }
        };
        if entry.memory.state.lent != was_lent {
            self.sync_first(uid);
        }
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

    fn apply(&mut self, uid: &Uid, entry: &mut Entry, verdict: &mut Verdict, terms: Terms) {
        let mut missing: Vec<_> = std::mem::take(&mut verdict.missing).into_iter().map(|name| (None, name)).collect();
        if self.fleet.users.contains(uid) {
            missing.extend(self.place(uid, entry, verdict, &terms));
        }
        missing.retain(|_| verdict.may_grant);
        entry.creation_failure.take_if(|_| missing.is_empty());
        missing.into_iter().for_each(|(site, name)| self.create_namespace(&site, name, uid));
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
                reason: terms.reason.clone(),
                due: Some(terms.since),
            };
            self.hub.copies.news.transitions.push(transition);
        }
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
        }
    }

    pub fn forget(&mut self, uid: &Uid) {
        let Some(mut entry) = self.entries.remove(uid) else { return };
        self.set_kinds(uid, &mut entry, Vec::new());
        self.hub.interests.update(uid, &entry.interests, &[]);
        self.alarms.set(uid, None);
        self.syncs.set(uid, None);
        self.hub.copies.want(uid, Vec::new(), None);
        self.forget_remote(uid, &entry);
        let terms = Terms { may_grant: false, why: "its delegation is gone", reason: "".into(), since: self.time.now };
        self.note_unwritten(&mut entry, false, &Verdict::default(), &terms);
        Tally::of(&entry.status).replace(None, &self.shared.metrics);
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
