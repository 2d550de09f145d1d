//! The one decision: given a delegation, its state, the cluster and the time, which bindings should exist.

use jiff::Timestamp;

use super::{
    binding::{self, BindingKey, Grant, Mark},
    edits, events,
    fault::Problem,
    plan::{Delegation, Destination, Plan},
    reach::{self, Loan},
    rounds::Rounds,
    snapshot::{Interest, Snapshot, scope},
    state::{Stage, State, Window},
    subject::SubjectKind,
    time::{SECOND, plus},
};
use crate::{
    api::{ObjectKind, Phase},
    text::some,
};

/// The most that the records of watched objects may take, in bytes: about 20,000 objects. A status must fit in one
/// etcd value.
pub const MAX_RECORD_SIZE: usize = 600_000;

/// What the controller knows that the spec, the state and the snapshot do not say.
#[derive(Clone, Debug, Default)]
pub struct Context {
    pub permit: Permit,
    /// Set when events may have gone unseen.
    pub gap: Option<Gap>,
    /// No stored checkpoint has this spec's records of objects yet. A window that an event closes is not granted
    /// until one does: after a crash, a deletion could not otherwise be found.
    pub unrecorded: bool,
    /// On the first look after a restart: the bindings that the status lists, and that no longer exist.
    pub vanished: Vec<BindingKey>,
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
    /// Whether they may be created or widened, or only kept.
    pub may_grant: bool,
    /// Why access is as it is, for the log.
    pub why: &'static str,
    /// What holds the delegation up until a person acts.
    pub stall: Option<Problem>,
    pub problems: Vec<Problem>,
    pub risk: Option<String>,
    pub next_start: Option<Timestamp>,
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
    let mut verdict = judge(delegation, state, snapshot, context, now)?;
    // A crash may have come between removing a binding and recording the event that closed its window.
    if let Some(timing) = delegation.plan.as_ref().ok().map(|plan| &plan.timing).filter(|it| it.closers.has_events())
        && open_round == Some(state.round)
        && verdict.bindings.iter().any(|(key, _)| context.vanished.contains(key))
    {
        Rounds { timing, snapshot, namespace: &delegation.namespace, since: now, now }.close(state, now);
        verdict = judge(delegation, state, snapshot, &Context { gap: None, ..context.clone() }, now)?;
    }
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
    let plan = match &delegation.plan {
        Ok(plan) => plan,
        Err(faults) => {
            if state.stage == Stage::New {
                state.stage = Stage::Unarmed;
            }
            return Some(Verdict::stalled(
                Phase::Invalid,
                "the spec is invalid",
                Problem::new("InvalidSpec", some(faults, 8)),
            ));
        }
    };
    let idle = if delegation.spec.suspend { Phase::Suspended } else { Phase::Waiting };
    match &context.permit {
        Permit::Refused(problem) => return Some(Verdict::stalled(idle, "the delegation is stalled", problem.clone())),
        Permit::Unknown if delegation.spec.suspend => return Some(Verdict::none(idle, "the delegation is suspended")),
        Permit::Unknown => return None,
        Permit::Full | Permit::Frozen(_) => {}
    }

    let rounds = Rounds { timing: &plan.timing, snapshot, namespace: &delegation.namespace, since: now, now };
    if !progress(&rounds, delegation, state, context.gap) {
        return Some(Verdict { wake: Some(now), ..Verdict::none(idle, "the window has closed") });
    }
    if matches!(state.stage, Stage::Completed { .. }) {
        return Some(Verdict { current: true, ..Verdict::none(Phase::Completed, "the window has closed") });
    }
    let mut loan = reach::resolve(plan, snapshot);
    let mut verdict = Verdict {
        problems: std::mem::take(&mut loan.problems),
        risk: loan.risk.take(),
        interests: std::mem::take(&mut loan.interests),
        next_start: next_start(&rounds, state),
        wake: rounds.wake(state),
        current: true,
        ..Verdict::none(idle, "the window has closed")
    };
    verdict.interests.extend(plan.timing.events().map(|(_, event)| {
        Interest::Objects(
            event.kind,
            scope(event.kind, &delegation.namespace).into(),
            event.name.literal().map(Into::into),
        )
    }));
    if let Permit::Frozen(problem) = &context.permit {
        verdict.stall = Some(problem.clone());
    }
    if state.record_size() > MAX_RECORD_SIZE {
        let message =
            "the triggers match more objects than can be recorded (about 20,000): narrow their value or selector";
        state.progress.clear();
        let stalled = Verdict::stalled(idle, "the delegation is stalled", Problem::new("TooManyObjects", message));
        return Some(Verdict { wake: Some(plus(now, SECOND * 60)), ..stalled });
    }
    if delegation.spec.suspend {
        return Some(Verdict { why: "the delegation is suspended", ..verdict });
    }
    // A window that starts in the future was opened before the clock stepped back.
    if let Stage::Open(window) = &mut state.stage
        && window.start <= now
        && (window.granted || !context.unrecorded || !plan.timing.closers.has_events())
        && snapshot.namespaces.contains_key(&delegation.namespace)
    {
        verdict.may_grant = verdict.stall.is_none();
        window.granted |= verdict.may_grant;
        if window.granted {
            (verdict.phase, verdict.why) = (Phase::Active, "what the open window lends has changed");
            verdict.bindings = bindings(delegation, &loan, window);
        }
    }
    Some(verdict)
}

