//! One person's flood leaves room for everyone else, and for her own emergency.

use futures::StreamExt;
use serde_json::Value;
use testbed::{RUNTIME, eventually, path_of, wait_for};

use super::{ask, hold, manifest, named_policy, policy, sad, stored};
use crate::scene::{Scene, condition};

/// Creates `number` requests as `user`, named `PREFIX-0` and so on.
fn flood(s: &Scene, user: &str, prefix: &str, number: usize, overlay: &str) {
    let client = s.user(&format!("$-{user}"));
    let all: Vec<Value> = (0..number).map(|index| manifest(s, user, &format!("{prefix}-{index}"), overlay)).collect();
    let creations = futures::stream::iter(&all).for_each_concurrent(4, async |request| {
        client.send("POST", &path_of(request).0, request).await.unwrap();
    });
    RUNTIME.block_on(creations);
}

fn breaks_glass(s: &Scene, user: &str, name: &str) {
    sad(s, user, &format!("request --policy $-glass --role emergency --for 1h --name {name}")).ok();
    s.allowed(&format!("$-{user} get services"));
}

fn policies(s: &Scene) {
    s.role("emergency", "get", "services");
    policy(s, "");
    named_policy(s, "$-glass", "--approvals 0 --role emergency");
}

fn all(s: &Scene) -> Vec<Value> {
    s.admin.list(&s.text("/apis/authz.sad/v1alpha1/namespaces/$/subjectaccessdelegations"))
}

fn binding_uids(s: &Scene, names: &[&str]) -> Vec<Value> {
    names.iter().map(|name| s.copies(&stored(s, name)).remove(0)["metadata"]["uid"].take()).collect()
}

#[test]
fn seven_hundred_heavy_requests_fill_only_her_own_share() {
    let s = Scene::disposable();
    let mut controller = s.launch().start();
    policies(&s);
    hold(&s, "bob", "zz-his");
    hold(&s, "alice", "zz-hers");
    flood(&s, "alice", "heavy", 700, &format!("{{reason: '{}'}}", ",".repeat(1_024)));
    assert!(s.reason(&stored(&s, "heavy-50"), "Stalled", "OverLimit").contains("person-spec-bytes=2Mi"));
    breaks_glass(&s, "bob", "zz-his-glass");
    breaks_glass(&s, "alice", "zz-her-glass");
    sad(&s, "lead", "deny heavy-0").ok();

    // A list has hers first.
    let open = ["zz-his", "zz-hers", "zz-his-glass", "zz-her-glass"];
    let before = binding_uids(&s, &open);
    controller.kill();
    let _controller = s.launch().start();
    hold(&s, "bob", "zz-later");
    s.phase(&stored(&s, "zz-later"), "Active");
    assert_eq!(binding_uids(&s, &open), before);

    sad(&s, "admin", "revoke --subject $-alice").ok();
    assert!(!s.can("$-alice") && s.can("$-bob"));
    assert!(all(&s).iter().all(|it| it["spec"]["revoked"] == true || it["spec"]["requester"] == s.text("$-bob")));
}

#[test]
fn a_full_namespace_has_room_for_open_windows_answers_and_break_glass_and_reads_the_rest_later() {
    let s = Scene::alone();
    let launch = s.launch().with("--limit namespace-spec-bytes=200k");
    let mut controller = launch.start();
    policies(&s);
    hold(&s, "bob", "zz-his");
    s.lend("zz-rota", "{}");
    let waiting = ask(&s, "bob", "a-waiting", "");
    flood(&s, "alice", "plain", 160, "{}");
    eventually("some are left unread", || controller.metric("sad_unread_kinds") == 1.0);
    let before = binding_uids(&s, &["zz-his", "zz-rota"]);
    controller.kill();
    let mut unseen =
        manifest(&s, "bob", "zz-unseen", "{policy: $-glass, originSubject: {kind: Role, name: emergency}}");
    unseen = s.user("$-bob").create(&unseen);
    let controller = launch.start();
    s.phase(&unseen, "Active");
    assert_eq!(binding_uids(&s, &["zz-his", "zz-rota"]), before);
    breaks_glass(&s, "alice", "zz-glass");
    sad(&s, "lead", "deny a-waiting").ok();
    s.phase(&waiting, "Denied");

    // Those that are left are some that had no status, and some that had stalled.
    flood(&s, "alice", "plain-late", 60, "{}");
    let stalled = wait_for("two have stalled", || {
        let is_stalled =
            |it: &Value| it["spec"]["requester"] == s.text("$-alice") && !condition(&it["status"], "Stalled").is_null();
        Some(all(&s).into_iter().filter(is_stalled).take(2).collect::<Vec<_>>()).filter(|two| two.len() == 2)
    });
    let unread = ["plain-late-58", "plain-late-59"].map(|name| stored(&s, name));
    assert!(unread.iter().all(|it| it["status"].is_null()));
    let left = [&stalled[..], &unread].concat();
    for request in all(&s).iter().filter(|it| it["metadata"]["name"].as_str().unwrap().starts_with("plain-")) {
        if left.iter().all(|it| it["metadata"]["uid"] != request["metadata"]["uid"]) {
            s.admin.delete(request);
        }
    }
    left.iter().for_each(|request| drop(s.phase(request, "PendingApproval")));
    eventually("nothing is unread", || controller.metric("sad_unread_kinds") == 0.0);
    assert!(s.can("$-bob") && s.can("$-zz-rota"));
}

#[test]
fn an_approvers_flood_stalls_only_what_she_could_have_denied() {
    let s = Scene::alone();
    let controller = s.launch().with("--limit person-spec-bytes=8k").start();
    policies(&s);
    let request = hold(&s, "bob", "his");
    let mut denial = crate::requests::approval(&s, &request, "$-boss", "Deny");
    denial["spec"]["delegation"]["uid"] = "another".into();
    denial["spec"]["reason"] = ",".repeat(1_024).into();
    let denial = s.user("$-boss").create(&denial);
    eventually("it is left unread", || controller.metric("sad_unread_kinds") == 1.0);
    s.reason(&request, "Stalled", "OverLimit");
    breaks_glass(&s, "alice", "glass");
    s.admin.delete(&denial);
    s.allowed("$-bob");
}
