//! The one decision: given a delegation, its state, the cluster and the time, which bindings should exist.

pub mod answer;
mod milestones;
pub mod report;
mod requests;
pub mod rotas;
pub mod trust;
mod votes;
mod windows;

use std::{collections::BTreeSet, rc::Rc};

use jiff::{SignedDuration, Timestamp};

use super::{
    common::{
        fault::{Problem, SHOWN_FAULTS},
        limits::Budget,
    },
    rbac::{
        binding::{BindingKey, Grant, Mark},
        subject::SubjectKind,
    },
    spec::plan::{Delegation, Destination, Plan},
    time::plus,
    what::preview::Target,
    when::{
        asked::Asked,
        cooldown::Standing,
        rounds::Rounds,
        state::{Lent, Stage, State},
    },
    world::snapshot::{Interest, Snapshot},
};
use crate::{
    api::{ObjectKind, Phase, RequestStatus},
    text::some,
};
use report::Extent;
use requests::run_request;
use votes::Votes;
use windows::{Allowance, run};

/// How long a delegation that has run into a limit waits before it is tried again.
const LIMIT_RETRY: SignedDuration = SignedDuration::from_secs(30);

/// What the controller knows that the spec, the state and the snapshot do not say.
#[derive(Clone, Debug, Default)]
pub struct Context<'a> {
    pub permit: Permit,
    pub budget: Rc<Budget>,
    /// Set when events may have gone unseen.
    pub gap: Option<Gap>,
    /// No stored checkpoint has this spec's records of objects yet. A window that an event closes is not granted
    /// until one does: after a crash, a deletion could not otherwise be found.
    pub unrecorded: bool,
    /// When the window in the stored checkpoint was due. A request is not granted until that is its window, or a restart
    /// could open it a second time.
    pub stored_window: Option<Timestamp>,
    /// Of a request's author, if its policy has a cooldown.
    pub standing: Standing,
    /// How far `now` is ahead of the clock, which was stepped back in this window. Shifts go by the clock.
    pub skew: SignedDuration,
    /// On the first look after a restart: the bindings that the status lists, and that no longer exist.
    pub vanished: BTreeSet<BindingKey>,
    /// The other clusters that a request names.
    pub remotes: Vec<Target<'a>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Permit {
    #[default]
    Full,
    /// Access already given runs to its end, and no more is given.
    Frozen(Problem),
    /// No access.
    Refused(Problem),
    /// Not known yet: something is still being read.
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Gap {
    /// Nothing was missed before this time, if that is known. The state has its own, earlier, bound.
    pub since: Option<Timestamp>,
    /// When the window of an existing binding was due.
    pub witness: Option<Timestamp>,
}

#[derive(Clone, Debug, Default)]
pub struct Verdict {
    pub phase: Phase,
    pub bindings: Vec<(BindingKey, Grant)>,
    /// Set while a window lends.
    pub mark: Option<Mark>,
    /// What it lends with no binding, and for how long.
    pub unwritten: Option<Box<(Extent, Lent)>>,
    /// The other clusters that it reaches. See [`crate::engine::what::fleet::place`].
    pub clusters: BTreeSet<String>,
    /// The namespaces to create.
    pub missing: Vec<String>,
    /// Whether bindings may be created or widened, or only kept.
    pub may_grant: bool,
    /// Why access is as it is, for the log.
    pub why: &'static str,
    /// What holds the delegation up until a person acts.
    pub stall: Option<Problem>,
    pub problems: Vec<Problem>,
    pub risk: Option<String>,
    pub request: Option<RequestStatus>,
    /// This decision is the first to grant a request that needed no approval.
    pub breaks_glass: bool,
    /// Its window has opened, and is granted once that is stored.
    pub awaits_storing: bool,
    /// The end to note as that of its requester's last window.
    pub claim: Option<Timestamp>,
    pub next_start: Option<Timestamp>,
    /// Its window is open, and who holds it goes by a rota.
    pub follows_rota: bool,
    /// When a shift of that next begins, by the clock.
    pub next_shift: Option<Timestamp>,
    /// When to decide again, if nothing changes before.
    pub wake: Option<Timestamp>,
    pub interests: Vec<Interest>,
    /// Whether the state is level with the snapshot, so that changes can be counted as they are seen.
    pub current: bool,
}

