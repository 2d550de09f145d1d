//! Slow is not dead: other people's webhooks, gateways, throttling and long lists.

use jiff::Timestamp;
use serde_json::json;
use testbed::{Action, Admission, Call, Proxy, Runner, eventually, sample_binding};

use crate::{
    outages::creations,
    scene::{Scene, in_seconds, pass, time},
};

fn sad_through(s: &Scene, proxy: &Proxy) -> Runner {
    s.sad().env("KUBECONFIG", s.plane.kubeconfig_for(&proxy.url, &json!({})))
}

#[test]
fn behind_a_dead_webhook_revocations_go_side_by_side_and_grants_arrive_late() {
    let s = Scene::alone();
    s.namespace("$-b");
    let _controller = s.launch().with("--leader-elect").start();
    for index in 0..40 {
        s.bind(&format!("held{index}"), &format!("Role/r{index}"), "{kind: User, name: $-origin}");
    }
    s.bind("held", "Role/reader", "{kind: User, name: $-origin}");
    let wide = s.lend("wide", "{originSubject: {kind: User, name: $-origin}, clusterWide: false}");
    let elsewhere = s.lend("elsewhere", "{namespaces: [$-b]}");
    eventually("all are lent", || s.copies(&wide).len() == 41);
    let _webhook = Admission::dead_webhook(&s.admin, &sample_binding(&s.ns), "Mutating", 10);

    s.submit("late", "{}");
    s.patch(&wide, "spec: {revoked: true}");
    s.patch(&elsewhere, "spec: {revoked: true}");
    s.denied("$-elsewhere $-b");
    assert_eq!(s.copies(&wide).len(), 41, "it waited for the slow ones");
    eventually("all are gone", || s.copies(&wide).is_empty());
    s.denied("$-wide");
    let audit = s.plane.audit();
    let deletes = audit.iter().filter(|it| {
        it["verb"] == "delete" && it["objectRef"]["namespace"] == s.ns && it["responseStatus"]["code"] == 200
    });
    let last_sent = deletes.clone().map(|it| time(&it["requestReceivedTimestamp"])).max();
    assert!(last_sent < deletes.map(|it| time(&it["stageTimestamp"])).min(), "one waited for another");
    s.allowed("$-late");
}

#[test]
fn a_sweep_outlasts_a_dead_webhook() {
    let s = Scene::alone();
    let controller = s.launch().start();
    let end = time(&s.status(&s.lend("alice", "{deletionTime: 3s}"))["windowEnd"]);
    controller.stop();
    let _webhook = Admission::dead_webhook(&s.admin, &sample_binding(&s.ns), "Validating", 10);
    pass(end);
    assert!(s.can("$-alice") && s.sad().run("sweep").ok().contains("removed"));
    s.denied("$-alice");
}

#[test]
fn a_leader_stays_while_a_dead_webhook_holds_each_write_of_the_lease() {
    let s = Scene::disposable();
    let leader = s.launch().with("--leader-elect").start();
    eventually("it leads", || leader.metric("sad_leader") == 1.0);
    let lease = |name: &str| {
        s.yaml(&format!(
            "{{apiVersion: coordination.k8s.io/v1, kind: Lease, metadata: {{name: {name}, namespace: sad-system}}}}"
        ))
    };
    let _webhook = Admission::dead_webhook(&s.admin, &lease("sample"), "Validating", 3);
    let until = in_seconds(18);
    eventually("it has renewed for longer than the Lease lasts", || {
        assert!(!leader.log().contains("no longer the leader"));
        time(&s.admin.reread(&lease("sad")).unwrap()["spec"]["renewTime"]) > until
    });
    s.lend("alice", "{}");
    s.allowed("$-alice");
}

