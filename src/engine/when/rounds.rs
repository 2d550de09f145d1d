//! The life of a round.
//!
//! ```text
//!            triggers are satisfied         deletion triggers are, or a cap is reached
//!   Waiting ────────────────────────► Open ────────────────────────────────────────────► Completed
//!      ▲                               │ │ ▲                                    (no rounds or time left)
//!      └───────────────────────────────┘ └─┘ a calendar came due inside the window
//! ```
//!
//! Every transition happens at the time that it was due, however late it is computed. So it makes no difference how
//! often [`Rounds::advance`] is called, or whether the process restarted in between.

use jiff::{SignedDuration, Timestamp};

use super::{
    conditions,
    state::{Stage, State, Window},
    superseded::Superseded,
};
use crate::engine::{
    common::limits::Budget,
    spec::{
        object::Object,
        timing::{CRON_STEPS, Timing},
        trigger::Event,
    },
    time::{SECOND, Time, earliest, plus},
    world::snapshot::Snapshot,
};

/// The most steps, and transitions, that one call spends on catching up, so that it never delays another's revocation.
const CATCH_UP_STEPS: usize = 1_500_000;
const TRANSITIONS: usize = 2_000;
const SPARE_OPENERS: usize = 500;

/// One delegation's timing, and the cluster that its event triggers look at.
#[derive(Clone, Copy)]
pub struct Rounds<'a> {
    pub timing: &'a Timing,
    pub snapshot: &'a Snapshot,
    pub namespace: &'a str,
    /// Whatever the snapshot shows that the state does not know of happened between `since` and `now`.
    pub since: Timestamp,
    pub now: Timestamp,
    /// If it runs out, what has been made of the state is not to be believed.
    pub budget: &'a Budget,
}

impl<'a> Rounds<'a> {
    /// The objects whose names an event trigger matches.
    pub fn objects(&self, event: &'a Event) -> impl Iterator<Item = &'a Object> + use<'a> {
        let budget = self.budget;
        let named = self.snapshot.objects(event.kind, self.namespace, &event.name, budget).map(|(_, object)| object);
        named.take_while(move |object| budget.spend(event.cost(object)))
    }

    /// Makes every transition due by `to`. Returns false if there were too many, and it must be called again.
    pub fn advance(&self, state: &mut State, to: Timestamp) -> bool {
        conditions::release(self, state);
        let cost = self.timing.cost();
        for step in (0..(CATCH_UP_STEPS / cost.max(1)).clamp(12, TRANSITIONS)).take_while(|_| self.budget.spend(cost)) {
            conditions::check(self, state, to);
            match &state.stage {
                &Stage::Waiting { armed } => {
                    let due = self.next_due(state);
                    match due.map(|due| (due, due.max(armed))) {
                        Some((due, start)) if start <= to => self.open(state, due, start),
                        _ if self.timing.not_after.is_some_and(|last| last <= to) => complete(state, false),
                        _ => {
                            state.next_end = due.and_then(|due| self.timing.known_end(due));
                            return true;
                        }
                    }
                }
                Stage::Open(window) => {
                    let (start, end) = (window.start, self.end(window.due, state));
                    if let Stage::Open(window) = &mut state.stage {
                        window.end = end;
                    }
                    let Some(end) = end.filter(|end| *end <= to) else { return true };
                    self.close(state, end.max(start));
                    if step > 8 {
                        self.skip_ahead(state, to);
                    }
                }
                _ => return true,
            }
        }
        false
    }

    /// When the waiting round's window is due, if that is known and before `notAfter`.
    pub fn next_due(&self, state: &State) -> Option<Timestamp> {
        let Stage::Waiting { armed } = state.stage else { return None };
        let due = self.timing.opening(armed, state.last_due, &|trigger| state.satisfied(trigger))?;
        self.timing.not_after.is_none_or(|last| due.max(armed) < last).then_some(due)
    }

    /// When the state next changes if nothing happens in the cluster.
    pub fn wake(&self, state: &State) -> Option<Timestamp> {
        match &state.stage {
            &Stage::Waiting { armed } => {
                let opening = self.next_due(state).map(|due| due.max(armed));
                let arming = Some(armed).filter(|armed| *armed > self.now && self.timing.openers.has_events());
                earliest(earliest(opening, arming), self.timing.not_after)
            }
            Stage::Open(window) if window.start > self.now => Some(window.start),
            Stage::Open(window) => window.end,
            _ => None,
        }
    }

    pub fn end(&self, due: Timestamp, state: &State) -> Option<Timestamp> {
        earliest(self.timing.natural_end(due, &|trigger| state.satisfied(trigger)), self.timing.not_after)
    }

