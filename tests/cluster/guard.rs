//! Who may write what, tried as unprivileged users.

use serde_json::{Value, json};
use testbed::{Refusal, eventually};

use crate::scene::Scene;

const AUTHOR: &str =
    "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [create, get, update, patch]}";

const BINDER: &str = "{apiGroups: [rbac.authorization.k8s.io], resources: [rolebindings], verbs: [create]}";

fn rule(verb: &str, resource: &str, name: &str) -> String {
    let group = if resource.ends_with("roles") { "rbac.authorization.k8s.io" } else { "''" };
    format!("{{apiGroups: [{group}], resources: [{resource}], verbs: [{verb}], resourceNames: ['{name}']}}")
}

#[track_caller]
pub fn refused(result: Result<Value, Refusal>, words: &str) {
    let refusal = result.map(|_| ()).expect_err(words);
    assert!(refusal.code == 403 && refusal.message.contains(words), "expected {words:?}: {refusal:?}");
}

#[test]
fn each_origin_needs_its_right_on_create_and_on_update() {
    let s = Scene::shared();
    let local = |origin: &str| format!("{{originSubject: {origin}, clusterWide: false}}");
    // The spec; rights that fall just short, in the namespace and cluster-wide; the right that is missing; the words.
    let table = [
        (
            local("{kind: Role, name: reader}"),
            [rule("bind", "roles", "other"), rule("bind", "clusterroles", "reader")],
            ("", rule("bind", "roles", "reader")),
            "`bind` on roles/reader in namespace $",
        ),
        (
            local("{kind: ClusterRole, name: view}"),
            [rule("bind", "roles", "view"), rule("bind", "clusterroles", "edit")],
            ("", rule("bind", "clusterroles", "view")),
            "`bind` on clusterroles/view in namespace $",
        ),
        (
            "{originSubject: {kind: ClusterRole, name: view}, clusterWide: true}".into(),
            [rule("bind", "clusterroles", "view"), AUTHOR.into()],
            ("/", rule("bind", "clusterroles", "view")),
            "`bind` on clusterroles/view cluster-wide. To stay in this namespace, set clusterWide: false",
        ),
        (
            "{namespaces: [$, default]}".into(),
            [rule("bind", "roles", "reader"), AUTHOR.into()],
            ("/", rule("bind", "roles", "reader")),
            "`bind` on roles/reader cluster-wide",
        ),
        (
            "{namespaces: ['$*']}".into(),
            [AUTHOR.into(), rule("bind", "roles", "reader")],
            ("/", AUTHOR.into()),
            "`create` on subjectaccessdelegations cluster-wide",
        ),
        (
            local("{kind: User, name: boss}"),
            [rule("impersonate", "users", "boss"), rule("impersonate", "groups", "boss")],
            ("/", rule("impersonate", "users", "boss")),
            "`impersonate` on users/boss",
        ),
        (
            "{originSubject: {kind: User, name: boss}, clusterWide: true}".into(),
            [AUTHOR.into(), rule("impersonate", "users", "boss")],
            ("/", AUTHOR.into()),
            "`create` on subjectaccessdelegations cluster-wide",
        ),
        (
            local("{kind: Group, name: sre}"),
            [rule("impersonate", "groups", "sre"), rule("impersonate", "users", "sre")],
            ("/", rule("impersonate", "groups", "sre")),
            "`impersonate` on groups/sre",
        ),
        (
            local("{kind: ServiceAccount, name: robot}"),
            [rule("impersonate", "serviceaccounts", "other"), rule("impersonate", "users", "robot")],
            ("", rule("impersonate", "serviceaccounts", "robot")),
            "`impersonate` on serviceaccounts/robot in namespace $",
        ),
        (
            local("{kind: ServiceAccount, name: sad, namespace: sad-system}"),
            [rule("impersonate", "serviceaccounts", "sad"), AUTHOR.into()],
            ("/", rule("impersonate", "serviceaccounts", "sad")),
            "`impersonate` on serviceaccounts/sad in namespace sad-system",
        ),
        (
            local("{kind: User, name: 'system:serviceaccount:$:robot'}"),
            [AUTHOR.into(), rule("impersonate", "users", "system:serviceaccount:$:robot")],
            ("", rule("impersonate", "serviceaccounts", "robot")),
            "`impersonate` on serviceaccounts/robot in namespace $",
        ),
    ];
    for (row, (spec, [near, far], (scope, missing), words)) in table.iter().enumerate() {
        let name = format!("$-author-{row}");
        s.empower(&name, &name, &format!("{near}, {AUTHOR}, {BINDER}"));
        s.empower(
            &format!("/{name}"),
            &name,
            &format!("{far}, {{apiGroups: [''], resources: [namespaces], verbs: [list]}}"),
        );
        let author = s.user(&name);
        // Lending one's own rights in one's own namespace needs nothing more.
        let own = author.create(&s.delegation(&format!("own-{row}"), &local(&format!("{{kind: User, name: {name}}}"))));
        let mut wanted = s.delegation(&format!("new-{row}"), spec);
        wanted["spec"]["triggers"][0]["value"] = "never".into();
        let update = json!({"spec": wanted["spec"]});
        refused(author.try_create(&wanted), &s.text(words));
        refused(author.try_patch(&own, &update), &s.text(words));
        s.empower(&format!("{scope}{name}-more"), &name, missing);
        author.create(&wanted);
        author.patch(&own, &update);
    }
}

