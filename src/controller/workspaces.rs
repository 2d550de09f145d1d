//! Gives each Workspace its namespace, and takes that away with it.
//!
//! What a workspace starts with is made once. After that it is ordinary RBAC, which its people may change.

use std::time::Duration;

use serde_json::{Value, json};

use super::{reactor::Reactor, records::Held};
use crate::{
    api::{API_VERSION, GROUP, ORGANIZATION, RecordStatus, WORKSPACE_ROOT, WORKSPACE_UID},
    cluster::{
        Api, ApiError, Query, bindings,
        resource::{NAMESPACES, ROLE_BINDINGS, ROLES, Resource, WORKSPACES},
        wire::Bare,
    },
    engine::{
        binding::{BindingKey, Grant, RoleRef},
        fault::{Findings, Problem},
        plan::Uid,
        record::Record,
        snapshot::Snapshot,
        subject::Subject,
        workspace::{Workspace, starting_bindings},
    },
};

impl Reactor {
    /// Sets up or takes down a workspace's namespace, once the finalizer is there that ties the one to the other.
    pub fn tend_workspace(&mut self, uid: &Uid, held: &mut Held) -> Result<(), Problem> {
        let (Ok(Record::Workspace(workspace)), meta) = (&held.record, &held.stored.metadata) else { return Ok(()) };
        let (deleting, finalized) = (meta.is_deleting(), meta.has_our_finalizer());
        let last = held.work.clone().filter(|(of_deletion, _)| *of_deletion == deleting).map(|(_, result)| result);
        let provisioned = held.stored.status::<RecordStatus>().is_ok_and(|status| !status.namespace.is_empty());
        if last == Some(Ok(())) || (provisioned && !deleting) {
            return Ok(());
        }
        let objects = if deleting {
            Ok(Vec::new())
        } else {
            blueprint(workspace, &self.hub.snapshot, self.shared.workspace_root.as_deref())
                .and_then(|objects| self.require_gates().map(|()| objects))
        };
        let objects = objects.inspect_err(|_| _ = self.records.blocked.insert(uid.clone()))?;
        // A failure is written to the status before it is tried again.
        let shown = |problem: &Problem| {
            held.stored
                .status::<RecordStatus>()
                .is_ok_and(|it| it.conditions.iter().any(|it| it.reason == problem.reason))
        };
        let due = last.as_ref().is_none_or(|last| last.as_ref().is_err_and(shown));
        if finalized && due && !std::mem::replace(&mut held.writing, true) {
            let (api, workspace, uid, retry) =
                (self.shared.api.clone(), workspace.clone(), uid.clone(), last.is_some());
            let turn = self.turnstile.turn(&meta.namespace);
            let call = async move {
                tokio::time::sleep(Duration::from_secs(if retry { 5 } else { 0 })).await;
                turn.run(async || {
                    if deleting {
                        dismantle(&api, &workspace).await
                    } else {
                        provision(&api, &workspace, &objects).await
                    }
                })
                .await
            };
            self.call(call, move |reactor, result| {
                reactor
                    .records
                    .all
                    .entry(uid.clone())
                    .and_modify(|held| (held.writing, held.work) = (false, Some((deleting, result))));
                reactor.records.mark_dirty(&uid);
            });
        }
        last.unwrap_or(Ok(()))
    }
}

