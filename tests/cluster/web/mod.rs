//! The web page: in a real browser, and by bare requests that no browser would send.

mod extensions;
mod flows;
mod looks;
mod rights;
mod taps;

use testbed::{Browser, Web};

use crate::scene::Scene;

/// Makes the policy `$` as its guide does. It lends `reader` for up to 2h, for a reason that names an incident.
fn policy(s: &Scene, requester: &str, approver: &str) {
    let flags = format!(
        "policy create $ -n $ --role reader --max-duration 2h --reason-pattern INC-.* --requester {requester} --approver {approver}"
    );
    s.sad().run(&s.text(&flags)).ok();
    s.allowed(&format!("{requester} create subjectaccessdelegations.authz.sad"));
    s.allowed(&format!("{approver} create delegationapprovals.authz.sad"));
}

/// Someone's own `sad web`, and their browser, logged in.
fn local(s: &Scene, user: &str) -> (Web, Browser) {
    let (web, browser) = (Web::start(&s.plane, &s.sad_as(user), ""), Browser::start());
    browser.open(&web.link());
    (web, browser)
}

fn ask(s: &Scene, user: &str, name: &str) -> serde_json::Value {
    s.sad_as(user)
        .run(&s.text(&format!("request --policy $ -n $ --for 1h --reason INC-1 --no-wait --name {name}")))
        .ok();
    s.admin.reread(&s.object("SubjectAccessDelegation", name, "{}")).unwrap()
}
