//! A request: a delegation that runs only as far as its policy and its approvals allow.

use super::{Case, Verdict, judge, windows::run};
use crate::{
    api::Phase,
    engine::{
        fault::Problem,
        reach,
        request::{self, Answer},
        rounds::complete,
        snapshot::Interest,
        state::{Stage, State},
    },
};

const UNFIT: &str = "the request does not fit its policy";

pub(super) fn run_request(case: &Case, policy: &str, state: &mut State) -> Option<Verdict> {
    let Case { delegation, plan, snapshot, context, now } = *case;
    let completed = Verdict { current: true, ..Verdict::none(Phase::Completed, "the window has closed") };
    match state.stage {
        Stage::New => state.stage = Stage::Unarmed,
        Stage::Completed { .. } => return Some(completed),
        _ => {}
    }
    let was_granted = state.window().is_some_and(|window| window.granted);
    let approved = |state: &State| state.approved.as_ref().map(|approved| approved.spec.clone());
    let approved_before = approved(state);
    let (answer, status) = request::answer(delegation, plan, policy, state, snapshot, now);
    let held_until = state.window().and_then(|window| window.end);
    let mut verdict = match answer {
        Answer::Denied(Problem { reason, message }) => {
            *state = State {
                round: state.round,
                stage: Stage::Denied { timed_out: reason != "Denied", message },
                ..State::default()
            };
            return judge(delegation, state, snapshot, context, now);
        }
        Answer::Approved(at) => {
            let verdict = run(case, state, Some(at), None);
            // The length of a window that has only now opened was an estimate.
            match request::answer(delegation, plan, policy, state, snapshot, now).0 {
                Answer::Unfit(problem) if state.window().is_some() => Verdict::stalled(Phase::Invalid, UNFIT, problem),
                _ => verdict,
            }
        }
        Answer::RunsOn { end, problem } if end > now => {
            let mut verdict = run(case, state, None, Some(end));
            verdict.problems.push(problem);
            verdict
        }
        Answer::Pending(problem) if held_until.is_none_or(|end| end > now) => {
            let pending = Verdict::none(Phase::PendingApproval, "the request needs approval again");
            Verdict {
                problems: vec![problem],
                risk: reach::resolve(plan, snapshot, snapshot).risk,
                wake: held_until.or(status.deadline),
                ..pending
            }
        }
        Answer::Unfit(problem) if held_until.is_none_or(|end| end > now) => {
            Verdict { wake: held_until, ..Verdict::stalled(Phase::Invalid, UNFIT, problem) }
        }
        // Its one window has ended, with or without access.
        Answer::RunsOn { .. } | Answer::Pending(_) | Answer::Unfit(_) => {
            state.round = 2;
            complete(state, false);
            return Some(completed);
        }
    };
    if !verdict.phase.is_over() {
        verdict.interests.extend([Interest::Policy(policy.into()), Interest::Approvals(delegation.uid.clone())]);
        let takes = if was_granted { approved(state) != approved_before } else { verdict.phase == Phase::Active };
        verdict.breaks_glass = status.needed == 0 && takes;
        verdict.request = Some(status);
    }
    Some(verdict)
}
