//! Whether the caller's rights will last to the end of an uninstall, whose first step takes back all that is lent.

use crate::{
    api::RBAC,
    cli::{Failure, Outcome},
    cluster::{
        Api, Query,
        bindings::WireBinding,
        resource::{CLUSTER_ROLE_BINDINGS, CLUSTER_ROLES, DELEGATIONS},
        watch::Wire,
        wire::WireRole,
    },
    engine::rbac::{
        rules::{Action, Rule},
        subject::Subject,
    },
    operations::{
        person::{may_in_group, whoami},
        view::View,
    },
};

/// Some of what is deleted, by group and plural. Whoever lacks any of these would stop half way.
const DELETED: [(&str, &str); 5] = [
    ("apiextensions.k8s.io", "customresourcedefinitions"),
    ("admissionregistration.k8s.io", "validatingadmissionpolicies"),
    (RBAC, "clusterroles"),
    (RBAC, "clusterrolebindings"),
    ("", "namespaces"),
];

pub async fn check(api: &Api) -> Outcome {
    for (group, plural) in DELETED {
        if !may_in_group(api, "delete", (group, plural), "", "").await? {
            let message = format!("you need `delete` on {plural} cluster-wide, so nothing was changed");
            return Err(Failure::Forbidden(message));
        }
    }
    let me = whoami(api).await?;
    // The API server allows that group everything, with or without a binding.
    if me.groups.iter().any(|group| group == "system:masters") {
        return Ok(());
    }
    match needed_loan(api, &me.subjects()).await? {
        None => Ok(()),
        Some(loan) => Err(format!(
            "your rights are on loan from {loan}, and would end half way, so nothing was changed: run this as an administrator whose rights are not lent"
        )
        .into()),
    }
}

/// A delegation that lends these subjects a right that is needed, and that no other binding gives them.
async fn needed_loan(api: &Api, mine: &[Subject]) -> Outcome<Option<String>> {
    let mut standing = Vec::new();
    let mut loans = unbound_loans(api, mine).await?;
    for binding in api.list::<WireBinding>(&Query::new(CLUSTER_ROLE_BINDINGS.all(""))).await? {
        let (_, binding) = binding.keep();
        if !binding.grant.subjects.iter().any(|subject| mine.contains(subject)) {
            continue;
        }
        let role = binding.grant.role.name.to_string();
        match binding.grant.mark.as_ref().filter(|_| binding.grant.is_lent_by("")) {
            Some(mark) => loans.push((mark.owner.to_string(), role)),
            None => standing.extend(rules_of(api, &role).await?),
        }
    }
    for (loan, role) in loans {
        let lent = rules_of(api, &role).await?;
        if DELETED.into_iter().any(|target| may_delete(&lent, target) && !may_delete(&standing, target)) {
            return Ok(Some(loan));
        }
    }
    Ok(None)
}

/// Each delegation by which the authorizer lends these subjects a ClusterRole cluster-wide, with that role.
async fn unbound_loans(api: &Api, mine: &[Subject]) -> Outcome<Vec<(String, String)>> {
    let mut loans = Vec::new();
    let lending = |stored| Some(View::new(stored)).filter(|it| it.delegation.uses_authorizer() && it.is_active());
    let views = match api.list_some(&Query::new(DELEGATIONS.all("")), lending).await {
        Err(error) if error.is_not_found() => Vec::new(),
        other => other?.0,
    };
    for view in views {
        let Some(window) = view.status.windows.last() else { continue };
        let is_mine = window.truncated || mine.iter().any(|it| window.subjects.contains(&it.to_string()));
        if is_mine && window.namespaces.iter().any(|namespace| namespace == "*") {
            let roles = window.roles.iter().filter_map(|role| role.strip_prefix("ClusterRole/"));
            loans.extend(roles.map(|role| (view.delegation.path(), role.to_owned())));
        }
    }
    Ok(loans)
}

async fn rules_of(api: &Api, role: &str) -> Outcome<Vec<Rule>> {
    Ok(api.get::<WireRole>(&CLUSTER_ROLES.one("", role)).await?.map(|role| role.keep().1.rules).unwrap_or_default())
}

fn may_delete(rules: &[Rule], (group, resource): (&str, &str)) -> bool {
    let action = Action::Resource { verb: "delete", group, resource, subresource: "", name: "", namespace: "" };
    rules.iter().any(|rule| rule.allows(&action))
}
