//! Who counts as the controller, and who as one person.

use serde_json::json;

use super::{policy, stored};
use crate::{guard::refused, scene::Scene};

#[test]
fn a_right_to_every_custom_resource_and_its_status_does_not_make_a_controller() {
    let s = Scene::shared();
    let verbs = "verbs: [update, create, patch, delete, get, list]";
    s.empower("/$-azure", "$-azure", &format!("{{apiGroups: [authz.sad], resources: ['*'], {verbs}}}"));
    s.bind("admin", "ClusterRole/admin", "{kind: User, name: $-azure}");
    s.allowed("$-azure patch rolebindings.rbac.authorization.k8s.io");
    let (azure, team) = (s.user("$-azure"), s.create("Team", "/$", "spec: {users: [$-admin]}"));
    let delegation = s.lend("admins", "{originSubject: {kind: ClusterRole, name: view}, clusterWide: false, destinationSubjects: [{kind: Team, name: $}]}");
    s.allowed("$-admin");
    refused(azure.try_patch(&team, &s.yaml("spec: {users: [$-admin, $-azure]}")), "`escalate` on clusterroles");
    refused(azure.try_patch(&team, &s.yaml("status: {seal: forged}")), "Only the controller");
    refused(azure.try_patch(&delegation, &s.yaml("status: {phase: Completed}")), "Only the controller");
    refused(azure.try_patch(&s.copies(&delegation)[0], &s.yaml("metadata: {labels: null}")), "Only the controller");
    refused(
        azure.try_create(&s.object(
            "DelegationPolicy",
            "/$",
            "spec: {origins: [{kind: Role, name: a}], namespaces: [a], maxDuration: 1h}",
        )),
        "`escalate`",
    );

    // The controller itself has no need to change what a Team means, under any name.
    s.bind("/$-second", "ClusterRole/sad:controller", "{kind: User, name: $-second}, {kind: User, name: $-azure}");
    s.allowed("$-second bind clusterroles.rbac.authorization.k8s.io *");
    s.user("$-second").patch(&delegation, &s.yaml("status: {nextChange: soon}"));
    refused(azure.try_patch(&team, &s.yaml("spec: {users: [$-azure]}")), "`escalate` on clusterroles");
    s.admin.delete(&s.object("ClusterRoleBinding", "/$-second", "{}"));

    // The garbage collector still does its part.
    s.admin.must("DELETE", &testbed::path_of(&team).1, &json!({"propagationPolicy": "Foreground"}));
    testbed::eventually("it is gone", || s.admin.reread(&team).is_none());
}

/// OpenShift refuses a token whatever its scopes leave out, so a requester can hide her verb `request` from the guard.
#[test]
fn a_token_that_is_scoped_to_a_role_is_held_to_the_job_of_a_requester() {
    let s = Scene::shared();
    s.patcher("$-scoped");
    s.lend("rota", "{}");
    let revoke = |scope: &str| {
        let extra = json!({"scopes.authorization.openshift.io": [s.text(scope)]});
        let kubectl = s.plane.kubectl().env("KUBECONFIG", s.plane.kubeconfig_with_extra(&s.text("$-scoped"), &extra));
        kubectl.run(&s.text(r#"patch sad rota -n $ --type merge -p {"spec":{"revoked":true}}"#))
    };
    revoke("role:sad:controller:$").refused("may change only their own requests");
    assert!(s.can("$-rota"));
    revoke("user:full").ok();
    s.denied("$-rota");
}

#[test]
fn a_session_or_a_shared_name_cannot_approve_and_is_warned_when_it_asks() {
    let s = Scene::shared();
    let name = |session: &str| format!("arn:aws:sts::123456789012:assumed-role/$/{session}");
    let [first, second, shared, ann] =
        ["botocore-session-1798000000", "botocore-session-1798003600", "EKSGetTokenAuth", "ann"].map(name);
    policy(
        &s,
        &format!("--requester {first} --requester {shared} --approver {second} --approver {shared} --approver {ann}"),
    );
    let another = s
        .sad()
        .run(&s.text(&format!("policy create $-b -n $ --role reader --max 1h --requester {ann} --approver {second}")));
    assert!(another.stderr.contains("cannot approve"), "{another:?}");
    let sad = |user: &str, arguments: &str| s.sad_as(user).run(&s.text(&format!("{arguments} -n $")));
    for (user, name, words) in [(&first, "session", "made up for one session"), (&shared, "shared", "is shared")] {
        let run = sad(user, &format!("request --policy $ --for 1h --no-wait --name {name}"));
        assert!(run.stderr.contains(words) && run.stderr.contains("role_session_name"), "{run:?}");
        run.ok();
        assert!(stored(&s, name)["status"]["warnings"][0].as_str().unwrap().contains(words));
    }
    for approver in [&second, &shared] {
        assert!(sad(approver, "approve session").refused("cannot show that you are not").contains("role_session_name"));
    }
    assert!(!s.can(&first));
    sad(&second, "deny shared").ok();
    assert!(sad(&ann, "approve session").ok().contains("made up for one session"));
    s.allowed(&first);
}
