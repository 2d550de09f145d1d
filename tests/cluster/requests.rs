//! Requests and approvals, as separate users.

use std::time::Duration;

use serde_json::{Value, json};
use testbed::{Refusal, eventually, wait_for};

use crate::{
    guard::refused,
    scene::{Scene, pass, time},
};

/// A policy `$` that lends `reader`. `$-alice` may use it, and she, `$-bob` and `$-carol` may approve.
pub fn policy(s: &Scene, overlay: &str) -> Value {
    let mut policy = s.object(
        "DelegationPolicy",
        "/$",
        "spec: {origins: [{kind: Role, name: reader}], namespaces: [$], maxDuration: 1h}",
    );
    policy["spec"].as_object_mut().unwrap().extend(s.yaml(overlay).as_object().unwrap().clone());
    let right = |verbs: &str| {
        format!("{{apiGroups: [authz.sad], resources: [delegationpolicies], verbs: [{verbs}], resourceNames: [$]}}")
    };
    s.bind("requesters", "ClusterRole/sad:requester", "{kind: User, name: $-alice}");
    s.bind(
        "approvers",
        "ClusterRole/sad:approver",
        "{kind: User, name: $-alice}, {kind: User, name: $-bob}, {kind: User, name: $-carol}",
    );
    s.empower("/$-alice", "$-alice", &right("use, approve, get"));
    ["$-bob", "$-carol"].iter().for_each(|user| s.empower(&format!("/{user}"), user, &right("approve")));
    s.allowed("$-carol create delegationapprovals.authz.sad");
    let policy = s.admin.create(&policy);
    s.reason(&policy, "Ready", "Accepted");
    policy
}

/// With `update`, she is no longer held to the job of a requester.
pub fn let_alice_update(s: &Scene) {
    s.empower("updater", "$-alice", "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [update]}");
}

pub fn draft(s: &Scene, name: &str, overlay: &str) -> Value {
    let mut request = s.delegation(
        name,
        "{policy: $, requester: $-alice, destinationSubjects: [{kind: User, name: $-alice}], deletionTime: 30m}",
    );
    request["spec"].as_object_mut().unwrap().extend(s.yaml(overlay).as_object().unwrap().clone());
    request
}

pub fn ask(s: &Scene, name: &str, overlay: &str) -> Value {
    let request = s.user("$-alice").create(&draft(s, name, overlay));
    s.status(&request);
    request
}

pub fn approval(s: &Scene, request: &Value, approver: &str, decision: &str) -> Value {
    let reference = |object: &Value| json!({"name": object["metadata"]["name"], "uid": object["metadata"]["uid"]});
    let (request, policy) =
        (s.admin.reread(request).unwrap(), s.admin.reread(&s.object("DelegationPolicy", "/$", "{}")).unwrap());
    json!({
        "apiVersion": "authz.sad/v1alpha1", "kind": "DelegationApproval", "metadata": {"generateName": "answer-", "namespace": s.ns},
        "spec": {"delegation": reference(&request), "policy": reference(&policy), "judgedSpec": request["spec"], "approver": s.text(approver), "decision": decision},
    })
}

/// Returns once the controller has taken it in.
fn submit(s: &Scene, author: &str, approval: &Value) -> Result<Value, Refusal> {
    s.user(author).try_create(approval).inspect(|approval| drop(s.reason(approval, "Ready", "Accepted")))
}

pub fn answer(s: &Scene, request: &Value, approver: &str, decision: &str) -> Value {
    submit(s, approver, &approval(s, request, approver, decision)).unwrap()
}

#[track_caller]
fn still_pending(s: &Scene, request: &Value) {
    s.barrier("Secret");
    assert_eq!(s.status(request)["phase"], "PendingApproval");
    assert!(!s.can("$-alice"));
}

#[test]
fn each_approver_counts_once_and_the_last_approval_starts_the_clock() {
    let s = Scene::shared();
    policy(&s, "{approvals: 2}");
    let request = ask(&s, "page", "{}");
    answer(&s, &request, "$-bob", "Approve");
    answer(&s, &request, "$-bob", "Approve");
    still_pending(&s, &request);
    pass(time(&request["metadata"]["creationTimestamp"]) + Duration::from_secs(2));
    let last = answer(&s, &request, "$-carol", "Approve");
    s.allowed("$-alice");
    let status = s.phase(&request, "Active");
    assert!(time(&status["windowStart"]) >= time(&last["metadata"]["creationTimestamp"]));
    assert_eq!(time(&status["windowEnd"]), time(&status["windowStart"]) + Duration::from_secs(1_800));
    assert_eq!(status["windows"][0]["approvers"], s.yaml("[$-bob, $-carol]"));
    assert!(s.events(&request, "BreakGlass").is_empty());
}