/// The objects to create, its namespace first, or why there are none.
fn blueprint(workspace: &Workspace, snapshot: &Snapshot, root: Option<&str>) -> Result<Vec<Value>, Problem> {
    let Workspace { uid, name, parent, namespace, spec } = workspace;
    let root = root.ok_or_else(|| Problem::new("WorkspacesOff", "The controller runs without --workspace-root"))?;
    let misplaced = || {
        Problem::new(
            "NoParent",
            format!("A Workspace lives in {root}, or in the namespace of another, at most 16 deep"),
        )
    };
    let organization = workspace.organization(snapshot, root).ok_or_else(misplaced)?;
    let untyped = || {
        Problem::new("TypeNotFound", format!("spec.type: there is no WorkspaceType {}, or it is stalled", spec.kind))
    };
    let kind = snapshot.workspace_types.get(&spec.kind).ok_or_else(untyped)?;

    let mut labels = kind.labels.clone();
    labels.extend(
        [(WORKSPACE_UID, uid.as_str()), (ORGANIZATION, &organization.name), (WORKSPACE_ROOT, root)]
            .map(|(key, value)| (key.into(), value.into())),
    );
    let mut objects =
        vec![json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace, "labels": labels}})];
    let binding = |key: &BindingKey, grant: &Grant| {
        let mut manifest = bindings::manifest(key, grant);
        manifest["metadata"]["namespace"] = json!(key.namespace);
        manifest
    };
    objects.extend(
        starting_bindings(kind, namespace, &mut Findings::default()).iter().map(|(key, grant)| binding(key, grant)),
    );
    if let Some(creator) = &spec.creator {
        let role = creators_role(workspace);
        let verbs = if parent == root { &["admin", "access", "member"][..] } else { &["admin", "access"] };
        let rule =
            json!({"apiGroups": [GROUP], "resources": ["workspaces/content"], "resourceNames": [name], "verbs": verbs});
        let grant = Grant { role: RoleRef::local(&role), subjects: [Subject::user(creator)].into(), mark: None };
        let made = [
            json!({"apiVersion": ROLES.api_version, "kind": ROLES.kind, "metadata": {"name": role, "namespace": parent}, "rules": [rule]}),
            binding(&BindingKey::new(parent, &role), &grant),
        ];
        objects.extend(made.map(|mut object| {
            object["metadata"]["ownerReferences"] =
                json!([{"apiVersion": API_VERSION, "kind": WORKSPACES.kind, "name": name, "uid": uid}]);
            object
        }));
    }
    Ok(objects)
}

fn creators_role(workspace: &Workspace) -> String {
    format!("{}-admin", workspace.namespace)
}

/// Safe to repeat. Nothing is put in a namespace that is not the workspace's own.
async fn provision(api: &Api, workspace: &Workspace, objects: &[Value]) -> Result<(), Problem> {
    let failed = |error: ApiError| Problem::new("ProvisioningFailed", error.to_string());
    for object in objects {
        let Some(kind) = object["kind"].as_str().and_then(Resource::of_kind) else { continue };
        match api.create::<Value>(&kind.all(object["metadata"]["namespace"].as_str().unwrap_or_default()), object).await
        {
            Err(error) if !error.is_conflict() => return Err(failed(error)),
            Err(_) if kind == NAMESPACES && own_namespace(api, workspace).await.map_err(failed)?.is_none() => {
                return Err(Problem::new(
                    "NamespaceTaken",
                    format!("The namespace {} exists, and is not this workspace's", workspace.namespace),
                ));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Deletes its namespace, if that is its own. Its creator's binding is not left to the garbage collector: orphaned, it
/// would apply to the next workspace of that name.
async fn dismantle(api: &Api, workspace: &Workspace) -> Result<(), Problem> {
    let delete = async {
        match api.delete(&ROLE_BINDINGS.one(&workspace.parent, &creators_role(workspace)), json!({})).await {
            Err(error) if !error.is_not_found() => return Err(error),
            _ => {}
        }
        match own_namespace(api, workspace).await?.filter(|namespace| !namespace.metadata.is_deleting()) {
            Some(namespace) => api
                .delete(&NAMESPACES.one("", &workspace.namespace), json!({"uid": namespace.metadata.uid}))
                .await
                .map(drop),
            None => Ok(()),
        }
    };
    delete.await.map_err(|error: ApiError| Problem::new("DeletionFailed", error.to_string()))
}

async fn own_namespace(api: &Api, workspace: &Workspace) -> Result<Option<Bare>, ApiError> {
    let query = Query::new(NAMESPACES.all(""))
        .named(&workspace.namespace)
        .labelled(&format!("{WORKSPACE_UID}={}", workspace.uid));
    Ok(api.list(&query.metadata_only(true)).await?.pop())
}
