//! A hub and remote clusters, all of them real.

use serde_json::{Value, json};
use testbed::eventually;

use crate::scene::{OURS, Scene, condition, in_seconds, pass};

/// Sets the remote up as the manual says, and registers it with the hub.
pub fn join(hub: &Scene, remote: &Scene, name: &str, labels: &str) -> Value {
    remote.plane.kubectl().run("apply -f deploy/remote.yaml").ok();
    store(hub, name, &remote.plane.portable_kubeconfig(&json!({"token": remote.plane.token("sad-system", "sad-hub")})));
    let cluster = hub.create(
        "Cluster",
        &format!("/{name}"),
        &format!("{{metadata: {{labels: {labels}}}, spec: {{kubeconfigSecretRef: {{name: {name}}}}}}}"),
    );
    hub.reason(&cluster, "Reachable", "Connected");
    cluster
}

pub fn store(hub: &Scene, name: &str, kubeconfig: &str) {
    let mut secret = hub.object("Secret", &format!("sad-system/{name}"), "{}");
    secret["stringData"] = json!({"kubeconfig": kubeconfig});
    hub.admin.try_create(&secret).or_else(|_| hub.admin.try_patch(&secret, &secret)).unwrap();
}

fn role_copies(remote: &Scene) -> Vec<Value> {
    remote.admin.list("/apis/rbac.authorization.k8s.io/v1/clusterroles?labelSelector=authz.sad/hub")
}

pub fn is_clean(remote: &Scene) -> bool {
    remote.admin.bindings(OURS).is_empty() && role_copies(remote).is_empty()
}

const PROD: &str = "clusters: {selector: {matchLabels: {stage: prod}}}";

#[test]
fn a_grant_reaches_the_chosen_clusters_and_every_change_converges() {
    let hub = Scene::alone();
    let (eu, us, _controller) = (hub.elsewhere(), hub.elsewhere(), hub.launch().start());
    let (eu_cluster, us_cluster) = (join(&hub, &eu, "eu", "{stage: prod}"), join(&hub, &us, "us", "{stage: test}"));
    // A controller of the remote's own runs beside the hub's.
    let _local = eu.launch().start();
    let own = eu.lend("local", "{}");
    let part = hub.create(
        "ClusterRole",
        "/$-part",
        "{metadata: {labels: {part: $}}, rules: [{apiGroups: [''], resources: [pods], verbs: [get]}]}",
    );
    hub.create("ClusterRole", "/$", "aggregationRule: {clusterRoleSelectors: [{matchLabels: {part: $}}]}");
    let delegation = hub.lend("alice", &format!("{{originSubject: {{kind: ClusterRole, name: $}}, {PROD}}}"));
    eu.allowed("$-alice *");
    assert!(!us.can("$-alice") && !hub.can("$-alice"));
    let status = hub.until(&delegation, "it is active", |status| condition(status, "Active")["status"] == "True");
    assert_eq!(
        (&status["clusters"], &status["bindings"][0]["role"]),
        (&json!([{"name": "eu", "reachable": true, "bindings": 1}]), &json!(hub.text("ClusterRole/$")))
    );
    assert!(hub.sad().run(&hub.text("explain alice -n $")).ok().contains("eu: 1 binding"));

    hub.patch(&part, "rules: [{apiGroups: [''], resources: [services], verbs: [get]}]");
    eu.allowed("$-alice get services");
    eu.denied("$-alice");
    eu.patch(&role_copies(&eu)[0], "rules: [{apiGroups: ['*'], resources: ['*'], verbs: ['*']}]");
    eu.patch(&eu.copies(&delegation)[0], "{metadata: {labels: null}, subjects: [{kind: User, name: $-mallory}]}");
    eu.allowed("$-alice get services");
    ["$-alice", "$-mallory get services"].iter().for_each(|question| eu.denied(question));
    eu.admin.delete(&role_copies(&eu)[0]);
    eventually("the role is copied again", || role_copies(&eu).len() == 1);

    hub.patch(&us_cluster, "metadata: {labels: {stage: prod}}");
    hub.patch(&eu_cluster, "metadata: {labels: {stage: test}}");
    us.allowed("$-alice get services");
    eventually("the one that no longer matches is cleaned", || {
        eu.copies(&delegation).is_empty() && role_copies(&eu).is_empty()
    });
    assert!(eu.can("$-local") && crate::outages::creations(&eu, "local") == 1 && eu.copies(&own).len() == 1);
    hub.admin.delete(&us_cluster);
    eventually("the Cluster goes", || hub.admin.reread(&us_cluster).is_none());
    assert!(is_clean(&us));

    // A Role, a subject's bindings, service accounts and namespaces are the remote's own. A Team is the hub's.
    eu.bind("held", "Role/reader", "{kind: User, name: $-origin}");
    eu.thing("ServiceAccount", "ci-1");
    hub.create("Team", "/$", "spec: {users: [$-member]}");
    let named = "clusters: {names: [eu]}";
    let all = [
        hub.lend("role", &format!("{{{named}, destinationSubjects: [{{kind: ServiceAccount, name: 'ci-*'}}, {{kind: Team, name: $}}]}}")),
        hub.lend("like", &format!("{{{named}, originSubject: {{kind: User, name: $-origin}}}}")),
        hub.lend("level", &format!("{{{named}, originSubject: {{kind: AccessLevel, name: Editor}}, namespaces: [$-new], createNamespaces: true}}")),
    ];
    ["system:serviceaccount:$:ci-1", "$-member", "$-like", "$-level create secrets $-new"]
        .iter()
        .for_each(|question| eu.allowed(question));
    all.iter().for_each(|delegation| hub.admin.delete(delegation));
    eventually("only its own is left", || eu.admin.bindings(OURS).len() == 1 && role_copies(&eu).is_empty());
}

