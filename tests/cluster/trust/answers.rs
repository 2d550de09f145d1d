//! An approval is of what was shown, and what cannot be granted is not offered.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;
use testbed::{Web, eventually};

use super::{ask, hold, manifest, on_terminal, policy, sad, stored};
use crate::{
    requests::{answer, approval},
    scene::{Scene, in_seconds, pass, time},
};

const PROMPT: &str = "Approve? [y/N]";

/// A whole second that is a few from now, and its time of day.
fn soon() -> (Timestamp, String) {
    let at = Timestamp::from_second(in_seconds(6).as_second()).unwrap();
    (at, at.to_string()[11..19].to_owned())
}

#[test]
fn a_time_of_day_that_passes_while_she_reads_still_means_today() {
    let s = Scene::shared();
    policy(&s, "");
    let (at, time_of_day) = soon();
    let request = ask(&s, "alice", "page", &format!("--at {time_of_day}"));
    assert!(time(&request["metadata"]["creationTimestamp"]) <= at, "the machine is too slow for this test");
    let reading = on_terminal(&s, "lead", "approve page");
    reading.shows(PROMPT);
    pass(at + Duration::from_secs(1));
    assert_eq!(reading.answer("y").0, 0);
    s.allowed("$-alice");
    assert_eq!(time(&s.phase(&request, "Active")["windowEnd"]), at + Duration::from_secs(3_600));
}

#[test]
fn a_request_whose_end_passes_while_it_waits_is_denied_and_not_moved_to_tomorrow() {
    let s = Scene::shared();
    let policy = policy(&s, "");
    s.edit(&policy, "{maxDuration: 48h}");
    let (at, time_of_day) = soon();
    let ends = [("daily", format!("deletionTime: '{time_of_day}'")), ("dated", format!("notAfter: '{at}'"))];
    let requests =
        ends.map(|(name, end)| s.user("$-alice").create(&manifest(&s, "alice", name, &format!("{{{end}}}"))));
    for request in &requests {
        assert!(s.reason(request, "Ready", "ApprovalTimedOut").contains("passed before it was approved"));
        answer(&s, request, "$-lead", "Approve");
    }
    let past = s.user("$-alice").create(&manifest(&s, "alice", "past", "{notAfter: '2020-01-01'}"));
    s.phase(&past, "Denied");
    sad(&s, "alice", "request --policy $ --until 2020-01-01").refused("already past");
    assert!(!s.can("$-alice") && sad(&s, "lead", "list --pending").ok().is_empty());
}

#[test]
fn a_window_that_an_event_may_open_at_once_is_shown_at_its_full_length() {
    let s = Scene::shared();
    policy(&s, "");
    let (tomorrow, last) = (in_seconds(86_400), in_seconds(86_460));
    let opens =
        format!("triggerMode: Any, triggers: [{{kind: AddSecret, value: go}}, {{kind: Time, value: '{tomorrow}'}}]");
    let spec = format!("{{{opens}, deletionTime: 4h, notAfter: '{last}'}}");
    let request = s.user("$-alice").create(&manifest(&s, "alice", "page", &spec));
    s.phase(&request, "PendingApproval");
    let said = sad(&s, "lead", "approve page").ok();
    assert!(said.contains("at most 4h after an event opens it, and by "), "{said}");
    assert!(said.contains("once an event opens it, or else from "), "{said}");
    s.thing("Secret", "go");
    s.allowed("$-alice");
}

