//! The guard: ValidatingAdmissionPolicies that decide who may write what.
//!
//! An expression can afford two authorizer checks, so each question is a validation of its own.

use serde_json::{Value, json};

use super::object;
use crate::api::{ACCEPT, GROUP, MANAGED_BY, MANAGER, cel_is_cluster_wide};

/// The guard refuses a dry run of a lent binding of this name, whoever asks. That shows that it is being enforced.
pub const PROBE: &str = "sad-guard-probe";

const ADMISSION: &str = "admissionregistration.k8s.io/v1";
const RBAC: &str = "rbac.authorization.k8s.io";
const IS_CONTROLLER: &str = "authorizer.group('authz.sad').resource('subjectaccessdelegations').subresource('status').check('update').allowed()";
const CONTROLLERS_RIGHT: &str = "that needs `update` on subjectaccessdelegations/status cluster-wide";
const MAY_ESCALATE: &str =
    "authorizer.group('rbac.authorization.k8s.io').resource('clusterroles').check('escalate').allowed()";

/// Each policy, followed by its binding.
pub fn objects() -> Vec<Value> {
    [delegations(), approvals(), administered(), status(), bindings(), definitions()]
        .into_iter()
        .flat_map(Policy::objects)
        .collect()
}

#[derive(Default)]
struct Policy {
    name: &'static str,
    group: &'static str,
    resources: &'static [&'static str],
    operations: &'static [&'static str],
    /// Limits it to objects that have these labels, before or after the write.
    labels: Option<Value>,
    /// Limits it to requests for which this holds.
    condition: Option<String>,
    variables: Vec<(&'static str, String)>,
    validations: Vec<Value>,
}

