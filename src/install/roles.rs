//! The rights of the controller, of the sweeper and of people. docs/security.md gives the reason for each.

use serde_json::{Value, json};

use super::{NAME, ledger, object, ownership};
use crate::{
    api::{GROUP, HOME_NAMESPACE, RBAC, RELAY, REQUEST},
    cluster::records,
    engine::world::record::RecordKind,
};

/// Who a hub is on a remote.
pub const HUB_ACCOUNT: &str = "sad-hub";
const RBAC_V1: &str = "rbac.authorization.k8s.io/v1";
const DELEGATIONS: &str = "subjectaccessdelegations";
const APPROVALS: &str = "delegationapprovals";
const BINDINGS: &[&str] = &["rolebindings", "clusterrolebindings"];
const WATCH: &[&str] = &["list", "watch"];
const READ: &[&str] = &["get", "list", "watch"];
const WRITE: &[&str] = &["create", "update", "patch", "delete", "deletecollection"];

fn rule(group: &str, resources: &[&str], verbs: &[&str]) -> Value {
    json!({"apiGroups": [group], "resources": resources, "verbs": verbs})
}

fn named(group: &str, resource: &str, names: &[&str], verbs: &[&str]) -> Value {
    json!({"apiGroups": [group], "resources": [resource], "resourceNames": names, "verbs": verbs})
}

/// A role and its binding to one of our service accounts. With an empty `namespace`, they are cluster-wide.
fn role_for(account: &str, namespace: &str, name: &str, rules: Value) -> [Value; 2] {
    let kind = if namespace.is_empty() { "ClusterRole" } else { "Role" };
    let binding = json!({
        "roleRef": {"apiGroup": RBAC, "kind": kind, "name": name},
        "subjects": [{"kind": "ServiceAccount", "namespace": home_of(account), "name": account}],
    });
    [
        object(RBAC_V1, kind, namespace, name, json!({"rules": rules})),
        object(RBAC_V1, &format!("{kind}Binding"), namespace, name, binding),
    ]
}

fn account(name: &str) -> Value {
    object("v1", "ServiceAccount", home_of(name), name, json!({}))
}

fn home_of(account: &str) -> &str {
    if account == RELAY { RELAY } else { HOME_NAMESPACE }
}

/// The guard keeps its writes to a Team's shifts and a Notifier's status. The ConfigMaps hold the notices that wait.
pub fn for_relay() -> Vec<Value> {
    let everywhere = json!([
        rule(GROUP, &["teams", "notifiers", DELEGATIONS], WATCH),
        rule(GROUP, &["teams/status", "notifiers/status"], &["patch"])
    ]);
    let mut all = vec![account(RELAY)];
    all.extend(role_for(RELAY, "", "sad:relay", everywhere));
    all.extend(role_for(
        RELAY,
        RELAY,
        "sad:relay",
        json!([rule("", &["secrets"], WATCH), rule("", &["configmaps"], &["get", "create", "update"])]),
    ));
    all
}

pub fn for_controller() -> Vec<Value> {
    let records = RecordKind::ALL.map(|kind| records::resource(kind).plural);
    let statuses: Vec<String> = [DELEGATIONS].iter().chain(&records).map(|plural| format!("{plural}/status")).collect();
    let everywhere = json!([
        rule(GROUP, &[DELEGATIONS], &["get", "list", "watch", "patch"]),
        rule(GROUP, &records, WATCH),
        // For finalizers, and to have what was left unread read again.
        rule(GROUP, &["clusters", "workspaces", APPROVALS], &["patch"]),
        // The guard lets it delete no namespace but a workspace's.
        rule("", &["namespaces"], &["create", "delete"]),
        // With no `escalate`, it can put in a role only what it holds itself.
        rule(RBAC, &["roles"], &["create"]),
        rule(GROUP, &["workspaces/content"], &["admin", "access", "member"]),
        rule("authorization.k8s.io", &["subjectaccessreviews"], &["create"]),
        rule(GROUP, &statuses.iter().map(String::as_str).collect::<Vec<_>>(), &["update", "patch"]),
        rule(RBAC, BINDINGS, &["get", "list", "watch", "create", "update", "patch", "delete"]),
        rule(RBAC, &["roles", "clusterroles"], &["list", "watch", "bind"]),
        rule(
            "admissionregistration.k8s.io",
            &["validatingadmissionpolicies", "validatingadmissionpolicybindings"],
            WATCH
        ),
        rule("", &["namespaces", "nodes", "pods", "services", "secrets", "serviceaccounts", "endpoints"], WATCH),
        rule("apps", &["deployments"], WATCH),
        rule("batch", &["jobs"], WATCH),
        rule("", &["events"], &["create"]),
    ]);
    // RBAC cannot limit `create` by name.
    let at_home = json!([
        rule("", &["secrets", "configmaps"], &["create"]),
        rule("", &["secrets"], &["get"]),
        named("", "configmaps", &[ledger::CONFIG_MAP, super::QUARANTINE], &["get", "update"]),
        named("", "configmaps", &[super::VERSION_MAP], &["get"]),
        rule("coordination.k8s.io", &["leases"], &["create"]),
        named("coordination.k8s.io", "leases", &[NAME], &["get", "list", "watch", "update"]),
    ]);
    let mut all = vec![account(NAME)];
    all.extend(role_for(NAME, "", "sad:controller", everywhere));
    all.extend(role_for(NAME, HOME_NAMESPACE, "sad:controller", at_home));
    all
}

