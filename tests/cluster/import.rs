//! `sad import`, judged by the authorizer.

use testbed::Runner;

use crate::scene::{SAD, Scene};

fn apply(s: &Scene, source: &str) -> String {
    let run = Runner::new(SAD).feed("import -", s.text(source).as_bytes());
    let notes = run.stderr.clone();
    s.plane.kubectl().feed("apply -f -", run.ok().as_bytes()).ok();
    notes
}

fn rule(name: &str, spec: &str) -> String {
    format!(
        "---\n{{apiVersion: deckhouse.io/v1, kind: ClusterAuthorizationRule, metadata: {{name: $-{name}}}, spec: {{subjects: [{{kind: User, name: $-{name}}}], {spec}}}}}\n"
    )
}

fn greenhouse(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\n{{apiVersion: greenhouse.sap/v1alpha2, kind: {kind}, metadata: {{name: {name}, namespace: $}}, spec: {{{spec}}}}}\n"
    )
}

#[test]
fn deckhouse_rules_give_the_access_that_they_describe() {
    let s = Scene::alone();
    let _controller = s.launch().start();
    for name in ["$-prod", "$-production", "d8-$", "kube-$"] {
        s.namespace(name);
    }
    s.patch(&s.object("Namespace", "/kube-$", "{}"), "metadata: {labels: {env: $}}");
    s.role("/$-extra", "get", "things");
    let source = [
        rule("plain", "accessLevel: User"),
        rule("limited", "accessLevel: Editor, allowScale: true, limitNamespaces: ['$-prod', 'd8-.*'], additionalRoles: [{apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: $-extra}]"),
        rule("system", "accessLevel: User, limitNamespaces: ['d8-.*'], allowAccessToSystemNamespaces: true"),
        rule("selected", "accessLevel: ClusterAdmin, limitNamespaces: ['.*'], namespaceSelector: {labelSelector: {matchLabels: {env: $}}}"),
        rule("any", "accessLevel: User, portForwarding: true, namespaceSelector: {matchAny: true}"),
        "---\n{apiVersion: deckhouse.io/v1alpha1, kind: AuthorizationRule, metadata: {name: own, namespace: $}, spec: {accessLevel: Admin, subjects: [{kind: Group, name: $-own}]}}".into(),
    ];
    assert!(apply(&s, &source.concat()).contains("only reading is carried over"));
    let allowed = [
        "plain $",
        "plain get nodes *",
        "limited create secrets $-prod",
        "limited patch deployments.apps/scale $-prod",
        "limited get things.example.com $-prod",
        "system d8-$",
        "selected kube-$",
        "any create pods/portforward kube-system",
        "any *",
    ];
    allowed.iter().for_each(|question| s.allowed(&format!("$-{question}")));
    s.allowed("group:$-own create pods");
    let denied = [
        "plain default",
        "plain d8-$",
        "plain kube-system",
        "plain *",
        "plain get secrets",
        "limited $-production",
        "limited d8-$",
        "limited get things.example.com $",
        "system $",
        "selected $",
        "selected create namespaces *",
    ];
    denied.iter().for_each(|question| assert!(!s.can(&format!("$-{question}")), "{question}"));
    assert!(!s.can("group:$-own $-prod") && !s.can("group:$-own get nodes *"));
}

#[test]
fn greenhouse_rules_give_the_access_that_they_describe() {
    let hub = Scene::alone();
    let (remote, _controller) = (hub.elsewhere(), hub.launch().start());
    crate::fleet::join(&hub, &remote, "eu", "{stage: prod}");
    hub.create(
        "ClusterRole",
        "/$-native",
        "{metadata: {labels: {reader: $}}, rules: [{apiGroups: [''], resources: [secrets], verbs: [get]}]}",
    );
    let source = [
        greenhouse("Team", "$-shop", "mappedIdPGroup: $-idp"),
        greenhouse(
            "TeamRole",
            "$-pods",
            "labels: {reader: $, rbac.authorization.k8s.io/aggregate-to-view: 'true'}, rules: [{apiGroups: [''], resources: [pods], verbs: [get]}]",
        ),
        greenhouse("TeamRole", "$-readers", "aggregationRule: {clusterRoleSelectors: [{matchLabels: {reader: $}}]}"),
        greenhouse(
            "TeamRoleBinding",
            "wide",
            "teamRoleRef: $-readers, teamRef: $-shop, clusterSelector: {labelSelector: {matchLabels: {stage: prod}}}",
        ),
        greenhouse(
            "TeamRoleBinding",
            "narrow",
            "roleRef: cluster-admin, usernames: [$-alice], clusterSelector: {clusterName: eu}, namespaces: [$-logs], createNamespaces: true",
        ),
        greenhouse(
            "TeamRoleBinding",
            "elsewhere",
            "teamRoleRef: cluster-admin, teamRefs: [$-shop], clusterSelector: {matchLabels: {stage: test}}",
        ),
    ];
    // Another organization, with the same names.
    let rival = [
        greenhouse("Team", "$-shop", "mappedIdPGroup: $-rival"),
        greenhouse(
            "TeamRole",
            "$-pods",
            "labels: {reader: $}, rules: [{apiGroups: [''], resources: [secrets], verbs: [get]}]",
        ),
    ];
    assert!(apply(&hub, &source.concat()).contains("its labels are renamed"));
    apply(&hub, &rival.concat().replace("namespace: $", "namespace: rival"));
    let roles = hub.admin.list(
        "/apis/rbac.authorization.k8s.io/v1/clusterroles?labelSelector=rbac.authorization.k8s.io/aggregate-to-view",
    );
    assert!(roles.iter().all(|role| !role["metadata"]["name"].as_str().unwrap().starts_with("greenhouse:")));
    remote.allowed("group:$-idp *");
    remote.allowed("$-alice delete secrets $-logs");
    assert!(!remote.can("group:$-idp get secrets") && !remote.can("$-alice") && !hub.can("group:$-idp"));
    assert!(!remote.can("group:$-rival *"));
}

