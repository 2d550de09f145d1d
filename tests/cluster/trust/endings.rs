//! Access can be ended when things are broken, and no command reports a success that it has not had.

use std::{fs::File, process::Stdio};

use serde_json::{Value, json};
use testbed::{Action, Client, Process, Proxy, Terminal, eventually, wait_for};

use super::{policy, sad, stored};
use crate::{scene::Scene, setup::with_both};

/// Raises or lifts the alarm by which etcd refuses every write but a deletion.
fn set_out_of_space(s: &Scene, action: &str) {
    let etcd = Client::new(&s.plane.etcd_url, Vec::new(), "");
    let member = etcd.must("POST", "/v3/maintenance/status", &json!({}))["header"]["member_id"].take();
    etcd.must("POST", "/v3/maintenance/alarm", &json!({"action": action, "alarm": "NOSPACE", "memberID": member}));
}

#[test]
fn with_etcd_out_of_space_a_revocation_deletes_the_bindings_and_says_that_it_is_not_done() {
    let s = Scene::disposable();
    let _controller = s.launch().start();
    s.lend("alice", "{}");
    s.lend("pair", "{destinationSubjects: [{kind: User, name: $-bob}, {kind: User, name: $-carol}]}");
    s.lend("dana", "{}");
    ["$-alice", "$-bob", "$-dana"].iter().for_each(|who| s.allowed(who));
    set_out_of_space(&s, "ACTIVATE");
    for (arguments, who) in [("revoke alice", "$-alice"), ("revoke --subject $-bob", "$-bob")] {
        let said = sad(&s, "admin", arguments).refused("Run this again once there is room");
        assert!(said.contains("is not revoked") && said.contains("Deleted 1 binding"), "{said}");
        s.denied(who);
    }
    assert!(s.can("$-dana"));
    set_out_of_space(&s, "DEACTIVATE");
    ["revoke alice", "revoke --subject $-bob"].iter().for_each(|arguments| drop(sad(&s, "admin", arguments).ok()));
    s.allowed("$-carol");
    ["$-alice", "$-bob"].iter().for_each(|who| s.denied(who));
}

#[test]
fn an_interrupted_grant_or_request_is_withdrawn_or_named() {
    let s = Scene::alone();
    let controller = s.launch().start();
    policy(&s, "--approvals 0");
    controller.stop();
    let interrupted = |runner: testbed::Runner, name: &str, arguments: &str, signal: &str| {
        let mut command = runner.command();
        command.args(s.text(&format!("{arguments} --for 1h --name {name} -n $")).split(' '));
        let mut process = Process::spawn(&mut command, &s.plane.scratch("log"));
        wait_for("it is created", || s.admin.reread(&s.object("SubjectAccessDelegation", name, "{}")));
        process.signal(signal);
        assert_eq!(wait_for("it ends", || process.exit_code()), 130, "{}", process.log());
        process.log()
    };
    assert!(interrupted(s.sad(), "granted", "grant --role reader --to $-bob", "INT").contains("granted is withdrawn"));
    assert!(interrupted(s.sad_as("$-alice"), "asked", "request --policy $", "TERM").contains("asked is withdrawn"));

    let creates = "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [create, get]}";
    s.empower("creator", "$-creator", &format!("{creates}, {{apiGroups: ['*'], resources: [roles], verbs: [bind]}}"));
    let said = interrupted(s.sad_as("$-creator"), "left", "grant --role reader --to $-carol", "INT");
    assert!(said.contains(&s.text("run `sad revoke left -n $`")), "{said}");

    let _controller = s.launch().start();
    s.allowed("$-carol");
    s.phase(&stored(&s, "asked"), "Revoked");
    assert!(!s.can("$-alice") && !s.can("$-bob"));
}

#[test]
fn output_that_cannot_be_written_is_an_error_unless_its_reader_has_gone() {
    let s = Scene::shared();
    s.phase(&s.lend("alice", "{}"), "Active");
    let log = s.plane.scratch("audit.log");
    std::fs::write(&log, format!("{}\n", s.plane.audit()[0])).unwrap();
    let review = format!("review alice -o json --audit-log {}", log.display());
    let grant = "grant --role reader --to a --for 1h --dry-run";
    for arguments in
        ["history -o csv", "list", "list -o json", "explain alice", grant, &review, "completion bash", "--help"]
    {
        let run = |output: Stdio| {
            let mut command = s.sad().command();
            command.args(s.text(&format!("-n $ {arguments}")).split(' ')).stdout(output).output().unwrap()
        };
        let full = run(File::options().write(true).open("/dev/full").unwrap().into());
        let said = String::from_utf8_lossy(&full.stderr);
        assert!(full.status.code() == Some(1) && said.contains("the output is not whole"), "{arguments}: {full:?}");
        let (_, closed) = std::io::pipe().unwrap();
        assert_eq!(run(closed.into()).status.code(), Some(0), "{arguments}");
    }
}

