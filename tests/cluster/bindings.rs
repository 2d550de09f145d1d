//! How lent bindings are named, kept right, and removed.

use serde_json::json;
use testbed::eventually;

use crate::scene::Scene;

#[test]
fn a_binding_says_whose_it_is_and_when_it_expires() {
    let s = Scene::shared();
    let (timed, standing) = (s.lend("alice", "{}"), s.lend("bob", "{deletionTime: never}"));
    let metadata = &s.copies(&timed)[0]["metadata"];
    assert!(metadata["name"].as_str().unwrap().starts_with(&s.text("alice-reader-$-reader-")));
    assert_eq!(
        metadata["labels"],
        json!({"app.kubernetes.io/managed-by": "sad", "authz.sad/owner-uid": timed["metadata"]["uid"]})
    );
    assert_eq!(metadata["annotations"]["authz.sad/owner"], s.text("$/alice"));
    assert_eq!(metadata["annotations"]["authz.sad/expires-at"], s.status(&timed)["windowEnd"]);
    assert!(s.copies(&standing)[0]["metadata"]["annotations"]["authz.sad/expires-at"].is_null());
}

#[test]
fn long_and_odd_names_fit_and_a_role_is_kept_apart_from_a_cluster_role() {
    let s = Scene::shared();
    let (role, origin) = (format!("$:{}", "r".repeat(200)), "{kind: User, name: 'https://idp/$?a=b%20 é#'}");
    s.role(&role, "get", "pods");
    s.role(&format!("/{role}"), "get", "services");
    s.bind("one", &format!("Role/{role}"), origin);
    s.bind("two", &format!("ClusterRole/{role}"), origin);
    for last in ["a", "b"] {
        s.lend(
            &format!("{}{last}", "d".repeat(252)),
            &format!("{{originSubject: {origin}, destinationSubjects: [{{kind: User, name: $-{last}}}]}}"),
        );
    }
    ["$-a", "$-a get services", "$-b", "$-b get services"].iter().for_each(|question| s.allowed(question));
}

#[test]
fn one_of_ours_is_put_right_even_with_its_labels_stripped() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{}");
    let original = s.copies(&delegation).remove(0);
    let essence = |binding: &serde_json::Value| {
        let mut annotations = binding["metadata"]["annotations"].clone();
        annotations["authz.sad/arrive-by"] = "belongs to one write".into();
        json!([binding["subjects"], binding["metadata"]["labels"], annotations])
    };
    for patch in [
        "subjects: [{kind: User, name: $-mallory}]",
        "metadata: {annotations: {authz.sad/expires-at: '2099-01-01T00:00:00Z'}}",
        "metadata: {labels: {authz.sad/owner-uid: another}}",
        "{metadata: {labels: null, annotations: null}, subjects: [{kind: User, name: $-mallory}]}",
    ] {
        s.patch(&original, patch);
        eventually(patch, || s.admin.reread(&original).is_some_and(|now| essence(&now) == essence(&original)));
        s.denied("$-mallory");
    }
    s.admin.delete(&original);
    eventually("it is back", || s.admin.reread(&original).is_some());
    s.allowed("$-alice");
}

#[test]
fn a_binding_that_is_not_ours_is_left_alone_even_under_our_name() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{}");
    let name = s.copies(&delegation)[0]["metadata"]["name"].as_str().unwrap().to_owned();
    s.edit(&delegation, "{suspend: true}");
    let theirs = s.bind(&name, "Role/reader", "{kind: User, name: $-owner}");
    s.edit(&delegation, "{suspend: false}");
    assert!(s.reason(&delegation, "Ready", "NameTaken").contains(&name));
    s.admin.delete(&delegation);
    eventually("the delegation is gone", || s.admin.reread(&delegation).is_none());
    assert_eq!(s.admin.reread(&theirs), Some(theirs));
}

#[test]
fn one_whose_owner_is_gone_is_deleted() {
    let s = Scene::shared();
    let body = "{metadata: {labels: {app.kubernetes.io/managed-by: sad, authz.sad/owner-uid: gone}},
        roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: reader}, subjects: [{kind: User, name: $-alice}]}";
    let orphan = s.create("RoleBinding", "orphan", body);
    eventually("it is deleted", || s.admin.reread(&orphan).is_none());
    s.denied("$-alice");
}

#[test]
fn a_finalizer_on_a_binding_does_not_keep_access_alive() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{}");
    s.patch(&s.copies(&delegation)[0], "metadata: {finalizers: [example.com/keep]}");
    s.allowed("$-alice");
    s.edit(&delegation, "{revoked: true}");
    assert!(s.copies(&delegation).is_empty());
    s.denied("$-alice");
}

#[test]
fn deleting_a_delegation_removes_its_copies_even_while_a_finalizer_holds_it() {
    let s = Scene::shared();
    s.role("/$", "get", "pods");
    let delegation = s.lend("alice", "{originSubject: {kind: ClusterRole, name: $}}");
    s.allowed("$-alice *");
    let finalizers = || s.admin.reread(&delegation).unwrap()["metadata"]["finalizers"].clone();
    eventually("it has our finalizer", || finalizers() == json!(["authz.sad/revoke"]));
    s.patch(&delegation, "metadata: {finalizers: [authz.sad/revoke, example.com/keep]}");
    s.admin.delete(&delegation);
    s.denied("$-alice *");
    eventually("only the other finalizer is left", || finalizers() == json!(["example.com/keep"]));
}

#[test]
fn deleting_its_namespace_removes_the_copies_elsewhere_and_does_not_hang() {
    let s = Scene::shared();
    s.namespace("$-b");
    s.role("/$", "get", "nodes");
    s.lend("alice", "{namespaces: [$, $-b]}");
    s.lend("bob", "{originSubject: {kind: ClusterRole, name: $}}");
    s.allowed("$-alice $-b");
    s.allowed("$-bob get nodes *");
    let namespace = s.object("Namespace", "/$", "{}");
    s.admin.delete(&namespace);
    s.denied("$-alice $-b");
    s.denied("$-bob get nodes *");
    eventually("the namespace is gone", || s.admin.reread(&namespace).is_none());
}

#[test]
fn our_writes_leave_the_spec_and_labels_to_whoever_applied_them() {
    let s = Scene::shared();
    let mut manifest = s.delegation("alice", "{reason: first}");
    manifest["metadata"]["labels"] = json!({"first": "yes"});
    s.plane.kubectl().feed("apply --server-side -f -", manifest.to_string().as_bytes()).ok();
    s.phase(&manifest, "Active");
    s.plane.kubectl().feed("apply --server-side -f -", s.delegation("alice", "{}").to_string().as_bytes()).ok();
    let stored = s.admin.reread(&manifest).unwrap();
    assert!(stored["spec"]["reason"].is_null() && stored["metadata"]["labels"].is_null(), "{stored}");
}
