//! What approvers, auditors and authors get to see.

use serde_json::{Value, json};
use testbed::{eventually, wait_for};

use crate::{
    guard::refused,
    requests::{answer, ask, draft, policy},
    scene::{Scene, condition},
};

/// The first line of the shared controller's log with this message about a delegation.
fn logged(s: &Scene, name: &str, message: &str) -> Value {
    let path = s.text(&format!("$/{name}"));
    wait_for(message, || {
        s.controller().log_lines().into_iter().find(|line| line["delegation"] == path && line["message"] == message)
    })
}

#[test]
fn a_requester_can_neither_have_her_request_collected_nor_make_it_anothers() {
    let s = Scene::shared();
    policy(&s, "{}");
    let (request, alice) = (ask(&s, "page", "{}"), s.user("$-alice"));
    let dangling = json!([{"apiVersion": "v1", "kind": "ConfigMap", "name": "gone", "uid": "gone"}]);
    refused(alice.try_patch(&request, &json!({"metadata": {"ownerReferences": dangling}})), "you need `delete`");
    let mut born_so = draft(&s, "born", "{}");
    born_so["metadata"]["ownerReferences"] = dangling;
    refused(alice.try_create(&born_so), "you need `delete`");
    s.empower("/$-any", "$-alice", "{apiGroups: [authz.sad], resources: [delegationpolicies], verbs: [use]}");
    refused(alice.try_patch(&request, &json!({"spec": {"policy": "another"}})), "cannot be changed");
    refused(s.admin.try_patch(&request, &json!({"spec": {"requester": "admin"}})), "");
}

#[test]
fn the_log_names_the_requester_the_policy_and_each_approver_and_keeps_what_was_asked() {
    let s = Scene::shared();
    policy(&s, "{approvals: 2}");
    let request = ask(&s, "page", "{reason: the truth}");
    ["$-bob", "$-carol"].iter().for_each(|approver| drop(answer(&s, &request, approver, "Approve")));
    s.phase(&request, "Active");
    s.user("$-alice").patch(&request, &json!({"spec": {"revoked": true, "reason": "a story"}}));
    for message in ["granted", "revoked"] {
        let line = logged(&s, "page", message);
        let named = json!([line["requester"], line["policy"], line["approvers"]]);
        assert_eq!(named, s.yaml("[$-alice, $, '$-bob, $-carol']"), "{line}");
    }
    assert!(logged(&s, "page", "requested")["spec"].as_str().unwrap().contains("the truth"));
    answer(&s, &ask(&s, "other", "{}"), "$-bob", "Deny");
    assert_eq!(logged(&s, "other", "denied")["why"], s.text("Denied by $-bob"));
}

#[test]
fn break_glass_shows_where_the_access_is_lent_and_in_our_namespace() {
    let s = Scene::shared();
    s.namespace("$-prod");
    policy(&s, "{approvals: 0, namespaces: [$-prod]}");
    s.bind("own", "ClusterRole/admin", "{kind: User, name: $-alice}");
    ask(&s, "glass", "{namespaces: [$-prod], reason: fire}");
    s.allowed("$-alice $-prod");
    for namespace in ["$-prod", "sad-system"] {
        let events = s.text(&format!("get events -n {namespace} --field-selector reason=BreakGlass,type=Warning"));
        eventually("it shows", || {
            s.plane.kubectl().run(&events).ok().contains(&s.text("by the request $/glass. Reason: fire"))
        });
        assert!(!s.can(&format!("$-alice delete events {namespace}")));
    }
}

