//! Whether a request has the approvals that it needs.

use std::{cell::OnceCell, collections::BTreeMap, sync::Arc};

use jiff::{Timestamp, tz::TimeZone};

use super::{Case, requests::watches_for_close, rotas, votes::Votes};
use crate::{
    api::{DelegationSpec, Extension, Lends, Mode, RequestStatus, Trigger},
    digest,
    engine::{
        common::fault::{Fault, Problem},
        spec::{
            approval::{Approval, judged},
            plan::Delegation,
            policy::Policy,
        },
        time::{INSTANT, SECOND, earliest, plus, whole_second},
        what::preview::{Target, preview},
        when::state::{Approved, Membership, Stage, State},
    },
    text::{count, some},
};

/// The reason of a request that waits for a person to answer.
pub const AWAITING: &str = "AwaitingApproval";
/// The reasons of a request that is denied, and not by a person.
pub const TIMED_OUT: &str = "ApprovalTimedOut";
pub const TOO_SOON: &str = "Cooldown";
/// The reason of a request whose later end has been refused.
pub const EXTENSION_DENIED: &str = "ExtensionDenied";
/// The reason of a request whose edit leaves it no window to approve.
const WINDOW_PASSED: &str = "WindowPassed";

pub enum Answer {
    Denied(Problem),
    /// It does not fit its policy, or there is none.
    Unfit(Problem),
    /// It lacks approvals. Its status says whether it can be given them now.
    Unapproved(Problem),
    /// Since this time, and if by a membership that will end, until then.
    Approved {
        since: Timestamp,
        until: Option<Timestamp>,
        problem: Option<Problem>,
    },
    /// The membership that it was approved by has ended.
    Lapsed,
    /// Only its end has been edited. The window that was approved runs on until `end`.
    RunsOn {
        end: Timestamp,
        problem: Option<Problem>,
    },
}

pub fn unfit(name: &str, faults: &[Fault]) -> Problem {
    Problem::new("OutsidePolicy", format!("The policy {name} does not allow this. {}", some(faults, 5)))
}

pub fn too_soon(policy: &str, free: Timestamp) -> Problem {
    // Rounded up, so that asking at the time that is shown works.
    let free = whole_second(plus(free, SECOND - INSTANT));
    let message = format!(
        "The cooldown of the policy {policy} lets this requester open no other window before {free}: ask for one from then"
    );
    Problem::new(TOO_SOON, message)
}

/// Judges a request under the policy `name`, and notes in `state` what has been approved.
pub(super) fn answer(case: &Case, name: &str, state: &mut State) -> (Answer, RequestStatus) {
    let votes = Votes::under(name, case.delegation, case.snapshot, &case.context.budget);
    if let Some(denial) = votes.denial() {
        return (Answer::Denied(denial), RequestStatus::default());
    }
    let spec = judged(&case.delegation.spec);
    votes.supersede_all_but(Some(&spec), &mut state.superseded);
    let Some(policy) = case.snapshot.policies.get(name) else {
        let message = format!(
            "spec.policy: there is no DelegationPolicy {name}, or it is stalled: `sad request` lists those that you may use"
        );
        return (Answer::Unfit(Problem::new("PolicyNotFound", message)), RequestStatus::default());
    };
    let hearing = Hearing::new(case, name, policy, spec, &votes, state);
    let mut status = RequestStatus {
        policy_uid: policy.uid.to_string(),
        needed: policy.approvals as u32,
        ..RequestStatus::default()
    };
    let answer = hearing.conclude(&votes, state, &mut status);
    (answer, status)
}

/// One request before its policy.
struct Hearing<'a> {
    case: &'a Case<'a>,
    name: &'a str,
    policy: &'a Policy,
    /// The fingerprint of the spec as it is now.
    spec: String,
    /// Whose approvals of this spec have taken effect already. Neither a later change to a role voids those, nor an
    /// edit that is undone.
    settled: Vec<String>,
    /// When those took effect. The same people may have older approvals of it, which must not move its window.
    settled_at: Option<Timestamp>,
    /// When the round was armed, or its window was due, that another version has begun and this one would take over.
    inherited_round: Option<Timestamp>,
    /// Why this spec's later end may not be approved.
    refusal: Option<Problem>,
    lends: OnceCell<Arc<Lends>>,
}