#[test]
fn a_lease_whose_writes_take_longer_than_a_mandate_is_written_for_longer() {
    let s = Scene::disposable();
    let sample =
        s.yaml("{apiVersion: coordination.k8s.io/v1, kind: Lease, metadata: {name: sample, namespace: sad-system}}");
    let _webhook = Admission::dead_webhook(&s.admin, &sample, "Validating", 3);
    let leader = s.launch().with("--leader-elect --leader-elect-lease-duration=3s").start();
    s.lend("alice", "{}");
    s.allowed("$-alice");
    assert!(!leader.log().contains("no longer the leader"));
}

#[test]
fn only_the_api_servers_word_on_a_binding_says_that_it_is_gone() {
    let s = Scene::alone();
    let proxy = Proxy::start(&s.plane);
    let controller = s.launch().through(&proxy).start();
    let delegation = s.lend("alice", "{}");
    for answer in [
        Action::Answer(404, r#"{"message": "no Route matched with those values"}"#),
        Action::Answer(
            404,
            r#"{"kind": "Status", "code": 404, "reason": "NotFound", "message": "no such cluster", "details": {"kind": "clusters", "name": "c"}}"#,
        ),
        Action::Answer(200, "{}"),
    ] {
        proxy.on(answer, |call| call.path.contains("/rolebindings/"));
        s.patch(&delegation, "spec: {revoked: true}");
        eventually("it has been tried again", || proxy.count(answer) > 2);
        s.reason(&delegation, "Ready", "RevocationFailed");
        assert!(s.can("$-alice"));
    }
    sad_through(&s, &proxy).run(&s.text("revoke alice -n $")).refused("its access remains");
    assert!(!controller.log().contains(r#""revoked""#));
    proxy.heal();
    s.denied("$-alice");
}

#[test]
fn a_call_that_is_told_to_wait_is_made_again_after_that_long() {
    let s = Scene::shared();
    s.lend("alice", "{}");
    s.empower(
        "editor",
        "system:serviceaccount:sad-system:sad",
        "{apiGroups: [authz.sad], resources: ['*'], verbs: [patch]}",
    );
    let (proxy, started, mut refused) = (Proxy::start(&s.plane), Timestamp::now(), Vec::new());
    proxy.rule(move |call| {
        let is_first = !refused.contains(&call.method);
        refused.push(call.method.clone());
        if is_first { Action::Throttle } else { Action::Pass }
    });
    assert!(sad_through(&s, &proxy).run(&s.text("revoke alice -n $")).ok().contains("Its access is gone"));
    assert!(proxy.count(Action::Throttle) == 2 && started.duration_until(Timestamp::now()).as_secs() >= 2);
    s.denied("$-alice");
}

#[test]
fn access_is_kept_while_a_long_list_keeps_arriving() {
    let s = Scene::alone();
    let proxy = Proxy::start(&s.plane);
    let controller = s.launch().through(&proxy).start();
    s.lend("alice", "{}");
    let mut expired = false;
    proxy.rule(move |call: &Call| match (call.path.contains("/clusterroles?"), call.is_watch()) {
        (true, true) if !std::mem::replace(&mut expired, true) => Action::Expire,
        (true, false) => Action::Trickle(40),
        _ => Action::Pass,
    });
    controller.wait_for_log("cannot watch clusterroles");
    controller.wait_for_log("watching clusterroles again");
    assert!(s.can("$-alice") && creations(&s, "alice") == 1 && !controller.log().contains("CannotWatch"));
}

#[test]
fn a_list_whose_pages_expire_is_read_in_one_piece() {
    let s = Scene::shared();
    s.lend("alice", "{}");
    let (proxy, mut pages) = (Proxy::start(&s.plane), 0);
    proxy.rule(move |_| {
        pages += 1;
        match pages {
            1 => Action::Answer(200, r#"{"metadata": {"resourceVersion": "1", "continue": "old"}, "items": [{"metadata": {"name": "stale"}}]}"#),
            2 => Action::Refuse(410),
            _ => Action::Pass,
        }
    });
    let listed = sad_through(&s, &proxy).run(&s.text("list -n $")).ok();
    assert!(listed.contains("alice") && !listed.contains("stale") && proxy.calls()[2].0.path.contains("limit=0"));
}
