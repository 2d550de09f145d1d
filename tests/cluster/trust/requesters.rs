//! `sad:requester` reaches only its holder's own requests, and only as far as asking needs.

use serde_json::json;
use testbed::Admission;

use super::{ask, hold, manifest, policy, sad, stored};
use crate::{
    guard::refused,
    requests::{approval, let_alice_update},
    scene::{Scene, in_seconds, pass},
};

const ONLY_HERS: &str = "may change only their own requests";
const DELEGATIONS: &str = "apiGroups: [authz.sad], resources: [subjectaccessdelegations]";

#[test]
fn a_requester_ends_only_her_own_access() {
    let s = Scene::shared();
    policy(&s, "");
    let (his, rota) = (hold(&s, "bob", "his"), s.lend("rota", "{}"));
    for (name, object) in [("his", &his), ("rota", &rota)] {
        sad(&s, "alice", &format!("revoke {name}")).refused(ONLY_HERS);
        for patch in ["spec: {suspend: true}", "metadata: {annotations: {note: hello}}"] {
            refused(s.user("$-alice").try_patch(object, &s.yaml(patch)), ONLY_HERS);
        }
    }
    sad(&s, "alice", "revoke --subject $-bob").refused(ONLY_HERS);
    sad(&s, "alice", "extend his --by 5m").refused(&s.text("only by its requester: ask $-bob"));
    s.bind("elsewhere", "ClusterRole/sad:approver", "{kind: User, name: $-other}");
    s.allowed("$-other create delegationapprovals.authz.sad");
    sad(&s, "other", "revoke his").refused("or to end it as an approver, `approve` on the DelegationPolicy");
    hold(&s, "alice", "hers");
    sad(&s, "alice", "revoke hers").ok();
    s.denied("$-alice");
    assert!(s.can("$-bob") && s.can("$-rota"));
}

#[test]
fn whoever_may_update_or_delete_or_only_patch_still_ends_any_access() {
    let s = Scene::shared();
    policy(&s, "");
    s.empower("updater", "$-alice", &format!("{{{DELEGATIONS}, verbs: [update]}}"));
    s.empower("deleter", "$-bob", &format!("{{{DELEGATIONS}, verbs: [delete]}}"));
    s.patcher("$-responder");
    for user in ["alice", "bob", "responder"] {
        s.lend(&format!("ended-by-{user}"), "{}");
        s.allowed(&format!("$-ended-by-{user}"));
        sad(&s, user, &format!("revoke ended-by-{user}")).ok();
        s.denied(&format!("$-ended-by-{user}"));
    }
    // A namespace's admin may still hand the role out.
    let mut binding = s.object("RoleBinding", "more", "subjects: [{kind: User, name: $-carol}]");
    binding["roleRef"] = s.yaml("{apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: 'sad:requester'}");
    s.owner().create(&binding);
}

#[test]
fn an_approver_ends_a_request_under_her_policy_and_nothing_else() {
    let s = Scene::shared();
    policy(&s, "--requester $-boss");
    s.lend("rota", "{}");
    // The lead may not patch, and the boss may, as a requester.
    for (approver, name, phase) in [("lead", "first", "Denied"), ("boss", "second", "Revoked")] {
        let request = hold(&s, "alice", name);
        sad(&s, approver, "revoke rota").refused("need");
        assert!(sad(&s, approver, &format!("revoke {name}")).ok().contains("Its access is gone"));
        s.denied("$-alice");
        s.phase(&request, phase);
    }
    hold(&s, "alice", "by-subject");
    assert_eq!(sad(&s, "lead", "revoke --subject $-alice").ok().matches("Its access is gone").count(), 1);
    s.denied("$-alice");
    let request = hold(&s, "alice", "third");
    for patch in ["spec: {revoked: true, reason: other}", "{spec: {revoked: true}, metadata: {annotations: {a: b}}}"] {
        refused(s.user("$-boss").try_patch(&request, &s.yaml(patch)), "");
    }
    assert!(s.can("$-rota") && s.can("$-alice"));
}

