//! What each namespace's delegations, and each person's requests there, cost together, and so what the next decision
//! may cost.

use jiff::Timestamp;

use super::limits::{Budget, Limit, Limits};
use crate::{collections::HashMap, digest};

/// An ordinary decision, and an ordinary look at an event, take less than this. They are not held up by what the rest
/// of their namespace has spent.
const ORDINARY_DECISION: u64 = 10_000;
const ORDINARY_EVENT: i64 = 1_000;

/// One person's share of a namespace. Break-glass has a share apart, so that a flood of her own leaves her that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Share(u64);

impl Share {
    pub fn of_requests(requester: &str, breaks_glass: bool) -> Self {
        Self(digest::quick(requester) ^ u64::from(breaks_glass))
    }

    pub fn of_answers(approver: &str) -> Self {
        Self(!digest::quick(approver))
    }
}

/// Whom one delegation's work is charged to.
#[derive(Clone, Copy, Debug)]
pub struct Payer<'a> {
    pub namespace: &'a str,
    /// Set for a request.
    pub share: Option<Share>,
    pub breaks_glass: bool,
    /// Its window has been granted.
    pub is_open: bool,
}

/// What a delegation's last decision took, and what it has kept.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    pub steps: u64,
    pub bytes: u64,
    /// The share that this is charged to, besides the namespace.
    pub share: Option<Share>,
}

#[derive(Clone, Copy, Default)]
struct Account {
    steps: u64,
    bytes: u64,
    /// The steps that it had left for events, and when. They come back with time, and can be overdrawn.
    event_steps: Option<(i64, Timestamp)>,
}

pub struct Usage {
    limits: Limits,
    /// By namespace: its own account, which has no share, and each person's.
    accounts: HashMap<String, HashMap<Option<Share>, Account>>,
}

impl Usage {
    pub fn new(limits: Limits) -> Self {
        Self { limits, accounts: HashMap::default() }
    }

    fn account(&self, namespace: &str, share: Option<Share>) -> Account {
        self.accounts.get(namespace).and_then(|all| all.get(&share)).copied().unwrap_or_default()
    }

    /// For a delegation that now costs `own`.
    pub fn decision_budget(&self, payer: Payer, own: Cost) -> Budget {
        let limits = self.limits;
        // After a restart, others may be decided first and take all that there is. So an open window may go past the
        // limits, and break-glass further still.
        let eighths = if payer.breaks_glass {
            11
        } else if payer.is_open {
            10
        } else {
            8
        };
        let total = self.account(payer.namespace, None);
        let left = |limit, spent: u64, own: u64| (limit, (limits.get(limit) * eighths / 8 + own).saturating_sub(spent));
        let mut steps = left(Limit::NamespaceSteps, total.steps, own.steps);
        let mut bytes = left(Limit::NamespaceLoanBytes, total.bytes, own.bytes);
        if payer.share.is_some() {
            let hers = self.account(payer.namespace, payer.share);
            let own = if own.share == payer.share { own } else { Cost::default() };
            let times = if payer.is_open { 2 } else { 1 };
            let left = |limit, spent: u64, own: u64| (limit, (limits.get(limit) * times + own).saturating_sub(spent));
            steps = lesser(steps, left(Limit::PersonSteps, hers.steps, own.steps));
            bytes = lesser(bytes, left(Limit::PersonLoanBytes, hers.bytes, own.bytes));
        }
        steps.1 = steps.1.max(ORDINARY_DECISION);
        Budget::new(limits, self.within_one_decision(steps), bytes)
    }

    fn within_one_decision(&self, steps: (Limit, u64)) -> (Limit, u64) {
        lesser((Limit::DecisionSteps, self.limits.get(Limit::DecisionSteps)), steps)
    }

    /// A delegation that cost `own` now costs `cost`.
    pub fn charge(&mut self, namespace: &str, own: &mut Cost, cost: Cost) {
        let before = std::mem::replace(own, cost);
        if before == cost {
            return;
        }
        let accounts = self.accounts.entry(namespace.into()).or_default();
        for payer in accounts_of(cost.share) {
            let account = accounts.entry(payer).or_default();
            account.steps += cost.steps;
            account.bytes += cost.bytes;
        }
        for payer in accounts_of(before.share) {
            let account = accounts.entry(payer).or_default();
            account.steps = account.steps.saturating_sub(before.steps);
            account.bytes = account.bytes.saturating_sub(before.bytes);
            if account.steps == 0 && account.bytes == 0 {
                accounts.remove(&payer);
            }
        }
        if !accounts.contains_key(&None) {
            self.accounts.remove(namespace);
        }
    }

    /// Half a second's worth may be spent at once.
    fn event_burst(&self, share: Option<Share>) -> i64 {
        (self.limits.get(event_limit(share)) / 2) as i64
    }

    fn event_steps_left(&self, namespace: &str, share: Option<Share>, now: Timestamp) -> i64 {
        let burst = self.event_burst(share);
        self.account(namespace, share).event_steps.map_or(burst, |(left, at)| {
            let regained = at.duration_until(now).as_secs_f64().abs().min(1.0) * 2.0 * burst as f64;
            (left + regained as i64).min(burst)
        })
    }