#[test]
fn nobody_approves_their_own_request_in_anothers_name_or_without_the_right() {
    let s = Scene::shared();
    let policy = policy(&s, "{}");
    let request = ask(&s, "page", "{}");
    refused(submit(&s, "$-alice", &approval(&s, &request, "$-alice", "Approve")), "your own request");
    refused(submit(&s, "$-alice", &approval(&s, &request, "$-bob", "Approve")), "only in your own name");
    let mut disguised = approval(&s, &request, "$-alice", "Approve");
    disguised["spec"]["judgedSpec"]["requester"] = "other".into();
    submit(&s, "$-alice", &disguised).unwrap();

    // Every right in the namespace is no right on a policy.
    s.bind("owner", "ClusterRole/cluster-admin", "{kind: User, name: $-owner}");
    s.allowed("$-owner");
    refused(
        submit(&s, "$-owner", &approval(&s, &request, "$-owner", "Approve")),
        &s.text("`approve` on delegationpolicies/$ cluster-wide"),
    );
    let own = draft(&s, "own", "{requester: $-owner, destinationSubjects: [{kind: User, name: $-owner}]}");
    refused(s.user("$-owner").try_create(&own), &s.text("`use` on delegationpolicies/$ cluster-wide"));
    s.empower("/$-other", "$-owner", "{apiGroups: [authz.sad], resources: [delegationpolicies], verbs: [approve, patch, create], resourceNames: [other]}, {apiGroups: [authz.sad], resources: [delegationpolicies], verbs: [patch]}");
    for decision in ["Approve", "Deny"] {
        let mut elsewhere = approval(&s, &request, "$-owner", decision);
        elsewhere["spec"]["policy"]["name"] = "other".into();
        submit(&s, "$-owner", &elsewhere).unwrap();
    }
    refused(s.user("$-owner").try_patch(&policy, &s.yaml("spec: {approvals: 0}")), "`escalate` on clusterroles");
    still_pending(&s, &request);
}

#[test]
fn an_approval_is_void_after_an_edit_or_once_its_request_or_policy_is_made_again() {
    let s = Scene::shared();
    let policy = policy(&s, "{namespaces: [$, $-b]}");
    s.namespace("$-b");
    let request = ask(&s, "page", "{}");
    let given = answer(&s, &request, "$-bob", "Approve");
    let start = s.phase(&request, "Active")["windowStart"].clone();
    s.user("$-alice").patch(&request, &s.yaml("spec: {namespaces: [$, $-b]}"));
    s.denied("$-alice");
    assert!(
        s.admin
            .try_patch(&given, &s.yaml("spec: {judgedSpec: {namespaces: [$, $-b]}}"))
            .unwrap_err()
            .message
            .contains("cannot be changed")
    );
    still_pending(&s, &request);
    answer(&s, &request, "$-bob", "Approve");
    s.allowed("$-alice $-b");
    assert_eq!(s.phase(&request, "Active")["windowStart"], start);

    s.admin.delete(&request);
    eventually("it is gone", || s.admin.reread(&request).is_none());
    let again = ask(&s, "page", "{}");
    still_pending(&s, &again);
    answer(&s, &again, "$-bob", "Approve");
    s.allowed("$-alice");
    s.admin.delete(&policy);
    s.denied("$-alice");
    s.reason(&s.create("DelegationPolicy", "/$", &json!({"spec": policy["spec"]}).to_string()), "Ready", "Accepted");
    still_pending(&s, &again);
}

