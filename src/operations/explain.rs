//! Why a delegation is or is not active, and what happens next. None of it is escaped.

use jiff::Timestamp;

use super::{
    Lines,
    teams::{RotaView, rotas_of},
    view::{NO_CONTROLLER, View},
    wording::{calendar, describe},
};
use crate::{
    api::{Phase, Shift, TriggerStatus},
    cluster::Api,
    engine::{rbac::subject::Subject, time::Period},
    text::{count, some},
};

pub const ATTENTION: &str = "Needs attention";
pub const EXTENSION: &str = "Extension";
pub const TERMS: &str = "Terms";

/// Each title that has something under it, with its lines.
pub async fn sections(api: &Api, view: &View, now: Timestamp) -> Vec<(String, Lines)> {
    let (status, mut all) = (&view.status, Vec::new());
    let mut section = |title: &str, mut lines: Lines| {
        lines.retain(|(_, text)| !text.is_empty());
        all.extend((!lines.is_empty()).then(|| (title.to_owned(), lines)));
    };
    let warnings = status.warnings.iter().map(|warning| ("Warning", warning.clone()));
    section(
        ATTENTION,
        view.trouble().map(|trouble| ("Problem", trouble.to_owned())).into_iter().chain(warnings).collect(),
    );
    section(TERMS, describe::terms(view));
    for (name, rota) in rotas_of(api, Some(view).filter(|_| !status.phase.is_over())).await {
        let lines = rota.map_or_else(|why| vec![("Unknown", why.to_string())], |rota| on_call(&rota, view, now));
        section(&format!("On call in team:{name}"), lines);
    }
    if let Some(team) =
        status.request.as_ref().map(|request| &request.auto_approved_team).filter(|team| !team.is_empty())
    {
        section(
            "Approvals",
            vec![("Needed", format!("none, for as long as the requester is a member of team:{team}"))],
        );
    } else if let Some(request) = status.request.as_ref().filter(|request| request.needed > 0) {
        let deadline = request.deadline.map(|at| calendar::moment_from(now, at, &view.zone())).unwrap_or_default();
        section(
            if request.extension.is_some() { "Approvals of the extension" } else { "Approvals" },
            vec![
                ("Needed", request.needed.to_string()),
                ("Given by", request.approvers.join(", ")),
                ("Deadline", deadline),
            ],
        );
    }
    section(EXTENSION, vec![("Asked", describe::extension(view, now).unwrap_or_default())]);
    let progress = |triggers: &[TriggerStatus]| triggers.iter().map(|trigger| progress(trigger, view, now)).collect();
    section(&format!("Triggers of round {}", status.round), progress(&status.triggers));
    // They would show the end that is only asked for.
    if status.extension().is_none() {
        section(&format!("Deletion triggers of round {}", status.round), progress(&status.deletion_triggers));
    }
    let clusters = status.clusters.iter().map(|cluster| {
        let state = if cluster.message.is_empty() {
            count(cluster.bindings as usize, "binding")
        } else {
            cluster.message.clone()
        };
        ("Cluster", format!("{}: {state}", cluster.name))
    });
    section("Clusters", clusters.collect());
    let holders =
        status.windows.last().filter(|window| window.end.is_none()).map(|window| ("To", some(&window.subjects, 20)));
    let bindings = status.bindings.iter().take(20).map(|binding| {
        let place = if binding.namespace.is_empty() { describe::CLUSTER } else { &binding.namespace };
        let cluster = Some(binding.cluster.clone()).filter(|name| !name.is_empty());
        ("Binding", format!("{} in {place}{}", binding.role, describe::on(cluster.as_slice())))
    });
    let more = (status.binding_count > 20).then(|| ("", format!("and {} more", status.binding_count - 20)));
    section("Lent in this window", holders.into_iter().chain(bindings).chain(more).collect());
    all
}

