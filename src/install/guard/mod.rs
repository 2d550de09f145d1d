//! The guard: ValidatingAdmissionPolicies that decide who may write what.
//!
//! An expression can afford two authorizer checks, so each question is a validation of its own.

mod approvals;
mod delegations;
mod managers;
mod metadata;
mod narrowing;
mod policy;
mod requesters;
mod steering;
mod wildcards;
mod workspaces;

use serde_json::Value;

use super::levels::AGGREGATE_TO;
use crate::{
    api::{ARRIVE_BY, GROUP, MANAGED_BY, MANAGER, MARK, OWNER_UID, RBAC, RELAY},
    engine::rbac::binding::MAX_NAME,
};
use delegations::{delegations, wider_delegations};
use policy::{
    CONTROLLERS_RIGHT, IS_CONTROLLER, MAY_ESCALATE, Policy, annotation, or, require, require_saying, same_accept,
};
use workspaces::{namespaces, system_workspaces, workspaces};

pub use self::workspaces::creator_stamp;

/// The guard refuses a dry run of a lent binding of this name, whoever asks. That shows that it is being enforced.
pub const PROBE: &str = "sad-guard-probe";

/// Each policy, followed by its binding.
pub fn objects() -> Vec<Value> {
    [
        delegations(),
        wider_delegations(),
        wildcards::wildcards(),
        metadata::metadata(),
        requesters::requesters(),
        approvals::approvals(),
        administered(),
        extensions(),
        workspaces(),
        system_workspaces(),
        namespaces(),
        status(),
        bindings(),
        definitions(),
    ]
    .into_iter()
    .flat_map(Policy::objects)
    .collect()
}

/// A ClusterRole that extends an access level widens what everyone at that level holds.
fn extensions() -> Policy {
    Policy {
        name: "sad-level-extensions",
        group: RBAC,
        resources: &["clusterroles"],
        operations: &["CREATE", "UPDATE"],
        condition: Some(format!(
            "{}.exists(key, key.startsWith('{AGGREGATE_TO}'))",
            or("object.metadata.labels", "{}")
        )),
        validations: vec![require(
            MAY_ESCALATE,
            "To write a ClusterRole that extends an access level you need `escalate` on clusterroles.",
        )],
        ..Policy::default()
    }
}

/// The cluster-scoped kinds, any of which can hand out cluster-admin, or tell outsiders who holds what.
fn administered() -> Policy {
    // The controller and the garbage collector write only finalizers and owners.
    let changes_no_meaning = format!(
        "oldObject != null && object.spec == oldObject.spec && object.metadata.?labels == oldObject.metadata.?labels && {}",
        same_accept()
    );
    Policy {
        name: "sad-administered",
        group: GROUP,
        resources: &["delegationpolicies", "teams", "clusters", "workspacetypes", "notifiers"],
        operations: &["CREATE", "UPDATE"],
        variables: vec![("controller", IS_CONTROLLER.into())],
        validations: vec![require_saying(
            &format!("{MAY_ESCALATE} || ({changes_no_meaning} && variables.controller)"),
            "To write this you need `escalate` on clusterroles.",
            "'To write a ' + request.kind.kind + ' you need `escalate` on clusterroles.'",
        )],
        ..Policy::default()
    }
}

fn status() -> Policy {
    let is_relay = format!("request.userInfo.username == 'system:serviceaccount:{RELAY}:{RELAY}'");
    let [new, old] = ["object", "oldObject"].map(|object| format!("dyn({object}).?status.orValue({{}})"));
    let stores_shifts = format!(
        "request.resource.resource == 'teams' && has(dyn(oldObject).spec.rota)
        && {new}.all(field, field == 'rota' || (field in {old} && {old}[field] == {new}[field]))
        && {old}.all(field, field == 'rota' || field in {new})"
    );
    Policy {
        name: "sad-status",
        group: GROUP,
        resources: &["*/status"],
        operations: &["UPDATE"],
        validations: vec![
            require(
                &format!("{is_relay} || {IS_CONTROLLER}"),
                &format!("Only the controller may write this status: {CONTROLLERS_RIGHT}."),
            ),
            require(
                &format!("!({is_relay}) || request.resource.resource == 'notifiers' || ({stores_shifts})"),
                "The relay may write only status.rota, of a Team that has a rota, and a Notifier's status.",
            ),
        ],
        ..Policy::default()
    }
}

