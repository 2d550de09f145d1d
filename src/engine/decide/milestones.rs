//! What a change of status means to people. It is kept in the status, so that a relay that was away can still tell of it.

use jiff::Timestamp;

use super::{Verdict, answer::EXTENSION_DENIED, report::REVOCATION_FAILED};
use crate::{
    api::{DelegationStatus, Milestone, NoticeEvent, Phase},
    engine::{
        spec::{approval::judged, plan::Delegation},
        when::state::State,
    },
    text::clip,
};

/// Of each event, so that no other pushes one out.
const KEPT: usize = 3;
const MOST_PEOPLE: usize = 16;
const VERSION_LENGTH: usize = 12;

/// One change of status.
pub struct Step<'a> {
    pub delegation: &'a Delegation,
    pub state: &'a State,
    pub verdict: &'a Verdict,
    pub before: &'a DelegationStatus,
    pub after: &'a DelegationStatus,
}

pub fn after(step: &Step, now: Timestamp) -> Vec<Milestone> {
    let mut all = step.before.milestones.clone();
    for mut milestone in of_request(step).into_iter().chain(of_any(step)) {
        let same = |other: &&Milestone| other.event == milestone.event;
        // People may approve a version that a membership has approved in part.
        let repeats = |last: &Milestone| {
            last.version == milestone.version && last.people.is_empty() == milestone.people.is_empty()
        };
        if !milestone.version.is_empty() && all.iter().rfind(same).is_some_and(repeats) {
            continue;
        }
        let oldest = all.iter().position(|other| same(&other)).filter(|_| all.iter().filter(same).count() >= KEPT);
        oldest.into_iter().for_each(|place| drop(all.remove(place)));
        milestone.people = milestone.people.iter().take(MOST_PEOPLE).map(|name| clip(name, 256)).collect();
        all.push(Milestone { at: now, message: clip(&milestone.message, 600), ..milestone });
    }
    all
}

fn of_request(&Step { delegation, state, verdict, before, after }: &Step) -> Vec<Milestone> {
    let is_edited = before.observed_generation != after.observed_generation;
    let Some(request) =
        after.request.as_ref().filter(|_| is_edited || before.request != after.request || before.phase != after.phase)
    else {
        return Vec::new();
    };
    let spec = judged(&delegation.spec);
    let approved =
        state.approved.as_ref().filter(|it| it.spec == spec && (!request.pending || it.membership.is_some()));
    let team =
        approved.and_then(|approved| approved.membership.as_ref()).map(|it| format!("As a member of team:{}", it.team));
    let by_people = approved.filter(|it| request.needed > 0 && it.membership.is_none()).map(|it| it.approvers.clone());
    let breaks_glass = approved.is_some() && request.needed == 0 && team.is_none() && verdict.phase == Phase::Active;
    let version: String = spec.chars().take(VERSION_LENGTH).collect();
    let milestone = |event| Milestone { event, version: version.clone(), ..Milestone::default() };
    // An approval can come before a status has said that it waits. Undoing an edit asks for nothing.
    let was_approved = before.milestones.iter().any(|it| it.event == NoticeEvent::Approved && it.version == version);
    let is_requested = request.pending || (by_people.is_some() && !was_approved);
    let mut all = Vec::new();
    all.extend(is_requested.then(|| milestone(NoticeEvent::Requested)));
    all.extend(by_people.map(|people| Milestone { people, ..milestone(NoticeEvent::Approved) }));
    all.extend(team.map(|message| Milestone { message, ..milestone(NoticeEvent::Approved) }));
    let refusal = verdict.problems.iter().find(|problem| problem.reason == EXTENSION_DENIED);
    all.extend(refusal.map(|it| Milestone { message: it.message.clone(), ..milestone(NoticeEvent::Denied) }));
    all.extend(breaks_glass.then(|| milestone(NoticeEvent::BreakGlass)));
    all
}

fn of_any(&Step { verdict, before, after, .. }: &Step) -> Vec<Milestone> {
    let milestone = |event, message: &str| Milestone { event, message: message.into(), ..Milestone::default() };
    // What has its present reason, and did not before.
    let turned = |kind: &str| {
        after.condition(kind).filter(|now| before.condition(kind).is_none_or(|then| then.reason != now.reason))
    };
    let mut all = Vec::new();
    // The denial of an extension has a version.
    if verdict.phase == Phase::Denied
        && !before.milestones.iter().any(|it| it.event == NoticeEvent::Denied && it.version.is_empty())
        && before.phase != Phase::Denied
    {
        all.push(milestone(NoticeEvent::Denied, verdict.problems.first().map_or("", |problem| &problem.message)));
    }
    all.extend(turned("Stalled").map(|stalled| milestone(NoticeEvent::Stalled, &stalled.message)));
    all.extend(
        turned("Ready")
            .filter(|ready| ready.reason == REVOCATION_FAILED)
            .map(|ready| milestone(NoticeEvent::Overdue, &ready.message)),
    );
    if let Some((then, now)) =
        before.windows.last().zip(after.windows.last()).filter(|(then, now)| then.start == now.start)
    {
        let people: Vec<String> =
            now.subjects.iter().filter(|it| then.subjects.binary_search(it).is_err()).cloned().collect();
        all.extend((!people.is_empty()).then(|| Milestone { people, ..milestone(NoticeEvent::Granted, "") }));
    }
    all
}
