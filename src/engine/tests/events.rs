use super::{Rig, t};
use crate::{
    api::{
        Change::{Add, Del, Update},
        Phase,
    },
    engine::decide::{Context, Gap, decide},
};

#[test]
fn an_event_in_an_outage_is_due_at_the_earliest_that_it_could_have_happened() {
    for (kind, change, end) in [("AddPod", Add, 150), ("UpdatePod", Update, 150), ("DelPod", Del, 100)] {
        let mut rig = Rig::new(&format!("{{repeat: 9, triggers: [{{kind: {kind}, value: '*'}}], deletionTime: 100s}}"));
        rig.pod(-10, Add, "old");
        assert!(!rig.grants(0));
        rig.crash();
        rig.pod(50, change, if change == Add { "new" } else { "old" });
        assert!(rig.grants(60), "{kind}");
        assert_eq!(rig.end(), Some(end), "{kind}");
        assert!(!rig.grants(200));
        rig.crash();
        assert!(!rig.grants(201), "{kind} counted twice");
    }
}

#[test]
fn one_update_does_not_both_open_and_close() {
    for outage in [false, true] {
        let mut rig =
            Rig::new("{triggers: [{kind: UpdatePod, value: a}], deletionTriggers: [{kind: UpdatePod, value: a}]}");
        rig.pod(-10, Add, "a");
        rig.at(0);
        if outage {
            rig.crash();
        }
        rig.pod(5, Update, "a");
        assert!(rig.grants(6));
        rig.pod(7, Update, "a");
        assert!(!rig.grants(7));
    }
}

#[test]
fn a_delete_that_may_have_followed_the_opening_closes_the_window() {
    let mut rig = Rig::new("{triggers: [{kind: Time, value: 50s}], deletionTriggers: [{kind: DelPod, value: a}]}");
    rig.pod(-10, Add, "a");
    rig.at(0);
    rig.crash();
    rig.pod(60, Del, "a");
    assert_eq!(rig.at(70).phase, Phase::Completed);
}

#[test]
fn relabelling_is_neither_an_add_nor_a_delete() {
    for outage in [false, true] {
        for (kind, before, after) in [("AddPod", "db", "web"), ("DelPod", "web", "db")] {
            let mut rig = Rig::new(&format!(
                "{{triggers: [{{kind: {kind}, selector: {{matchLabels: {{app: web}}}}}}], deletionTime: 1h}}"
            ));
            rig.change(-10, Add, "a", |pod| pod.labels = [("app".into(), before.into())].into());
            rig.at(0);
            if outage {
                rig.crash();
            }
            rig.change(5, Update, "a", |pod| pod.labels = [("app".into(), after.into())].into());
            assert!(!rig.grants(6), "{kind}");
        }
    }
}

#[test]
fn events_before_not_before_do_not_count() {
    let mut rig =
        Rig::started("{notBefore: '2027-01-04 10:01', triggers: [{kind: AddPod, value: '*'}], deletionTime: 1h}");
    rig.pod(30, Add, "early");
    assert!(!rig.grants(61));
    rig.pod(70, Add, "late");
    assert!(rig.grants(70));
}

const NOT_READY: &str = "{repeat: forever, maxDuration: 100s,
    triggers: [{kind: UpdatePod, value: '*', condition: {type: Ready, status: [false, Unknown]}}],
    deletionTriggers: [{kind: UpdatePod, sameObject: true, condition: {type: Ready}}]}";

#[test]
fn a_standing_condition_opens_one_window_even_across_a_restart() {
    let mut rig = Rig::started(NOT_READY);
    rig.ready(10, "a", "False");
    assert!(rig.grants(10) && !rig.grants(110));
    rig.ready(120, "a", "Unknown");
    rig.crash();
    assert!(!rig.grants(130));
    rig.ready(140, "a", "True");
    rig.ready(150, "a", "False");
    assert!(rig.grants(150));
}