fn bindings() -> Policy {
    let probe = require(&format!("request.name != '{PROBE}'"), &format!("The name {PROBE} is reserved."));
    Policy { validations: vec![written_by_controller(), probe, arrives_in_time()], ..on_lent_bindings("sad-bindings") }
}

fn written_by_controller() -> Value {
    let same = |field: &str, absent: &str| {
        format!("{} == {}", or(&format!("object.{field}"), absent), or(&format!("oldObject.{field}"), absent))
    };
    let only_drops_finalizers = format!(
        "{} && {} && {} && {} && {} && {}.all(finalizer, finalizer in {})",
        any_lent("oldObject"),
        same("subjects", "[]"),
        same("metadata.labels", "{}"),
        same("metadata.annotations", "{}"),
        same("metadata.ownerReferences", "[]"),
        or("object.metadata.finalizers", "[]"),
        or("oldObject.metadata.finalizers", "[]"),
    );
    // It is gone by this write, whatever a mutator adds to it.
    let finishes_deleting = format!(
        "oldObject != null && has(oldObject.metadata.deletionTimestamp) && size({}) == 0",
        or("object.metadata.finalizers", "[]")
    );
    require(
        &format!("({finishes_deleting}) || ({only_drops_finalizers}) || {IS_CONTROLLER}"),
        &format!(
            "Only the controller may create or change a lent binding: {CONTROLLERS_RIGHT}. Edit its delegation instead."
        ),
    )
}

/// All of the guard that a remote cluster needs.
pub fn for_remote() -> [Value; 2] {
    Policy { validations: vec![written_by_controller(), arrives_in_time()], ..on_lent_bindings("sad-hub-bindings") }
        .objects()
}

/// Whether any of these objects is one that [`crate::cluster::bindings`] may take for ours.
fn any_lent(objects: &str) -> String {
    format!(
        "[{objects}].exists(it, it != null && (it.metadata.?labels[?'{MANAGED_BY}'].orValue('') == '{MANAGER}'
        || (it.metadata.?name.orValue('').matches('-[0-9a-f]{{12}}$')
            && (request.resource.resource == 'clusterrolebindings' || size(it.metadata.name) == {MAX_NAME}
                || it.metadata.name.contains('-' + request.namespace + '-'))
            && (it.metadata.?labels[?'{OWNER_UID}'].hasValue() || it.metadata.?annotations[?'{MARK}'].hasValue()
                || it.metadata.?managedFields.orValue([]).exists(writer, writer.?manager.orValue('') == '{MANAGER}')))))"
    )
}

fn on_lent_bindings(name: &'static str) -> Policy {
    Policy {
        name,
        group: RBAC,
        resources: &["rolebindings", "clusterrolebindings"],
        operations: &["CREATE", "UPDATE"],
        condition: Some(any_lent("object, oldObject")),
        ..Policy::default()
    }
}

fn arrives_in_time() -> Value {
    let (new, old) = (annotation("object", ARRIVE_BY), annotation("oldObject", ARRIVE_BY));
    let writers = or("object.metadata.managedFields", "[]");
    // CEL has no clock, but the API server has stamped the write before it is validated.
    let expression = format!(
        "{new} == '' || (oldObject == null ? timestamp(string(object.metadata.creationTimestamp)) < timestamp({new})
        : {new} == {old} || {writers}.all(it, it.manager != '{MANAGER}' || timestamp(string(it.time)) < timestamp({new})))"
    );
    let message = format!(
        "This grant arrived after its {ARRIVE_BY}, when its access may have ended. The controller sends another if it has not. If that fails too, check that the API servers' clocks agree."
    );
    require(&expression, &message)
}

fn definitions() -> Policy {
    Policy {
        name: "sad-definitions",
        group: "apiextensions.k8s.io",
        resources: &["customresourcedefinitions"],
        operations: &["CREATE", "UPDATE", "DELETE"],
        condition: Some(format!("(object == null ? oldObject : object).metadata.name.endsWith('.{GROUP}')")),
        validations: vec![require(
            MAY_ESCALATE,
            "To change the CRDs of sad you need `escalate` on clusterroles, since a default in a schema rewrites stored specs.",
        )],
        ..Policy::default()
    }
}