#[test]
fn with_edit_on_loan_she_still_creates_only_requests() {
    let s = Scene::shared();
    policy(&s, "--cluster-role edit");
    ask(&s, "alice", "page", "--cluster-role edit");
    sad(&s, "lead", "approve page").ok();
    s.allowed("$-alice impersonate serviceaccounts");
    let for_ever = "{originSubject: {kind: ServiceAccount, name: robot}, clusterWide: false, deletionTime: never}";
    refused(s.user("$-alice").try_create(&s.delegation("alice", for_ever)), "may create only requests");
    let mut applied = s.delegation("alice", for_ever);
    applied["metadata"]["name"] = "applied".into();
    refused(s.user("$-alice").try_apply(&applied, "hers"), "may create only requests");
}

#[test]
fn revoking_a_person_ends_her_requests_whomever_they_name() {
    let s = Scene::shared();
    policy(&s, "");
    let alice = s.user("$-alice");
    let (held, waiting) = (hold(&s, "alice", "held"), ask(&s, "alice", "waiting", ""));
    let to = |name: &str| s.yaml(&format!("spec: {{destinationSubjects: [{{kind: User, name: {name}}}]}}"));
    alice.patch(&held, &to("nobody"));
    alice.patch(&waiting, &s.yaml("spec: {revokedSubjects: [{kind: User, name: $-alice}]}"));
    s.phase(&held, "Invalid");
    assert_eq!(sad(&s, "admin", "revoke --subject $-alice").ok().matches("Revoked").count(), 2);
    alice.patch(&held, &to("$-alice"));
    assert!([&held, &waiting].iter().all(|it| s.status(it)["phase"] == "Revoked") && !s.can("$-alice"));
}

#[test]
fn she_undoes_nobodys_suspension_or_exclusion() {
    let s = Scene::shared();
    policy(&s, "");
    for (name, edit, undoing) in [
        ("suspended", "{suspend: true}", "spec: {suspend: null}"),
        ("excluded", "{revokedSubjects: [{kind: User, name: $-alice}]}", "spec: {revokedSubjects: null}"),
    ] {
        let request = hold(&s, "alice", name);
        s.edit(&request, edit);
        s.denied("$-alice");
        refused(s.user("$-alice").try_patch(&request, &s.yaml(undoing)), "make another request");
    }
}

#[test]
fn no_edit_that_passes_as_narrowing_starts_access() {
    let s = Scene::alone();
    let controller = s.launch().start();
    policy(&s, "");
    let (alice, patcher) = (s.user("$-alice"), s.patcher("$-patcher"));
    let request = hold(&s, "alice", "page");
    controller.stop();
    // With no controller, no status says that these lend nothing as they are.
    alice.patch(&request, &s.yaml("spec: {destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: x}]}"));
    let invalid = s.submit(
        "invalid",
        "{destinationSubjects: [{kind: User, name: $-alice}, {kind: ServiceAccount, name: 'No Name'}]}",
    );
    s.admin.delete(&s.object("ClusterRoleBinding", "/sad:policy:$:requester", "{}"));
    s.denied("$-alice list delegationpolicies.authz.sad *");
    let narrowing = s.yaml("spec: {destinationSubjects: [{kind: User, name: $-alice}]}");
    refused(alice.try_patch(&request, &narrowing), "you need `use`");
    refused(patcher.try_patch(&request, &narrowing), "you need `use`");
    refused(patcher.try_patch(&invalid, &narrowing), "you need `bind`");
    let _controller = s.launch().start();
    s.denied("$-alice");
    sad(&s, "alice", "revoke page").ok();
}

#[test]
fn nothing_that_she_writes_is_reported_as_anothers_act() {
    let s = Scene::shared();
    policy(&s, "");
    let point =
        json!({"name": "framed", "round": 1, "stage": {"denied": {"timedOut": false, "message": "Denied by bob"}}});
    let mut request = manifest(&s, "alice", "framed", "{}");
    request["metadata"]["annotations"] = json!({"authz.sad/restore-point": point.to_string()});
    refused(s.user("$-alice").try_create(&request), "metadata.annotations");

    // Whoever may restore a request is believed that it is over, and no more.
    let_alice_update(&s);
    let status = s.phase(&s.user("$-alice").create(&request), "Denied");
    assert!(status.to_string().contains("restore point") && !status.to_string().contains("bob"), "{status}");
    let log = s.controller().log();
    assert!(log.lines().filter(|line| line.contains(&s.text("$/framed"))).all(|line| !line.contains("by bob")));
}