#[test]
fn what_a_command_has_changed_is_told_even_if_the_output_is_lost() {
    let s = Scene::shared();
    let run_on_full_disk = |arguments: &str| {
        let full = File::options().write(true).open("/dev/full").unwrap();
        s.sad().command().args(s.text(&format!("-n $ {arguments}")).split(' ')).stdout(full).output().unwrap()
    };
    let on_full_disk = |arguments: &str| {
        let run = run_on_full_disk(arguments);
        assert_eq!(run.status.code(), Some(1), "{run:?}");
        String::from_utf8_lossy(&run.stderr).into_owned()
    };
    for (name, format) in [("words", ""), ("json", " -o json")] {
        let said = on_full_disk(&format!("grant --role reader --to $-{name} --for 1h --name {name}{format}"));
        assert!(said.contains(&format!("To end it: sad revoke {name}")), "{said}");
        s.allowed(&format!("$-{name}"));
    }
    let policy = "policy create $ --role reader --max 4h --requester $-alice --approver $-lead";
    assert!(on_full_disk(policy).contains(&s.text("delegationpolicy/$ created")));
    s.allowed("$-alice create subjectaccessdelegations.authz.sad");
    s.allowed("$-lead create delegationapprovals.authz.sad");
    super::hold(&s, "alice", "page");
    assert!(on_full_disk("extend page --by 5m --as $-alice").contains("The later end needs approval"));
    assert!(on_full_disk("revoke words").contains("Its access is gone"));
    eventually("the deletion is told", || {
        String::from_utf8_lossy(&run_on_full_disk("prune --older-than 0s").stderr).contains("words deleted")
    });
    assert!(on_full_disk("web --listen 127.0.0.1:0").contains("the output is not whole"));
}

#[test]
fn an_export_that_is_killed_half_way_does_not_have_its_name() {
    let s = Scene::shared();
    let delegation = s.lend("alice", "{revoked: true}");
    let (proxy, export) = (Proxy::start(&s.plane), s.plane.scratch("export.json"));
    proxy.on(Action::Hang, |call| call.path.contains("delegationapprovals"));
    let arguments = s.text(&format!("prune -n $ --older-than 0s --export {}", export.display()));
    let mut command = s.sad().env("KUBECONFIG", s.plane.kubeconfig_for(&proxy.url, &json!({}))).command();
    let mut process = Process::spawn(command.args(arguments.split(' ')), &s.plane.scratch("log"));
    eventually("the delegations are exported", || proxy.count(Action::Hang) > 0);
    process.kill();
    assert!(!export.exists() && s.admin.reread(&delegation).is_some());
    s.sad().run(&arguments).ok();
    assert!(std::fs::read_to_string(export).unwrap().contains("\"alice\""));
}

#[test]
fn a_name_that_is_nearly_right_is_no_all_clear() {
    let s = Scene::shared();
    s.lend("ann", "{destinationSubjects: [{kind: User, name: Ann.Lee@Example.com}, {kind: Group, name: sre}]}");
    s.allowed("Ann.Lee@Example.com");
    for (typed, near) in
        [("ann.lee@example.com", "Ann.Lee@Example.com"), ("ann.lee", "Ann.Lee@Example.com"), ("sre", "group:sre")]
    {
        let run = sad(&s, "admin", &format!("revoke --subject {typed}"));
        assert!(!run.stdout.contains("Nothing is lent") && run.refused("nothing was revoked").contains(near));
        assert!(sad(&s, "admin", &format!("list --subject {typed}")).stderr.contains(near));
    }
    assert!(sad(&s, "admin", "revoke --subject ben@example.com").ok().contains("Nothing is lent"));
    sad(&s, "admin", "revoke --subject Ann.Lee@Example.com").ok();
    s.denied("Ann.Lee@Example.com");
    assert!(sad(&s, "admin", "revoke --subject ann.lee@example.com").ok().contains("Nothing is lent"));
}

#[test]
fn uninstall_refuses_borrowed_rights_lists_what_will_go_and_leaves_no_token_and_no_policys_rights() {
    let (hub, eu) = (Scene::disposable(), Scene::bare());
    let (sad, _controller) = (with_both(&hub, &eu), hub.launch().start());
    sad.run("cluster add eu --no-sweeper").ok();
    policy(&hub, "");
    let loan = hub.lend("alice", "{originSubject: {kind: ClusterRole, name: cluster-admin}, clusterWide: true}");
    hub.allowed("$-alice delete namespaces *");
    hub.sad_as("$-alice").run("uninstall --yes").refused(&hub.text("on loan from $/alice"));
    hub.sad_as("$-bob").run("uninstall --yes").refused("nothing was changed");
    assert!(hub.status(&loan)["phase"] == "Active" && hub.can("$-alice delete namespaces *"));
    hub.bind("/standing", "ClusterRole/cluster-admin", "{kind: User, name: $-alice}");
    hub.sad_as("$-alice").run("uninstall").refused("pass --yes");

    let secrets = eu.admin.list("/api/v1/namespaces/sad-system/secrets");
    let token: k8s_openapi::ByteString = serde_json::from_value(secrets[0]["data"]["token"].clone()).unwrap();
    let token = eu.plane.client(std::str::from_utf8(&token.0).unwrap());
    token.must("GET", "/api", &Value::Null);
    // An earlier test may have left some on this control plane.
    let rights = "get clusterroles,clusterrolebindings,rolebindings -A -l authz.sad/policy -o name";
    let made = format!("the {} roles and bindings", hub.plane.kubectl().run(rights).ok().lines().count());
    let uninstalling = Terminal::start(&hub.plane, &sad, "uninstall");
    let listed = uninstalling.shows("Go on? [y/N]");
    for words in ["1 lent binding", "1 delegation", "1 DelegationPolicy", "the Clusters eu", &made, "sad-relay"] {
        assert!(listed.contains(words), "{words}: {listed}");
    }
    let (code, said) = uninstalling.answer("y");
    assert!(code == 0 && said.contains("cluster/eu cleaned") && !said.contains("warning"), "{said}");
    eventually("the token is dead", || token.call("GET", "/api", &Value::Null).is_err_and(|it| it.code == 401));
    assert!(!eu.can("system:serviceaccount:sad-system:sad-hub bind clusterroles.rbac.authorization.k8s.io *"));
    assert_eq!(hub.plane.kubectl().run(rights).ok(), "");
}
