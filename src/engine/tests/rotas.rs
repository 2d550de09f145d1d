//! Teams with rotas: as destinations, and as those whom a policy approves.

use jiff::SignedDuration;
use serde_json::json;

use super::{Rig, t, yaml};
use crate::{
    api::{Phase, RotaStatus, Shift},
    engine::{
        common::fault::Findings,
        decide::{Context, Verdict, decide},
        spec::{approval::Approval, policy::Policy},
        world::team::Team,
    },
};

const STANDING: &str = "{destinationSubjects: [{kind: Team, name: sre}], deletionTime: never}";
const REQUEST: &str = "{policy: p, requester: alice, deletionTime: 1000s}";

impl Rig {
    /// The Team `sre`, whose calendar was read at `read`, and stands for an hour.
    fn rota(&mut self, read: i64, shifts: &[(&str, i64, i64)]) {
        let spec = "{users: [lead], rota: {calendarSecretRef: {name: a}, people: [{user: alice}, {user: bob}, {user: lead}], maxAge: 1h}}";
        let mut team = Team::compile(serde_saphyr::from_str(spec).unwrap(), t(-9), &mut Findings::default());
        let shifts = shifts
            .iter()
            .map(|(user, start, end)| Shift { user: (*user).into(), start: t(*start), end: t(*end) })
            .collect();
        team.take_shifts(Some(&RotaStatus {
            secret: "a".into(),
            read_at: Some(t(read)),
            shifts,
            ..RotaStatus::default()
        }));
        self.snapshot.teams.insert("sre".into(), team);
    }

    fn requested(approvals: u32, shifts: &[(&str, i64, i64)]) -> Self {
        let mut rig = Self::new(REQUEST);
        let mut spec = yaml(
            "{origins: [{kind: Role, name: reader}], namespaces: [dev], maxDuration: 3h, autoApprove: {teams: [sre]}}",
        );
        spec["approvals"] = json!(approvals);
        let policy = Policy::compile(serde_json::from_value(spec).unwrap(), "p", t(-9), &mut Findings::default());
        rig.snapshot.policies.insert("p".into(), policy);
        rig.rota(0, shifts);
        rig
    }

    /// Decides twice, since a request's window is stored before it is granted.
    fn request_at(&mut self, seconds: i64) -> Verdict {
        self.at(seconds);
        let context = Context { stored_window: self.state.window().map(|window| window.due), ..Context::default() };
        decide(&self.delegation, &mut self.state, &self.snapshot, &context, t(seconds)).unwrap()
    }

    fn approve(&mut self, seconds: i64) {
        let (request, policy) = (json!({"name": self.delegation.name, "uid": "uid"}), json!({"name": "p", "uid": "p"}));
        let spec = json!({"delegation": request, "policy": policy, "judgedSpec": self.delegation.spec, "approver": "lead", "decision": "Approve"});
        let approval = Approval::new(serde_json::from_value(spec).unwrap(), "dev", t(seconds));
        self.snapshot.set_approval(&"uid".into(), &"a".into(), Some(approval.into()));
    }
}

/// Each binding, as `WHO` or `WHO<EXPIRY`.
fn held(verdict: &Verdict) -> String {
    let each = verdict.bindings.iter().map(|(_, grant)| {
        let end = grant.expires().map(|end| format!("<{}", t(0).duration_until(end).as_secs()));
        format!("{}{}", crate::text::some(&*grant.subjects, 9), end.unwrap_or_default())
    });
    each.collect::<Vec<_>>().join(" ")
}

#[test]
fn each_person_has_a_binding_that_ends_with_their_shift_and_each_handover_is_an_alarm() {
    let mut rig = Rig::new(STANDING);
    rig.rota(
        0,
        &[("alice", -5, 10), ("alice", 10, 20), ("bob", 20, 30), ("lead", 0, 15), ("mallory", 0, 99), ("bob", 50, 40)],
    );
    let first = rig.at(0);
    assert_eq!(held(&first), "lead alice<20");
    assert_eq!(rig.at(15).wake, Some(t(20)));
    let second = rig.at(20);
    assert_eq!((held(&second), second.wake), ("lead bob<30".into(), Some(t(30))));
    assert!(first.bindings[0] == second.bindings[0] && first.bindings[1].0 != second.bindings[1].0);
    assert_eq!(held(&rig.at(45)), "lead");
    rig.edit(46, "{destinationSubjects: [{kind: Team, name: sre}], notAfter: '2027-01-04T10:01:00Z', revokedSubjects: [{kind: User, name: bob}]}");
    rig.rota(46, &[("alice", 0, 99), ("bob", 0, 99)]);
    assert_eq!(held(&rig.at(46)), "lead<60 alice<60");
}

