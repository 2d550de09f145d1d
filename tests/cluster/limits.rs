//! A tenant does its worst, and costs a bounded amount and nobody else's time.

use serde_json::{Value, json};
use testbed::{Action, Proxy, eventually, path_of};

use crate::{
    guard::refused,
    requests::{answer, ask, draft, policy},
    scene::{Scene, condition},
};

const VIEW: &str = "originSubject: {kind: ClusterRole, name: view}, clusterWide: false";

fn binding(s: &Scene, name: &str, users: &[String]) -> Value {
    let mut binding =
        s.object("RoleBinding", name, "roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: view}");
    binding["subjects"] = users.iter().map(|name| json!({"kind": "User", "name": name})).collect();
    binding
}

/// A window in another namespace opens and closes.
fn a_neighbour_is_served(s: &Scene, name: &str) {
    s.namespace(&format!("$-{name}"));
    let delegation = s.lend(&format!("$-{name}/{name}"), "{}");
    s.allowed(&format!("$-{name} $-{name}"));
    s.edit(&delegation, "{revoked: true}");
    s.denied(&format!("$-{name} $-{name}"));
}

#[test]
fn wildcards_are_linear_in_a_huge_name_and_past_the_budget_one_delegation_stalls() {
    let s = Scene::alone();
    let (controller, owner) = (s.launch().start(), s.owner());
    let huge = owner.create(&binding(&s, "huge", &["a".repeat(500_000)]));
    let mut wild = s.delegation("wild", &format!("{{{VIEW}}}"));
    wild["spec"]["destinationSubjects"] =
        (0..256).map(|index| json!({"kind": "User", "name": format!("*{}b", "a".repeat(250 + index))})).collect();
    refused(owner.try_create(&wild), "`list` on rolebindings cluster-wide");
    s.empower(
        "/$-lister",
        "$-owner",
        "{apiGroups: [rbac.authorization.k8s.io], resources: [rolebindings, clusterrolebindings], verbs: [list]}",
    );
    owner.create(&wild);
    s.reason(&wild, "Active", "NothingToLend");
    a_neighbour_is_served(&s, "first");

    let many = owner.create(&binding(
        &s,
        "many",
        &(0..300).map(|index| format!("{}{index}", "a".repeat(500))).collect::<Vec<_>>(),
    ));
    assert!(s.reason(&wild, "Stalled", "OverLimit").contains("decision-steps=8000000"));
    assert_eq!(controller.metric("sad_over_limit_delegations"), 1.0);
    a_neighbour_is_served(&s, "second");
    owner.create(&s.delegation("plain", &format!("{{{VIEW}}}")));
    s.allowed("$-plain");
    [huge, many].iter().for_each(|binding| owner.delete(binding));
}

#[test]
fn expressions_take_no_lasting_memory_in_delegations_or_in_unapproved_requests_or_at_a_restart() {
    let s = Scene::alone();
    let (controller, owner) = (s.launch().start(), s.owner());
    policy(&s, "{}");
    let excluded =
        format!("excludeNamespaces: {}", json!((0..256).map(|index| format!("/a{{900}}{index}/")).collect::<Vec<_>>()));
    let before = controller.peak_mib();
    let all: Vec<Value> = (0..80)
        .map(|index| match index % 2 {
            0 => owner.create(&s.delegation(&format!("d{index}"), &format!("{{{VIEW}, {excluded}}}"))),
            _ => s.user("$-alice").create(&draft(&s, &format!("r{index}"), &format!("{{{excluded}}}"))),
        })
        .collect();
    a_neighbour_is_served(&s, "neighbour");
    all.iter().for_each(|each| drop(s.status(each)));
    assert!(controller.peak_mib() < before + 32.0, "{before} MiB became {}", controller.peak_mib());
    controller.stop();
    let restarted = s.launch().start();
    a_neighbour_is_served(&s, "later");
    assert!(restarted.peak_mib() < before + 32.0, "{}", restarted.peak_mib());
}

