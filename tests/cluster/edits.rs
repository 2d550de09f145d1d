//! What an edit does to a delegation that is under way.

use std::time::Duration;

use crate::scene::{Scene, in_seconds, time};

#[test]
fn a_change_of_subjects_or_reach_takes_effect_at_once_and_leaves_the_window_alone() {
    let s = Scene::shared();
    s.namespace("$-b");
    s.role("$-b/other", "get", "services");
    let delegation = s.lend("alice", "{}");
    let before = s.status(&delegation);
    s.edit(&delegation, "{destinationSubjects: [{kind: User, name: $-bob}]}");
    s.denied("$-alice");
    s.allowed("$-bob");
    let after = s.edit(&delegation, "{namespaces: [$-b], originSubject: {name: other}}");
    s.denied("$-bob");
    s.allowed("$-bob get services $-b");
    assert!(["windowStart", "windowEnd", "round"].iter().all(|field| after[field] == before[field]));
    assert_eq!(after["windows"][0]["subjects"], s.yaml("[$-alice, $-bob]"));
}

#[test]
fn an_edit_widens_to_the_whole_cluster_only_by_saying_so() {
    let s = Scene::shared();
    s.role("/$", "get", "pods");
    let limited = s.lend("alice", "{originSubject: {kind: ClusterRole, name: $}, namespaces: [$]}");
    let role = s.lend("bob", "{}");
    for (delegation, patch) in
        [(&limited, "spec: {namespaces: null}"), (&role, "spec: {originSubject: {kind: ClusterRole, name: $}}")]
    {
        assert!(s.admin.try_patch(delegation, &s.yaml(patch)).unwrap_err().message.contains("say clusterWide: true"));
    }
    assert!(!s.can("$-alice *"));
    s.edit(&limited, "{namespaces: null, clusterWide: true}");
    s.allowed("$-alice *");
}

#[test]
fn changed_deletion_triggers_are_judged_from_when_the_window_was_due() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{}");
    let status = s.edit(&delegation, "{deletionTime: 2h}");
    assert_eq!(time(&status["windowEnd"]), time(&status["windowStart"]) + Duration::from_secs(7_200));
    assert_eq!(s.copies(&delegation)[0]["metadata"]["annotations"]["authz.sad/expires-at"], status["windowEnd"]);
    assert_eq!(s.edit(&delegation, "{deletionTime: 1ms}")["phase"], "Completed");
    s.denied("$-alice");
}

#[test]
fn changed_triggers_rearm_a_waiting_round() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{triggers: [{kind: AddPod, value: '*', replicas: 3}]}");
    s.thing("Pod", "a");
    s.until(&delegation, "one is counted", |status| status["triggers"][0]["count"] == 1);
    let status = s.edit(&delegation, "{triggers: [{kind: AddPod, value: '*'}]}");
    assert_eq!((&status["phase"], &status["triggers"][0]["count"]), (&"Waiting".into(), &0.into()));
    s.thing("Pod", "b");
    s.allowed("$-alice");
}

#[test]
fn a_completed_delegation_grants_nothing_until_it_is_given_more_rounds_or_time() {
    let s = Scene::shared();
    let (counted, dated) =
        (s.lend("alice", "{deletionTime: 1s}"), s.lend("bob", &format!("{{notAfter: '{}'}}", in_seconds(2))));
    s.phase(&counted, "Completed");
    s.plane.kubectl().feed("apply -f -", s.delegation("alice", "{deletionTime: 1h}").to_string().as_bytes()).ok();
    assert_eq!(s.status(&counted)["phase"], "Completed");
    s.denied("$-alice");
    assert_eq!(s.edit(&counted, "{repeat: 2}")["round"], 2);
    s.allowed("$-alice");

    s.phase(&dated, "Completed");
    s.denied("$-bob");
    assert_eq!(s.edit(&dated, &format!("{{notAfter: '{}'}}", in_seconds(600)))["round"], 1);
    s.allowed("$-bob");
}

#[test]
fn suspension_and_an_invalid_spec_remove_the_access_while_the_schedule_runs_on() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{}");
    let end = s.status(&delegation)["windowEnd"].clone();
    for (patch, phase, undo) in
        [("{suspend: true}", "Suspended", "{suspend: null}"), ("{timeZone: Mars}", "Invalid", "{timeZone: null}")]
    {
        assert_eq!(s.edit(&delegation, patch)["phase"], phase);
        s.denied("$-alice");
        assert_eq!(s.edit(&delegation, undo)["windowEnd"], end);
        s.allowed("$-alice");
    }
}

#[test]
fn revoked_cannot_be_unset() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{repeat: forever}");
    assert_eq!(s.edit(&delegation, "{revoked: true}")["phase"], "Revoked");
    s.denied("$-alice");
    for patch in ["spec: {revoked: false}", "spec: {revoked: null}"] {
        assert!(s.admin.try_patch(&delegation, &s.yaml(patch)).unwrap_err().message.contains("cannot be unset"));
    }
}