#[test]
fn what_cannot_be_carried_over_is_named_and_nothing_is_printed_for_it() {
    let binding =
        |spec: &str| greenhouse("TeamRoleBinding", "x", &format!("teamRoleRef: cluster-admin, teamRef: t, {spec}"));
    for (source, words) in [
        (rule("x", "accessLevel: Master"), "is not an access level"),
        (rule("x", "accessLevel: User, limitNamespace: [a]"), "unknown field `limitNamespace`"),
        (rule("x", "accessLevel: User, limitNamespaces: []"), "is empty"),
        (rule("x", "accessLevel: User, limitNamespaces: a"), "invalid type"),
        (rule("x", "accessLevel: User, limitNamespaces: ['(']"), "is not a regular expression"),
        (rule("x", "accessLevel: User, namespaceSelector: {}"), "needs one of"),
        (rule("x", "accessLevel: User, namespaceSelector: {labelSelector: {}}"), "would match everything"),
        (rule("x", "accessLevel: User").replace("name: $-x}]", "name: '*'}]"), "would become a wildcard"),
        (rule("x", "accessLevel: SuperAdmin").replace("ClusterAuth", "Auth"), "no level above Admin"),
        (binding("clusterSelector: {}"), "is empty"),
        (binding("clusterSelector: {clusterName: a, excludeList: [b]}"), "unknown field `excludeList`"),
        (binding("clusterName: a, namespaces: ['*']"), "cannot be a namespace's name"),
        (
            greenhouse("TeamRole", "x", "rules: [{resources: [secrets], verbs: [get], resourceName: [a]}]"),
            "unknown field `resourceName`",
        ),
        (greenhouse("TeamRole", "x", "aggregationRule: {clusterRoleSelectors: [{}]}"), "would match everything"),
        (greenhouse("Team", "x", "mappedIdPGroup: a").replace('$', "no"), "false is not text"),
        (greenhouse("Plugin", "x", ""), "only Team, TeamRole and TeamRoleBinding"),
    ] {
        let run = Runner::new(SAD)
            .feed("import -", format!("{source}{}", rule("good", "accessLevel: User")).replace('$', "org").as_bytes());
        let printed = testbed::yaml_documents(&run.stdout);
        assert!(printed.len() == 1 && printed[0]["metadata"]["name"] == "org-good", "{run:?}");
        assert!(run.refused(words).starts_with("<stdin>:2: error: "));
    }
}

#[test]
fn a_deckhouse_rule_with_no_limits_is_narrowed_with_a_note_or_cluster_wide_by_a_flag() {
    let s = Scene::shared();
    let rule = s.text("{apiVersion: deckhouse.io/v1, kind: ClusterAuthorizationRule, metadata: {name: $}, spec: {accessLevel: User, subjects: [{kind: User, name: $-alice}]}}");
    let narrowed = s.sad().feed("import -", rule.as_bytes());
    assert!(
        ["it has no limits", "does not reach kube-*", "--no-multi-tenancy"]
            .iter()
            .all(|words| narrowed.stderr.contains(words))
    );
    let whole = s.sad().feed(&s.text("import --no-multi-tenancy -n $ -"), rule.as_bytes());
    assert_eq!(whole.stderr, "");
    s.plane.kubectl().feed("apply -f -", whole.ok().as_bytes()).ok();
    s.allowed("$-alice *");
}
