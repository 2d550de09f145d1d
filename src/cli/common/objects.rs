//! Applying, deleting and waiting for the objects that commands set up.

use std::time::Duration;

use serde_json::{Value, json};

use crate::{
    cli::{Outcome, output, poll},
    cluster::{
        Api, found,
        resource::Resource,
        wire::{Bare, Meta, with_our_finalizer},
    },
    install::inspection,
};

/// An object's path, and its name as kubectl would print it.
pub fn locate(object: &Value) -> Outcome<(String, String)> {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let (kind, name) = (text(&object["kind"]), text(&object["metadata"]["name"]));
    let resource = Resource::of_kind(&kind).ok_or_else(|| format!("the kind {kind} is unknown"))?;
    Ok((resource.one(&text(&object["metadata"]["namespace"]), &name), format!("{}/{name}", kind.to_lowercase())))
}

pub async fn serves(api: &Api, kind: Resource) -> Outcome<bool> {
    let discovery = match api.get::<Value>(&format!("/apis/{}", kind.api_version)).await {
        Err(error) if error.is_not_found() => return Ok(false),
        other => other?.unwrap_or_default(),
    };
    Ok(discovery["resources"].as_array().is_some_and(|all| all.iter().any(|resource| resource["name"] == kind.plural)))
}

pub async fn apply_all(api: &Api, objects: &[Value]) -> Outcome {
    for object in objects {
        apply(api, object).await?;
    }
    Ok(())
}

pub async fn apply(api: &Api, object: &Value) -> Outcome {
    let (path, name) = locate(object)?;
    let before = api.get_metadata::<Bare>(&path).await?;
    let mut after: Value = api.apply(&path, object).await?;
    // An apply leaves alone what someone else has added, and the guard is weakened by adding to it.
    if inspection::KINDS.iter().any(|kind| object["kind"] == kind.kind) && after["spec"] != object["spec"] {
        after["spec"] = object["spec"].clone();
        after = api.replace(&path, &after).await?;
    }
    let same = before.map(|before| after["metadata"]["resourceVersion"] == *before.metadata.resource_version);
    output::say(&format!("{name} {}", same.map_or("created", |same| if same { "unchanged" } else { "configured" })));
    Ok(())
}

pub async fn delete(api: &Api, object: &Value) -> Outcome {
    let (path, name) = locate(object)?;
    if api.delete(&path, Value::Null).await?.is_some() {
        output::say(&format!("{name} deleted"));
    }
    Ok(())
}

/// Takes our finalizer off. Returns false if the object has changed since it was read.
pub async fn release_one(api: &Api, kind: Resource, meta: &Meta) -> Outcome<bool> {
    let others = with_our_finalizer(&meta.finalizers, false);
    let patch = json!({"metadata": {"resourceVersion": meta.resource_version, "finalizers": others}});
    match found(api.merge::<Value>(&kind.one(&meta.namespace, &meta.name), &patch).await) {
        Err(error) if error.is_conflict() => Ok(false),
        other => Ok(other.map(|_| true)?),
    }
}

/// Waits until `lacks` finds nothing wrong with the stored object, which is null if there is none.
pub async fn wait_for(
    api: &Api,
    object: &Value,
    timeout: Duration,
    lacks: impl Fn(&Value) -> Option<String>,
) -> Outcome {
    let (path, name) = locate(object)?;
    let lacking = poll(timeout, async || Ok(lacks(&api.get::<Value>(&path).await?.unwrap_or_default()))).await?;
    lacking
        .map_or(Ok(()), |lack| Err(format!("{name} is not ready after {} seconds: {lack}", timeout.as_secs()).into()))
}

/// The items of an array, and none of anything else.
pub fn items(array: &Value) -> impl Iterator<Item = &Value> + Clone {
    array.as_array().into_iter().flatten()
}

/// An object's condition of this type, or null.
pub fn condition<'a>(object: &'a Value, kind: &str) -> &'a Value {
    items(&object["status"]["conditions"]).find(|it| it["type"] == kind).unwrap_or(&Value::Null)
}

/// Why an object does not have this condition, if it does not.
pub fn unmet(object: &Value, kind: &str) -> Option<String> {
    let found = condition(object, kind);
    let message = found["message"].as_str().filter(|message| !message.is_empty());
    (found["status"] != "True").then(|| message.map_or_else(|| format!("it is not {kind}"), crate::text::plain))
}
