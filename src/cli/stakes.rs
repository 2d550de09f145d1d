//! What approving a request would come to as things stand, beyond what its spec says.

use jiff::Timestamp;

use super::{calendar, view::View};
use crate::{
    cluster::{
        Api,
        resource::{CLUSTER_ROLES, ROLES},
        watch::Wire,
        wire::WireRole,
    },
    engine::{
        plan::{Origin, Plan},
        request::extent,
        rules::{Role, Rule},
        state::State,
        time::Time,
    },
    text::some,
};

const MAX_RULES: usize = 12;

/// Lines to show below a request's terms. None of it is escaped.
pub async fn stakes(api: &Api, view: &View, now: Timestamp) -> Vec<(&'static str, String)> {
    let Some(plan) = view.plan() else { return Vec::new() };
    let mut lines = Vec::new();
    let role = read_role(api, view, plan).await;
    if view.status.condition("MayOutliveWindow").is_none() {
        // The status is behind if no controller is running.
        let right = role.as_ref().and_then(|role| role.lasting_right(plan.is_cluster_wide()));
        let found = right
            .map(|right| format!("it allows {right}, with which a borrower can make access that outlasts the window"));
        let unknown =
            (!view.is_observed()).then(|| "not known, since no controller has judged the request as it is now".into());
        lines.extend(found.or(unknown).map(|risk| ("Risk", risk)));
    }
    let rules = role.iter().flat_map(|role| &role.rules);
    lines.extend(
        rules
            .clone()
            .take(MAX_RULES)
            .enumerate()
            .map(|(index, rule)| (if index == 0 { "Allows" } else { "" }, words(rule))),
    );
    lines.extend(
        rules
            .count()
            .checked_sub(MAX_RULES + 1)
            .map(|more| ("", format!("and {} more", crate::text::count(more + 1, "rule")))),
    );
    // After what it waits for, its status says what is missing: a role, a namespace, the end of a cooldown.
    lines.extend(view.trouble().and_then(|trouble| trouble.split_once("; ")).map(|(_, rest)| ("Note", rest.into())));
    // Approving other triggers arms them afresh.
    let is_current = |state: &State| {
        state.window().is_some()
            || state.basis.as_ref().is_some_and(|it| it.openers == plan.timing.openers.fingerprint())
    };
    let state = Some(view.state()).filter(is_current).unwrap_or_default();
    if let (start, Some(end)) = extent(plan, &state, now) {
        let by_event = if plan.timing.closers.has_events() { "an event, or " } else { "" };
        lines.push((
            "Ends",
            match plan.timing.openers.has_events() && state.window().is_none() {
                true if !plan.timing.closers.times().all(|time| matches!(time, Time::After(_) | Time::Never)) => {
                    format!("{by_event}by its deletion triggers' calendar, and within the policy's maxDuration")
                }
                true => format!("{by_event}at most {} after an event opens it", calendar::length(start, end)),
                false => format!("{by_event}{}, if it is approved now", calendar::moment_from(now, end, &view.zone())),
            },
        ));
    }
    lines
}

/// The one role that it asks for, if it is one, and the approver may read it.
async fn read_role(api: &Api, view: &View, plan: &Plan) -> Option<Role> {
    let path = match (&plan.origin, &plan.reach.namespaces[..]) {
        (Origin::Role(role), _) if role.cluster => CLUSTER_ROLES.one("", &role.name),
        (Origin::Role(role), [only]) if view.delegation.spec.clusters.is_none() => {
            ROLES.one(only.literal()?, &role.name)
        }
        _ => return None,
    };
    Some(api.get::<WireRole>(&path).await.ok()??.keep().1)
}

fn words(rule: &Rule) -> String {
    let groups = rule.api_groups.iter().filter(|group| !group.is_empty());
    let part = |before: &str, items: String| if items.is_empty() { items } else { format!("{before}{items}") };
    let (groups, names) = (part(" of ", some(groups, 4)), part(" named ", some(&rule.resource_names, 4)));
    format!(
        "{} on {}{groups}{names}",
        some(&rule.verbs, 10),
        some(rule.resources.iter().chain(&rule.non_resource_urls), 12)
    )
}
