//! The page has no power of its own, and takes orders from nobody but its reader.

use serde_json::json;
use testbed::{Reply, Web, eventually, free_port};

use super::{ask, policy};
use crate::scene::{Scene, amid};

const OWN: &str = "Sec-Fetch-Site: same-origin";

/// Someone with a token, before a page that was started with the administrator's kubeconfig.
struct Reader<'a> {
    s: &'a Scene,
    web: &'a Web,
    name: String,
    login: String,
}

impl<'a> Reader<'a> {
    fn new(s: &'a Scene, web: &'a Web, account: &str) -> Self {
        s.thing("ServiceAccount", account);
        let login = format!("Authorization: Bearer {}", s.plane.token(&s.ns, account));
        Self { s, web, name: format!("system:serviceaccount:{}:{account}", s.ns), login }
    }

    fn get(&self, path: &str) -> Reply {
        self.web.call(&self.s.text(&format!("GET {path}")), &[&self.login], "")
    }

    fn post(&self, path: &str, form: &str) -> Reply {
        self.web.call(&self.s.text(&format!("POST {path}")), &[&self.login, OWN], &self.s.text(form))
    }
}

fn approval(page: &Reply) -> String {
    format!("action=approve&uid={}&shown={}", page.field("uid"), page.field("shown"))
}

#[test]
fn a_reader_sees_and_does_only_what_their_rbac_allows_beside_another_too() {
    let s = Scene::shared();
    let web = Web::start(&s.plane, &s.sad(), "--behind-proxy");
    let [alice, bob, eve] = ["alice", "bob", "eve"].map(|name| Reader::new(&s, &web, name));
    policy(&s, &alice.name, &bob.name);
    s.namespace("$-other");
    s.bind("$-other/eve", "ClusterRole/sad:approver", "{kind: ServiceAccount, name: eve, namespace: $}");
    s.allowed(&format!("{} list subjectaccessdelegations.authz.sad $-other", eve.name));
    s.lend("$-other/secret", "{reason: '=cmd|eve-only'}");
    s.lend("open", "{reason: not-for-eve}");
    let (request, page) = (ask(&s, &alice.name, "page"), "/delegations/$/page");

    let sees_its_own = |round: usize| {
        let path = ["/access?namespace=$-other", "/access/history?namespace=$-other"][round / 2 % 2];
        let (reader, own, other) =
            if round.is_multiple_of(2) { (&eve, "eve-only", "not-for-eve") } else { (&bob, "not-for-eve", "eve-only") };
        let body = reader.get(path).is(200, own).body;
        assert!(
            body.contains(&reader.name)
                && !body.contains(other)
                && body.contains("you need `list` on subjectaccessdelegations cluster-wide")
        );
    };
    amid(sees_its_own, || (0..12).for_each(sees_its_own));
    eve.get("/access?namespace=$").is(200, "You need `list` on subjectaccessdelegations in namespace");
    let remembered = s.text("Cookie: sad-namespaces=$-other.$.../x");
    let csv = web.call("GET /access/history.csv", &[&eve.login, &remembered], "").is(200, ",'=cmd|eve-only,");
    assert!(csv.body.lines().count() == 2 && csv.header("content-disposition").contains("some-namespaces"));
    eve.get(page).is(403, &s.text("need `get` on subjectaccessdelegations in namespace $."));
    eve.get("/request").is(200, "You may use no policy");
    eve.post("/request", "policy=$&namespace=$&length=1h&reason=INC-1").is(403, "need `get` on delegationpolicies");
    for path in ["/delegations/$/..", "/delegations/%2e%2e/x", "/delegations/$/a%2Fb", "/request?policy=..", "/nothing"]
    {
        bob.get(path).is(404, "There is no");
    }

    let form = approval(&bob.get(page));
    eve.post(page, &form).is(403, "need `get`");
    alice.post(page, &form).is(422, "is your own request");
    s.bind("eve", "ClusterRole/sad:approver", "{kind: ServiceAccount, name: eve}");
    s.allowed(&format!("{} get subjectaccessdelegations.authz.sad", eve.name));
    assert!(!eve.get(page).is(200, "you need `approve` on the DelegationPolicy").body.contains("value=\"approve\""));
    assert!(!eve.get("/?namespace=$").body.contains("Waiting for your answer"));
    eve.post(page, &form).is(422, "approve");
    eve.post(page, &form.replace("approve", "revoke")).is(403, "need `patch` on subjectaccessdelegations");
    assert!(s.status(&request)["phase"] == "PendingApproval" && !s.can(&alice.name));
    bob.post(page, &form).is(200, "Approved.");
    s.allowed(&alice.name);
    let approvals = s.admin.list(&s.text("/apis/authz.sad/v1alpha1/namespaces/$/delegationapprovals"));
    assert_eq!(approvals.iter().map(|it| &it["spec"]["approver"]).collect::<Vec<_>>(), [&json!(bob.name)]);
}