#[test]
fn a_service_account_may_lend_its_own_rights_and_a_group_member_may_not_lend_the_groups() {
    let s = Scene::shared();
    let robot = "system:serviceaccount:$:robot";
    s.empower("author", robot, &format!("{AUTHOR}, {BINDER}"));
    let author = s.admin.acting_as(&s.text(robot), &["sre"]);
    for (name, origin) in
        [("a", "{kind: ServiceAccount, name: robot}".to_owned()), ("b", format!("{{kind: User, name: '{robot}'}}"))]
    {
        author.create(&s.delegation(name, &format!("{{originSubject: {origin}, clusterWide: false}}")));
        s.allowed(&format!("$-{name} create subjectaccessdelegations.authz.sad"));
    }
    refused(
        author.try_create(&s.delegation("c", "{originSubject: {kind: Group, name: sre}, clusterWide: false}")),
        "`impersonate` on groups/sre",
    );
}

#[test]
fn anyone_who_may_update_may_take_access_away_and_nothing_else() {
    let s = Scene::shared();
    s.empower("author", "$-editor", AUTHOR);
    let delegation = s.lend("theirs", "{destinationSubjects: [{kind: User, name: $-a}, {kind: ServiceAccount, name: b}, {kind: User, name: $-c}], maxDuration: 1h, deletionTime: 2h}");
    let edit = |patch: &str| s.user("$-editor").try_patch(&delegation, &s.yaml(patch));
    let widenings = [
        "spec: {destinationSubjects: [{kind: User, name: $-editor}]}",
        "spec: {destinationSubjects: [{kind: Group, name: $-a}]}",
        "spec: {destinationSubjects: [{kind: ServiceAccount, name: b, namespace: default}]}",
        "spec: {namespaces: [$]}",
        "spec: {repeat: forever}",
        "spec: {maxDuration: null}",
        "spec: {suspend: true, deletionTime: never}",
        "metadata: {annotations: {authz.sad/accept: mine}}",
    ];
    widenings.iter().for_each(|patch| refused(edit(patch), "`bind` on roles/reader"));
    edit("metadata: {labels: {a: b}}").unwrap();
    edit("spec: {destinationSubjects: [{kind: User, name: $-c}, {kind: ServiceAccount, name: b}]}").unwrap();
    s.denied("$-a");
    assert!(s.can("$-c"));
    edit("spec: {suspend: true}").unwrap();
    s.denied("$-c");
    ["spec: {suspend: false}", "spec: {suspend: null}"]
        .iter()
        .for_each(|patch| refused(edit(patch), "`bind` on roles/reader"));
    edit("spec: {revoked: true}").unwrap();
    s.phase(&delegation, "Revoked");
}

#[test]
fn a_namespaces_admin_can_lend_edit_there_and_no_further() {
    let s = Scene::shared();
    s.bind("admin", "ClusterRole/admin", "{kind: User, name: $-admin}");
    s.bind("view", "ClusterRole/view", "{kind: User, name: $-viewer}");
    s.bind("edit", "ClusterRole/edit", "{kind: User, name: $-editor}");
    s.allowed("$-editor list subjectaccessdelegations.authz.sad");
    assert!(
        s.can("$-viewer list subjectaccessdelegations.authz.sad")
            && !s.can("$-editor create subjectaccessdelegations.authz.sad")
    );
    let admin = s.user("$-admin");
    let delegation =
        admin.create(&s.delegation("alice", "{originSubject: {kind: ClusterRole, name: edit}, clusterWide: false}"));
    s.allowed("$-alice create deployments.apps");
    for (patch, words) in [
        ("spec: {clusterWide: true}", "`bind` on clusterroles/edit cluster-wide"),
        ("spec: {namespaces: [$, kube-system]}", "remove namespaces"),
        ("spec: {originSubject: {name: cluster-admin}}", "`bind` on clusterroles/cluster-admin"),
    ] {
        refused(admin.try_patch(&delegation, &s.yaml(patch)), words);
    }
    assert!(!s.can("$-alice default"));
}

