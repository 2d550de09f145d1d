//! The metadata that steers what tools later do to an object, and whether a write leaves it alone.
//!
//! | Part | What it steers |
//! | --- | --- |
//! | Labels | What `kubectl apply --prune` and Argo CD take for theirs |
//! | Annotations with a prefix | What `kubectl apply` removes, how Helm, Flux and Argo CD sync, and how we restore |
//! | Finalizers | Whether a deletion ever ends, and whether it waits for the access to go |
//! | `managedFields` | What a server-side apply removes, and what `sad prune` leaves |
//!
//! The guard sees a write after mutating admission, which may stamp anything on it. A mutator's change must not get a
//! revocation refused. It can be told from the writer's own, since only the writer's are claimed in `managedFields`.

use serde_json::{Value, json};

use super::policy::require;
use crate::api::{ACCEPT, LAST_APPLIED};

const NEW: &str = "dyn(object.metadata)";
/// On a creation, all of it is empty.
const OLD: &str = "(oldObject == null ? dyn({}) : dyn(oldObject.metadata))";
/// Comparing more than these, item by item, could cost more than an expression may.
const MOST_KEYS: usize = 512;
const MOST_MANAGERS: usize = 32;

/// By Kubernetes' convention, a key with no prefix is private to people, and no tool acts on it.
pub const HAS_NO_PREFIX: &str = "!key.contains('/')";

fn map(metadata: &str, field: &str) -> String {
    format!("{metadata}.?{field}.orValue({{}})")
}

fn list(metadata: &str, field: &str) -> String {
    format!("{metadata}.?{field}.orValue([])")
}

fn managers(metadata: &str) -> String {
    list(metadata, "managedFields")
}

/// Whether some entry of `managedFields` claims an item of `field`. `item` is how it would name that.
fn is_claimed(metadata: &str, field: &str, item: &str) -> String {
    format!("{}.exists(entry, entry.?fieldsV1[?'f:metadata'][?'f:{field}'][?({item})].hasValue())", managers(metadata))
}

/// Whether each of the writer's own changes is claimed. She can have the API server skip its bookkeeping, which then
/// leaves `managedFields` as it was.
fn is_recorded() -> String {
    let (new, old) = (managers(NEW), managers(OLD));
    // An object with no `managedFields` gains none, and it must still be possible to revoke it.
    let revokes_untracked =
        format!("oldObject != null && size({old}) == 0 && dyn(object.spec).?revoked.orValue(false)");
    format!("((size({new}) > 0 && {new} != {old}) || ({revokes_untracked}))")
}

/// Whether the writer has left `labels` or `annotations` alone, but for each `key` for which `is_free` holds.
fn keeps_keys(field: &str, is_free: &str) -> String {
    let (new, old) = (map(NEW, field), map(OLD, field));
    let [is_claimed, was_claimed] = [NEW, OLD].map(|metadata| is_claimed(metadata, field, "'f:' + key"));
    // A second edit within a second leaves `managedFields` as it was too.
    let was_a_mutators = format!("key in {old} && size({}) > 0 && !{was_claimed}", managers(OLD));
    // The API server itself rewrites that annotation, unclaimed, from a server-side apply in kubectl's name.
    let is_by_mutator =
        format!("key != '{LAST_APPLIED}' && !{is_claimed} && ({} || ({was_a_mutators}))", is_recorded());
    format!(
        "({new} == {old} || ({new}.all(key, {new}[?key] == {old}[?key] || ({is_free}) || ({is_by_mutator}))
        && {old}.all(key, key in {new} || ({is_free}))))"
    )
}