/// `guarded` are plurals with their groups.
pub fn for_ownership(guarded: &[(&str, &str)]) -> Vec<Value> {
    let registration = named(
        "admissionregistration.k8s.io",
        "validatingwebhookconfigurations",
        &[ownership::NAME],
        &["list", "watch", "patch"],
    );
    // An exec or a scale is judged by its parent's label. Secrets have no such subresource.
    let parents = guarded
        .iter()
        .filter(|resource| **resource != ("secrets", ""))
        .map(|(plural, group)| rule(group, &[plural], &["get"]));
    let everywhere = role_for(NAME, "", "sad:team-ownership", [registration].into_iter().chain(parents).collect());
    [
        everywhere,
        role_for(
            NAME,
            HOME_NAMESPACE,
            "sad:team-ownership",
            json!([named("", "secrets", &[ownership::SECRET], &["update"])]),
        ),
    ]
    .concat()
}

/// What a hub needs on a remote cluster.
pub fn for_hub() -> Vec<Value> {
    let rules = json!([
        rule(RBAC, BINDINGS, &["get", "list", "watch", "create", "update", "patch", "delete"]),
        rule(RBAC, &["roles"], &["list", "watch", "bind"]),
        rule(RBAC, &["clusterroles"], &["list", "watch", "bind", "escalate", "create", "update", "delete"]),
        rule("", &["namespaces"], &["list", "watch", "create"]),
        rule("", &["serviceaccounts"], WATCH),
        // With `bind`, this is how the guard knows a controller.
        rule(GROUP, &["subjectaccessdelegations/status"], &["update"]),
    ]);
    [vec![account(HUB_ACCOUNT)], role_for(HUB_ACCOUNT, "", "sad:remote-hub", rules).into()].concat()
}

pub fn for_sweeper(name: &str) -> Vec<Value> {
    let mut all = vec![account(name)];
    all.extend(role_for(name, "", "sad:sweeper", json!([rule(RBAC, BINDINGS, &["list", "delete", "patch"])])));
    all
}

pub fn for_people() -> Vec<Value> {
    let role = |name: &str, rules: Value| object(RBAC_V1, "ClusterRole", "", name, json!({"rules": rules}));
    let aggregated = |name: &str, into: &str, rules: Value| {
        let mut role = role(name, rules);
        role["metadata"]["labels"][format!("{RBAC}/aggregate-to-{into}")] = json!("true");
        role
    };
    vec![
        aggregated("sad:delegation-reader", "view", json!([rule(GROUP, &[DELEGATIONS, APPROVALS], READ)])),
        // These two are bound where requests are made. Neither gives anything without `use` or `approve` on a policy.
        role("sad:requester", json!([rule(GROUP, &[DELEGATIONS], &["create", "get", "list", "patch", REQUEST])])),
        role(
            "sad:approver",
            json!([rule(GROUP, &[DELEGATIONS], &["get", "list"]), rule(GROUP, &[APPROVALS], &["create"])]),
        ),
        aggregated(
            "sad:delegation-author",
            "admin",
            json!([
                // Kubernetes lets an admin bind `sad:requester` only if she holds each of its verbs.
                rule(GROUP, &[DELEGATIONS], &[READ, WRITE, &[REQUEST]].concat()),
                named(RBAC, "clusterroles", &["view", "edit", "admin"], &["bind"]),
            ]),
        ),
    ]
}
