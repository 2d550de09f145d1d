//! The day-to-day commands.

use std::time::Duration;

use serde_json::Value;
use testbed::{Run, Runner};

use crate::scene::{DELEGATIONS, SAD, Scene, time};

fn sad(s: &Scene, arguments: &str) -> Run {
    s.sad().run(&s.text(&format!("{arguments} -n $")))
}

fn json(run: Run) -> Value {
    serde_json::from_str(&run.ok()).unwrap()
}

#[test]
fn grant_returns_once_access_works_and_stays_in_the_namespace_unless_told() {
    let s = Scene::shared();
    s.role("/$", "get", "pods");
    s.bind("/$", "ClusterRole/$", "{kind: Group, name: $-sre}");
    assert!(
        sad(&s, "grant --role reader --to $-a --to sa:$/robot --for 2h")
            .ok()
            .contains(&s.text("$-a, sa:$/robot have Role/reader in $ until"))
    );
    assert!(s.can("$-a") && s.can("system:serviceaccount:$:robot"));
    sad(&s, "grant --cluster-role $ --to group:$-b --for 2h").ok();
    sad(&s, "grant --like group:$-sre --to $-c --until 2099-01-01").ok();
    sad(&s, "grant --cluster-role $ --to $-d --for 2h --cluster-wide").ok();
    assert!(
        s.can("group:$-b") && s.can("$-c") && s.can("$-d *") && !s.can("group:$-b default") && !s.can("$-c default")
    );
    let later =
        json(sad(&s, "grant --role reader --to $-e --at 2099-01-01T09:00 --time-zone Asia/Tokyo --for 1h -o json"));
    assert!(later["status"]["nextStart"] == "2099-01-01T00:00:00Z" && !s.can("$-e"));

    let manifest = Runner::new(SAD).run(&s.text("grant --role reader --to $-f --for 1h -n $ --dry-run")).ok();
    assert!(!s.can("$-f"));
    s.plane.kubectl().feed("create -f -", manifest.as_bytes()).ok();
    s.allowed("$-f");
}

#[test]
fn a_mistake_gets_one_sentence_and_leaves_nothing_behind() {
    let s = Scene::shared();
    s.empower("author", "$-author", "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [create, get, delete]}, {apiGroups: ['*'], resources: [roles], verbs: [bind]}");
    let nowhere =
        s.plane.kubeconfig_for(&format!("https://127.0.0.1:{}", testbed::free_port()), &serde_json::json!({}));
    let author = |arguments: &str| s.sad_as("$-author").run(&s.text(&format!("{arguments} -n $")));
    for (run, code, words) in [
        (sad(&s, "grant --role edit --to a --for 1h"), 1, "there is such a ClusterRole: use --cluster-role"),
        (sad(&s, "grant --cluster-role nothing --to a --for 1h"), 1, "there is no ClusterRole \"nothing\""),
        (sad(&s, "grant --role reader --to a --until 2020-01-01"), 1, "already past"),
        (sad(&s, "grant --role reader --to a --for 1M"), 2, "--for: \"1M\" could be a minute or a month"),
        (sad(&s, "grant --role reader --to a --for 1h --at teatime"), 2, "--at: \"teatime\" is not a time"),
        (sad(&s, "grant --role reader --to a"), 2, "pass --for or --until"),
        (sad(&s, "explain nothing"), 1, "there is no delegation \"nothing\""),
        (sad(&s, "request --policy nothing --for 1h"), 1, "there is no policy \"nothing\""),
        (author("grant --role nothing --to a --for 1h"), 1, "Role/nothing does not exist"),
        (author("grant --cluster-role edit --to a --for 1h"), 1, "need `bind` on clusterroles/edit"),
        (author("list"), 1, "need `list` on subjectaccessdelegations in namespace"),
        (s.sad().env("KUBECONFIG", nowhere).run("list"), 1, "cannot reach the API server at https://127.0.0.1"),
        (s.sad().env("KUBECONFIG", "").env("HOME", s.plane.dir()).run("list"), 1, "no cluster is configured"),
    ] {
        assert!(
            run.code == code && run.stderr.contains(words) && run.stderr.lines().count() == 1 && run.stdout.is_empty(),
            "{run:?}"
        );
    }
    testbed::eventually("nothing is left", || {
        s.admin.list(DELEGATIONS).iter().all(|it| it["metadata"]["namespace"] != *s.ns)
    });
}

