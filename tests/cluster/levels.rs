//! Teams, access levels and namespace limits, on one cluster.

use std::collections::BTreeSet;

use serde_json::Value;
use testbed::eventually;

use crate::{guard::refused, scene::Scene};

/// Each `VERB RESOURCE` that a set of rules in roles.yaml lists, spelt as [`Scene::can`] takes it.
fn listed(rules: &Value) -> BTreeSet<String> {
    let mut all = BTreeSet::new();
    for (verbs, resources) in rules.as_object().unwrap() {
        let verbs = verbs
            .replace("read-write", "read,write")
            .replace("read", "get,list,watch")
            .replace("write", "create,delete,deletecollection,patch,update");
        for resource in resources.as_array().unwrap().iter().map(|resource| resource.as_str().unwrap()) {
            let spelt = match resource.split('/').collect::<Vec<_>>()[..] {
                ["*", "*"] => "things.example.com".into(),
                [_] | ["pods", _] => resource.to_owned(),
                [group, resource] => format!("{resource}.{group}"),
                [group, resource, subresource] => format!("{resource}.{group}/{subresource}"),
                _ => panic!("{resource}"),
            };
            all.extend(verbs.split(',').map(|verb| format!("{} {spelt}", verb.replace('*', "anything"))));
        }
    }
    all
}

#[test]
fn each_level_and_role_allows_what_is_listed_and_nothing_that_only_another_has() {
    let s = Scene::shared();
    let table = testbed::yaml(include_str!("../cases/roles.yaml"));
    let entries = |section: &str| table[section].as_object().unwrap().iter();
    let parts = |list: &Value| {
        list.as_array().cloned().unwrap_or_default().into_iter().map(|name| name.as_str().unwrap().to_owned())
    };
    let mut cases: Vec<(String, BTreeSet<String>)> = Vec::new();
    for (name, level) in entries("levels") {
        let included =
            parts(&level["includes"]).chain([name.clone()]).flat_map(|name| listed(&table["levels"][name]["rules"]));
        cases.push((format!("{{kind: AccessLevel, name: {name}}}"), included.collect()));
    }
    for (name, rules) in entries("options") {
        cases.push((
            format!("{{kind: AccessLevel, name: User, {name}: true}}"),
            &listed(rules) | &listed(&table["levels"]["User"]["rules"]),
        ));
    }
    for (name, rules) in entries("roles") {
        let own = if rules.get("aggregates").is_some() {
            parts(&rules["aggregates"]).flat_map(|part| listed(&table["roles"][part])).collect()
        } else {
            listed(rules)
        };
        cases.push((format!("{{kind: ClusterRole, name: 'sad:{name}'}}"), own));
    }
    assert_eq!(cases.len(), 15);
    let questions: BTreeSet<&String> = cases.iter().flat_map(|(_, rights)| rights).collect();
    for (index, (origin, rights)) in cases.iter().enumerate() {
        s.lend(&format!("u{index}"), &format!("{{originSubject: {origin}}}"));
        s.allowed(&format!("$-u{index} {} *", rights.last().unwrap()));
        for question in &questions {
            let (verb, resource) = question.split_once(' ').unwrap();
            let wider = [
                format!("anything {resource}"),
                format!("{verb} things.example.com"),
                "anything things.example.com".into(),
            ];
            let expected = rights.contains(*question) || wider.iter().any(|right| rights.contains(right));
            assert_eq!(s.can(&format!("$-u{index} {question} *")), expected, "{origin}: {question}");
        }
    }
}

