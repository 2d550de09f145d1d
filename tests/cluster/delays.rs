//! Writes that reach the API server late, and news that reaches the controller late.

use std::time::Duration;

use jiff::Timestamp;
use testbed::{Action, Call, Proxy, eventually};

use crate::{
    faults::behind_proxy,
    leadership::{leader, leads, replica},
    outages::creations,
    scene::{Scene, in_seconds, pass, time},
};

fn creates_binding(call: &Call) -> bool {
    call.method == "POST" && call.is_binding_write()
}

/// Lets through the creates that the proxy holds, and waits until the API server has refused one.
fn release(s: &Scene, proxy: &Proxy) {
    proxy.heal();
    eventually("the late create is refused", || {
        s.plane.audit().iter().any(|call| {
            call["objectRef"]["namespace"] == *s.ns
                && call["responseStatus"]["message"].as_str().is_some_and(|it| it.contains("arrived after"))
        })
    });
}

/// Holds back one watch, and waits until it is silent.
fn mute(proxy: &Proxy, plural: &'static str) {
    let before = proxy.count(Action::Hold);
    proxy.on(Action::Hold, move |call| call.is_watch() && call.path.contains(plural));
    eventually("the watch is silent", || proxy.count(Action::Hold) > before);
}

#[test]
fn a_grant_that_arrives_after_its_window_is_refused() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    proxy.on(Action::Hold, creates_binding);
    let end = time(&in_seconds(5).strftime("%FT%TZ").to_string().into());
    let delegation = s.submit("alice", &format!("{{notAfter: '{end}'}}"));
    s.phase(&delegation, "Completed");
    release(&s, &proxy);
    assert!(creations(&s, "alice") == 0 && !s.can("$-alice"));
}

#[test]
fn a_change_of_subjects_that_arrives_after_it_was_undone_is_refused() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    let subjects = |names: &str| {
        format!(
            "{{destinationSubjects: [{}]}}",
            names.split(' ').map(|name| format!("{{kind: User, name: $-{name}}}")).collect::<Vec<_>>().join(", ")
        )
    };
    let all =
        [("widened", "alice bob"), ("swapped", "bob")].map(|(name, after)| (s.lend(name, &subjects("alice")), after));
    proxy.on(Action::Hold, |call| call.is_binding_write() && call.method != "DELETE");
    all.iter().for_each(|(delegation, after)| drop(s.patch(delegation, &format!("spec: {}", subjects(after)))));
    eventually("both are on their way", || proxy.count(Action::Hold) >= 2);
    let leash = in_seconds(11);
    all.iter().for_each(|(delegation, _)| drop(s.edit(delegation, &subjects("alice"))));
    pass(leash);
    release(&s, &proxy);
    s.barrier("Pod");
    assert!(s.can("$-alice") && !s.can("$-bob"));
    let lent_to_bob = |call: &&serde_json::Value| {
        call["responseStatus"]["code"].as_u64() < Some(300)
            && call["requestObject"]["subjects"].to_string().contains(&s.text("$-bob"))
    };
    assert_eq!(s.plane.audit().iter().filter(lent_to_bob).count(), 0);
}

#[test]
fn a_grant_that_arrives_after_its_leader_was_succeeded_is_refused() {
    let s = Scene::alone();
    let proxy = Proxy::start(&s.plane);
    let (mut first, second) = (leader(&replica(&s, "4s").through(&proxy)), replica(&s, "4s").start());
    proxy.on(Action::Hold, creates_binding);
    let delegation = s.submit("alice", "{deletionTime: never}");
    eventually("the grant is on its way", || proxy.count(Action::Hold) > 0);
    first.kill();
    s.patch(&delegation, "spec: {revoked: true}");
    eventually("it is succeeded", || leads(&second));
    s.phase(&delegation, "Revoked");
    let before = creations(&s, "alice");
    release(&s, &proxy);
    assert!(creations(&s, "alice") == before && !s.can("$-alice"));
}

