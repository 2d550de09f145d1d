//! The commands that set things up in one go: `sad cluster` and `sad policy`.

use serde_json::{Value, json};
use testbed::{Runner, eventually};

use crate::{fleet::is_clean, scene::Scene};

/// `sad` with the contexts `hub`, which is current, and `eu`.
pub fn with_both(hub: &Scene, remote: &Scene) -> Runner {
    let mut both = json!({"current-context": "hub", "clusters": [], "users": [], "contexts": []});
    for (name, scene) in [("hub", hub), ("eu", remote)] {
        let own: Value = serde_json::from_slice(&std::fs::read(&scene.plane.kubeconfig).unwrap()).unwrap();
        let context = json!({"cluster": name, "user": name});
        for (part, value) in
            [("cluster", &own["clusters"][0]["cluster"]), ("user", &own["users"][0]["user"]), ("context", &context)]
        {
            both[format!("{part}s")].as_array_mut().unwrap().push(json!({"name": name, part: value}));
        }
    }
    let path = hub.plane.scratch("kubeconfig");
    std::fs::write(&path, both.to_string()).unwrap();
    hub.sad().env("KUBECONFIG", path)
}

fn kubeconfig_of(hub: &Scene) -> Value {
    testbed::yaml(
        &hub.plane
            .kubectl()
            .run("get secret/sad-cluster-eu -n sad-system -o go-template={{.data.kubeconfig|base64decode}}")
            .ok(),
    )
}

#[test]
fn a_cluster_is_added_proved_and_removed_with_its_access_and_its_token() {
    let (hub, eu) = (Scene::disposable(), Scene::bare());
    let (sad, mut controller) = (with_both(&hub, &eu), hub.launch().start());
    // An earlier test may have left a Secret here.
    let on_the_hub = || hub.plane.kubectl().run("get secrets,clusters.authz.sad -n sad-system -o name").ok();
    let before = on_the_hub();
    sad.run("cluster add hub").refused("is the hub itself");
    sad.run("cluster add nowhere").refused("has no context \"nowhere\"");
    assert!(sad.run("cluster add eu").stderr.contains("pass --image, or --no-sweeper"));
    sad.run("cluster add eu --no-sweeper --address https://127.0.0.1:1 --timeout 3s").refused("perhaps with --address");
    assert!(
        sad.run("cluster add eu --image example.com/sad:1 --label stage=prod")
            .ok()
            .contains("A trial grant on eu worked")
    );
    sad.run("cluster add eu --image example.com/sad:2").ok();
    sad.run("cluster add eu --name twin --no-sweeper").refused("has been added as eu");
    eventually("the trial has left nothing", || is_clean(&eu) && hub.admin.list(crate::scene::DELEGATIONS).is_empty());

    let token = eu.plane.client(kubeconfig_of(&hub)["users"][0]["user"]["token"].as_str().unwrap());
    assert!(token.call("GET", "/api/v1/secrets", &Value::Null).unwrap_err().message.contains("sad-system:sad-hub"));
    let everywhere =
        "{originSubject: {kind: ClusterRole, name: view}, clusters: {selector: {matchLabels: {stage: prod}}}}";
    hub.lend("alice", everywhere);
    let alice = hub.text("$-alice");

    // With the controller, and then without.
    for running in [true, false] {
        eu.allowed(&alice);
        if !running {
            controller.kill();
        }
        assert!(sad.run("cluster remove eu").ok().ends_with("Nothing that this hub lent is left there.\n"));
        assert!(is_clean(&eu) && !eu.can(&alice));
        let left = "get clusterroles,validatingadmissionpolicies,cronjobs,serviceaccounts -A -l app.kubernetes.io/name=sad -o name";
        assert_eq!(eu.plane.kubectl().run(left).ok(), "");
        assert_eq!(on_the_hub(), before);
        if running {
            eventually("the token is dead", || token.call("GET", "/api", &Value::Null).is_err_and(|it| it.code == 401));
            sad.run("cluster add eu --no-sweeper --label stage=prod").ok();
        }
    }
    sad.run("cluster remove eu").refused("there is no Cluster \"eu\"");
}

