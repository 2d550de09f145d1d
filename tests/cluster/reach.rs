//! Each origin and destination, and where the rights apply.

use crate::scene::{Scene, condition};

#[test]
fn each_kind_of_destination_gains_a_role_in_each_namespace() {
    let s = Scene::shared();
    s.namespace("$-b");
    s.namespace("$-c");
    let destinations = "[{kind: User, name: $-u}, {kind: Group, name: $-g}, {kind: ServiceAccount, name: own}, {kind: ServiceAccount, name: far, namespace: $-c}]";
    let delegation =
        s.lend("all", &format!("{{destinationSubjects: {destinations}, namespaces: [$, $-b], clusterWide: true}}"));
    let everyone = ["$-u", "group:$-g", "system:serviceaccount:$:own", "system:serviceaccount:$-c:far"];
    for who in everyone {
        s.allowed(who);
        s.allowed(&format!("{who} $-b"));
        assert!(!s.can(&format!("{who} $-c")) && !s.can(&format!("{who} *")));
    }
    assert!(!s.can("group:$-u") && !s.can("$-g") && !s.can("system:serviceaccount:$:far"));
    s.edit(&delegation, "{revoked: true}");
    everyone.iter().for_each(|who| s.denied(who));
}

#[test]
fn a_cluster_role_is_lent_cluster_wide_unless_it_is_limited() {
    let s = Scene::shared();
    s.namespace("$-b");
    s.role("/$", "get", "pods, nodes");
    let origin = "originSubject: {kind: ClusterRole, name: $}";
    let wide = s.lend("wide", &format!("{{{origin}}}"));
    s.lend("own", &format!("{{{origin}, clusterWide: false}}"));
    s.lend("other", &format!("{{{origin}, namespaces: [$-b]}}"));
    ["$-wide get nodes *", "$-own", "$-other $-b"].iter().for_each(|question| s.allowed(question));
    assert!(!s.can("$-own $-b") && !s.can("$-other") && !s.can("$-own get nodes *"));
    assert_eq!(s.copies(&wide).iter().map(|copy| &copy["kind"]).collect::<Vec<_>>(), ["ClusterRoleBinding"]);
}

#[test]
fn a_subjects_bindings_are_copied_in_place_and_its_cluster_wide_ones_as_far_as_is_asked() {
    let s = Scene::shared();
    s.namespace("$-b");
    s.role("/$", "get", "services");
    for (kind, extra) in [("User", ""), ("Group", ""), ("ServiceAccount", ", namespace: $-b")] {
        let (name, origin) = (kind.to_lowercase(), format!("{{kind: {kind}, name: $-origin{extra}}}"));
        s.bind(&name, "Role/reader", &origin);
        s.bind(&format!("$-b/{name}"), "Role/reader", &origin);
        s.bind(&format!("/$-{name}"), "ClusterRole/$", &origin);
        s.lend(&format!("{name}-wide"), &format!("{{originSubject: {origin}}}"));
        s.lend(&format!("{name}-limited"), &format!("{{originSubject: {origin}, namespaces: [$-b]}}"));
        for question in ["wide", "wide get services *", "limited $-b", "limited get services $-b"] {
            s.allowed(&format!("$-{name}-{question}"));
        }
        for question in ["wide $-b", "limited", "limited get services $"] {
            assert!(!s.can(&format!("$-{name}-{question}")), "{kind}: {question}");
        }
    }
}

#[test]
fn copies_follow_the_origin_and_take_nothing_else_from_it() {
    let s = Scene::shared();
    s.role("other", "get", "services");
    let origin = "{kind: User, name: $-origin}";
    let delegation = s.lend("alice", &format!("{{originSubject: {origin}}}"));
    s.reason(&delegation, "Active", "NothingToLend");
    let binding = s.bind("held", "Role/reader", origin);
    s.patch(&binding, "metadata: {labels: {argocd: claimed}, annotations: {flux: claimed}}");
    s.allowed("$-alice");
    s.admin.delete(&binding);
    let binding = s.bind("held", "Role/other", origin);
    s.allowed("$-alice get services");
    s.denied("$-alice");
    s.patch(&binding, "metadata: {labels: {argocd: claimed}, annotations: {flux: claimed}}");
    s.edit(&delegation, "{reason: again}");
    assert!(!s.copies(&delegation)[0].to_string().contains("claimed"));
    s.patch(&binding, "subjects: [{kind: Group, name: $-origin}]");
    s.denied("$-alice get services");
}

#[test]
fn lent_access_cannot_be_lent_onward_or_kept_alive_in_a_circle() {
    let s = Scene::shared();
    let source = s.bind("held", "Role/reader", "{kind: User, name: $-a}");
    s.lend("b", "{originSubject: {kind: User, name: $-a}}");
    s.allowed("$-b");
    for name in ["a", "c"] {
        s.reason(&s.lend(name, "{originSubject: {kind: User, name: $-b}}"), "Active", "NothingToLend");
    }
    assert!(!s.can("$-c"));
    s.admin.delete(&source);
    s.denied("$-a");
    s.denied("$-b");
}

#[test]
fn a_service_account_is_one_subject_however_it_is_spelt() {
    let s = Scene::shared();
    s.role("other", "get", "services");
    s.bind("as-user", "Role/reader", "{kind: User, name: 'system:serviceaccount:$:robot'}");
    s.bind("no-namespace", "Role/other", "{kind: ServiceAccount, name: robot}");
    s.lend("a", "{originSubject: {kind: ServiceAccount, name: robot}}");
    s.lend("b", "{originSubject: {kind: User, name: 'system:serviceaccount:$:robot'}}");
    ["$-a", "$-a get services", "$-b", "$-b get services"].iter().for_each(|question| s.allowed(question));
    s.reason(
        &s.lend("c", "{originSubject: {kind: ServiceAccount, name: robot, namespace: default}}"),
        "Active",
        "NothingToLend",
    );
}

