//! Windows that the clock opens and closes, and what is recorded of them.

use std::time::Duration;

use jiff::Timestamp;
use testbed::{CONTROLLER_USER, eventually, wait_for};

use crate::scene::{Scene, condition, in_seconds, time};

#[test]
fn a_timed_role_goes_from_no_to_yes_to_no_and_leaves_a_record() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{triggers: [{kind: Time, value: 3s}], deletionTriggers: [{kind: Time, value: 3s}], reason: \"INC-1\\n\\e[2J\"}");
    let start = time(&s.phase(&delegation, "Waiting")["nextStart"]);
    s.allowed("$-alice");
    assert!(Timestamp::now() >= start);
    let status = s.phase(&delegation, "Active");
    assert_eq!((time(&status["windowStart"]), time(&status["windowEnd"])), (start, start + Duration::from_secs(3)));
    assert_eq!((&status["round"], &condition(&status, "Ready")["status"]), (&1.into(), &"True".into()));
    assert!(!s.can("$-alice list pods") && !s.can("$-alice default") && !s.can("$-bob"));

    s.denied("$-alice");
    let status = s.phase(&delegation, "Completed");
    assert_eq!(condition(&status, "Active")["status"], "False");
    let window = &status["windows"][0];
    assert_eq!((&window["subjects"], &window["roles"]), (&s.yaml("[$-alice]"), &s.yaml("[Role/reader]")));
    assert!(time(&window["end"]) >= start + Duration::from_secs(3));
    for (reason, action) in [("Granted", "granted"), ("Revoked", "revoked")] {
        let event = wait_for("the Event is recorded", || s.events(&delegation, reason).pop());
        assert!(event["message"].as_str().unwrap().contains(&s.text("$-alice")));
        let lines = || {
            s.controller()
                .log_lines()
                .into_iter()
                .filter(|line| line["delegation"] == s.text("$/alice") && line["message"] == action)
        };
        let line = wait_for("it is logged", || lines().next());
        assert_eq!(lines().count(), 1);
        assert_eq!([&line["subjects"], &line["role"], &line["namespace"]], [&s.text("$-alice"), "Role/reader", &s.ns]);
        assert_eq!(line["reason"], "INC-1\\n\\u{1b}[2J");
    }
}

#[test]
fn windows_follow_each_other_with_no_gap_and_the_last_ten_are_kept() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{repeat: 12, deletionTime: 1}");
    let status = s.phase(&delegation, "Completed");
    s.denied("$-alice");
    let windows = status["windows"].as_array().unwrap();
    assert_eq!((&status["round"], windows.len(), &windows[9]["round"]), (&12.into(), 10, &12.into()));
    let ours = |call: &&serde_json::Value| {
        call["user"]["username"] == CONTROLLER_USER && call["objectRef"]["namespace"] == *s.ns
    };
    let audit = s.plane.audit();
    let count = |verb: &str| {
        audit
            .iter()
            .filter(ours)
            .filter(|call| call["objectRef"]["resource"] == "rolebindings" && call["verb"] == verb)
            .count()
    };
    assert_eq!((count("create"), count("delete")), (1, 1));
}

#[test]
fn a_cron_rota_joins_the_shift_that_is_running_in_its_zone() {
    let s = Scene::shared();
    let hour = |zone: &str, back: u64| {
        (Timestamp::now() - Duration::from_secs(back * 3_600)).in_tz(zone).unwrap().strftime("%M %H").to_string()
    };
    let rota = |name: &str, back| {
        s.lend(
            name,
            &format!(
                "{{timeZone: Asia/Kathmandu, triggers: [{{kind: Cron, value: '{} * * *'}}], deletionTime: 2h}}",
                hour("Asia/Kathmandu", back)
            ),
        )
    };
    let (on, off) = (rota("on", 1), rota("off", 3));
    s.allowed("$-on");
    assert!(time(&s.status(&on)["windowEnd"]) <= in_seconds(3_600));
    assert!(time(&s.phase(&off, "Waiting")["nextStart"]) > in_seconds(20 * 3_600) && !s.can("$-off"));
}

#[test]
fn not_before_not_after_and_a_cap_bound_a_window_that_would_never_end() {
    let s = Scene::shared();
    let (first, last) = (in_seconds(2), in_seconds(5));
    let bounded = s.lend("alice", &format!("{{notBefore: '{first}', notAfter: '{last}', deletionTime: never}}"));
    let capped = s.lend("bob", "{maxDuration: 3s, deletionTime: never}");
    s.allowed("$-bob");
    s.allowed("$-alice");
    assert!(Timestamp::now() >= first);
    for (delegation, who) in [(bounded, "$-alice"), (capped, "$-bob")] {
        s.phase(&delegation, "Completed");
        s.denied(who);
    }
}

