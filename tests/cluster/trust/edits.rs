//! No edit of her own request, made and then undone, gives a requester what nobody has approved.

use std::time::Duration;

use serde_json::{Value, json};
use testbed::eventually;

use super::{heavy_subjects, manifest, policy, sad};
use crate::{
    requests::{answer, approval},
    scene::{Scene, in_seconds, pass},
};

const VAULT: &str = "originSubject: {kind: Role, name: vault}";
const READER: &str = "originSubject: {kind: Role, name: reader}";
const CLOSES_ON_EVENT: &str =
    "deletionTime: null, maxDuration: 30m, deletionTriggers: [{kind: AddSecret, value: stop}]";

/// The policy `$`, which offers `vault` as well as `reader`.
fn policy_of_two_roles(s: &Scene) {
    s.role("vault", "get", "secrets");
    policy(s, "--role vault");
}

fn submit(s: &Scene, name: &str, spec: &str) -> Value {
    let request = s.user("$-alice").create(&manifest(s, "alice", name, &format!("{{{spec}}}")));
    s.status(&request);
    request
}

/// Returns the status, once the edit has been judged.
fn edit(s: &Scene, request: &Value, spec: &str) -> Value {
    s.user("$-alice").patch(request, &s.yaml(&format!("spec: {{{spec}}}")));
    s.status(request)
}

#[test]
fn an_approval_for_later_gives_nothing_in_a_window_that_was_opened_for_something_else() {
    let s = Scene::shared();
    policy_of_two_roles(&s);
    let later = format!("{VAULT}, triggers: [{{kind: Time, value: '{}'}}]", in_seconds(86_400));
    let now = format!("{READER}, triggers: [{{kind: Time, value: now}}]");
    let request = submit(&s, "page", &later);
    answer(&s, &request, "$-lead", "Approve");
    s.phase(&request, "Waiting");
    edit(&s, &request, &now);
    answer(&s, &request, "$-lead", "Approve");
    s.allowed("$-alice");

    assert_eq!(edit(&s, &request, &later)["phase"], "PendingApproval");
    s.denied("$-alice");
    assert!(!s.can("$-alice get secrets"));
    // What is in force holds again.
    edit(&s, &request, &now);
    s.allowed("$-alice");

    // An approver is told that the triggers no longer say when it starts.
    edit(&s, &request, &later);
    assert!(sad(&s, "lead", "approve page").ok().contains("at once, in the window that opened"));
    s.allowed("$-alice get secrets");
}

#[test]
fn a_booking_that_another_has_replaced_needs_approval_again_after_a_restart_too() {
    let s = Scene::alone();
    let mut controller = s.launch().start();
    policy_of_two_roles(&s);
    let first = format!("{READER}, notBefore: '{}'", in_seconds(3_600));
    let second = format!("{VAULT}, notBefore: '{}'", in_seconds(7_200));
    let request = submit(&s, "page", &first);
    sad(&s, "lead", "approve page").ok();
    edit(&s, &request, &second);
    sad(&s, "lead", "approve page").ok();
    controller.kill();
    s.user("$-alice").patch(&request, &s.yaml(&format!("spec: {{{first}}}")));
    let _controller = s.launch().start();
    assert_eq!(s.status(&request)["phase"], "PendingApproval");
    sad(&s, "boss", "approve page").ok();
    s.phase(&request, "Waiting");
    assert_eq!(edit(&s, &request, &second)["phase"], "PendingApproval");
}

/// Makes an edit just before the lead's approval is stored. Returns once the controller has seen the two together.
fn dodge(s: &Scene, request: &Value, spec: &str) {
    let on_its_way = approval(s, request, "$-lead", "Approve");
    edit(s, request, spec);
    s.reason(&s.user("$-lead").create(&on_its_way), "Ready", "Accepted");
    s.until(request, "it is noted", |status| status["checkpoint"].as_str().unwrap().contains("superseded"));
}