#[test]
fn limits_follow_namespaces_and_leave_only_reading_cluster_wide() {
    let s = Scene::shared();
    let [shop, ..] = ["$-shop", "$-a", "$-b", "$-ab", "kube-$"].map(|name| s.namespace(name));
    let who = "destinationSubjects: [{kind: User, name: $-u}]";
    s.lend("admin", &format!("{{{who}, originSubject: {{kind: AccessLevel, name: ClusterAdmin}}, namespaceSelector: {{matchLabels: {{owner: $}}}}, clusterWide: true}}"));
    s.lend(
        "user",
        &format!("{{{who}, originSubject: {{kind: AccessLevel, name: User}}, namespaces: ['/$-a|$-b|kube-$/']}}"),
    );
    ["$-u $-a", "$-u $-b", "$-u get nodes *"].iter().for_each(|question| s.allowed(question));
    s.patch(&s.object("Namespace", "/kube-$", "{}"), "metadata: {labels: {owner: $}}");
    s.patch(&shop, "metadata: {labels: {owner: $}}");
    s.allowed("$-u get secrets $-shop");
    for question in [
        "$",
        "$-ab",
        "kube-$",
        "*",
        "get secrets $-a",
        "create namespaces *",
        "create clusterrolebindings.rbac.authorization.k8s.io *",
    ] {
        assert!(!s.can(&format!("$-u {question}")), "{question}");
    }
    s.patch(&shop, "metadata: {labels: {owner: other}}");
    s.denied("$-u $-shop");
}

#[test]
fn a_bad_selector_or_expression_is_its_own_objects_fault_and_never_means_everywhere() {
    let s = Scene::shared();
    for overlay in [
        "namespaceSelector: {}",
        "namespaceSelector: {matchLabels: {}}",
        "clusters: {}",
        "clusters: {selector: {}}",
        "clusters: {names: []}",
    ] {
        let empty = s.delegation("empty", &format!("{{{overlay}}}"));
        assert_eq!(s.admin.try_create(&empty).unwrap_err().code, 422, "{overlay}");
        s.sad().feed("validate -", empty.to_string().as_bytes()).refused("error: spec.");
    }
    // With field validation off, a misspelt field is dropped, and leaves the selector empty.
    let misspelt = s.delegation("misspelt", "{namespaceSelector: {matchLabel: {a: b}}}");
    assert_eq!(s.admin.call("POST", &testbed::path_of(&misspelt).0, &misspelt).unwrap_err().code, 422);
    for (row, (overlay, field)) in [
        ("namespaces: ['/(/']", "namespaces[0]"),
        ("namespaces: ['/a)|(.*/']", "namespaces[0]"),
        ("namespaces: ['/(a{999}){999}/']", "namespaces[0]"),
        ("namespaces: ['//']", "namespaces[0]"),
        (
            "namespaceSelector: {matchExpressions: [{key: a, operator: NotIn}]}",
            "namespaceSelector.matchExpressions[0].values",
        ),
        (
            "originSubject: {kind: AccessLevel, name: Editer}",
            "originSubject.name: \"Editer\" is not an access level: did you mean Editor?",
        ),
    ]
    .iter()
    .enumerate()
    {
        let message = s.reason(&s.lend(&format!("bad{row}"), &format!("{{{overlay}}}")), "Stalled", "InvalidSpec");
        assert!(message.starts_with(&format!("spec.{field}")) && !s.can(&format!("$-bad{row}")), "{message}");
    }
    s.lend("good", "{}");
    s.allowed("$-good");
}

#[test]
fn a_team_stands_for_its_members_live() {
    let s = Scene::shared();
    let delegation = s.lend("team", "{destinationSubjects: [{kind: Team, name: $}]}");
    s.reason(&delegation, "Ready", "TeamNotFound");
    let team = s.create(
        "Team",
        "/$",
        "spec: {users: [$-alice, '*'], groups: [$-devs], serviceAccounts: [{namespace: ci, name: $}]}",
    );
    ["$-alice", "group:$-devs", "system:serviceaccount:ci:$"].iter().for_each(|who| s.allowed(who));
    assert!(!s.can("$-bob"));
    let sad = |arguments: &str| s.sad().run(&s.text(&format!("{arguments} --subject $-alice -n $"))).ok();
    assert!(sad("list").contains(&s.text("team:$")) && sad("revoke").contains(&s.text("membership of team:$")));
    s.edit(&team, "{users: [$-bob]}");
    s.denied("$-alice");
    s.allowed("$-bob");
    s.edit(&team, "{users: null, groups: null, serviceAccounts: null}");
    eventually("an empty team has no binding", || s.copies(&delegation).is_empty());
    s.edit(&team, "{users: [$-bob]}");
    s.allowed("$-bob");
    s.admin.delete(&team);
    s.denied("$-bob");
}

