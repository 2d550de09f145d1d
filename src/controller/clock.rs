//! The time, as corrected by NTP, and noticing when it jumps.

use std::{
    sync::atomic::{AtomicI64, Ordering},
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};
use tokio::sync::Notify;

use crate::engine::time::plus;

/// The longest that anything sleeps without looking at the clock, so that a step forward is noticed within a second.
pub const TICK: Duration = Duration::from_millis(250);
/// A smaller disagreement between the wall clock and the monotonic one is drift.
const STEP: SignedDuration = SignedDuration::from_millis(250);

#[derive(Debug, Default)]
pub struct Clock {
    offset_micros: AtomicI64,
    /// Asks for the offset to be measured again.
    pub suspect: Notify,
}

impl Clock {
    /// To the millisecond.
    pub fn now(&self) -> Timestamp {
        let now = plus(Timestamp::now(), SignedDuration::from_micros(self.offset_micros.load(Ordering::Relaxed)));
        Timestamp::from_millisecond(now.as_millisecond()).unwrap_or(now)
    }

    pub fn set_offset(&self, seconds: f64) {
        self.offset_micros.store((seconds * 1e6) as i64, Ordering::Relaxed);
    }

    /// How long to sleep before looking again, with something due at `at`.
    pub fn sleep_for(&self, at: Option<Timestamp>) -> Duration {
        let offset = SignedDuration::from_micros(self.offset_micros.load(Ordering::Relaxed));
        // `now` drops its fraction, so it reaches `at` only at the next whole millisecond.
        let at =
            at.map(|at| plus(at, SignedDuration::from_nanos(i64::from(-at.subsec_nanosecond()).rem_euclid(1_000_000))));
        at.map_or(TICK, |at| {
            Duration::try_from(plus(Timestamp::now(), offset).duration_until(at)).unwrap_or_default().min(TICK)
        })
    }
}

/// Both clocks, read together.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub now: Timestamp,
    pub instant: Instant,
}

impl Reading {
    pub fn take(clock: &Clock) -> Self {
        Self { now: clock.now(), instant: Instant::now() }
    }

    /// Reads again, and says by how much the clock was stepped in between. But for a step, time never goes back.
    pub fn update(&mut self, clock: &Clock) -> Option<SignedDuration> {
        let next = Self::take(clock);
        let elapsed = SignedDuration::try_from(next.instant - self.instant).unwrap_or_default();
        let step = Some(self.now.duration_until(next.now) - elapsed).filter(|step| step.abs() > STEP);
        *self = Self { now: if step.is_some() { next.now } else { next.now.max(self.now) }, ..next };
        step
    }

    /// The time of an earlier instant.
    pub fn at(&self, instant: Instant) -> Timestamp {
        plus(self.now, -SignedDuration::try_from(self.instant.saturating_duration_since(instant)).unwrap_or_default())
    }
}
