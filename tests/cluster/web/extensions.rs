//! Extensions on the page.

use super::local;
use crate::{
    scene::Scene,
    trust::{hold, named_policy, policy, sad},
};

#[test]
fn an_extension_has_its_own_card_and_is_denied_or_withdrawn_by_itself() {
    let s = Scene::shared();
    policy(&s, "");
    let request = hold(&s, "alice", "page");
    let [(hers, alice), (_his, lead)] = ["$-alice", "$-lead"].map(|user| local(&s, user));
    sad(&s, "alice", "extend page --by 30m").ok();
    let card = lead.shows("#waiting", "asks to extend");
    assert!(card.contains("Extension: 30m more, until ") && card.contains(" left to answer"), "{card}");
    lead.click("#waiting a");
    lead.click("#deny summary");
    lead.shows("#deny", &s.text("A full denial ends the access that $-alice has now"));
    lead.click("#deny-extension summary");
    lead.fill("#deny-extension-text", "Finish in your hour");
    lead.click("#deny-extension button");
    lead.shows("#done", "The extension is denied.");

    alice.open(&hers.url(&s.text("/delegations/$/page")));
    alice.shows("#attention", "Finish in your hour");
    sad(&s, "alice", "extend page --by 10m").ok();
    alice.click("#withdraw summary");
    alice.click("#withdraw button");
    alice.shows("#done", "The extension is withdrawn.");
    let status = s.status(&request);
    assert!(status["windowEnd"] == request["status"]["windowEnd"] && s.can("$-alice"));

    // She is offered nothing on a colleague's request, and the approver may end hers.
    hold(&s, "bob", "his");
    alice.open(&hers.url(&s.text("/delegations/$/his")));
    assert_eq!(alice.text("#actions").trim(), "");
    lead.click("#revoke summary");
    lead.click("#revoke button");
    s.denied("$-alice");

    named_policy(&s, "$-glass", "--approvals 0 --cooldown 1h");
    sad(&s, "alice", "request --policy $-glass --for 1h --name glass").ok();
    alice.open(&hers.url(&s.text("/delegations/$/glass")));
    alice.click(".extend summary");
    alice.shows(".extend", "extending it raises the alarm again");
    alice.open(&hers.url(&s.text("/request?policy=$-glass")));
    alice.click("#send");
    alice.shows("#fault", "no other window before");
    assert_eq!((alice.errors(), lead.errors()), Default::default());
}
