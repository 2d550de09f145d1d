//! Moves one delegation on: by asking the engine, or by one event.
//!
//! An event cannot wait for a namespace's turn, since the next change overwrites it. So each namespace has only so many
//! steps a second for events, and a delegation that finds them spent loses track, and stalls.

use std::{collections::BTreeSet, mem::discriminant, rc::Rc, sync::Arc};

use jiff::{SignedDuration, Timestamp};

use super::{Entry, entry::revision};
use crate::{
    controller::{
        audit::Grounds,
        parts::{agenda::Urgency, bindings::Bindings, guard::GuardWatch, timekeeper::Timekeeper},
    },
    engine::{
        common::{
            limits::Budget,
            usage::{Cost, Payer, Share, Usage},
        },
        decide::{Context, Permit, Verdict, decide, report::history_size},
        rbac::binding::BindingKey,
        spec::plan::Delegation,
        time::plus,
        what::preview::Target,
        when::{
            cooldown::Standing,
            rounds::Rounds,
            state::{Lent, State},
        },
        world::snapshot::Snapshot,
    },
};

/// An edit may take access away, so what was lent before it is kept no longer than this while it cannot be judged.
const EDIT_PATIENCE: SignedDuration = SignedDuration::from_secs(2);
/// What it takes to look at a delegation at all.
const LOOK_STEPS: usize = 50;

/// What the other parts know that bears on a decision.
pub struct Facts<'a> {
    pub permit: Permit,
    pub standing: Standing,
    pub snapshot: &'a Snapshot,
    /// The other clusters that a request names.
    pub remotes: Vec<Target<'a>>,
    /// The hub's.
    pub bindings: &'a Bindings,
    pub now: Timestamp,
}

/// A decision that is being acted on. [`Entry::conclude`] ends it.
pub struct Decision {
    /// `None` if it is too soon to say.
    pub verdict: Option<Verdict>,
    pub budget: Rc<Budget>,
    pub grounds: Arc<Grounds>,
    share: Option<Share>,
    /// What was lent with no binding before it.
    was_lent: Option<Lent>,
}

impl Entry {
    /// `expired` says whether a binding of its on the hub has, and `clear` that it has none anywhere.
    pub fn urgency(&self, expired: bool, clear: bool, now: Timestamp) -> Urgency {
        let (Delegation { spec, deleting, set_aside, .. }, state) = (&self.delegation, &self.memory.state);
        let ended = state.window().is_none_or(|window| window.end.is_some_and(|end| end <= self.own_time(now)));
        if state.lent.is_none() && self.status.binding_count == 0 && clear {
            Urgency::Routine
        } else if *deleting || spec.revoked || set_aside.is_some() {
            Urgency::Revoked
        } else if ended || expired || self.is_edited() || state.lost_track {
            Urgency::Ending
        } else {
            Urgency::Routine
        }
    }

    /// How far the guard lets its spec be honoured.
    pub fn admit(&mut self, guard: &mut GuardWatch) -> Permit {
        let Delegation { namespace, name, .. } = &self.delegation;
        let revision = revision(&self.delegation, &self.stored.token);
        guard.admit(&mut self.memory.trust, &revision, self.seen, || format!("sad accept {name} -n {namespace}"))
    }

    pub fn decide(&mut self, facts: Facts, usage: &Usage) -> Decision {
        let (snapshot, now) = (facts.snapshot, facts.now);
        let payer = self.payer(snapshot);
        let share = payer.share;
        let budget = Rc::new(usage.decision_budget(payer, self.cost));
        let context = self.context(facts, budget.clone());
        let (delegation, state) = (&self.delegation, &mut self.memory.state);
        let (was_lent, before) = (state.lent, (state.round, discriminant(&state.stage)));
        let mut verdict = decide(delegation, state, snapshot, &context, plus(now, self.skew));
        if !self.skew.is_zero() && (state.round != before.0 || state.window().is_none()) {
            // The window that was open when the clock stepped back has closed. The rest goes by the clock as it is.
            self.skew = SignedDuration::ZERO;
            verdict = decide(delegation, state, snapshot, &Context { gap: None, skew: self.skew, ..context }, now);
        }
        self.stored.urgent |= before != (state.round, discriminant(&state.stage));
        Decision { verdict, budget, grounds: Grounds::of(delegation, state, &self.status), share, was_lent }
    }