impl Policy {
    /// Every default is written out, so that what the API server stores can be compared with it.
    fn objects(self) -> [Value; 2] {
        let mut spec = json!({
            "failurePolicy": "Fail",
            "matchConstraints": {
                "matchPolicy": "Equivalent", "namespaceSelector": {},
                "objectSelector": self.labels.map_or_else(|| json!({}), |labels| json!({"matchLabels": labels})),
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
fn require(expression: &str, message: &str) -> Value {
    json!({"expression": one_line(expression), "reason": "Forbidden", "message": message})
}

/// The same, with a message that is an expression. `fallback` serves if a name in it holds a line break.
fn require_saying(expression: &str, fallback: &str, message: &str) -> Value {
    let mut validation = require(expression, fallback);
    validation["messageExpression"] = json!(one_line(message));
    validation
}

/// An optional field's value.
fn or(field: &str, absent: &str) -> String {
    format!("(has({field}) ? {field} : {absent})")
}

/// Whether the `accept` annotation is as it was.
fn same_accept() -> String {
    let of = |object: &str| format!("{object}.metadata.?annotations[?'{ACCEPT}'].orValue('')");
    format!("{} == {}", of("object"), of("oldObject"))
}

fn delegations() -> Policy {
    let (new, old) = ("dyn(object.spec)", "dyn(oldObject.spec)");
    // It compares every field, so that one added later is guarded without being named here.
    let only_takes_away = format!(
        "{new}.all(key, key in ['suspend', 'revoked', 'destinationSubjects'] || (key in {old} && {new}[key] == {old}[key]))
        && {old}.all(key, key in ['suspend', 'revoked'] || key in {new})
        && ({} || !{})
        && (object.spec.destinationSubjects == oldObject.spec.destinationSubjects
            || object.spec.destinationSubjects.all(subject, subject in oldObject.spec.destinationSubjects))",
        or("object.spec.suspend", "false"),
        or("oldObject.spec.suspend", "false"),
    );
    let narrower = "(variables.local ? '' : ' To stay in this namespace, ' + (has(object.spec.namespaces) ? 'remove namespaces and ' : '') + 'set clusterWide: false.')";
    Policy {
        name: "sad-delegations",
        group: GROUP,
        resources: &["subjectaccessdelegations"],
        operations: &["CREATE", "UPDATE"],
        condition: Some(format!("oldObject == null || !({} && {only_takes_away})", same_accept())),
        variables: vec![
            ("origin", "object.spec.originSubject".into()),
            ("asks", "has(object.spec.policy)".into()),
            (
                "local",
                format!("!{} && {}.all(name, name == request.namespace)", cel_is_cluster_wide("object.spec"), or("object.spec.namespaces", "[]")),
            ),
            ("scope", "variables.local ? request.namespace : ''".into()),
            ("place", "variables.local ? 'in namespace ' + request.namespace : 'cluster-wide'".into()),
            ("roles", "variables.origin.kind == 'Role' ? 'roles' : 'clusterroles'".into()),
            (
                "user",
                "variables.origin.kind != 'ServiceAccount' ? variables.origin.name
                : 'system:serviceaccount:' + dyn(variables.origin)[?'namespace'].orValue(request.namespace) + ':' + variables.origin.name"
                    .into(),
            ),
            ("account", "variables.user.matches('^system:serviceaccount:[^:]+:[^:]+$') ? variables.user.split(':') : []".into()),
        ],
        validations: vec![
            require_on_policy("!variables.asks", "object.spec.policy", "use", "ask"),
            require(
                "!variables.asks || object.spec.?requester.orValue('') == request.userInfo.username",
                "A request is made, and changed, only by its requester: spec.requester must be your own user name.",
            ),
            require(
                "variables.origin.kind in ['Role', 'ClusterRole', 'User', 'ServiceAccount', 'Group']",
                "The guard does not know this kind of origin: run `sad install` to upgrade it.",
            ),
            require_saying(
                &format!(
                    "variables.asks || !(variables.origin.kind in ['Role', 'ClusterRole'])
                    || authorizer.group('{RBAC}').resource(variables.roles).namespace(variables.scope).name(variables.origin.name).check('bind').allowed()"
                ),
                "To lend a role you need `bind` on it.",
                &format!("'To lend this role you need `bind` on ' + variables.roles + '/' + variables.origin.name + ' ' + variables.place + '.' + {narrower}"),
            ),
            require_saying(
                "variables.asks || !(variables.origin.kind in ['User', 'ServiceAccount']) || request.userInfo.username == variables.user
                || (size(variables.account) == 0
                    ? authorizer.group('').resource('users').name(variables.user)
                    : authorizer.group('').resource('serviceaccounts').namespace(variables.account[2]).name(variables.account[3])
                ).check('impersonate').allowed()",
                "To lend the rights of someone else you need `impersonate` on them.",
                "'To lend the rights of someone else you need `impersonate` on ' + (size(variables.account) == 0 ? 'users/' + variables.user
                : 'serviceaccounts/' + variables.account[3] + ' in namespace ' + variables.account[2]) + '.'",
            ),
            require_saying(
                "variables.asks || variables.origin.kind != 'Group' || authorizer.group('').resource('groups').name(variables.origin.name).check('impersonate').allowed()",
                "To lend the rights of a group you need `impersonate` on it.",
                "'To lend the rights of a group you need `impersonate` on groups/' + variables.origin.name + '.'",
            ),
            require_saying(
                &format!("variables.asks || variables.local || authorizer.group('{GROUP}').resource('subjectaccessdelegations').check('create').allowed()"),
                "To reach beyond this namespace you need `create` on subjectaccessdelegations cluster-wide.",
                &format!("'To reach beyond this namespace you need `create` on subjectaccessdelegations cluster-wide.' + {narrower}"),
            ),
        ],
        ..Policy::default()
    }
}

/// The right is checked cluster-wide, or `*` in one namespace would pass.
fn require_on_policy(unless: &str, name: &str, verb: &str, deed: &str) -> Value {
    require_saying(
        &format!(
            "{unless} || authorizer.group('{GROUP}').resource('delegationpolicies').name({name}).check('{verb}').allowed()"
        ),
        &format!("To {deed} under a policy you need `{verb}` on it cluster-wide."),
        &format!("'To {deed} under this policy you need `{verb}` on delegationpolicies/' + {name} + ' cluster-wide.'"),
    )
}

fn approvals() -> Policy {
    let owners = |object: &str| or(&format!("{object}.metadata.ownerReferences"), "[]");
    Policy {
        name: "sad-approvals",
        group: GROUP,
        resources: &["delegationapprovals"],
        operations: &["CREATE", "UPDATE", "DELETE"],
        variables: vec![("written", format!("object != null && (oldObject == null || !({}))", same_accept()))],
        validations: vec![
            require_on_policy("!variables.written", "object.spec.policy.name", "approve", "answer"),
            require(
                "!variables.written || object.spec.approver == request.userInfo.username",
                "You may answer only in your own name: spec.approver must be your own user name.",
            ),
            require(
                "!variables.written || object.spec.decision != 'Approve' || dyn(object.spec.judgedSpec).?requester.orValue('') != request.userInfo.username",
                "You may not approve your own request: someone else must.",
            ),
            require(
                "object == null || oldObject == null || object.spec == oldObject.spec",
                "An approval cannot be changed: make another.",
            ),
            // The garbage collector would delete a denial whose owner had been swapped for one that is gone.
            require(
                &format!(
                    "object == null || oldObject == null || {} == {} || {IS_CONTROLLER}",
                    owners("object"),
                    owners("oldObject")
                ),
                &format!("Only the controller may change the owner of an approval: {CONTROLLERS_RIGHT}."),
            ),
            require(
                &format!(
                    "object != null || oldObject.spec.decision != 'Deny' || has(namespaceObject.metadata.deletionTimestamp) || {IS_CONTROLLER}"
                ),
                &format!("Only the controller may delete a denial: {CONTROLLERS_RIGHT}."),
            ),
        ],
        ..Policy::default()
    }
}

/// The cluster-scoped kinds, any of which can hand out cluster-admin.
fn administered() -> Policy {
    Policy {
        name: "sad-administered",
        group: GROUP,
        resources: &["delegationpolicies"],
        operations: &["CREATE", "UPDATE"],
        validations: vec![require_saying(
            MAY_ESCALATE,
            "To write this you need `escalate` on clusterroles.",
            "'To write a ' + request.kind.kind + ' you need `escalate` on clusterroles.'",
        )],
        ..Policy::default()
    }
}

fn status() -> Policy {
    Policy {
        name: "sad-status",
        group: GROUP,
        resources: &["*/status"],
        operations: &["UPDATE"],
        validations: vec![require(
            IS_CONTROLLER,
            &format!("Only the controller may write this status: {CONTROLLERS_RIGHT}."),
        )],
        ..Policy::default()
    }
}

fn bindings() -> Policy {
    let same = |field: &str, absent: &str| {
        format!("{} == {}", or(&format!("object.{field}"), absent), or(&format!("oldObject.{field}"), absent))
    };
    let only_drops_finalizers = format!(
        "oldObject != null && {} && {} && {} && {} && {}.all(finalizer, finalizer in {})",
        same("subjects", "[]"),
        same("metadata.labels", "{}"),
        same("metadata.annotations", "{}"),
        same("metadata.ownerReferences", "[]"),
        or("object.metadata.finalizers", "[]"),
        or("oldObject.metadata.finalizers", "[]"),
    );
    Policy {
        name: "sad-bindings",
        group: RBAC,
        resources: &["rolebindings", "clusterrolebindings"],
        operations: &["CREATE", "UPDATE"],
        labels: Some(json!({MANAGED_BY: MANAGER})),
        validations: vec![
            require(
                &format!("({only_drops_finalizers}) || {IS_CONTROLLER}"),
                &format!(
                    "Only the controller may create or change a lent binding: {CONTROLLERS_RIGHT}. Edit its delegation instead."
                ),
            ),
            require(&format!("request.name != '{PROBE}'"), &format!("The name {PROBE} is reserved.")),
        ],
        ..Policy::default()
    }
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
