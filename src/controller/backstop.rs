//! What goes on when the deciding thread does not. It has a thread and connections of its own, and reads no spec.
//!
//! It runs the [`sweeper`] unless the loop shows that it is keeping up, and serves the probes. If the loop is stuck, it
//! notes what on, and gives up the Lease.

use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tracing::{error, info, warn};

use super::{
    Shared,
    clock::TICK,
    pulse::{Role, Vitals, Work},
    quarantine, server, sweeper,
};

/// Silence is counted in our own ticks, so that a pause of the whole process is none. After a second of it the sweeper
/// starts, and the work in hand is under suspicion. After ten the loop is stuck.
const LATE_TICKS: u32 = 4;
const STUCK_TICKS: u32 = 40;
/// Each start of the sweeper costs a list, so one that was started for a late loop runs for at least this long.
const LEAST_RUN: Duration = Duration::from_secs(5);

/// How many ticks have passed with no sign of life.
#[derive(Default)]
struct Silence {
    last: (u64, u64),
    without_beat: u32,
    without_progress: u32,
}

impl Silence {
    fn tick(&mut self, vitals: &Vitals) {
        let last = std::mem::replace(&mut self.last, (vitals.beats, vitals.progress));
        self.without_beat = if last.0 == vitals.beats { self.without_beat.saturating_add(1) } else { 0 };
        self.without_progress = if last == self.last { self.without_progress.saturating_add(1) } else { 0 };
    }

    fn needs_sweeper(&self, role: Role) -> bool {
        role != Role::Deciding || self.without_beat >= LATE_TICKS
    }

    /// A long list keeps the thread busy, and is not stuck while it gets from one item to the next.
    fn is_stuck(&self) -> bool {
        self.without_progress >= STUCK_TICKS
    }
}

/// Runs until the process ends. A `lone` controller has usually read the cluster within moments, so its sweeper waits.
pub fn start(shared: &Shared, lone: bool, probes: Option<std::net::TcpListener>) -> Result<(), String> {
    let failed = |error: &dyn std::error::Error| format!("cannot start the backstop: {error}");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|error| failed(&error))?;
    let pulse = shared.pulse.clone();
    tokio::spawn(async move {
        loop {
            pulse.beat();
            tokio::time::sleep(TICK).await;
        }
    });
    let shared = {
        let _inside = runtime.enter();
        let shared = Shared { api: shared.api.separate(), ..shared.clone() };
        if let Some(listener) = probes {
            let listener = tokio::net::TcpListener::from_std(listener).map_err(|error| failed(&error))?;
            tokio::spawn(server::serve(listener, shared.metrics.clone(), shared.pulse.clone()));
        }
        shared
    };
    let thread = std::thread::Builder::new().name("backstop".into());
    thread.spawn(move || runtime.block_on(keep_watch(shared, lone))).map(drop).map_err(|error| failed(&error))
}

async fn keep_watch(shared: Shared, lone: bool) {
    let (mut silence, mut ticks) = (Silence::default(), tokio::time::interval(TICK));
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let (mut sweeping, mut until) = (JoinSet::new(), Instant::now());
    sweeping.spawn(sweeper::stand_by(shared.clone(), if lone { sweeper::GRACE } else { Duration::ZERO }));
    let (suspect, changes) = tokio::sync::watch::channel(None::<Work>);
    tokio::spawn(quarantine::keep_recorded(shared.clone(), changes));
    loop {
        let ticked = tokio::select! {
            _ = ticks.tick() => true,
            () = shared.pulse.changed.notified() => false,
        };
        let vitals = shared.pulse.vitals();
        if ticked {
            silence.tick(&vitals);
        }
        match (silence.needs_sweeper(vitals.role), sweeping.is_empty()) {
            (true, true) => {
                if vitals.role != Role::StandingBy {
                    warn!("the loop is late: removing expired bindings without it");
                    until = Instant::now() + LEAST_RUN;
                }
                sweeping.spawn(sweeper::stand_by(shared.clone(), Duration::ZERO));
            }
            (false, false) if until <= Instant::now() => sweeping = JoinSet::new(),
            _ => {}
        }
        // It is noted well before the loop counts as stuck, since a short Lease runs out sooner than that.
        let slow = vitals.working_on.filter(|_| silence.without_progress >= LATE_TICKS);
        suspect.send_if_modified(|suspect| std::mem::replace(suspect, slow.clone()) != slow);
        if silence.is_stuck() != vitals.stuck {
            note_stuck(&shared, silence.is_stuck(), slow.as_ref());
        }
    }
}

fn note_stuck(shared: &Shared, stuck: bool, work: Option<&Work>) {
    shared.pulse.set_stuck(stuck);
    shared.metrics.stuck.set(stuck.into());
    if !stuck {
        return info!("the loop has moved on");
    }
    let (namespace, uid) = work.map(|work| (&*work.namespace, &*work.uid)).unzip();
    error!(namespace, uid, "the loop is stuck: only expired bindings are removed until this replica is restarted");
    shared.metrics.leader.set(0);
    if let Some((elector, mandate)) = shared.pulse.set_term(None) {
        mandate.end();
        let mut elector = elector.through(&shared.api);
        tokio::spawn(async move { elector.release().await });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_loop_gets_the_sweeper_and_only_one_that_gets_nowhere_is_stuck() {
        let (mut silence, mut vitals) = (Silence::default(), Vitals::default());
        let mut run = |change: fn(&mut Vitals)| {
            (0..STUCK_TICKS).for_each(|_| {
                change(&mut vitals);
                silence.tick(&vitals);
            });
            (silence.needs_sweeper(Role::Deciding), silence.is_stuck())
        };
        assert_eq!(run(|vitals| vitals.beats += 1), (false, false));
        assert_eq!(run(|vitals| vitals.progress += 1), (true, false));
        assert_eq!(run(|_| {}), (true, true));
        assert_eq!(run(|vitals| vitals.beats += 1), (false, false));
        assert!(silence.needs_sweeper(Role::Behind) && silence.needs_sweeper(Role::StandingBy));
    }
}
