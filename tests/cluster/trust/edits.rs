//! No edit of her own request, made and then undone, gives a requester what nobody has approved.

use std::time::Duration;

use serde_json::{Value, json};
use testbed::eventually;

use super::{heavy_subjects, manifest, on_terminal, policy, sad};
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

#[test]
fn she_cannot_open_the_window_under_another_version_while_an_approver_reads() {
    let s = Scene::shared();
    policy_of_two_roles(&s);
    let (opens, later) = (in_seconds(8), in_seconds(3_600));
    let first = format!("{READER}, triggers: [{{kind: Time, value: '{opens}'}}], deletionTime: 1h");
    let ends = later + Duration::from_secs(600);
    let second = format!("{VAULT}, triggers: [{{kind: Time, value: '{later}'}}], deletionTime: '{ends}'");
    let request = submit(&s, "page", &first);
    sad(&s, "lead", "approve page").ok();
    let offered = edit(&s, &request, &second);
    assert!(offered["windows"].is_null(), "the machine is too slow for this test");
    let reading = on_terminal(&s, "lead", "approve page");
    assert!(!reading.shows("Approve? [y/N]").contains("at once"));
    let mut on_its_way = approval(&s, &request, "$-boss", "Approve");
    on_its_way["spec"]["shown"] = offered["request"]["lends"]["digest"].clone();

    edit(&s, &request, &first);
    s.allowed("$-alice");
    edit(&s, &request, &second);
    assert!(reading.answer("y").1.contains("has changed since it was shown"));
    s.reason(&s.user("$-boss").create(&on_its_way), "Ready", "Accepted");
    assert_eq!(edit(&s, &request, "suspend: false")["phase"], "PendingApproval");
    assert!(!s.can("$-alice get secrets"));
}

#[test]
fn an_earlier_approval_by_the_same_person_does_not_move_a_booking() {
    let s = Scene::shared();
    policy(&s, "");
    let delayed = "triggers: [{kind: Time, value: 2h}]";
    let request = submit(&s, "page", delayed);
    for other in ["triggers: [{kind: Time, value: 3h}]", delayed] {
        sad(&s, "lead", "approve page").ok();
        edit(&s, &request, other);
    }
    pass(in_seconds(2));
    sad(&s, "lead", "approve page").ok();
    let start = s.phase(&request, "Waiting")["nextStart"].take();
    for length in ["50m", "1h"] {
        assert_eq!(edit(&s, &request, &format!("deletionTime: {length}"))["nextStart"], start, "{length}");
    }
}

#[test]
fn an_edit_that_has_cost_a_request_its_window_is_offered_to_nobody() {
    let s = Scene::shared();
    policy(&s, "");
    let put_off = format!("notBefore: '{}'", in_seconds(600));
    for (name, spec, change, why) in [
        ("event", CLOSES_ON_EVENT, "reason: other", "An event may close"),
        ("put-off", READER, &put_off, "notBefore cannot put it off"),
        ("past", READER, "reason: other, deletionTime: '2020-01-01T00:00:00Z'", "has passed"),
    ] {
        let request = submit(&s, name, spec);
        sad(&s, "lead", &format!("approve {name}")).ok();
        assert_eq!(edit(&s, &request, change)["request"]["pending"], false, "{name}");
        sad(&s, "boss", &format!("approve {name}")).refused(why);
    }
    s.denied("$-alice");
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
