//! RoleBindings and ClusterRoleBindings: reading them, and the writes that we make to them.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Api, ApiError, Query, found,
    resource::{CLUSTER_ROLE_BINDINGS, ROLE_BINDINGS, Resource},
    watch::Wire,
    wire::{Meta, or_default},
};
use crate::{
    api::{ARRIVE_BY, DUE_AT, EXPIRES_AT, HUB, MANAGED_BY, MANAGER, OURS, OWNER, OWNER_UID, RBAC},
    engine::{
        binding::{Binding, BindingKey, Grant, Mark, RoleRef},
        subject::{Subject, SubjectKind},
        time::earliest,
    },
};

pub const KINDS: [Resource; 2] = [ROLE_BINDINGS, CLUSTER_ROLE_BINDINGS];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WireBinding {
    metadata: Meta,
    role_ref: Reference,
    #[serde(default, deserialize_with = "or_default")]
    subjects: Vec<Reference>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Reference {
    kind: String,
    name: String,
    namespace: String,
}

impl Wire for WireBinding {
    type Kept = (BindingKey, Binding);

    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn keep(self) -> Self::Kept {
        let meta = &self.metadata;
        let subjects = self.subjects.iter().map(|subject| match (&*subject.kind, &*subject.namespace) {
            ("ServiceAccount", "") => Subject::account(&meta.namespace, &subject.name),
            ("ServiceAccount", namespace) => Subject::account(namespace, &subject.name),
            ("Group", _) => Subject::group(&subject.name),
            _ => Subject::user(&subject.name),
        });
        let mark = meta.labels.get(MANAGED_BY).is_some_and(|manager| manager == MANAGER).then(|| Mark {
            owner_uid: meta.labels.get(OWNER_UID).map_or("", String::as_str).into(),
            owner: meta.annotations.owner.as_str().into(),
            due: meta.annotations.due_at,
            expires: meta.annotations.expires_at,
            hub: meta.labels.get(HUB).map_or("", String::as_str).into(),
        });
        let role = RoleRef { cluster: self.role_ref.kind == "ClusterRole", name: self.role_ref.name.into() };
        let grant = Grant { role, subjects: subjects.collect::<BTreeSet<_>>().into_iter().collect(), mark };
        let binding =
            Binding { uid: meta.uid.as_str().into(), version: meta.version(), grant, lingering: meta.is_deleting() };
        (BindingKey::new(&meta.namespace, &meta.name), binding)
    }

    /// A lent binding is never left unread, or it could not be taken back. Its delegation has paid for it.
    fn weight(&self) -> Option<usize> {
        let meta = &self.metadata;
        // Its name is compared once for each subject.
        let each = |it: &Reference| 400 + 2 * (it.name.len() + it.namespace.len()) + meta.name.len() / 16;
        let subjects: usize = self.subjects.iter().map(each).sum();
        let may_be_left =
            !meta.namespace.is_empty() && meta.labels.get(MANAGED_BY).is_none_or(|manager| manager != MANAGER);
        may_be_left.then_some(600 + meta.name.len() + self.role_ref.name.len() + subjects)
    }
}

fn resource(key: &BindingKey) -> Resource {
    if key.namespace.is_empty() { CLUSTER_ROLE_BINDINGS } else { ROLE_BINDINGS }
}

fn path(key: &BindingKey) -> String {
    resource(key).one(&key.namespace, &key.name)
}

pub fn manifest(key: &BindingKey, grant: &Grant) -> Value {
    let subjects = grant.subjects.iter().map(|Subject { kind, namespace, name }| match kind {
        SubjectKind::ServiceAccount => json!({"kind": "ServiceAccount", "namespace": namespace, "name": name}),
        _ => json!({"apiGroup": RBAC, "kind": format!("{kind:?}"), "name": name}),
    });
    let mut metadata = json!({"name": key.name});
    if let Some(mark) = &grant.mark {
        metadata["labels"] = json!({MANAGED_BY: MANAGER, OWNER_UID: mark.owner_uid});
        if !mark.hub.is_empty() {
            metadata["labels"][HUB] = json!(mark.hub);
        }
        metadata["annotations"] = json!({OWNER: mark.owner});
        for (name, at) in [(DUE_AT, mark.due), (EXPIRES_AT, mark.expires)] {
            if let Some(at) = at {
                metadata["annotations"][name] = json!(at);
            }
        }
    }
    json!({
        "apiVersion": resource(key).api_version, "kind": key.kind(), "metadata": metadata,
        "roleRef": {"apiGroup": RBAC, "kind": grant.role.kind(), "name": grant.role.name},
        "subjects": subjects.collect::<Vec<_>>(),
    })
}

pub async fn fetch(api: &Api, key: &BindingKey) -> Result<Option<Binding>, ApiError> {
    Ok(api.get::<WireBinding>(&path(key)).await?.map(|wire| wire.keep().1))
}

fn dated_manifest(key: &BindingKey, grant: &Grant, arrive_by: Option<Timestamp>) -> Value {
    let mut body = manifest(key, grant);
    if let Some(at) = arrive_by {
        body["metadata"]["annotations"][ARRIVE_BY] = json!(format!("{at:.3}"));
    }
    body
}

pub async fn create(
    api: &Api,
    key: &BindingKey,
    grant: &Grant,
    arrive_by: Option<Timestamp>,
) -> Result<Binding, ApiError> {
    let body = dated_manifest(key, grant, arrive_by);
    Ok(api.create::<WireBinding>(&resource(key).all(&key.namespace), &body).await?.keep().1)
}

/// Fails with a conflict unless the binding is still `held`.
pub async fn replace(
    api: &Api,
    key: &BindingKey,
    held: &Binding,
    grant: &Grant,
    arrive_by: Option<Timestamp>,
) -> Result<Binding, ApiError> {
    let mut body = dated_manifest(key, grant, arrive_by);
    body["metadata"]["uid"] = json!(held.uid);
    body["metadata"]["resourceVersion"] = json!(held.version.to_string());
    Ok(api.replace::<WireBinding>(&path(key), &body).await?.keep().1)
}

/// Deletes a binding, and takes off any finalizer that would keep it granting access. With `unchanged`, fails with a
/// conflict if it has been written since it was read. Returns false if it was gone already.
pub async fn remove(api: &Api, key: &BindingKey, held: &Binding, unchanged: bool) -> Result<bool, ApiError> {
    if !held.lingering {
        let preconditions = json!({"uid": held.uid, "resourceVersion": unchanged.then(|| held.version.to_string())});
        match api.delete(&path(key), preconditions).await? {
            Some(reply) if reply["metadata"]["finalizers"].is_array() => {}
            reply => return Ok(reply.is_some()),
        }
    }
    let patch = json!({"metadata": {"uid": held.uid, "finalizers": null}});
    match found(api.merge::<Value>(&path(key), &patch).await)? {
        Some(reply) if reply["metadata"]["finalizers"].is_array() => {
            Err(ApiError::Garbled("its finalizers were put back: exempt it from mutating admission".into()))
        }
        _ => Ok(true),
    }
}

/// Deletes a binding unless a controller has given it a later expiry since it was read. Returns false if it is gone or
/// renewed. No other write keeps it, however often it is made. It needs no right but `list`, `delete` and `patch`.
pub async fn remove_unless_renewed(api: &Api, key: &BindingKey, held: &Binding) -> Result<bool, ApiError> {
    match remove(api, key, held, true).await {
        Err(error) if error.is_conflict() => {}
        other => return other,
    }
    let query = Query::new(resource(key).all(&key.namespace)).named(&key.name);
    let Some((_, now)) = api.list_with(&query, WireBinding::keep).await?.0.pop() else { return Ok(false) };
    let renewed =
        now.grant.mark.is_some() && earliest(now.grant.expires(), held.grant.expires()) != now.grant.expires();
    if now.uid != held.uid || (renewed && !now.lingering) {
        return Ok(false);
    }
    // If it is renewed in this instant, the controller puts it back.
    remove(api, key, &now, false).await
}

/// The lent bindings of one kind.
pub fn lent_query(kind: Resource) -> Query {
    Query::new(kind.all("")).labelled(OURS)
}

/// Every lent binding.
pub async fn lent(api: &Api) -> Result<Vec<(BindingKey, Binding)>, ApiError> {
    let mut all = Vec::new();
    for kind in KINDS {
        all.extend(api.list_with(&lent_query(kind), WireBinding::keep).await?.0);
    }
    Ok(all)
}

/// Those that one hub has lent, or with an empty `hub`, this cluster's own controller.
pub async fn lent_by(api: &Api, hub: &str) -> Result<Vec<(BindingKey, Binding)>, ApiError> {
    Ok(lent(api).await?.into_iter().filter(|(_, binding)| binding.grant.is_lent_by(hub)).collect())
}
