//! The leader's loop. One task owns all state, so nothing is locked and events are judged in the order they came.
//!
//! ```text
//! alarms ──► updates from watches ──► decisions ──► reports ──► calls (revocations, grants, status, Events)
//!   ▲               ingest.rs            judge.rs     judge.rs              writes.rs, status.rs          │
//!   └─────────────────────────────────────────────────────────────────────────────────────────────────────┘
//! ```

use std::{
    collections::{HashMap, HashSet},
    pin::Pin,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};
use tokio::{sync::mpsc, task::JoinSet};
use tracing::{info, warn};

use super::{
    Shared,
    agenda::Agenda,
    audit::Transition,
    clock::{Reading, TICK},
    cooldowns::Cooldowns,
    entry::Entry,
    fleet::Fleet,
    guard::GuardWatch,
    lease::Mandate,
    outbox::Outbox,
    probe::Probe,
    pulse::Role,
    quarantine::Quarantine,
    records::Records,
    reread::Doubts,
    site::Site,
    sources::Source,
    turnstile::Turnstile,
};
use crate::{
    api::ObjectKind,
    cluster::{seal::Sealer, watch::SETTLE},
    engine::{
        index::{Alarms, Dependents, Dirty},
        plan::Uid,
        snapshot::Interest,
        time::plus,
        trust::Ledger,
        usage::Usage,
    },
};

/// A longer pause between two turns of the loop means that the process was frozen.
const FROZEN: Duration = Duration::from_secs(3);
/// After oversleeping by a tick, grants wait this long for what the watches have in their buffers.
const HESITATION: Duration = Duration::from_millis(100);
/// How long a stopping leader spends on writes that it has queued.
const FAREWELL: Duration = Duration::from_secs(2);
/// The most messages between two looks at the alarms.
const BATCH: usize = 256;
/// The loop goes from messages to decisions to calls at least this often, but that it finishes the piece in hand.
pub const SLICE: Duration = Duration::from_millis(4);
/// When an end of access has waited this long to be decided, the backstop removes what has expired.
const BEHIND: Duration = Duration::from_secs(1);

/// What a watch or a finished call asks the reactor to do.
pub type Message = Box<dyn FnOnce(&mut Reactor) + Send>;

pub struct Reactor {
    pub shared: Shared,
    pub mandate: Mandate,
    pub sealer: Sealer,
    pub time: Reading,
    pub sender: mpsc::UnboundedSender<Message>,
    receiver: mpsc::UnboundedReceiver<Message>,
    /// Dropping them ends every call in flight.
    pub calls: JoinSet<Message>,
    pub turnstile: Turnstile,
    pub doubts: Doubts,
    started: bool,
    pub slice_ends: Instant,
    /// The last slice ended before the outbox had been gone through.
    pub statuses_left: bool,
    /// After a freeze, nothing is granted until the watches have had time to catch up.
    thawing: Option<Instant>,
    pub thawed: Option<Instant>,
    hesitating: Option<Instant>,
    uncounted_step: SignedDuration,
    stopping: Option<Instant>,
    next_survey: Instant,

    pub hub: Site,
    pub fleet: Fleet,
    pub probe: Probe,
    pub gates: Probe,
    pub guard: GuardWatch,
    pub records: Records,
    pub entries: HashMap<Uid, Box<Entry>>,
    pub kinds: Dependents<ObjectKind>,
    pub alarms: Alarms<Timestamp>,
    pub dirty: Dirty,
    /// The namespaces that have gained or lost a service account in this turn of the loop.
    pub changed_accounts: HashSet<String>,
    pub agenda: Agenda,
    pub usage: Usage,
    pub quarantine: Quarantine,
    pub cooldowns: Cooldowns,
    pub outbox: Outbox,
    /// The revocations, and the grants, that have been logged and have no Event yet.
    pub unannounced: HashMap<Uid, [Option<Box<Transition>>; 2]>,
}