#[test]
fn a_neighbours_revocation_goes_ahead_of_hundreds_that_were_due_before_it() {
    let s = Scene::alone();
    let (proxy, owner) = (Proxy::start(&s.plane), s.owner());
    let controller = s.launch().through(&proxy).start();
    s.namespace("$-quiet");
    let quiet = s.lend("$-quiet/quiet", "{}");
    let flood: Vec<Value> =
        (0..100).map(|index| owner.create(&s.delegation(&format!("d{index}"), &format!("{{{VIEW}}}")))).collect();
    eventually("all are granted", || controller.metric("sad_lent_bindings") == 101.0);
    // The flood takes every shared slot, and keeps it.
    let flooded = s.text("/namespaces/$/rolebindings");
    proxy.on(Action::Hold, move |call| call.method == "DELETE" && call.path.contains(&flooded));
    flood.iter().for_each(|each| drop(owner.patch(each, &json!({"spec": {"revoked": true}}))));
    s.patch(&quiet, "spec: {revoked: true}");
    s.denied("$-quiet $-quiet");
    // Its status and its Event do not wait for the flood either.
    s.phase(&quiet, "Revoked");
    eventually("it is an Event", || !s.events(&quiet, "Revoked").is_empty());
    assert!(s.can("$-d0") && s.can("$-d99"));
    proxy.heal();
    eventually("all are revoked", || controller.metric("sad_lent_bindings") == 0.0);
}

#[test]
fn past_a_namespaces_totals_the_next_delegation_stalls_until_an_administrator_raises_them() {
    let s = Scene::alone();
    let owner = s.owner();
    let lend = |name: &str| owner.create(&s.delegation(name, &format!("{{{VIEW}}}")));
    for (limit, name) in [("namespace-spec-bytes=12000", "spec"), ("namespace-loan-bytes=9000", "loan")] {
        let controller = s.launch().with(&format!("--limit {limit}")).start();
        let all = [0, 1, 2].map(|index| {
            let each = lend(&format!("{name}{index}"));
            (s.status(&each), each)
        });
        assert_eq!((&all[0].0["phase"], &all[1].0["phase"]), (&json!("Active"), &json!("Active")), "{limit}");
        assert!(s.reason(&all[2].1, "Stalled", "OverLimit").contains(limit));
        assert!(s.can(&format!("$-{name}1")) && !s.can(&format!("$-{name}2")));
        a_neighbour_is_served(&s, name);
        controller.stop();
        let _raised = s.launch().start();
        s.allowed(&format!("$-{name}2"));
        all.iter().for_each(|(_, each)| owner.delete(each));
        eventually("they are gone", || all.iter().all(|(_, each)| s.admin.reread(each).is_none()));
    }
}

#[test]
fn what_is_left_unread_can_hide_no_closing_event_no_denial_and_no_risk() {
    let s = Scene::alone();
    let (controller, owner) = (s.launch().with("--limit object-bytes=20k").start(), s.owner());
    let padding: Value = (0..200).map(|index| (format!("label-{index}"), json!("x"))).collect();
    let padding = json!({"metadata": {"labels": padding}});

    let watching = s.lend("watching", "{deletionTriggers: [{kind: DelService, value: gate}], maxDuration: 1h}");
    let opened = s.lend("opened", "{triggers: [{kind: DelService, value: gate}]}");
    let (gate, timed) = (s.thing("Service", "gate"), s.lend("timed", "{}"));
    s.allowed("$-watching");
    owner.patch(&gate, &padding);
    assert!(s.reason(&watching, "Stalled", "OverLimit").contains("services in namespace"));
    s.reason(&opened, "Stalled", "OverLimit");
    eventually("it is counted", || controller.metric("sad_unread_kinds") == 1.0);
    owner.patch(&gate, &json!({"metadata": {"labels": null}}));
    // Its window does not resume, and being left unread was no deletion.
    s.phase(&watching, "Completed");
    s.until(&opened, "it waits again", |status| condition(status, "Stalled").is_null());
    assert!(!s.can("$-watching") && !s.can("$-opened") && s.can("$-timed"));
    s.admin.delete(&timed);

    policy(&s, "{}");
    let request = ask(&s, "page", "{}");
    let approval = answer(&s, &request, "$-bob", "Approve");
    s.allowed("$-alice");
    // An approval that has been counted still holds, unread. A denial may be of any request under its policy.
    s.admin.patch(&approval, &padding);
    s.patch(&approval, "status: {observedGeneration: 0}");
    eventually("it is left unread", || controller.metric("sad_unread_kinds") == 1.0);
    s.barrier("Secret");
    assert!(s.can("$-alice"));
    let mut denial = crate::requests::approval(&s, &request, "admin", "Deny");
    denial["metadata"]["labels"] = padding["metadata"]["labels"].clone();
    s.admin.create(&denial);
    assert!(s.reason(&request, "Stalled", "OverLimit").contains("delegationapprovals"));
    s.denied("$-alice");

    let mut role = s.object("Role", "padded", "rules: [{apiGroups: [''], resources: [secrets], verbs: [get]}]");
    role["rules"][0]["resourceNames"] = (0..5_000).map(|index| json!(format!("name-{index}"))).collect();
    owner.create(&role);
    let lent = s.lend("risky", "{originSubject: {kind: Role, name: padded}}");
    assert!(s.reason(&lent, "MayOutliveWindow", "LastingRight").contains("get on secrets"));
}