#[test]
fn only_the_controller_writes_status_and_lent_bindings() {
    let s = Scene::shared();
    s.bind("owner", "ClusterRole/cluster-admin", "{kind: User, name: $-owner}");
    s.allowed("$-owner");
    let (owner, delegation) = (s.user("$-owner"), s.lend("alice", "{}"));
    let (copy, right) = (s.copies(&delegation).remove(0), "`update` on subjectaccessdelegations/status cluster-wide");
    refused(owner.try_patch(&delegation, &s.yaml("status: {phase: Completed}")), right);
    for patch in [
        "metadata: {labels: null}",
        "metadata: {labels: {authz.sad/owner-uid: other}}",
        "metadata: {annotations: {authz.sad/expires-at: null}}",
        "metadata: {finalizers: [example.com/keep]}",
        "subjects: [{kind: User, name: $-owner}]",
    ] {
        refused(owner.try_patch(&copy, &s.yaml(patch)), right);
    }
    let mut forged =
        s.object("RoleBinding", "forged", "roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: reader}");
    let label = json!({"app.kubernetes.io/managed-by": "sad"});
    refused(owner.try_patch(&owner.create(&forged), &json!({"metadata": {"labels": label}})), right);
    forged["metadata"] = json!({"name": "labelled", "namespace": s.ns, "labels": label});
    refused(owner.try_create(&forged), right);

    s.patch(&copy, "metadata: {finalizers: [example.com/keep]}");
    owner.patch(&copy, &s.yaml("metadata: {finalizers: null}"));
    owner.delete(&copy);
    // An administrator counts as the controller, and is overruled by it.
    s.patch(&delegation, "status: {phase: Completed, checkpoint: '{}'}");
    s.phase(&delegation, "Active");
    s.allowed("$-alice");
}

#[test]
fn changing_our_crds_needs_escalate() {
    let s = Scene::shared();
    s.empower(
        "/$-crds",
        "$-operator",
        "{apiGroups: [apiextensions.k8s.io], resources: [customresourcedefinitions], verbs: [patch, delete, create]}",
    );
    let path = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions";
    let call = |method: &str, body: &str| {
        s.user("$-operator").call(
            method,
            &format!("{path}/subjectaccessdelegations.authz.sad?dryRun=All"),
            &s.yaml(body),
        )
    };
    let change = "spec: {names: {shortNames: [other]}}";
    refused(call("PATCH", change), "`escalate` on clusterroles");
    refused(call("DELETE", "dryRun: [All]"), "`escalate` on clusterroles");
    let other = "{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition, metadata: {name: things.example.com}, spec: {group: example.com, scope: Cluster,
        names: {kind: Thing, plural: things}, versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object}}}]}}";
    s.user("$-operator").must("POST", &format!("{path}?dryRun=All"), &s.yaml(other));
    s.empower(
        "/$-escalate",
        "$-operator",
        "{apiGroups: [rbac.authorization.k8s.io], resources: [clusterroles], verbs: [escalate]}",
    );
    call("PATCH", change).unwrap();
}

#[test]
fn the_largest_spec_stays_within_the_guards_cost_limit() {
    let s = Scene::shared();
    s.empower("author", "$-editor", AUTHOR);
    let everyone: Vec<Value> =
        (0..256).map(|index| json!({"kind": "User", "name": format!("{}{index}", "u".repeat(500))})).collect();
    let delegation = s.lend("large", &json!({"destinationSubjects": everyone}).to_string());
    s.user("$-editor").patch(&delegation, &json!({"spec": {"destinationSubjects": everyone[1..]}}));
    eventually("one is gone", || s.copies(&delegation)[0]["subjects"].as_array().unwrap().len() == 255);
}

#[test]
fn the_controller_holds_no_right_beyond_those_documented() {
    let s = Scene::shared();
    for question in [
        "get secrets $",
        "create pods $",
        "escalate clusterroles.rbac.authorization.k8s.io *",
        "impersonate users *",
        "create subjectaccessdelegations.authz.sad $",
        "delete validatingadmissionpolicies.admissionregistration.k8s.io *",
    ] {
        assert!(!s.can(&format!("{} {question}", testbed::CONTROLLER_USER)), "{question}");
    }
}
