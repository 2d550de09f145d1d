//! On a phone, no tap that was meant for something else changes anyone's access.

use std::time::Duration;

use serde_json::json;
use testbed::{Browser, eventually};

use super::local;
use crate::{
    scene::Scene,
    trust::{ask, hold, policy, sad},
};

const WIDTHS: [u32; 4] = [320, 360, 375, 390];

/// Keeps in `sessionStorage` how long each button that changes access was there before it would take a tap, and counts
/// the forms that are sent.
const OBSERVER: &str = "
    addEventListener('submit', () => sessionStorage.sent = Number(sessionStorage.sent ?? 0) + 1);
    const begun = new Map();
    const look = () => {
        for (const button of document.querySelectorAll('form[method=post] button')) {
            const place = button.checkVisibility() ? button.getBoundingClientRect().top + scrollY : null;
            if (place !== begun.get(button)?.place) begun.set(button, {place, at: document.timeline.currentTime});
            if (place !== null && getComputedStyle(button).pointerEvents !== 'none') {
                const age = document.timeline.currentTime - begun.get(button).at;
                sessionStorage.soonest = Math.min(Number(sessionStorage.soonest ?? Infinity), age);
            }
        }
        requestAnimationFrame(look);
    };
    requestAnimationFrame(look);";

fn phone(s: &Scene, user: &str) -> (testbed::Web, Browser) {
    let (web, browser) = local(s, user);
    browser.run_on_each_page(OBSERVER);
    (web, browser)
}

fn sent(browser: &Browser) -> u64 {
    browser.run("return Number(sessionStorage.sent ?? 0)").as_u64().unwrap()
}

fn takes_taps(browser: &Browser, selector: &str) -> bool {
    let script = "const it = document.querySelector(SELECTOR); return it !== null && getComputedStyle(it).pointerEvents !== 'none'";
    browser.run(&script.replace("SELECTOR", &json!(selector).to_string())) == true
}

/// Taps a button in the very moment in which `cause` has put it where it is. Time stands still for the page's
/// animations meanwhile, so that the tap comes as soon on a slow machine as on a quick one.
fn tap_at_once(browser: &Browser, selector: &str, cause: impl FnOnce()) {
    browser.set_animation_rate(0);
    cause();
    let script = format!("return document.querySelector({})?.checkVisibility() ?? false", json!(selector));
    eventually("the button is there", || browser.run(&script) == true);
    browser.tap(browser.point_in(selector, 0.5));
    browser.set_animation_rate(1);
    eventually("the button has settled", || takes_taps(browser, selector));
    assert_eq!(sent(browser), 0, "{selector} took a tap that was not meant for it");
}

#[test]
fn two_taps_on_deny_move_no_control_under_the_finger() {
    let s = Scene::shared();
    policy(&s, "");
    let (request, (web, lead)) = (ask(&s, "alice", "page", ""), phone(&s, "$-lead"));
    for (width, across) in WIDTHS.into_iter().flat_map(|width| [0.1, 0.9].map(|across| (width, across))) {
        lead.set_touch_screen(width);
        lead.open(&web.url(&s.text("/delegations/$/page")));
        eventually("Approve takes taps", || takes_taps(&lead, "#approve button"));
        let [x, y] = lead.point_in("#deny summary", across);
        lead.tap([x, y]);
        eventually("the form is open", || lead.run("return deny.open") == true);
        assert_eq!(lead.run(&format!("return document.elementFromPoint({x}, {y}).textContent")), "Deny…", "at {width}");
        // The gap is the input, and no wait.
        std::thread::sleep(Duration::from_millis(180));
        lead.tap([x, y]);
        eventually("the form is closed again", || lead.run("return deny.open") == false);
    }
    assert!(sent(&lead) == 0 && s.status(&request)["phase"] == "PendingApproval" && !s.can("$-alice"));
    assert!(lead.run("return Number(sessionStorage.soonest)").as_f64().unwrap() > 500.0);
    lead.tap(lead.point_in("#approve button", 0.5));
    s.allowed("$-alice");
}

#[test]
fn a_second_tap_approves_revokes_and_breaks_glass_nowhere() {
    let s = Scene::shared();
    policy(&s, "");
    crate::trust::named_policy(&s, "$-glass", "--approvals 0");
    let request = ask(&s, "alice", "page", "");
    hold(&s, "bob", "his");
    let [(his, lead), (hers, bob)] = ["$-lead", "$-bob"].map(|user| phone(&s, user));
    for width in WIDTHS {
        [&lead, &bob].iter().for_each(|browser| browser.set_touch_screen(width));
        lead.open(&his.url("/"));
        tap_at_once(&lead, "#approve button", || lead.tap(lead.point_in("#waiting .button", 0.5)));
        bob.open(&hers.url("/request"));
        tap_at_once(&bob, "#send", || bob.tap(bob.point_in("main a[href$='-glass']", 0.5)));
        bob.open(&hers.url(&s.text("/delegations/$/his")));
        tap_at_once(&bob, "#revoke button", || bob.tap(bob.point_in("#revoke summary", 0.5)));
    }

    // The page moves by itself, when another approver's answer adds a line.
    s.edit(&s.object("DelegationPolicy", "/$", "{}"), "{approvals: 3}");
    s.until(&request, "it needs three", |status| status["request"]["needed"] == 3);
    lead.open(&his.url(&s.text("/delegations/$/page")));
    eventually("Approve takes taps", || takes_taps(&lead, "#approve button"));
    tap_at_once(&lead, "#approve button", || {
        sad(&s, "boss", "approve page").ok();
        lead.shows("#terms", "has that of");
    });
    assert!(!s.can("$-alice"));
}
