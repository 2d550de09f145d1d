//! What approving a request would come to as things stand, beyond what its spec says.

use std::sync::Arc;

use jiff::Timestamp;

use super::{
    Lines, bookings,
    view::View,
    wording::{calendar, describe},
};
use crate::{
    api::{Lends, LentRole},
    cluster::{
        Api,
        resource::{CLUSTER_ROLES, ROLES},
        watch::Wire,
        wire::WireRole,
    },
    digest,
    engine::{
        rbac::{binding::RoleRef, rules::Role},
        spec::{
            plan::{Origin, Plan},
            timing::Timing,
        },
        time::Time,
        when::asked::Asked,
    },
    text::{count, some},
};

pub const RULES_UNKNOWN: &str =
    "The rules cannot be shown: the controller has not listed them, and you may not `get` its roles.";

/// None of it is escaped.
#[derive(Default)]
pub struct Stakes {
    /// Empty if there is none, or the status has it.
    pub risk: String,
    /// What the controller says that it would lend, or else the roles that the person may read.
    pub lends: Option<Arc<Lends>>,
    /// What else it waits for, and when it would start and end.
    pub outlook: Lines,
    /// Of all that an approver judges by, and that does not move with the clock.
    pub digest: String,
}

impl Stakes {
    pub async fn of(api: &Api, view: &View, now: Timestamp) -> Self {
        let Some(plan) = view.plan() else { return Self::default() };
        let request = view.status.request.clone().filter(|_| view.is_observed()).unwrap_or_default();
        let roles = if request.lends.is_some() { None } else { read_roles(api, view, plan).await };
        let reported_risk = view.status.condition("MayOutliveWindow").map(|risk| &risk.message);
        let risk = if reported_risk.is_some() { String::new() } else { own_risk(view, plan, roles.as_deref()) };
        let lends = request.lends.or_else(|| roles.map(|roles| Arc::new(as_lends(roles))));
        let end = Asked { delegation: &view.delegation, timing: &plan.timing, state: &view.state() }.fixed_end(now);
        let spec = (&view.delegation.uid, view.stored.spec_text());
        let policy = (&request.policy_uid, request.needed);
        let rules = (lends.as_ref().map(|it| &it.digest), reported_risk.unwrap_or(&risk));
        let digest = digest::of_value(&(spec, end, policy, rules), 32);
        let mut outlook = outlook(view, plan, now);
        // Nothing that ends access waits for the list that this needs.
        if request.pending && !view.is_active() {
            outlook.extend(bookings::clash(api, view, now).await.map(|clash| ("Warning", clash)));
        }
        Self { risk, lends, outlook, digest }
    }
}

/// For when the status is behind, as it is if no controller is running.
fn own_risk(view: &View, plan: &Plan, roles: Option<&[(RoleRef, Role)]>) -> String {
    let right = roles.into_iter().flatten().find_map(|(_, role)| role.lasting_right(plan.is_cluster_wide()));
    match right {
        Some(right) => format!("it allows {right}, with which a borrower can make access that outlasts the window"),
        None if !view.is_observed() => "not known, since no controller has judged the request as it is now".into(),
        None => String::new(),
    }
}

fn outlook(view: &View, plan: &Plan, now: Timestamp) -> Lines {
    let mut lines = Lines::new();
    // Besides what it waits for, its status says what is missing: a role, a namespace, the end of a cooldown.
    let troubles = view.trouble().into_iter().flat_map(|trouble| trouble.split("; "));
    lines.push(("Note", troubles.filter(|it| !it.starts_with("It needs ")).collect::<Vec<_>>().join("; ")));
    lines.extend(view.status.warnings.iter().map(|warning| ("Warning", warning.clone())));
    if let Some(extension) = describe::extension(view, now) {
        lines.push(("Extension", extension));
        return lines;
    }
    let Some((start, Some(end))) = view.extent(now) else { return lines };
    let timing = &plan.timing;
    let by_event = if timing.closers.has_events() { "an event, or " } else { "" };
    let waits_for_event = timing.openers.has_events() && view.state().window().is_none();
    let moment = |at| calendar::moment_from(now, at, &view.zone());
    if !waits_for_event && start > now {
        lines.push(("Starts", moment(start)));
    } else if view.status.is_pending() && view.state().window().is_some() {
        lines.push(("Starts", format!("at once, in the window that opened {}", moment(start))));
    }
    let ends = if waits_for_event { end_after_event(timing, now, moment) } else { moment(end) + proviso(view) };
    lines.push(("Ends", format!("{by_event}{ends}")));
    lines
}