#[test]
fn extend_moves_whatever_ends_the_window() {
    let s = Scene::shared();
    let soon = crate::scene::in_seconds(600);
    for (name, overlay) in [
        ("duration", "{deletionTriggers: [{kind: Time, value: 1h}], maxDuration: 70m}".into()),
        ("date", format!("{{notAfter: '{soon}'}}")),
        ("cron", "{deletionTriggers: [{kind: Cron, value: '@yearly'}]}".into()),
        ("event", "{deletionTriggers: [{kind: AddPod, value: stop}], maxDuration: 2d}".into()),
    ] {
        let delegation = s.lend(name, &overlay);
        let before = time(&s.status(&delegation)["windowEnd"]);
        sad(&s, &format!("extend {name} --by 30m")).ok();
        assert_eq!(time(&s.status(&delegation)["windowEnd"]), before + Duration::from_secs(1_800), "{name}");
    }
    s.lend("rota", "{repeat: 3}");
    sad(&s, "extend rota --by 1h").refused("more than one window");
    s.empower(
        "editor",
        "$-editor",
        "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [get, patch]}",
    );
    s.sad_as("$-editor").run(&s.text("extend date --by 1h -n $")).refused("`bind` on roles/reader");
    s.sad_as("$-editor").run(&s.text("revoke date -n $")).ok();
    assert!(!s.can("$-date"));
    sad(&s, "extend date --by 1h").refused("has ended");
}

#[test]
fn revoking_a_subject_ends_what_names_them_and_says_what_may_remain() {
    let s = Scene::alone();
    let _controller = s.launch().start();
    s.namespace("$-b");
    s.role("other", "get", "services");
    s.bind("known", "ClusterRole/system:discovery", "{kind: User, name: $-alice}");
    let only = s.lend("$-b/only", "{destinationSubjects: [{kind: User, name: $-alice}]}");
    s.lend("both", "{destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-bob}]}");
    let later =
        s.lend("later", "{destinationSubjects: [{kind: User, name: $-alice}], triggers: [{kind: Time, value: 1h}]}");
    s.lend("wild", "{originSubject: {kind: Role, name: other}, destinationSubjects: [{kind: User, name: '$-a*'}, {kind: User, name: '$-z*'}, {kind: Group, name: sre}]}");
    assert_eq!(json(s.sad().run(&s.text("list -A --subject $-alice -o json"))).as_array().unwrap().len(), 4);
    let report = s.sad().run(&s.text("revoke --subject $-alice -A")).ok();
    assert!(!s.can("$-alice") && !s.can("$-alice $-b") && s.can("$-bob") && !s.can("$-alice get services"));
    assert!([only, later].iter().all(|delegation| s.status(delegation)["phase"] == "Revoked"));
    for words in [
        "Removed $-alice from $/both",
        "Removed $-alice from $/wild",
        "Role/other in $, through membership of group:sre ($/wild)",
    ] {
        assert!(report.contains(&s.text(words)) && !report.contains("-z*"), "{report}");
    }
}

#[test]
fn with_no_controller_grant_says_so_and_revoke_does_the_work() {
    let s = Scene::alone();
    let mut controller = s.launch().start();
    s.bind("admin", "ClusterRole/admin", "{kind: User, name: $-admin}");
    s.empower(
        "editor",
        "$-editor",
        "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [get, patch]}",
    );
    s.lend("alice", "{}");
    s.lend("both", "{destinationSubjects: [{kind: User, name: $-bob}, {kind: User, name: $-carol}]}");
    controller.kill();
    s.sad_as("$-editor").run(&s.text("revoke alice -n $")).refused("its access remains");
    assert!(s.can("$-alice") && sad(&s, "explain alice").ok().contains("no controller is running"));
    s.sad_as("$-admin").run(&s.text("revoke alice -n $")).ok();
    sad(&s, "revoke --subject $-bob").ok();
    assert!(!s.can("$-alice") && !s.can("$-bob") && s.can("$-carol"));
    sad(&s, "grant --role reader --to $-dave --for 1h").refused("no controller is running");
    assert_eq!(s.admin.list(DELEGATIONS).len(), 2);
}

