use super::Rig;
use crate::api::Phase;

#[test]
fn changed_deletion_triggers_count_from_when_the_window_was_due() {
    let mut rig = Rig::started("{deletionTime: 100s}");
    rig.edit(50, "{deletionTime: 70s}");
    assert!(rig.grants(50));
    assert_eq!(rig.end(), Some(70));
    rig.edit(60, "{deletionTime: 5s}");
    assert_eq!(rig.at(60).phase, Phase::Completed);
}

#[test]
fn changed_triggers_rearm_a_waiting_round_and_other_edits_do_not() {
    let mut rig = Rig::started("{triggers: [{kind: Time, value: 100s}], deletionTime: 10s}");
    rig.edit(30, "{triggers: [{kind: Time, value: 100s}], deletionTime: 20s, reason: why}");
    assert_eq!(rig.at(30).next_start, Some(super::t(100)));
    rig.edit(40, "{triggers: [{kind: Time, value: 90s}], deletionTime: 20s}");
    assert_eq!(rig.at(40).next_start, Some(super::t(130)));
}

#[test]
fn only_more_rounds_or_more_time_resume_a_completed_delegation() {
    let mut rig = Rig::started("{deletionTime: 10s}");
    rig.edit(50, "{deletionTime: 1h}");
    assert_eq!(rig.at(50).phase, Phase::Completed);
    rig.edit(60, "{deletionTime: 10s, repeat: 2}");
    assert!(rig.grants(60));
    assert_eq!((rig.state.round, rig.end()), (2, Some(70)));
}

#[test]
fn moving_not_after_resumes_only_a_round_that_it_cut_short() {
    for (length, resumes) in [("never", true), ("30s", false)] {
        let mut rig = Rig::started(&format!("{{deletionTime: {length}, notAfter: '2027-01-04 10:01'}}"));
        assert_eq!(rig.at(70).phase, Phase::Completed);
        rig.edit(80, &format!("{{deletionTime: {length}, notAfter: '2027-01-04 10:05'}}"));
        assert_eq!(rig.grants(80), resumes);
    }
}

#[test]
fn an_edit_in_an_outage_cannot_reopen_a_window_that_had_closed() {
    let mut rig = Rig::started("{deletionTime: 10s}");
    rig.crash();
    rig.edit(50, "{deletionTime: 1h}");
    assert_eq!(rig.at(60).phase, Phase::Completed);

    // The API server's record of when an edit was made can be too early, so it is never enough to reopen one.
    for (before, edited) in
        [("{deletionTime: 10s}", 5), ("{triggers: [{kind: Time, value: 10s}], deletionTime: 10s}", 50)]
    {
        let mut rig = Rig::started(before);
        rig.crash();
        rig.edit(edited, &before.replace("deletionTime: 10s", "deletionTime: 1h"));
        assert_eq!(rig.at(60).phase, Phase::Completed, "{before}");
    }
}

#[test]
fn an_edit_in_an_outage_resumes_from_when_it_was_made() {
    let mut rig = Rig::started("{deletionTime: 10s}");
    rig.crash();
    rig.edit(50, "{deletionTime: 10s, repeat: 2}");
    assert!(rig.grants(55));
    assert_eq!(rig.end(), Some(60));
}

#[test]
fn the_schedule_runs_on_while_suspended_or_invalid() {
    for interruption in ["{deletionTime: 100s, suspend: true}", "{deletionTime: soon}"] {
        let mut rig = Rig::started("{deletionTime: 100s}");
        rig.edit(10, interruption);
        assert!(!rig.grants(10));
        rig.edit(20, "{deletionTime: 100s}");
        assert!(rig.grants(20));
        assert_eq!(rig.end(), Some(100));
    }
}

#[test]
fn a_delegation_that_was_never_valid_is_armed_by_its_mending() {
    let mut rig = Rig::with(super::spec(&super::yaml("{deletionTime: soon}")), super::t(0));
    assert_eq!(rig.at(0).phase, Phase::Invalid);
    rig.edit(500, "{deletionTime: 10s}");
    assert!(rig.grants(500));
    assert_eq!(rig.end(), Some(510));
}

#[test]
fn fewer_rounds_or_a_later_start_close_the_window() {
    for edit in ["{repeat: 1, deletionTime: 10s}", "{repeat: 3, deletionTime: 10s, notBefore: '2027-02-01'}"] {
        let mut rig = Rig::started("{repeat: 3, deletionTime: 10s}");
        rig.edit(15, edit);
        assert!(!rig.grants(15), "{edit}");
    }
}

#[test]
fn revocation_outlasts_the_field() {
    let mut rig = Rig::started("{deletionTime: never}");
    rig.edit(1, "{deletionTime: never, revoked: true}");
    rig.edit(2, "{deletionTime: never, repeat: 9}");
    assert_eq!(rig.at(2).phase, Phase::Revoked);
}