#[test]
fn she_sees_the_rules_of_any_origin_and_a_change_makes_her_read_again() {
    let s = Scene::shared();
    let policy = policy(&s, "--approvals 2");
    s.edit(&policy, "{origins: [{kind: Role, name: reader}, {kind: User, name: $-expert}]}");
    s.bind("expert", "Role/reader", "{kind: User, name: $-expert}");
    s.role("vault", "list", "configmaps");
    let rules = "rules: [{apiGroups: [''], resources: [pods, services], verbs: [get]}]";
    let changes: [(&str, &str, &dyn Fn()); 3] = [
        ("--like $-expert", "list on configmaps", &|| {
            drop(s.bind("more", "Role/vault", "{kind: User, name: $-expert}"))
        }),
        ("--role reader", "get on pods, services", &|| drop(s.patch(&s.object("Role", "reader", "{}"), rules))),
        ("--role reader", "Needs 1 approval", &|| drop(s.edit(&policy, "{approvals: 1}"))),
    ];
    let web = Web::start(&s.plane, &s.sad(), "--behind-proxy");
    s.thing("ServiceAccount", "approver");
    s.bind("robot", "ClusterRole/sad:approver", "{kind: ServiceAccount, name: approver}");
    s.bind("/$-robot", "ClusterRole/sad:policy:$:approver", "{kind: ServiceAccount, name: approver, namespace: $}");
    let login = format!("Authorization: Bearer {}", s.plane.token(&s.ns, "approver"));
    let headers = [&*login, "Sec-Fetch-Site: same-origin"];
    for (index, (origin, news, change)) in changes.into_iter().enumerate() {
        let name = format!("page-{index}");
        let request = ask(&s, "alice", &name, origin);
        let reading = on_terminal(&s, "lead", &format!("approve {name}"));
        let shown = reading.shows(PROMPT);
        assert!(shown.contains(&s.text("Role/reader in $: 1 rule - get on pods")) && !shown.contains(news), "{shown}");
        let path = s.text(&format!("/delegations/$/{name}"));
        let page = web.call(&format!("GET {path}"), &headers, "").is(200, "get on pods");

        change();
        let digest = &request["status"]["request"]["lends"]["digest"];
        s.until(&request, "it shows the change", |status| status["request"]["lends"]["digest"] != *digest);
        let (code, shown) = reading.answer("y");
        assert!(code == 1 && shown.contains("has changed since it was shown"), "{shown}");
        let form = format!("action=approve&uid={}&shown={}", page.field("uid"), page.field("shown"));
        web.call(&format!("POST {path}"), &headers, &form).is(409, "has changed since it was shown");
        assert!(s.status(&request)["request"]["approvers"].is_null() && !s.can("$-alice"));
        on_terminal(&s, "lead", &format!("approve {name}")).shows(news);
    }
}

#[test]
fn an_approval_stops_counting_if_the_rules_or_the_quorum_change_before_the_last_one() {
    let s = Scene::shared();
    let policy = policy(&s, "--approvals 2");
    let (request, role) = (ask(&s, "alice", "page", ""), s.object("Role", "reader", "{}"));
    let has_none = || s.until(&request, "no approval counts", |status| status["request"]["approvers"].is_null());
    assert!(sad(&s, "lead", "approve page").ok().contains("It needs 1 more approval"));
    s.edit(&policy, "{approvals: 1}");
    has_none();
    s.edit(&policy, "{approvals: 2}");
    s.patch(&role, "rules: [{apiGroups: [''], resources: [pods, secrets], verbs: [get]}]");
    s.until(&request, "it lends more", |status| status["request"]["lends"].to_string().contains("secrets"));
    has_none();
    assert!(sad(&s, "boss", "approve page").ok().contains("It needs 1 more approval") && !s.can("$-alice"));
    sad(&s, "lead", "approve page").ok();
    s.allowed("$-alice");

    // Once it is granted, it follows the role as any binding does.
    s.patch(&role, "rules: [{apiGroups: [''], resources: [pods, services], verbs: [get]}]");
    s.allowed("$-alice get services");
    s.barrier("Secret");
    assert!(s.status(&request)["phase"] == "Active" && s.can("$-alice"));
}

#[test]
fn a_role_on_another_cluster_is_shown_as_it_is_there() {
    let hub = Scene::alone();
    let (eu, _controller) = (hub.elsewhere(), hub.launch().start());
    crate::fleet::join(&hub, &eu, "eu", "{}");
    eu.patch(&eu.object("Role", "reader", "{}"), "rules: [{apiGroups: [''], resources: [services], verbs: [get]}]");
    policy(&hub, "--clusters eu");
    let request = ask(&hub, "alice", "page", "--clusters eu");
    hub.until(&request, "it is known", |status| status["request"]["lends"].to_string().contains("services"));
    assert!(sad(&hub, "lead", "approve page").ok().contains(&hub.text("Role/reader in $ on eu: 1 rule")));
    eu.allowed("$-alice get services");
}