#[test]
fn an_approver_sees_the_risk_as_it_stands_now_and_all_that_ends_the_window() {
    let s = Scene::shared();
    policy(&s, "{approvals: 2, namespaces: [$, $-missing]}");
    let closes = "deletionTime: null, maxDuration: 30m, deletionTriggers: [{kind: DelPod, value: web, replicas: 9000}]";
    let request = ask(&s, "page", &format!("{{{closes}}}"));
    assert!(condition(&s.status(&request), "MayOutliveWindow").is_null());
    s.patch(&s.object("Role", "reader", "{}"), "rules: [{apiGroups: [''], resources: [pods, secrets], verbs: [get]}]");
    s.reason(&request, "MayOutliveWindow", "LastingRight");
    let shown = s.sad_as("$-bob").run(&s.text("approve page -n $")).ok();
    for words in [
        "Risk      Role/reader allows get on secrets",
        "DelPod web (9000 times)",
        "Ends      an event, or ",
        "(in 30m)",
        "- get on pods, secrets",
    ] {
        assert!(shown.contains(words), "{words}: {shown}");
    }

    ask(&s, "later", "{namespaces: [$, $-missing]}");
    let shown = s.sad_as("$-bob").run(&s.text("approve later -n $")).ok();
    assert!(shown.contains(&s.text("Note      namespace $-missing does not exist")), "{shown}");
}

#[test]
fn an_author_learns_no_name_that_they_could_not_list() {
    let s = Scene::shared();
    let author = "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [create, get]}, {apiGroups: [rbac.authorization.k8s.io], resources: [roles], verbs: [bind]}";
    s.empower("/$-author", "$-author", author);
    let author = s.user("$-author");
    let watching = author.create(&s.delegation(
        "watching",
        "{triggers: [{kind: AddSecret, value: '*'}, {kind: AddNode, value: '*'}], deletionTriggers: [{kind: DelSecret, sameObject: true}], maxDuration: 1h}",
    ));
    s.status(&watching);
    let secret = s.thing("Secret", "takeover-plan");
    s.thing("Node", "$-hidden-node");
    s.phase(&watching, "Active");
    let seen = author.reread(&watching).unwrap().to_string() + &json!(s.events(&watching, "Granted")).to_string();
    assert!(!seen.contains("takeover-plan") && !seen.contains("hidden-node"), "{seen}");
    s.admin.delete(&secret);
    s.denied("$-watching");

    let table = [
        (
            "destinationSubjects: [{kind: User, name: '$-none*'}]",
            "/",
            "rbac.authorization.k8s.io",
            "rolebindings, clusterrolebindings",
        ),
        ("destinationSubjects: [{kind: ServiceAccount, name: '*'}]", "", "''", "serviceaccounts"),
        (
            "destinationSubjects: [{kind: ServiceAccount, name: '*'}, {kind: ServiceAccount, name: '*', namespace: other}]",
            "/",
            "''",
            "serviceaccounts",
        ),
        ("namespaces: ['$-*']", "/", "''", "namespaces"),
        ("triggers: [{kind: UpdateSecretKind, value: 't*'}]", "", "''", "secrets"),
        ("deletionTriggers: [{kind: DeleteNode, value: '*a'}]", "/", "''", "nodes"),
        ("triggers: [{kind: AddJob, value: 'a*'}]", "", "batch", "jobs"),
    ];
    for (row, (overlay, scope, group, resources)) in table.iter().enumerate() {
        let delegation = s.delegation(&format!("d{row}"), &format!("{{{overlay}}}"));
        refused(author.try_create(&delegation), &format!("`list` on {}", resources.split(',').next().unwrap()));
        s.empower(
            &format!("{scope}$-list-{row}"),
            "$-author",
            &format!("{{apiGroups: [{group}], resources: [{resources}], verbs: [list]}}"),
        );
        author.create(&delegation);
    }
}

#[test]
fn constrained_impersonation_counts_as_impersonation_does() {
    let s = Scene::shared();
    for (name, group, resource, verb) in [
        ("who", "authentication.k8s.io", "users", "impersonate:user-info"),
        ("what", "", "pods", "impersonate-on:user-info:list"),
    ] {
        s.create(
            "Role",
            name,
            &format!("rules: [{{apiGroups: ['{group}'], resources: [{resource}], verbs: ['{verb}']}}]"),
        );
        let delegation = s.lend(name, &format!("{{originSubject: {{kind: Role, name: {name}}}}}"));
        assert!(s.reason(&delegation, "MayOutliveWindow", "LastingRight").contains(&format!("{verb} on {resource}")));
    }
}
