//! What `sad:requester` alone lets a person write.
//!
//! RBAC cannot limit `create` and `patch` to one's own requests. So that role also holds the verb [`REQUEST`], and
//! whoever has it, and has neither `update` nor `delete`, is held to the job of asking.

use super::{
    narrowing::{IS_REVOKED, changes_only, does_not_resume, keeps_revoked_subjects},
    policy::{Policy, may_on_policy, owners, require},
    steering::only_what_the_job_needs,
};
use crate::api::{GROUP, REQUEST};

const NEEDED: &str = "`update` on subjectaccessdelegations";
/// On OpenShift a person can scope her token to a role, and so keep `patch` while she hides [`REQUEST`].
const HAS_SCOPED_TOKEN: &str =
    "dyn(request.userInfo).?extra[?'scopes.authorization.openshift.io'].orValue([]).exists(it, it.startsWith('role:'))";

pub fn requesters() -> Policy {
    let may = |verb: &str| format!("authorizer.requestResource.check('{verb}').allowed()");
    let ends_it_as_an_approver = format!(
        "has(oldObject.spec.policy) && {IS_REVOKED} && {} && {}",
        changes_only(&["revoked"]),
        may_on_policy("approve", "oldObject.spec.policy")
    );
    let on_update =
        |holds: &str, message: &str| require(&format!("oldObject == null || {holds} || variables.mayDelete"), message);
    let mut validations = vec![
        require(
            "oldObject != null || has(object.spec.policy) || variables.mayDelete",
            &format!(
                "A requester may create only requests: set spec.policy, as `sad request` does. To create other delegations you need {NEEDED}."
            ),
        ),
        on_update(
            &format!("variables.own || ({ends_it_as_an_approver})"),
            &format!(
                "A requester may change only their own requests. To end other people's access you need {NEEDED}, or `approve` on the policy of their request."
            ),
        ),
        on_update(
            &does_not_resume(),
            "A requester may not unset spec.suspend, since someone else may have set it: make another request.",
        ),
        on_update(
            &keeps_revoked_subjects(),
            "A requester may take nobody out of spec.revokedSubjects: make another request.",
        ),
        on_update(
            // To add one needs `delete`, of anybody.
            &format!("{}.all(owner, owner in {})", owners("oldObject"), owners("object")),
            &format!(
                "To remove any of metadata.ownerReferences you need {NEEDED}. Without it, leave them as they are."
            ),
        ),
    ];
    validations.extend(only_what_the_job_needs("variables.mayDelete", "variables.own", NEEDED));
    Policy {
        name: "sad-requesters",
        group: GROUP,
        resources: &["subjectaccessdelegations"],
        operations: &["CREATE", "UPDATE"],
        condition: Some(format!("!{} && ({} || {HAS_SCOPED_TOKEN})", may("update"), may(REQUEST))),
        variables: vec![
            // The condition cannot afford a third check.
            ("mayDelete", may("delete")),
            ("own", "oldObject == null || oldObject.spec.?requester.orValue('') == request.userInfo.username".into()),
        ],
        validations,
    }
}
