//! The metadata that steers what tools later do to an object, and whether a write leaves it alone.
//!
//! | Part | What it steers |
//! | --- | --- |
//! | Labels | What `kubectl apply --prune` and Argo CD take for theirs |
//! | Annotations with a prefix | What `kubectl apply` removes, how Helm, Flux and Argo CD sync, and how we restore |
//! | Finalizers | Whether a deletion ever ends, and whether it waits for the access to go |
//! | `managedFields` | What a server-side apply removes, and what `sad prune` leaves: see [`super::managers`] |
//!
//! The guard sees a write after mutating admission, which may stamp anything on it. A mutator's change can be told from
//! the writer's own, since only the writer's are claimed in `managedFields`.

use serde_json::{Value, json};

use super::{
    managers::{self, is_claimed, is_recorded, stays_tracked},
    policy::{NEW_METADATA as NEW, OLD_METADATA as OLD, list_in, map_in, require},
};
use crate::api::{ACCEPT, LAST_APPLIED};

/// By Kubernetes' convention, a key with no prefix is private to people, and no tool acts on it.
const HAS_NO_PREFIX: &str = "!key.contains('/')";
/// The keys that Kubernetes' own tools, Argo CD, Flux and Helm go by.
const IS_A_SYNCS: &str = "key.matches('(kubernetes[.]io|argoproj[.]io|fluxcd[.]io|helm[.]sh)/')";
/// Comparing more than these, item by item, could cost more than an expression may. Only an author can make so many.
const CROWD_OF_KEYS: usize = 512;
const CROWD_OF_MANAGERS: usize = 32;
/// The most keys that someone who is no author may bring an object up to.
const MOST_KEYS: usize = 64;
/// The most managers that the write that revokes may add. It may add [`MOST_KEYS`] keys.
const MOST_NEW_MANAGERS: usize = 4;

/// Whether the writer has left `labels` or `annotations` alone, but for each `key` for which `is_free` holds.
fn keeps_keys(field: &str, is_free: &str) -> String {
    let (new, old) = (map_in(NEW, field), map_in(OLD, field));
    // The API server itself rewrites that annotation, unclaimed, from a server-side apply in kubectl's name.
    let is_by_mutator = format!("key != '{LAST_APPLIED}' && !{} && {}", is_claimed(field, "'f:' + key"), is_recorded());
    format!(
        "({new} == {old} || ({new}.all(key, {new}[?key] == {old}[?key] || ({is_free}) || ({is_by_mutator}))
        && {old}.all(key, key in {new} || ({is_free}))))"
    )
}

fn keeps_finalizers() -> String {
    let (new, old) = (list_in(NEW, "finalizers"), list_in(OLD, "finalizers"));
    let is_by_mutator = format!("!{} && {}", is_claimed("finalizers", r#"'v:"' + name + '"'"#), is_recorded());
    let repeats_none = format!("size({new}.filter(name, name in {old})) <= size({old})");
    format!(
        "({new} == {old}
        || ({new}.all(name, name in {old} || ({is_by_mutator})) && {old}.all(name, name in {new}) && {repeats_none}))"
    )
}

fn number_of_keys(metadata: &str) -> String {
    let [labels, annotations] = ["labels", "annotations"].map(|field| map_in(metadata, field));
    format!("(size({labels}) + size({annotations}) + size({}))", list_in(metadata, "finalizers"))
}

/// What is asked of the write that revokes, which must get through whatever anyone has written before it. It may only
/// not have the delegation created again, which would forget the revocation, nor make a crowd for later writes to hide in.
fn keeps_it_revoked() -> String {
    let keeps_syncs_keys = |field: &str| {
        let (new, old) = (map_in(NEW, field), map_in(OLD, field));
        // `kubectl apply` and `replace` rewrite that one. At worst the next sync fails, since `revoked` cannot be unset.
        format!(
            "{new}.all(key, {new}[?key] == {old}[?key] || key == '{LAST_APPLIED}' || !{IS_A_SYNCS})
            && {old}.all(key, key in {new} || !{IS_A_SYNCS})"
        )
    };
    [
        format!("{} <= {} + {MOST_KEYS}", number_of_keys(NEW), number_of_keys(OLD)),
        format!("size({}) <= size({}) + {MOST_NEW_MANAGERS}", managers::entries(NEW), managers::entries(OLD)),
        keeps_syncs_keys("labels"),
        keeps_syncs_keys("annotations"),
        managers::keeps_appliers(),
    ]
    .join(" && ")
}

/// Whether an update of a delegation, by someone who could not have written it, steers nothing. `revokes` says that
/// this write is the one that sets `revoked`.
pub fn steers_nothing(revokes: &str) -> String {
    let (keys, old_keys) = (number_of_keys(NEW), number_of_keys(OLD));
    let is_crowded = format!("{old_keys} > {CROWD_OF_KEYS} || size({}) > {CROWD_OF_MANAGERS}", managers::entries(OLD));
    let changes_nothing = format!("['labels', 'annotations', 'finalizers'].all(field, {NEW}[?field] == {OLD}[?field])");
    let is_a_new_private_label = format!("{HAS_NO_PREFIX} && !(key in {})", map_in(OLD, "labels"));
    let changes_only_what_is_private = [
        format!("({keys} <= {MOST_KEYS} || {keys} <= {old_keys})"),
        keeps_keys("labels", &is_a_new_private_label),
        keeps_keys("annotations", HAS_NO_PREFIX),
        keeps_finalizers(),
        managers::keeps_ownership(&is_a_new_private_label, HAS_NO_PREFIX),
    ]
    .join(" && ");
    format!(
        "(({is_crowded}) ? ({revokes}) || {changes_nothing} : ({revokes}) ? {} : {changes_only_what_is_private})",
        keeps_it_revoked()
    )
}

/// The checks on the metadata that a requester or an approver writes. `unless` lets a writer past them, and `is_own` says
/// that the object is the writer's. `needed` is the right that the refusals name.
pub fn only_what_the_job_needs(unless: &str, is_own: &str, needed: &str) -> Vec<Value> {
    let is_needed = format!("{is_own} && ({HAS_NO_PREFIX} || key in {})", json!([LAST_APPLIED, ACCEPT]));
    let check = |holds: String, what: &str, cure: &str| {
        let message = format!("To write {what} you need {needed}. Without it, {cure}.");
        require(&format!("object == null || {holds} || {unless}"), &message)
    };
    vec![
        check(keeps_keys("labels", "false"), "metadata.labels", "leave them out"),
        check(
            keeps_keys("annotations", &is_needed),
            "these metadata.annotations",
            "write only keys that have no prefix, on what is your own",
        ),
        check(keeps_finalizers(), "metadata.finalizers", "leave them out"),
        check(stays_tracked(), "metadata.managedFields", "leave them to the API server"),
    ]
}
