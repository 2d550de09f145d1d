//! Whatever kubectl makes of a kubeconfig, sad makes too.

mod tunnel;

use std::{os::unix::fs::PermissionsExt, path::Path, process::Command, sync::Arc};

use serde_json::{Value, json};
use testbed::{Action, Plane, PlaneOptions, Proxy, Run, Runner, root};

use crate::scene::{SAD, Scene};

/// Notes that it has run, checks that it was told its argument, and prints `STATUS`.
const PLUGIN: &str = r#"#!/bin/sh
echo >> "$(dirname "$0")/runs"
case "$KUBERNETES_EXEC_INFO" in *"${1:-}"*) ;; *) exit 1 ;; esac
case "$KUBERNETES_EXEC_INFO" in *v1beta1*) version=v1beta1 ;; *) version=v1 ;; esac
printf '{"apiVersion": "client.authentication.k8s.io/%s", "kind": "ExecCredential", "status": %s}' $version "$STATUS"
"#;

fn base64(bytes: &[u8]) -> String {
    json!(k8s_openapi::ByteString(bytes.into())).as_str().unwrap().into()
}

fn fill(value: &mut Value, words: &[(&str, String)], dir: &Path) {
    match value {
        Value::String(text) => {
            *text = match text.strip_prefix("data:") {
                Some(file) => base64(&std::fs::read(dir.join(file)).unwrap()),
                None => words.iter().fold(text.clone(), |text, (word, meaning)| text.replace(word, meaning)),
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| fill(item, words, dir)),
        Value::Object(fields) => fields.values_mut().for_each(|field| fill(field, words, dir)),
        _ => {}
    }
}

fn merged(mut base: Value, overlay: &Value) -> Value {
    overlay.as_object().into_iter().flatten().for_each(|(key, value)| base[key] = value.clone());
    base
}

/// Who the API server took the caller for, and in which namespace, by the words of its refusal.
fn outcome(run: &Run, user: [&str; 2], namespace: [&str; 2]) -> String {
    let between = |[before, after]: [&str; 2]| Some(run.stderr.rsplit_once(before)?.1.split_once(after)?.0);
    match between(user).zip(between(namespace)) {
        _ if run.code == 0 => "allowed".into(),
        Some((user, namespace)) => format!("{user} {namespace}"),
        None => "refused".into(),
    }
}

#[test]
fn kubectl_and_sad_agree_on_each_kubeconfig() {
    let folder = tempfile::tempdir().unwrap();
    let (dir, script) = (folder.path(), root().join("tests/cluster/kubeconfigs/pki.sh"));
    let made = Command::new("sh").arg(script).current_dir(dir).output().unwrap();
    assert!(made.status.success(), "openssl is needed: {made:?}");
    let at = |name: &str| dir.join(name).display().to_string();
    let served = ["signed", "own", "wide", "impostor", "stale", "unsigned", "misused", "strange", "deep", "client"]
        .map(|name| format!("--tls-sni-cert-key={0}.crt,{0}.key", at(name)));
    let api_server_flags = served.into_iter().chain([format!("--client-ca-file={}", at("ca.crt"))]).collect();
    let s = Scene::on(Arc::new(Plane::start(&PlaneOptions { api_server_flags, ..PlaneOptions::default() })));
    s.sad().run("install --no-deployment").ok();
    s.thing("ServiceAccount", "caller");
    std::fs::copy(s.plane.dir().join("tls.crt"), at("tls.crt")).unwrap();
    std::fs::write(at("plugin"), PLUGIN).unwrap();
    std::fs::set_permissions(at("plugin"), PermissionsExt::from_mode(0o755)).unwrap();

    let (plain, read) = (Proxy::start(&s.plane), |name: &str| std::fs::read_to_string(at(name)).unwrap_or_default());
    let port: u16 = s.plane.server.rsplit(':').next().unwrap().parse().unwrap();
    let admin: Value = serde_json::from_slice(&std::fs::read(&s.plane.kubeconfig).unwrap()).unwrap();
    let words = [
        ("$ACCOUNT", s.text("system:serviceaccount:$:caller")),
        ("$ADMIN", admin["users"][0]["user"]["token"].as_str().unwrap().into()),
        (
            "$CERTIFICATE",
            json!({"clientCertificateData": read("p256.crt"), "clientKeyData": read("p256.key")}).to_string(),
        ),
        ("$DIR", dir.display().to_string()),
        ("$GUARDED", tunnel::start(port, Some("me:se@cret"))),
        ("$PLAIN", plain.url.replace("http://", "")),
        ("$PORT", port.to_string()),
        ("$PROXY", tunnel::start(port, None)),
        ("$SERVER", s.plane.server.clone()),
        ("$TOKEN", s.plane.token(&s.ns, "caller")),
        ("$V1", "client.authentication.k8s.io/v1".into()),
    ];
    let mut cases = testbed::yaml(&std::fs::read_to_string(root().join("tests/cases/kubeconfigs.yaml")).unwrap());
    fill(&mut cases, &words, dir);
    assert!(cases.as_array().unwrap().len() >= 30);
    let mut wrong = Vec::new();
    for case in cases.as_array().unwrap() {
        let entry = |part: &str, base: Value| json!([{"name": "main", part: merged(base, &case[part])}]);
        let mut config = json!({
            "current-context": "main",
            "clusters": entry("cluster", json!({"server": "$SERVER", "certificate-authority": "tls.crt"})),
            "users": entry("user", json!({"token": "$TOKEN"})),
            "contexts": entry("context", json!({"cluster": "main", "user": "main"})),
        });
        fill(&mut config, &words, dir);
        std::fs::write(at("config"), merged(config, &case["config"]).to_string()).unwrap();
        let texts =
            |part: &str| case[part].as_object().into_iter().flatten().map(|(key, it)| (key, it.as_str().unwrap()));
        for (name, text) in texts("files") {
            std::fs::create_dir_all(dir.join(name).parent().unwrap()).unwrap();
            std::fs::write(at(name), text).unwrap();
        }
        let run = |runner: Runner, command: &str| {
            let proxies = ["HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy", "NO_PROXY", "no_proxy"];
            let runner =
                proxies.iter().fold(runner.env("KUBECONFIG", at("config")), |runner, name| runner.env(name, ""));
            let runner = texts("env").fold(runner, |runner, (name, value)| runner.env(name, value));
            std::fs::write(at("runs"), "").unwrap();
            runner.run(&format!("{command} {}", case["flags"].as_str().unwrap_or_default()))
        };
        let (theirs, ours) = (run(s.plane.kubectl(), "get subjectaccessdelegations"), run(Runner::new(SAD), "list"));
        let outcomes = [
            outcome(&theirs, ["User \"", "\""], ["namespace \"", "\""]),
            outcome(&ours, ["you (", ")"], ["in namespace ", "\n"]),
        ];
        let is = case["is"].as_str().unwrap();
        let (is, cure) = is.split_once(": ").unwrap_or((is, ""));
        let ran = read("runs").len() as u64 == case["runs"].as_u64().unwrap_or(0);
        if outcomes != [is; 2] || !ours.stderr.contains(cure) || ours.stderr.contains("hunter2") || !ran {
            wrong.push(format!(
                "{}: {outcomes:?}\n  {:?}\n  {}",
                case["name"],
                theirs.stderr.lines().last(),
                ours.stderr
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn no_remote_however_broken_harms_the_hub() {
    let s = Scene::alone();
    let controller = s.launch().start();
    let through = |answer: Action| {
        let proxy = Proxy::start(&s.plane);
        proxy.on(answer, |_| true);
        proxy
    };
    let proxies = [
        through(Action::Hang),
        through(Action::Answer(200, "[1, 2")),
        through(Action::Answer(200, r#"{"metadata": {"resourceVersion": "1", "continue": "again"}, "items": []}"#)),
    ];
    let servers = [
        (&*s.plane.server.replace("https://", ""), "start the kubeconfig's server with https://"),
        ("https://", "is not an address"),
        ("https://[", "is not an address"),
        ("/only/a/path", "is not an address"),
        ("https://127.0.0.1:99999", "is not an address"),
        ("unix://127.0.0.1", "is not an address"),
        (&proxies[0].url, "does not answer"),
        (&proxies[1].url, "cannot understand"),
        (&proxies[2].url, "no end"),
    ]
    .map(|(server, words)| (server.to_owned(), words));
    let clusters = servers.iter().enumerate().map(|(index, (server, words))| {
        let kubeconfig = s.plane.portable_kubeconfig(&json!({"token": "none"})).replace(&s.plane.server, server);
        let mut secret = s.object("Secret", &format!("sad-system/$-{index}"), "{}");
        secret["stringData"] = json!({"kubeconfig": kubeconfig});
        s.admin.create(&secret);
        (
            s.create("Cluster", &format!("/$-{index}"), &format!("spec: {{kubeconfigSecretRef: {{name: $-{index}}}}}")),
            words,
        )
    });
    for (cluster, words) in clusters.collect::<Vec<_>>() {
        s.until(&cluster, words, |status| {
            crate::scene::condition(status, "Reachable")["message"].to_string().contains(words)
        });
    }
    controller.stop();
    let _controller = s.launch().start();
    let delegation = s.lend("alice", "{}");
    s.allowed("$-alice");
    s.edit(&delegation, "{revoked: true}");
    s.denied("$-alice");
}
