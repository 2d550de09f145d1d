//! Turns a verdict, and the bindings that really exist, into a status.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{
    binding::{Binding, BindingKey},
    conditions::awaited,
    decide::{Verdict, round_number},
    fault::Problem,
    plan::Delegation,
    snapshot::{RoleKey, Snapshot},
    state::{Stage, State},
    time::{Time, whole_second},
    timing::{Side, Timing},
};
use crate::{
    api::{BindingStatus, Condition, DelegationStatus, Phase, TriggerStatus, WindowRecord},
    text::{clip, count, plain, some},
};

const MAX_BINDINGS: usize = 2_000;
const MAX_WINDOWS: usize = 10;
/// The most bytes in one list of one window's record.
const MAX_LIST: usize = 8_000;

/// How a delegation stands once its writes have been tried.
pub struct Outcome<'a> {
    pub delegation: &'a Delegation,
    pub state: &'a State,
    pub verdict: &'a Verdict,
    pub snapshot: &'a Snapshot,
    /// Its bindings that exist.
    pub held: &'a [(&'a BindingKey, &'a Binding)],
    /// Its writes that have failed.
    pub failures: &'a [Problem],
    pub now: Timestamp,
}

/// The status, less its checkpoint and seal.
pub fn report(outcome: &Outcome, previous: &DelegationStatus) -> DelegationStatus {
    let Outcome { delegation, state, verdict, held, .. } = *outcome;
    let plan = delegation.plan.as_ref().ok();
    let live = verdict.current && !verdict.phase.is_over();
    let window = state.window().filter(|_| live);
    let mut status = DelegationStatus {
        // Access that could not be taken back is still access.
        phase: if held.is_empty() { verdict.phase } else { Phase::Active },
        observed_generation: delegation.generation,
        origin: plan.map(|plan| clip(&plain(&plan.origin.to_string()), 64)).unwrap_or_default(),
        destinations: plan.map(|plan| clip(&plain(&some(&plan.destinations, 3)), 64)).unwrap_or_default(),
        round: round_number(state),
        window_start: window.map(|window| window.start),
        window_end: window.and_then(|window| window.end),
        next_start: verdict.next_start,
        binding_count: held.len() as u64,
        bindings: held.iter().take(MAX_BINDINGS).map(|(key, binding)| binding_status(key, binding)).collect(),
        warnings: plan.iter().flat_map(|plan| &plan.warnings).take(16).map(ToString::to_string).collect(),
        request: verdict.request.clone(),
        windows: previous.windows.clone(),
        older_windows: previous.older_windows,
        ..DelegationStatus::default()
    };
    if let Some(timing) = plan.map(|plan| &plan.timing).filter(|_| live) {
        show_progress(timing, outcome, &mut status);
    }
    if verdict.phase == Phase::PendingApproval {
        status.next_change = "opens on approval".into();
    }
    record_window(outcome, &mut status);
    status.conditions = conditions(outcome, &status, previous);
    status
}

fn binding_status(key: &BindingKey, binding: &Binding) -> BindingStatus {
    let (namespace, name) = (key.namespace.to_string(), key.name.to_string());
    BindingStatus { namespace, name, role: binding.grant.role.to_string(), uid: binding.uid.to_string() }
}

fn show_progress(timing: &Timing, outcome: &Outcome, status: &mut DelegationStatus) {
    let state = outcome.state;
    let each = |side: &Side, due: &dyn Fn(&Time) -> Option<Timestamp>| -> Vec<TriggerStatus> {
        let triggers = side.triggers.iter().map(|trigger| {
            let due_at = trigger.time().map_or_else(|| state.satisfied(trigger), due);
            let needed = trigger.event().map(|event| match (event.same_object, state.window()) {
                (true, Some(window)) => awaited(event, &window.objects).count() as u32,
                _ => event.needed,
            });
            TriggerStatus {
                trigger: clip(&trigger.label, 256),
                satisfied: due_at.is_some_and(|due| due <= outcome.now),
                due_at,
                count: needed.map(|_| state.progress.get(&trigger.id).map_or(0, |progress| progress.count)),
                needed,
            }
        });
        triggers.collect()
    };
    let local = |at: Timestamp| at.to_zoned_datetime(timing.zone.clone()).strftime("%Y-%m-%d %H:%M:%S %Z").to_string();
    let awaiting = |side: &Side| {
        side.events()
            .find(|(trigger, _)| state.satisfied(trigger).is_none())
            .map(|(_, event)| format!("{:?}{:?}", event.change, event.kind))
    };
    match &state.stage {
        Stage::Waiting { armed } => {
            status.triggers = each(&timing.openers, &|time| timing.opener_due(time, *armed, state.last_due));
            status.next_change = match (status.next_start, awaiting(&timing.openers)) {
                (Some(start), _) => format!("opens {}", local(start)),
                (None, Some(event)) => format!("opens on {event}"),
                (None, None) => "never opens".into(),
            };
        }
        Stage::Open(window) => {
            status.deletion_triggers = each(&timing.closers, &|time| timing.closer_due(time, window.due));
            status.next_change = match (window.end, awaiting(&timing.closers)) {
                (Some(end), None) => format!("closes {}", local(end)),
                (Some(end), Some(_)) => format!("closes by {}", local(end)),
                (None, Some(event)) => format!("closes on {event}"),
                (None, None) => "never closes".into(),
            };
        }
        _ => {}
    }
}

