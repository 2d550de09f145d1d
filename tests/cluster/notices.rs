//! Notices, from the real API server to receivers on loopback.

use serde_json::{Value, json};
use testbed::{Action, Call, Proxy, Runner, Visit, Website, eventually, wait_for};

use crate::{
    requests::{answer, ask, draft, policy},
    scene::{Scene, in_seconds, pass},
};

const KEY: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
const HOOK: &str = "/hook-s3cr3t";

/// A Notifier `$-NAME` for the scene's namespace. It is deleted when this is dropped.
pub struct Notifier<'a> {
    s: &'a Scene,
    pub object: Value,
    pub secret: Value,
}

impl<'a> Notifier<'a> {
    pub fn new(s: &'a Scene, name: &str, data: Value, overlay: &str) -> Self {
        assert!(s.is_alone(), "a Notifier would also tell of other tests' cluster-wide delegations");
        let secret = s.create("Secret", &format!("sad-relay/$-{name}"), &json!({"stringData": data}).to_string());
        let mut object = s.object(
            "Notifier",
            &format!("/$-{name}"),
            &format!("spec: {{secretRef: {{name: $-{name}}}, namespaces: [$]}}"),
        );
        object["spec"].as_object_mut().unwrap().extend(s.yaml(overlay).as_object().unwrap().clone());
        let object = s.admin.create(&object);
        s.status(&object);
        Self { s, object, secret }
    }

    /// Returns once nothing waits, and the relay has saved that.
    pub fn drained(&self) -> Value {
        self.s
            .until(&self.object, "nothing waits", |status| status["waiting"] == 0 && status["lastSuccess"].is_string())
    }
}

impl Drop for Notifier<'_> {
    fn drop(&mut self) {
        let _ = self.s.admin.try_delete(&self.object);
    }
}

struct Receiver<'a> {
    site: Website,
    notifier: Notifier<'a>,
}

impl<'a> Receiver<'a> {
    fn new(s: &'a Scene, service: &str, rest: &str) -> Self {
        let site = Website::start();
        site.serve(HOOK, "ok");
        let data = json!({"url": site.url(&format!("{HOOK}?sp=%2Fa%2Fb&sig=x")), "signingKey": KEY});
        Self {
            notifier: Notifier::new(s, &service.to_lowercase(), data, &format!("{{type: {service}, {rest}}}")),
            site,
        }
    }

    fn taken(&self) -> Vec<Visit> {
        self.site.visits(HOOK).into_iter().filter(|visit| visit.answer.contains("200")).collect()
    }

    fn bodies(&self) -> Vec<Value> {
        self.taken().iter().map(|visit| serde_json::from_str(&visit.body).unwrap()).collect()
    }

    /// Waits for a webhook's notice, and returns its data.
    #[track_caller]
    fn told(&self, event: &str, name: &str) -> Value {
        let is_it = |body: &Value| body["type"] == event && body["data"]["name"] == name;
        wait_for(&format!("{event} of {name} arrives"), || self.bodies().into_iter().find(is_it))["data"].take()
    }