#[test]
fn a_revocation_waits_neither_for_the_reply_to_its_grant_nor_for_a_read() {
    let s = Scene::alone();
    let (proxy, controller) = behind_proxy(&s);
    for (name, reply) in [("swallowed", Action::Swallow), ("lost", Action::LoseReply)] {
        proxy.rule(move |call| match &*call.method {
            "POST" if call.is_binding_write() => reply,
            "GET" if call.path.contains("/rolebindings/") => Action::Hang,
            _ => Action::Pass,
        });
        let delegation = s.submit(name, "{}");
        s.allowed(&format!("$-{name}"));
        eventually("a call hangs", || reply == Action::Swallow || proxy.count(Action::Hang) > 0);
        s.patch(&delegation, "spec: {revoked: true}");
        s.phase(&delegation, "Revoked");
        s.denied(&format!("$-{name}"));
        assert!(!controller.log().contains("no answer in"), "{name}: it waited for a call's deadline");
    }
}

#[test]
fn a_delegation_that_was_ended_behind_a_silent_watch_grants_nothing() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    s.barrier("Pod");
    let timed = format!("{{kind: Time, value: '{}'}}", in_seconds(6));
    let each = [("event", "{kind: AddPod, value: start}"), ("timed", &timed)].map(|(way, trigger)| {
        ["revoked", "suspended", "deleted", "kept"]
            .map(|fate| s.lend(&format!("{way}-{fate}"), &format!("{{triggers: [{trigger}]}}")))
    });
    mute(&proxy, "subjectaccessdelegations");
    for [revoked, suspended, deleted, _] in &each {
        s.patch(revoked, "spec: {revoked: true}");
        s.patch(suspended, "spec: {suspend: true}");
        s.admin.delete(deleted);
    }
    // For half a second, a spec that was just written needs no second look.
    pass(in_seconds(1));
    s.thing("Pod", "start");
    for (way, [revoked, suspended, ..]) in ["event", "timed"].iter().zip(&each) {
        s.allowed(&format!("$-{way}-kept"));
        s.phase(revoked, "Revoked");
        s.phase(suspended, "Suspended");
        assert_eq!(
            ["revoked", "suspended", "deleted"].map(|fate| creations(&s, &format!("{way}-{fate}"))),
            [0; 3],
            "{way}"
        );
    }
}

#[test]
fn a_window_runs_from_its_event_however_late_the_news_comes() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    let on = |name: &str, more: &str| s.lend(name, &format!("{{triggers: [{{kind: AddPod, value: {name}}}], {more}}}"));
    let passed = [on("short", "deletionTime: 1s"), on("gone", "deletionTriggers: [{kind: DelPod, sameObject: true}]")];
    let long = on("long", "deletionTime: 1h");
    mute(&proxy, "/pods");
    let pods = ["short", "gone", "long", "older"].map(|name| s.thing("Pod", name));
    let added = Timestamp::now();
    s.admin.delete(&pods[1]);
    pass(added + Duration::from_secs(4));
    let older = on("older", "deletionTime: 1h");
    proxy.heal();
    s.allowed("$-long");
    let end = time(&s.phase(&long, "Active")["windowEnd"]);
    assert!(end <= added + Duration::from_secs(3_602), "{end} is more than an hour after {added}");
    passed.iter().for_each(|delegation| drop(s.phase(delegation, "Completed")));
    s.barrier("Pod");
    assert_eq!(s.status(&older)["phase"], "Waiting");
    assert_eq!(["short", "gone", "older"].map(|name| creations(&s, name)), [0; 3]);
}