fn on_call(rota: &RotaView, view: &View, now: Timestamp) -> Vec<(&'static str, String)> {
    let (zone, shifts) = (
        view.shown_in.clone().or(rota.rota.zone.clone()).unwrap_or_else(|| view.zone()),
        rota.shifts(Period { start: now, end: Timestamp::MAX }, now),
    );
    let (present, coming): (Vec<&Shift>, Vec<&Shift>) = shifts.iter().partition(|shift| shift.start <= now);
    let line = |label: &'static str, shift: &Shift, word: &str, at: Timestamp| {
        let is_revoked = view.plan().is_some_and(|plan| plan.is_revoked(&Subject::user(&shift.user)));
        let note = if is_revoked { " (revoked here)" } else { "" };
        (label, format!("{}{note}, {word} {}", shift.user, calendar::moment_from(now, at, &zone)))
    };
    let mut lines: Vec<_> = present.iter().map(|shift| line("Now", shift, "until", shift.end)).collect();
    lines.extend(present.is_empty().then(|| ("Now", "nobody".into())));
    lines.extend(coming.iter().take(3).map(|shift| line("Next", shift, "from", shift.start)));
    lines.push(("Calendar", rota.health(now).message));
    lines
}

/// It follows the delegation's name.
pub fn headline(view: &View, now: Timestamp) -> String {
    let status = &view.status;
    let after = || {
        status
            .next_start
            .map(|at| format!(". The next window opens {}", calendar::moment_from(now, at, &view.zone())))
            .unwrap_or_default()
    };
    let late = |at: Option<Timestamp>| at.is_some_and(|at| at.duration_until(now).as_secs() > 5);
    match status.phase {
        _ if !view.is_observed() => format!("has not been acted on as it is now: {NO_CONTROLLER}"),
        Phase::Active | Phase::Waiting if late(status.window_end.or(status.next_start)) => {
            format!("is overdue for its next change: {NO_CONTROLLER}")
        }
        Phase::Active if status.condition("Active").is_some_and(|active| active.reason == "RevocationPending") => {
            "should have ended, but its access may remain".into()
        }
        Phase::Active if view.is_active() => format!("is active {}{}", describe::next(view, now), after()),
        Phase::Active => {
            format!("gives no access. {}", status.condition("Active").map_or("", |active| &active.message))
        }
        Phase::Waiting if status.condition("Stalled").is_some() => "is stalled, and gives no access".into(),
        Phase::Waiting if status.next_change == "never opens" => "is not active, and no window will open".into(),
        Phase::Waiting => format!("is not active. It gives access {}", describe::next(view, now)),
        Phase::Suspended if view.delegation.spec.policy.is_some() => "is suspended, and gives no access".into(),
        Phase::Suspended => "is suspended, and gives no access until spec.suspend is unset".into(),
        Phase::Completed => match status.windows.last().and_then(|window| window.end) {
            Some(end) => format!("has completed. Its access ended {}", calendar::moment(end, &view.zone())),
            None => "has completed: it has no rounds, or no time, left".into(),
        },
        Phase::Revoked => "is revoked, for good".into(),
        Phase::Invalid => "is invalid, and gives no access".into(),
        Phase::PendingApproval if status.is_pending() => "waits for approval".into(),
        Phase::PendingApproval => "cannot be approved now".into(),
        Phase::Denied => "is denied, for good".into(),
    }
}

fn progress(trigger: &TriggerStatus, view: &View, now: Timestamp) -> (&'static str, String) {
    let detail = match (trigger.due_at, trigger.count.zip(trigger.needed)) {
        (Some(at), _) => calendar::moment_from(now, at, &view.zone()),
        (None, Some((count, needed))) => format!("{count} of {needed} seen"),
        (None, None) => "never".into(),
    };
    let satisfied = trigger.satisfied || trigger.due_at.is_some_and(|at| at <= now);
    (if satisfied { "Satisfied" } else { "Waiting" }, format!("{}: {detail}", trigger.trigger))
}
