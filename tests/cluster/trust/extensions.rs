//! An extension is asked for, refused and withdrawn by itself.

use std::time::Duration;

use testbed::{calendar::second, eventually};

use super::{ask, hold, on_terminal, policy, sad, stored};
use crate::{
    rotas::OnCall,
    scene::{Scene, time},
};

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn an_extension_is_denied_or_withdrawn_while_the_approved_hour_runs_on() {
    let s = Scene::shared();
    policy(&s, "");
    let request = hold(&s, "alice", "page");
    let end = time(&request["status"]["windowEnd"]);
    let ends_at = |end| {
        let status = s.phase(&request, "Active");
        assert!(
            time(&status["windowEnd"]) == end && status["request"]["pending"] == false && s.can("$-alice"),
            "{status}"
        );
    };
    sad(&s, "lead", "deny page --extension").refused("has no extension that waits");
    sad(&s, "alice", "extend page --withdraw").refused("has no extension to withdraw");

    sad(&s, "alice", "extend page --by 30m").ok();
    let reading = on_terminal(&s, "lead", "approve page");
    reading.shows("Approve? [y/N]");
    assert!(sad(&s, "alice", "extend page --withdraw").ok().contains("The extension is withdrawn"));
    assert!(reading.answer("y").1.contains("has changed since it was shown"));
    ends_at(end);
    let milestones = s.status(&request)["milestones"].take();
    assert_eq!(milestones.as_array().unwrap().iter().filter(|it| it["event"] == "Requested").count(), 2);

    sad(&s, "alice", "extend page --by 30m").ok();
    let denying = on_terminal(&s, "lead", "deny page");
    assert!(denying.shows("Deny? [y/N]").contains(&s.text("A full denial ends the access that $-alice has now")));
    assert!(denying.answer("n").1.contains("pass --extension"));
    let said = sad(&s, "lead", "deny page --extension --reason Finish").ok();
    assert!(said.contains("30m more, until") && said.contains("It was for 30m more"), "{said}");
    assert_eq!(s.reason(&request, "Ready", "ExtensionDenied"), s.text("The extension was denied by $-lead: Finish"));
    sad(&s, "boss", "approve page").refused("The extension was denied");
    crate::requests::answer(&s, &request, "$-boss", "Approve");
    sad(&s, "alice", "extend page --by 30m").refused("the same end again");
    ends_at(end);

    let explained = sad(&s, "alice", "explain page").ok();
    assert!(explained.contains("(asked for, and not approved)") && !explained.contains("Deletion triggers"));

    // The next counts from the end that holds, and is not lost to one that is refused.
    sad(&s, "alice", "extend page --by 10m").ok();
    sad(&s, "alice", "extend page --by 20m").refused("What you asked for before still waits");
    sad(&s, "boss", "approve page").ok();
    ends_at(end + MINUTE * 10);
    assert_eq!(crate::outages::creations(&s, "page"), 1);
}

#[test]
fn a_booked_window_stays_approved_while_its_extension_waits() {
    let s = Scene::shared();
    policy(&s, "");
    let request = ask(&s, "alice", "page", "--at 8s");
    sad(&s, "lead", "approve page").ok();
    let start = time(&s.phase(&request, "Waiting")["nextStart"]);
    assert!(sad(&s, "alice", "extend page --by 30m").ok().contains("needs approval"));
    s.allowed("$-alice");
    let status = s.phase(&request, "Active");
    assert_eq!((time(&status["windowStart"]), time(&status["windowEnd"])), (start, start + MINUTE * 60));
    sad(&s, "lead", "approve page").ok();
    assert_eq!(time(&s.status(&request)["windowEnd"]), start + MINUTE * 90);
}

#[test]
fn extending_a_booking_says_that_it_stands_and_when_it_ends() {
    let s = Scene::shared();
    policy(&s, "");
    let request = ask(&s, "alice", "page", "--at 2h");
    sad(&s, "lead", "approve page").ok();
    let start = time(&s.phase(&request, "Waiting")["nextStart"]);
    let promises = |said: String, minutes: u32| {
        let end = (start + MINUTE * minutes).strftime("%F %H:%M").to_string();
        let (promise, ends) = said.split_once("It ends by").expect(&said);
        assert!(promise.contains("will have Role/reader") && ends.contains(&end), "{end}: {said}");
    };
    promises(sad(&s, "alice", "extend page --by 30m").ok(), 60);
    assert!(sad(&s, "lead", "list --pending").ok().contains("asks more"));
    promises(sad(&s, "lead", "approve page").ok(), 90);
}

#[test]
fn staying_past_a_shift_waits_for_approvers() {
    let s = Scene::shared();
    let (_, rota, shift_end) = (s.relay(), OnCall::new(&s, "{}"), second(4_000));
    rota.publish(&[("alice", second(-60), shift_end)]);
    s.reason(&rota.team, "CalendarRead", "Current");
    let policy = policy(&s, "--auto-approve $");
    let request = ask(&s, "alice", "page", "");
    s.allowed("$-alice");
    let queue = || sad(&s, "lead", "list --pending").ok();
    assert!(queue().is_empty());

    assert!(sad(&s, "alice", "extend page --by 1h").ok().contains("needs approval") && queue().contains("asks more"));
    assert_eq!(time(&s.status(&request)["windowEnd"]), shift_end);
    sad(&s, "lead", "deny page --extension").ok();
    assert!(queue().is_empty() && s.can("$-alice"));
    sad(&s, "alice", "extend page --by 20m").ok();
    sad(&s, "lead", "approve page").ok();
    assert_eq!(time(&s.status(&request)["windowEnd"]), shift_end + MINUTE * 20);

    // Asking for more than the shift from the start gives the shift at once.
    let said = sad(&s, "alice", "request --policy $ --for 3h --name long").ok();
    assert!(
        said.contains("has Role/reader") && said.contains("Unless that is approved first") && queue().contains("long")
    );
    sad(&s, "alice", "extend long --withdraw").ok();
    assert!(queue().is_empty());

    // With no approvers, there is nobody to ask.
    s.edit(&policy, "{approvals: 0}");
    sad(&s, "alice", "extend long --by 5m").refused("with the shift");
}

#[test]
fn she_is_told_before_an_extension_raises_the_alarm_again() {
    let s = Scene::shared();
    policy(&s, "--approvals 0");
    let asking = sad(&s, "alice", "request --policy $ --for 1h --name glass");
    assert!(asking.code == 0 && asking.stderr.contains("raises an alarm"), "{asking:?}");
    let request = stored(&s, "glass");
    for (reply, code, generation) in [("n", 1, 1), ("y", 0, 2)] {
        let extending = on_terminal(&s, "alice", "extend glass --by 5m");
        assert!(extending.shows("Extend? [y/N]").contains("raises the alarm again"));
        assert_eq!(
            (extending.answer(reply).0, s.status(&request)["observedGeneration"].as_i64()),
            (code, Some(generation))
        );
    }
    eventually("there are two alarms", || s.events(&request, "BreakGlass").len() == 2);
}
