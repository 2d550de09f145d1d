//! Shows each change of a watched object to the delegations whose triggers it may concern.
//!
//! That cannot wait for a namespace's turn, since the next change overwrites it. So each namespace has only so many
//! steps a second for it, and a delegation that finds them spent loses track, and stalls.

use std::collections::HashSet;

use jiff::Timestamp;

use super::{reactor::Reactor, site::SiteId, sources::Source};
use crate::{
    api::{Change, ObjectKind},
    cluster::watch::Update,
    engine::{
        events::{self, Sighting},
        plan::Uid,
        rounds::Rounds,
        snapshot::{Interest, Object},
        state::State,
        time::plus,
    },
};

/// What it takes to look at a delegation at all.
const LOOK_STEPS: usize = 50;

impl Reactor {
    pub fn on_object(&mut self, _: &SiteId, source: Source, update: Update<(String, String, Object)>) {
        let Source::Objects(kind) = source else { return };
        let (change, (namespace, name, object)) = match update {
            Update::Added(object) => (Change::Add, object),
            Update::Modified(object) => (Change::Update, object),
            Update::Deleted(object) => (Change::Del, object),
            // A list is not an event. Whoever watches this kind is behind, and will compare it with their record.
            Update::Listed(items, _) => {
                self.hub.snapshot.forget_objects(kind);
                return items.into_iter().for_each(|(namespace, name, object)| {
                    self.hub.snapshot.set_object(kind, &namespace, &name, Some(object))
                });
            }
            Update::Unread(..) | Update::Health(_) => return,
        };
        // Whatever came before this change is judged without it.
        self.decide_dirty();
        let interests = [Some(name.clone()), None].map(|name| Interest::Objects(kind, namespace.clone(), name));
        let uids: HashSet<Uid> =
            interests.iter().flat_map(|interest| self.hub.interests.of(interest)).cloned().collect();
        uids.iter().for_each(|uid| self.bring_up_to_date(uid));

        let before = self.hub.snapshot.object(kind, &namespace, &name).filter(|_| change == Change::Update).cloned();
        // Not every write is stamped, and a deletion never is.
        let stamp = match change {
            Change::Add => Some(object.created),
            Change::Update => before.as_ref().filter(|it| it.changed < object.changed).map(|_| object.changed),
            Change::Del => None,
        };
        let happened = self.doubts.date(kind, stamp.map(|stamp| self.age(stamp)), self.time.now);
        self.hub.snapshot.set_object(kind, &namespace, &name, (change != Change::Del).then(|| object.clone()));
        if kind == ObjectKind::ServiceAccount && change != Change::Update {
            self.changed_accounts.insert(namespace.clone());
        }
        let sighting = Sighting { kind, name: &name, change, object: &object };
        for uid in &uids {
            self.follow(uid, happened, |rounds, state| {
                let concerned = events::concerns(rounds.timing, &sighting, before.as_ref(), rounds.budget);
                if concerned {
                    events::see(rounds, state, &sighting);
                }
                concerned
            });
        }
    }

    /// For a delegation that still waits for its turn: does as much of its decision as the next event needs.
    fn bring_up_to_date(&mut self, uid: &Uid) {
        let Some(entry) = self.entries.get(uid).filter(|it| it.gap.is_none() && self.agenda.awaits_decision(uid))
        else {
            return;
        };
        let (namespace, now) = (entry.delegation.namespace.clone(), self.time.now);
        if !entry.is_edited() {
            self.follow(uid, now, |rounds, state| {
                let affordable = state.window().is_some() || rounds.budget.spend(rounds.timing.cost());
                affordable && rounds.wake(state).is_some_and(|at| at <= rounds.now) && rounds.advance(state, rounds.now)
            });
        } else if self.usage.event_budget(&namespace, now).spend(entry.cost.steps as usize) {
            self.agenda.take(uid).into_iter().for_each(|task| self.carry_out(task));
            self.usage.charge_event(&namespace, self.entries.get(uid).map_or(0, |entry| entry.cost.steps), now);
        } else {
            self.follow(uid, now, |rounds, _| rounds.budget.spend(usize::MAX));
        }
    }

    /// Lets `step` move a delegation's state on, at its namespace's expense. It returns whether there is cause to decide.
    fn follow(&mut self, uid: &Uid, happened: Timestamp, step: impl FnOnce(&Rounds, &mut State) -> bool) {
        let Some(entry) = self.entries.get_mut(uid).filter(|entry| entry.gap.is_none()) else { return };
        let (Ok(plan), namespace, now) = (&entry.delegation.plan, &entry.delegation.namespace, self.time.now) else {
            return;
        };
        let budget = &self.usage.event_budget(namespace, now);
        let (since, snapshot) = (plus(happened, entry.skew), &self.hub.snapshot);
        let rounds = Rounds { timing: &plan.timing, snapshot, namespace, since, now: plus(now, entry.skew), budget };
        self.shared.pulse.work_on(Some(entry.work(&namespace.as_str().into())));
        let cost = LOOK_STEPS + entry.memory.state.window().map_or(0, |window| window.objects.len());
        let moved = entry.memory.state.unless_exhausted(budget, |state| budget.spend(cost) && step(&rounds, state));
        self.shared.pulse.work_on(None);
        self.usage.charge_event(namespace, budget.steps(), now);
        if let Some(problem) = budget.refusal() {
            entry.overrun = Some(Box::new(problem));
            entry.fall_behind(now);
        }
        if moved || budget.is_exhausted() {
            self.dirty.mark([uid], now);
        }
    }
}