#[test]
fn a_denial_ends_it_for_good_and_only_the_controller_may_delete_one() {
    let s = Scene::shared();
    policy(&s, "{}");
    s.bind("owner", "ClusterRole/cluster-admin", "{kind: User, name: $-owner}");
    s.allowed("$-owner");
    let request = ask(&s, "page", "{}");
    answer(&s, &request, "$-bob", "Approve");
    s.allowed("$-alice");
    let (denial, owner) = (answer(&s, &request, "$-carol", "Deny"), s.user("$-owner"));
    s.denied("$-alice");
    assert_eq!(s.reason(&request, "Ready", "Denied"), s.text("Denied by $-carol"));
    refused(owner.try_delete(&denial), "Only the controller may delete a denial");
    refused(
        owner.call("DELETE", &testbed::path_of(&denial).0, &Value::Null),
        "Only the controller may delete a denial",
    );
    let stranger = "metadata: {ownerReferences: [{apiVersion: v1, kind: ConfigMap, name: gone, uid: gone}]}";
    refused(owner.try_patch(&denial, &s.yaml(stranger)), "Only the controller may change the owner");

    s.admin.delete(&denial);
    s.user("$-alice").patch(&request, &s.yaml("spec: {reason: please}"));
    answer(&s, &request, "$-bob", "Approve");
    assert!(s.status(&request)["phase"] == "Denied" && !s.can("$-alice"));
    answer(&s, &request, "$-carol", "Deny");
    let namespace = s.object("Namespace", "/$", "{}");
    s.admin.delete(&namespace);
    eventually("a denial does not hold up its namespace", || s.admin.reread(&namespace).is_none());
}

#[test]
fn nothing_goes_past_the_policy() {
    let s = Scene::shared();
    s.role("/$", "get", "pods");
    policy(
        &s,
        "{approvals: 0, requireReason: true, namespaces: [$, '$-shop-*', 'kube-*'], origins: [{kind: Role, name: reader}, {kind: ClusterRole, name: $}]}",
    );
    for (row, (overlay, field)) in [
        ("destinationSubjects: [{kind: User, name: $-friend}]", "destinationSubjects"),
        ("destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-friend}]", "destinationSubjects"),
        ("destinationSubjects: [{kind: User, name: '$-alic*'}]", "destinationSubjects"),
        ("destinationSubjects: [{kind: Group, name: $-alice}]", "destinationSubjects"),
        ("originSubject: {kind: ClusterRole, name: cluster-admin}, clusterWide: false", "originSubject"),
        ("originSubject: {kind: ClusterRole, name: reader}, clusterWide: false", "originSubject"),
        ("originSubject: {kind: ClusterRole, name: $}", "clusterWide"),
        ("namespaces: ['$*']", "namespaces"),
        ("namespaces: [$, default]", "namespaces"),
        ("namespaces: [kube-system]", "namespaces"),
        ("namespaces: ['kube-*'], allowSystemNamespaces: true", "allowSystemNamespaces"),
        ("repeat: 2", "repeat"),
        ("triggers: [{kind: Cron, value: '* * * * *'}]", "repeat"),
        ("deletionTime: 61m", "maxDuration"),
        ("deletionTime: never", "maxDuration"),
        ("deletionTime: null, deletionTriggers: [{kind: AddPod, value: stop}]", "maxDuration"),
    ]
    .iter()
    .enumerate()
    {
        let request = ask(&s, &format!("r{row}"), &format!("{{reason: why, {overlay}}}"));
        let message = s.reason(&request, "Stalled", "OutsidePolicy");
        assert!(message.contains(&format!("spec.{field}: ")) && s.copies(&request).is_empty(), "{overlay}: {message}");
    }
    assert!(s.reason(&ask(&s, "silent", "{reason: ' '}"), "Stalled", "OutsidePolicy").contains("spec.reason"));
    refused(
        s.user("$-alice").try_create(&draft(
            &s,
            "other",
            "{requester: $-friend, destinationSubjects: [{kind: User, name: $-friend}]}",
        )),
        "only by its requester",
    );
    assert!(!s.can("$-alice") && !s.can("$-friend"));

    s.namespace("$-shop-eu");
    let request = ask(&s, "fits", "{reason: why, namespaces: ['$-shop-e*']}");
    s.allowed("$-alice $-shop-eu");
    s.empower(
        "binder",
        "$-alice",
        "{apiGroups: [rbac.authorization.k8s.io], resources: [rolebindings], verbs: [create]}",
    );
    let_alice_update(&s);
    // She may now lend her own rights, so the guard alone would let both of these through.
    let own = "originSubject: {kind: User, name: $-alice}, clusterWide: false, namespaces: null";
    let plain = s
        .user("$-alice")
        .create(&s.delegation("plain", "{originSubject: {kind: User, name: $-alice}, clusterWide: false}"));
    for (object, patch) in
        [(&request, format!("{own}, policy: null, requester: null")), (&plain, "policy: $, requester: $-alice".into())]
    {
        let refusal = s.user("$-alice").try_patch(object, &s.yaml(&format!("spec: {{{patch}}}"))).unwrap_err();
        assert!(refusal.message.contains("policy cannot be added or removed"), "{refusal:?}");
    }
    assert!(s.user("$-alice").try_patch(&request, &s.yaml("spec: {policy: null}")).is_err());
}

