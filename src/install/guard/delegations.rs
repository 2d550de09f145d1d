//! Who may write a delegation or a request.

use std::collections::BTreeMap;

use serde_json::json;

use super::{
    narrowing::only_takes_away,
    policy::{Policy, or, require, require_on_policy, require_saying},
};
use crate::{
    api::{GROUP, RBAC, cel_is_cluster_wide},
    engine::rbac::levels::{ALLOW_SCALE, CLUSTER_SCOPED, LEVELS, PORT_FORWARDING, role_name},
};

/// The end of a refusal. It says what was wrong with an edit that left the spec alone, or how a delegation could have
/// stayed within its own namespace.
const CURE: &str = "(oldObject != null && object.spec == oldObject.spec
    ? ' Without that right you may only take access away: its finalizers, owners, managedFields, labels and prefixed annotations are for its authors to change.'
    : variables.local ? ''
    : ' To stay in this namespace, ' + ['namespaces', 'namespaceSelector', 'clusters'].filter(key, key in dyn(object.spec)).map(key, 'remove ' + key + ' and ').join('') + 'set clusterWide: false.')";

/// A policy on each write of a delegation that could give more than before. `only` narrows that further.
pub fn on_giving(name: &'static str, only: &str) -> Policy {
    Policy {
        name,
        group: GROUP,
        resources: &["subjectaccessdelegations"],
        operations: &["CREATE", "UPDATE"],
        condition: Some(format!("{only}(oldObject == null || !({}))", only_takes_away())),
        variables: vec![
            ("origin", "object.spec.originSubject".into()),
            (
                "local",
                format!(
                    "!{} && {}.all(name, name == request.namespace) && !has(object.spec.namespaceSelector) && !has(object.spec.clusters)",
                    cel_is_cluster_wide("object.spec"),
                    or("object.spec.namespaces", "[]")
                ),
            ),
            ("scope", "variables.local ? request.namespace : ''".into()),
            ("place", "variables.local ? 'in namespace ' + request.namespace : 'cluster-wide'".into()),
        ],
        ..Policy::default()
    }
}

pub fn delegations() -> Policy {
    let mut policy = on_giving("sad-delegations", "");
    policy.variables.extend([
            ("asks", "has(object.spec.policy)".into()),
            ("roles", "variables.origin.kind == 'Role' ? 'roles' : 'clusterroles'".into()),
            (
                "user",
                "variables.origin.kind != 'ServiceAccount' ? variables.origin.name
                : 'system:serviceaccount:' + dyn(variables.origin)[?'namespace'].orValue(request.namespace) + ':' + variables.origin.name"
                    .into(),
            ),
            ("account", "variables.user.matches('^system:serviceaccount:[^:]+:[^:]+$') ? variables.user.split(':') : []".into()),
            ("copies", "!variables.asks && variables.origin.kind in ['User', 'ServiceAccount']".into()),
            (
                "impersonates",
                "(size(variables.account) == 0
                    ? authorizer.group('').resource('users').name(variables.user)
                    : authorizer.group('').resource('serviceaccounts').namespace(variables.account[2]).name(variables.account[3])
                ).check('impersonate').allowed()".into(),
            ),
            ("own", "variables.copies && request.userInfo.username == variables.user && !variables.impersonates".into()),
        ]);
    policy.validations = vec![
            require_on_policy("!variables.asks", "object.spec.policy", "use", "ask"),
            require(
                "!variables.asks || object.spec.?requester.orValue('') == request.userInfo.username",
                "A request is made, and changed, only by its requester: spec.requester must be your own user name.",
            ),
            require(
                "!variables.asks || oldObject == null || ['policy', 'requester'].all(key, dyn(object.spec)[?key] == dyn(oldObject.spec)[?key])",
                "The policy and the requester of a request cannot be changed: make another request.",
            ),
            require(
                "variables.origin.kind in ['Role', 'ClusterRole', 'User', 'ServiceAccount', 'Group', 'AccessLevel', 'Team']",
                "The guard does not know this kind of origin: run `sad install` to upgrade it.",
            ),
            require_saying(
                &format!(
                    "variables.asks || !(variables.origin.kind in ['Role', 'ClusterRole'])
                    || authorizer.group('{RBAC}').resource(variables.roles).namespace(variables.scope).name(variables.origin.name).check('bind').allowed()"
                ),
                "To lend a role you need `bind` on it.",
                &format!("'To lend this role you need `bind` on ' + variables.roles + '/' + variables.origin.name + ' ' + variables.place + '.' + {CURE}"),
            ),
            require_saying(
                "!variables.copies || request.userInfo.username == variables.user || variables.impersonates",
                "To lend the rights of someone else you need `impersonate` on them.",
                "'To lend the rights of someone else you need `impersonate` on ' + (size(variables.account) == 0 ? 'users/' + variables.user
                : 'serviceaccounts/' + variables.account[3] + ' in namespace ' + variables.account[2]) + '.'",
            ),
            require_saying(
                &format!("!variables.own || authorizer.group('{RBAC}').resource('rolebindings').namespace(variables.scope).check('create').allowed()"),
                "To lend your own rights you need `create` on rolebindings.",
                &format!("'To lend your own rights you need `create` on rolebindings ' + variables.place + '.' + {CURE}"),
            ),
            require_saying(
                &format!(
                    "!variables.own || !{} || authorizer.group('{RBAC}').resource('clusterrolebindings').check('create').allowed()",
                    cel_is_cluster_wide("object.spec")
                ),
                "To lend your own rights cluster-wide you need `create` on clusterrolebindings.",
                &format!("'To lend your own rights cluster-wide you need `create` on clusterrolebindings.' + {CURE}"),
            ),
            require_saying(
                "variables.asks || variables.origin.kind != 'Group' || authorizer.group('').resource('groups').name(variables.origin.name).check('impersonate').allowed()",
                "To lend the rights of a group you need `impersonate` on it.",
                "'To lend the rights of a group you need `impersonate` on groups/' + variables.origin.name + '.'",
            ),
            require_saying(
                &format!("variables.asks || variables.local || authorizer.group('{GROUP}').resource('subjectaccessdelegations').check('create').allowed()"),
                "To reach beyond this namespace you need `create` on subjectaccessdelegations cluster-wide.",
                &format!("'To reach beyond this namespace you need `create` on subjectaccessdelegations cluster-wide.' + {CURE}"),
            ),
];
    policy
}

