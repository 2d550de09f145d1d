//! Turns a verdict, and the bindings that really exist, into a status.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{
    Verdict,
    milestones::{self, Step},
    round_number,
};
use crate::{
    api::{BindingStatus, ClusterStatus, Condition, DelegationStatus, Phase, TriggerStatus, WindowRecord},
    engine::{
        common::{fault::Problem, limits::MAX_STATUS_BYTES},
        rbac::{
            binding::{Binding, BindingKey, Grant},
            subject::Subject,
        },
        spec::{
            plan::Delegation,
            timing::{Side, Timing},
        },
        time::{Time, whole_second},
        when::{
            conditions::awaited,
            state::{Stage, State},
        },
    },
    text::{clip, count, plain, some},
};

const MAX_BINDINGS: usize = 2_000;
const MAX_WINDOWS: usize = 10;
/// The most bytes in one list of one window's record.
const MAX_LIST: usize = 8_000;

/// How a delegation stands once its writes have been tried.
#[derive(Clone, Copy)]
pub struct Outcome<'a> {
    pub delegation: &'a Delegation,
    pub state: &'a State,
    pub verdict: &'a Verdict,
    pub held: &'a [Held<'a>],
    pub clusters: &'a [ClusterStatus],
    /// Its writes that have failed.
    pub failures: &'a [Problem],
    pub now: Timestamp,
}

/// One of its bindings that exists.
pub struct Held<'a> {
    /// Empty for this one.
    pub cluster: &'a str,
    pub key: &'a BindingKey,
    pub binding: &'a Binding,
    /// Whether its role exists.
    pub works: bool,
}

/// Who holds what, and where, as the records spell it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extent {
    pub subjects: BTreeSet<String>,
    pub roles: BTreeSet<String>,
    /// `*` is the whole cluster.
    pub namespaces: BTreeSet<String>,
    pub clusters: BTreeSet<String>,
}

impl Extent {
    /// What one binding gives to `subjects`.
    pub fn of(key: &BindingKey, grant: &Grant, subjects: &[Subject]) -> Self {
        let (roles, namespaces) = ([role_label(grant)].into(), [key.place().to_owned()].into());
        Self {
            subjects: subjects.iter().map(ToString::to_string).collect(),
            roles,
            namespaces,
            clusters: BTreeSet::new(),
        }
    }

    pub fn add(&mut self, other: Self) {
        self.subjects.extend(other.subjects);
        self.roles.extend(other.roles);
        self.namespaces.extend(other.namespaces);
        self.clusters.extend(other.clusters);
    }

    /// Keeps the first `most` of each list.
    pub fn truncate(&mut self, most: usize) {
        for list in [&mut self.subjects, &mut self.roles, &mut self.namespaces, &mut self.clusters] {
            (most..list.len()).for_each(|_| drop(list.pop_last()));
        }
    }

    /// The part of this that `other` lacks, if there is any. Where only subjects differ, it names only those.
    pub fn beyond(&self, other: &Self) -> Option<Self> {
        match self.roles.is_subset(&other.roles) && self.namespaces.is_subset(&other.namespaces) {
            true => Some(Self { subjects: &self.subjects - &other.subjects, ..self.clone() })
                .filter(|it| !it.subjects.is_empty()),
            false => Some(self.clone()),
        }
    }
}

fn role_label(grant: &Grant) -> String {
    format!(
        "{}/{}",
        grant.role.kind(),
        if grant.is_lent_by("") { &grant.role.name } else { grant.role.original_name() }
    )
}

impl Outcome<'_> {
    /// Whether it has a binding on a cluster that has not been read.
    fn may_hold_unseen(&self) -> bool {
        self.clusters
            .iter()
            .any(|cluster| cluster.bindings > 0 && self.held.iter().all(|held| held.cluster != cluster.name))
    }

    fn holds_any(&self) -> bool {
        !self.held.is_empty() || self.verdict.unwritten.is_some() || self.may_hold_unseen()
    }

    fn extent(&self) -> Extent {
        let mut extent = self.verdict.unwritten.as_ref().map(|unwritten| unwritten.0.clone()).unwrap_or_default();
        let mut last_subjects = None;
        for Held { cluster, key, binding: Binding { grant, .. }, .. } in self.held {
            // Most bindings have the same subjects as the one before.
            let fresh = last_subjects.replace(&grant.subjects) != Some(&grant.subjects);
            extent.add(Extent::of(key, grant, if fresh { &grant.subjects } else { &[] }));
            extent.clusters.extend((!cluster.is_empty()).then(|| (*cluster).to_owned()));
        }
        extent
    }
}

/// The status, less its checkpoint and seal.
pub fn report(outcome: &Outcome, previous: &DelegationStatus) -> DelegationStatus {
    let Outcome { delegation, state, verdict, held, .. } = *outcome;
    let plan = delegation.plan.as_ref().ok();
    let live = verdict.current && !verdict.phase.is_over();
    let window = state.window().filter(|_| live);
    let mut status = DelegationStatus {
        // Access that could not be taken back is still access.
        phase: if outcome.holds_any() { Phase::Active } else { verdict.phase },
        clusters: outcome.clusters.to_vec(),
        observed_generation: delegation.generation,
        origin: plan.map(|plan| clip(&plain(&plan.origin.to_string()), 64)).unwrap_or_default(),
        destinations: plan.map(|plan| clip(&plain(&some(&plan.destinations, 3)), 64)).unwrap_or_default(),
        round: round_number(state),
        window_start: window.map(|window| window.start),
        window_end: window.and_then(|window| window.end),
        next_start: verdict.next_start,
        binding_count: held.len() as u64,
        bindings: held.iter().take(MAX_BINDINGS).map(binding_status).collect(),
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
        status.next_change = if status.is_pending() { "opens on approval" } else { "cannot be approved now" }.into();
    }
    if let Some(stall) = &verdict.stall {
        let closing =
            if outcome.holds_any() && window.is_some() { format!("; {}", status.next_change) } else { String::new() };
        status.next_change = format!("stalled ({}){closing}", stall.reason);
    }
    record_window(outcome, &mut status);
    status.conditions = conditions(outcome, &status, previous);
    status.milestones =
        milestones::after(&Step { delegation, state, verdict, before: previous, after: &status }, outcome.now);
    status
}