#[test]
fn an_approval_is_of_what_was_shown_and_a_form_that_is_sent_twice_acts_once() {
    let s = Scene::shared();
    let web = Web::start(&s.plane, &s.sad(), "--behind-proxy");
    let [alice, bob] = ["alice", "bob"].map(|name| Reader::new(&s, &web, name));
    policy(&s, &alice.name, &bob.name);
    for (form, fault) in [
        ("namespace=Shop&length=1h&reason=INC-1", "Namespace: &#34;Shop&#34;"),
        ("namespace=other&length=1h&reason=INC-1", "Namespace: &#34;other&#34; is not allowed: ask in"),
        ("namespace=$&length=&reason=INC-1", "For how long: is missing"),
        ("namespace=$&length=1h&reason=%22%3E%3Cb%3E", "give one that matches INC-.*"),
        (&format!("namespace=$&length=1h&reason=INC-{}", "x".repeat(1_021)), "Reason: it is past the limit of 1024"),
    ] {
        assert!(!alice.post("/request", &format!("policy=$&{form}")).is(422, fault).body.contains("<b>"));
    }
    let send = || {
        alice
            .post("/request", "policy=$&nonce=1&namespace=$&length=30m&reason=INC-1")
            .is(303, "")
            .header("location")
            .to_owned()
    };
    let page = send();
    assert_eq!(page, send());
    let [request] = &s.admin.list(&s.text("/apis/authz.sad/v1alpha1/namespaces/$/subjectaccessdelegations"))[..] else {
        panic!("two requests")
    };

    let before_edit = approval(&bob.get(&page));
    s.user(&alice.name).patch(request, &s.yaml("spec: {deletionTriggers: [{kind: Time, value: 1h}]}"));
    s.status(request);
    let before_risk =
        approval(&bob.post(&page, &before_edit).is(409, "has changed since it was shown").is(409, "Time 1h"));
    s.patch(&s.object("Role", "reader", "{}"), "rules: [{apiGroups: [''], resources: [pods, secrets], verbs: [get]}]");
    s.reason(request, "MayOutliveWindow", "LastingRight");
    let current = approval(&bob.post(&page, &before_risk).is(409, "get on secrets"));
    bob.post(&page, &current.replace("uid=", "uid=0")).is(409, "only has its name");
    assert!(
        !s.can(&alice.name)
            && s.admin.list(&s.text("/apis/authz.sad/v1alpha1/namespaces/$/delegationapprovals")).is_empty()
    );
    bob.post(&page, &current).is(200, "Approved.");
    bob.post(&page, &current).is(422, "has your approval already");
    s.allowed(&alice.name);

    let shown = alice.get(&page);
    let extend = format!("action=extend&uid={}&generation={}&text=", shown.field("uid"), shown.field("generation"));
    alice.post(&page, &format!("{extend}5h")).is(422, "Extend by: access could last longer").is(422, "value=\"5h\"");
    alice.post(&page, &format!("{extend}10m")).is(200, "needs approval");
    alice.post(&page, &format!("{extend}10m")).is(409, "it was not extended");
    s.destroy(request);
    eventually("it is gone", || bob.post(&page, &current).body.contains("It may have been deleted"));
}