/// The checks on access levels, teams, new namespaces and other clusters. They are a policy of their own so that
/// other delegations, and requests, do not pay for them.
pub fn wider_delegations() -> Policy {
    /// How many clusters may be named by someone whose `use` is limited to certain names.
    const NAMED: usize = 8;
    let bind = |when: &str, role: &str, scope: &str, place: &str| {
        require_saying(
            &format!(
                "!(variables.level && {when}) || authorizer.group('{RBAC}').resource('clusterroles').namespace({scope}).name({role}).check('bind').allowed()"
            ),
            "To lend an access level you need `bind` on each of its roles.",
            &format!("'To lend this level you need `bind` on clusterroles/' + {role} + ' ' + {place} + '.' + {CURE}"),
        )
    };
    let limited = "(has(object.spec.namespaces) || has(object.spec.namespaceSelector))";
    let mut checks = vec![
        bind("true", "variables.levelRole", "variables.scope", "variables.place"),
        bind(
            "variables.origin.?allowScale.orValue(false)",
            &format!("'{ALLOW_SCALE}'"),
            "variables.scope",
            "variables.place",
        ),
        bind(
            "variables.origin.?portForwarding.orValue(false)",
            &format!("'{PORT_FORWARDING}'"),
            "variables.scope",
            "variables.place",
        ),
        bind(
            &format!("{limited} && object.spec.?clusterWide.orValue(false)"),
            &format!("'{CLUSTER_SCOPED}'"),
            "''",
            "'cluster-wide'",
        ),
        require_saying(
            &format!(
                "variables.origin.kind != 'Team' || authorizer.group('{GROUP}').resource('teams').name(variables.origin.name).check('impersonate').allowed()"
            ),
            "To lend membership of a team you need `impersonate` on it cluster-wide.",
            "'To lend membership of a team you need `impersonate` on teams/' + variables.origin.name + ' cluster-wide.'",
        ),
        require(
            "!object.spec.?createNamespaces.orValue(false) || authorizer.group('').resource('namespaces').check('create').allowed()",
            "To have namespaces created you need `create` on namespaces. Without it, remove createNamespaces.",
        ),
        require(
            &format!(
                "(!object.spec.?clusters.?selector.hasValue() && size(variables.clusters) <= {NAMED}) || variables.anyCluster"
            ),
            &format!("To choose clusters by a selector, or to name more than {NAMED}, you need `use` on all clusters."),
        ),
    ];
    checks.extend((0..NAMED).map(|index| {
        let name = format!("variables.clusters[{index}]");
        require_saying(
            &format!("size(variables.clusters) <= {index} || variables.anyCluster || authorizer.group('{GROUP}').resource('clusters').name({name}).check('use').allowed()"),
            "To lend on a cluster you need `use` on it.",
            &format!("'To lend on this cluster you need `use` on clusters/' + {name} + '.'"),
        )
    }));
    let mut policy = on_giving("sad-wider-delegations", "!has(object.spec.policy)
        && (object.spec.originSubject.kind in ['AccessLevel', 'Team'] || has(object.spec.createNamespaces) || has(object.spec.clusters)) && ");
    policy.variables.extend([
        ("level", "variables.origin.kind == 'AccessLevel'".into()),
        (
            "levelRole",
            format!(
                "{}[?variables.origin.name].orValue('')",
                json!(BTreeMap::from(LEVELS.map(|(name, slug)| (name, role_name(slug)))))
            ),
        ),
        ("clusters", "object.spec.?clusters.?names.orValue([])".into()),
        ("anyCluster", format!("authorizer.group('{GROUP}').resource('clusters').check('use').allowed()")),
    ]);
    Policy { validations: checks, ..policy }
}