/// Brings the state up to the present. Returns false if that needs another call.
fn progress(rounds: &Rounds, delegation: &Delegation, state: &mut State, gap: Option<Gap>) -> bool {
    let now = rounds.now;
    let witness = gap.and_then(|gap| gap.witness).filter(|due| Some(*due) > state.last_due && *due <= now);
    let recorded = state.recorded;
    let rebased = edits::rebase(rounds, delegation, state, witness);
    if rounds.timing.events().next().is_none() || matches!(state.stage, Stage::Completed { .. }) {
        return rounds.advance(state, now);
    }
    let before = (state.round, std::mem::discriminant(&state.stage));
    if rounds.timing.events().any(|(trigger, _)| !state.progress.contains_key(&trigger.id)) {
        // The records were dropped for their size. What has happened since cannot be known.
        events::start_records(rounds, state, |_| Timestamp::MAX);
        if state.window().is_some_and(|window| window.granted) && rounds.timing.closers.has_events() {
            rounds.close(state, now);
        }
    }
    let caught_up = match gap.and_then(|gap| gap.since.max(recorded)).or(rebased).or(gap.map(|_| delegation.created)) {
        Some(since) => {
            let rounds = Rounds { since: witness.unwrap_or(since).max(since).min(now), ..*rounds };
            events::catch_up(&rounds, state, if rebased.is_some() { delegation.created } else { since })
        }
        None => rounds.advance(state, now),
    };
    if rebased.is_some() || before != (state.round, std::mem::discriminant(&state.stage)) {
        state.recorded = Some(now);
    }
    caught_up && rounds.advance(state, now)
}

/// When the next window opens, if the clock alone decides that.
fn next_start(rounds: &Rounds, state: &State) -> Option<Timestamp> {
    match &state.stage {
        Stage::Waiting { armed } => rounds.next_due(state).map(|due| due.max(*armed)),
        Stage::Open(window) if rounds.timing.allows_round(state.round + 1) && !rounds.timing.closers.has_events() => {
            let mut next =
                State { round: state.round, stage: state.stage.clone(), last_due: state.last_due, ..State::default() };
            rounds.close(&mut next, window.end?);
            next.window().map(|window| window.start).or_else(|| next_start(rounds, &next))
        }
        _ => None,
    }
}

fn bindings(delegation: &Delegation, loan: &Loan, window: &Window) -> Vec<(BindingKey, Grant)> {
    let Delegation { uid, namespace: own, name, .. } = delegation;
    let mark = Mark {
        owner_uid: uid.clone(),
        owner: format!("{own}/{name}").into(),
        due: Some(window.due),
        expires: window.end,
    };
    let each = loan.roles.iter().filter(|_| !loan.subjects.is_empty()).map(|(namespace, role)| {
        let parts = [
            name,
            &delegation.spec.origin_subject.name,
            if namespace.is_empty() { own } else { namespace },
            &*role.name,
        ];
        let key = BindingKey {
            namespace: namespace.as_str().into(),
            name: binding::name(parts, &binding::name_suffix(uid, namespace, role)),
        };
        (key, Grant { role: role.clone(), subjects: loan.subjects.clone(), mark: Some(mark.clone()) })
    });
    each.collect()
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
    let over = delegation.spec.revoked || (unedited && matches!(state.stage, Stage::Completed { .. }));
    let Ok(Plan { destinations, timing, .. }) = &delegation.plan else { return Vec::new() };
    let accounts =
        destinations.iter().any(|it| matches!(it, Destination::Matching { kind: SubjectKind::ServiceAccount, .. }));
    let needed = |kind: &ObjectKind| {
        timing.events().any(|(_, event)| event.kind == *kind) || (accounts && *kind == ObjectKind::ServiceAccount)
    };
    ObjectKind::ALL.into_iter().filter(|kind| !over && needed(kind)).collect()
}
