//! Who may answer a request, and what else an answer may hold.

use super::{
    policy::{CONTROLLERS_RIGHT, IS_CONTROLLER, Policy, owners, require, require_on_policy, same_accept},
    steering::only_what_the_job_needs,
};
use crate::{
    api::{API_VERSION, GROUP},
    cluster::resource::DELEGATIONS,
    engine::rbac::identity::{NAME_EACH_PERSON, aws_session_expression},
};

const NEEDED: &str = "`delete` on delegationapprovals";

pub fn approvals() -> Policy {
    let approves = "variables.written && object.spec.decision == 'Approve'";
    // With any other owner, it would go while its request stays, or hold up that owner's deletion.
    let is_its_request = format!(
        "owner.apiVersion == '{API_VERSION}' && owner.kind == '{}' && owner.name == object.spec.delegation.name
        && owner.uid == object.spec.delegation.uid && !owner.?blockOwnerDeletion.orValue(false)",
        DELEGATIONS.kind
    );
    let mut validations = vec![
        require_on_policy("!variables.written", "object.spec.policy.name", "approve", "answer"),
        require(
            "!variables.written || object.spec.approver == request.userInfo.username",
            "You may answer only in your own name: spec.approver must be your own user name.",
        ),
        require(
            &format!(
                "!({approves}) || dyn(object.spec.judgedSpec).?requester.orValue('') != request.userInfo.username"
            ),
            "You may not approve your own request: someone else must.",
        ),
        require(
            &format!("!({approves}) || !request.userInfo.username.matches('{}')", aws_session_expression()),
            &format!(
                "Your user name is made up for one session, or is shared, so it cannot show that you are not the requester. To approve, {NAME_EACH_PERSON}."
            ),
        ),
        require(
            "object == null || oldObject == null || object.spec == oldObject.spec",
            "An approval cannot be changed: make another.",
        ),
        // The garbage collector would delete a denial whose owner had been swapped for one that is gone.
        require(
            &format!(
                "object == null || oldObject == null || {} == {} || {IS_CONTROLLER}",
                owners("object"),
                owners("oldObject")
            ),
            &format!("Only the controller may change the owner of an approval: {CONTROLLERS_RIGHT}."),
        ),
        require(
            &format!(
                "object != null || oldObject.spec.decision == 'Approve' || has(namespaceObject.metadata.deletionTimestamp) || {IS_CONTROLLER}"
            ),
            &format!("Only the controller may delete a denial: {CONTROLLERS_RIGHT}."),
        ),
        require(
            &format!("oldObject != null || {}.all(owner, {is_its_request}) || variables.mayDelete", owners("object")),
            &format!(
                "To give an answer any owner but its request you need {NEEDED}: correct metadata.ownerReferences."
            ),
        ),
    ];
    validations.extend(only_what_the_job_needs("oldObject != null || variables.mayDelete", "true", NEEDED));
    Policy {
        name: "sad-approvals",
        group: GROUP,
        resources: &["delegationapprovals"],
        operations: &["CREATE", "UPDATE", "DELETE"],
        condition: None,
        variables: vec![
            ("written", format!("object != null && (oldObject == null || !({}))", same_accept())),
            ("mayDelete", "authorizer.requestResource.check('delete').allowed()".into()),
        ],
        validations,
    }
}