impl<'a> Hearing<'a> {
    fn new(case: &'a Case, name: &'a str, policy: &'a Policy, spec: String, votes: &Votes, state: &State) -> Self {
        let is_by_people = |it: &Approved| it.spec == spec && *it.policy == *policy.uid && it.membership.is_none();
        let settled = state.approved.as_deref().filter(|it| is_by_people(it));
        // Once an extension has been approved, only a denial of the whole request ends it.
        let refusal = votes.extension_denial(&spec).filter(|_| settled.is_none());
        Self {
            refusal: refusal.map(|by| Problem::new(EXTENSION_DENIED, format!("The extension was denied by {by}"))),
            settled: settled.map(|it| it.approvers.clone()).unwrap_or_default(),
            settled_at: settled.and_then(|it| it.since),
            inherited_round: inherited_round(&case.delegation.spec, state),
            lends: OnceCell::new(),
            case,
            name,
            policy,
            spec,
        }
    }

    fn conclude(&self, votes: &Votes, state: &mut State, status: &mut RequestStatus) -> Answer {
        let Case { delegation, plan, snapshot, now, .. } = *self.case;
        let (policy, budget) = (self.policy, &*self.case.context.budget);
        let approvers = self.approvers(votes, state);
        let by_people = last_needed(&approvers, policy.approvals).map(|at| at.max(self.settled_at.unwrap_or(at)));
        status.approvers = approvers.into_keys().collect();
        if let Some(problem) = snapshot.unread_denials(&delegation.namespace, self.name) {
            budget.refuse(problem.clone());
        }
        if let Some(problem) = budget.refusal() {
            return Answer::Unfit(problem);
        }

        let (start, end) = self.case.asked(state).extent(now);
        let earlier_end = self.earlier_end(start, state);
        let (membership, member_since) = match by_membership(self.case, policy, state, by_people, start, earlier_end) {
            Ok(basis) => basis.unzip(),
            Err(answer) => return answer,
        };
        let until = membership.as_ref().and_then(|it| it.until);
        let earlier_end = earlier_end.and_then(|end| earliest(Some(end), until));
        status.auto_approved_team = membership.as_ref().map(|it| it.team.clone()).unwrap_or_default();
        let approved_at = self.approved_at(by_people, member_since, state);
        if self.timeout(state).is_some_and(|timeout| approved_at.unwrap_or(now) >= timeout) {
            return Answer::Denied(Problem::new(TIMED_OUT, "It was not approved in time: ask again"));
        }
        let breaches = policy.breaches(&delegation.spec, plan, &snapshot.system, budget);
        if !breaches.is_empty() {
            return Answer::Unfit(unfit(self.name, &breaches));
        }
        if earlier_end.is_none()
            && let Some(answer) = self.too_late(approved_at.unwrap_or(now), state)
        {
            return answer;
        }
        if let Some(overrun) = policy.overrun(start, end) {
            let problem = unfit(self.name, &[overrun]);
            return match earlier_end {
                Some(end) => Answer::RunsOn { end, problem: Some(problem) },
                None => Answer::Unfit(problem),
            };
        }

        // An approval that came after the approved window had ended would restart it.
        if let Some(since) = approved_at.filter(|at| earlier_end.is_none_or(|end| *at < end)) {
            state.approved = Some(Box::new(Approved {
                policy: status.policy_uid.clone(),
                spec: self.spec.clone(),
                terms: terms(&delegation.spec),
                approvers: status.approvers.clone(),
                end,
                since: Some(since),
                membership,
            }));
            // People may approve what lies past the shift.
            let has_approvers = policy.approvals > 0;
            let asks_more = has_approvers && self.ask_for_more(until, end, status);
            return Answer::Approved { since, until, problem: self.refusal.clone().filter(|_| asks_more) };
        }
        let Some(earlier_end) = earlier_end else { return self.wait_for_approval(start, state, status) };
        if !self.ask_for_more(Some(earlier_end), end, status) {
            // It asks for no more than was approved.
            status.approvers = state.approved.as_ref().map(|it| it.approvers.clone()).unwrap_or_default();
            return Answer::RunsOn { end: earlier_end, problem: None };
        }
        let problem = self.refusal.clone().unwrap_or_else(|| self.awaiting(status));
        Answer::RunsOn { end: earlier_end, problem: Some(problem) }
    }

    fn lends(&self) -> &Arc<Lends> {
        let Case { delegation, plan, snapshot, context, .. } = *self.case;
        self.lends.get_or_init(|| {
            let here = [Target { name: "", snapshot: Some(snapshot) }];
            let targets = if delegation.spec.clusters.is_some() { &context.remotes[..] } else { &here };
            let mut lends = preview(plan, self.policy.approvals, snapshot, targets, &context.budget);
            // While an approver reads this version, the requester can go back to the other and have it open.
            if let Some(round) = self.inherited_round {
                lends.digest = digest::of_value(&(&lends.digest, round), 32);
            }
            Arc::new(lends)
        })
    }

