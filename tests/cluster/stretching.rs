//! A borrower tries to keep her access for longer. She may patch delegations, or is a requester, and holds what each
//! test gives her.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};
use testbed::{Action, Client, Proxy, eventually, path_of, wait_for};

use crate::{
    guard::refused,
    outages::creations,
    requests::{answer, ask, draft, policy},
    scene::{Scene, amid, condition, in_seconds, pass, time},
};

/// Adds labels until not one more byte is taken, and returns the last refusal.
fn pad(client: &Client, object: &Value) -> String {
    let (mut added, mut last) = (0, String::new());
    let mut add = |count: usize, key: usize, value: usize| {
        added += 1;
        let labels: Value = (0..count)
            .map(|index| (format!("{}/{added}-{index}", "p".repeat(key)), json!("v".repeat(value))))
            .collect();
        client
            .try_patch(object, &json!({"metadata": {"labels": labels, "managedFields": [{}]}}))
            .map_err(|it| last = it.message)
            .is_ok()
    };
    for (count, key, value) in [(1_024, 250, 63), (128, 250, 63), (16, 250, 63), (2, 250, 63), (1, 50, 0), (1, 1, 0)] {
        while add(count, key, value) {}
    }
    last
}

/// Someone who could have written the scene's delegations, and is no administrator.
fn author(s: &Scene) -> Client {
    s.empower("binder", "$-author", "{apiGroups: [rbac.authorization.k8s.io], resources: [roles], verbs: [bind]}");
    s.patcher("$-author")
}

/// A claim that the spec was written at `at`.
fn forged(at: Timestamp) -> Value {
    json!([{
        "manager": "forger", "operation": "Update", "apiVersion": "authz.sad/v1alpha1", "time": format!("{at:.0}"),
        "fieldsType": "FieldsV1", "fieldsV1": {"f:spec": {"f:triggers": {}}},
    }])
}