#[test]
fn a_binding_is_not_put_back_while_its_closing_event_may_be_held_up() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    let delegation = s.lend("alice", "{deletionTriggers: [{kind: AddPod, value: stop}]}");
    let binding = s.copies(&delegation).remove(0);
    pass(in_seconds(1));
    mute(&proxy, "/pods");
    let held = proxy.count(Action::Hold);
    s.thing("Pod", "stop");
    s.admin.delete(&binding);
    eventually("the watch connects afresh", || proxy.count(Action::Hold) > held);
    proxy.heal();
    s.phase(&delegation, "Completed");
    assert!(creations(&s, "alice") == 1 && !s.can("$-alice"));
}

#[test]
fn a_closing_event_counts_although_its_news_overtakes_the_opening_one() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    let [closed, open] = ["closed", "open"].map(|name| {
        s.lend(name, &format!("{{triggers: [{{kind: AddPod, value: {name}}}], deletionTriggers: [{{kind: AddSecret, value: {name}}}]}}"))
    });
    mute(&proxy, "/pods");
    for (kind, name) in [("Secret", "open"), ("Pod", "closed"), ("Pod", "open"), ("Secret", "closed")] {
        s.thing(kind, name);
    }
    s.barrier("Secret");
    proxy.heal();
    s.phase(&closed, "Completed");
    s.phase(&open, "Active");
    s.allowed("$-open");
    assert!(creations(&s, "closed") == 0 && !s.can("$-closed"));
}

#[test]
fn a_deletion_is_as_old_as_the_backlog_that_it_comes_in() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    let delegation = s.lend("alice", "{triggers: [{kind: DelPod, value: brief}], deletionTime: 1s}");
    mute(&proxy, "/pods");
    s.admin.delete(&s.thing("Pod", "brief"));
    pass(in_seconds(4));
    proxy.heal();
    s.phase(&delegation, "Completed");
    assert_eq!(creations(&s, "alice"), 0);
}

#[test]
fn a_remote_cluster_refuses_late_grants_too() {
    let s = Scene::bare();
    s.plane.kubectl().run("apply -f deploy/remote.yaml").ok();
    let write = |user: &str, by: Timestamp| {
        let body = format!(
            "{{metadata: {{labels: {{app.kubernetes.io/managed-by: sad}}, annotations: {{authz.sad/arrive-by: '{by}'}}}},
            roleRef: {{kind: Role, name: reader}}, subjects: [{{kind: User, name: {user}}}]}}"
        );
        s.admin.try_create(&s.object("RoleBinding", user, &body))
    };
    let past = Timestamp::now() - Duration::from_secs(1);
    eventually("the policy is in force", || write("probe", past).map(|probe| s.admin.delete(&probe)).is_err());
    assert!(write("late", past).unwrap_err().message.contains("arrived after"));
    write("prompt", in_seconds(60)).unwrap();
    s.allowed("prompt");
    assert!(!s.can("late"));
}

#[test]
fn a_binding_is_put_back_although_the_watches_of_its_closing_events_never_pause() {
    let s = Scene::alone();
    let _controller = s.launch().start();
    let busy = ["Pod", "Secret"].map(|kind| s.thing(kind, "busy"));
    let delegation =
        s.lend("alice", "{deletionTriggers: [{kind: AddPod, value: stop}, {kind: AddSecret, value: stop}]}");
    let binding = s.copies(&delegation).remove(0);
    pass(in_seconds(1));
    for churning in [&busy[..1], &busy] {
        s.admin.delete(&binding);
        eventually("it is put back", || {
            churning.iter().for_each(|object| s.poke(object));
            !s.copies(&delegation).is_empty()
        });
    }
    s.allowed("$-alice");
}

#[test]
fn an_edit_that_only_removes_a_field_is_not_dated_by_an_earlier_write() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{notBefore: '2099-01-01', triggers: [{kind: Time, value: 1h}]}");
    pass(in_seconds(3));
    s.poke(&delegation);
    pass(in_seconds(3));
    let edited = Timestamp::now();
    let start = time(&s.edit(&delegation, "{notBefore: null}")["nextStart"]);
    assert!(start >= edited + Duration::from_secs(3_599), "{start} is not an hour after {edited}");
}
