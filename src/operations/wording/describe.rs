//! A delegation, in words. None of it is escaped: that is for whatever prints it.

use jiff::Timestamp;

use super::calendar;
use crate::{
    api::{Extension, Mode, Phase},
    engine::{
        decide::answer::{AWAITING, EXTENSION_DENIED},
        spec::{plan::Plan, timing::Side},
    },
    operations::view::View,
    text::some,
};

pub use crate::engine::spec::words::{CLUSTER, places, what};

pub fn who(plan: &Plan) -> String {
    let named = if plan.destinations.is_empty() { "nobody".into() } else { some(&plan.destinations, usize::MAX) };
    if plan.revoked.is_empty() { named } else { format!("{named} (revoked: {})", some(&plan.revoked, usize::MAX)) }
}

/// The other clusters that its spec chooses: each name, and the selector.
pub fn clusters(view: &View) -> Vec<String> {
    let choice = view.delegation.spec.clusters.as_deref().cloned().unwrap_or_default();
    choice.names.into_iter().chain(choice.selector.map(|selector| format!("[{selector}]"))).collect()
}

/// Such as ` on eu, us`. Nothing, for this cluster.
pub fn on(clusters: &[String]) -> String {
    if clusters.is_empty() { String::new() } else { format!(" on {}", some(clusters, 5)) }
}

fn side(side: &Side) -> String {
    let each = side.triggers.iter().map(|trigger| {
        match trigger.event().map(|event| (event.needed, event.condition.is_some())) {
            Some((needed @ 2.., true)) => format!("{} (on {needed} objects)", trigger.label),
            Some((needed @ 2.., false)) => format!("{} ({needed} times)", trigger.label),
            _ => trigger.label.clone(),
        }
    });
    each.collect::<Vec<_>>().join(if side.mode == Mode::Any { " or " } else { " and " })
}

/// Every field that bears on the access, for someone who must judge it.
pub fn terms(view: &View) -> Vec<(&'static str, String)> {
    let spec = &view.delegation.spec;
    let Some(plan) = view.plan() else { return vec![("Spec", view.stored.spec_text().into())] };
    let (timing, text) = (&plan.timing, |field: &Option<String>| field.clone().unwrap_or_default());
    let date = |at: Option<Timestamp>| at.map(|at| calendar::moment(at, &view.zone())).unwrap_or_default();
    let system = if spec.allow_system_namespaces { ", system namespaces too" } else { "" };
    let unapproved = if view.status.extension().is_some() { " (asked for, and not approved)" } else { "" };
    vec![
        ("Who", who(plan)),
        ("What", what(plan)),
        ("Where", format!("{}{system}", places(plan).join(", "))),
        ("Creates", if spec.create_namespaces { "the namespaces that are missing" } else { "" }.into()),
        ("Clusters", clusters(view).join(", ")),
        ("Enforced", if view.delegation.uses_authorizer() { "by the authorizer, with no binding" } else { "" }.into()),
        ("Except", spec.exclude_namespaces.join(", ")),
        ("Opens", side(&timing.openers)),
        ("Closes", side(&timing.closers) + unapproved),
        ("At most", spec.max_duration.as_ref().map(ToString::to_string).unwrap_or_default()),
        ("Not until", date(timing.not_before)),
        ("Ends by", date(timing.not_after)),
        (
            "Rounds",
            timing
                .rounds
                .map_or("forever".into(), |rounds| if rounds == 1 { String::new() } else { rounds.to_string() }),
        ),
        ("Zone", text(&spec.time_zone)),
        ("Paused", if spec.suspend { "it is suspended" } else { "" }.into()),
        ("Policy", text(&spec.policy)),
        ("Reason", text(&spec.reason)),
        ("Risk", view.status.condition("MayOutliveWindow").map(|risk| risk.message.clone()).unwrap_or_default()),
    ]
}

/// What the last status says will happen next, such as `until Mon 2027-01-04 18:00 UTC (in 2h)`.
pub fn next(view: &View, now: Timestamp) -> String {
    let (status, at) = (&view.status, |at| calendar::moment_from(now, at, &view.zone()));
    let by_event = view.plan().is_some_and(|plan| plan.timing.closers.has_events());
    match (status.phase, status.window_end, status.next_start) {
        (Phase::Active, Some(end), _) if by_event => format!("until an event closes it, or {}", at(end)),
        (Phase::Active, Some(end), _) => format!("until {}", at(end)),
        (Phase::Active, None, _) => if by_event { "until an event closes it" } else { "until it is revoked" }.into(),
        (_, _, Some(start)) if view.plan().is_some_and(may_open_sooner) => {
            format!("once an event opens it, or else from {}", at(start))
        }
        (_, _, Some(start)) => format!("from {}", at(start)),
        _ => "once its triggers are satisfied".into(),
    }
}