#[test]
fn break_glass_raises_a_warning_and_no_edit_stretches_or_restarts_it() {
    let s = Scene::shared();
    policy(&s, "{approvals: 0, maxDuration: 6s}");
    let_alice_update(&s);
    let (request, alice) = (ask(&s, "glass", "{deletionTime: 6s}"), s.user("$-alice"));
    s.allowed("$-alice");
    assert_eq!(wait_for("it is an Event", || s.events(&request, "BreakGlass").pop())["type"], "Warning");
    assert!(s.controller().metric("sad_break_glass_total") >= 1.0);
    let end = s.phase(&request, "Active")["windowEnd"].clone();
    for patch in ["{suspend: true}", "{suspend: false}", "{triggers: [{kind: Time, value: 1s}]}", "{deletionTime: 1h}"]
    {
        alice.patch(&request, &s.yaml(&format!("spec: {patch}")));
        // A suspension is reported before the rest of the edit has been judged.
        let status = s.until(&request, "it is judged", |it| it["phase"] != "Suspended" || it["request"].is_object());
        assert!(status["windowEnd"] == end || status["phase"] == "Completed", "{patch}: {status}");
    }
    s.phase(&request, "Completed");
    alice.patch(&request, &s.yaml("spec: {deletionTime: 5s, repeat: 2}"));
    assert_eq!(s.status(&request)["phase"], "Completed");

    let postponed = ask(&s, "postponed", "{deletionTime: 6s}");
    alice.patch(&postponed, &json!({"spec": {"notBefore": crate::scene::in_seconds(2)}}));
    assert_eq!(s.status(&postponed)["phase"], "Completed");
    s.denied("$-alice");
}

#[test]
fn widening_a_break_glass_request_raises_another_warning() {
    let s = Scene::shared();
    s.namespace("$-b");
    policy(&s, "{approvals: 0, namespaces: [$, $-b]}");
    let request = ask(&s, "glass", "{reason: a}");
    s.allowed("$-alice");
    s.user("$-alice").patch(&request, &s.yaml("spec: {namespaces: [$, $-b]}"));
    s.allowed("$-alice $-b");
    eventually("both are Events", || s.events(&request, "BreakGlass").len() == 2);
}

#[test]
fn a_later_end_waits_for_approval_while_the_approved_window_runs_on() {
    let s = Scene::shared();
    policy(&s, "{}");
    let extend = |arguments: &str| s.sad_as("$-alice").run(&s.text(&format!("extend -n $ {arguments}")));
    let request = ask(&s, "page", "{}");
    answer(&s, &request, "$-bob", "Approve");
    let before = s.phase(&request, "Active");
    extend("page --by 31m").refused("longer than the 1h that is allowed");
    assert!(extend("page --by 20m").ok().contains("needs approval"));
    assert_eq!(s.copies(&request)[0]["metadata"]["annotations"]["authz.sad/expires-at"], before["windowEnd"]);
    assert!(s.can("$-alice") && s.controller().metric("sad_pending_requests") >= 1.0);
    answer(&s, &request, "$-carol", "Approve");
    let after = s.until(&request, "its end has moved", |status| status["windowEnd"] != before["windowEnd"]);
    assert_eq!(
        (&after["windowStart"], time(&after["windowEnd"])),
        (&before["windowStart"], time(&before["windowEnd"]) + Duration::from_secs(1_200))
    );
    assert_eq!(crate::outages::creations(&s, "page"), 1);

    let brief = ask(&s, "brief", "{deletionTime: 4s}");
    answer(&s, &brief, "$-bob", "Approve");
    s.phase(&brief, "Active");
    extend("brief --by 10m").ok();
    s.phase(&brief, "Completed");
    answer(&s, &brief, "$-bob", "Approve");
    assert!(s.status(&brief)["phase"] == "Completed" && s.copies(&brief).is_empty());
}