/// Keeps the history of access as it really was held, which a suspension or a failed write can make differ from
/// the schedule.
fn record_window(outcome: &Outcome, status: &mut DelegationStatus) {
    let Outcome { state, held, now, .. } = *outcome;
    let wanted = outcome.verdict.phase == Phase::Active;
    let windows = &mut status.windows;
    if let Some(last) = windows
        .last_mut()
        .filter(|last| last.end.is_none() && (held.is_empty() || (wanted && last.round != state.round)))
    {
        last.end = Some(now);
    }
    if held.is_empty() {
        return;
    }
    if windows.last().is_none_or(|last| last.end.is_some()) {
        windows.push(WindowRecord { round: state.round, start: now, ..WindowRecord::default() });
    }
    if let Some(record) = windows.last_mut() {
        let mut cut = false;
        let mut merge = |list: &mut Vec<String>, more: BTreeSet<String>| {
            let mut size: usize = list.iter().map(String::len).sum();
            let fresh: Vec<String> = more.into_iter().filter(|item| list.binary_search(item).is_err()).collect();
            for item in fresh {
                size += item.len();
                if size > MAX_LIST { cut = true } else { list.push(item) }
            }
            list.sort_unstable();
        };
        let mut subject_lists: Vec<_> = held.iter().map(|(_, binding)| &binding.grant.subjects).collect();
        subject_lists.dedup();
        merge(
            &mut record.subjects,
            subject_lists.into_iter().flat_map(|list| list.iter().map(ToString::to_string)).collect(),
        );
        merge(&mut record.roles, held.iter().map(|(_, binding)| binding.grant.role.to_string()).collect());
        merge(&mut record.namespaces, held.iter().map(|(key, _)| key.place().to_owned()).collect());
        merge(&mut record.approvers, state.approved.iter().flat_map(|approved| approved.approvers.clone()).collect());
        record.truncated |= cut;
        if record.reason.is_empty() {
            record.reason = outcome.delegation.spec.reason.clone().unwrap_or_default();
        }
    }
    let excess = windows.len().saturating_sub(MAX_WINDOWS);
    windows.drain(..excess);
    status.older_windows += excess as u64;
}

fn conditions(outcome: &Outcome, status: &DelegationStatus, previous: &DelegationStatus) -> Vec<Condition> {
    let Outcome { verdict, held, failures, snapshot, .. } = *outcome;
    let conditions =
        Conditions { previous: &previous.conditions, generation: status.observed_generation, now: outcome.now };
    let condition =
        |kind: &str, holds: bool, reason: &str, message: &str| conditions.make(kind, holds, reason, message);
    let phase = verdict.phase.name();
    let troubles: Vec<&Problem> = failures.iter().chain(&verdict.stall).chain(&verdict.problems).collect();
    let message = troubles.iter().take(5).map(|problem| problem.message.as_str()).collect::<Vec<_>>().join("; ");
    let works = held
        .iter()
        .any(|(key, binding)| snapshot.roles.contains_key(&RoleKey::of(&binding.grant.role, &key.namespace)));

    let mut all =
        vec![condition("Ready", troubles.is_empty(), troubles.first().map_or(phase, |first| first.reason), &message)];
    all.push(match (works, verdict.phase == Phase::Active, troubles.first()) {
        (true, true, _) => {
            condition("Active", true, "Granted", &format!("Lent through {}", count(held.len(), "binding")))
        }
        (true, false, _) => condition("Active", true, "RevocationPending", &message),
        (false, true, Some(trouble)) => condition("Active", false, trouble.reason, &trouble.message),
        (false, true, None) => condition(
            "Active",
            false,
            "NothingToLend",
            "The window is open, but the origin holds nothing in reach, or no destination or namespace matches",
        ),
        (false, false, _) => condition("Active", false, phase, ""),
    });
    // kstatus reads these only when they are true, so they are left out otherwise.
    all.extend(verdict.stall.iter().map(|stall| condition("Stalled", true, stall.reason, &stall.message)));
    all.extend(verdict.risk.iter().map(|risk| condition("MayOutliveWindow", true, "LastingRight", risk)));
    all
}

/// Makes conditions that keep their `lastTransitionTime` for as long as their status stays the same.
pub struct Conditions<'a> {
    pub previous: &'a [Condition],
    pub generation: i64,
    pub now: Timestamp,
}

impl Conditions<'_> {
    pub fn make(&self, kind: &str, holds: bool, reason: &str, message: &str) -> Condition {
        let status = if holds { "True" } else { "False" };
        let unchanged = self.previous.iter().find(|before| before.kind == kind && before.status == status);
        Condition {
            kind: kind.into(),
            status: status.into(),
            reason: reason.into(),
            message: clip(message, 4_000),
            last_transition_time: unchanged.map_or(whole_second(self.now), |before| before.last_transition_time),
            observed_generation: self.generation,
        }
    }
}
