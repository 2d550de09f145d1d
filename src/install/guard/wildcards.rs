//! What a wildcard matches shows in a delegation's status and bindings, so its author must be able to list that anyway.

use serde_json::Value;

use super::{
    delegations::on_giving,
    policy::{Policy, require, require_saying},
};
use crate::{
    api::{GROUP, ObjectKind, RBAC, event_kinds},
    cluster::resource::Resource,
};

const DESTINATIONS: &str = "object.spec.destinationSubjects.filter(it, it.name.contains('*'))";
/// No status shows the name of a watched object. A lone `*` tells no more, but `a*`, `ab*` and so on spell one out.
const PROBES: &str = "(object.spec.triggers + object.spec.?deletionTriggers.orValue([])).filter(it,
    !(it.kind in ['Time', 'Cron']) && string(it.?value.orValue('')).contains('*') && string(it.value) != '*')";
const PLACES: &str = "(has(object.spec.namespaceSelector) || object.spec.?namespaces.orValue([]).exists(it, it.contains('*') || it.startsWith('/')))";
const CLUSTERS: &str = "object.spec.?clusters.?selector.hasValue()";

fn may_list(group: &str, plural: &str, namespace: &str) -> String {
    format!("authorizer.group('{group}').resource('{plural}').namespace({namespace}).check('list').allowed()")
}

pub fn wildcards() -> Policy {
    let only = format!("(size({DESTINATIONS}) > 0 || size({PROBES}) > 0 || {PLACES} || {CLUSTERS}) && ");
    let people = |plural: &str| {
        require(
            &format!("variables.wild.all(it, !(it.kind in ['User', 'Group'])) || {}", may_list(RBAC, plural, "''")),
            &format!(
                "A wildcard for users or groups matches the names in everyone's bindings, so you need `list` on {plural} cluster-wide. Without it, name them, or use a Group or a Team."
            ),
        )
    };
    let mut validations = vec![
        people("rolebindings"),
        people("clusterrolebindings"),
        require_saying(
            &format!("size(variables.homes) == 0 || {}", may_list("", "serviceaccounts", "variables.home")),
            "To match service accounts by a wildcard you need `list` on them.",
            "'To match service accounts by a wildcard you need `list` on serviceaccounts ' + (variables.home == '' ? 'cluster-wide' : 'in namespace ' + variables.home) + '.'",
        ),
        // A request shows its requester only where she is given access, which its policy has allowed.
        require(
            &format!("has(object.spec.policy) || !{PLACES} || {}", may_list("", "namespaces", "''")),
            "To choose namespaces by a wildcard, an expression or a selector you need `list` on namespaces. Without it, name them.",
        ),
        require(
            &format!("has(object.spec.policy) || !{CLUSTERS} || {}", may_list(GROUP, "clusters", "''")),
            "To choose clusters by a selector you need `list` on clusters. Without it, name them.",
        ),
    ];
    validations.extend(ObjectKind::ALL.map(probe));
    let variables = vec![
        // A request for anyone but its requester resolves nothing.
        ("wild", format!("has(object.spec.policy) ? [] : {DESTINATIONS}")),
        ("homes", "variables.wild.filter(it, it.kind == 'ServiceAccount').map(it, dyn(it)[?'namespace'].orValue(request.namespace))".into()),
        ("home", "variables.homes.all(it, it == variables.homes[0]) ? variables.homes[0] : ''".into()),
        ("probed", format!("{PROBES}.map(it, it.kind)")),
    ];
    Policy { variables, validations, ..on_giving("sad-wildcards", &only) }
}

fn probe(kind: ObjectKind) -> Value {
    let spellings: Vec<String> = event_kinds().filter(|(.., of)| *of == kind).map(|(name, ..)| name).collect();
    let Resource { api_version, plural, .. } = Resource::watched(kind);
    let group = api_version.split_once('/').map_or("", |(group, _)| group);
    let (namespace, place) =
        if kind == ObjectKind::Node { ("''", "cluster-wide") } else { ("request.namespace", "in this namespace") };
    require(
        &format!(
            "!variables.probed.exists(it, it in {}) || {}",
            Value::from(spellings),
            may_list(group, plural, namespace)
        ),
        &format!(
            "To match part of a name in a trigger you need `list` on {plural} {place}. Without it, give the whole name, a selector, or * alone."
        ),
    )
}