#[test]
fn an_object_that_fails_during_anothers_window_opens_the_next() {
    let mut rig = Rig::started(NOT_READY);
    rig.ready(10, "a", "False");
    rig.ready(20, "b", "False");
    rig.ready(30, "a", "True");
    assert!(rig.grants(30));
    assert_eq!((rig.state.round, rig.end()), (2, Some(130)));
}

#[test]
fn a_binding_written_just_before_a_crash_says_when_its_window_was_due() {
    let mut rig = Rig::new("{triggers: [{kind: DelPod, value: a}], deletionTime: 100s}");
    rig.pod(-10, Add, "a");
    rig.at(0);
    rig.crash();
    rig.pod(500, Del, "a");
    rig.gap = Some(Gap { witness: Some(t(500)), ..Gap::default() });
    assert!(rig.grants(510));
    assert_eq!(rig.end(), Some(600));
}

#[test]
fn bindings_removed_just_before_a_crash_stay_removed() {
    let mut rig = Rig::new("{namespaces: [dev, ops], deletionTriggers: [{kind: AddPod, value: brief}]}");
    rig.snapshot.namespaces.insert("ops".into(), Default::default());
    let lent = rig.at(0).bindings;
    rig.crash();
    let context = Context { vanished: [lent[1].0.clone()].into(), ..Context::default() };
    let verdict = decide(&rig.delegation, &mut rig.state, &rig.snapshot, &context, t(10)).unwrap();
    assert_eq!(verdict.phase, Phase::Completed);
}

#[test]
fn a_window_that_an_event_closes_waits_for_its_records_to_be_stored() {
    for (overlay, waits) in [("{deletionTriggers: [{kind: DelPod, value: a}]}", true), ("{deletionTime: 1h}", false)] {
        let mut rig = Rig::new(overlay);
        let context = Context { unrecorded: true, ..Context::default() };
        let verdict = decide(&rig.delegation, &mut rig.state, &rig.snapshot, &context, t(0)).unwrap();
        assert_eq!(verdict.bindings.is_empty(), waits);
        assert!(rig.grants(1));
    }
}

#[test]
fn a_deletion_trigger_added_later_counts_what_came_since_the_window_was_due() {
    let mut rig = Rig::started("{deletionTime: 1h}");
    rig.pod(10, Add, "stop");
    rig.edit(20, "{deletionTriggers: [{kind: AddPod, value: stop}]}");
    assert_eq!(rig.at(20).phase, Phase::Completed);
}

#[test]
fn more_objects_than_can_be_recorded_grant_nothing() {
    let mut rig = Rig::new("{deletionTriggers: [{kind: DelPod, value: '*'}]}");
    (0..21_000).for_each(|index| rig.pod(-10, Add, &format!("pod-{index}")));
    let verdict = rig.at(0);
    assert!(verdict.bindings.is_empty());
    assert_eq!(verdict.stall.unwrap().reason, "TooManyObjects");
    assert!(serde_json::to_string(&rig.state).unwrap().len() < 1_000);
    assert!(!rig.grants(60));
}

#[test]
fn late_news_of_an_event_opens_the_window_that_was_due_then() {
    let mut rig = Rig::started("{repeat: 9, triggers: [{kind: AddPod, value: '*'}], deletionTime: 20s}");
    rig.lag = 8;
    rig.pod(5, Add, "before-the-delegation");
    assert!(!rig.grants(5));
    rig.pod(10, Add, "first");
    assert_eq!(rig.end(), Some(22));
    rig.pod(25, Add, "inside-the-window");
    assert!(!rig.grants(25));
    rig.lag = 25;
    rig.pod(50, Add, "long-past");
    assert!(!rig.grants(50) && rig.state.round == 3);
}

