//! Everything that an installation holds. `sad install`, `crds/` and `deploy/` all come from here.

pub mod guard;
pub mod ledger;
pub mod levels;
pub mod ownership;
mod roles;
mod workload;

use serde_json::{Value, json};

use crate::{
    api::{HOME_NAMESPACE, crds},
    engine::limits::Limit,
};

/// The name of the controller's ServiceAccount, Deployment and Lease.
pub const NAME: &str = "sad";
/// The ConfigMap that lists the delegations on which a controller has got stuck.
pub const QUARANTINE: &str = "sad-quarantine";
/// The image's name when none is given. No image is published under it.
pub const DEFAULT_IMAGE: &str = concat!("sad:", env!("CARGO_PKG_VERSION"));

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// `None` leaves out what runs in the cluster.
    pub image: Option<String>,
    pub ownership: Option<ownership::Ownership>,
    /// The limits that differ from the defaults.
    pub limits: Vec<(Limit, u64)>,
}

/// Every object, in the order of applying: the guard stands before there is anything to guard.
pub fn manifests(options: &Options) -> Vec<Value> {
    let mut all = guard::objects();
    all.extend(crds());
    all.push(namespace());
    all.extend(roles::for_people());
    all.extend(levels::objects());
    all.extend(roles::for_controller());
    if let Some(image) = &options.image {
        all.extend(workload::objects(image, options.ownership.is_some(), &options.limits));
    }
    all.extend(options.ownership.iter().flat_map(ownership::Ownership::objects));
    all
}

fn namespace() -> Value {
    let mut namespace = object("v1", "Namespace", "", HOME_NAMESPACE, json!({}));
    namespace["metadata"]["labels"]["pod-security.kubernetes.io/enforce"] = json!("restricted");
    namespace
}

/// An installed object. It must not carry the label of a lent binding, or the controller would remove its own rights.
fn object(api_version: &str, kind: &str, namespace: &str, name: &str, mut body: Value) -> Value {
    body["apiVersion"] = json!(api_version);
    body["kind"] = json!(kind);
    body["metadata"] = json!({"name": name, "labels": {"app.kubernetes.io/name": NAME}});
    if !namespace.is_empty() {
        body["metadata"]["namespace"] = json!(namespace);
    }
    body
}

#[cfg(test)]
mod generated;