#[test]
fn a_request_takes_only_the_metadata_that_asking_needs() {
    let s = Scene::shared();
    policy(&s, "");
    let (alice, held) = (s.user("$-alice"), hold(&s, "alice", "held"));
    testbed::eventually("it has our finalizer", || stored(&s, "held")["metadata"]["finalizers"].is_array());
    // With this, the API server fails to record who wrote what.
    let unrecorded = "managedFields: [{manager: a, operation: Update, apiVersion: other/v9, fieldsType: FieldsV1, fieldsV1: {'f:spec': {}}}]";
    for (metadata, field) in [
        ("labels: {app: shop}".to_owned(), "metadata.labels"),
        (format!("labels: {{app: shop}}, {unrecorded}"), "metadata.labels"),
        ("labels: {app: shop}, managedFields: [{}]".into(), "metadata."),
        ("annotations: {argocd.argoproj.io/sync-options: Prune=confirm}".into(), "metadata.annotations"),
        ("annotations: {authz.sad/restore-point: '{}'}".into(), "metadata.annotations"),
        ("finalizers: [example.com/keep]".into(), "metadata.finalizers"),
        ("ownerReferences: [{apiVersion: v1, kind: ConfigMap, name: gone, uid: gone}]".into(), "owner"),
    ] {
        let metadata = s.yaml(&format!("{{name: new, namespace: $, {metadata}}}"));
        let mut request = manifest(&s, "alice", "new", "{}");
        request["metadata"] = metadata.clone();
        refused(alice.try_create(&request), field);
        request["metadata"]["name"] = "held".into();
        refused(alice.try_patch(&held, &json!({"metadata": request["metadata"]})), field);
    }
    for finalizers in ["null", "[authz.sad/revoke, authz.sad/revoke]"] {
        let patch = s.yaml(&format!("metadata: {{finalizers: {finalizers}}}"));
        refused(alice.try_patch(&held, &patch), "metadata.finalizers");
    }
    refused(alice.try_patch(&held, &s.yaml("metadata: {managedFields: [{}]}")), "metadata.managedFields");

    // kubectl works in both ways, and nothing that she writes keeps a request from being pruned.
    let kubectl = s.plane.kubectl().env("KUBECONFIG", s.plane.kubeconfig_as(&s.text("$-alice")));
    for (name, how) in [("client", ""), ("server", "--server-side")] {
        for reason in ["first", "second"] {
            let mut request = manifest(&s, "alice", name, &format!("{{reason: {reason}}}"));
            request["metadata"]["annotations"] = json!({"ticket": reason});
            kubectl.feed(&format!("apply {how} -f -"), request.to_string().as_bytes()).ok();
        }
        sad(&s, "alice", &format!("revoke {name}")).ok();
    }
    let future = "{manager: a, operation: Update, apiVersion: authz.sad/v1alpha1, time: '2999-01-01T00:00:00Z', fieldsType: FieldsV1, fieldsV1: {'f:spec': {'f:reason': {}}}}";
    alice.patch(&stored(&s, "client"), &s.yaml(&format!("metadata: {{managedFields: [{future}]}}")));
    testbed::eventually("both are pruned", || {
        sad(&s, "admin", "prune --older-than 0s").ok();
        ["client", "server"].iter().all(|name| s.admin.reread(&manifest(&s, "alice", name, "{}")).is_none())
    });
}

#[test]
fn no_record_of_managers_that_she_forges_gets_the_end_of_her_request_refused() {
    let s = Scene::shared();
    policy(&s, "--approvals 0");
    let (alice, responder) = (s.user("$-alice"), s.patcher("$-responder"));
    let request = alice.try_apply(&manifest(&s, "alice", "page", "{suspend: false}"), "hers").unwrap();
    s.allowed("$-alice");
    let mut entries = stored(&s, "page")["metadata"]["managedFields"].take();
    let applied = entries.as_array_mut().unwrap().iter_mut().find(|it| it["operation"] == "Apply").unwrap();
    (0..15_000).for_each(|index| applied["fieldsV1"]["f:spec"][format!("f:{index}")] = json!({}));
    entries.as_array_mut().unwrap().extend(super::padding("Update", 10));
    alice.patch(&request, &json!({"metadata": {"managedFields": entries}}));
    responder.patch(&request, &s.yaml("spec: {suspend: true}"));
    s.denied("$-alice");
    responder.patch(&request, &s.yaml("spec: {revoked: true}"));
    s.phase(&request, "Revoked");
}