#[test]
fn late_news_closes_a_window_and_can_open_the_next() {
    let mut rig = Rig::started(
        "{repeat: 9, triggers: [{kind: AddPod, value: 'go-*'}], deletionTriggers: [{kind: AddPod, value: stop}], maxDuration: 60s}",
    );
    rig.pod(10, Add, "go-1");
    rig.lag = 8;
    rig.pod(15, Add, "stop");
    assert!(!rig.grants(15));
    rig.lag = 2;
    rig.pod(15, Add, "go-2");
    assert!(rig.grants(15));
    assert_eq!(rig.end(), Some(73));
}

#[test]
fn late_news_from_inside_a_window_opens_no_other_when_another_watch_closed_it() {
    let mut rig = Rig::started(
        "{repeat: 9, triggers: [{kind: AddPod, value: 'go-*'}], deletionTriggerMode: Any,
        deletionTriggers: [{kind: AddPod, value: stop}, {kind: AddSecret, value: stop}]}",
    );
    rig.pod(5, Add, "go-1");
    rig.pod(15, Add, "stop");
    rig.lag = 10;
    rig.pod(20, Add, "go-2");
    assert!(!rig.grants(20));
}

#[test]
fn a_closing_event_that_was_seen_before_an_outage_closes_a_window_that_is_found_after_it() {
    for (closed_at, open) in [(3, true), (8, false)] {
        let mut rig = Rig::started(
            "{triggerMode: Any, triggers: [{kind: AddPod, value: go}, {kind: AddSecret, value: go}], deletionTriggers: [{kind: AddPod, value: stop}]}",
        );
        rig.pod(closed_at, Add, "stop");
        rig.crash();
        rig.state.recorded = Some(t(1));
        rig.pod(5, Add, "go");
        assert_eq!(rig.grants(20), open);
    }
}

#[test]
fn a_watch_that_kept_working_does_not_hide_what_another_missed() {
    let mut rig = Rig::started(
        "{deletionTriggerMode: Any, deletionTriggers: [{kind: AddPod, value: '*', selector: {matchLabels: {stop: 'yes'}}}, {kind: DelSecret, value: a}]}",
    );
    rig.gap = Some(Gap { since: Some(t(1)), witness: None });
    rig.change(2, Add, "stop", |pod| pod.labels = [("stop".into(), "yes".into())].into());
    rig.state.recorded = Some(t(5));
    assert!(!rig.grants(13));
}

#[test]
fn a_window_that_opens_while_its_closing_event_goes_unseen_is_closed() {
    let mut rig =
        Rig::started("{triggers: [{kind: Time, value: 60}], deletionTriggers: [{kind: AddPod, value: stop}]}");
    rig.state.lose_track();
    rig.crash();
    rig.pod(70, Add, "stop");
    assert!(!rig.grants(80));
}

#[test]
fn a_deletion_that_began_unseen_closes_a_window_that_opened_unseen() {
    let mut rig = Rig::started("{triggers: [{kind: Time, value: 60}], deletionTriggers: [{kind: DelPod, value: job}]}");
    rig.pod(1, Add, "job");
    rig.crash();
    rig.change(70, Update, "job", |pod| pod.deleting = true);
    assert!(!rig.grants(80));
}

#[test]
fn the_openers_of_an_older_checkpoint_are_all_waited_for_in_whatever_order_it_has_them() {
    let mut rig = Rig::started(
        "{triggers: [{kind: AddPod, value: '*', replicas: 3}], deletionTriggers: [{kind: DelPod, sameObject: true}]}",
    );
    ["c", "b", "a"].iter().for_each(|name| rig.pod(1, Add, name));
    let mut stored = serde_json::json!(rig.state);
    stored["stage"]["open"]["objects"].as_array_mut().unwrap().reverse();
    rig.state = serde_json::from_value(stored).unwrap();
    rig.crash();
    ["b", "a"].iter().for_each(|name| rig.pod(2, Del, name));
    assert!(rig.grants(3));
    rig.pod(4, Del, "c");
    assert!(!rig.grants(5));
}
