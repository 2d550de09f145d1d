//! The API server, or the way to it, going wrong.

use testbed::{Action, Call, Proxy, eventually};

use crate::{
    outages::creations,
    scene::{OURS, SAD, Scene, condition, pass, time},
};

pub fn behind_proxy(s: &Scene) -> (Proxy, testbed::Controller) {
    let proxy = Proxy::start(&s.plane);
    let controller = s.launch().through(&proxy).start();
    (proxy, controller)
}

#[test]
fn a_failed_revocation_is_shown_and_retried_until_it_succeeds() {
    let s = Scene::alone();
    let (proxy, controller) = behind_proxy(&s);
    for code in [409, 429, 500] {
        let name = format!("d{code}");
        proxy.on(Action::Refuse(code), Call::is_binding_write);
        let delegation = s.lend(&name, "{}");
        assert!(s.reason(&delegation, "Ready", "GrantFailed").contains(&format!("the proxy says {code}")));
        proxy.heal();
        s.allowed(&format!("$-{name}"));

        proxy.on(Action::Refuse(code), Call::is_binding_write);
        s.edit(&delegation, "{revoked: true}");
        s.reason(&delegation, "Ready", "RevocationFailed");
        let status = s.status(&delegation);
        assert!(
            status["phase"] == "Active"
                && condition(&status, "Active")["status"] == "True"
                && s.can(&format!("$-{name}"))
        );
        eventually("it is counted", || controller.metric("sad_overdue_bindings") == 1.0);
        proxy.heal();
        s.phase(&delegation, "Revoked");
        s.denied(&format!("$-{name}"));
        eventually("it is not overdue", || controller.metric("sad_overdue_bindings") == 0.0);
    }
    assert!(controller.metric("sad_errors_total{action=\"revoke\"}") >= 2.0);
}

#[test]
fn status_writes_that_are_refused_hold_up_no_access() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    for code in [409, 429, 500] {
        proxy.on(Action::Refuse(code), |call| call.is_write() && !call.is_binding_write());
        let delegation = s.submit(&format!("d{code}"), "{}");
        s.allowed(&format!("$-d{code}"));
        eventually("its status is refused", || proxy.count(Action::Refuse(code)) > 0);
        s.patch(&delegation, "spec: {revoked: true}");
        s.denied(&format!("$-d{code}"));
        proxy.heal();
        s.phase(&delegation, "Revoked");
    }
}

#[test]
fn a_revocation_waits_for_no_grant_status_or_event() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    let (closing, narrowing) = (
        s.lend("closing", "{}"),
        s.lend("narrowing", "{destinationSubjects: [{kind: User, name: $-a}, {kind: User, name: $-b}]}"),
    );
    proxy.rule(|call| match &*call.method {
        "GET" | "DELETE" => Action::Pass,
        "PUT" if call.is_binding_write() => Action::Refuse(500),
        _ => Action::Hang,
    });
    (0..40).for_each(|index| drop(s.submit(&format!("new-{index}"), "{}")));
    eventually("the grants hang", || proxy.count(Action::Hang) >= 16);
    s.patch(&closing, "spec: {revoked: true}");
    s.denied("$-closing");
    s.patch(&narrowing, "spec: {destinationSubjects: [{kind: User, name: $-b}]}");
    s.denied("$-a");
    proxy.heal();
    s.allowed("$-b");
    s.allowed("$-new-39");
}

#[test]
fn a_call_that_hangs_is_given_up_and_made_again() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    let delegation = s.lend("alice", "{}");
    proxy.on(Action::Hang, Call::is_binding_write);
    s.patch(&delegation, "spec: {revoked: true}");
    eventually("the delete hangs", || proxy.count(Action::Hang) > 0);
    proxy.heal();
    s.denied("$-alice");
}

#[test]
fn writes_whose_replies_are_all_lost_still_make_one_round() {
    let s = Scene::alone();
    let (proxy, controller) = behind_proxy(&s);
    proxy.on(Action::LoseReply, Call::is_write);
    let delegation = s.lend(
        "alice",
        "{repeat: forever, triggers: [{kind: AddPod, value: start}], deletionTriggers: [{kind: AddPod, value: stop}]}",
    );
    s.thing("Pod", "start");
    s.allowed("$-alice");
    s.thing("Pod", "stop");
    s.denied("$-alice");
    s.until(&delegation, "the next round waits", |status| status["round"] == 2 && status["phase"] == "Waiting");
    assert_eq!(
        (creations(&s, "alice"), controller.metric("sad_grants_total"), controller.metric("sad_revocations_total")),
        (1, 1.0, 1.0)
    );
}

#[test]
fn a_binding_that_was_created_unseen_is_still_taken_back() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    proxy.rule(|call| match call.path.contains("rolebindings") {
        true if call.is_watch() => Action::Hang,
        true if call.method == "POST" => Action::LoseReply,
        _ => Action::Pass,
    });
    let delegation = s.submit("alice", "{deletionTime: 2s}");
    s.allowed("$-alice");
    s.phase(&delegation, "Completed");
    assert!(s.copies(&delegation).is_empty());
}

