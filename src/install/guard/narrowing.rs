//! The updates of a delegation that can give nobody anything, and so need none of its author's rights.

use serde_json::json;

use super::{
    policy::{IS_CONTROLLER, annotation, owners, same_accept},
    steering::steers_nothing,
};
use crate::{api::RESTORE_POINT, engine::common::limits::OVER_LIMIT};

const NEW: &str = "dyn(object.spec)";
const OLD: &str = "dyn(oldObject.spec)";
const IS_SUSPENDED: &str = "object.spec.?suspend.orValue(false)";
const WAS_SUSPENDED: &str = "oldObject.spec.?suspend.orValue(false)";
pub const IS_REVOKED: &str = "object.spec.?revoked.orValue(false)";
const TO: &str = "object.spec.destinationSubjects";
const WAS_TO: &str = "oldObject.spec.destinationSubjects";
const OUT: &str = "object.spec.?revokedSubjects.orValue([])";
const WAS_OUT: &str = "oldObject.spec.?revokedSubjects.orValue([])";

/// The reasons of a delegation that may start to lend once a destination is taken out of it.
const HELD_BACK: [&str; 5] = ["InvalidSpec", "OutsidePolicy", "TooManySubjects", OVER_LIMIT, "Quarantined"];

/// Whether an update suspends, revokes, removes or revokes destinations, or leaves the spec alone, and does no more.
pub fn only_takes_away() -> String {
    let only_removes_destinations =
        format!("({TO} == {WAS_TO} || (size({TO}) < size({WAS_TO}) && {TO}.all(subject, subject in {WAS_TO})))");
    let only_adds_revoked_subjects =
        format!("({OUT} == {WAS_OUT} || (size({OUT}) > size({WAS_OUT}) && {}))", keeps_revoked_subjects());
    [
        changes_only(&["suspend", "revoked", "destinationSubjects", "revokedSubjects"]),
        does_not_resume(),
        only_removes_destinations,
        only_adds_revoked_subjects,
        starts_nothing(),
        // A change to `accept` asks for the whole spec to be judged.
        format!("({IS_REVOKED} || {})", same_accept()),
        leaves_metadata_alone(),
    ]
    .join(" && ")
}

/// It compares every other field, so that one added later is guarded without being named here.
pub fn changes_only(fields: &[&str]) -> String {
    let fields = json!(fields);
    format!(
        "{NEW}.all(key, key in {fields} || {NEW}[?key] == {OLD}[?key]) && {OLD}.all(key, key in {fields} || key in {NEW})"
    )
}

pub fn does_not_resume() -> String {
    format!("({IS_SUSPENDED} || !{WAS_SUSPENDED})")
}

pub fn keeps_revoked_subjects() -> String {
    format!("{WAS_OUT}.all(subject, subject in {OUT})")
}

/// Whether having fewer subjects cannot be what lets it lend.
fn starts_nothing() -> String {
    let has_same_subjects = format!("({TO} == {WAS_TO} && {OUT} == {WAS_OUT})");
    // Any other change could bring a request back to a spec that was once approved.
    let account = "'system:serviceaccount:' + dyn(it)[?'namespace'].orValue(request.namespace) + ':' + it.name";
    let user_name = format!("(it.kind == 'User' ? it.name : it.kind == 'ServiceAccount' ? {account} : '')");
    let shuts_out_its_requester = format!("{OUT}.exists(it, {user_name} == object.spec.requester)");
    let conditions = "oldObject.?status.?conditions.orValue([])";
    let lends_already = format!("{conditions}.exists(it, it.type == 'Active' && it.status == 'True')");
    let is_judged = "oldObject.?status.?observedGeneration.orValue(0) == oldObject.metadata.generation";
    let is_held_back = format!("{conditions}.exists(it, it.reason in {})", json!(HELD_BACK));
    format!(
        "({has_same_subjects} || {IS_SUSPENDED} || {IS_REVOKED}
        || (has(object.spec.policy) ? {shuts_out_its_requester} : {lends_already} || ({is_judged} && !{is_held_back})))"
    )
}

fn leaves_metadata_alone() -> String {
    let is_going = "has(oldObject.metadata.deletionTimestamp)";
    // An owner ends a delegation by being deleted, so taking one off gives time, and so does adding a second.
    let keeps_owners = format!("(size({old}) == 0 || {old} == {})", owners("object"), old = owners("oldObject"));
    let revokes = format!("{IS_REVOKED} && !oldObject.spec.?revoked.orValue(false)");
    // No sync owns a request, and nothing that its requester has put on it may stand in the way of ending it.
    let keeps_restore_point =
        format!("{} == {}", annotation("object", RESTORE_POINT), annotation("oldObject", RESTORE_POINT));
    let of_request = format!("{IS_REVOKED} || ({keeps_owners} && {keeps_restore_point})");
    let of_other = format!("{keeps_owners} && {}", steers_nothing(&revokes));
    format!("({is_going} || {IS_CONTROLLER} || (has(object.spec.policy) ? {of_request} : {of_other}))")
}
