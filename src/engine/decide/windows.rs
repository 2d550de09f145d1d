//! Advances a delegation's rounds, and says what its open window lends.

use jiff::Timestamp;

use super::{Case, Gap, MAX_RECORD_SIZE, Permit, Verdict, idle};
use crate::{
    api::Phase,
    engine::{
        binding::{self, BindingKey, Grant, Mark},
        edits, events,
        fault::Problem,
        plan::Delegation,
        reach::{self, Loan},
        rounds::Rounds,
        snapshot::{Interest, scope},
        state::{Stage, State, Window},
        time::{SECOND, earliest, plus},
    },
};

/// `approved` is when a request was. Its window ends by `cap`, whatever its spec says.
pub(super) fn run(case: &Case, state: &mut State, approved: Option<Timestamp>, cap: Option<Timestamp>) -> Verdict {
    let Case { delegation, plan, snapshot, context, now } = *case;
    let idle = idle(delegation);
    let rounds = Rounds { timing: &plan.timing, snapshot, namespace: &delegation.namespace, since: now, now };
    if !progress(&rounds, delegation, state, context.gap, approved) {
        return Verdict { wake: Some(now), ..Verdict::none(idle, "the window has closed") };
    }
    if let Stage::Open(window) = &mut state.stage {
        window.end = earliest(window.end, cap);
    }
    if matches!(state.stage, Stage::Completed { .. }) {
        return Verdict { current: true, ..Verdict::none(Phase::Completed, "the window has closed") };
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
        return Verdict { wake: Some(plus(now, SECOND * 60)), ..stalled };
    }
    if delegation.spec.suspend {
        return Verdict { why: "the delegation is suspended", ..verdict };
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
    verdict
}

/// Brings the state up to the present. Returns false if that needs another call.
fn progress(
    rounds: &Rounds,
    delegation: &Delegation,
    state: &mut State,
    gap: Option<Gap>,
    approved: Option<Timestamp>,
) -> bool {
    let now = rounds.now;
    let witness = gap.and_then(|gap| gap.witness).filter(|due| Some(*due) > state.last_due && *due <= now);
    let recorded = state.recorded;
    let rebased = edits::rebase(rounds, delegation, state, witness, approved);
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
    let mark =
        Mark { owner_uid: uid.clone(), owner: delegation.path().into(), due: Some(window.due), expires: window.end };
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