#[test]
fn a_bad_delegation_is_invalid_and_holds_up_no_other() {
    let s = Scene::shared();
    for (name, overlay, words) in [
        ("time", "{triggers: [{kind: Time, value: soon}]}", "spec.triggers[0].value: \"soon\" is not a time"),
        ("zone", "{timeZone: Europe/Atlantis}", "spec.timeZone: \"Europe/Atlantis\""),
        ("cron", "{triggers: [{kind: Cron, value: '0 0 30 2 *'}]}", "never fires"),
        ("huge", "{deletionTime: 9223372036854775807}", "spec.deletionTime"),
        (
            "status",
            "{triggers: [{kind: UpdatePod, value: a, condition: {type: Ready, status: {a: [1]}}}]}",
            "condition.status",
        ),
    ] {
        let delegation = s.lend(name, overlay);
        s.phase(&delegation, "Invalid");
        let message = s.reason(&delegation, "Stalled", "InvalidSpec");
        assert!(message.contains(words), "{message}");
        assert!(!s.can(&format!("$-{name}")));
        eventually("a Warning is raised", || {
            s.events(&delegation, "InvalidSpec").iter().any(|event| event["type"] == "Warning")
        });
    }
    let distant = s.lend("distant", "{triggers: [{kind: Time, value: '2099-06-01 09:00'}]}");
    assert_eq!(s.phase(&distant, "Waiting")["nextStart"], "2099-06-01T09:00:00Z");
    s.lend("good", "{}");
    s.allowed("$-good");
}

#[test]
fn the_schema_refuses_at_apply_what_it_can() {
    let s = Scene::shared();
    for (overlay, words) in [
        ("{deletionTriggers: []}", "nothing ends the access"),
        ("{deletionTime: 1h, deletionTriggers: [{kind: Time, value: 1h}]}", "cannot stand beside"),
        ("{triggers: []}", "at least 1"),
        ("{destinationSubjects: []}", "at least 1"),
        ("{namespaces: []}", "at least 1"),
        ("{triggers: [{kind: AddUnicorn, value: a}]}", "Unsupported value"),
        ("{triggers: [{kind: Time}]}", "value is missing"),
        ("{triggers: [{kind: Time, value: now, replicas: 2}]}", "are for events"),
        ("{triggers: [{kind: AddPod, value: a, condition: {type: Ready}}]}", "condition is only for"),
        ("{triggers: [{kind: DelPod, value: a, sameObject: true}]}", "only for deletion triggers"),
        ("{originSubject: {kind: User, name: 'a*'}}", "wildcard"),
        ("{originSubject: {kind: User, name: a, namespace: b}}", "only a ServiceAccount"),
        ("{originSubject: {kind: ClusterRole, name: a}, namespaces: [a], clusterWide: true}", "remove one of the two"),
        ("{repeat: often}", "number of rounds"),
        ("{repeat: -1}", "number of rounds"),
        ("{maxDurration: 1h}", "unknown field"),
    ] {
        let delegation = s.delegation("bad", overlay);
        let refusal = s.admin.try_create(&delegation).expect_err(overlay);
        assert!(refusal.message.contains(words), "{overlay}: {refusal:?}");
        s.sad().feed("validate -", delegation.to_string().as_bytes()).refused("error");
    }
}

#[test]
fn kubectl_shows_explains_and_waits_for_it() {
    let s = Scene::shared();
    s.submit("alice", "{deletionTriggers: [{kind: DelPod, value: a}]}");
    let kubectl = |arguments: &str| s.plane.kubectl().run(&s.text(arguments)).ok();
    kubectl("wait -n $ sad/alice --for=condition=Active");
    assert!(s.can("$-alice"));
    let table = kubectl("get sad -n $").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        table.starts_with(
            &s.text(
                "NAME ORIGIN DESTINATIONS PHASE ROUND NEXT AGE alice Role/reader $-alice Active 1 closes on DelPod"
            )
        ),
        "{table}"
    );
    assert!(kubectl("get sad alice -n $ -o jsonpath={.status.warnings}").contains("only an event can close"));
    assert!(kubectl("explain sad.spec.maxDuration").contains("caps each window"));
    kubectl("delete -n $ sad/alice");
    assert!(s.admin.list(&s.text("/apis/rbac.authorization.k8s.io/v1/namespaces/$/rolebindings")).is_empty());
}