/// The reason of a delegation whose access could not be taken back.
pub const REVOCATION_FAILED: &str = "RevocationFailed";
/// The reason of a delegation whose bindings other software has copied.
pub const COPIED: &str = "Copied";

/// Roughly the memory that a status's history takes, past what an ordinary one does.
pub fn history_size(status: &DelegationStatus) -> u64 {
    let lists =
        status.windows.iter().flat_map(|it| [&it.subjects, &it.roles, &it.namespaces, &it.clusters, &it.approvers]);
    let texts = lists.flatten().chain(status.windows.iter().map(|it| &it.reason).filter(|it| !it.is_empty()));
    let noted = status.milestones.iter().flat_map(|it| it.people.iter().chain([&it.message]));
    // Twice, since a restart holds its text as well.
    2 * texts.chain(noted).map(|item| 56 + item.len() as u64).sum::<u64>().saturating_sub(3_000)
}

/// Drops what is only for people to read, the oldest and longest first, until the status fits in its object.
pub fn fit(status: &mut DelegationStatus) {
    while serde_json::to_vec(status).is_ok_and(|json| json.len() > MAX_STATUS_BYTES) {
        if status.bindings.len() > 20 {
            status.bindings.truncate(status.bindings.len() / 2);
        } else if status.windows.len() > 1 {
            let dropped = status.windows.len() / 2;
            status.windows.drain(..dropped);
            status.older_windows += dropped as u64;
        } else {
            (status.triggers, status.deletion_triggers, status.warnings, status.bindings) = Default::default();
            status.clusters.iter_mut().for_each(|cluster| cluster.message.clear());
            return;
        }
    }
}

fn binding_status(Held { cluster, key, binding, .. }: &Held) -> BindingStatus {
    let (cluster, namespace, name) = ((*cluster).into(), key.namespace.to_string(), key.name.to_string());
    BindingStatus {
        cluster,
        namespace,
        name,
        role: clip(&role_label(&binding.grant), 600),
        uid: binding.uid.to_string(),
    }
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
    let (Outcome { state, now, .. }, holds) = (*outcome, outcome.holds_any());
    let wanted = outcome.verdict.phase == Phase::Active;
    let (windows, extent) = (&mut status.windows, outcome.extent());
    // Each handover starts a record, so that the history says who had access when.
    let is_handed_over = |last: &WindowRecord| {
        outcome.verdict.follows_rota
            && !last.truncated
            && !outcome.may_hold_unseen()
            && !last.subjects.iter().eq(&extent.subjects)
    };
    let is_over = |last: &WindowRecord| !holds || (wanted && (last.round != state.round || is_handed_over(last)));
    if let Some(last) = windows.last_mut().filter(|last| last.end.is_none() && is_over(last)) {
        last.end = Some(now);
    }
    if !holds {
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
        merge(&mut record.subjects, extent.subjects);
        merge(&mut record.roles, extent.roles);
        merge(&mut record.namespaces, extent.namespaces);
        merge(&mut record.clusters, extent.clusters);
        merge(&mut record.approvers, state.approved.iter().flat_map(|approved| approved.approvers.clone()).collect());
        record.truncated |= cut;
        if let Some(membership) = state.approved.as_ref().and_then(|approved| approved.membership.as_ref()) {
            record.auto_approved_team.clone_from(&membership.team);
        }
        if record.reason.is_empty() {
            record.reason = outcome.delegation.spec.reason.clone().unwrap_or_default();
        }
    }
    let excess = windows.len().saturating_sub(MAX_WINDOWS);
    windows.drain(..excess);
    status.older_windows += excess as u64;
}

fn conditions(outcome: &Outcome, status: &DelegationStatus, previous: &DelegationStatus) -> Vec<Condition> {
    let Outcome { verdict, held, failures, .. } = *outcome;
    let conditions =
        Conditions { previous: &previous.conditions, generation: status.observed_generation, now: outcome.now };
    let condition =
        |kind: &str, holds: bool, reason: &str, message: &str| conditions.make(kind, holds, reason, message);
    let phase = verdict.phase.name();
    let troubles: Vec<&Problem> = failures.iter().chain(&verdict.stall).chain(&verdict.problems).collect();
    let message = troubles.iter().take(5).map(|problem| problem.message.as_str()).collect::<Vec<_>>().join("; ");
    let works = held.iter().any(|held| held.works) || verdict.unwritten.is_some() || outcome.may_hold_unseen();
    let means = if held.is_empty() {
        "Lent with no binding".into()
    } else {
        format!("Lent through {}", count(held.len(), "binding"))
    };

    let mut all =
        vec![condition("Ready", troubles.is_empty(), troubles.first().map_or(phase, |first| first.reason), &message)];
    all.push(match (works, verdict.phase == Phase::Active, troubles.first()) {
        (true, true, _) => condition("Active", true, "Granted", &means),
        (true, false, _) => condition("Active", true, "RevocationPending", &message),
        (false, true, Some(trouble)) => condition("Active", false, trouble.reason, &trouble.message),
        (false, true, None) if verdict.follows_rota => condition(
            "Active",
            false,
            "NothingToLend",
            "The window is open, but nobody is on call, the origin holds nothing in reach, or no namespace matches",
        ),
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