impl Reactor {
    pub fn new(
        shared: Shared,
        mandate: Mandate,
        sealer: Sealer,
        ledger: Option<Ledger>,
        quarantine: Quarantine,
    ) -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self {
            mandate,
            sealer,
            time: Reading::take(&shared.clock),
            sender,
            receiver,
            calls: JoinSet::new(),
            turnstile: Turnstile::default(),
            doubts: Doubts::default(),
            started: false,
            slice_ends: Instant::now(),
            statuses_left: false,
            thawing: None,
            thawed: None,
            hesitating: None,
            uncounted_step: SignedDuration::ZERO,
            stopping: None,
            next_survey: Instant::now(),
            hub: Site::new(shared.api.clone(), &shared, ""),
            fleet: Fleet::default(),
            probe: Probe::default(),
            gates: Probe::default(),
            guard: GuardWatch::new(ledger, shared.allow_unguarded),
            records: Records::default(),
            entries: HashMap::new(),
            kinds: Dependents::default(),
            alarms: Alarms::default(),
            dirty: Dirty::default(),
            changed_accounts: HashSet::new(),
            agenda: Agenda::default(),
            usage: Usage::new(shared.limits),
            quarantine,
            cooldowns: Cooldowns::default(),
            outbox: Outbox::default(),
            unannounced: HashMap::new(),
            shared,
        }
    }

    pub async fn run(mut self, stop: &mut Pin<&mut impl Future<Output = ()>>) {
        self.watch_common();
        let mut retry = None;
        loop {
            let now = Instant::now();
            let left_over = (self.statuses_left || (self.started && self.records.has_dirty())).then_some(now);
            let sooner =
                [retry, self.thawing, self.hesitating, self.outbox.next_at(), self.agenda.next_at(now), left_over];
            let sooner = sooner.into_iter().flatten().min();
            let pause = self
                .shared
                .clock
                .sleep_for(self.alarms.next())
                .min(sooner.map_or(TICK, |at| at.saturating_duration_since(Instant::now())));
            let asleep = Instant::now();
            let first = tokio::select! {
                biased;
                () = &mut *stop, if self.stopping.is_none() => {
                    self.stopping = Some(Instant::now());
                    None
                }
                Some(Ok(message)) = self.calls.join_next() => Some(message),
                message = self.receiver.recv() => message,
                () = std::future::ready(()), if pause.is_zero() => None,
                () = tokio::time::sleep(pause) => None,
            };
            self.hesitating = match asleep.elapsed() > pause + TICK {
                true => Some(Instant::now() + HESITATION),
                false => self.hesitating.filter(|until| *until > Instant::now()),
            };
            self.read_clock();
            self.slice_ends = Instant::now() + SLICE;
            self.decide_dirty();
            self.take_messages(first);
            for namespace in std::mem::take(&mut self.changed_accounts) {
                self.touch(&Interest::Accounts(namespace));
            }
            self.start_when_read();
            self.survey();
            self.slice_ends = Instant::now() + SLICE;
            self.decide_dirty();
            self.tend_fleet();
            self.decide_dirty();
            let sites =
                [&mut self.hub].into_iter().chain(self.fleet.remotes.values_mut().map(|remote| &mut remote.site));
            retry = sites.filter_map(|site| site.copies.release_retries(self.time.instant)).min();
            self.report_touched();
            self.decide_dirty();
            self.make_calls();
            self.retry_workspaces();
            if self.stopping.is_some_and(|since| since.elapsed() > FAREWELL || self.is_idle()) {
                return;
            }
            // The watches, the calls and the Lease share this thread.
            if pause.is_zero() || self.time.instant.elapsed() > SLICE {
                tokio::task::yield_now().await;
            }
        }
    }

    fn take_messages(&mut self, first: Option<Message>) {
        let ends = Instant::now() + SLICE;
        first.into_iter().for_each(|message| message(self));
        for turn in (0..BATCH).take_while(|_| Instant::now() < ends) {
            // Neither replies nor news can keep the other waiting.
            let news = if turn % 2 == 1 { self.receiver.try_recv().ok() } else { None };
            let reply = || self.calls.try_join_next().and_then(Result::ok);
            let Some(message) = news.or_else(reply).or_else(|| self.receiver.try_recv().ok()) else { return };
            message(self);
        }
    }

    pub fn has_started(&self) -> bool {
        self.started
    }

    /// Whether it is catching up after a freeze, or waits to learn the time.
    pub fn is_unsure(&self) -> bool {
        self.thawing.is_some() || self.time.doubtful
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_some()
    }

    /// Whether the view of the cluster is fit to grant from.
    pub fn may_grant(&self) -> bool {
        self.is_ready() && self.hesitating.is_none()
    }

    fn is_ready(&self) -> bool {
        self.hub.sources.common_are_current() && !self.is_unsure() && !self.is_stopping()
    }

    fn read_clock(&mut self) {
        let before = self.time;
        let step = self.time.update(&self.shared.clock);
        if step.is_some() || before.doubtful != self.time.doubtful {
            self.take_step(step.unwrap_or_default(), before);
        }
        if self.time.instant - before.instant > FROZEN {
            warn!("the process was paused: catching up before granting anything");
            self.thawing = Some(self.time.instant + SETTLE * 2);
            let since = self.time.at(before.instant);
            self.entries.values_mut().for_each(|entry| entry.fall_behind(since));
        } else if self.thawing.take_if(|until| *until <= self.time.instant).is_some() {
            self.thawed = Some(self.time.instant);
            self.dirty_all();
        }
        while let Some((due, uid)) = self.alarms.pop(self.time.now) {
            self.dirty.mark([&uid], due);
        }
    }

    /// No open window lasts longer for a step back. While the clock is in doubt, no round moves on, and a step forward
    /// is not counted yet, since the NTP servers may undo it.
    fn take_step(&mut self, step: SignedDuration, before: Reading) {
        if !step.is_zero() {
            warn!(seconds = step.as_secs_f64(), "the clock was stepped");
        }
        let step = step + std::mem::take(&mut self.uncounted_step);
        if self.time.doubtful {
            self.uncounted_step = step.max(SignedDuration::ZERO);
            self.entries.values_mut().for_each(|entry| entry.fall_behind(before.now));
        }
        for entry in self.entries.values_mut().filter(|entry| entry.memory.state.window().is_some()) {
            entry.skew = (entry.skew - step + self.uncounted_step).max(SignedDuration::ZERO);
        }
        self.dirty_all();
    }

    /// Begins once delegations and bindings are known, which is all that a revocation needs.
    fn start_when_read(&mut self) {
        let needed = [Source::Delegations, Source::RoleBindings, Source::ClusterRoleBindings];
        if self.has_started() || !needed.into_iter().all(|source| self.hub.sources.is_listed(source)) {
            return;
        }
        self.started = true;
        self.shared.pulse.set_role(Role::Deciding);
        self.claim_stripped(&None);
        self.dirty_all();
        self.hub.copies.start(|uid| self.entries.contains_key(uid));
        info!(delegations = self.entries.len(), bindings = self.hub.copies.lent(), "started");
    }

    /// What is looked at by the tick rather than on each change.
    fn survey(&mut self) {
        if self.has_started() {
            self.shared.metrics.set_ready(self.is_ready());
        }
        if self.time.instant < self.next_survey {
            return;
        }
        self.next_survey = self.time.instant + TICK;
        if self.hub.sources.review_losses() {
            self.dirty_all();
        }
        if self
            .fleet
            .remotes
            .values_mut()
            .filter_map(|remote| remote.site.sources.review_losses().then_some(()))
            .count()
            > 0
        {
            self.dirty_fleet();
        }
        let metrics = &self.shared.metrics;
        metrics.broken_watches.set(self.hub.sources.broken() as i64);
        metrics.unread.set(self.sites().map(|site| site.sources.unread()).sum::<usize>() as i64);
        if self.has_started() {
            let behind =
                self.time.instant.checked_sub(BEHIND).is_some_and(|then| self.agenda.has_kept_an_end_since(then));
            self.shared.pulse.set_role(if behind { Role::Behind } else { Role::Deciding });
            metrics.lent_bindings.set(self.sites().map(|site| site.copies.lent()).sum::<usize>() as i64);
            metrics.copied_bindings.set(self.sites().map(|site| site.copies.copied(None)).sum::<usize>() as i64);
            metrics.overdue.set(
                self.sites()
                    .map(|site| site.copies.overdue(plus(self.time.now, SignedDuration::from_secs(-2))))
                    .sum::<usize>() as i64,
            );
        }
    }

    pub fn mark_dirty(&mut self, uid: &Uid) {
        self.dirty.mark([uid], self.time.now);
    }

    pub fn dirty_all(&mut self) {
        self.records.dirty_all();
        self.dirty.mark(self.entries.keys(), self.time.now);
    }

    pub fn touch(&mut self, interest: &Interest) {
        self.dirty.mark(self.hub.interests.of(interest), self.time.now);
    }

    /// Makes a call in the background, and hands its result to `then`.
    pub fn call<T: Send + 'static>(
        &mut self,
        call: impl Future<Output = T> + Send + 'static,
        then: impl FnOnce(&mut Self, T) + Send + 'static,
    ) {
        self.calls.spawn(async move {
            let result = call.await;
            Box::new(move |reactor: &mut Self| then(reactor, result)) as Message
        });
    }
}