#[test]
fn a_watch_that_expires_or_goes_silent_misses_nothing() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    s.thing("Pod", "still");
    let still = s.lend("still", "{triggers: [{kind: UpdatePod, value: still}]}");
    for (name, silent) in [("expired", false), ("silent", true)] {
        let (pod, source) =
            (s.thing("Pod", name), s.bind(name, "Role/reader", &format!("{{kind: User, name: $-origin-{name}}}")));
        s.lend(&format!("{name}-pod"), &format!("{{deletionTriggers: [{{kind: DelPod, value: {name}}}]}}"));
        s.lend(&format!("{name}-copy"), &format!("{{originSubject: {{kind: User, name: $-origin-{name}}}}}"));
        let deleted = s.lend(&format!("{name}-deleted"), "{}");
        ["pod", "copy", "deleted"].iter().for_each(|who| s.allowed(&format!("$-{name}-{who}")));
        let (action, before) = (if silent { Action::Swallow } else { Action::Hang }, proxy.calls().len());
        proxy.on(action, Call::is_watch);
        eventually("the watches are silent", || {
            proxy.calls()[before..].iter().filter(|(_, done)| *done == action).count() >= 15
        });
        s.admin.delete(&pod);
        s.admin.delete(&source);
        s.destroy(&deleted);
        if !silent {
            proxy.on(Action::Expire, Call::is_watch);
            eventually("they have expired", || proxy.count(Action::Expire) >= 15);
        }
        proxy.heal();
        ["pod", "copy", "deleted"].iter().for_each(|who| s.denied(&format!("$-{name}-{who}")));
    }
    s.barrier("Pod");
    assert_eq!(s.status(&still)["phase"], "Waiting");
}

#[test]
fn access_that_depends_on_a_lost_watch_is_withheld_until_it_returns() {
    let s = Scene::alone();
    let (proxy, controller) = behind_proxy(&s);
    let watching = s.lend("watching", "{deletionTriggers: [{kind: AddJob, value: stop}]}");
    let capped = s.lend("capped", "{maxDuration: 4s, deletionTriggers: [{kind: AddJob, value: stop}]}");
    s.lend("timed", "{}");
    proxy.on(Action::Refuse(403), |call| call.path.contains("/jobs"));
    s.denied("$-capped");
    assert!(s.can("$-watching"));
    assert!(s.reason(&watching, "Stalled", "CannotWatch").contains("jobs"));
    s.denied("$-watching");
    assert!(s.can("$-timed") && controller.metric("sad_broken_watches") == 1.0);
    proxy.heal();
    s.allowed("$-watching");
    s.phase(&capped, "Completed");
}

#[test]
fn access_is_right_after_the_api_server_restarts() {
    let s = Scene::disposable();
    let controller = s.launch().start();
    let closing = s.lend("closing", "{deletionTime: 3s}");
    s.lend("opening", "{triggers: [{kind: Time, value: 3s}]}");
    s.lend("lasting", "{deletionTriggers: [{kind: AddPod, value: stop}]}");
    let end = time(&s.status(&closing)["windowEnd"]);
    s.plane.restart_api_server(|| {
        eventually("it is not ready", || !controller.is_ready());
        pass(end);
    });
    s.denied("$-closing");
    s.allowed("$-opening");
    assert!(s.can("$-lasting") && creations(&s, "lasting") == 1);
    s.thing("Pod", "stop");
    s.denied("$-lasting");
}

#[test]
fn deleting_the_crd_takes_back_everything_and_installing_it_again_works() {
    let s = Scene::disposable();
    let _controller = s.launch().start();
    s.role("/$", "get", "pods");
    s.lend("alice", "{deletionTime: never}");
    s.lend("bob", "{originSubject: {kind: ClusterRole, name: $}}");
    s.allowed("$-bob *");
    s.plane.kubectl().run("delete -f crds --timeout 60s").ok();
    eventually("no binding is left", || s.admin.bindings(OURS).is_empty());
    s.denied("$-alice");
    s.sad().run("install --no-deployment").ok();
    s.lend("again", "{}");
    s.allowed("$-again");
}

#[test]
fn a_short_soak_grants_nothing_outside_a_window() {
    let report = testbed::soak::run(SAD.as_ref(), 60, 80, 1);
    assert!(report.passed(), "{report}");
}

#[test]
fn a_load_balancers_404_is_not_taken_for_a_deletion() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    let delegation = s.lend("alice", "{}");
    proxy.on(Action::Misroute, |call| call.path.contains("/rolebindings/"));
    s.patch(&delegation, "spec: {revoked: true}");
    s.reason(&delegation, "Ready", "RevocationFailed");
    proxy.heal();
    s.denied("$-alice");
}

#[test]
fn an_edit_that_cannot_be_confirmed_still_takes_access_away() {
    let s = Scene::alone();
    let (proxy, _controller) = behind_proxy(&s);
    let delegation = s.lend("alice", "{}");
    // By then the guard's last direct read is too old to serve.
    pass(crate::scene::in_seconds(1));
    proxy.on(Action::Refuse(500), |call| call.path.contains("validatingadmission") && !call.is_watch());
    s.patch(&delegation, "spec: {destinationSubjects: [{kind: User, name: $-bob}]}");
    s.denied("$-alice");
    assert!(!s.can("$-bob"));
    proxy.heal();
    s.allowed("$-bob");
}

#[test]
fn a_controller_that_cannot_read_its_key_takes_everything_back_until_it_can() {
    let s = Scene::alone();
    let (proxy, mut controller) = behind_proxy(&s);
    s.lend("alice", "{deletionTime: never}");
    controller.kill();
    proxy.on(Action::Refuse(403), |call| call.path.contains("sad-seal"));
    let controller = s.launch().through(&proxy).spawn();
    controller.wait_for_log("Run `sad install`");
    s.denied("$-alice");
    proxy.heal();
    s.allowed("$-alice");
}