#[test]
fn a_frozen_remote_delays_no_other_and_is_put_right_when_it_returns() {
    let hub = Scene::alone();
    let (eu, us, mut controller) = (hub.elsewhere(), hub.elsewhere(), hub.launch().start());
    let frozen = join(&hub, &eu, "eu", "{stage: prod}");
    join(&hub, &us, "us", "{stage: prod}");
    let closing = hub.lend("closing", &format!("{{{PROD}, deletionTriggers: [{{kind: AddPod, value: stop}}]}}"));
    let deleted = hub.lend("deleted", &format!("{{{PROD}}}"));
    [&eu, &us].iter().for_each(|remote| ["$-closing", "$-deleted"].iter().for_each(|who| remote.allowed(who)));

    eu.plane.signal_api_server("STOP");
    // More calls than the frozen one has slots, so that a shared queue would be seen to block.
    (0..40).for_each(|index| drop(hub.submit(&format!("new-{index}"), &format!("{{{PROD}}}"))));
    hub.thing("Pod", "stop");
    hub.admin.delete(&deleted);
    us.allowed("$-new-39");
    ["$-closing", "$-deleted"].iter().for_each(|who| us.denied(who));
    let may_remain =
        |status: &Value| status["clusters"][0]["name"] == "eu" && status["clusters"][0]["accessMayRemain"] == true;
    let status = hub.until(&closing, "access may remain", |status| {
        may_remain(status) && status["clusters"][0]["reachable"] == false
    });
    assert!(
        condition(&status, "Active")["status"] == "True"
            && condition(&status, "Ready")["message"].as_str().unwrap().contains("cluster eu: access may remain")
    );
    assert!(hub.reason(&frozen, "Reachable", "Unreachable").contains("Access may remain"));
    eventually("a delete does not hang", || hub.admin.reread(&deleted).is_none());

    // A controller that has never reached it says the same.
    controller.kill();
    let controller = hub.launch().start();
    assert!(may_remain(&hub.edit(&closing, "{reason: again}")));
    assert_eq!(controller.metric("sad_unreachable_clusters"), 1.0);
    eu.plane.signal_api_server("CONT");
    ["$-closing", "$-deleted"].iter().for_each(|who| eu.denied(who));
    eu.allowed("$-new-39");
    hub.phase(&closing, "Completed");
}

#[test]
fn with_the_hub_gone_sweep_ends_it_and_two_hubs_leave_each_other_alone() {
    let first = Scene::disposable();
    let (second, remote) = (first.elsewhere(), first.elsewhere());
    let mut controllers = [first.launch().start(), second.launch().start()];
    [&first, &second].iter().for_each(|hub| drop(join(hub, &remote, "shared", "{stage: prod}")));
    let (view, end) = ("originSubject: {kind: ClusterRole, name: view}", in_seconds(6));
    first.lend("first", &format!("{{{PROD}, {view}, notAfter: '{end}'}}"));
    second.lend("second", &format!("{{{PROD}, {view}}}"));
    ["$-first", "$-second"].iter().for_each(|who| remote.allowed(who));
    controllers[0].kill();
    pass(end);
    assert!(remote.can("$-first"));
    remote.sad().run("sweep").ok();
    remote.denied("$-first");
    assert!(remote.can("$-second"));

    controllers[1].kill();
    let run = second.sad().run("uninstall --yes");
    assert!(run.stderr.contains("the hub's token still works there") && !run.ok().contains("cleaned"));
    remote.denied("$-second");
    assert_eq!(role_copies(&remote).len(), 1, "the first hub's copy");
    remote.plane.kubectl().run("delete serviceaccount -n sad-system sad-hub").ok();
    store(&first, "shared", "nonsense");
    first.sad().run("uninstall --yes").refused("access may remain on cluster shared");
    first.sad().run("uninstall --yes --abandon-clusters").ok();
}

