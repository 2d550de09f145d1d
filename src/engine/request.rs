//! Whether a request has the approvals that it needs.

use std::collections::BTreeMap;

use jiff::{Timestamp, tz::TimeZone};

use super::{
    fault::{Fault, Problem},
    limits::Budget,
    plan::{Delegation, Plan, fingerprint},
    policy::Policy,
    snapshot::{Content, Snapshot},
    state::{Approved, Stage, State},
    time::earliest,
};
use crate::{
    api::{ApprovalSpec, Decision, DelegationSpec, Mode, RequestStatus, Trigger},
    text::{count, plain, some},
};

#[derive(Clone, Debug)]
pub struct Approval {
    pub namespace: String,
    pub spec: ApprovalSpec,
    /// The fingerprint of the spec that it judged, if that can be read.
    judged: Option<String>,
    given: Timestamp,
}

impl Approval {
    pub fn new(mut spec: ApprovalSpec, namespace: &str, given: Timestamp) -> Self {
        let judged = serde_json::from_value(spec.judged_spec.take()).ok().map(|spec| judged(&spec));
        Self { namespace: namespace.into(), spec, judged, given }
    }
}

/// The fingerprint of what an approval judges.
fn judged(spec: &DelegationSpec) -> String {
    fingerprint(&DelegationSpec { suspend: false, revoked: false, ..spec.clone() })
}

/// The same, less the times that end the window.
fn terms(spec: &DelegationSpec) -> String {
    let mut spec = DelegationSpec { deletion_time: None, max_duration: None, not_after: None, ..spec.clone() };
    let is_event = |trigger: &Trigger| !matches!(&*trigger.kind, "Time" | "Cron");
    // Beside an event that must hold too, a time could keep that event from closing the window.
    if spec.deletion_trigger_mode == Some(Mode::Any) || !spec.deletion_triggers.iter().any(is_event) {
        spec.deletion_triggers.retain(is_event);
    }
    judged(&spec)
}

pub enum Answer {
    Denied(Problem),
    /// It does not fit its policy, or there is none.
    Unfit(Problem),
    Pending(Problem),
    /// Since this time.
    Approved(Timestamp),
    /// Only its end has been edited. The window that was approved runs on until `end`.
    RunsOn {
        end: Timestamp,
        problem: Problem,
    },
}

pub fn unfit(name: &str, faults: &[Fault]) -> Problem {
    Problem::new("OutsidePolicy", format!("The policy {name} does not allow this. {}", some(faults, 5)))
}

/// The start and the latest end of the window that is open, or that would open if the request were armed now.
pub fn extent(plan: &Plan, state: &State, now: Timestamp) -> (Timestamp, Option<Timestamp>) {
    let timing = &plan.timing;
    let (due, start) = match state.stage {
        Stage::Open(ref window) => (window.due, window.start),
        ref stage => {
            let armed = if let Stage::Waiting { armed } = stage { *armed } else { now };
            let armed = timing.not_before.map_or(armed, |first| first.max(armed));
            let due = timing.opening(armed, None, &|_| None).unwrap_or(armed.max(now));
            (due, due.max(armed))
        }
    };
    (start, earliest(timing.natural_end(due, &|_| None), timing.not_after))
}