    /// Whose approvals count, and when each was given.
    fn approvers(&self, votes: &Votes, state: &State) -> BTreeMap<String, Timestamp> {
        if self.refusal.is_some() {
            return BTreeMap::new();
        }
        let still_holds = |approval: &Approval| {
            let is_superseded = state.superseded.includes(&self.spec, approval.given);
            let saw_these_rules = || approval.spec.shown.as_ref().is_none_or(|shown| *shown == self.lends().digest);
            self.settled.contains(&approval.spec.approver) || (!is_superseded && saw_these_rules())
        };
        let mut approvers = votes.approvers(self.policy, &self.spec, still_holds);
        // An approval that has been counted before may only have been left unread, which must end no window.
        if self.case.snapshot.has_unread_answers(&self.case.delegation.namespace) {
            for approver in &self.settled {
                approvers.entry(approver.clone()).or_insert(self.case.delegation.created);
            }
        }
        approvers
    }

    /// When this spec came to have all that it needs, if it has.
    fn approved_at(
        &self,
        by_people: Option<Timestamp>,
        member_since: Option<Timestamp>,
        state: &State,
    ) -> Option<Timestamp> {
        let breaks_glass = (self.policy.approvals == 0).then_some(Timestamp::MIN);
        let unasked = member_since.or(breaks_glass).map(|at| at.max(self.case.delegation.written));
        let at = by_people.or(unasked)?;
        Some(if is_armed(state) { at } else { at.max(self.policy.written) })
    }

    /// When it is denied for want of a first approval.
    fn timeout(&self, state: &State) -> Option<Timestamp> {
        (!is_armed(state)).then(|| self.policy.timeout.after(self.case.delegation.born, &TimeZone::UTC))
    }

    /// The answer to a spec whose window has passed before it was approved. Break-glass waits for nobody, and completes.
    fn too_late(&self, at: Timestamp, state: &State) -> Option<Answer> {
        let is_approved = state.approved.as_ref().is_some_and(|it| it.spec == self.spec);
        if is_approved || self.policy.approvals == 0 || !self.case.asked(state).is_too_late(at) {
            return None;
        }
        // One that was booked before is not lost by an edit that can be undone.
        Some(if is_armed(state) {
            let message = "The window that this edit asks for has passed. A time of day counts from when the request was made, so write a date";
            Answer::Unfit(Problem::new(WINDOW_PASSED, message))
        } else {
            Answer::Denied(Problem::new(
                TIMED_OUT,
                "The window that it asks for passed before it was approved: ask again",
            ))
        })
    }

    /// If only its end has been edited since it was approved: when the window that was approved ends.
    fn earlier_end(&self, start: Timestamp, state: &State) -> Option<Timestamp> {
        let earlier = state.approved.as_ref().filter(|earlier| earlier.spec != self.spec)?;
        let has_same_terms = earlier.terms == terms(&self.case.delegation.spec) && *earlier.policy == *self.policy.uid;
        let suffices = earlier.approvers.len() >= self.policy.approvals || earlier.membership.is_some();
        let is_booked = matches!(state.stage, Stage::Waiting { .. }) && !self.case.plan.timing.openers.has_events();
        let has_known_window = is_booked || state.window().is_some();
        let fits = |end: &Timestamp| self.policy.overrun(start, Some(*end)).is_none();
        earlier.end.filter(|end| has_same_terms && suffices && has_known_window && fits(end))
    }

    /// Puts the time between the two ends to the approvers. Returns false if there is none.
    fn ask_for_more(&self, approved: Option<Timestamp>, asked: Option<Timestamp>, status: &mut RequestStatus) -> bool {
        let Some((from, until)) = approved.zip(asked).filter(|(from, until)| from < until) else { return false };
        let denied = self.refusal.is_some();
        status.extension = Some(Extension { from, until, denied });
        if !denied && !self.case.delegation.spec.suspend {
            self.offer(status);
        }
        true
    }

    /// It is offered to approvers only if approving it now would give access.
    fn wait_for_approval(&self, start: Timestamp, state: &State, status: &mut RequestStatus) -> Answer {
        let Case { delegation, plan, now, .. } = *self.case;
        let last_chance = self.case.asked(state).fixed_end(now).filter(|_| state.window().is_none());
        status.deadline = earliest(self.timeout(state), last_chance);
        if let Some(problem) = &self.refusal {
            return Answer::Unapproved(problem.clone());
        }
        if delegation.spec.suspend {
            let message = "It is suspended, so an approval would give no access: make another request";
            return Answer::Unapproved(Problem::new("Suspended", message));
        }
        if let Some(why) = self.why_window_cannot_resume(state) {
            return Answer::Unapproved(Problem::new(WINDOW_PASSED, why));
        }
        if let Some(free) = self.case.cooldown_end(state)
            && !plan.timing.openers.has_events()
            && start < free
        {
            return Answer::Unapproved(too_soon(self.name, free));
        }
        self.offer(status);
        Answer::Unapproved(self.awaiting(status))
    }