#[test]
fn a_missing_namespace_is_created_on_request_and_never_deleted() {
    let s = Scene::shared();
    let delegation = s.lend(
        "alice",
        "{originSubject: {kind: ClusterRole, name: view}, namespaces: [$-new, '$-x*'], createNamespaces: true}",
    );
    s.allowed("$-alice $-new");
    s.admin.delete(&delegation);
    s.denied("$-alice $-new");
    let namespace = s.object("Namespace", "/$-new", "{}");
    assert_eq!(s.admin.reread(&namespace).unwrap()["status"]["phase"], "Active");
    refused(s.user(testbed::CONTROLLER_USER).try_delete(&namespace), "no namespace but a workspace's");
}

#[test]
fn the_guard_covers_each_new_field_and_kind() {
    let s = Scene::shared();
    let mut given = 0;
    let mut give = |scope: &str, group: &str, resource: &str, verb: &str, name: &str| {
        given += 1;
        let names = if name.is_empty() { String::new() } else { format!(", resourceNames: ['{name}']") };
        s.empower(
            &format!("{scope}$-{given}"),
            "$-u",
            &format!("{{apiGroups: ['{group}'], resources: [{resource}], verbs: [{verb}]{names}}}"),
        );
    };
    const RBAC: &str = "rbac.authorization.k8s.io";
    give("", "authz.sad", "subjectaccessdelegations", "create", "");
    give("/", RBAC, "rolebindings", "create", "");
    give("/", "", "namespaces", "list", "");
    give("/", "authz.sad", "clusters", "list", "");
    let never = "triggers: [{kind: Time, value: never}]";
    let level = |rest: &str| format!("originSubject: {{kind: AccessLevel, name: PrivilegedUser{rest}");
    // In order: each spec is refused for want of one right, and passes once that is given.
    let table = [
        (level("}, clusterWide: false"), ("", RBAC, "clusterroles", "bind", "sad:level:privileged-user")),
        (
            level(", allowScale: true}, clusterWide: false"),
            ("", RBAC, "clusterroles", "bind", "sad:option:allow-scale"),
        ),
        (
            level(", portForwarding: true}, clusterWide: false"),
            ("", RBAC, "clusterroles", "bind", "sad:option:port-forwarding"),
        ),
        (level("}, clusterWide: false, createNamespaces: true"), ("/", "", "namespaces", "create", "")),
        (
            "originSubject: {kind: Team, name: $}, clusterWide: false".into(),
            ("/", "authz.sad", "teams", "impersonate", "$"),
        ),
        (
            "originSubject: {kind: User, name: $-u}, namespaceSelector: {matchLabels: {a: b}}".into(),
            ("/", "authz.sad", "subjectaccessdelegations", "create", ""),
        ),
        (
            level("}, namespaceSelector: {matchLabels: {a: b}}"),
            ("/", RBAC, "clusterroles", "bind", "sad:level:privileged-user"),
        ),
        (
            level("}, namespaces: [$], clusterWide: true"),
            ("/", RBAC, "clusterroles", "bind", "sad:level:user:cluster-scoped"),
        ),
        (level("}, clusters: {names: [one]}"), ("/", "authz.sad", "clusters", "use", "one")),
        (level("}, clusters: {names: [one, two]}"), ("/", "authz.sad", "clusters", "use", "two")),
        (level("}, clusters: {selector: {matchLabels: {a: b}}}"), ("/", "authz.sad", "clusters", "use", "")),
    ];
    for (row, (overlay, (scope, group, resource, verb, name))) in table.iter().enumerate() {
        let delegation = s.delegation(&format!("d{row}"), &format!("{{{never}, {overlay}}}"));
        let refusal = s.user("$-u").try_create(&delegation).expect_err(overlay);
        assert!(
            refusal.code == 403
                && refusal.message.contains(&format!("`{verb}` on"))
                && refusal.message.contains(&s.text(name)),
            "{refusal:?}"
        );
        give(scope, group, resource, verb, name);
        s.user("$-u").create(&delegation);
    }

    give("/", "authz.sad", "teams, clusters, workspacetypes", "create", "");
    give("/", RBAC, "clusterroles", "create", "");
    give("/", "example.com", &s.ns, "get", "");
    let extension = "{metadata: {labels: {authz.sad/aggregate-to-editor: 'true'}}, rules: [{apiGroups: [example.com], resources: [$], verbs: [get]}]}";
    let objects = [
        s.object("Team", "/$", "{}"),
        s.object("WorkspaceType", "/$", "{}"),
        s.object("ClusterRole", "/$-extension", extension),
    ];
    let cluster = s.object("Cluster", "/$", "spec: {kubeconfigSecretRef: {name: none}}");
    objects
        .iter()
        .chain([&cluster])
        .for_each(|object| refused(s.user("$-u").try_create(object), "`escalate` on clusterroles"));
    give("/", RBAC, "clusterroles", "escalate", "");
    objects.iter().for_each(|object| drop(s.user("$-u").create(object)));
    for (name, level) in [("admin", "Admin"), ("editor", "Editor"), ("lower", "PrivilegedUser")] {
        s.lend(name, &format!("{{originSubject: {{kind: AccessLevel, name: {level}}}}}"));
    }
    ["$-admin get $.example.com", "$-editor get $.example.com", "$-lower"]
        .iter()
        .for_each(|question| s.allowed(question));
    assert!(!s.can("$-lower get $.example.com"));
}

