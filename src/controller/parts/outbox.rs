//! The statuses and Events that wait to be written. Namespaces take turns, and each one's bindings go before its own.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use crate::{
    cluster::events::Event,
    collections::HashMap,
    engine::{
        common::{
            Uid,
            index::Alarms,
            turns::{Ticket, Turns},
        },
        spec::plan::Delegation,
    },
    machine::Instant,
};

pub const SLOTS: usize = 8;
/// What has waited this long gets one slot, however busy its namespace is.
const STARVED: Duration = Duration::from_secs(5);
/// While a namespace's bindings are written several at a time, its statuses and Events wait for a pause this long. They
/// cost the API server more than the bindings do, and would slow the rest of the burst.
const LULL: Duration = Duration::from_millis(50);
/// Past this many, the namespace with the most loses some. The log has them all.
const MAX_EVENTS: usize = 25_000;
const EVENT_ATTEMPTS: u8 = 6;

/// Once this many of one person's requests wait, her next ones give way to everyone else's.
const FLOOD: usize = 32;

/// The rank of what waits for no binding, of most of the rest, and of a flood of requests.
const FIRST: u32 = 0;
const USUAL: u32 = 1;
const LAST: u32 = 2;

/// What a status is about, as far as that decides its rank.
#[derive(Clone, Copy)]
pub enum Matter<'a> {
    /// The status itself gives or takes access.
    Access,
    Delegation,
    RequestBy(&'a str),
    /// A delegation that is past a limit, as most of a flood are.
    SetAside,
}

impl<'a> Matter<'a> {
    pub fn of(delegation: &'a Delegation) -> Self {
        match (&delegation.set_aside, &delegation.spec.requester) {
            (Some(_), _) => Self::SetAside,
            (None, Some(requester)) => Self::RequestBy(requester),
            (None, None) => Self::Delegation,
        }
    }
}

/// A status's place in the queue, and who made the request, if it is a request's.
struct Place {
    ticket: Ticket,
    requester: Option<String>,
}

/// An Event, and how often it has failed.
pub struct Pending {
    pub event: Event,
    failures: u8,
}

#[derive(Default)]
pub struct Outbox {
    /// How many of each may be in flight, if that is more than [`SLOTS`].
    slots: usize,
    /// The statuses that are not due yet.
    later: Alarms<Instant>,
    statuses: Turns<(Uid, Instant)>,
    places: HashMap<Uid, Place>,
    /// How many of each requester's statuses wait.
    backlogs: HashMap<String, usize>,
    events: Turns<(Pending, Instant)>,
    retries: VecDeque<(Instant, Pending)>,
    /// When each namespace's burst of bindings will count as over.
    lulls: HashMap<Arc<str>, Instant>,
    /// Until when a busy namespace's starved statuses wait all the same. A large one costs the API server dear.
    rests: HashMap<Arc<str>, Instant>,
}

impl Outbox {
    pub fn set_slots(&mut self, slots: usize) {
        self.slots = slots.min(4 * SLOTS);
    }

    pub fn queue_status(&mut self, uid: &Uid, namespace: &str, matter: Matter, now: Instant) {
        let (rank, requester) = match matter {
            Matter::Access => (FIRST, None),
            Matter::Delegation => (USUAL, None),
            Matter::RequestBy(name) if self.backlogs.get(name).is_some_and(|it| *it >= FLOOD) => (LAST, Some(name)),
            Matter::RequestBy(name) => (USUAL, Some(name)),
            Matter::SetAside => (LAST, None),
        };
        self.later.set(uid, None);
        if self.places.get(uid).is_some_and(|place| place.ticket.rank <= rank) {
            return;
        }
        self.forget(uid);
        if let Some(name) = requester {
            *self.backlogs.entry(name.to_owned()).or_default() += 1;
        }
        let ticket = self.statuses.push(namespace, rank, (uid.clone(), now));
        self.places.insert(uid.clone(), Place { ticket, requester: requester.map(str::to_owned) });
    }

    fn give_up_place(&mut self, uid: &Uid) -> Option<Ticket> {
        let Place { ticket, requester } = self.places.remove(uid)?;
        if let Some(name) = requester
            && let Some(backlog) = self.backlogs.get_mut(&name)
        {
            *backlog -= 1;
            if *backlog == 0 {
                self.backlogs.remove(&name);
            }
        }
        Some(ticket)
    }

    /// It comes out of [`Self::due_statuses`] at that time, unless it is queued before.
    pub fn delay_status(&mut self, uid: &Uid, until: Instant) {
        if !self.places.contains_key(uid) {
            self.later.set(uid, Some(self.later.get(uid).map_or(until, |sooner| sooner.min(until))));
        }
    }

    pub fn due_statuses(&mut self, now: Instant) -> Vec<Uid> {
        std::iter::from_fn(|| self.later.pop(now)).map(|(_, uid)| uid).collect()
    }

    pub fn forget(&mut self, uid: &Uid) {
        self.later.set(uid, None);
        self.give_up_place(uid).and_then(|ticket| self.statuses.remove(&ticket));
    }

    /// Returns how many Events were dropped to make room.
    pub fn queue_event(&mut self, event: Event, now: Instant) -> usize {
        self.push_event(Pending { event, failures: 0 }, now);
        if self.events.waiting() + self.retries.len() > MAX_EVENTS { self.events.shed(MAX_EVENTS / 100) } else { 0 }
    }

