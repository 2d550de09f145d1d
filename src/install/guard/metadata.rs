//! What tenants may put on our objects besides a spec, and how large they may make them.

use serde_json::Value;

use super::policy::{IS_CONTROLLER, Policy, owners, require};
use crate::{
    api::{GROUP, HOME_NAMESPACE},
    engine::limits::{EDIT_BYTES, MAX_APPROVAL_BYTES, MAX_METADATA_BYTES, MAX_SPEC_BYTES},
    install::NAME,
};

/// Whether a text, which CEL has made of a value, stands for no more than `most` bytes of JSON. The API server writes
/// some characters as six, and the first test spares ordinary objects the search for them.
fn fits(text: &str, most: &str) -> String {
    format!(
        r"(size({text}) * 6 <= {most} || (size({text}) <= {most}
        && size(bytes({text})) + 5 * size({text}.findAll(r'[<>&]|\\[xabfv]')) <= {most}))"
    )
}

/// A part must fit. One that does not may still shrink, and may grow by a little when access is taken away.
fn size_limit(part: &str, most: &str, stated: usize, cure: &str) -> Value {
    let (new, old) = (format!("variables.{part}"), format!("variables.old_{part}"));
    let expression = format!(
        "{} || (oldObject != null && ((variables.ends && size({new}) <= size({old}) + {EDIT_BYTES})
            || (size({new}) <= size({old}) && !{}) || {IS_CONTROLLER}))",
        fits(&new, most),
        fits(&old, most),
    );
    let stated = stated / 1024;
    require(
        &expression,
        &format!(
            "The {part} is past the limit of {stated} KiB, which leaves room for the status and for a revocation: {cure}."
        ),
    )
}

pub fn metadata() -> Policy {
    let text = |value: &str| format!("'%s'.format([{value}])");
    let turns_on = |field: &str| {
        format!("(dyn(object.spec).?{field}.orValue(false) && !dyn(oldObject.spec).?{field}.orValue(false))")
    };
    let destinations = |object: &str| format!("size(dyn({object}.spec).?destinationSubjects.orValue([]))");
    let is_approval = "request.resource.resource == 'delegationapprovals'";
    Policy {
        name: "sad-metadata",
        group: GROUP,
        resources: &["subjectaccessdelegations", "delegationapprovals", "workspaces"],
        operations: &["CREATE", "UPDATE"],
        // It passes each check anyway, and makes half of all writes.
        condition: Some(format!("request.userInfo.username != 'system:serviceaccount:{HOME_NAMESPACE}:{NAME}'")),
        variables: vec![
            ("metadata", text("object.metadata")),
            ("old_metadata", text("oldObject.metadata")),
            ("spec", text("object.spec")),
            ("old_spec", text("oldObject.spec")),
            ("most", format!("{is_approval} ? {MAX_APPROVAL_BYTES} : {MAX_SPEC_BYTES}")),
            (
                "ends",
                format!(
                    "{} || {} || {} < {}",
                    turns_on("revoked"),
                    turns_on("suspend"),
                    destinations("object"),
                    destinations("oldObject")
                ),
            ),
        ],
        validations: vec![
            size_limit(
                "metadata",
                &MAX_METADATA_BYTES.to_string(),
                MAX_METADATA_BYTES,
                "remove labels, annotations or managedFields",
            ),
            size_limit("spec", "variables.most", MAX_SPEC_BYTES, "make it smaller"),
            // The garbage collector deletes what names an owner that is gone.
            require(
                &format!(
                    "{}.all(owner, oldObject != null && owner in {}) || ({is_approval} && oldObject == null)
                    || authorizer.requestResource.check('delete').allowed()",
                    owners("object"),
                    owners("oldObject")
                ),
                "To give this an owner you need `delete` on it, since it is deleted with its owner.",
            ),
        ],
        ..Policy::default()
    }
}
