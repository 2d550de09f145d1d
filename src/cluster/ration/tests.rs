use serde_json::json;

use super::*;
use crate::cluster::wire::{Stored, WireObject};

/// It weighs a little over `size`.
fn pod(namespace: &str, uid: &str, size: usize) -> WireObject {
    let metadata = json!({"namespace": namespace, "uid": uid, "labels": {"a": "x".repeat(size)}});
    serde_json::from_value(json!({"metadata": metadata})).unwrap()
}

fn rations() -> Rations {
    Rations::new(Limits::with(&[
        (Limit::NamespaceObjectBytes, 25_000),
        (Limit::ObjectBytes, 20_000),
        (Limit::NamespaceSpecBytes, 1),
    ]))
}

#[test]
fn a_full_namespace_takes_nothing_from_another_and_recovers_once_its_excess_is_gone() {
    let pods = rations().for_watch("pods", Limit::NamespaceObjectBytes);
    let kept = ["a", "b", "c", "d"].map(|uid| pods.admit(&mut pod("full", uid, 10_000), true).kept);
    assert_eq!(kept, [true, true, false, false]);
    assert!(pods.admit(&mut pod("other", "e", 10_000), true).kept && pods.unread("other").is_none());
    assert!(pods.unread("full").unwrap().problem.message.contains("namespace-object-bytes=25000"));

    assert!(pods.release(&pod("full", "a", 0)) && !pods.release(&pod("full", "c", 0)));
    assert!(pods.unread("full").is_some());
    assert_eq!(pods.admit(&mut pod("full", "d", 10_000), false), Admission { kept: true, was_kept: false });
    assert!(pods.unread("full").is_none());
    assert_eq!(pods.admit(&mut pod("other", "e", 21_000), false), Admission { kept: false, was_kept: true });
    assert!(pods.unread("other").unwrap().problem.message.contains("object-bytes=20000"));
}

#[test]
fn watches_share_a_total_and_a_list_or_an_end_gives_back_what_is_gone() {
    let rations = rations();
    let [pods, jobs] = ["pods", "jobs"].map(|plural| rations.for_watch(plural, Limit::NamespaceObjectBytes));
    ["y", "z"].into_iter().for_each(|uid| assert!(pods.admit(&mut pod("a", uid, 10_000), true).kept));
    pods.begin_list();
    assert_eq!(["new", "z"].map(|uid| pods.admit(&mut pod("a", uid, 10_000), true).kept), [false, true]);
    pods.end_list();
    assert_eq!(["j", "k"].map(|uid| jobs.admit(&mut pod("a", uid, 10_000), true).kept), [true, false]);
    drop((pods, jobs));
    assert!(lock(&rations.shared).namespaces.is_empty());
}

#[test]
fn only_so_many_delegations_are_set_aside() {
    let delegations = rations().for_watch("delegations", Limit::NamespaceSpecBytes);
    for index in 0..=MAX_SET_ASIDE {
        let text = json!({"kind": "SubjectAccessDelegation", "metadata": {"namespace": "a", "uid": index.to_string()}, "spec": {"reason": "why", "revoked": true}});
        let mut stored: Stored = serde_json::from_str(&text.to_string()).unwrap();
        assert_eq!(delegations.admit(&mut stored, true).kept, index < MAX_SET_ASIDE);
        assert!(
            index == MAX_SET_ASIDE
                || (stored.set_aside.is_some()
                    && stored.spec_text() == r#"{"revoked":true,"policy":null,"requester":null}"#)
        );
    }
}

fn stored(kind: &str, uid: &str, spec: serde_json::Value, phase: &str) -> Stored {
    let object =
        json!({"kind": kind, "metadata": {"namespace": "a", "uid": uid}, "spec": spec, "status": {"phase": phase}});
    serde_json::from_str(&object.to_string()).unwrap()
}

fn request(uid: &str, requester: &str, policy: &str, phase: &str) -> Stored {
    stored("SubjectAccessDelegation", uid, json!({"requester": requester, "policy": policy}), phase)
}

fn is_read(ration: &Ration, mut object: Stored) -> bool {
    ration.admit(&mut object, true).kept && object.set_aside.is_none()
}

/// Room for about 32 requests, and for 4 of one person's.
fn small() -> Rations {
    Rations::new(Limits::with(&[(Limit::NamespaceSpecBytes, 80_000), (Limit::PersonSpecBytes, 11_000)]))
}

#[test]
fn a_flood_fills_one_share_and_a_full_namespace_has_room_for_emergencies() {
    let rations = small();
    rations.note_policy("glass", true);
    let [delegations, approvals] = ["d", "a"].map(|plural| rations.for_watch(plural, Limit::NamespaceSpecBytes));
    let flood = |person: &str| {
        (0..200)
            .filter(|index| is_read(&delegations, request(&format!("{person}{index}"), person, "p", "Waiting")))
            .count()
    };
    assert_eq!((flood("alice"), flood("bob")), (4, 4));
    assert_eq!(["c", "d", "e", "f", "g", "h", "i", "j"].map(flood).last(), Some(&0));

    assert!(is_read(&delegations, request("emergency", "alice", "glass", "Waiting")));
    assert!(is_read(&delegations, request("open", "alice", "p", "Active")));
    assert!(is_read(&delegations, stored("SubjectAccessDelegation", "plain", json!({}), "Active")));
    let denial = |uid: usize| {
        let spec = json!({"approver": "lead", "policy": {"name": "p"}, "decision": "Deny"});
        stored("DelegationApproval", &uid.to_string(), spec, "")
    };
    assert!(is_read(&approvals, denial(0)) && approvals.unread("a").is_none());
    assert!((1..20).any(|uid| !is_read(&approvals, denial(uid))));
    assert_eq!(approvals.unread("a").unwrap().denied_under, ["p".to_owned()].into());
}

#[test]
fn a_namespace_is_looked_at_again_only_once_something_that_waits_would_fit() {
    let delegations = small().for_watch("d", Limit::NamespaceSpecBytes);
    let hers = |index: usize| request(&index.to_string(), "alice", "p", "Waiting");
    assert_eq!((0..8).filter(|index| is_read(&delegations, hers(*index))).count(), 4);
    let his = request("his", "bob", "p", "Waiting");
    assert!(is_read(&delegations, his.clone()) && delegations.release(&his));
    assert!(delegations.namespaces_with_room().is_empty());

    delegations.release(&hers(0));
    assert_eq!(delegations.namespaces_with_room(), ["a"]);
    let mut trial = delegations.trial("a");
    assert_eq!((1..8).filter(|index| trial.would_now_fit(&hers(*index))).collect::<Vec<_>>(), [4]);
    assert!(is_read(&delegations, hers(4)) && delegations.namespaces_with_room().is_empty());
}