#[test]
fn list_explain_timeline_and_history_say_what_is_so() {
    let s = Scene::shared();
    s.lend("now", "{deletionTime: 30d, reason: INC-1}");
    s.lend("event", "{repeat: 2, triggers: [{kind: AddPod, value: 'web-*', replicas: 3}]}");
    s.lend("nightly", "{notBefore: '2020-01-01', triggers: [{kind: Cron, value: '0 3 * * *'}], deletionTime: 3h}");
    s.phase(&s.lend("done", "{repeat: 12, deletionTime: 500ms}"), "Completed");
    s.thing("Pod", "web-1");
    testbed::eventually("progress is shown", || {
        sad(&s, "explain event").ok().contains("Waiting   AddPod web-*: 1 of 3 seen")
    });
    let explained = sad(&s, "explain now").ok();
    assert!(explained.contains("is active until") && explained.contains(&s.text("Role/reader in $")), "{explained}");

    let listed = sad(&s, "list").ok();
    let row = listed
        .lines()
        .find(|line| line.starts_with("now"))
        .unwrap()
        .split_whitespace()
        .take(4)
        .collect::<Vec<_>>()
        .join(" ");
    assert!(
        row == s.text("now $-now Role/reader $")
            && !listed.contains("done")
            && sad(&s, "list --all").ok().contains("completed"),
        "{listed}"
    );

    let drawn = sad(&s, "timeline");
    assert!(drawn.stderr.contains("cannot be foreseen: event"), "{drawn:?}");
    let drawn = drawn.ok();
    let ends = |who: &str, day: &str| {
        drawn.lines().any(|line| line.starts_with(&s.text(who)) && line.ends_with(&format!(" {day}").repeat(6)))
    };
    assert!(ends("$-now", "████████") && ends("$-nightly", "·█······"), "{drawn}");

    let history = sad(&s, "history -o json --subject $-done");
    assert!(history.stderr.contains("older window"), "{history:?}");
    assert_eq!(json(history).as_array().unwrap().len(), 10);
    let csv = sad(&s, "history -o csv --subject $-now").ok();
    assert!(
        csv.starts_with("namespace,name,round,start,end,")
            && csv.ends_with(&s.text(",,$-now,Role/reader,$,,INC-1,,,false\n")),
        "{csv}"
    );
}

#[test]
fn hostile_names_and_reasons_stay_text_in_every_output() {
    let s = Scene::shared();
    crate::requests::policy(&s, "{}");
    let (name, reason) = ("=cmd|\u{1b}[2J\u{9b}x\nINJECTED\u{202e}", "@SUM(A1);=1+1\r\nINJECTED: \u{1b}]0;title\u{7}");
    let call = |user: &str, arguments: &str, more: &[&str]| {
        let arguments = s.text(&format!("{arguments} -n $"));
        (if user.is_empty() { s.sad() } else { s.sad_as(user) })
            .call(&[&arguments.split(' ').collect::<Vec<_>>(), more].concat(), b"")
    };
    let mut runs = vec![
        call("", "grant --role reader --for 1h --name bad", &["--to", name, "--reason", reason]),
        call("", "grant --role reader --for 1h --dry-run", &["--to", name, "--reason", reason]),
        call("$-alice", "request --policy $ --for 1h --name ask --no-wait", &["--reason", reason]),
        call("$-bob", "deny ask", &["--reason", reason]),
    ];
    assert!(s.admin.allows(name, "get pods", &s.ns));
    let readers = [
        "list",
        "list -o json",
        "list -o yaml",
        "explain bad",
        "explain ask",
        "explain bad -o yaml",
        "timeline",
        "history",
        "history -o json",
        "history -o csv",
    ];
    runs.extend(readers.map(|arguments| call("", arguments, &[])));
    runs.push(s.plane.kubectl().run(&s.text("get sad,events -n $")));
    runs.push(call("", "revoke", &["--subject", name]));
    let outputs =
        runs.into_iter().map(|run| format!("{}{}", run.stderr.clone(), run.ok())).chain([s.controller().log()]);
    for output in outputs {
        assert!(!output.chars().any(|c| c != '\n' && (c.is_control() || c == '\u{202e}')), "{output:?}");
        assert!(!output.lines().any(|line| line.trim_start().starts_with("INJECTED")), "{output}");
    }
    let csv = call("", "history -o csv", &[]).ok();
    assert!(csv.lines().count() == 2 && csv.contains(",'=cmd|") && csv.contains(",'@SUM(A1);'=1+1"), "{csv}");
    assert_eq!(json(call("", "history -o json", &[]))[0]["reason"], reason);
    assert_eq!(testbed::yaml(&call("", "history -o yaml", &[]).ok())[0]["subjects"][0], name);
}

#[test]
fn it_works_as_a_kubectl_plugin_and_completes_in_a_shell() {
    let s = Scene::shared();
    let folder = s.plane.scratch("bin");
    std::fs::create_dir(&folder).unwrap();
    std::os::unix::fs::symlink(SAD, folder.join("kubectl-sad")).unwrap();
    let kubectl = s.plane.kubectl().env("PATH", folder);
    kubectl.run(&s.text("sad grant --role reader --to $-alice --for 1h -n $")).ok();
    assert!(s.can("$-alice") && kubectl.run("sad list --help").ok().contains("Usage: kubectl sad list"));
    let script = format!(
        "{}\nCOMP_WORDS=(sad app); COMP_CWORD=1; _sad sad app sad; echo \"${{COMPREPLY[@]}}\"",
        Runner::new(SAD).run("completion bash").ok()
    );
    assert_eq!(Runner::new("bash").feed("-s", script.as_bytes()).ok(), "approve\n");
}