    fn push_event(&mut self, pending: Pending, now: Instant) {
        let (owner, rank) = (pending.event.owner.clone(), if pending.event.is_alarm() { FIRST } else { USUAL });
        self.events.push(owner.split('/').next().unwrap_or_default(), rank, (pending, now));
    }

    /// Returns the Event if it has been tried for the last time.
    pub fn retry_event(&mut self, Pending { event, failures }: Pending, now: Instant) -> Option<Event> {
        if failures + 1 >= EVENT_ATTEMPTS {
            return Some(event);
        }
        let at = now + Duration::from_millis(250 << failures);
        self.retries.insert(
            self.retries.partition_point(|(other, _)| *other <= at),
            (at, Pending { event, failures: failures + 1 }),
        );
        None
    }

    /// Several of a namespace's bindings are being written at once.
    pub fn note_burst(&mut self, namespace: &Arc<str>, now: Instant) {
        self.lulls.insert(namespace.clone(), now + LULL);
    }

    /// The next status to look at. `crowded` says that bindings wait, and `is_busy` that a namespace's own work does.
    pub fn next_status(
        &mut self,
        crowded: bool,
        is_busy: impl Fn(&str) -> bool,
        now: Instant,
    ) -> Option<(Arc<str>, Uid)> {
        self.lulls.retain(|_, until| *until > now);
        self.rests.retain(|_, until| *until > now);
        let (is_busy, rests) =
            (|it: &str| self.lulls.contains_key(it) || is_busy(it), |it: &str| self.rests.contains_key(it));
        let (namespace, uid) = next(&mut self.statuses, self.slots, crowded, is_busy, rests, now)?;
        self.give_up_place(&uid);
        Some((namespace, uid))
    }

    /// The same for Events, which also wait for their namespace's statuses. It takes a slot, until [`Self::event_sent`].
    pub fn next_event(
        &mut self,
        crowded: bool,
        is_busy: impl Fn(&str) -> bool,
        now: Instant,
    ) -> Option<(Arc<str>, Pending)> {
        while let Some((_, pending)) = self.retries.pop_front_if(|(at, _)| *at <= now) {
            self.push_event(pending, now);
        }
        let is_busy = |it: &str| self.lulls.contains_key(it) || self.statuses.waiting_in(it) > 0 || is_busy(it);
        next(&mut self.events, self.slots, crowded, is_busy, |_| false, now)
            .inspect(|(namespace, _)| self.events.start(namespace))
    }

    pub fn status_begun(&mut self, namespace: &str) {
        self.statuses.start(namespace);
    }

    pub fn status_sent(&mut self, namespace: &Arc<str>, took: Duration, now: Instant) {
        self.rests.insert(namespace.clone(), now + (took * 10).min(STARVED));
        self.statuses.finish(namespace);
    }

    pub fn event_sent(&mut self, namespace: &str) {
        self.events.finish(namespace);
    }

    /// When something can next be sent, unless a call finishes first.
    pub fn next_at(&self) -> Option<Instant> {
        let times = self.lulls.values().copied().chain(self.later.next());
        times.chain(self.retries.front().map(|(at, _)| *at)).min()
    }

    pub fn is_idle(&self) -> bool {
        let statuses = self.statuses.waiting() + self.statuses.running();
        statuses + self.events.waiting() + self.events.running() + self.retries.len() == 0
            && self.later.next().is_none()
    }
}

fn next<T>(
    turns: &mut Turns<(T, Instant)>,
    slots: usize,
    crowded: bool,
    is_busy: impl Fn(&str) -> bool,
    rests: impl Fn(&str) -> bool,
    now: Instant,
) -> Option<(Arc<str>, T)> {
    let found = turns.pop_within(slots.max(SLOTS), |namespace, running, rank, (_, queued)| match rank {
        FIRST => true,
        _ if is_busy(namespace) => running == 0 && *queued + STARVED <= now && !rests(namespace),
        _ => running == 0 || !crowded,
    });
    found.map(|(namespace, (item, _))| (namespace, item))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_holds_back_its_own_namespace_for_a_while_and_no_other() {
        let (mut outbox, now) = (Outbox::default(), Instant::now());
        for (uid, namespace, matter) in [
            ("a", "noisy", Matter::Delegation),
            ("b", "noisy", Matter::Access),
            ("q", "quiet", Matter::Delegation),
            ("q", "quiet", Matter::Delegation),
        ] {
            outbox.queue_status(&uid.into(), namespace, matter, now);
        }
        let mut next =
            |at| outbox.next_status(true, |namespace| namespace == "noisy", at).map(|(_, uid)| uid.to_string());
        assert_eq!([next(now), next(now), next(now)], [Some("b".into()), Some("q".into()), None]);
        assert_eq!(next(now + STARVED), Some("a".into()));
    }

    #[test]
    fn a_flood_of_one_persons_requests_gives_way_to_her_colleagues() {
        let (mut outbox, now) = (Outbox::default(), Instant::now());
        for index in 0..700 {
            outbox.queue_status(&format!("hers-{index}").as_str().into(), "team", Matter::RequestBy("alice"), now);
        }
        outbox.queue_status(&"unread".into(), "team", Matter::SetAside, now);
        outbox.queue_status(&"his".into(), "team", Matter::RequestBy("bob"), now);
        let order: Vec<String> =
            std::iter::from_fn(|| outbox.next_status(false, |_| false, now)).map(|(_, uid)| uid.to_string()).collect();
        assert_eq!((order.len(), order[FLOOD].as_str()), (702, "his"));
        assert!(outbox.backlogs.is_empty());
    }
}