/// Judges a request under the policy `name`, and notes in `state` what has been approved.
pub fn answer(
    delegation: &Delegation,
    plan: &Plan,
    name: &str,
    state: &mut State,
    snapshot: &Snapshot,
    budget: &Budget,
    now: Timestamp,
) -> (Answer, RequestStatus) {
    let mut status = RequestStatus::default();
    let answers = || {
        snapshot
            .approvals(&delegation.uid)
            .take_while(|_| budget.spend(20))
            .filter(|it| it.namespace == delegation.namespace && it.spec.policy.name == name)
    };
    if let Some(ApprovalSpec { approver, reason, .. }) =
        answers().map(|it| &it.spec).find(|it| it.decision == Decision::Deny)
    {
        let reason = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
        return (Answer::Denied(Problem::new("Denied", plain(&format!("Denied by {approver}{reason}")))), status);
    }
    let Some(policy) = snapshot.policies.get(name) else {
        let message = format!(
            "spec.policy: there is no DelegationPolicy {name}, or it is stalled: `sad request` lists those that you may use"
        );
        return (Answer::Unfit(Problem::new("PolicyNotFound", message)), status);
    };
    let (spec, armed) = (judged(&delegation.spec), state.basis.is_some());
    let deadline = Some(policy.timeout.after(delegation.born, &TimeZone::UTC)).filter(|_| !armed);
    let mut approvers: BTreeMap<&str, Timestamp> = BTreeMap::new();
    for approval in answers().filter(|it| counts(it, delegation, policy, &spec)) {
        approvers
            .entry(&approval.spec.approver)
            .and_modify(|first| *first = approval.given.min(*first))
            .or_insert(approval.given);
    }
    let mut times: Vec<Timestamp> = approvers.values().copied().collect();
    times.sort_unstable();
    let approved_at = policy.approvals.checked_sub(1).map_or(Some(delegation.written), |last| times.get(last).copied());
    let approved_at = approved_at.map(|at| if armed { at } else { at.max(policy.written) });
    status.policy_uid = policy.uid.to_string();
    status.needed = policy.approvals as u32;
    status.approvers = approvers.keys().map(|approver| (*approver).into()).collect();

    // An answer that has not been read may be a denial, or an approval in time.
    snapshot.unread(&delegation.namespace, Content::Approvals).into_iter().for_each(|it| budget.refuse(it.clone()));
    if let Some(problem) = budget.refusal() {
        return (Answer::Unfit(problem), status);
    }
    if deadline.is_some_and(|deadline| approved_at.unwrap_or(now) >= deadline) {
        return (Answer::Denied(Problem::new(TIMED_OUT, "It was not approved in time: ask again")), status);
    }
    let breaches = policy.breaches(&delegation.spec, plan, &snapshot.home, budget);
    if !breaches.is_empty() {
        return (Answer::Unfit(unfit(name, &breaches)), status);
    }
    let (start, end) = extent(plan, state, now);
    let earlier =
        state.approved.as_ref().filter(|earlier| earlier.spec != spec && earlier.terms == terms(&delegation.spec));
    let earlier = earlier
        .filter(|it| *it.policy == *policy.uid && it.approvers.len() >= policy.approvals && state.window().is_some());
    let earlier_end = earlier.and_then(|it| it.end).filter(|end| policy.overrun(start, Some(*end)).is_none());
    let problem = match (policy.overrun(start, end), approved_at) {
        (Some(overrun), _) => unfit(name, &[overrun]),
        // An approval that came after the approved window had ended would restart it.
        (None, Some(at)) if earlier_end.is_none_or(|end| at < end) => {
            let (policy, terms, approvers) =
                (status.policy_uid.clone(), terms(&delegation.spec), status.approvers.clone());
            state.approved = Some(Box::new(Approved { policy, spec, terms, approvers, end }));
            return (Answer::Approved(at), status);
        }
        (None, _) => {
            (status.pending, status.deadline) = (true, deadline);
            let (missing, Delegation { name, namespace, .. }) =
                (policy.approvals.saturating_sub(times.len()), delegation);
            Problem::new(
                AWAITING,
                format!("It needs {} from: sad approve {name} -n {namespace}", count(missing, "approval")),
            )
        }
    };
    let answer = match earlier_end {
        Some(end) => Answer::RunsOn { end, problem },
        None if status.pending => Answer::Pending(problem),
        None => Answer::Unfit(problem),
    };
    (answer, status)
}

/// The reason of a request that waits for a person to answer.
pub const AWAITING: &str = "AwaitingApproval";
/// The reasons of a request that is denied, and not by a person.
pub const TIMED_OUT: &str = "ApprovalTimedOut";
pub const TOO_SOON: &str = "Cooldown";

fn counts(approval: &Approval, delegation: &Delegation, policy: &Policy, spec: &str) -> bool {
    approval.spec.decision == Decision::Approve
        && *approval.spec.policy.uid == *policy.uid
        && approval.judged.as_deref() == Some(spec)
        && Some(&approval.spec.approver) != delegation.spec.requester.as_ref()
}