#[test]
fn a_policy_forbids_each_new_field_that_it_does_not_allow() {
    let s = Scene::shared();
    crate::requests::policy(
        &s,
        "{approvals: 0, namespaces: [$, '*prod*', '/$-./'], origins: [{kind: AccessLevel, name: User, allowScale: true}]}",
    );
    let ask = |name: &str, overlay: &str| {
        crate::requests::ask(
            &s,
            name,
            &format!("{{originSubject: {{kind: AccessLevel, name: User}}, clusterWide: false, {overlay}}}"),
        )
    };
    for (row, overlay) in [
        "namespaces: ['/prod|default/']",
        "namespaces: ['$-*']",
        "namespaceSelector: {matchLabels: {a: b}}",
        "createNamespaces: true",
        "clusters: {names: [other]}",
    ]
    .iter()
    .enumerate()
    {
        s.reason(&ask(&format!("r{row}"), overlay), "Stalled", "OutsidePolicy");
    }
    for (name, overlay) in [
        ("option", "{originSubject: {kind: AccessLevel, name: User, portForwarding: true}, clusterWide: false}"),
        (
            "team",
            "{originSubject: {kind: AccessLevel, name: User}, clusterWide: false, destinationSubjects: [{kind: Team, name: $-alice}]}",
        ),
    ] {
        s.reason(&crate::requests::ask(&s, name, overlay), "Stalled", "OutsidePolicy");
    }
    assert!(!s.can("$-alice"));
    ask("fits", "reason: fits");
    s.allowed("$-alice");
}

#[test]
fn the_fleet_examples_apply() {
    let s = Scene::alone();
    let _controller = s.launch().start();
    s.plane.kubectl().run(&s.text("apply -n $ -f examples/fleet")).ok();
    s.patch(&s.object("Namespace", "/$", "{}"), "metadata: {labels: {team: shop}}");
    s.allowed("group:shop-developers patch deployments.apps/scale");
    assert!(
        s.reason(&s.object("Cluster", "/staging-eu", "{}"), "Reachable", "BadKubeconfig").contains("does not exist")
    );
}