    /// Arms the current round at `at`, or completes if there is none. With `join`, a lone Cron joins the window
    /// that its calendar has open.
    pub fn arm(&self, state: &mut State, at: Timestamp, join: bool) {
        let timing = self.timing;
        if !timing.allows_round(state.round) || timing.not_after.is_some_and(|last| last <= at) {
            return complete(state, false);
        }
        state.clear_counts();
        state.stage = Stage::Waiting { armed: timing.not_before.map_or(at, |first| first.max(at)) };
        if join && let Some(due) = timing.window_to_join(at) {
            self.open(state, due, at);
        }
    }

    fn open(&self, state: &mut State, due: Timestamp, start: Timestamp) {
        let mut objects = Vec::new();
        for (trigger, event) in self.timing.openers.events() {
            let Some(progress) = state.progress.get_mut(&trigger.id).filter(|it| it.satisfied.is_some()) else {
                continue;
            };
            objects.extend(progress.objects.iter().copied());
            if event.condition.is_some() {
                progress.spent.extend(progress.objects.iter().map(|object| object.id));
            }
        }
        // An edit may yet ask for them, but so many are not kept on that chance.
        if objects.len() > SPARE_OPENERS && !self.timing.closers.events().any(|(_, event)| event.same_object) {
            objects = Vec::new();
        }
        objects.sort();
        objects.dedup();
        state.clear_counts();
        (state.last_due, state.next_end) = (Some(due), None);
        state.stage = Stage::Open(Window { due, start, end: self.end(due, state), objects, granted: false });
        conditions::release(self, state);
    }

    /// Closes the open window at `at`, and moves on to the next round.
    pub fn close(&self, state: &mut State, at: Timestamp) {
        let (timing, Some(due)) = (self.timing, state.window().map(|window| window.due)) else { return };
        if let Some(last) = timing.not_after.filter(|last| *last <= at)
            && timing.natural_end(due, &|trigger| state.satisfied(trigger)).is_none_or(|end| end > last)
        {
            return complete(state, true);
        }
        state.round += 1;
        self.arm(state, at, false);
        let next = timing.openers.lone_calendar().and_then(|calendar| timing.still_open(calendar, at));
        if let (Stage::Waiting { .. }, Some(next)) = (&state.stage, next.filter(|next| *next > due)) {
            self.open(state, next, at);
        }
    }

    /// After a long outage, passes over whole rounds at once where their outcome is known without living them.
    fn skip_ahead(&self, state: &mut State, to: Timestamp) {
        let (timing, Some(last_due)) = (self.timing, state.last_due) else { return };
        if !matches!(state.stage, Stage::Waiting { .. } | Stage::Open(_)) || timing.events().next().is_some() {
            return;
        }
        let gap = last_due.duration_until(timing.not_after.map_or(to, |last| last.min(to)));
        let left = timing.rounds.map_or(u64::MAX, |rounds| rounds.saturating_sub(state.round));
        let fixed = |time: &Time| {
            matches!(time, Time::Never) || matches!(time, Time::After(length) if length.fixed().is_some())
        };
        let regular = timing.openers.times().chain(timing.closers.times()).all(fixed)
            && timing.max_duration.is_none_or(|cap| cap.fixed().is_some());

        if let (true, Stage::Waiting { armed }, Some(next)) = (regular, &state.stage, self.next_due(state)) {
            // Every round is as long as the last, so the state repeats with that period.
            let period = last_due.duration_until(next).max(SECOND).as_nanos();
            let skipped = u64::try_from(gap.as_nanos() / period - 2).unwrap_or(0).min(left);
            let nanos = period * i128::from(skipped);
            let Ok(seconds) = i64::try_from(nanos / 1_000_000_000) else { return };
            let shift = SignedDuration::new(seconds, (nanos % 1_000_000_000) as i32);
            state.stage = Stage::Waiting { armed: plus(*armed, shift) };
            state.last_due = Some(plus(last_due, shift));
            state.round += skipped;
        } else if let Some(cron @ Time::Cron(_)) = timing.openers.lone_calendar()
            && gap > SignedDuration::from_hours(24 * 30)
            && u64::try_from(gap.as_mins()).is_ok_and(|most| most < left)
        {
            // The calendar alone says who has access, and the rounds cannot run out. Only their number is estimated.
            let at = plus(last_due, gap - SignedDuration::from_hours(1));
            let sample = std::iter::successors(Some(last_due), |due| timing.opener_due(cron, *due, Some(*due)));
            let sample = sample.take_while(|_| self.budget.spend(CRON_STEPS));
            let Some(hundredth) = sample.take_while(|due| *due < at).nth(100) else { return };
            let span = last_due.duration_until(hundredth).as_secs().max(6_000);
            state.round +=
                u64::try_from(last_due.duration_until(at).as_secs() * 100 / span).unwrap_or(0).saturating_sub(1);
            self.arm(state, at, true);
        }
    }
}

pub fn complete(state: &mut State, cut_short: bool) {
    state.stage = Stage::Completed { cut_short };
    state.superseded = Superseded::default();
    // What is spent stays, so that a resumed round is not opened by the same standing condition.
    state.progress.retain(|_, progress| !progress.spent.is_empty());
    state.clear_counts();
}