impl Verdict {
    fn none(phase: Phase, why: &'static str) -> Self {
        Self { phase, why, ..Self::default() }
    }

    fn stalled(phase: Phase, why: &'static str, problem: Problem) -> Self {
        Self { stall: Some(problem), ..Self::none(phase, why) }
    }

    /// For a delegation that has run into a limit. It rests on nothing, so that no change makes it spend as much again.
    pub fn over_limit(delegation: &Delegation, problem: Problem, now: Timestamp) -> Self {
        let stalled = Self::stalled(idle(delegation), "the delegation is past a limit", problem);
        Self { wake: Some(plus(now, LIMIT_RETRY)), ..stalled }
    }
}

/// Brings `state` up to `now`, and says what should exist. Returns `None` when it is too soon to say; what is held
/// may then be kept until it expires.
pub fn decide(
    delegation: &Delegation,
    state: &mut State,
    snapshot: &Snapshot,
    context: &Context,
    now: Timestamp,
) -> Option<Verdict> {
    let open_round = state.window().map(|_| state.round);
    let budget = &*context.budget;
    let (granted_round, approved) =
        (open_round.filter(|_| state.window().is_some_and(|window| window.granted)), state.approved.clone());
    let mut verdict = judge(delegation, state, snapshot, context, now)?;
    // A crash may have come between removing a binding and recording the event that closed its window.
    if let Some(timing) = delegation.plan.as_ref().ok().map(|plan| &plan.timing).filter(|it| it.closers.has_events())
        && open_round == Some(state.round)
        && verdict.bindings.iter().any(|(key, _)| context.vanished.contains(key))
    {
        Rounds { timing, snapshot, namespace: &delegation.namespace, since: now, now, budget }.close(state, now);
        verdict = judge(delegation, state, snapshot, &Context { gap: None, ..context.clone() }, now)?;
    }
    if !verdict.phase.is_over() {
        budget.hold(verdict.interests.iter().map(Interest::size).sum::<usize>() + 2 * state.record_size());
    }
    if let Some(problem) = budget.refusal().filter(|_| !verdict.phase.is_over()) {
        state.miss_events(delegation);
        // Nothing has been granted, so the decision that does grant is still the first, and is announced as such.
        state.approved = approved;
        if let Stage::Open(window) = &mut state.stage {
            window.granted = granted_round == Some(state.round);
        }
        verdict = Verdict::over_limit(delegation, problem, now);
    }
    state.lent = verdict.unwritten.as_ref().map(|unwritten| unwritten.1);
    verdict.interests.push(Interest::Namespace(delegation.namespace.clone()));
    verdict.interests.sort_unstable();
    verdict.interests.dedup();
    Some(verdict)
}

fn judge(
    delegation: &Delegation,
    state: &mut State,
    snapshot: &Snapshot,
    context: &Context,
    now: Timestamp,
) -> Option<Verdict> {
    // Whatever ends access comes first, and waits for nothing.
    if delegation.deleting || snapshot.namespaces.get(&delegation.namespace).is_some_and(|own| own.terminating) {
        return Some(Verdict::none(Phase::Revoked, "the delegation is being deleted"));
    }
    if delegation.spec.revoked || state.stage == Stage::Revoked {
        *state = State { round: round_number(state), stage: Stage::Revoked, ..State::default() };
        return Some(Verdict::none(Phase::Revoked, "the delegation is revoked"));
    }
    if let Stage::Denied { timed_out, too_soon, message } = &state.stage {
        let reason = if *timed_out {
            answer::TIMED_OUT
        } else if *too_soon {
            answer::TOO_SOON
        } else {
            "Denied"
        };
        let problem = Problem::new(reason, message);
        return Some(Verdict { problems: vec![problem], ..Verdict::none(Phase::Denied, "the request is denied") });
    }
    let (None, Ok(plan)) = (&delegation.set_aside, &delegation.plan) else {
        return judge_without_plan(delegation, state, snapshot, context, now);
    };
    let idle = idle(delegation);
    match &context.permit {
        Permit::Refused(problem) => return Some(Verdict::stalled(idle, "the delegation is stalled", problem.clone())),
        Permit::Unknown if delegation.spec.suspend => return Some(Verdict::none(idle, "the delegation is suspended")),
        Permit::Unknown => return None,
        Permit::Full | Permit::Frozen(_) => {}
    }

    let case = Case { delegation, plan, snapshot, context, now };
    match &delegation.spec.policy {
        None => Some(run(&case, state, Allowance::default())),
        Some(policy) => run_request(&case, policy, state),
    }
}