#[test]
fn an_answer_takes_only_the_metadata_that_answering_needs_and_goes_with_its_request() {
    let s = Scene::shared();
    policy(&s, "");
    let request = ask(&s, "alice", "page", "");
    let owner = |more: &str| {
        let uid = request["metadata"]["uid"].as_str().unwrap();
        format!(
            "ownerReferences: [{{apiVersion: authz.sad/v1alpha1, kind: SubjectAccessDelegation, name: page, uid: '{uid}', {more}}}]"
        )
    };
    for (metadata, field) in [
        ("labels: {app: shop}".to_owned(), "metadata.labels"),
        ("annotations: {helm.sh/resource-policy: keep}".into(), "metadata.annotations"),
        ("finalizers: [example.com/keep]".into(), "metadata.finalizers"),
        ("ownerReferences: [{apiVersion: v1, kind: ConfigMap, name: gone, uid: gone}]".into(), "ownerReferences"),
        (owner("blockOwnerDeletion: true"), "ownerReferences"),
    ] {
        let mut answer = approval(&s, &request, "$-lead", "Approve");
        answer["metadata"] = s.yaml(&format!("{{name: answer, namespace: $, {metadata}}}"));
        refused(s.user("$-lead").try_create(&answer), field);
    }
    sad(&s, "lead", "deny page").ok();
    s.admin.delete(&request);
    let answers = s.text("/apis/authz.sad/v1alpha1/namespaces/$/delegationapprovals");
    testbed::eventually("the denial is collected", || s.admin.list(&answers).is_empty());
}

#[test]
fn what_a_mutator_stamps_on_each_write_gets_no_request_and_no_revocation_refused() {
    let s = Scene::alone();
    if s.plane.lacks_mutating_policies() {
        return;
    }
    let _controller = s.launch().start();
    policy(&s, "");
    s.patcher("$-responder");
    let two = "{destinationSubjects: [{kind: User, name: $-a}, {kind: User, name: $-b}]}";
    s.lend("earlier", two);
    let stamp = "['labels', 'annotations'].filter(it, !(it in dyn(object.metadata))).map(it, JSONPatch{op: 'add', path: '/metadata/' + it, value: {}})
        + ['labels', 'annotations'].map(it, JSONPatch{op: 'add', path: '/metadata/' + it + '/example.com~1last-writer', value: request.userInfo.username.replace(':', '-')})";
    let _mutator = Admission::mutator(&s.admin, &s.delegation("sample", "{}"), stamp);
    let request = hold(&s, "alice", "page");
    assert!(request["metadata"]["labels"]["example.com/last-writer"].is_string());
    // Within one second, the API server's record of an edit can be the same as that of the last.
    pass(in_seconds(1));
    sad(&s, "alice", "extend page --by 5m").ok();
    sad(&s, "alice", "revoke page").ok();

    // Nor does it help her to claim the mutator's keys, or to crowd her request.
    let crowded = hold(&s, "alice", "crowded");
    let notes: serde_json::Value = (0..600).map(|index| (format!("note{index}"), json!(""))).collect();
    let claim = "[{manager: hers, operation: Update, apiVersion: authz.sad/v1alpha1, fieldsType: FieldsV1, fieldsV1: {'f:metadata': {'f:labels': {'f:example.com/last-writer': {}}}}}]";
    s.user("$-alice").patch(&crowded, &json!({"metadata": {"annotations": notes}}));
    s.admin.patch(&crowded, &json!({"metadata": {"managedFields": s.yaml(claim)}}));
    sad(&s, "responder", "revoke crowded").ok();
    sad(&s, "responder", "revoke --subject $-a").ok();
    ["$-alice", "$-a"].iter().for_each(|who| s.denied(who));
    assert!(s.can("$-b"));
    sad(&s, "responder", "revoke earlier").ok();
    s.denied("$-b");
}