#[test]
fn a_wildcard_matches_the_service_accounts_that_exist() {
    let s = Scene::shared();
    s.namespace("$-b");
    for name in ["ci-old", "web", "$-b/ci-far"] {
        s.thing("ServiceAccount", name);
    }
    s.lend("ci", "{destinationSubjects: [{kind: ServiceAccount, name: 'ci-*'}]}");
    s.allowed("system:serviceaccount:$:ci-old");
    assert!(
        ["$:ci-new", "$:web", "$-b:ci-far"].iter().all(|account| !s.can(&format!("system:serviceaccount:{account}")))
    );
    let account = s.thing("ServiceAccount", "ci-new");
    s.allowed("system:serviceaccount:$:ci-new");
    s.admin.delete(&account);
    s.denied("system:serviceaccount:$:ci-new");
}

#[test]
fn a_wildcard_matches_the_users_and_groups_in_others_bindings_but_no_system_name() {
    let s = Scene::shared();
    s.role("other", "get", "services");
    let named = "{kind: User, name: dev.$}, {kind: Group, name: team.$}, {kind: User, name: 'system:x.$'}, {kind: Group, name: 'system:y.$'}, {kind: User, name: dev.$.X}";
    s.lend("lent", "{originSubject: {kind: Role, name: other}, destinationSubjects: [{kind: User, name: borrower.$}]}");
    s.lend("all", "{destinationSubjects: [{kind: User, name: '*.$'}, {kind: Group, name: '*.$'}, {kind: User, name: 'dev.$.x*'}, {kind: User, name: 'dev.$.?*'}]}");
    let binding = s.bind("names", "Role/other", named);
    s.allowed("dev.$");
    s.allowed("group:team.$");
    for who in ["system:x.$", "group:system:y.$", "dev.$.X", "borrower.$", "team.$"] {
        assert!(!s.can(who), "{who}");
    }
    s.admin.delete(&binding);
    s.denied("dev.$");
}

#[test]
fn wildcard_namespaces_are_live_and_skip_the_excluded_and_the_systems() {
    let s = Scene::shared();
    s.role("/$", "get", "pods");
    for name in ["$-a", "$-vault", "kube-$-a"] {
        s.namespace(name);
    }
    let reach =
        "originSubject: {kind: ClusterRole, name: $}, namespaces: ['*$-*', 'sad-sys*'], excludeNamespaces: ['*-vault']";
    s.lend("plain", &format!("{{{reach}}}"));
    s.lend("system", &format!("{{{reach}, allowSystemNamespaces: true}}"));
    s.lend("named", "{namespaces: [kube-$-a, $-vault], excludeNamespaces: ['*-vault']}");
    ["$-plain $-a", "$-system kube-$-a", "$-system sad-system", "$-named kube-$-a", "$-named $-vault"]
        .iter()
        .for_each(|it| s.allowed(it));
    assert!(
        ["$-plain", "$-plain $-vault", "$-plain kube-$-a", "$-plain sad-system", "$-system $-vault"]
            .iter()
            .all(|it| !s.can(it))
    );
    s.namespace("$-late");
    s.allowed("$-plain $-late");
}

#[test]
fn a_missing_or_terminating_namespace_is_reported_and_holds_up_no_other() {
    let s = Scene::shared();
    let doomed = s.namespace("$-doomed");
    s.create("ConfigMap", "$-doomed/anchor", "metadata: {finalizers: [example.com/stuck]}");
    let delegation = s.lend("alice", "{namespaces: [$-absent, $-doomed, $]}");
    s.allowed("$-alice");
    s.allowed("$-alice $-doomed");
    s.admin.delete(&doomed);
    s.denied("$-alice $-doomed");
    let expected = s.text("namespace $-absent does not exist, namespace $-doomed is being deleted");
    let status = s.until(&delegation, "both are reported", |status| condition(status, "Ready")["message"] == *expected);
    assert_eq!(condition(&status, "Active")["status"], "True");
    s.namespace("$-absent");
    s.allowed("$-alice $-absent");
}

#[test]
fn a_missing_role_is_reported_until_it_exists() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{originSubject: {kind: Role, name: later}}");
    assert_eq!(s.reason(&delegation, "Active", "RoleNotFound"), s.text("Role/later does not exist in namespace $"));
    s.role("later", "get", "pods");
    s.reason(&delegation, "Active", "Granted");
    s.allowed("$-alice");
}

#[test]
fn rights_that_could_outlast_the_window_are_named() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{}");
    assert!(condition(&s.status(&delegation), "MayOutliveWindow").is_null());
    s.patch(&s.object("Role", "reader", "{}"), "rules: [{apiGroups: [''], resources: [secrets], verbs: [list]}]");
    assert!(s.reason(&delegation, "MayOutliveWindow", "LastingRight").contains("Role/reader allows list on secrets"));
    let at_home = s.lend("bob", "{originSubject: {kind: ClusterRole, name: edit}, namespaces: [sad-system], triggers: [{kind: Time, value: never}]}");
    assert!(s.reason(&at_home, "MayOutliveWindow", "LastingRight").contains("cluster-admin"));
}