#[test]
fn what_cannot_be_granted_is_refused_at_once_and_offered_to_nobody() {
    let s = Scene::shared();
    policy(&s, "--cooldown 1h");
    let earlier = ask(&s, "alice", "earlier", "");
    let held = hold(&s, "alice", "held");
    let free = time(&held["status"]["windowEnd"]) + Duration::from_secs(3_601);
    let refusal = sad(&s, "alice", "request --policy $ --for 5m --no-wait").refused("nothing was granted");
    assert!(refusal.contains(&format!("before {free:.0}")), "{refusal}");
    s.reason(&earlier, "Ready", "Cooldown");
    sad(&s, "lead", "approve earlier").refused("cannot be approved: The cooldown");

    let suspended = s.user("$-bob").create(&manifest(&s, "bob", "suspended", "{suspend: true}"));
    s.phase(&suspended, "Suspended");
    sad(&s, "lead", "approve suspended").refused("It is suspended");
    assert!(sad(&s, "lead", "list --pending").ok().is_empty());

    // One for after the cooldown may be approved, and so may the first once the cooldown is over.
    ask(&s, "alice", "booked", "--at 3h");
    assert!(sad(&s, "lead", "approve booked").ok().contains("will have"));
    s.edit(&s.object("DelegationPolicy", "/$", "{}"), "{cooldown: 0s}");
    sad(&s, "alice", "revoke held").ok();
    s.reason(&earlier, "Ready", "AwaitingApproval");
    sad(&s, "lead", "approve earlier").ok();
    s.allowed("$-alice");
}

#[test]
fn neither_an_older_crd_nor_an_older_controller_drops_a_field_of_an_answer_in_silence() {
    let s = Scene::disposable();
    let mut controller = s.launch().start();
    policy(&s, "");
    let request = ask(&s, "alice", "page", "");
    let field = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/shown";
    let crd = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/delegationapprovals.authz.sad";
    s.admin.must("PATCH", crd, &json!([{"op": "remove", "path": field}]));
    let mut sample = approval(&s, &request, "admin", "Approve");
    sample["spec"]["shown"] = "digest".into();
    let trial = format!("{}?dryRun=All", testbed::path_of(&sample).0);
    eventually("the field is dropped", || s.admin.must("POST", &trial, &sample)["spec"]["shown"].is_null());
    sad(&s, "lead", "approve page").refused("unknown field \"spec.shown\"");

    // To this controller, a field of a later release is what `shown` is to an earlier one.
    let later = json!([{"op": "add", "path": field.replace("shown", "later"), "value": {"type": "string"}}]);
    s.admin.must("PATCH", crd, &later);
    let mut answer = approval(&s, &request, "$-lead", "Approve");
    answer["spec"]["later"] = "narrower".into();
    eventually("the field is kept", || s.user("$-lead").must("POST", &trial, &answer)["spec"]["later"] == "narrower");
    // For a second after a CRD changes, an open watch still prunes by the old one. No `shown` can be written so soon.
    controller.kill();
    let _controller = s.launch().start();
    let answer = s.user("$-lead").create(&answer);
    assert!(s.reason(&answer, "Stalled", "InvalidSpec").contains("unknown field `later`"));
    assert!(stored(&s, "page")["status"]["phase"] == "PendingApproval" && !s.can("$-alice"));
}

#[test]
fn two_bookings_within_a_cooldown_are_not_both_promised() {
    let s = Scene::shared();
    policy(&s, "--cooldown 1h");
    ask(&s, "alice", "first", "--at 2h");
    assert!(!sad(&s, "lead", "approve first").ok().contains("cooldown"));
    let asking = sad(&s, "alice", "request --policy $ --for 1h --at 210m --no-wait --name second");
    assert!(asking.stderr.contains("/first is booked first"), "{asking:?}");
    let reading = on_terminal(&s, "lead", "approve second");
    assert!(reading.shows("Approve? [y/N]").contains("/first is booked first"));
    assert!(reading.answer("y").1.contains("But "));

    ask(&s, "alice", "sooner", "--at 30m");
    assert!(sad(&s, "lead", "approve sooner").ok().contains("/first is booked later"));
    for (user, name, at) in [("alice", "apart", "6h"), ("bob", "his", "2h")] {
        ask(&s, user, name, &format!("--at {at}"));
        assert!(!sad(&s, "lead", &format!("approve {name}")).ok().contains("cooldown"));
    }
}

#[test]
fn a_denial_says_that_it_has_ended_what_was_granted_while_she_read() {
    let s = Scene::shared();
    policy(&s, "");
    ask(&s, "alice", "page", "");
    let denying = on_terminal(&s, "lead", "deny page");
    denying.shows("Deny? [y/N]");
    sad(&s, "boss", "approve page").ok();
    s.allowed("$-alice");
    assert!(denying.answer("y").1.contains("That has ended the access"));
    s.denied("$-alice");
}
