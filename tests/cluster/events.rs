//! Triggers that wait for something to happen in the cluster.

use serde_json::Value;

use crate::scene::Scene;

pub const KINDS: [&str; 8] = ["Node", "Pod", "Service", "Secret", "ServiceAccount", "Endpoints", "Deployment", "Job"];

fn report(s: &Scene, object: &Value, status: &str) {
    s.patch(object, &format!("status: {{conditions: [{{type: Ready, status: '{status}'}}]}}"));
}

#[test]
fn each_event_kind_opens_and_closes_a_window() {
    let s = Scene::shared();
    for kind in KINDS {
        let name = kind.to_lowercase();
        let spelt = kind.replace("Endpoints", "EndPoints");
        let update = if matches!(kind, "Pod" | "Secret" | "ServiceAccount") {
            format!("Update{kind}Kind")
        } else {
            format!("Update{spelt}")
        };
        let lend = |stage: &str, opener: &str, closer: &str| {
            s.lend(
                &format!("{name}-{stage}"),
                &format!(
                    "{{triggers: [{{kind: {opener}, value: $-x}}], deletionTriggers: [{{kind: {closer}, value: $-x}}]}}"
                ),
            )
        };
        lend("add", &format!("Add{spelt}"), &format!("Update{kind}"));
        lend("update", &update, &format!("Delete{kind}"));
        lend("del", &format!("Del{spelt}"), &format!("Add{kind}"));
        let only = |holder: &str| {
            s.allowed(&format!("$-{name}-{holder}"));
            ["add", "update", "del"]
                .iter()
                .filter(|stage| **stage != holder)
                .for_each(|stage| s.denied(&format!("$-{name}-{stage}")));
        };
        let object = s.thing(kind, "$-x");
        only("add");
        s.poke(&object);
        only("update");
        s.admin.delete(&object);
        only("del");
        s.thing(kind, "$-x");
        s.denied(&format!("$-{name}-del"));
    }
}

#[test]
fn only_matching_objects_in_the_namespace_count_towards_replicas() {
    let s = Scene::shared();
    s.namespace("$-b");
    let selector = "{matchLabels: {app: web}, matchExpressions: [{key: tier, operator: NotIn, values: [test]}]}";
    let delegation = s.lend(
        "alice",
        &format!("{{triggers: [{{kind: AddSecret, value: 'web-*', selector: {selector}, replicas: 2}}]}}"),
    );
    for (name, labels) in [
        ("web-1", "app: web"),
        ("db-1", "app: web"),
        ("web-2", "app: db"),
        ("web-3", "app: web, tier: test"),
        ("$-b/web-4", "app: web"),
    ] {
        s.create("Secret", name, &format!("metadata: {{labels: {{{labels}}}}}"));
    }
    s.barrier("Secret");
    let progress = &s.until(&delegation, "one is counted", |status| status["triggers"][0]["count"] == 1)["triggers"][0];
    assert_eq!((&progress["needed"], &progress["satisfied"]), (&2.into(), &false.into()));
    assert!(!s.can("$-alice"));
    s.create("Secret", "web-5", "metadata: {labels: {app: web}}");
    s.allowed("$-alice");
}

#[test]
fn all_needs_every_trigger_and_any_needs_one() {
    let s = Scene::shared();
    let triggers = "triggers: [{kind: AddPod, value: a}, {kind: AddService, value: b}]";
    let all = s.lend("all", &format!("{{{triggers}}}"));
    s.lend("any", &format!("{{{triggers}, triggerMode: Any}}"));
    let pod = s.thing("Pod", "a");
    s.allowed("$-any");
    s.until(&all, "one is satisfied", |status| status["triggers"][0]["satisfied"] == true);
    assert!(!s.can("$-all"));
    s.admin.delete(&pod);
    s.thing("Service", "b");
    s.allowed("$-all");
}

#[test]
fn an_older_object_is_not_an_event_but_one_from_the_same_file_is() {
    let s = Scene::shared();
    let old = s.thing("Pod", "old");
    crate::scene::pass(crate::scene::time(&old["metadata"]["creationTimestamp"]) + std::time::Duration::from_secs(1));
    s.submit("old", "{triggers: [{kind: AddPod, value: old}]}");
    s.submit("new", "{triggers: [{kind: AddPod, value: new}]}");
    s.thing("Pod", "new");
    s.allowed("$-new");
    s.barrier("Pod");
    assert!(!s.can("$-old"));
}