#[test]
fn tightening_a_policy_ends_what_no_longer_fits() {
    let s = Scene::shared();
    let policy = policy(&s, "{}");
    let [long, short] =
        [("long", "30m"), ("short", "5m")].map(|(name, length)| ask(&s, name, &format!("{{deletionTime: {length}}}")));
    for request in [&long, &short] {
        answer(&s, request, "$-bob", "Approve");
        s.phase(request, "Active");
    }
    s.edit(&policy, "{maxDuration: 10m}");
    s.phase(&long, "Invalid");
    assert!(s.copies(&long).is_empty() && s.copies(&short).len() == 1);
    s.edit(&policy, "{approvals: 2}");
    s.denied("$-alice");
    s.edit(&policy, "{maxDuration: soon}");
    assert!(s.reason(&policy, "Stalled", "InvalidSpec").contains("spec.maxDuration"));
    s.reason(&short, "Stalled", "PolicyNotFound");
}

#[test]
fn a_request_that_is_not_approved_in_time_is_denied() {
    let s = Scene::shared();
    policy(&s, "{approvalTimeout: 2s}");
    s.sad_as("$-alice").run(&s.text("request --policy $ --for 5m -n $ --name page")).refused("not approved in time");
    let request = s.object("SubjectAccessDelegation", "page", "{}");
    answer(&s, &request, "$-bob", "Approve");
    assert!(s.status(&request)["phase"] == "Denied" && !s.can("$-alice"));
}

#[test]
fn what_was_forged_while_the_guard_was_away_counts_for_nothing() {
    let s = Scene::alone();
    let controller = s.launch().start();
    let policy = policy(&s, "{}");
    let (approved, request) = (ask(&s, "approved", "{triggers: [{kind: Time, value: 1h}]}"), ask(&s, "page", "{}"));
    answer(&s, &approved, "$-bob", "Approve");
    s.phase(&approved, "Waiting");
    controller.stop();
    s.plane.kubectl().run("delete validatingadmissionpolicy sad-approvals").ok();
    let forged = wait_for("the guard is away", || {
        s.user("$-alice").try_create(&approval(&s, &request, "$-bob", "Approve")).ok()
    });
    s.sad().run("install --no-deployment").ok();
    let _controller = s.launch().start();
    s.reason(&forged, "Stalled", "NotAccepted");
    still_pending(&s, &request);
    assert_eq!(
        (&s.status(&approved)["phase"], s.reason(&policy, "Ready", "Accepted")),
        (&"Waiting".into(), String::new())
    );
    let accept = s.text(&format!("accept -n $ delegationapproval/{}", forged["metadata"]["name"].as_str().unwrap()));
    s.sad().run(&accept).refused("only in your own name");
}

#[test]
fn request_waits_for_the_answer_that_approve_or_deny_gives() {
    let s = Scene::shared();
    policy(&s, "{requireReason: true}");
    let sad = |user: &str, arguments: &str| s.sad_as(user).run(&s.text(&format!("{arguments} -n $")));
    sad("$-alice", "request --policy $ --for 1h").refused("--reason: is missing");
    sad("$-alice", "request --policy $ --for 2h --reason x").refused("--for: access could last longer than the 1h");
    // She may not list policies, and is shown the one that she may get by name. He may only approve.
    let offers = sad("$-alice", "request").ok().split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(offers, s.text("POLICY OFFERS WHERE UP TO APPROVALS $ Role/reader $ 1h 1"));
    assert!(sad("$-bob", "request").stderr.contains("You may use no policy"));
    sad("$-bob", "request --policy $ --role reader --for 1h")
        .refused(&s.text("need `create` on subjectaccessdelegations in namespace $"));
    for (name, verdict) in [("first", "deny first --reason No"), ("second", "approve second")] {
        std::thread::scope(|scope| {
            let asking =
                scope.spawn(|| sad("$-alice", &format!("request --policy $ --for 1h --reason INC-1 --name {name}")));
            eventually("it is listed", || sad("$-bob", "list --pending").ok().contains(name));
            sad("$-alice", &format!("approve {name}")).refused("your own request");
            let shown = sad("$-bob", verdict).ok();
            assert!(
                ["Role/reader", "Time 1h", "INC-1", &s.text("$-alice asks")].iter().all(|words| shown.contains(words)),
                "{shown}"
            );
            match (name, asking.join().unwrap()) {
                ("first", run) => drop(run.refused(&s.text("Denied by $-bob: No"))),
                (_, run) => {
                    assert!(run.ok().contains(&s.text("$-alice has Role/reader in $ until")) && s.can("$-alice"))
                }
            }
        });
    }
    sad("$-bob", "approve second").refused("has your approval already");
    sad("$-bob", "approve first").refused("is already denied");
    assert!(sad("$-bob", "history").ok().contains(&s.text("Approved  by $-bob, under the policy $")));
}