#[test]
fn a_delegation_that_cannot_keep_up_with_its_events_loses_its_window() {
    let s = Scene::alone();
    let (_controller, owner) = (s.launch().with("--limit namespace-event-steps=100").start(), s.owner());
    s.namespace("$-quiet");
    let closes = "deletionTriggers: [{kind: DelSecret, value: '*'}], maxDuration: 1h";
    let (busy, quiet) = (s.lend("busy", &format!("{{{closes}}}")), s.lend("$-quiet/quiet", &format!("{{{closes}}}")));
    ["$-busy", "$-quiet $-quiet"].iter().for_each(|question| s.allowed(question));
    let churn = owner.create(&s.object("Secret", "churn", "{}"));
    let mut round = 0;
    eventually("it is overrun", || {
        round += 1;
        owner.patch(&churn, &json!({"metadata": {"labels": {"round": round.to_string()}}}));
        !s.can("$-busy")
    });
    assert!(s.reason(&busy, "Stalled", "OverLimit").contains("namespace-event-steps=100"));
    assert_eq!(s.edit(&busy, "{reason: again}")["phase"], "Completed");
    assert!(s.status(&quiet)["phase"] == "Active" && s.can("$-quiet $-quiet"));
}

#[test]
fn a_list_of_large_objects_is_never_held_whole() {
    let s = Scene::disposable();
    let (first, owner) = (s.launch().start(), s.owner());
    let before = first.peak_mib();
    first.stop();
    (0..100).for_each(|index| drop(owner.create(&binding(&s, &format!("b{index}"), &["a".repeat(900_000)]))));
    let controller = s.launch().with("--limit namespace-object-bytes=4Mi").start();
    a_neighbour_is_served(&s, "neighbour");
    controller.wait_for_log("some rolebindings are left unread");
    assert!(controller.peak_mib() < before + 32.0, "{before} MiB became {}", controller.peak_mib());
}

#[test]
fn the_guard_and_validate_refuse_an_oversized_spec_alike_and_a_limit_reaches_the_deployment() {
    let s = Scene::shared();
    let owner = s.owner();
    let padded = |text: String| {
        let trigger = json!({"kind": "AddPod", "selector": {"matchLabels": {"a": text}}});
        s.delegation("padded", &format!("{{{VIEW}, triggers: [{trigger}]}}"))
    };
    for spec in [padded("x".repeat(270_000)), padded("<".repeat(50_000))] {
        refused(owner.try_create(&spec), "The spec is past the limit of 256 KiB");
        s.sad().feed("validate -", spec.to_string().as_bytes()).refused("past the limit of 256 KiB");
    }
    for escaped in ["\u{1}", "\u{7}", "\u{2028}"] {
        let mut spec = padded(String::new());
        spec["spec"]["triggers"][0]["selector"]["matchLabels"]["a"] = json!(escaped.repeat(45_000));
        refused(owner.try_create(&spec), "The spec is past the limit of 256 KiB");
    }
    let fits = padded("x".repeat(250_000));
    owner.must("POST", &format!("{}?dryRun=All", path_of(&fits).0), &fits);

    let costly = json!((0..1_024).map(|index| format!("/a{{900}}{index}/")).collect::<Vec<_>>());
    let costly = s.delegation("costly", &format!("{{namespaces: {costly}}}")).to_string();
    s.sad().feed("validate -", costly.as_bytes()).refused("past the limit decision-steps=8000000");
    s.sad().feed("validate --limit decision-steps=50M -", costly.as_bytes()).ok();

    assert!(s.sad().run("install --print --limit subjects=5k").ok().contains("--limit=subjects=5000"));
    let helm = s.plane.runner(testbed::assets("helm").join("helm"));
    let rendered =
        helm.run("template deploy/chart --set limits.object-bytes=4Mi --set-json limits.decision-steps=20000000").ok();
    assert!(rendered.contains("--limit=object-bytes=4Mi") && rendered.contains("--limit=decision-steps=20000000"));
}