fn may_open_sooner(plan: &Plan) -> bool {
    plan.timing.openers.mode == Mode::Any && plan.timing.openers.has_events()
}

/// One sentence on who has what, where, and when. It promises only what will come with no more ado.
pub fn summary(view: &View) -> String {
    let Some(plan) = view.plan() else { return String::new() };
    let who = who(plan);
    let access = format!("{} in {}{}", what(plan), some(places(plan), 5), on(&clusters(view)));
    let when = next(view, Timestamp::now());
    // A booking stands whatever becomes of its extension.
    let is_sure = view.status.condition("Ready").is_none_or(|ready| {
        ready.is_true() || (view.status.extension().is_some() && [AWAITING, EXTENSION_DENIED].contains(&&*ready.reason))
    });
    match view.status.phase {
        _ if view.is_active() && plan.destinations.len() == 1 => format!("{who} has {access} {when}."),
        _ if view.is_active() => format!("{who} have {access} {when}."),
        Phase::Waiting if is_sure && view.status.next_change != "never opens" => {
            format!("{who} will have {access} {when}.")
        }
        Phase::PendingApproval => format!("{who} asks for {access}, and has none of it until that is approved."),
        _ => format!("{access} is not lent to {who} now: see `sad explain {}`.", view.arguments()),
    }
}

/// The same, for when its end has just moved. The summary of a booking gives only its start.
pub fn summary_with_end(view: &View) -> String {
    let is_booked = view.status.phase == Phase::Waiting && view.status.next_start.is_some();
    let asked = || view.extent(Timestamp::now())?.1;
    let end = view.status.extension().map(|extension| extension.from).or_else(asked).filter(|_| is_booked);
    let ends = end.map(|end| format!(" It ends by {}.", calendar::moment(end, &view.zone())));
    summary(view) + &ends.unwrap_or_default()
}

/// The later end that it asks for, and what has become of that.
pub fn extension(view: &View, now: Timestamp) -> Option<String> {
    let Extension { from, until, denied } = view.status.extension().filter(|_| view.is_observed())?;
    let (zone, length) = (view.zone(), calendar::length(from, until));
    let asked = format!("{length} more, until {}", calendar::moment(until, &zone));
    let ends = calendar::moment_from(now, from, &zone);
    Some(if view.delegation.spec.suspend {
        format!("{asked}, {}", if denied { "was denied" } else { "cannot be approved while it is suspended" })
    } else if denied {
        format!("{asked}, was denied. The access ends {ends}")
    } else {
        format!("{asked}. Unless that is approved first, the access ends {ends}")
    })
}

/// In a word or three.
pub fn state(view: &View, now: Timestamp) -> String {
    let status = &view.status;
    match (status.phase, status.window_end, status.next_start) {
        _ if !view.is_observed() => "not seen yet".into(),
        _ if status.clusters.iter().any(|cluster| cluster.access_may_remain) => "may remain".into(),
        (Phase::Active, Some(end), _) if end < now => "overdue".into(),
        (Phase::Active, ..) if !view.is_active() => "lends nothing".into(),
        (Phase::Active, Some(end), _) if status.is_pending() => {
            format!("{} left, asks more", calendar::length(now, end))
        }
        (Phase::Active, Some(end), _) => format!("{} left", calendar::length(now, end)),
        (Phase::PendingApproval, ..) if status.is_pending() => "needs approval".into(),
        (Phase::PendingApproval, ..) => "held back".into(),
        (Phase::Waiting, ..) if status.condition("Stalled").is_some() => "stalled".into(),
        (Phase::Waiting, _, Some(start)) if status.is_pending() => {
            format!("in {}, asks more", calendar::length(now, start))
        }
        (Phase::Waiting, _, Some(start)) => format!("in {}", calendar::length(now, start)),
        (phase, ..) => phase.name().to_lowercase(),
    }
}