    fn payer(&self, snapshot: &Snapshot) -> Payer<'_> {
        let Delegation { namespace, spec, .. } = &self.delegation;
        let policy = spec.policy.as_ref().and_then(|name| snapshot.policies.get(name));
        let breaks_glass = policy.is_some_and(|policy| policy.approvals == 0);
        Payer {
            namespace,
            share: spec.requester.as_ref().map(|requester| Share::of_requests(requester, breaks_glass)),
            breaks_glass,
            is_open: self.memory.state.window().is_some_and(|window| window.granted),
        }
    }

    fn context<'a>(&mut self, facts: Facts<'a>, budget: Rc<Budget>) -> Context<'a> {
        let Facts { permit, standing, remotes, bindings, .. } = facts;
        self.overrun.take().into_iter().for_each(|problem| budget.refuse(*problem));
        let history = history_size(&self.status);
        if history > 0 {
            budget.hold(history as usize);
        }
        let (mut gap, mut vanished) = (self.gap, BTreeSet::new());
        if let Some(gap) = gap.as_mut().filter(|_| self.first_look) {
            let held = bindings.held(&self.delegation.uid);
            gap.witness = held.iter().filter_map(|(_, binding)| binding.grant.mark.as_ref()?.due).max();
            let listed = self.status.bindings.iter().filter(|binding| binding.cluster.is_empty());
            let listed = listed.map(|binding| BindingKey::new(&binding.namespace, &binding.name));
            vanished = listed.filter(|key| held.binary_search_by_key(&key, |(key, _)| *key).is_err()).collect();
        }
        let (unrecorded, stored_window) = (self.stored.basis != self.delegation.fingerprint, self.stored.window);
        Context { permit, budget, gap, unrecorded, stored_window, standing, skew: self.skew, vanished, remotes }
    }

    /// While it cannot be decided: until when, by its own time, it may keep what it has.
    pub fn keeping_limit(&self, time: &Timekeeper) -> Option<Timestamp> {
        self.is_edited().then(|| plus(self.own_time(time.at(self.seen)), EDIT_PATIENCE))
    }

    /// `wake` is by its own time, and `placed` says that some remote holds a share of it. Returns when to decide it
    /// again, and whether its status now gives or takes access.
    pub fn conclude(
        &mut self,
        decision: Decision,
        wake: Option<Timestamp>,
        placed: bool,
        usage: &mut Usage,
        now: Timestamp,
    ) -> (Option<Timestamp>, bool) {
        let Decision { verdict, budget, share, was_lent, .. } = decision;
        if let Some(verdict) = &verdict {
            // What is refused keeps nothing but its history, and what is over will not be decided again.
            let kept = if budget.is_exhausted() && !placed { 0 } else { budget.bytes() };
            let steps = if verdict.phase.is_over() { 0 } else { budget.steps() };
            usage.charge(
                &self.delegation.namespace,
                &mut self.cost,
                Cost { steps, bytes: kept.max(history_size(&self.status)), share },
            );
        }
        if verdict.as_ref().is_some_and(|verdict| verdict.current) {
            (self.gap, self.first_look) = (None, false);
        } else {
            self.fall_behind(now);
        }
        self.verdict = verdict;
        (wake.map(|at| plus(at, -self.skew)), self.memory.state.lent != was_lent)
    }

    /// Whether its namespace can afford to have it decided out of turn, ahead of an event. If so it is charged for that.
    pub fn pay_for_early_decision(&self, usage: &mut Usage, now: Timestamp) -> bool {
        let Cost { steps, share, .. } = self.cost;
        let affordable = usage.event_budget(&self.delegation.namespace, share, now).spend(steps as usize);
        usage.charge_event(&self.delegation.namespace, share, if affordable { steps } else { 0 }, now);
        affordable
    }

    /// For one that still waits for its turn: does as much of its decision as the next event needs. After an edit that
    /// is all of it, so it loses track. Returns whether there is cause to decide.
    pub fn prepare_for_event(&mut self, snapshot: &Snapshot, usage: &mut Usage, now: Timestamp) -> bool {
        let edited = self.is_edited();
        self.follow(snapshot, usage, now, now, |rounds, state| {
            let cost = match state.window() {
                _ if edited => usize::MAX,
                Some(_) => 0,
                None => rounds.timing.cost(),
            };
            rounds.budget.spend(cost)
                && rounds.wake(state).is_some_and(|at| at <= rounds.now)
                && rounds.advance(state, rounds.now)
        })
    }

    /// Lets `step` move its state on, at its namespace's expense. It returns whether there is cause to decide.
    pub fn follow(
        &mut self,
        snapshot: &Snapshot,
        usage: &mut Usage,
        happened: Timestamp,
        now: Timestamp,
        step: impl FnOnce(&Rounds, &mut State) -> bool,
    ) -> bool {
        let (Ok(plan), namespace, None) = (&self.delegation.plan, &self.delegation.namespace, self.gap) else {
            return false;
        };
        let (budget, since) = (&usage.event_budget(namespace, self.cost.share, now), self.own_time(happened));
        let rounds = Rounds { timing: &plan.timing, snapshot, namespace, since, now: self.own_time(now), budget };
        let cost = LOOK_STEPS + self.memory.state.window().map_or(0, |window| window.objects.len());
        let moved = self.memory.state.unless_exhausted(budget, |state| budget.spend(cost) && step(&rounds, state));
        usage.charge_event(namespace, self.cost.share, budget.steps(), now);
        if let Some(problem) = budget.refusal() {
            self.overrun = Some(Box::new(problem));
            self.fall_behind(now);
        }
        moved || budget.is_exhausted()
    }
}

impl Decision {
    /// Whether something was lent with no binding before it.
    pub fn was_lending_unwritten(&self) -> bool {
        self.was_lent.is_some()
    }
}