#[test]
fn shifts_stand_until_max_age_and_a_fetch_seldom_moves_a_binding() {
    let (mut rig, mut ends) = (Rig::new(STANDING), Vec::new());
    for read in (0..1_800).step_by(60) {
        rig.rota(read, &[("alice", 0, 99_999)]);
        ends.push(held(&rig.at(read)));
    }
    ends.dedup();
    assert_eq!(ends, ["lead alice<3600", "lead alice<4500"]);
    assert_eq!(rig.at(1_741).wake, Some(t(3_540)));
    assert_eq!([3_540, 5_339, 5_340].map(|at| held(&rig.at(at))), ["lead alice<5340", "lead alice<5340", "lead"]);
    assert!(rig.at(5_340).problems.iter().any(|problem| problem.reason == "CalendarNotRead"));
    rig.rota(9_999, &[("alice", 0, 99_999)]);
    assert_eq!(held(&rig.at(5_400)), "lead");
}

#[test]
fn a_clock_that_was_stepped_back_starts_no_shift_early() {
    let mut rig = Rig::started(STANDING);
    rig.rota(0, &[("alice", 50, 200)]);
    let context = Context { skew: SignedDuration::from_secs(100), ..Context::default() };
    let verdict = decide(&rig.delegation, &mut rig.state, &rig.snapshot, &context, t(110)).unwrap();
    assert_eq!((held(&verdict), verdict.wake), ("lead".into(), Some(t(150))));
}

#[test]
fn a_members_request_follows_her_shift_and_never_comes_back() {
    for approvals in [0, 1] {
        let mut rig = Rig::requested(approvals, &[("alice", -5, 100)]);
        let first = rig.request_at(0);
        assert_eq!((held(&first), first.breaks_glass), ("alice<100".into(), false));
        assert_eq!(first.request.unwrap().auto_approved_team, "sre");
        rig.rota(1, &[("alice", -5, 200), ("alice", 300, 2_000)]);
        assert_eq!(held(&rig.request_at(1)), "alice<200");
        // No controller sees the gap.
        rig.crash();
        assert_eq!(rig.request_at(301).phase, Phase::Completed);

        let mut rig = Rig::requested(approvals, &[("alice", -5, 5_000)]);
        assert_eq!(held(&rig.request_at(0)), "alice<1000");
        let team = rig.snapshot.teams.remove("sre").unwrap();
        assert_eq!(held(&rig.request_at(1)), "");
        rig.snapshot.teams.insert("sre".into(), team);
        assert_eq!(held(&rig.request_at(2)), "alice<1000");
        rig.rota(3, &[("bob", -5, 5_000)]);
        assert_eq!(rig.request_at(3).phase, Phase::Completed);
    }
}

#[test]
fn anyone_else_waits_for_a_shift_or_an_approver_whose_word_outlasts_it() {
    assert!(Rig::requested(0, &[("bob", 0, 99)]).request_at(0).breaks_glass);
    let mut rig = Rig::requested(1, &[("bob", 0, 50), ("alice", 50, 100)]);
    let waiting = rig.request_at(0);
    assert_eq!((waiting.phase, waiting.wake), (Phase::PendingApproval, Some(t(50))));
    assert_eq!(held(&rig.request_at(50)), "alice<100");
    rig.approve(60);
    assert_eq!([60, 150].map(|at| held(&rig.request_at(at))), ["alice<1050"; 2]);

    let mut late = Rig::requested(1, &[("alice", 0, 100)]);
    late.request_at(0);
    late.approve(101);
    assert_eq!(late.request_at(102).phase, Phase::Completed);

    let mut ahead = Rig::requested(1, &[("alice", 0, 100)]);
    ahead.edit(0, "{policy: p, requester: alice, deletionTime: 10s, triggers: [{kind: Time, value: 200s}]}");
    assert_eq!(ahead.request_at(0).phase, Phase::PendingApproval);
}