#[test]
fn a_rotated_kubeconfig_is_picked_up_and_a_bad_one_is_its_own_clusters_fault() {
    let hub = Scene::alone();
    let (remote, other, controller) = (hub.elsewhere(), hub.elsewhere(), hub.launch().start());
    let cluster = join(&hub, &remote, "one", "{stage: prod}");
    hub.lend("alice", &format!("{{{PROD}}}"));
    remote.allowed("$-alice");

    let marker = hub.plane.scratch("ran");
    let command =
        json!({"exec": {"apiVersion": "client.authentication.k8s.io/v1", "command": "touch", "args": [marker]}});
    let bad =
        hub.create("Cluster", "/bad", "{metadata: {labels: {stage: prod}}, spec: {kubeconfigSecretRef: {name: bad}}}");
    for (kubeconfig, words) in [
        ("token: hunter2: [".to_owned(), "does not hold a kubeconfig"),
        (remote.plane.portable_kubeconfig(&command), "uses exec"),
        (remote.plane.portable_kubeconfig(&json!({"tokenFile": marker})), "uses tokenFile"),
        (std::fs::read_to_string(&remote.plane.kubeconfig).unwrap(), "uses certificate-authority"),
        (remote.plane.portable_kubeconfig(&json!({"token": "hunter2"})), "Unauthorized"),
    ] {
        store(&hub, "bad", &kubeconfig);
        hub.until(&bad, words, |status| {
            condition(status, "Reachable")["message"].as_str().is_some_and(|message| message.contains(words))
        });
    }
    assert!(!marker.exists() && !controller.log().contains("hunter2"));

    remote.thing("ServiceAccount", "sad-system/rotated");
    remote
        .plane
        .kubectl()
        .run("create clusterrolebinding rotated --clusterrole sad:remote-hub --serviceaccount sad-system:rotated")
        .ok();
    remote.plane.kubectl().run("delete clusterrolebinding sad:remote-hub").ok();
    let bob = hub.lend("bob", &format!("{{{PROD}}}"));
    assert!(!remote.can("$-bob"));
    store(
        &hub,
        "one",
        &remote.plane.portable_kubeconfig(&json!({"token": remote.plane.token("sad-system", "rotated")})),
    );
    remote.allowed("$-bob");
    assert!(remote.can("$-alice"));

    // Pointed at another cluster, it leaves nothing behind on the first.
    other.plane.kubectl().run("apply -f deploy/remote.yaml").ok();
    store(&hub, "one", &other.plane.portable_kubeconfig(&json!({"token": other.plane.token("sad-system", "sad-hub")})));
    other.allowed("$-bob");
    eventually("the first is cleaned", || is_clean(&remote));
    hub.admin.delete(&bad);
    hub.reason(&bob, "Ready", "Active");
    controller.stop();
    hub.admin.delete(&cluster);
    let _controller = hub.launch().start();
    eventually("a Cluster deleted in an outage is cleaned", || {
        hub.admin.reread(&cluster).is_none() && is_clean(&other)
    });
}

#[test]
fn a_remote_that_lists_only_its_bindings_still_has_its_access_taken_back() {
    let hub = Scene::alone();
    let (remote, mut controller) = (hub.elsewhere(), hub.launch().start());
    join(&hub, &remote, "eu", "{stage: prod}");
    let delegation = hub.lend("alice", &format!("{{{PROD}}}"));
    remote.allowed("$-alice");
    controller.kill();
    let mut role = remote.admin.reread(&remote.object("ClusterRole", "/sad:remote-hub", "{}")).unwrap();
    role["rules"].as_array_mut().unwrap().retain(|rule| rule["resources"][0] != "serviceaccounts");
    remote.admin.patch(&role, &json!({"rules": role["rules"]}));
    remote.denied("system:serviceaccount:sad-system:sad-hub list serviceaccounts *");
    hub.admin.patch(&delegation, &json!({"spec": {"revoked": true}}));
    let _controller = hub.launch().start();
    remote.denied("$-alice");
}
