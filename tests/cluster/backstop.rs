//! The loop is really stuck: the limits are lifted, and a tenant writes a spec that takes hours to decide.

use serde_json::{Value, json};
use testbed::{eventually, http_get};

use crate::{
    leadership::{leader, leads, replica},
    scene::Scene,
};

const UNLIMITED: &str = "--limit decision-steps=100000G,namespace-steps=100000G";

fn endless(s: &Scene) -> Value {
    (0..200).for_each(|index| drop(s.create("Namespace", &format!("/$-{}-{index}", "a".repeat(50)), "{}")));
    let patterns: Vec<String> = (0..1_024).map(|index| format!("/(?:.*){{250}}z{index}/")).collect();
    s.delegation("endless", &json!({"namespaces": patterns}).to_string())
}

#[test]
fn a_stuck_leader_still_removes_what_expires_fails_its_probe_and_hands_over_without_passing_the_cause_on() {
    let s = Scene::disposable();
    let endless = endless(&s);
    let launch = replica(&s, "1h").with(UNLIMITED);
    let first = leader(&launch);
    let (brief, lasting) = (s.lend("brief", "{deletionTime: 4s}"), s.lend("lasting", "{}"));
    s.admin.create(&endless);
    // There is no standby yet, so only the stuck replica can do this.
    s.denied("$-brief");
    first.wait_for_log("the binding is past its expires-at");
    eventually("the probe fails", || http_get(first.port, "/healthz").is_some_and(|(code, _)| code == 503));
    assert!(first.metric("sad_stuck") == 1.0 && !leads(&first) && s.can("$-lasting"));

    // The Lease is for an hour, so it has been given up.
    let second = leader(&launch);
    assert!(s.reason(&endless, "Stalled", "Quarantined").contains("got stuck on it"));
    s.phase(&brief, "Completed");
    s.edit(&lasting, "{revoked: true}");
    s.denied("$-lasting");
    assert_eq!(http_get(second.port, "/healthz").unwrap().0, 200);
    s.edit(&endless, "{namespaces: [$]}");
    s.allowed("$-endless");
}

#[test]
fn a_standby_takes_over_by_a_short_lease_and_is_not_stuck_in_its_turn() {
    let s = Scene::disposable();
    let endless = endless(&s);
    let launch = replica(&s, "8s").with(UNLIMITED);
    let (_first, second) = (leader(&launch), launch.start());
    s.admin.create(&endless);
    s.reason(&endless, "Stalled", "Quarantined");
    s.lend("after", "{}");
    s.allowed("$-after");
    assert!(leads(&second));
}