/// The limits on a window that an event may open at any moment. `notAfter` says nothing of how long that lasts.
fn end_after_event(timing: &Timing, now: Timestamp, moment: impl Fn(Timestamp) -> String) -> String {
    let has_only_lengths = timing.closers.times().all(|time| matches!(time, Time::After(_) | Time::Never));
    let mut limits = Vec::new();
    match timing.natural_end(now, &|_| None) {
        Some(end) if has_only_lengths => {
            limits.push(format!("at most {} after an event opens it", calendar::length(now, end)));
        }
        None if has_only_lengths => {}
        _ => limits.push("by its deletion triggers' calendar, and within the policy's maxDuration".into()),
    }
    limits.extend(timing.not_after.map(|last| format!("by {}", moment(last))));
    limits.join(", and ")
}

/// What the end that is shown depends on.
fn proviso(view: &View) -> &'static str {
    let Some(request) = view.status.request.as_ref().filter(|_| view.is_observed()) else {
        return ", if it is approved now";
    };
    match (request.needed as usize).saturating_sub(request.approvers.len()) {
        0 => "",
        1 => ", if it is approved now",
        _ => ", if it gets all its approvals now",
    }
}

async fn read_roles(api: &Api, view: &View, plan: &Plan) -> Option<Vec<(RoleRef, Role)>> {
    let (names, namespace) = match (&plan.origin, &plan.reach.namespaces[..]) {
        (Origin::Role(role), _) if role.cluster => (vec![role.clone()], ""),
        (Origin::Role(role), [only]) if view.delegation.spec.clusters.is_none() => {
            (vec![role.clone()], only.literal()?)
        }
        (Origin::Level(level), _) => (level.roles().collect(), ""),
        _ => return None,
    };
    let mut roles = Vec::new();
    for name in names {
        let kind = if name.cluster { CLUSTER_ROLES } else { ROLES };
        let (_, role) = api.get::<WireRole>(&kind.one(namespace, &name.name)).await.ok()??.keep();
        roles.push((name, role));
    }
    Some(roles)
}

fn as_lends(roles: Vec<(RoleRef, Role)>) -> Lends {
    let digests: Vec<&String> = roles.iter().map(|(_, role)| &role.summary.digest).collect();
    let digest = digest::of_value(&digests, 32);
    let lent = |(name, Role { summary, .. }): (RoleRef, Role)| LentRole {
        role: name.to_string(),
        places: String::new(),
        rules: summary.listed,
        more_rules: summary.unlisted as u64,
    };
    Lends { digest, roles: roles.into_iter().map(lent).collect(), ..Lends::default() }
}

/// Such as `Role/reader in shop: 2 rules`.
pub fn role_heading(LentRole { role, places, rules, more_rules }: &LentRole) -> String {
    let places = if places.is_empty() { String::new() } else { format!(" in {places}") };
    format!("{role}{places}: {}", count(rules.len() + *more_rules as usize, "rule"))
}

/// What the list of rules leaves out. Empty if it is whole.
pub fn left_out(lends: &Lends) -> String {
    let more_rules: u64 = lends.roles.iter().map(|role| role.more_rules).sum();
    let mut parts = Vec::new();
    if more_rules > 0 {
        parts.push(count(more_rules as usize, "more rule"));
    }
    if lends.more_roles > 0 {
        parts.push(count(lends.more_roles as usize, "more role"));
    }
    if !lends.unread_clusters.is_empty() {
        parts.push(format!("the roles on {}, which cannot be read now", some(&lends.unread_clusters, 5)));
    }
    if parts.is_empty() { String::new() } else { format!("This is not all. It also lends {}.", parts.join(", and ")) }
}
