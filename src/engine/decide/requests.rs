//! A request: a delegation that runs only as far as its policy and its approvals allow.

use super::{
    Case, Verdict,
    answer::{self, Answer, too_soon},
    judge, rotas,
    windows::{Allowance, loan, run},
};
use crate::{
    api::Phase,
    engine::{
        common::{fault::Problem, limits::OVER_LIMIT},
        spec::plan::Delegation,
        time::earliest,
        when::{
            cooldown::MAX_PEOPLE,
            rounds::complete,
            state::{Stage, State},
        },
        world::snapshot::Interest,
    },
};

const UNFIT: &str = "the request does not fit its policy";

pub(super) fn run_request(case: &Case, policy: &str, state: &mut State) -> Option<Verdict> {
    let Case { delegation, snapshot, context, now, .. } = *case;
    let budget = &*context.budget;
    let completed = Verdict { current: true, ..Verdict::none(Phase::Completed, "the window has closed") };
    match state.stage {
        Stage::New => state.stage = Stage::Unarmed,
        Stage::Completed { .. } => return Some(completed),
        _ => {}
    }
    let was_granted = state.window().is_some_and(|window| window.granted);
    let approved = |state: &State| state.approved.as_ref().map(|approved| approved.spec.clone());
    let approved_before = approved(state);
    let (answer, status) = answer::answer(case, policy, state);
    let held_until = state.window().and_then(|window| window.end);
    let cooldown = snapshot.policies.get(policy).and_then(|policy| policy.cooldown);
    let blocked_until = case.cooldown_end(state);
    let withheld = cooldown.is_some() && !context.standing.is_stored(&delegation.uid);
    let mut verdict = match answer {
        Answer::Denied(problem) => return deny(case, state, problem),
        Answer::Approved { since, until, problem } => {
            let mut verdict = run(case, state, Allowance { approved: Some(since), cap: until, withheld });
            verdict.problems.extend(problem);
            // The length of a window that has only now opened was an estimate.
            match answer::answer(case, policy, state).0 {
                Answer::Unfit(problem) if state.window().is_some() => Verdict::stalled(Phase::Invalid, UNFIT, problem),
                _ => verdict,
            }
        }
        Answer::RunsOn { end, problem } if end > now => {
            // The requester dates her own edit, and could have a booked window armed earlier by that.
            let approved = state.window().is_none().then_some(now);
            let mut verdict = run(case, state, Allowance { approved, cap: Some(end), withheld });
            verdict.problems.extend(problem);
            verdict
        }
        Answer::Unapproved(problem) if held_until.is_none_or(|end| end > now) => {
            stop_following(delegation, state);
            let mut verdict = unapproved(case, problem);
            if let Some(free) = blocked_until.filter(|_| status.pending && case.plan.timing.openers.has_events()) {
                verdict.problems.insert(1, too_soon(policy, free));
            }
            Verdict { wake: earliest(earliest(held_until, status.deadline), blocked_until), ..verdict }
        }
        Answer::Unfit(problem) if held_until.is_none_or(|end| end > now) => {
            stop_following(delegation, state);
            Verdict { wake: held_until, ..Verdict::stalled(Phase::Invalid, UNFIT, problem) }
        }
        // Its one window has ended, with or without access.
        Answer::Lapsed => {
            state.round = 2;
            complete(state, false);
            return Some(Verdict { why: "the requester is no longer a member of the team", ..completed });
        }
        Answer::RunsOn { .. } | Answer::Unapproved(_) | Answer::Unfit(_) => {
            state.round = 2;
            complete(state, false);
            return Some(completed);
        }
    };
    if let Some(free) = blocked_until.filter(|free| verdict.next_start.is_some_and(|start| start < *free)) {
        if approved_before.is_none() {
            return deny(case, state, too_soon(policy, free));
        }
        // It was booked first, and may yet open if the other window is given back early.
        verdict.problems.insert(0, too_soon(policy, free));
    }
    // A window that is suspended can be lengthened and then resumed, so it counts as well.
    if cooldown.is_some() && (verdict.awaits_storing || state.window().is_some_and(|window| window.granted)) {
        match blocked_until {
            Some(free) if verdict.awaits_storing => return deny(case, state, too_soon(policy, free)),
            None if verdict.awaits_storing && context.standing.full => {
                let message =
                    format!("The policy {policy} is at the limit of {MAX_PEOPLE} people in their cooldown: ask later");
                budget.refuse(Problem::new(OVER_LIMIT, message));
            }
            _ => verdict.claim = state.window().and_then(|window| window.end),
        }
    }
    if !verdict.phase.is_over() {
        verdict.interests.extend([Interest::Policy(policy.into()), Interest::Approvals(delegation.uid.clone())]);
        if cooldown.is_some() && verdict.claim.is_none() {
            verdict.interests.extend(Interest::cooldown_of(delegation));
        }
        let takes = if was_granted { approved(state) != approved_before } else { verdict.phase == Phase::Active };
        verdict.breaks_glass = status.needed == 0 && status.auto_approved_team.is_empty() && takes;
        snapshot.policies.get(policy).into_iter().for_each(|policy| rotas::follow_policy(policy, case, &mut verdict));
        verdict.request = Some(status);
    }
    Some(verdict)
}

fn unapproved(case: &Case, problem: Problem) -> Verdict {
    let phase = if case.delegation.spec.suspend { Phase::Suspended } else { Phase::PendingApproval };
    // The approver is shown what it would lend as things stand, so it is decided again when they change.
    let (mut loan, clusters) = loan(case);
    // Nobody has yet agreed that its author may learn which namespaces her patterns match.
    if !case.plan.reach.is_by_name() {
        for problem in loan.problems.iter_mut().filter(|problem| problem.reason == "RoleNotFound") {
            problem.message = "a role does not exist in some of its namespaces".into();
        }
    }
    Verdict {
        problems: [problem].into_iter().chain(loan.problems).collect(),
        risk: loan.risk,
        interests: loan.interests,
        clusters,
        ..Verdict::none(phase, "the request needs approval again")
    }
}

pub(super) fn mark_denied(state: &mut State, Problem { reason, message }: Problem) {
    let stage = Stage::Denied { timed_out: reason == answer::TIMED_OUT, too_soon: reason == answer::TOO_SOON, message };
    *state = State { round: state.round, stage, ..State::default() };
}

fn deny(case: &Case, state: &mut State, problem: Problem) -> Option<Verdict> {
    mark_denied(state, problem);
    judge(case.delegation, state, case.snapshot, case.context, case.now)
}

/// A request that an edit has put out of action sees no events. Its requester could hide a closing one that way, and
/// then undo the edit, so a window that an event can close ends here.
pub(super) fn stop_following(delegation: &Delegation, state: &mut State) {
    if delegation.spec.policy.is_some() && watches_for_close(delegation, state) {
        state.lose_track();
    }
}

/// Whether it keeps a record for anything but its opening events. The records are of the spec that last ran, and an
/// edit may have taken a deletion trigger out since.
pub(super) fn watches_for_close(delegation: &Delegation, state: &State) -> bool {
    let is_opener = |id: &String| {
        delegation.plan.as_ref().is_ok_and(|plan| plan.timing.openers.events().any(|(trigger, _)| trigger.id == *id))
    };
    !state.progress.keys().all(is_opener)
}
