//! `managedFields`: the API server's record of which manager owns which field.
//!
//! A sync removes a field that git has dropped only if the sync's manager is its one owner. So with an owner more or
//! fewer the field stays, and a revocation that the sync's manager comes to own is removed. Any writer may take any
//! manager's name, and may rewrite the whole record. The API server then adds only what her write really changes.

use super::policy::{NEW_METADATA as NEW, OLD_METADATA as OLD, list_in};
use crate::api::LAST_APPLIED;

/// The API server keeps this many managers that have updated, and merges older ones under the next name.
const MOST_UPDATERS: usize = 10;
const MERGED: &str = "ancient-changes";
/// It keeps every manager that has applied. Someone who is no author may bring those up to this many.
const MOST_APPLIERS: usize = 8;
/// She may bring the claims on labels and annotations up to this many. A claim need not be of a key that exists, and
/// comparing many thousands would cost more than an expression may, which would refuse the next revocation.
const MOST_CLAIMS: usize = 512;

/// Whether the entries `one` and `other` are of the same manager.
const IS_SAME_MANAGER: &str =
    "['manager', 'operation', 'apiVersion', 'subresource'].all(part, dyn(one)[?part] == dyn(other)[?part])";
/// Whether this write changes the field of the spec that `item` names.
const IS_CHANGED: &str = "dyn(object.spec)[?item.substring(2)] != dyn(oldObject.spec)[?item.substring(2)]";

pub fn entries(metadata: &str) -> String {
    list_in(metadata, "managedFields")
}

fn appliers(metadata: &str) -> String {
    format!("{}.filter(it, it.operation == 'Apply')", entries(metadata))
}

/// What an entry owns of the spec, or of a field of the metadata: a map whose keys are `.`, and `f:` and each name.
fn owned(entry: &str, part: &str) -> String {
    let path = if part == "spec" { "[?'f:spec']".into() } else { format!("[?'f:metadata'][?'f:{part}']") };
    format!("{entry}.?fieldsV1{path}.orValue({{}})")
}

fn number_of_claims(metadata: &str) -> String {
    let [labels, annotations] = ["labels", "annotations"].map(|field| owned("entry", field));
    format!("{}.map(entry, size({labels}) + size({annotations})).sum()", entries(metadata))
}

/// Whether any manager now claims an item of a field of the metadata.
pub fn is_claimed(field: &str, item: &str) -> String {
    format!("{}.exists(entry, ({item}) in {})", entries(NEW), owned("entry", field))
}

/// Whether each of the writer's own changes is claimed. She can make the API server fail at its bookkeeping, which then
/// leaves the record as it was. She can also have it drop her entry as it merges managers. So where it may have merged
/// any, a change to the spec must be claimed, which only her entry can do.
pub fn is_recorded() -> String {
    let (new, old) = (entries(NEW), entries(OLD));
    let merges_none = format!("size({new}.filter(it, it.operation == 'Update')) < {MOST_UPDATERS}");
    let claims_a_change = format!(
        "oldObject != null && ['f:revoked', 'f:suspend', 'f:destinationSubjects', 'f:revokedSubjects'].exists(item,
        {IS_CHANGED} && {new}.exists(entry, item in {spec} && size({spec}[item]) == 0))",
        spec = owned("entry", "spec")
    );
    format!("(size({new}) > 0 && {new} != {old} && ({merges_none} || ({claims_a_change})))")
}

/// Once the record is cleared, the API server does not start another.
pub fn stays_tracked() -> String {
    format!("(size({}) > 0 || size({}) == 0)", entries(NEW), entries(OLD))
}

/// Whether each tool that applies the whole manifest is still on record, so that `sad prune` leaves it to that tool.
pub fn keeps_appliers() -> String {
    let [did, does] = ["one", "other"].map(|entry| format!("'f:originSubject' in {}", owned(entry, "spec")));
    format!("{}.all(one, !({did}) || {}.exists(other, {does} && {IS_SAME_MANAGER}))", appliers(OLD), entries(NEW))
}

/// Whether all that this write does not change has the owners that it had. Each `key` of a label or an annotation for
/// which its test holds is left out.
pub fn keeps_ownership(is_free_label: &str, is_free_annotation: &str) -> String {
    let for_key = |test: &str| format!("[item.substring(2)].all(key, {test})");
    let parts = [
        ("spec", IS_CHANGED.to_owned()),
        ("labels", for_key(is_free_label)),
        ("annotations", for_key(is_free_annotation)),
        ("finalizers", "false".to_owned()),
    ];
    let is_within = |these: &str, those: &str| {
        let each_part = parts.iter().map(|(part, is_free)| {
            let (ones, others) = (owned("one", part), owned("other", part));
            let is_merged_from = format!(
                "one.?manager.orValue('') == '{MERGED}' && one.operation == 'Update' && other.operation == 'Update'"
            );
            format!(
                "{ones}.all(item, item == '.' || {is_free} || {those}.exists(other,
                item in {others} && (({is_merged_from}) || ({IS_SAME_MANAGER} && {others}[item] == {ones}[item]))))"
            )
        });
        format!("{these}.all(one, one in {those} || ({}))", each_part.collect::<Vec<_>>().join(" && "))
    };
    let (applying, were_applying) = (appliers(NEW), appliers(OLD));
    let (claims, old_claims) = (number_of_claims(NEW), number_of_claims(OLD));
    [
        stays_tracked(),
        format!("({claims} <= {MOST_CLAIMS} || {claims} <= {old_claims})"),
        format!("(size({applying}) <= {MOST_APPLIERS} || size({applying}) <= size({were_applying}))"),
        is_within(&entries(NEW), &entries(OLD)),
        // A manager that has only updated removes nothing, so it makes no difference what it loses.
        is_within(&were_applying, &entries(NEW)),
        gives_no_sync_a_change(),
    ]
    .join(" && ")
}

fn gives_no_sync_a_change() -> String {
    let ones = owned("one", "spec");
    let applies_manifest = format!("one.operation == 'Apply' && 'f:originSubject' in {ones}");
    // When kubectl first applies on the server's side, it takes over all that these own.
    let is_client_side_apply = format!(
        "one.?manager.orValue('') == 'kubectl-client-side-apply' || 'f:{LAST_APPLIED}' in {}",
        owned("one", "annotations")
    );
    format!(
        "{}.all(one, !(({applies_manifest}) || {is_client_side_apply}) || {ones}.all(item, item == '.' || !({IS_CHANGED})))",
        entries(NEW)
    )
}