#[test]
fn the_guard_leaves_room_for_the_status_and_for_every_way_of_ending_access() {
    let s = Scene::shared();
    let alice = s.patcher("$-alice");
    let three =
        "destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-bob}, {kind: User, name: $-carol}]";
    let delegation = s.lend("shared", &format!("{{{three}}}"));
    let author = author(&s);
    let escaped = json!({"metadata": {"annotations": {"a": "<".repeat(250_000)}}});
    refused(alice.try_patch(&delegation, &escaped), "The metadata is past the limit");
    alice.patch(&delegation, &json!({"metadata": {"annotations": {"a": "a".repeat(250_000)}}}));
    let swapped = json!({"metadata": escaped["metadata"], "spec": {"suspend": true}});
    refused(alice.try_patch(&delegation, &swapped), "The metadata is past the limit");
    let mut fields = forged(Timestamp::now());
    fields[0]["fieldsV1"]["f:spec"][format!("f:{}", "x".repeat(400_000))] = json!({});
    refused(
        author.try_patch(&delegation, &json!({"metadata": {"managedFields": fields}})),
        "The metadata is past the limit",
    );
    assert!(pad(&author, &delegation).contains("The metadata is past the limit of 320 KiB"));

    s.sad().run(&s.text("revoke --subject $-bob -n $")).ok();
    assert!(!s.can("$-bob") && s.can("$-alice"));
    s.plane.kubectl().run(&s.text(r#"patch sad shared -n $ --type merge -p {"spec":{"suspend":true}}"#)).ok();
    s.denied("$-alice");
    s.sad_as("$-alice").run(&s.text("revoke shared -n $")).ok();
    assert!(s.phase(&delegation, "Revoked")["windows"][0]["end"].is_string());
    s.admin.delete(&delegation);
    eventually("it is gone", || s.admin.reread(&delegation).is_none());
}

#[test]
fn an_object_that_is_already_full_can_be_revoked_and_lends_nothing_meanwhile() {
    let s = Scene::alone();
    let (alice, controller) = (s.patcher("$-alice"), s.launch().start());
    let [revoked, left] = ["alice", "left"].map(|name| s.lend(name, "{}"));
    for each in [&revoked, &left] {
        eventually("it has its finalizer", || s.admin.reread(each).unwrap()["metadata"]["finalizers"].is_array());
    }
    controller.stop();
    s.plane.kubectl().run("delete validatingadmissionpolicybinding sad-metadata").ok();
    let large = json!({"metadata": {"annotations": {"a": "<".repeat(100_000)}}});
    for each in [&revoked, &left] {
        wait_for("the guard is away", || alice.try_patch(each, &large).ok());
        assert!(pad(&s.admin, each).contains("too large"));
    }
    s.sad().run("install --no-deployment").ok();
    assert!(
        s.admin.try_patch(&revoked, &json!({"spec": {"revoked": true}})).unwrap_err().message.contains("too large")
    );

    let run = s.sad().run(&s.text("revoke alice -n $"));
    assert!(run.stderr.contains("too full") && run.ok().contains("Its access is gone"));
    s.denied("$-alice");
    assert!(s.can("$-left"));
    let _controller = s.launch().start();
    s.denied("$-left");
    s.phase(&revoked, "Revoked");
    assert!(s.copies(&revoked).is_empty());
    s.admin.patch(&left, &json!({"metadata": {"labels": null, "annotations": null}}));
}

#[test]
fn a_request_is_granted_only_once_its_window_is_stored() {
    let s = Scene::alone();
    let proxy = Proxy::start(&s.plane);
    let mut controller = s.launch().through(&proxy).start();
    policy(&s, "{}");
    let request = ask(&s, "page", "{}");
    crate::requests::let_alice_update(&s);
    assert!(pad(&s.user("$-alice"), &request).contains("past the limit"));
    proxy.on(Action::Refuse(500), |call| call.is_write() && call.path.contains("/page/status"));
    answer(&s, &request, "$-bob", "Approve");
    eventually("the status has been tried again and again", || proxy.count(Action::Refuse(500)) > 4);
    assert!(!s.can("$-alice") && creations(&s, "page") == 0);
    proxy.heal();
    s.allowed("$-alice");
    let before = s.phase(&request, "Active");
    assert_eq!(before["windows"][0]["approvers"], s.yaml("[$-bob]"));
    controller.kill();
    let _controller = s.launch().start();
    s.barrier("Secret");
    assert_eq!((&s.status(&request)["windowEnd"], creations(&s, "page")), (&before["windowEnd"], 1));
}

#[test]
fn narrowing_only_narrows_and_no_forged_time_moves_an_end() {
    let s = Scene::shared();
    let alice = s.patcher("$-alice");
    let user = |name: &str| json!({"kind": "User", "name": s.text(&format!("$-{name}"))});
    let everyone = ["alice", "a", "b", "c"].map(user);
    let overlay =
        json!({"destinationSubjects": everyone, "notBefore": in_seconds(1), "deletionTime": "1h", "repeat": 2});
    let delegation = s.lend("shared", &overlay.to_string());
    let end = s.phase(&delegation, "Active")["windowEnd"].clone();
    for list in [[&everyone[..], &everyone[..1]].concat(), ["alice", "alice", "a", "b"].map(user).into()] {
        refused(alice.try_patch(&delegation, &json!({"spec": {"destinationSubjects": list}})), "you need `bind`");
    }
    let day = Duration::from_secs(86_400);
    for (kept, at) in [(3, Timestamp::now() - day), (2, Timestamp::now() + day), (1, Timestamp::UNIX_EPOCH + day)] {
        let edit =
            json!({"metadata": {"managedFields": forged(at)}, "spec": {"destinationSubjects": everyone[..kept]}});
        s.admin.patch(&delegation, &edit);
        let status = s.status(&delegation);
        assert_eq!((&status["windowEnd"], &status["round"]), (&end, &json!(1)), "{at}");
    }
}

#[test]
fn taking_out_the_destination_that_held_a_delegation_back_is_no_narrowing() {
    let s = Scene::shared();
    let alice = s.patcher("$-alice");
    let destinations = "destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-bob}, {kind: ServiceAccount, name: 'No Name'}]";
    let delegation = s.lend("broken", &format!("{{{destinations}}}"));
    s.reason(&delegation, "Stalled", "InvalidSpec");
    refused(
        alice.try_patch(&delegation, &s.yaml("spec: {destinationSubjects: [{kind: User, name: $-alice}]}")),
        "you need `bind`",
    );
    let run = s.sad_as("$-alice").run(&s.text("revoke --subject $-bob -n $"));
    assert!(run.stderr.contains("now suspended") && run.ok().contains("Removed"));
    assert!(!s.can("$-alice"));
}

#[test]
fn writes_to_a_lent_bindings_metadata_keep_it_from_no_sweeper() {
    let s = Scene::alone();
    let (owner, proxy) = (s.owner(), Proxy::start(&s.plane));
    let mut controller = s.launch().start();
    let [swept, kept] = ["swept", "kept"].map(|name| s.lend(name, "{deletionTime: 3s}"));
    controller.kill();
    let bindings = [&swept, &kept].map(|each| s.copies(each).remove(0));
    pass(time(&bindings[1]["metadata"]["annotations"]["authz.sad/expires-at"]));
    let restamp = |round: usize| {
        let entry = json!({
            "manager": format!("m{round}"), "operation": "Update", "apiVersion": "rbac.authorization.k8s.io/v1",
            "fieldsType": "FieldsV1", "fieldsV1": {"f:subjects": {}},
        });
        bindings.iter().for_each(|each| drop(owner.try_patch(each, &json!({"metadata": {"managedFields": [entry]}}))));
    };
    let sweep = || s.sad().env("KUBECONFIG", s.plane.kubeconfig_for(&proxy.url, &json!({}))).run("sweep");
    proxy.on(Action::Refuse(409), |call| call.method == "DELETE" && call.path.contains("/kept-"));
    amid(restamp, || sweep().refused("1 binding could not be removed, and still gives access"));
    s.denied("$-swept");
    assert!(s.can("$-kept"));
    let version = |binding: &Value| binding["metadata"]["resourceVersion"].clone();
    assert_ne!(version(&s.copies(&kept)[0]), version(&bindings[1]));

    // A standby does as much.
    let lease = "{apiVersion: coordination.k8s.io/v1, kind: Lease, metadata: {name: sad, namespace: sad-system}, spec: {holderIdentity: other, leaseDurationSeconds: 3600}}";
    s.admin.create(&s.yaml(lease));
    amid(restamp, || {
        let _standby = s.launch().with("--leader-elect").start();
        s.denied("$-kept");
    });
}

#[test]
fn writes_to_a_delegations_metadata_keep_out_no_revocation_and_no_status() {
    let s = crate::authorizer::shared();
    let alice = s.patcher("$-alice");
    let closed =
        s.lend("alice", "{enforcement: Authorizer, deletionTriggers: [{kind: AddPod, value: stop}], maxDuration: 1h}");
    let named = s.lend("named", "{destinationSubjects: [{kind: User, name: $-a}, {kind: User, name: $-b}]}");
    ["$-alice", "$-a"].iter().for_each(|question| s.allowed(question));
    let relabel = |object: &Value, round: usize| {
        drop(alice.try_patch(object, &json!({"metadata": {"annotations": {"round": round.to_string()}}})))
    };
    amid(
        |round| relabel(&closed, round),
        || {
            s.thing("Pod", "stop");
            s.denied("$-alice");
        },
    );
    amid(
        |round| {
            relabel(&named, round);
            drop(alice.try_patch(&named, &json!({"spec": {"suspend": (round % 2 == 0).then_some(false)}})));
        },
        || {
            s.sad().run(&s.text("revoke --subject $-a -n $")).ok();
            s.sad().run(&s.text("revoke named -n $")).ok();
        },
    );
    ["$-a", "$-b"].iter().for_each(|question| s.denied(question));
}

#[test]
fn a_deletion_that_has_begun_closes_a_window_whatever_finalizers_and_labels_say() {
    let s = Scene::alone();
    let controller = s.launch().start();
    s.empower("patcher", "$-alice", "{apiGroups: [''], resources: [services], verbs: [patch]}");
    let service = |name: &str| s.patch(&s.thing("Service", name), &format!("metadata: {{labels: {{gate: {name}}}}}"));
    let closer = |name: &str, rest: &str| {
        s.lend(name, &format!("{{maxDuration: 1h, deletionTriggers: [{{kind: DelService, {rest}}}]}}"))
    };
    let same = s.lend("same", "{maxDuration: 1h, triggers: [{kind: AddService, value: same}], deletionTriggers: [{kind: DelService, sameObject: true}]}");
    let services = ["named", "same", "relabelled", "unseen"].map(service);
    let all = [
        closer("named", "value: named"),
        same,
        closer("relabelled", "selector: {matchLabels: {gate: relabelled}}"),
        closer("unseen", "value: unseen"),
    ];
    let twice = closer("twice", "value: '*named', replicas: 2");
    let after = s.lend("after", "{triggers: [{kind: DelService, value: named}]}");
    all.iter().for_each(|each| drop(s.phase(each, "Active")));
    for service in &services {
        s.user("$-alice").patch(service, &json!({"metadata": {"finalizers": ["example.com/keep"], "labels": null}}));
    }
    s.barrier("Service");
    assert!(s.can("$-relabelled"));
    services[..3].iter().for_each(|service| s.admin.delete(service));
    ["$-named", "$-same", "$-relabelled"].iter().for_each(|question| s.denied(question));

    // It opens nothing until the object is gone, and its end is not a second deletion.
    s.barrier("Service");
    assert!(!s.can("$-after"));
    s.patch(&services[0], "metadata: {finalizers: null}");
    s.phase(&after, "Active");
    assert!(s.status(&twice)["deletionTriggers"][0]["count"] == 1 && s.can("$-twice"));

    controller.stop();
    s.admin.delete(&services[3]);
    let _controller = s.launch().start();
    s.denied("$-unseen");
}

#[test]
fn a_requester_cannot_hide_a_closing_event_behind_an_edit_that_she_then_undoes() {
    let s = Scene::shared();
    policy(&s, "{}");
    let request =
        ask(&s, "page", "{deletionTime: null, maxDuration: 30m, deletionTriggers: [{kind: AddSecret, value: stop}]}");
    answer(&s, &request, "$-bob", "Approve");
    s.allowed("$-alice");
    s.user("$-alice").patch(&request, &s.yaml("spec: {reason: away}"));
    s.phase(&request, "PendingApproval");
    s.admin.delete(&s.thing("Secret", "stop"));
    s.user("$-alice").patch(&request, &s.yaml("spec: {reason: null}"));
    assert!(s.status(&request)["phase"] == "Completed" && !s.can("$-alice"));
}

#[test]
fn a_cooldown_allows_no_window_beside_or_soon_after_another_whatever_is_deleted_or_restarted() {
    let s = Scene::alone();
    let mut controller = s.launch().start();
    let policy = policy(&s, "{approvals: 0, maxDuration: 4s, cooldown: 1h}");
    let book = |name: &str, delay: u64| {
        ask(&s, name, &format!("{{triggers: [{{kind: Time, value: {delay}s}}], deletionTime: 4s}}"))
    };
    let first = book("first", 0);
    let end = time(&s.phase(&first, "Active")["windowEnd"]);
    for request in [book("beside", 0), book("overlapping", 2), book("following", 4)] {
        assert!(s.reason(&request, "Ready", "Cooldown").contains("no other window before"));
        assert_eq!(s.status(&request)["phase"], "Denied");
    }
    s.denied("$-alice");
    controller.kill();
    s.destroy(&first);
    let _controller = s.launch().start();
    s.sad_as("$-alice").run(&s.text("request --policy $ --for 4s -n $")).refused("The cooldown of the policy");
    assert_eq!(["beside", "overlapping", "following"].map(|name| creations(&s, name)), [0; 3]);
    assert!(!s.admin.reread(&policy).unwrap().to_string().contains("alice"));

    // It is hers alone.
    s.bind("dana", "ClusterRole/sad:requester", "{kind: User, name: $-dana}");
    s.empower("/$-dana", "$-dana", "{apiGroups: [authz.sad], resources: [delegationpolicies], verbs: [use, get]}");
    assert!(s.sad_as("$-dana").run(&s.text("request --policy $ --for 4s -n $")).ok().contains("has Role/reader"));

    // It runs from when a window really ended.
    s.edit(&policy, "{cooldown: 1s, maxDuration: 1h}");
    pass(end + Duration::from_secs(1));
    let long = ask(&s, "long", "{}");
    s.allowed("$-alice");
    s.sad_as("$-alice").run(&s.text("revoke long -n $")).ok();
    pass(time(&s.phase(&long, "Revoked")["windows"][0]["end"]) + Duration::from_secs(1));
    assert_eq!(s.status(&ask(&s, "again", "{}"))["phase"], "Active");
}

#[test]
fn of_requests_that_are_made_at_one_moment_a_cooldown_lets_one_through() {
    let s = Scene::shared();
    policy(&s, "{approvals: 0, cooldown: 0s}");
    let opens = format!("{{triggers: [{{kind: Time, value: '{}'}}]}}", in_seconds(2));
    let all = ["a", "b", "c", "d"].map(|name| s.user("$-alice").create(&draft(&s, name, &opens)));
    let mut phases =
        all.map(|each| s.until(&each, "it is answered", |status| status["phase"] != "Waiting")["phase"].to_string());
    phases.sort();
    assert_eq!(phases.concat(), r#""Active""Denied""Denied""Denied""#);
}

#[test]
fn lending_ones_own_rights_needs_the_right_to_create_bindings_within_the_reach() {
    let s = Scene::shared();
    let alice = s.patcher("$-alice");
    let own = |wide: bool| {
        let everyone = "destinationSubjects: [{kind: Group, name: 'system:authenticated'}], deletionTime: never";
        s.delegation(
            "own",
            &format!("{{originSubject: {{kind: User, name: $-alice}}, clusterWide: {wide}, {everyone}}}"),
        )
    };
    let attempt = |wide| alice.call("POST", &format!("{}?dryRun=All", path_of(&own(wide)).0), &own(wide));
    let binder =
        |plural: &str| format!("{{apiGroups: [rbac.authorization.k8s.io], resources: [{plural}], verbs: [create]}}");
    refused(attempt(false), &s.text("`create` on rolebindings in namespace $"));
    s.empower("binder", "$-alice", &binder("rolebindings"));
    attempt(false).unwrap();
    s.empower("/$-wide", "$-alice", "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [create]}");
    refused(attempt(true), "`create` on rolebindings cluster-wide");
    s.empower("/$-binder", "$-alice", &binder("rolebindings"));
    refused(attempt(true), "`create` on clusterrolebindings");
    s.empower("/$-wide-binder", "$-alice", &binder("clusterrolebindings"));
    attempt(true).unwrap();
}

#[test]
fn a_delegation_that_ends_with_its_owner_cannot_be_freed_from_it() {
    let s = Scene::shared();
    let alice = s.patcher("$-alice");
    let owners = ["first", "second"].map(|name| s.create("ConfigMap", name, "{}"));
    let mut delegation = s.delegation("alice", "{}");
    let reference = |it: &Value| json!({"apiVersion": "v1", "kind": "ConfigMap", "name": it["metadata"]["name"], "uid": it["metadata"]["uid"]});
    delegation["metadata"]["ownerReferences"] = owners.iter().map(reference).collect();
    s.admin.create(&delegation);
    refused(alice.try_patch(&delegation, &json!({"metadata": {"ownerReferences": null}})), "you need `bind`");
    let with = |more: usize| {
        let others =
            (0..more).map(|uid| json!({"apiVersion": "a/b", "kind": "K", "name": "n", "uid": uid.to_string()}));
        json!({"metadata": {"ownerReferences": owners.iter().map(reference).chain(others).collect::<Vec<_>>()}})
    };
    s.empower("deleter", "$-alice", "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [delete]}");
    refused(alice.try_patch(&delegation, &with(1)), "you need `bind`");
    refused(s.admin.try_patch(&delegation, &with(15)), "more than 16 owners");
    assert_eq!(condition(&s.phase(&delegation, "Active"), "Active")["status"], "True");
    s.admin.delete(&owners[0]);
    eventually("the garbage collector has taken that owner off", || {
        s.admin.reread(&delegation).unwrap()["metadata"]["ownerReferences"].as_array().unwrap().len() == 1
    });
    s.admin.delete(&owners[1]);
    s.denied("$-alice");
}

#[test]
fn a_window_that_is_lengthened_while_suspended_still_counts_for_the_cooldown() {
    let s = Scene::shared();
    policy(&s, "{approvals: 0, cooldown: 0s}");
    let first = ask(&s, "first", "{deletionTime: 3s}");
    let end = time(&s.phase(&first, "Active")["windowEnd"]);
    s.user("$-alice").patch(&first, &s.yaml("spec: {suspend: true, deletionTime: 30m}"));
    s.phase(&first, "Suspended");
    pass(end);
    s.reason(&ask(&s, "second", "{}"), "Ready", "Cooldown");
    s.denied("$-alice");
}

#[test]
fn a_requester_cannot_hide_a_closing_event_by_suspending_before_her_window_opens() {
    let s = Scene::shared();
    policy(&s, "{}");
    let opens = in_seconds(3);
    let timing =
        format!("triggers: [{{kind: Time, value: '{opens}'}}], deletionTriggers: [{{kind: AddSecret, value: stop}}]");
    let request = ask(&s, "page", &format!("{{deletionTime: null, maxDuration: 30m, suspend: true, {timing}}}"));
    answer(&s, &request, "$-bob", "Approve");
    s.phase(&request, "Suspended");
    s.user("$-alice").patch(&request, &s.yaml("spec: {reason: away}"));
    s.reason(&request, "Ready", "Suspended");
    pass(opens);
    s.admin.delete(&s.thing("Secret", "stop"));
    crate::requests::let_alice_update(&s);
    s.user("$-alice").patch(&request, &s.yaml("spec: {reason: null, suspend: null}"));
    s.phase(&request, "Completed");
    assert!(!s.can("$-alice"));
}
