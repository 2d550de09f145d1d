//! What tenants may put on our objects besides a spec, and how large they may make them.

use serde_json::Value;

use super::policy::{IS_CONTROLLER, Policy, owners, require};
use crate::{
    api::{GROUP, HOME_NAMESPACE},
    engine::common::limits::{EDIT_BYTES, MAX_APPROVAL_BYTES, MAX_METADATA_BYTES, MAX_SPEC_BYTES},
    install::NAME,
};

/// More than this many characters are not searched, which would cost more than an expression may.
const SEARCHED: usize = 500_000;
const MAX_OWNERS: usize = 16;
/// Kubernetes takes 256 KiB, and a restore point must fit.
const MAX_ANNOTATIONS: usize = 252 * 1024;

/// The bytes of JSON that a text stands for, which CEL has made of a value. The API server writes some characters as six.
fn bytes(part: &str) -> String {
    let text = format!("variables.{part}");
    format!(
        r"size({text}) > {SEARCHED} ? size({text}) + 6 * {SEARCHED}
        : size(bytes({text})) + 5 * size({text}.findAll(r'[<>&]|\\[xabfv]'))"
    )
}

/// A part must fit. One that does not may still shrink, and may grow by a little when access is taken away.
fn size_limit(part: &str, most: &str, stated: usize, cure: &str) -> Value {
    let (new, old) = (format!("variables.{part}_bytes"), format!("variables.old_{part}_bytes"));
    // A write that takes a text past what is searched would seem to add millions of bytes.
    let adds_few_characters = format!(
        "size(variables.{part}) > {SEARCHED} && size(variables.{part}) <= size(variables.old_{part}) + {EDIT_BYTES}"
    );
    // The first test spares ordinary objects the search.
    let expression = format!(
        "size(variables.{part}) * 6 <= {most} || {new} <= {most}
        || (oldObject != null && ({new} <= {old} + (variables.ends ? {EDIT_BYTES} : 0)
            || (variables.ends && {adds_few_characters}) || {IS_CONTROLLER}))"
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
            ("metadata_bytes", bytes("metadata")),
            ("old_metadata_bytes", bytes("old_metadata")),
            ("spec_bytes", bytes("spec")),
            ("old_spec_bytes", bytes("old_spec")),
            ("owners", owners("object")),
            ("old_owners", format!("oldObject == null ? [] : {}", owners("oldObject"))),
            ("most", format!("{is_approval} ? {MAX_APPROVAL_BYTES} : {MAX_SPEC_BYTES}")),
            (
                "ends",
                // A requester could add a destination and remove it again without end.
                format!(
                    "{} || {} || (!dyn(object.spec).?policy.hasValue() && {} < {})",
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
            require(
                &format!(
                    "size(variables.metadata) * 4 <= {MAX_ANNOTATIONS} || size(bytes({})) <= {MAX_ANNOTATIONS}
                    || (oldObject != null && object.metadata.?annotations == oldObject.metadata.?annotations)",
                    text("object.metadata.?annotations.orValue({})")
                ),
                &format!("The annotations are past the limit of {} KiB: remove some.", MAX_ANNOTATIONS / 1024),
            ),
            require(
                &format!("size(variables.owners) <= {MAX_OWNERS} || size(variables.owners) <= size(variables.old_owners)"),
                &format!("It has more than {MAX_OWNERS} owners: remove some from metadata.ownerReferences."),
            ),
            // The garbage collector deletes what names an owner that is gone.
            require(
                &format!(
                    "variables.owners == variables.old_owners || variables.owners.all(owner, owner in variables.old_owners)
                    || ({is_approval} && oldObject == null) || authorizer.requestResource.check('delete').allowed()"
                ),
                "To give this an owner you need `delete` on it, since it is deleted with its owner.",
            ),
        ],
    }
}
