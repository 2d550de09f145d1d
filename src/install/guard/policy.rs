//! The shape of an admission policy, and the expressions that several share.

use serde_json::{Value, json};

use crate::{
    api::{ACCEPT, GROUP},
    install::object,
};

pub const ADMISSION: &str = "admissionregistration.k8s.io/v1";
/// The controller under its own name, Kubernetes' garbage collector, or a controller under another name. That one is
/// known by `bind` on every role as well as by the status, since some authorizers hand out all custom resources at
/// once, with their statuses. It costs both of the authorizer checks that an expression can afford.
pub const IS_CONTROLLER: &str = "(request.userInfo.username in ['system:serviceaccount:sad-system:sad',
        'system:serviceaccount:kube-system:generic-garbage-collector', 'system:kube-controller-manager']
    || (authorizer.group('authz.sad').resource('subjectaccessdelegations').subresource('status').check('update').allowed()
        && authorizer.group('rbac.authorization.k8s.io').resource('clusterroles').check('bind').allowed()))";
pub const CONTROLLERS_RIGHT: &str =
    "that needs `update` on subjectaccessdelegations/status cluster-wide, and `bind` on all clusterroles";
pub const MAY_ESCALATE: &str =
    "authorizer.group('rbac.authorization.k8s.io').resource('clusterroles').check('escalate').allowed()";

pub const NEW_METADATA: &str = "dyn(object.metadata)";
/// On a creation, it is empty.
pub const OLD_METADATA: &str = "(oldObject == null ? dyn({}) : dyn(oldObject.metadata))";

#[derive(Default)]
pub struct Policy {
    pub name: &'static str,
    pub group: &'static str,
    pub resources: &'static [&'static str],
    pub operations: &'static [&'static str],
    /// Limits it to requests for which this holds.
    pub condition: Option<String>,
    pub variables: Vec<(&'static str, String)>,
    pub validations: Vec<Value>,
}

impl Policy {
    /// Every default is written out, so that what the API server stores can be compared with it.
    pub fn objects(self) -> [Value; 2] {
        let mut spec = json!({
            "failurePolicy": "Fail",
            "matchConstraints": {
                "matchPolicy": "Equivalent", "namespaceSelector": {},
                "objectSelector": {},
                "resourceRules": [{"apiGroups": [self.group], "apiVersions": ["*"], "resources": self.resources, "operations": self.operations, "scope": "*"}],
            },
            "validations": self.validations,
        });
        if let Some(condition) = self.condition {
            spec["matchConditions"] = json!([{"name": "applies", "expression": one_line(&condition)}]);
        }
        if !self.variables.is_empty() {
            spec["variables"] = self
                .variables
                .iter()
                .map(|(name, expression)| json!({"name": name, "expression": one_line(expression)}))
                .collect();
        }
        let binding = json!({"spec": {"policyName": self.name, "validationActions": ["Deny"]}});
        [
            object(ADMISSION, "ValidatingAdmissionPolicy", "", self.name, json!({"spec": spec})),
            object(ADMISSION, "ValidatingAdmissionPolicyBinding", "", self.name, binding),
        ]
    }
}

fn one_line(expression: &str) -> String {
    expression.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Refuses with `message` unless `expression` holds.
pub fn require(expression: &str, message: &str) -> Value {
    json!({"expression": one_line(expression), "reason": "Forbidden", "message": message})
}

/// The same, with a message that is an expression. `fallback` serves if a name in it holds a line break.
pub fn require_saying(expression: &str, fallback: &str, message: &str) -> Value {
    let mut validation = require(expression, fallback);
    validation["messageExpression"] = json!(one_line(message));
    validation
}

/// An optional field's value.
pub fn or(field: &str, absent: &str) -> String {
    format!("(has({field}) ? {field} : {absent})")
}

/// A map in some metadata, which is empty if it is absent.
pub fn map_in(metadata: &str, field: &str) -> String {
    format!("{metadata}.?{field}.orValue({{}})")
}

/// The same of a list.
pub fn list_in(metadata: &str, field: &str) -> String {
    format!("{metadata}.?{field}.orValue([])")
}

/// An annotation's value on `object` or `oldObject`, which is empty if it has none.
pub fn annotation(object: &str, name: &str) -> String {
    format!("{object}.metadata.?annotations[?'{name}'].orValue('')")
}

pub fn owners(object: &str) -> String {
    or(&format!("{object}.metadata.ownerReferences"), "[]")
}

/// Whether the `accept` annotation is as it was.
pub fn same_accept() -> String {
    format!("{} == {}", annotation("object", ACCEPT), annotation("oldObject", ACCEPT))
}

/// Whether the writer has `verb` on the DelegationPolicy of this name. It is checked cluster-wide, or `*` in one
/// namespace would pass.
pub fn may_on_policy(verb: &str, name: &str) -> String {
    format!("authorizer.group('{GROUP}').resource('delegationpolicies').name({name}).check('{verb}').allowed()")
}

/// Refuses whoever lacks that right, unless `unless` holds.
pub fn require_on_policy(unless: &str, name: &str, verb: &str, deed: &str) -> Value {
    require_saying(
        &format!("{unless} || {}", may_on_policy(verb, name)),
        &format!("To {deed} under a policy you need `{verb}` on it cluster-wide."),
        &format!("'To {deed} under this policy you need `{verb}` on delegationpolicies/' + {name} + ' cluster-wide.'"),
    )
}
