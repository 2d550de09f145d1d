//! Who may create a workspace, and write its namespace.

use serde_json::{Value, json};

use super::policy::{
    ADMISSION, CONTROLLERS_RIGHT, IS_CONTROLLER, MAY_ESCALATE, Policy, require, require_saying, same_accept,
};
use crate::{
    api::{GROUP, HOME_NAMESPACE, ORGANIZATION, WORKSPACE_PREFIX, WORKSPACE_ROOT, WORKSPACE_UID},
    install::{NAME, object},
};

pub fn workspaces() -> Policy {
    let label = |key: &str| format!("namespaceObject.metadata.?labels[?'{key}'].orValue('')");
    Policy {
        name: "sad-workspaces",
        group: GROUP,
        resources: &["workspaces"],
        operations: &["CREATE", "UPDATE"],
        condition: Some(format!("oldObject == null || !({})", same_accept())),
        variables: vec![("organization", label(ORGANIZATION)), ("root", label(WORKSPACE_ROOT))],
        validations: vec![
            require(
                "oldObject != null || object.spec.?creator.orValue('') == request.userInfo.username",
                "A workspace's creator becomes its admin: spec.creator must be your own user name.",
            ),
            // One that is in no workspace is an organization, or is refused by the controller.
            require_saying(
                &format!(
                    "!request.namespace.startsWith('{WORKSPACE_PREFIX}') || authorizer.group('{GROUP}').resource('workspaces').subresource('content')
                    .namespace(variables.root).name(variables.organization).check('member').allowed()"
                ),
                "To create a workspace you need `member` on its organization.",
                "'To create a workspace you need `member` on workspaces/content of the organization ' + variables.organization + ' in namespace ' + variables.root + '.'",
            ),
            require_saying(
                &format!("authorizer.group('{GROUP}').resource('workspacetypes').name(object.spec.type).check('use').allowed()"),
                "To create a workspace you need `use` on its type.",
                "'To create a workspace of this type you need `use` on workspacetypes/' + object.spec.type + ' cluster-wide.'",
            ),
            require(&format!("!object.spec.?system.orValue(false) || {MAY_ESCALATE}"), "To create a system workspace you need `escalate` on clusterroles."),
        ],
    }
}

/// Deleting a workspace deletes all that is in it.
pub fn system_workspaces() -> Policy {
    Policy {
        name: "sad-system-workspaces",
        group: GROUP,
        resources: &["workspaces"],
        operations: &["UPDATE", "DELETE"],
        condition: Some("oldObject.spec.?system.orValue(false) == true".into()),
        variables: vec![("controller", IS_CONTROLLER.into())],
        validations: vec![require(
            &format!(
                "(object == null && has(namespaceObject.metadata.deletionTimestamp)) || {MAY_ESCALATE} || variables.controller"
            ),
            "To change or delete a system workspace you need `escalate` on clusterroles.",
        )],
    }
}

/// Fills in `spec.creator`. It is a convenience and no part of the guard, since Kubernetes has had its kind only
/// from 1.36.
pub fn creator_stamp() -> Vec<Value> {
    const STAMP: &str = "sad-workspace-creator";
    let spec = json!({
        "failurePolicy": "Fail", "reinvocationPolicy": "Never",
        "matchConstraints": {"resourceRules": [{"apiGroups": [GROUP], "apiVersions": ["*"], "resources": ["workspaces"], "operations": ["CREATE"]}]},
        "matchConditions": [{"name": "unset", "expression": "has(object.spec) && !has(object.spec.creator)"}],
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": "[JSONPatch{op: 'add', path: '/spec/creator', value: request.userInfo.username}]"}}],
    });
    vec![
        object(ADMISSION, "MutatingAdmissionPolicy", "", STAMP, json!({"spec": spec})),
        object(ADMISSION, "MutatingAdmissionPolicyBinding", "", STAMP, json!({"spec": {"policyName": STAMP}})),
    ]
}

pub fn namespaces() -> Policy {
    let ours = format!("(object == null ? oldObject : object).metadata.name.startsWith('{WORKSPACE_PREFIX}')");
    let label = |object: &str| format!("{object}.metadata.?labels[?key].orValue('')");
    let same_labels = format!(
        "{}.all(key, {} == {})",
        json!([WORKSPACE_UID, ORGANIZATION, WORKSPACE_ROOT]),
        label("object"),
        label("oldObject")
    );
    Policy {
        name: "sad-namespaces",
        resources: &["namespaces", "namespaces/status", "namespaces/finalize"],
        operations: &["CREATE", "UPDATE", "DELETE"],
        condition: Some(format!(
            "object == null ? request.userInfo.username == 'system:serviceaccount:{HOME_NAMESPACE}:{}' : {ours}",
            NAME
        )),
        validations: vec![
            require(&format!("object != null || {ours}"), "The controller may delete no namespace but a workspace's."),
            require(
                &format!("object == null || (oldObject != null && {same_labels}) || {IS_CONTROLLER}"),
                &format!(
                    "Only the controller may create a namespace named {WORKSPACE_PREFIX}..., or change what its labels say of its workspace: {CONTROLLERS_RIGHT}."
                ),
            ),
        ],
        ..Policy::default()
    }
}