#[test]
fn opening_events_in_an_open_window_neither_extend_it_nor_queue() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{repeat: forever, maxDuration: 1h, triggers: [{kind: AddPod, value: 'job-*'}], deletionTriggers: [{kind: AddPod, value: stop}]}");
    s.thing("Pod", "job-1");
    let end = s.phase(&delegation, "Active")["windowEnd"].clone();
    s.thing("Pod", "job-2");
    s.barrier("Pod");
    assert_eq!(s.status(&delegation)["windowEnd"], end);
    s.thing("Pod", "stop");
    let status = s.phase(&delegation, "Waiting");
    assert_eq!((&status["round"], &status["triggers"][0]["count"]), (&2.into(), &0.into()));
    s.denied("$-alice");
    s.thing("Pod", "job-3");
    s.allowed("$-alice");
}

#[test]
fn a_condition_counts_unchanged_but_opens_only_one_window_until_it_clears() {
    let s = Scene::shared();
    let node = s.thing("Node", "$-node");
    report(&s, &node, "Unknown");
    let trigger = "{kind: UpdateNode, value: '$-*', condition: {type: Ready, status: [False, Unknown]}}";
    let delegation = s.lend(
        "alice",
        &format!("{{repeat: forever, triggers: [{trigger}], deletionTriggers: [{{kind: AddPod, value: stop}}]}}"),
    );
    s.allowed("$-alice");
    s.thing("Pod", "stop");
    s.phase(&delegation, "Waiting");
    report(&s, &node, "False");
    s.barrier("Node");
    assert_eq!(s.status(&delegation)["triggers"][0]["satisfied"], false);
    s.denied("$-alice");
    report(&s, &node, "True");
    report(&s, &node, "False");
    s.allowed("$-alice");
}

#[test]
fn same_object_waits_for_all_that_opened_the_window_and_no_other() {
    let s = Scene::shared();
    let [a, b, other] = ["a", "b", "other"].map(|name| s.thing("Pod", name));
    let delegation = s.lend(
        "alice",
        "{triggers: [{kind: UpdatePod, value: '*', replicas: 2, condition: {type: Ready, status: 'False'}}],
          deletionTriggers: [{kind: UpdatePod, value: '*', sameObject: true, condition: {type: Ready, status: 'True'}}]}",
    );
    report(&s, &a, "False");
    s.until(&delegation, "one reports it", |status| status["triggers"][0]["count"] == 1);
    report(&s, &b, "False");
    s.allowed("$-alice");
    report(&s, &other, "True");
    report(&s, &a, "True");
    s.until(&delegation, "one has recovered", |status| status["deletionTriggers"][0]["count"] == 1);
    assert!(s.can("$-alice"));
    s.admin.delete(&b);
    s.denied("$-alice");
}

#[test]
fn watches_are_shared_start_only_when_needed_and_never_carry_a_secret() {
    let s = Scene::alone();
    let proxy = testbed::Proxy::start(&s.plane);
    let _controller = s.launch().through(&proxy).start();
    for name in ["a", "b", "c"] {
        s.lend(name, "{triggers: [{kind: AddSecret, value: key}]}");
    }
    s.thing("Secret", "key");
    s.allowed("$-c");
    let calls: Vec<_> = proxy.calls().into_iter().map(|(call, _)| call).collect();
    let secrets = || calls.iter().filter(|call| call.path.starts_with("/api/v1/secrets"));
    assert_eq!(secrets().filter(|call| !call.is_watch()).count(), 1);
    assert!(secrets().all(|call| call.accept.contains("as=PartialObjectMetadata") && !call.accept.contains(',')));
    assert!(calls.iter().all(|call| !call.path.contains("/pods") && !call.path.contains("/nodes")));

    // From here on nothing is asked for but watches, for longer than one watch lasts.
    testbed::eventually("the writes are done", || {
        s.admin
            .list(crate::scene::DELEGATIONS)
            .iter()
            .all(|it| it["metadata"]["finalizers"].is_array() && !s.events(it, "Granted").is_empty())
    });
    let quiet = proxy.calls().len();
    testbed::eventually("the watches are renewed", || proxy.calls().len() >= quiet + 15);
    assert!(proxy.calls()[quiet..].iter().all(|(call, _)| call.is_watch()));
}