#[test]
fn behind_a_proxy_only_a_token_counts_and_no_other_site_can_use_one() {
    let s = Scene::shared();
    let web = Web::start(&s.plane, &s.sad(), "--behind-proxy --host 127.0.0.1 --host sad.example.com");
    let eve = Reader::new(&s, &web, "eve");
    let held = s.lend("held", "{}");
    let claims = [
        "X-Forwarded-User: admin",
        "X-Forwarded-Email: admin",
        "X-Remote-User: admin",
        "Impersonate-User: admin",
        "Impersonate-Group: system:masters",
    ];
    for path in ["/", "/request", "/access", "/access/history.csv", "/nothing", &s.text("/delegations/$/held")] {
        web.call(&format!("GET {path}"), &claims, "").is(401, "no token");
    }
    for login in ["Authorization: Bearer", "Authorization: Bearer  x", "Authorization: Basic YWRtaW46"] {
        web.call("GET /", &[login], "").is(401, "no token");
    }
    let page = web.call("GET /access", &[&claims[..], &[&eve.login]].concat(), "").is(200, &eve.name);
    assert!(!page.body.contains("-held") && page.header("cache-control") == "no-store");
    assert!(
        page.header("content-security-policy").starts_with("default-src 'none'")
            && page.head.contains("frame-ancestors 'none'")
    );
    web.call("GET /", &[&eve.login, "Host: evil.example"], "").is(421, "not served as");
    web.call("GET /", &[&eve.login, "Host: SAD.example.com"], "").is(200, &eve.name);

    s.bind("eve", "ClusterRole/admin", "{kind: ServiceAccount, name: eve}");
    s.allowed(&format!("{} patch subjectaccessdelegations.authz.sad", eve.name));
    let (path, form) =
        (s.text("/delegations/$/held"), format!("action=revoke&uid={}", held["metadata"]["uid"].as_str().unwrap()));
    let origin = format!("Origin: {}", web.url(""));
    for from in [
        &["Sec-Fetch-Site: cross-site"][..],
        &["Sec-Fetch-Site: same-site", &origin],
        &["Origin: http://127.0.0.1:1"],
        &["Origin: null"],
        &[],
    ] {
        web.call(&format!("POST {path}"), &[from, &[&eve.login]].concat(), &form).is(403, "another site");
    }
    eve.get(&format!("{path}?{form}")).is(200, "is active");
    eve.post(&path, &format!("{form}&text={}", "x".repeat(33_000))).is(413, "32 KiB");
    assert_eq!(web.call("GET /", &[&format!("Cookie: a={}", "x".repeat(66_000))], "").code, 431);
    assert!(s.can("$-held"));
    let _idle: Vec<_> = (0..600).map(|_| std::net::TcpStream::connect(("127.0.0.1", web.port)).unwrap()).collect();
    web.call(&format!("POST {path}"), &[&eve.login, &origin], &form).is(200, "Its access is gone");
    s.denied("$-held");

    s.admin.delete(&s.object("ServiceAccount", "eve", "{}"));
    eventually("the token has stopped working", || eve.get("/").body.contains("log in again"));
    eve.post("/request", "policy=a&reason=INC-9").is(401, "name=\"reason\" value=\"INC-9\"");
    assert!(!web.process.log().contains(&eve.login[22..]));
    let nowhere = s.plane.kubeconfig_for(&format!("https://127.0.0.1:{}", free_port()), &json!({}));
    Web::start(&s.plane, &s.sad().env("KUBECONFIG", nowhere), "--behind-proxy")
        .call("GET /", &[&eve.login], "")
        .is(503, "cannot be reached");
    let plain = s.plane.kubeconfig_for("http://127.0.0.1:1", &json!({}));
    s.sad().env("KUBECONFIG", plain).run("web --behind-proxy --listen 127.0.0.1:0").refused("never sent in the clear");
    assert_eq!(s.sad().run("web --behind-proxy --listen 127.0.0.1:0 --as admin").code, 2);
}

#[test]
fn locally_a_link_works_once_and_no_other_name_or_site_gets_anything() {
    let s = Scene::shared();
    for address in [":0", "0.0.0.0:0", "[::]:0"] {
        let run = s.sad().run(&format!("web --listen {address}"));
        assert!(run.code == 2 && run.stderr.contains("is not loopback"), "{run:?}");
    }
    let web = Web::start(&s.plane, &s.sad(), "");
    let (link, token) = (
        web.link().replace(&web.url(""), "GET "),
        format!("Authorization: Bearer {}", s.plane.token("sad-system", "sad")),
    );
    for request in ["GET /", "GET /login", "GET /login?0", "POST /request"] {
        web.call(request, &[OWN, &token, &format!("Cookie: sad-session-{}=", web.port)], "")
            .is(401, "Open the last link");
    }
    web.call(&link, &["Host: rebound.example"], "").is(421, "not served as");
    let first = web.call(&link, &[], "").is(303, "");
    let (cookie, flags) = first.header("set-cookie").split_once(';').unwrap();
    assert!(flags.contains("HttpOnly") && flags.contains("SameSite"));
    web.call(&link, &[], "").is(401, "Each works once");
    assert!(!web.link().ends_with(&link[4..]));
    let cookie = format!("Cookie: other=1; {cookie}");
    web.call("GET /request", &[&cookie, "Host: localhost:9"], "").is(200, "<bdi>admin</bdi>");
    web.call("GET /", &[&cookie, "Host: 127.0.0.1.rebound.example"], "").is(421, "not served as");
    web.call("POST /request", &[&cookie, "Sec-Fetch-Site: same-site"], "").is(403, "another site");
}
