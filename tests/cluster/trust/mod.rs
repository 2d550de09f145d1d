//! What a requester can and cannot do, what an approver is shown, and ending access when things are broken. Each person
//! holds just what `sad policy create` gives, unless a test says otherwise.

mod answers;
mod dodging;
mod edits;
mod endings;
mod extensions;
mod identities;
mod random;
mod requesters;
mod room;
mod steering;

use serde_json::{Value, json};
use testbed::{Run, Terminal};

use crate::scene::Scene;

/// The policy `$`, which lends `reader`. `$-alice` and `$-bob` may ask, and `$-lead` and `$-boss` may approve.
pub fn policy(s: &Scene, flags: &str) -> Value {
    named_policy(s, "$", flags)
}

pub fn named_policy(s: &Scene, name: &str, flags: &str) -> Value {
    let people = "--requester $-alice --requester $-bob --approver $-lead --approver $-boss";
    s.sad().run(&s.text(&format!("policy create {name} -n $ --role reader --max 4h {people} {flags}"))).ok();
    s.allowed("$-bob create subjectaccessdelegations.authz.sad");
    s.allowed("$-boss create delegationapprovals.authz.sad");
    s.object("DelegationPolicy", &format!("/{name}"), "{}")
}

/// Runs a command in the scene's namespace. `user` is such as `alice`, or `admin`.
pub fn sad(s: &Scene, user: &str, arguments: &str) -> Run {
    let runner = if user == "admin" { s.sad() } else { s.sad_as(&format!("$-{user}")) };
    runner.run(&s.text(&format!("{arguments} -n $")))
}

fn on_terminal(s: &Scene, user: &str, arguments: &str) -> Terminal {
    Terminal::start(&s.plane, &s.sad_as(&format!("$-{user}")), &s.text(&format!("{arguments} -n $")))
}

/// Asks under the policy `$` for an hour.
pub fn ask(s: &Scene, user: &str, name: &str, flags: &str) -> Value {
    sad(s, user, &format!("request --policy $ --for 1h --no-wait --name {name} {flags}")).ok();
    stored(s, name)
}

/// The same, and has it approved.
pub fn hold(s: &Scene, user: &str, name: &str) -> Value {
    ask(s, user, name, "");
    sad(s, "lead", &format!("approve {name}")).ok();
    s.allowed(&format!("$-{user}"));
    stored(s, name)
}

pub fn stored(s: &Scene, name: &str) -> Value {
    s.admin.reread(&s.object("SubjectAccessDelegation", name, "{}")).unwrap()
}

/// A request's manifest, with `overlay` laid over its spec.
fn manifest(s: &Scene, user: &str, name: &str, overlay: &str) -> Value {
    let hers = format!("{{policy: $, requester: $-{user}, destinationSubjects: [{{kind: User, name: $-{user}}}]}}");
    let mut request = s.delegation(name, &hers);
    request["spec"].as_object_mut().unwrap().extend(s.yaml(overlay).as_object().unwrap().clone());
    request
}

/// Applies a manifest as an administrator's tool would. `how` holds kubectl's flags.
fn sync(s: &Scene, how: &str, manifest: &Value) {
    s.plane.kubectl().feed(&format!("apply {how} -f -"), manifest.to_string().as_bytes()).ok();
}

/// Subjects whose names hold this many commas each, which weigh far more than their text.
fn heavy_subjects(commas: usize) -> Value {
    (0..40).map(|index| json!({"kind": "User", "name": format!("u{index}{}", ",".repeat(commas))})).collect()
}

/// Entries for `managedFields` that own nothing that matters.
fn padding(operation: &str, number: usize) -> Vec<Value> {
    let entry = |index: usize| {
        json!({
            "manager": format!("pad{index}"), "operation": operation, "apiVersion": "authz.sad/v1alpha1", "time": "2999-01-01T00:00:00Z",
            "fieldsType": "FieldsV1", "fieldsV1": {"f:metadata": {"f:annotations": {format!("f:pad{index}"): {}}}},
        })
    };
    (0..number).map(entry).collect()
}