fn keeps_finalizers() -> String {
    let (new, old) = (list(NEW, "finalizers"), list(OLD, "finalizers"));
    let is_by_mutator = format!("!{} && {}", is_claimed(NEW, "finalizers", r#"'v:"' + name + '"'"#), is_recorded());
    format!(
        "({new} == {old} || ({new}.all(name, name in {old} || ({is_by_mutator})) && {old}.all(name, name in {new})))"
    )
}

/// The fields of the spec that an entry of `managedFields` owns, each as `f:NAME`.
fn owned(entry: &str) -> String {
    format!("{entry}.?fieldsV1[?'f:spec'].orValue({{}})")
}

/// Whether an entry is that of a tool that syncs the whole manifest. Its next sync removes what it owns and git lacks.
fn is_sync(entry: &str) -> String {
    format!(
        "(({entry}.operation == 'Apply' || {entry}.?manager.orValue('') == 'kubectl-client-side-apply') && 'f:originSubject' in {})",
        owned(entry)
    )
}

fn is_same_manager(one: &str, other: &str) -> String {
    format!("{one}.?manager == {other}.?manager && {one}.operation == {other}.operation")
}

/// Whether each field of the spec has the owners that it had, unless this write changes it. With one owner more or one
/// fewer, a field would stay when git drops it.
fn keeps_ownership() -> String {
    let (new, old) = (managers(NEW), managers(OLD));
    let is_changed = "dyn(object.spec)[?field.substring(2)] != dyn(oldObject.spec)[?field.substring(2)]";
    let (ones, others, is_same) = (owned("one"), owned("other"), is_same_manager("one", "other"));
    let is_within = |these: &str, those: &str| {
        format!(
            "{these}.all(one, one in {those} || {ones}.all(field, field == '.' || {is_changed}
            || {those}.exists(other, {is_same} && {others}[?field] == {ones}[?field])))"
        )
    };
    let gives_no_sync_a_change =
        format!("{new}.all(one, !{} || {ones}.all(field, field == '.' || !({is_changed})))", is_sync("one"));
    format!("{} && {} && {gives_no_sync_a_change}", is_within(&new, &old), is_within(&old, &new))
}

/// Whether each tool that syncs it is still on record, so that `sad prune` does not free it to be created again.
fn keeps_syncs() -> String {
    let (new, old, is_same) = (managers(NEW), managers(OLD), is_same_manager("one", "other"));
    format!("{old}.all(one, !{} || {new}.exists(other, {is_same}))", is_sync("one"))
}

/// Whether an update of a delegation, by someone who could not have written it, steers nothing.
pub fn steers_nothing(is_revoked: &str, is_suspended: &str) -> String {
    let is_crowded = format!(
        "[{NEW}, {OLD}].exists(it, size({}) + size({}) + size({}) > {MOST_KEYS} || size({}) > {MOST_MANAGERS})",
        map("it", "labels"),
        map("it", "annotations"),
        list("it", "finalizers"),
        managers("it")
    );
    let only_ends = format!(
        "({is_revoked} || {is_suspended}) && ['labels', 'annotations', 'finalizers'].all(field, {NEW}[?field] == {OLD}[?field])"
    );
    let labels = keeps_keys("labels", &format!("{HAS_NO_PREFIX} && !(key in {})", map(OLD, "labels")));
    let annotations = keeps_keys("annotations", HAS_NO_PREFIX);
    // Once it is revoked, it makes no difference who owns which field.
    let managers = format!("({is_revoked} ? {} : {})", keeps_syncs(), keeps_ownership());
    format!("({is_crowded} ? {only_ends} : {labels} && {annotations} && {} && {managers})", keeps_finalizers())
}

/// The checks on the metadata that a requester or an approver writes. `unless` lets a writer past them, and `is_own` says
/// that the object is the writer's. `needed` is the right that the refusals name.
pub fn only_what_the_job_needs(unless: &str, is_own: &str, needed: &str) -> Vec<Value> {
    let is_needed = format!("{is_own} && ({HAS_NO_PREFIX} || key in {})", json!([LAST_APPLIED, ACCEPT]));
    let stays_tracked = format!("(size({}) > 0 || size({}) == 0)", managers(NEW), managers(OLD));
    let check = |holds: String, what: &str, cure: &str| {
        require(
            &format!("object == null || {holds} || {unless}"),
            &format!("To write {what} you need {needed}. Without it, {cure}."),
        )
    };
    vec![
        check(keeps_keys("labels", "false"), "metadata.labels", "leave them out"),
        check(
            keeps_keys("annotations", &is_needed),
            "these metadata.annotations",
            "write only keys that have no prefix, on what is your own",
        ),
        check(keeps_finalizers(), "metadata.finalizers", "leave them out"),
        check(stays_tracked, "metadata.managedFields", "leave them to the API server"),
    ]
}