/// One that is set aside or invalid lends nothing. If it is a request, it can still be denied, and stays completed.
fn judge_without_plan(
    delegation: &Delegation,
    state: &mut State,
    snapshot: &Snapshot,
    context: &Context,
    now: Timestamp,
) -> Option<Verdict> {
    let policy = delegation.spec.policy.as_deref();
    if matches!(state.stage, Stage::Completed { .. }) && (policy.is_some() || delegation.set_aside.is_some()) {
        return Some(Verdict::none(Phase::Completed, "the window has closed"));
    }
    if let Some(name) = policy {
        let votes = Votes::under(name, delegation, snapshot, &context.budget);
        if let Some(denial) = votes.denial() {
            requests::mark_denied(state, denial);
            return judge(delegation, state, snapshot, context, now);
        }
        votes.supersede_all_but(None, &mut state.superseded);
    }
    let mut verdict = if let Some(problem) = &delegation.set_aside {
        state.lose_track();
        Verdict::stalled(Phase::Waiting, "the delegation is past a limit", problem.clone())
    } else {
        if state.stage == Stage::New {
            state.stage = Stage::Unarmed;
        }
        requests::stop_following(delegation, state);
        let faults = delegation.plan.as_ref().err().into_iter().flatten();
        Verdict::stalled(Phase::Invalid, "the spec is invalid", Problem::new("InvalidSpec", some(faults, SHOWN_FAULTS)))
    };
    verdict.interests.extend(policy.map(|_| Interest::Approvals(delegation.uid.clone())));
    Some(verdict)
}

/// A valid delegation that may be honoured.
#[derive(Clone, Copy)]
struct Case<'a> {
    delegation: &'a Delegation,
    plan: &'a Plan,
    snapshot: &'a Snapshot,
    context: &'a Context<'a>,
    now: Timestamp,
}

impl Case<'_> {
    fn asked<'a>(&'a self, state: &'a State) -> Asked<'a> {
        Asked { delegation: self.delegation, timing: &self.plan.timing, state }
    }

    /// Until when another of the requester's windows keeps this one from being granted.
    fn cooldown_end(&self, state: &State) -> Option<Timestamp> {
        let policy = self.snapshot.policies.get(self.delegation.spec.policy.as_ref()?)?;
        let is_granted = state.window().is_some_and(|window| window.granted);
        let cooldown = policy.cooldown.filter(|_| !is_granted)?;
        self.context.standing.blocked_until(&self.delegation.uid, cooldown, self.now)
    }

    fn clock(&self) -> Timestamp {
        plus(self.now, -self.context.skew)
    }
}

/// Its phase while it lends nothing.
fn idle(delegation: &Delegation) -> Phase {
    if delegation.spec.suspend { Phase::Suspended } else { Phase::Waiting }
}

/// The round as people count it: the current one, or the last that was had.
pub fn round_number(state: &State) -> u64 {
    match state.stage {
        Stage::Completed { cut_short: false } => state.round.saturating_sub(1),
        _ => state.round,
    }
}

/// The kinds of object that must be watched before this delegation can be decided.
pub fn watched_kinds(delegation: &Delegation, state: &State) -> Vec<ObjectKind> {
    let unedited = state.basis.as_ref().is_some_and(|basis| basis.spec == delegation.fingerprint);
    let over = delegation.spec.revoked
        || matches!(state.stage, Stage::Denied { .. })
        || (unedited && matches!(state.stage, Stage::Completed { .. }));
    let Ok(Plan { destinations, timing, .. }) = &delegation.plan else { return Vec::new() };
    let accounts =
        destinations.iter().any(|it| matches!(it, Destination::Matching { kind: SubjectKind::ServiceAccount, .. }));
    let needed = |kind: &ObjectKind| {
        timing.events().any(|(_, event)| event.kind == *kind)
            || (accounts && delegation.spec.clusters.is_none() && *kind == ObjectKind::ServiceAccount)
    };
    ObjectKind::ALL.into_iter().filter(|kind| !over && needed(kind)).collect()
}