    /// For one delegation's look at one event.
    pub fn event_budget(&self, namespace: &str, share: Option<Share>, now: Timestamp) -> Budget {
        let affordable = |payer: Option<Share>| {
            let left = self.event_steps_left(namespace, payer, now);
            let is_spent = left <= -self.event_burst(payer);
            (event_limit(payer), if is_spent { 0 } else { left.max(ORDINARY_EVENT) as u64 })
        };
        let steps = lesser(affordable(None), affordable(share));
        Budget::new(self.limits, self.within_one_decision(steps), (Limit::NamespaceLoanBytes, 0))
    }

    pub fn charge_event(&mut self, namespace: &str, share: Option<Share>, steps: u64, now: Timestamp) {
        for payer in accounts_of(share) {
            let left = self.event_steps_left(namespace, payer, now).saturating_sub_unsigned(steps);
            let accounts = self.accounts.entry(namespace.into()).or_default();
            accounts.entry(payer).or_default().event_steps = Some((left, now));
        }
    }
}

/// The namespace's account, and the person's if there is one.
fn accounts_of(share: Option<Share>) -> impl Iterator<Item = Option<Share>> {
    [None].into_iter().chain(share.map(Some))
}

fn event_limit(share: Option<Share>) -> Limit {
    if share.is_some() { Limit::PersonEventSteps } else { Limit::NamespaceEventSteps }
}

/// Of two amounts, each with the limit that it comes from. If they are equal, the first.
fn lesser(one: (Limit, u64), other: (Limit, u64)) -> (Limit, u64) {
    if other.1 < one.1 { other } else { one }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;

    use super::*;

    fn usage() -> Usage {
        let settings =
            [(Limit::NamespaceSteps, 100_000), (Limit::NamespaceLoanBytes, 100), (Limit::NamespaceEventSteps, 20_000)];
        Usage::new(Limits::with(&settings))
    }

    #[test]
    fn a_namespace_that_has_spent_its_all_still_affords_what_is_ordinary_and_costs_no_other_anything() {
        let (mut usage, mut hog) = (usage(), Cost::default());
        usage.charge("full", &mut hog, Cost { steps: 100_000, bytes: 90, share: None });
        let affords = |usage: &Usage, namespace, own, steps, bytes| {
            let budget =
                usage.decision_budget(Payer { namespace, share: None, breaks_glass: false, is_open: false }, own);
            budget.spend(steps) && budget.hold(bytes)
        };
        assert!(affords(&usage, "full", Cost::default(), 10_000, 10) && affords(&usage, "full", hog, 100_000, 100));
        assert!(
            !affords(&usage, "full", Cost::default(), 10_001, 0) && !affords(&usage, "full", Cost::default(), 0, 11)
        );
        assert!(affords(&usage, "other", Cost::default(), 100_000, 100));
        usage.charge("full", &mut hog, Cost::default());
        assert!(usage.accounts.is_empty());
    }

    #[test]
    fn steps_for_events_run_out_first_for_the_costly_and_come_back_with_time() {
        let (mut usage, now) = (usage(), Timestamp::UNIX_EPOCH);
        usage.charge_event("a", None, 10_000, now);
        assert!(usage.event_budget("a", None, now).spend(1_000) && !usage.event_budget("a", None, now).spend(1_001));
        usage.charge_event("a", None, 10_000, now);
        assert!(!usage.event_budget("a", None, now).spend(1) && usage.event_budget("b", None, now).spend(10_000));
        let later = usage.event_budget("a", None, now + SignedDuration::from_secs(60));
        assert!(later.spend(10_000) && !later.spend(1));
    }

    #[test]
    fn one_person_spends_only_her_share_and_emergencies_have_room_when_all_is_spent() {
        let limits =
            [(Limit::NamespaceLoanBytes, 800), (Limit::PersonLoanBytes, 100), (Limit::PersonEventSteps, 4_000)];
        let mut usage = Usage::new(Limits::with(&limits));
        let payer = |name, breaks_glass, is_open| Payer {
            namespace: "a",
            share: Some(Share::of_requests(name, breaks_glass)),
            breaks_glass,
            is_open,
        };
        let affords = |usage: &Usage, payer, bytes| usage.decision_budget(payer, Cost::default()).hold(bytes);
        let (alice, bob) = (payer("alice", false, false), payer("bob", false, false));
        usage.charge("a", &mut Cost::default(), Cost { steps: 0, bytes: 100, share: alice.share });
        assert!(!affords(&usage, alice, 1) && affords(&usage, bob, 100));

        usage.charge("a", &mut Cost::default(), Cost { steps: 0, bytes: 700, share: None });
        assert!(!affords(&usage, bob, 1));
        assert!(affords(&usage, payer("alice", true, false), 100) && affords(&usage, payer("alice", false, true), 100));

        let now = Timestamp::UNIX_EPOCH;
        usage.charge_event("a", alice.share, 4_000, now);
        assert!(!usage.event_budget("a", alice.share, now).spend(1));
        assert!(usage.event_budget("a", bob.share, now).spend(2_000));
    }
}