    /// A request has one window. If that is open, this is why an approval would only end it.
    fn why_window_cannot_resume(&self, state: &State) -> Option<&'static str> {
        let Case { delegation, plan, now, .. } = *self.case;
        state.window()?;
        let (_, end) = self.case.asked(state).extent(now);
        if plan.timing.closers.has_events() && (state.lost_track || watches_for_close(delegation, state)) {
            Some("An event may close its window unseen while it waits for approval: make another request")
        } else if plan.timing.not_before.is_some_and(|first| first > now) {
            Some(
                "Its window has opened already, so spec.notBefore cannot put it off: undo that edit, or make another request",
            )
        } else if end.is_some_and(|end| end <= now) {
            Some("The end that this edit asks for has passed: undo that edit, or make another request")
        } else {
            None
        }
    }

    fn offer(&self, status: &mut RequestStatus) {
        status.pending = true;
        status.lends = Some(self.lends().clone());
    }

    fn awaiting(&self, status: &RequestStatus) -> Problem {
        let Delegation { name, namespace, .. } = self.case.delegation;
        let missing = count(self.policy.approvals.saturating_sub(status.approvers.len()), "approval");
        Problem::new(AWAITING, format!("It needs {missing} from: sad approve {name} -n {namespace}"))
    }
}

fn is_armed(state: &State) -> bool {
    state.basis.is_some()
}

/// See [`Hearing::inherited_round`]. An extension inherits nothing: its approver is shown the window that it lengthens.
fn inherited_round(spec: &DelegationSpec, state: &State) -> Option<Timestamp> {
    let in_force = state.approved.as_ref()?;
    match &state.stage {
        _ if in_force.terms == terms(spec) => None,
        Stage::Waiting { armed } => Some(*armed),
        Stage::Open(window) => Some(window.due),
        _ => None,
    }
}

/// When the last of the approvals that are needed was given.
fn last_needed(approvers: &BTreeMap<String, Timestamp>, needed: usize) -> Option<Timestamp> {
    let mut times: Vec<Timestamp> = approvers.values().copied().collect();
    times.sort_unstable();
    times.get(needed.checked_sub(1)?).copied()
}

/// The fingerprint of a spec, less the times that end the window.
fn terms(spec: &DelegationSpec) -> String {
    let mut spec = DelegationSpec { deletion_time: None, max_duration: None, not_after: None, ..spec.clone() };
    let is_event = |trigger: &Trigger| !matches!(&*trigger.kind, "Time" | "Cron");
    // Beside an event that must hold too, a time could keep that event from closing the window.
    if spec.deletion_trigger_mode == Some(Mode::Any) || !spec.deletion_triggers.iter().any(is_event) {
        spec.deletion_triggers.retain(is_event);
    }
    judged(&spec)
}

/// The membership that stands in for approval, and since when. People's approval goes first, since it lasts past a
/// shift. The error is the answer for a request that was approved by a membership, and is no longer.
fn by_membership(
    case: &Case,
    policy: &Policy,
    state: &State,
    by_people: Option<Timestamp>,
    start: Timestamp,
    earlier_end: Option<Timestamp>,
) -> Result<Option<(Membership, Timestamp)>, Answer> {
    let before = state.approved.as_ref().and_then(|approved| approved.membership.as_ref());
    // What comes after its end, be it an approval or a new shift, would restart it.
    if before.and_then(|before| before.until).is_some_and(|until| until <= by_people.unwrap_or(case.now)) {
        return Err(Answer::Lapsed);
    } else if by_people.is_some() {
        return Ok(None);
    }
    // It takes the place of no window that people have approved for longer.
    let needed = start.max(case.now).max(earlier_end.filter(|_| before.is_none()).unwrap_or(start));
    let requester = case.delegation.spec.requester.as_deref().unwrap_or_default();
    let found = rotas::membership(policy, requester, case.snapshot, case.clock());
    match (found.filter(|(membership, _)| membership.until.is_none_or(|until| until > needed)), before) {
        (None, Some(Membership { team, .. })) if !case.snapshot.teams.contains_key(team) => {
            Err(Answer::Unfit(Problem::new("TeamNotFound", format!("there is no Team {team}, or it is stalled"))))
        }
        (None, Some(_)) => Err(Answer::Lapsed),
        (found, _) => Ok(found),
    }
}
