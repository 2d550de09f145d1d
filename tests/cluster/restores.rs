//! Backups: of etcd, and of objects, which come back with new UIDs and no status.

use serde_json::{Value, json};
use testbed::eventually;

use crate::{
    guard::refused,
    requests::{ask, policy},
    scene::{Scene, pass, time},
};

const POINT: &str = "authz.sad/restore-point";

/// What Velero keeps of an object, once its restore point holds `words`.
fn backup(s: &Scene, object: &Value, words: &str) -> Value {
    let mut kept = testbed::wait_for(words, || {
        s.admin
            .reread(object)
            .filter(|it| it["metadata"]["annotations"][POINT].as_str().is_some_and(|it| it.contains(words)))
    });
    kept.as_object_mut().unwrap().remove("status");
    let fields = ["name", "namespace", "labels", "annotations", "finalizers"];
    kept["metadata"].as_object_mut().unwrap().retain(|key, _| fields.contains(&&**key));
    kept
}

fn lose(s: &Scene, object: &Value) {
    s.admin.delete(object);
    eventually("it is gone", || s.admin.reread(object).is_none());
}

fn restore(s: &Scene, backup: &Value) -> Value {
    lose(s, backup);
    s.admin.create(backup)
}

#[test]
fn what_had_finished_stays_finished_whenever_the_backup_was_made() {
    let s = Scene::shared();
    s.sad().run(&s.text("grant --role reader --to $-granted --for 3s --name granted -n $")).ok();
    let granted = s.delegation("granted", "{}");
    let waiting = s.lend("waiting", "{triggers: [{kind: Time, value: 3s}], deletionTime: 1s}");
    let backups = [backup(&s, &granted, "open"), backup(&s, &waiting, "waiting"), backup(&s, &granted, "completed")];
    s.phase(&waiting, "Completed");
    for backup in &backups {
        let restored = restore(&s, backup);
        assert!(s.status(&restored)["phase"] == "Completed" && s.copies(&restored).is_empty(), "{backup}");
    }
    ["$-granted", "$-waiting"].iter().for_each(|question| s.denied(question));

    // As a pattern for another, it starts afresh.
    let mut another = backups[2].clone();
    another["metadata"]["name"] = json!("another");
    assert_eq!(s.status(&s.admin.create(&another))["phase"], "Active");
}

#[test]
fn an_open_window_keeps_its_end_and_a_rota_goes_on() {
    let s = Scene::shared();
    let open = s.lend("open", "{}");
    let rota = s.lend("rota", "{triggers: [{kind: Time, value: 1s}], deletionTime: 1s, repeat: 1000}");
    let (end, first) = (s.status(&open)["windowEnd"].clone(), backup(&s, &rota, "round"));
    let began =
        time(&s.until(&rota, "round 3", |status| status["round"] == 3 && status["phase"] == "Active")["windowStart"]);

    assert_eq!(s.phase(&restore(&s, &backup(&s, &open, "open")), "Active")["windowEnd"], end);
    s.allowed("$-open");
    let status = s.phase(&restore(&s, &first), "Active");
    let rounds = status["round"].as_i64().unwrap() - 3;
    assert_eq!(began.duration_until(time(&status["windowEnd"])).as_secs_f64().round() as i64, 2 * rounds + 1);
    s.edit(&rota, "{revoked: true}");
}

#[test]
fn a_window_that_an_event_closes_and_a_request_are_not_opened_again() {
    let s = Scene::shared();
    let both = "triggers: [{kind: AddSecret, value: 'go*'}], deletionTriggers: [{kind: AddSecret, value: stop}]";
    let twice = s.lend("twice", &format!("{{{both}, maxDuration: 1h, repeat: 2}}"));
    s.thing("Secret", "go1");
    s.allowed("$-twice");
    let restored = restore(&s, &backup(&s, &twice, "open"));
    assert_eq!((&s.status(&restored)["round"], &s.status(&restored)["phase"]), (&json!(2), &json!("Waiting")));
    s.denied("$-twice");
    s.thing("Secret", "go2");
    s.allowed("$-twice");

    policy(&s, "{approvals: 0}");
    let request = backup(&s, &ask(&s, "page", "{}"), "open");
    lose(&s, &request);
    crate::requests::let_alice_update(&s);
    assert_eq!(s.status(&s.user("$-alice").create(&request))["phase"], "Completed");
    s.denied("$-alice");
}

#[test]
fn a_borrower_can_neither_change_a_restore_point_nor_leave_no_room_for_one() {
    let s = Scene::shared();
    let (alice, delegation) = (s.patcher("$-alice"), s.lend("alice", "{}"));
    backup(&s, &delegation, "open");
    let annotate =
        |annotations: Value| alice.try_patch(&delegation, &json!({"metadata": {"annotations": annotations}}));
    refused(annotate(json!({POINT: "{}"})), "you need `bind`");
    refused(annotate(json!({POINT: null})), "you need `bind`");
    refused(annotate(json!({"a": "a".repeat(260_000)})), "The annotations are past the limit");
    s.admin.patch(&delegation, &json!({"metadata": {"annotations": {POINT: "nonsense"}}}));
    backup(&s, &delegation, "open");
}

#[test]
fn after_etcd_is_restored_the_standby_sweeps_and_takes_over() {
    let s = Scene::disposable();
    let launch = s.launch().with("--leader-elect --leader-elect-lease-duration=6s");
    let mut leader = launch.start();
    eventually("it leads", || leader.metric("sad_leader") == 1.0);
    let standby = launch.start();
    // On a busy machine the window can pass before it is in a snapshot.
    let attempt = |index: u32| {
        let spec = "{deletionTime: 3s, destinationSubjects: [{kind: User, name: $-ended}]}";
        let ended = s.lend(&format!("ended-{index}"), spec);
        let (was_lent, snapshot) = (!s.copies(&ended).is_empty(), s.plane.snapshot());
        (was_lent && !s.copies(&ended).is_empty()).then_some((ended, snapshot))
    };
    let (ended, snapshot) = (0..10).find_map(attempt).unwrap();
    s.phase(&ended, "Completed");
    // The watches get far ahead of the snapshot.
    let busy = s.bind("busy", "Role/none", "{kind: User, name: nobody}");
    (0..500).for_each(|_| s.poke(&busy));
    s.lend("lost", "{}");
    leader.kill();
    s.plane.restore(&snapshot);

    s.denied("$-ended");
    standby.wait_for_log("the binding is past its expires-at");
    s.lend("new", "{}");
    s.allowed("$-new");
    assert!(s.status(&ended)["phase"] == "Completed" && !s.can("$-lost"));
}

#[test]
fn a_leader_that_lives_through_a_restore_takes_back_what_that_brings_back() {
    let s = Scene::disposable();
    let leader = s.launch().start();
    let (revoked, timed) = (s.lend("revoked", "{}"), s.lend("timed", "{deletionTime: 3s}"));
    let end = time(&s.status(&timed)["windowEnd"]);
    let snapshot = s.plane.snapshot();
    s.edit(&revoked, "{revoked: true}");
    pass(end);
    s.phase(&timed, "Completed");
    (0..100).for_each(|_| s.poke(&timed));
    // It sees no outage, only a watch that is cut off.
    leader.signal("STOP");
    s.plane.restore(&snapshot);
    assert!(s.can("$-timed") && s.can("$-revoked"));
    leader.signal("CONT");
    ["$-timed", "$-revoked"].iter().for_each(|question| s.denied(question));
    s.phase(&revoked, "Revoked");
    s.lend("new", "{}");
    s.allowed("$-new");
}