#[test]
fn removing_spares_a_remotes_own_installation_and_waits_for_one_that_is_down() {
    let hub = Scene::disposable();
    let (eu, _controller) = (hub.elsewhere(), hub.launch().start());
    let sad = with_both(&hub, &eu);
    sad.run("cluster add eu").ok();
    hub.lend("alice", "{clusters: {names: [eu]}}");
    eu.allowed("$-alice");
    eu.plane.restart_api_server(|| drop(sad.run("cluster remove eu").refused("access may remain on eu")));
    eu.denied("$-alice");
    eventually("it goes by itself", || hub.admin.list("/apis/authz.sad/v1alpha1/clusters").is_empty());
    hub.sad().run("cluster remove eu").refused("it cannot be looked at");
    assert!(sad.run("cluster remove eu").ok().contains("secret/sad-hub-"));
    let _own = eu.launch().start();
    eu.submit("local", "{}");
    eu.allowed("$-local");
}

#[test]
fn a_policy_is_written_with_the_rights_that_go_with_it_and_no_more() {
    let s = Scene::shared();
    s.namespace("$-b");
    let create = |rest: &str| {
        s.sad().run(&s.text(&format!("policy create $ --cluster-role view --max 1h --requester $-carol -n $ {rest}")))
    };
    for (flags, words) in [
        ("", "pass --approver"),
        ("--approver $-carol", "too few others"),
        ("--approver team:a", "RBAC knows no teams"),
        ("--approvals 0 --cooldown soon", "--cooldown: "),
    ] {
        let run = create(flags);
        assert!(run.code == 2 && run.stderr.contains(words), "{run:?}");
    }
    create("--approvals 0 --namespaces $-none").refused("there is no namespace");
    create("--approvals 0 --cluster-role veiw").refused("there is no ClusterRole \"veiw\"");

    // What is printed for git is what the command itself would write.
    const FLAGS: &str = "--approver $-lead --namespaces $,$-b";
    let printed = create(&format!("{FLAGS} --dry-run")).ok();
    assert!(s.admin.reread(&s.object("DelegationPolicy", "/$", "{}")).is_none());
    s.sad().feed("validate -", printed.as_bytes()).ok();
    s.plane.kubectl().feed("apply -f -", printed.as_bytes()).ok();
    create(FLAGS).ok();
    s.allowed("$-lead create delegationapprovals.authz.sad $-b");
    s.sad_as("$-carol").run(&s.text("request --policy $ --for 5m --name r -n $-b --no-wait")).ok();
    s.sad_as("$-carol").run(&s.text("approve r -n $-b")).refused("");
    assert!(!s.can("$-carol $-b"));
    s.sad_as("$-lead").run(&s.text("approve r -n $-b")).ok();
    s.allowed("$-carol $-b");
    assert!(!s.can("$-carol $") && !s.can("$-lead $-b"));

    create("--approver $-other").refused("pass --replace");
    create("--approver $-other --replace").ok();
    [
        "$-carol $-b",
        "$-carol create subjectaccessdelegations.authz.sad $-b",
        "$-lead create delegationapprovals.authz.sad $",
    ]
    .iter()
    .for_each(|it| s.denied(it));
    s.create(
        "DelegationPolicy",
        "/$-theirs",
        "spec: {origins: [{kind: Role, name: a}], namespaces: [a], maxDuration: 1h}",
    );
    let theirs = "policy create $-theirs --role a --max 1h --approvals 0 --requester a -n $ --replace";
    s.sad().run(&s.text(theirs)).refused("this command did not write it");
}

#[test]
fn adding_a_cluster_that_was_set_up_by_hand_keeps_its_address_and_names_what_is_left() {
    let hub = Scene::disposable();
    let (eu, _controller) = (hub.elsewhere(), hub.launch().start());
    crate::fleet::join(&hub, &eu, "eu", "{}");
    let sad = with_both(&hub, &eu);
    let inner = format!("{}/api/..", eu.plane.server);
    let stored = eu.plane.portable_kubeconfig(&json!({"token": "stale"})).replace(&eu.plane.server, &inner);
    crate::fleet::store(&hub, "eu", &stored);
    assert!(sad.run("cluster add eu --timeout 2s").stderr.contains("the Secret sad-system/eu is no longer used"));
    assert!(kubeconfig_of(&hub)["clusters"][0]["cluster"]["server"] == inner);
    assert!(sad.run("cluster remove eu").stderr.contains("the ServiceAccount sad-system/sad-hub stays there"));
}