#[test]
fn an_approval_that_she_has_dodged_cannot_be_saved_for_a_later_window() {
    let s = Scene::shared();
    policy_of_two_roles(&s);
    let request = submit(&s, "page", VAULT);
    dodge(&s, &request, READER);
    sad(&s, "boss", "approve page").ok();
    s.allowed("$-alice");

    assert_eq!(edit(&s, &request, VAULT)["phase"], "PendingApproval");
    assert!(!s.can("$-alice get secrets"));
    sad(&s, "lead", "approve page").ok();
    s.allowed("$-alice get secrets");
}

#[test]
fn an_approval_that_she_has_dodged_cannot_be_saved_until_its_closing_event_has_passed() {
    let s = Scene::shared();
    policy(&s, "");
    for (name, away, back) in
        [("valid", "reason: away", "reason: null"), ("invalid", "timeZone: Nowhere/X", "timeZone: null")]
    {
        let request = submit(&s, name, CLOSES_ON_EVENT);
        dodge(&s, &request, away);
        s.admin.delete(&s.thing("Secret", "stop"));
        assert_eq!(edit(&s, &request, back)["phase"], "PendingApproval", "{name}");
    }
    assert!(!s.can("$-alice"));
}

#[test]
fn an_answer_that_misnames_its_request_approves_nothing() {
    let s = Scene::shared();
    policy(&s, "");
    let request = submit(&s, "page", READER);
    let misnamed = |decision: &str| {
        let mut answer = approval(&s, &request, "$-lead", decision);
        answer["spec"]["delegation"]["name"] = "another".into();
        s.reason(&s.user("$-lead").create(&answer), "Ready", "Accepted");
    };
    misnamed("Approve");
    assert_eq!(edit(&s, &request, "reason: look again")["phase"], "PendingApproval");
    assert_eq!(edit(&s, &request, "reason: null")["phase"], "PendingApproval");
    assert!(!s.can("$-alice"));
    misnamed("Deny");
    s.phase(&request, "Denied");
}

#[test]
fn she_cannot_hide_a_closing_event_by_taking_its_trigger_out() {
    let s = Scene::shared();
    policy(&s, "");
    let request = submit(&s, "page", CLOSES_ON_EVENT);
    sad(&s, "lead", "approve page").ok();
    s.allowed("$-alice");
    assert_eq!(edit(&s, &request, "deletionTriggers: null")["phase"], "PendingApproval");
    s.admin.delete(&s.thing("Secret", "stop"));
    s.barrier("Secret");
    assert_eq!(edit(&s, &request, CLOSES_ON_EVENT)["phase"], "Completed");
    s.denied("$-alice");
}

#[test]
fn she_cannot_hide_a_closing_event_by_having_her_request_left_unread() {
    let s = Scene::alone();
    let controller = s.launch().start();
    policy(&s, "");
    let opens = in_seconds(8);
    let request = submit(&s, "page", &format!("triggers: [{{kind: Time, value: '{opens}'}}], {CLOSES_ON_EVENT}"));
    sad(&s, "lead", "approve page").ok();
    s.phase(&request, "Waiting");
    let pending = submit(&s, "pending", CLOSES_ON_EVENT);
    let on_its_way = approval(&s, &pending, "$-lead", "Approve");
    // Past her first hundred, what is too heavy gets no status, and nothing is kept of it.
    let alice = s.user("$-alice");
    for index in 0..100 {
        let mut heavy = manifest(&s, "alice", &format!("heavy-{index}"), "{}");
        heavy["spec"]["revokedSubjects"] = heavy_subjects(450);
        alice.create(&heavy);
    }
    for each in [&request, &pending] {
        alice.patch(each, &json!({"spec": {"destinationSubjects": heavy_subjects(450)}}));
    }
    eventually("they are left unread", || controller.metric("sad_unread_kinds") == 1.0);
    s.reason(&s.user("$-lead").create(&on_its_way), "Ready", "Accepted");
    // The window of each opens unseen.
    pass(opens.max(in_seconds(2)) + Duration::from_secs(1));
    s.admin.delete(&s.thing("Secret", "stop"));
    s.barrier("Secret");
    for each in [&request, &pending] {
        assert_eq!(edit(&s, each, "destinationSubjects: [{kind: User, name: $-alice}]")["phase"], "Completed");
    }
    s.denied("$-alice");
}
