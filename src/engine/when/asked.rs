//! The one window that a delegation has, or would have if it were approved at a given time.
//!
//! A delay counts from the approval, so that waiting uses up none of it. A time of day or a Cron schedule counts from
//! when the request was made. Otherwise `19:53`, read at 19:52 and approved at 19:54, would mean tomorrow.

use jiff::Timestamp;

use super::state::{Stage, State};
use crate::engine::{
    spec::{plan::Delegation, timing::Timing},
    time::{SECOND, Time, earliest, plus},
};

/// When a round is armed whose spec takes effect at `at`.
pub fn arming(delegation: &Delegation, timing: &Timing, at: Timestamp) -> Timestamp {
    let is_request = delegation.spec.policy.is_some();
    if is_request && timing.openers.times().any(Time::recurs) { delegation.created.min(at) } else { at }
}

/// A delegation with a valid spec, and how far it has come.
#[derive(Clone, Copy)]
pub struct Asked<'a> {
    pub delegation: &'a Delegation,
    pub timing: &'a Timing,
    pub state: &'a State,
}

impl Asked<'_> {
    /// The start and the latest end of the window that is open, or that would open if the spec took effect at `at`.
    pub fn extent(&self, at: Timestamp) -> (Timestamp, Option<Timestamp>) {
        let (due, start) = self.opening(at);
        (start, earliest(self.timing.natural_end(due, &|_| None), self.timing.not_after))
    }

    /// Its end, if that stays where it is while the request waits.
    pub fn fixed_end(&self, at: Timestamp) -> Option<Timestamp> {
        let (_, end) = self.extent(at);
        let (_, end_if_later) = self.extent(plus(at, SECOND));
        end.filter(|_| end == end_if_later)
    }

    /// Whether an approval at `at` would give nothing, or another window than the one that was asked for.
    pub fn is_too_late(&self, at: Timestamp) -> bool {
        let timing = self.timing;
        if self.state.window().is_some() {
            return false;
        }
        if timing.openers.has_events() {
            return timing.not_after.is_some_and(|last| last <= at);
        }
        let (start, end) = self.extent(at);
        let has_ended = end.is_some_and(|end| end <= start.max(at));
        let (due, _) = self.opening(at);
        let (first_due, _) = self.opening(self.delegation.created);
        let has_slipped = |time: &Time| timing.closer_due(time, first_due) != timing.closer_due(time, due);
        has_ended || timing.closers.times().filter(|time| time.recurs()).any(has_slipped)
    }

    /// When the window is due, and when its access starts.
    fn opening(&self, at: Timestamp) -> (Timestamp, Timestamp) {
        let timing = self.timing;
        let armed = match &self.state.stage {
            Stage::Open(window) => return (window.due, window.start),
            Stage::Waiting { armed } if self.stays_armed(*armed, at) => *armed,
            _ => {
                let armed = arming(self.delegation, timing, at);
                if let Some(due) = timing.window_to_join(armed) {
                    return (due, armed);
                }
                armed
            }
        };
        let armed = timing.not_before.map_or(armed, |first| first.max(armed));
        let due = timing.opening(armed, None, &|_| None).unwrap_or(armed.max(at));
        (due, due.max(armed))
    }

    /// Whether a round that waits would go on as it is armed. See [`super::edits::rebase`].
    fn stays_armed(&self, armed: Timestamp, at: Timestamp) -> bool {
        let has_same_openers = |openers: &String| *openers == self.timing.openers.fingerprint();
        let is_moved = armed > at || self.timing.not_before.is_some_and(|first| first > armed);
        !is_moved && self.state.basis.as_ref().is_some_and(|basis| has_same_openers(&basis.openers))
    }
}
