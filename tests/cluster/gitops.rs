//! Delegations that are kept in git, and applied again and again.

use serde_json::{Value, json};

use crate::{guard::refused, scene::Scene};

const THREE: &str =
    "{destinationSubjects: [{kind: User, name: $-alice}, {kind: User, name: $-bob}, {kind: User, name: $-carol}]}";

#[test]
fn a_subject_stays_revoked_when_the_manifest_is_applied_again() {
    for apply in ["apply --server-side --field-manager=argocd-controller", "apply --field-manager=argocd-controller"] {
        let s = Scene::shared();
        let manifest = s.delegation("shared", THREE);
        let sync = || s.plane.kubectl().feed(&format!("{apply} -f -"), manifest.to_string().as_bytes()).ok();
        sync();
        s.allowed("$-alice");
        for subject in ["$-alice", "$-carol"] {
            let run = s.sad().run(&s.text(&format!("revoke --subject {subject} -n $")));
            assert!(
                run.stderr.contains("argocd-controller, whose copy is now out of date") && run.ok().contains("Removed")
            );
        }
        sync();
        assert_eq!(s.status(&manifest)["phase"], "Active");
        ["$-alice", "$-carol"].iter().for_each(|question| s.denied(question));
        assert!(
            s.can("$-bob") && s.sad().run(&s.text("explain shared -n $")).ok().contains(&s.text("revoked: $-alice"))
        );

        s.sad().run(&s.text("revoke shared -n $")).ok();
        sync();
        assert_eq!(s.status(&manifest)["phase"], "Revoked");
    }
}

#[test]
fn a_revoked_subject_is_left_out_of_a_team_and_a_wildcard_with_or_without_a_controller() {
    let s = Scene::alone();
    let controller = s.launch().start();
    s.create("Team", "/$", "spec: {users: [$-alice, $-bob, $-carol]}");
    s.bind("named", "Role/none", "{kind: User, name: $-alice}, {kind: User, name: $-bob}, {kind: User, name: $-carol}");
    s.role("services", "get", "services");
    s.lend("team", "{destinationSubjects: [{kind: Team, name: $}]}");
    s.lend("wild", "{originSubject: {kind: Role, name: services}, destinationSubjects: [{kind: User, name: '$-*'}]}");
    let check = |name: &str, holds: bool| {
        let questions = [format!("$-{name}"), format!("$-{name} get services")];
        questions.iter().for_each(|question| if holds { s.allowed(question) } else { s.denied(question) });
    };
    check("alice", true);
    assert!(!s.sad().run(&s.text("revoke --subject $-alice -n $")).ok().contains("may still hold"));
    check("alice", false);
    assert!(!s.sad().run(&s.text("list --subject $-alice -n $")).stdout.contains("Role/"));
    controller.stop();
    s.sad().run(&s.text("revoke --subject $-bob -n $")).ok();
    check("bob", false);
    check("carol", true);
}

#[test]
fn anyone_may_add_to_revoked_subjects_and_only_an_author_may_take_one_out() {
    let s = Scene::shared();
    let (alice, delegation) = (s.patcher("$-alice"), s.lend("shared", THREE));
    let set = |names: &[String]| {
        let list: Value = names.iter().map(|name| json!({"kind": "User", "name": s.text(name)})).collect();
        alice.try_patch(&delegation, &json!({"spec": {"revokedSubjects": list}}))
    };
    set(&["$-bob".into()]).unwrap();
    s.denied("$-bob");
    refused(set(&[]), "you need `bind`");
    refused(set(&["$-x".into(), "$-y".into()]), "you need `bind`");
    refused(alice.try_patch(&delegation, &json!({"spec": {"revokedSubjects": null}})), "you need `bind`");

    // Filling the list keeps out no revocation.
    set(&(0..255).map(|index| format!("nobody{index}")).chain(["$-bob".into()]).collect::<Vec<_>>()).unwrap();
    let run = s.sad().run(&s.text("revoke --subject $-alice -n $"));
    assert!(run.stderr.contains("now suspended") && run.ok().contains("Removed"));
    s.edit(&delegation, "{suspend: false, revokedSubjects: null}");
    s.allowed("$-bob");
    assert!(!s.can("$-alice"));
}

#[test]
fn a_dry_run_prints_a_manifest_that_can_be_applied() {
    let s = Scene::shared();
    let print = || s.sad().run(&s.text("grant --role reader --to $-alice --for 1h --dry-run -n $")).ok();
    assert_eq!(print(), print());
    s.plane.kubectl().feed("apply -f -", print().as_bytes()).ok();
    s.allowed("$-alice");
}

#[test]
fn a_subject_is_revoked_from_what_is_invalid_for_now_and_a_requester_cannot_undo_it() {
    let s = Scene::shared();
    s.create("Team", "/$", "spec: {users: [$-alice, $-bob]}");
    let broken = s.lend("broken", "{destinationSubjects: [{kind: Team, name: $}], timeZone: Nowhere}");
    crate::requests::policy(&s, "{approvals: 0}");
    let request = crate::requests::ask(&s, "page", "{}");
    s.user("$-alice").patch(&request, &s.yaml(&format!("spec: {THREE}")));
    s.phase(&request, "Invalid");
    s.sad().run(&s.text("revoke --subject $-alice -n $")).ok();
    s.edit(&broken, "{timeZone: null}");
    s.allowed("$-bob");
    assert!(!s.can("$-alice") && s.status(&request)["phase"] == "Revoked");
}
