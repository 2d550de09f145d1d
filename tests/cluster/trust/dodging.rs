//! Nothing that a requester writes on her own request hides it from those who may end it, or gets its end refused.

use serde_json::{Value, json};
use testbed::{eventually, path_of};

use super::{ask, heavy_subjects, hold, manifest, policy, sad, stored};
use crate::{guard::refused, scene::Scene};

/// The API server stores a value that nests this deep, and we cannot read it.
const UNREADABLE_DEPTH: usize = 200;

/// Patches a request as alice. It goes through kubectl, since the tests cannot read the reply either.
fn patch_triggers(s: &Scene, name: &str, patch: &str) {
    let kubectl = s.plane.kubectl().env("KUBECONFIG", s.plane.kubeconfig_as(&s.text("$-alice")));
    let arguments = format!("patch sad {name} -n {} --type json --patch-file /dev/stdin", s.ns);
    kubectl.feed(&arguments, patch.as_bytes()).ok();
}

#[test]
fn a_request_that_she_makes_unreadable_is_still_ended_in_every_way() {
    let s = Scene::alone();
    let _controller = s.launch().start();
    policy(&s, "");
    let status = format!("{}{}", "[".repeat(UNREADABLE_DEPTH), "]".repeat(UNREADABLE_DEPTH));
    let trigger = format!(r#"{{"kind":"UpdatePod","value":"x","condition":{{"type":"Ready","status":{status}}}}}"#);
    let hide = |name: &str| {
        hold(&s, "alice", name);
        patch_triggers(&s, name, &format!(r#"[{{"op":"add","path":"/spec/triggers/-","value":{trigger}}}]"#));
        s.denied("$-alice");
    };
    for (name, user, command, phase) in [
        ("first", "admin", "revoke --subject $-alice", "Revoked"),
        ("second", "lead", "deny second", "Denied"),
        ("third", "lead", "revoke third", "Denied"),
    ] {
        hide(name);
        sad(&s, user, command).ok();
        patch_triggers(&s, name, r#"[{"op":"remove","path":"/spec/triggers/1"}]"#);
        s.phase(&stored(&s, name), phase);
        assert!(!s.can("$-alice"));
    }
    hide("kept");
    assert!(sad(&s, "lead", "list --subject $-alice").ok().contains("kept"));
    sad(&s, "alice", "revoke kept").ok();
    eventually("it is pruned", || sad(&s, "admin", "prune --older-than 0s").ok().contains("kept deleted"));
}

/// A record of managers that takes about `size` characters.
fn padded(size: usize) -> Value {
    json!([{
        "manager": "pad", "operation": "Update", "apiVersion": "authz.sad/v1alpha1", "fieldsType": "FieldsV1",
        "fieldsV1": {format!("f:{}", "x".repeat(size)): {}},
    }])
}

#[test]
fn she_cannot_grow_her_request_past_the_limit_and_no_size_gets_its_revocation_refused() {
    let s = Scene::alone();
    let controller = s.launch().start();
    policy(&s, "");
    let (alice, responder, request) = (s.user("$-alice"), s.patcher("$-responder"), hold(&s, "alice", "page"));
    controller.stop();
    let pad = |size: usize| json!({"metadata": {"managedFields": padded(size)}});
    alice.patch(&request, &s.yaml("spec: {destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: x}]}"));

    // Somewhere among these, the guard changes how it measures.
    let trial = format!("{}?dryRun=All", path_of(&request).1);
    for size in (498_500..500_000).step_by(100) {
        s.admin.patch(&request, &pad(size));
        responder.must("PATCH", &trial, &json!({"spec": {"revoked": true}}));
    }

    // She could add that destination again, and so grow it a little at a time.
    s.admin.patch(&request, &pad(400_000));
    let mut growth = pad(400_200);
    growth["spec"] = s.yaml("destinationSubjects: [{kind: User, name: $-alice}]");
    refused(alice.try_patch(&request, &growth), "past the limit");
}

#[test]
fn a_service_account_is_shut_out_of_its_request_by_either_of_its_names() {
    let s = Scene::shared();
    policy(&s, "--approvals 0 --requester sa:$/robot");
    let (robot, responder) = ("system:serviceaccount:$:robot", s.patcher("$-responder"));
    let ask = |name: &str| {
        s.sad_as(robot).run(&s.text(&format!("request --policy $ --for 1h --name {name} -n $"))).ok();
        s.allowed(robot);
        stored(&s, name)
    };
    for (name, entry) in [("short", "name: robot"), ("long", "name: robot, namespace: $")] {
        responder
            .patch(&ask(name), &s.yaml(&format!("spec: {{revokedSubjects: [{{kind: ServiceAccount, {entry}}}]}}")));
        s.denied(robot);
    }
    ask("last");
    let revoking = sad(&s, "responder", "revoke --subject sa:$/robot");
    assert!(!revoking.stderr.contains("someone other"), "{revoking:?}");
    revoking.ok();
    s.denied(robot);
}

#[test]
fn answering_a_heavy_request_ends_nobody_elses_access() {
    let s = Scene::alone();
    let _controller = s.launch().with("--limit person-spec-bytes=8Mi").start();
    policy(&s, "");
    hold(&s, "bob", "his");
    let submit = |name: &str, commas: usize| {
        let mut request = manifest(&s, "alice", name, "{}");
        request["spec"]["revokedSubjects"] = heavy_subjects(commas);
        s.user("$-alice").create(&request)
    };
    let over = submit("over", 450);
    s.reason(&over, "Stalled", "OverLimit");
    sad(&s, "lead", "deny over").ok();
    s.phase(&over, "Denied");

    // This one just fits, and an answer holds it and a reason.
    let fitting = submit("fitting", 390);
    s.phase(&fitting, "PendingApproval");
    let reason = ",".repeat(1_000);
    sad(&s, "lead", &format!("approve fitting --reason {reason}")).ok();
    sad(&s, "alice", "extend fitting --by 5m").ok();
    sad(&s, "lead", &format!("deny fitting --extension --reason {reason}")).ok();
    sad(&s, "lead", &format!("deny fitting --reason {reason}")).ok();
    assert!(s.can("$-bob") && !s.can("$-alice"));
    assert_eq!(crate::outages::creations(&s, "his"), 1);
}

#[test]
fn no_edit_keeps_a_completed_request_from_being_pruned_or_fails_anothers_revocation() {
    let s = Scene::shared();
    policy(&s, "--approvals 0");
    let edits = [
        ("invalid", s.yaml("timeZone: Nowhere/X")),
        ("heavy", json!({"revokedSubjects": heavy_subjects(450)})),
        ("naming", s.yaml("destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-bob}]")),
    ];
    for (name, spec) in &edits {
        sad(&s, "alice", &format!("request --policy $ --for 3s --name {name}")).ok();
        let request = stored(&s, name);
        s.phase(&request, "Completed");
        s.user("$-alice").patch(&request, &json!({"spec": spec}));
        assert_eq!(s.status(&request)["phase"], "Completed");
    }
    let others = "{destinationSubjects: [{kind: User, name: $-BOB}, {kind: Group, name: 'system:authenticated'}]}";
    s.status(&s.user("$-alice").create(&manifest(&s, "alice", "others", others)));
    assert!(!sad(&s, "admin", "revoke --subject $-bob").ok().contains("may still hold"));
    ask(&s, "bob", "his", "");
    assert_eq!(sad(&s, "admin", "revoke --subject $-bob").ok().matches("Revoked").count(), 1);
    eventually("they are pruned", || {
        sad(&s, "admin", "prune --older-than 0s").ok();
        edits.iter().all(|(name, _)| s.admin.reread(&manifest(&s, "alice", name, "{}")).is_none())
    });
}
