//! The two webhooks: asked directly, and as a part of a request to the API server.

use std::{
    io::{BufRead, BufReader, Read, Write},
    time::Instant,
};

use serde_json::{Value, json};
use testbed::{Authorizer, Client, Plane, PlaneOptions, connect_tls, eventually, path_of};

use crate::rig::{Rig, SAD, binding, bound, compare, delegation, median, namespace, quantile, send_all, show};

const SAMPLES: usize = 500;
const QUESTIONS: usize = 5_000;

pub fn ownership() {
    const TEAMS: usize = 1_000;
    let (plane, port) =
        (Plane::start(&PlaneOptions { durable: true, ..PlaneOptions::default() }), testbed::free_port());
    let install = format!("install --no-deployment --team-ownership configmaps --webhook-url https://127.0.0.1:{port}");
    plane.runner(SAD).run(&install).ok();
    let launch = plane.launch(SAD).with(&format!("--team-ownership --webhook-listen 127.0.0.1:{port}"));
    let rig = Rig::around(launch.start(), plane);
    let team = |index: usize| {
        let spec = json!({"users": [format!("user{index}")], "groups": [format!("group{index}")]});
        json!({"apiVersion": "authz.sad/v1alpha1", "kind": "Team", "metadata": {"name": format!("team{index}")}, "spec": spec})
    };
    send_all(&rig.admin, "POST", (0..TEAMS).map(team));
    let mut editor = binding("user7");
    editor["roleRef"]["name"] = "cluster-admin".into();
    rig.admin.create(&editor);
    rig.settle();

    let object = |kind: &str, team: usize| {
        let metadata = json!({"name": "owned", "namespace": "bench", "labels": {"team": format!("team{team}")}});
        json!({"apiVersion": "v1", "kind": kind, "metadata": metadata})
    };
    let hooks = rig.admin.list("/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations");
    let trusted: k8s_openapi::ByteString =
        serde_json::from_value(hooks[0]["webhooks"][0]["clientConfig"]["caBundle"].clone()).unwrap();
    let question = |index: usize, allowed: bool| {
        let owned = object("ConfigMap", (index + usize::from(!allowed)) % TEAMS);
        json!({"request": {
            "uid": "u", "namespace": "bench", "operation": "UPDATE", "resource": {"version": "v1", "resource": "configmaps"},
            "userInfo": {"username": format!("user{}", index % TEAMS), "groups": ["system:authenticated"]},
            "object": owned, "oldObject": owned,
        }})
    };
    let times = ask(connect_tls(port, &trusted.0, None), "/team-ownership", question);
    bound("Ownership: a decision among 1,000 teams, p99", quantile(&times, 0.99), "ms", 1.0);

    // Ownership covers ConfigMaps and not Secrets, which otherwise cost the API server the same.
    let (user, kinds) = (rig.admin.acting_as("user7", &[]), ["ConfigMap", "Secret"]);
    for kind in kinds {
        let owned = object(kind, 7);
        eventually("it is created", || user.call("POST", &path_of(&owned).0, &owned).is_ok());
    }
    let update = |kind: &str, index: usize| {
        let mut owned = object(kind, 7);
        owned["metadata"]["annotations"] = json!({"edit": index.to_string()});
        timed(|| drop(user.must("PUT", &path_of(&owned).1, &owned)))
    };
    let (ours, bare): (Vec<_>, Vec<_>) = (0..SAMPLES).map(|index| kinds.map(|kind| update(kind, index)).into()).unzip();
    compare("Ownership: an update through the webhook, median", median(&ours), median(&bare), 1.5);
}

pub fn authorizer() {
    const COUNT: usize = 10_000;
    let authorizer = Authorizer::configure(SAD);
    let plane = authorizer.start_plane(PlaneOptions { durable: true, ..PlaneOptions::default() });
    plane.admin.create(&namespace("root"));
    let rig = Rig::around(authorizer.launch(&plane).start(), plane);
    let lent = |index: usize| {
        let origin = json!({"kind": "ClusterRole", "name": "sad:level:user"});
        delegation(&format!("user{index}"), &json!({"enforcement": "Authorizer", "originSubject": origin}))
    };
    send_all(&rig.admin, "POST", (0..COUNT).map(lent));
    rig.settle();
    let question = |index: usize, allowed: bool| {
        let verb = if allowed { "get" } else { "delete" };
        json!({"spec": {
            "user": format!("user{}", index * 2 % COUNT), "groups": ["system:authenticated"],
            "resourceAttributes": {"namespace": "bench", "verb": verb, "resource": "configmaps"},
        }})
    };
    let stream = connect_tls(authorizer.port, &authorizer.trusted(), Some(&authorizer.folder.path().join("client")));
    let times = ask(stream, "/authorize/lender", question);
    bound("Authorizer: a decision among 10,000 delegations, p99", quantile(&times, 0.99), "ms", 1.0);

    let settings =
        json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "settings", "namespace": "bench"}});
    rig.admin.create(&settings);
    let mut reader = binding("bound");
    reader["roleRef"]["name"] = "sad:level:user".into();
    rig.admin.create(&reader);
    let users = ["user7", "bound"].map(|user| rig.admin.acting_as(user, &[]));
    eventually("both may read", || {
        users.iter().all(|user| user.call("GET", &path_of(&settings).1, &Value::Null).is_ok())
    });
    let read = |user: &Client| timed(|| drop(user.must("GET", &path_of(&settings).1, &Value::Null)));
    let (ours, bare): (Vec<_>, Vec<_>) = (0..SAMPLES).map(|_| users.each_ref().map(read).into()).unzip();
    let (ours, bare) = (median(&ours), median(&bare));
    show("Authorizer: a read that it allows, and that RBAC does", &format!("{ours:.2}, {bare:.2} ms"));
    show("Authorizer: peak memory with 10,000", &format!("{:.0} MiB", rig.peak_mib()));
}

fn timed(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64() * 1e3
}

/// Times each question on one connection, TLS and all. Every other one should be allowed.
fn ask(stream: impl Read + Write, path: &str, question: impl Fn(usize, bool) -> Value) -> Vec<f64> {
    let mut stream = BufReader::new(stream);
    let one = |index: usize| {
        let allowed = index.is_multiple_of(2);
        let (body, mut reply) = (question(index, allowed).to_string(), Vec::new());
        let request = format!("POST {path} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let took = timed(|| {
            stream.get_mut().write_all(request.as_bytes()).unwrap();
            let head = stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
            let length = head.filter_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).max();
            reply.resize(length.unwrap(), 0);
            stream.read_exact(&mut reply).unwrap();
        });
        let reply = String::from_utf8(reply).unwrap();
        assert!(reply.contains(&format!("\"allowed\":{allowed}")), "{reply}");
        took
    };
    (0..QUESTIONS).map(one).collect()
}