    /// The events of one delegation, each ID once, in the order that they first came.
    fn story(&self, name: &str) -> String {
        let mut ids = std::collections::BTreeSet::new();
        let own = self
            .bodies()
            .into_iter()
            .filter(|it| it["data"]["name"] == name && ids.insert(it["data"]["id"].to_string()));
        own.map(|body| body["type"].as_str().unwrap().to_owned()).collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn all_nine_events_arrive_once_signed_and_with_what_to_do_next() {
    let s = Scene::alone();
    let proxy = Proxy::start(&s.plane);
    let (_controller, relay) =
        (s.launch().through(&proxy).start(), s.launch_relay().with("--web-url https://sad.example.com/").start());
    s.role("risky", "get", "pods, secrets");
    let terms = policy(&s, "{origins: [{kind: Role, name: reader}, {kind: Role, name: risky}]}");
    s.phase(&s.lend("past", "{}"), "Active");
    pass(in_seconds(1));
    let all = Receiver::new(&s, "Webhook", "expiringBefore: 1797s");
    let some = Receiver::new(&s, "Mattermost", "events: [Denied, Stalled], policies: [$]");

    let page = ask(&s, "page", "{reason: 'INC-204: checkout is down', originSubject: {kind: Role, name: risky}}");
    let asked = all.told("Requested", "page");
    let expected = "{who: [$-alice], what: Role/risky, where: $, lasts: 30m, reason: 'INC-204: checkout is down', policy: $, command: sad approve page -n $, url: 'https://sad.example.com/delegations/$/page'}";
    s.yaml(expected).as_object().unwrap().iter().for_each(|(field, value)| assert_eq!(&asked[field], value, "{field}"));
    assert!(asked["risk"].as_str().unwrap().contains("get on secrets"));
    answer(&s, &page, "$-bob", "Approve");
    assert_eq!(all.told("Approved", "page")["decidedBy"], s.yaml("[$-bob]"));
    assert_eq!(all.told("Expiring", "page")["until"], s.status(&page)["windowEnd"]);
    proxy.on(Action::Refuse(500), Call::is_binding_write);
    s.edit(&page, "{revoked: true}");
    assert!(all.told("Overdue", "page")["detail"].as_str().unwrap().contains("500") && s.can("$-alice"));
    proxy.heal();
    all.told("Ended", "page");
    assert_eq!(all.story("page"), "Requested Approved Granted Expiring Overdue Ended");

    answer(&s, &ask(&s, "refused", "{}"), "$-bob", "Deny");
    assert_eq!(all.told("Denied", "refused")["detail"], s.text("Denied by $-bob"));
    let shared = s.lend("shared", "{}");
    s.edit(&shared, "{destinationSubjects: [{kind: User, name: $-shared}, {kind: User, name: late}]}");
    eventually("the newcomer is told of", || {
        all.bodies().iter().any(|it| it["type"] == "Granted" && it["data"]["who"] == json!(["late"]))
    });
    s.admin.delete(&shared);
    all.told("Ended", "shared");
    s.lend("bad", "{timeZone: Mars}");
    assert!(all.told("Stalled", "bad")["detail"].as_str().unwrap().contains("spec.timeZone"));
    s.patch(&terms, "spec: {approvals: 0}");
    s.status(&terms);
    ask(&s, "urgent", "{deletionTime: 1h}");
    all.told("Granted", "urgent");
    assert_eq!([all.story("urgent"), all.story("past")], ["BreakGlass Granted", ""]);
    assert!(
        some.notifier.drained()["dropped"] == 0
            && matches!(&some.bodies()[..], [only] if only["text"].as_str().unwrap().contains("Request denied"))
    );

    // A relay that stops cleanly leaves nothing to be sent twice.
    all.notifier.drained();
    relay.stop();
    let _relay = s.launch_relay().start();
    assert!(s.sad().run(&s.text("notify $-webhook")).ok().contains("has taken the test"));
    s.lend("last", "{}");
    all.told("Granted", "last");
    let visits = all.taken();
    let ids: std::collections::BTreeSet<&String> = visits.iter().map(|visit| &visit.headers["webhook-id"]).collect();
    assert!(ids.len() == visits.len() && visits.iter().all(|visit| visit.path.ends_with("?sp=%2Fa%2Fb&sig=x")));
    let mut signed: Vec<Value> =
        visits.iter().map(|visit| json!({"headers": visit.headers, "body": visit.body})).collect();
    signed.push(json!({"headers": visits[0].headers, "body": visits[1].body}));
    let python = Runner::new("python3").env("PYTHONPATH", testbed::assets("python"));
    assert_eq!(
        python.feed(&format!("tests/cases/verify.py {KEY}"), json!(signed).to_string().as_bytes()).ok().trim(),
        visits.len().to_string()
    );
}

#[test]
fn a_denied_extension_is_not_told_as_the_end_of_the_access() {
    let s = Scene::alone();
    let _running = (s.launch().start(), s.launch_relay().start());
    crate::trust::policy(&s, "");
    let (hook, chat) =
        (Receiver::new(&s, "Webhook", "events: [Denied]"), Receiver::new(&s, "Slack", "events: [Denied]"));
    crate::trust::hold(&s, "alice", "page");
    crate::trust::sad(&s, "alice", "extend page --by 30m").ok();
    crate::trust::sad(&s, "lead", "deny page --extension").ok();

    assert_eq!(hook.told("Denied", "page")["extension"], true);
    let text = wait_for("the chat is told", || chat.bodies().pop()).to_string();
    assert!(text.contains("Extension denied") && text.contains("is denied more time"), "{text}");
    assert!(s.can("$-alice"));
}

#[test]
fn every_notice_arrives_though_the_relay_or_the_receiver_is_killed_at_each_step() {
    let s = Scene::alone();
    let (_controller, mut relay) = (s.launch().start(), s.launch_relay().start());
    policy(&s, "{}");
    let hook = Receiver::new(&s, "Webhook", "");
    let step = |name: &str, step: usize| match (s.admin.reread(&draft(&s, name, "{}")), step) {
        (None, _) => drop(ask(&s, name, "{}")),
        (Some(request), 1) => drop((answer(&s, &request, "$-bob", "Approve"), s.phase(&request, "Active"))),
        (Some(request), _) => drop((s.edit(&request, "{revoked: true}"), s.phase(&request, "Revoked"))),
    };
    let is_whole = |name: &str| {
        hook.told("Ended", name);
        assert_eq!(hook.story(name), "Requested Approved Granted Ended", "{name}");
    };

    // It begins and ends while the relay is down.
    relay.kill();
    (0..3).for_each(|index| step("unseen", index));
    relay = s.launch_relay().start();
    is_whole("unseen");

    // At each step the receiver has hung up, hangs, or fails, and the relay is killed in the middle of a try.
    for (index, fault) in ["HTTP/1.1 2", "", "HTTP/1.1 503 Down\r\nContent-Length: 0\r\n\r\n"].into_iter().enumerate() {
        hook.notifier.drained();
        hook.site.raw(HOOK, fault);
        let before = hook.site.visits(HOOK).len();
        step("troubled", index);
        let tried = wait_for("it is tried", || hook.site.visits(HOOK).get(before).cloned());
        relay.kill();
        hook.site.serve(HOOK, "ok");
        relay = s.launch_relay().start();
        eventually("the same ID comes again", || {
            hook.taken().iter().any(|it| it.at > tried.at && it.headers["webhook-id"] == tried.headers["webhook-id"])
        });
    }
    is_whole("troubled");

    // Only the relay's own store has it, since it is deleted before the receiver is back.
    hook.notifier.drained();
    hook.site.respond(HOOK, "500 Down", "");
    (0..3).for_each(|index| step("deleted", index));
    s.until(&hook.notifier.object, "all four wait", |status| status["waiting"].as_u64() >= Some(4));
    relay.kill();
    s.admin.delete(&draft(&s, "deleted", "{}"));
    hook.site.serve(HOOK, "ok");
    let _relay = s.launch_relay().start();
    is_whole("deleted");
    assert_eq!(hook.notifier.drained()["dropped"], 0);
}

#[test]
fn a_flood_becomes_a_digest_and_hides_no_break_glass() {
    let s = Scene::alone();
    let _running = (s.launch().start(), s.launch_relay().start());
    policy(&s, "{}");
    s.status(&s.create(
        "DelegationPolicy",
        "/$-urgent",
        "spec: {origins: [{kind: Role, name: reader}], namespaces: [$], maxDuration: 1h, approvals: 0}",
    ));
    let chat = Receiver::new(&s, "Slack", "events: [Requested, BreakGlass]");
    chat.site.respond(HOOK, "429 Slow down\nRetry-After: 2", "");
    (0..120).for_each(|index| drop(s.user("$-alice").create(&draft(&s, &format!("flood-{index}"), "{}"))));
    s.admin.create(&draft(
        &s,
        "urgent",
        "{policy: $-urgent, requester: admin, destinationSubjects: [{kind: User, name: admin}]}",
    ));
    s.until(&chat.notifier.object, "all wait", |status| status["waiting"] == 121);
    chat.site.serve(HOOK, "ok");
    assert_eq!(chat.notifier.drained()["dropped"], 0);

    let texts: Vec<String> = chat.bodies().iter().map(|body| body["text"].as_str().unwrap().into()).collect();
    let notices = |text: &String| text.split(' ').next().unwrap().parse().unwrap_or(1);
    assert!(texts[0].starts_with("Break-glass: admin took") && texts.len() < 25, "{texts:#?}");
    assert_eq!(texts.iter().map(notices).sum::<usize>(), 121);
    for pair in chat.site.visits(HOOK).windows(2) {
        let least = if pair[0].answer.contains("429") { 2.0 } else { 1.0 };
        assert!(pair[0].at.duration_until(pair[1].at).as_secs_f64() >= least);
    }
}

#[test]
fn a_name_or_a_reason_makes_no_mention_link_or_markup_in_any_chat() {
    let s = Scene::alone();
    let _running = (s.launch().start(), s.launch_relay().start());
    let chats =
        ["Slack", "Teams", "GoogleChat", "Mattermost"].map(|service| Receiver::new(&s, service, "events: [Granted]"));
    let text = "<!channel> <users/all> <at>all</at> @here [a](https://evil.example/x) www.evil.example\n```\n**b** {{DATE(x)}}";
    s.lend(
        "odd",
        &json!({"reason": text, "destinationSubjects": [{"kind": "User", "name": text.replace(['*', '\n'], "")}]})
            .to_string(),
    );
    let [slack, teams, google, mattermost] =
        chats.each_ref().map(|chat| wait_for("it arrives", || chat.bodies().pop()));
    for body in [&slack, &teams, &google, &mattermost].map(Value::to_string) {
        assert!(
            !body.contains("https://") && !body.contains("www.evil") && body.contains(&s.text("sad revoke odd -n $")),
            "{body}"
        );
    }
    assert!(
        !slack.to_string().contains('<')
            && slack["mrkdwn"] == false
            && slack["blocks"][1]["text"]["type"] == "plain_text"
    );
    let card = &teams["attachments"][0]["content"];
    let is_inert = |block: &Value| block["type"] == "RichTextBlock" || block["text"] == "Access granted";
    assert!(
        card["version"] == "1.4"
            && card["body"].as_array().unwrap().iter().all(is_inert)
            && !card.to_string().contains("{{DATE")
    );
    for text in [google, mattermost].map(|body| body["text"].as_str().unwrap().to_owned()) {
        let parts: Vec<&str> = text.split("```").collect();
        assert!(
            parts.len() == 3
                && parts[0].trim().trim_matches('*') == "Access granted"
                && parts[2].is_empty()
                && !text.contains('<'),
            "{text}"
        );
    }
}

#[test]
fn a_notifier_that_fails_says_why_in_its_status_in_doctor_and_in_a_metric_and_holds_up_no_other() {
    let s = Scene::alone();
    let (_controller, mut relay) = (s.launch().start(), s.launch_relay().with("--log-level debug").start());
    let (good, bad) = (Receiver::new(&s, "Teams", ""), Receiver::new(&s, "Webhook", ""));
    let (object, notify) = (&bad.notifier.object, || s.sad().run(&s.text("notify $-webhook")));
    let set = |data: Value| s.admin.patch(&bad.notifier.secret, &json!({"stringData": data}));
    set(json!({"signingKey": "whsec_s3cr3t"}));
    assert!(s.reason(object, "Ready", "SecretUnusable").contains("openssl rand -base64 32"));
    set(json!({"signingKey": KEY, "url": format!("http://chat.invalid{HOOK}")}));
    eventually("it is refused", || notify().stderr.contains("use https, or set allowPlaintext"));
    set(json!({"url": bad.site.url(HOOK)}));
    bad.site.respond(HOOK, "404 Not Found", HOOK);
    eventually("it is tried", || {
        notify().refused("the test was not delivered").contains("put the new one in the Secret")
    });
    assert!(s.sad().run("doctor").stdout.contains(&s.text("FAILURE  $-webhook: The receiver answers 404")));
    eventually("it is counted", || relay.metric("sad_relay_failing_notifiers") == 1.0);

    bad.site.respond(HOOK, "400 Bad", "");
    s.lend("dropped", "{}");
    s.until(object, "it is given up", |status| status["dropped"] == 1 && status["waiting"] == 0);
    assert_eq!(relay.metric("sad_relay_dropped_notices_total"), 1.0);
    bad.site.raw(HOOK, "");
    s.lend("held", "{}");
    eventually("the other has both", || good.taken().len() == 2);
    s.admin.delete(&bad.notifier.secret);
    assert!(s.reason(object, "Ready", "SecretUnusable").contains(&s.text("create secret generic $-webhook")));
    s.patch(object, "spec: {expiringBefore: soon}");
    assert!(s.reason(object, "Ready", "InvalidSpec").contains("spec.expiringBefore: \"soon\""));
    let stored = s.plane.kubectl().run("get notifiers,configmaps,events -A -o json").ok();
    assert!(!stored.contains("s3cr3t") && !relay.log().contains("s3cr3t") && !relay.log().contains("chat.invalid"));

    s.empower(
        "/$-tenant",
        "$-tenant",
        "{apiGroups: [authz.sad], resources: [notifiers, notifiers/status], verbs: [patch]}",
    );
    s.sad_as("$-tenant").run(&s.text("notify $-teams")).refused("To write a Notifier you need `escalate`");
    let forged = s.user("$-tenant").call(
        "PATCH",
        &format!("{}/status", testbed::path_of(object).1),
        &json!({"status": {"dropped": 0}}),
    );
    assert!(forged.is_err_and(|refusal| refusal.code == 403));
    s.sad().run("notify absent").refused("there is no Notifier");
    relay.kill();
    s.sad().run(&s.text("notify $-teams --timeout 1s")).refused("no relay has answered");
}

#[test]
fn the_controller_needs_neither_the_kind_nor_a_place_for_milestones() {
    let s = Scene::disposable();
    let field = "/spec/versions/0/schema/openAPIV3Schema/properties/status/properties/milestones";
    let patch = json!([{"op": "remove", "path": field}]);
    s.plane.kubectl().run(&format!("patch crd subjectaccessdelegations.authz.sad --type json -p {patch}")).ok();
    s.plane.kubectl().run("delete crd notifiers.authz.sad").ok();
    let _controller = s.launch().start();
    policy(&s, "{}");
    let request = ask(&s, "page", "{}");
    answer(&s, &request, "$-bob", "Approve");
    s.allowed("$-alice");
    let stored = wait_for("it has its finalizer", || {
        s.admin.reread(&request).filter(|it| it["metadata"]["finalizers"].is_array())
    });
    assert!(stored["status"]["milestones"].is_null());
    s.admin.delete(&request);
    eventually("it is gone", || s.admin.reread(&request).is_none() && !s.can("$-alice"));
}
