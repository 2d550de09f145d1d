//! Workspaces, and the three gates that a request in one must pass.

use jiff::Timestamp;

use super::{
    access::{Authority, Caller},
    binding::{BindingKey, Grant, RoleRef},
    fault::Findings,
    names,
    plan::Destination,
    record::Identity,
    rules::Action,
    snapshot::Snapshot,
    subject::{Subject, SubjectKind},
};
use crate::{
    api::{GROUP, WORKSPACE_PREFIX, WORKSPACE_UID, WorkspaceSpec, WorkspaceTypeSpec},
    digest,
};

pub const ACCESS_GROUP: &str = "system:sad:workspace:access";
pub const ADMIN_GROUP: &str = "system:sad:workspace:admin";
pub const UNOWNED: &str = "belongs to no workspace";
const MAX_DEPTH: usize = 16;

#[derive(Clone, Debug)]
pub struct Workspace {
    pub uid: String,
    pub name: String,
    /// The namespace that the object is in.
    pub parent: String,
    /// The namespace that it owns. Its name cannot be known in advance, so nobody can have taken it.
    pub namespace: String,
    pub spec: WorkspaceSpec,
}

impl Workspace {
    pub fn compile(spec: WorkspaceSpec, identity: &Identity, findings: &mut Findings) -> Self {
        let Identity { uid, name, namespace: parent, .. } = identity;
        findings.read("metadata.name", name, |name| {
            names::namespace(name).map_err(|cause| cause.replace("namespace", "workspace"))
        });
        findings.read("spec.type", &spec.kind, names::object);
        let namespace =
            format!("{WORKSPACE_PREFIX}{}-{}", name.chars().take(40).collect::<String>(), digest::of(&[uid], 10));
        Self { uid: uid.clone(), name: name.clone(), parent: parent.clone(), namespace, spec }
    }

    /// `None` if its namespace does not exist, and false if a namespace of that name is not its own.
    pub fn owns_namespace(&self, snapshot: &Snapshot) -> Option<bool> {
        snapshot.namespaces.get(&self.namespace).map(|namespace| namespace.labels.get(WORKSPACE_UID) == Some(&self.uid))
    }

    /// The workspace in `root` that it is, or descends from.
    pub fn organization<'a>(&'a self, snapshot: &'a Snapshot, root: &str) -> Option<&'a Self> {
        std::iter::successors(Some(self), |child| of_namespace(snapshot, &child.parent))
            .take(MAX_DEPTH)
            .find(|it| it.parent == root)
    }
}

fn of_namespace<'a>(snapshot: &'a Snapshot, namespace: &str) -> Option<&'a Workspace> {
    snapshot.workspaces.get(namespace).filter(|workspace| workspace.owns_namespace(snapshot) == Some(true))
}

/// The bindings that a workspace of this type starts with in `namespace`.
pub fn starting_bindings(
    kind: &WorkspaceTypeSpec,
    namespace: &str,
    findings: &mut Findings,
) -> Vec<(BindingKey, Grant)> {
    let mut bindings = Vec::new();
    for (index, binding) in kind.bindings.iter().enumerate() {
        findings.read(&format!("spec.bindings[{index}].clusterRole"), &binding.cluster_role, names::role);
        let mut subjects = Vec::new();
        for (place, subject) in binding.subjects.iter().enumerate() {
            let field = format!("spec.bindings[{index}].subjects[{place}]");
            match Destination::compile(subject, &field, namespace, findings) {
                Some(Destination::Named(subject)) => subjects.push(subject),
                Some(_) => {
                    findings.refuse(field, "cannot be a Team or a wildcard: name a user, a group or a service account")
                }
                None => {}
            }
        }
        let key = BindingKey::new(namespace, &format!("workspace-{index}-{}", binding.cluster_role));
        bindings.push((
            key,
            Grant { role: RoleRef::cluster(&binding.cluster_role), subjects: subjects.into(), mark: None },
        ));
    }
    bindings
}

/// Judges a request in a workspace's namespace. It always answers, so that RBAC never sees a group that the caller
/// brought. The error names the workspace and what is missing.
pub fn admit(
    authority: &Authority,
    root: &str,
    mut caller: Caller,
    action: &Action,
    now: Timestamp,
) -> Result<(), String> {
    caller
        .0
        .retain(|subject| subject.kind != SubjectKind::Group || ![ACCESS_GROUP, ADMIN_GROUP].contains(&&*subject.name));
    let (snapshot, namespace) = (&authority.snapshot, action.namespace());
    let everything =
        Action::Resource { verb: "*", group: "*", resource: "*", subresource: "", name: "", namespace: "" };
    let found = of_namespace(snapshot, namespace)
        .and_then(|workspace| Some((workspace, workspace.organization(snapshot, root)?)));
    let (workspace, organization) = match found {
        Some(found) if !found.0.spec.system => found,
        _ if authority.allows(&caller, &everything, now) => return Ok(()),
        Some((workspace, _)) => {
            return Err(format!(
                "the workspace {} is a system workspace, open only to cluster administrators",
                workspace.name
            ));
        }
        None => {
            return Err(format!("the namespace {namespace} {UNOWNED}, and is open only to cluster administrators"));
        }
    };
    let holds = |verb: &str, on: &Workspace| {
        let content = Action::Resource {
            verb,
            group: GROUP,
            resource: "workspaces",
            subresource: "content",
            name: &on.name,
            namespace: &on.parent,
        };
        authority.allows(&caller, &content, now)
    };
    let lacks = |verbs: &str, kind: &str, on: &Workspace| {
        format!(
            "to enter the workspace {} you need {verbs} on workspaces/content of the {kind} {} in namespace {}",
            workspace.name, on.name, on.parent
        )
    };
    let is_admin = match caller.0.first().filter(|user| user.kind == SubjectKind::ServiceAccount) {
        Some(account) if account.namespace == namespace => holds("admin", workspace),
        Some(_) => {
            return Err(format!(
                "a service account has `access` to its own workspace only, which is not {}",
                workspace.name
            ));
        }
        None if !holds("access", organization) && !holds("member", organization) => {
            return Err(lacks("`access` or `member`", "organization", organization));
        }
        None if holds("admin", workspace) => true,
        None if holds("access", workspace) => false,
        None => return Err(lacks("`access` or `admin`", "workspace", workspace)),
    };
    caller.0.extend([ACCESS_GROUP].into_iter().chain(is_admin.then_some(ADMIN_GROUP)).map(Subject::group));
    // An admin may bind any role here, so no binding here may let anyone change the Namespace and its labels.
    let judged = match *action {
        Action::Resource { verb, group: "", resource: "namespaces", subresource, name, .. }
            if !bootstrap_allows(action) =>
        {
            Action::Resource { verb, group: "", resource: "namespaces", subresource, name, namespace: "" }
        }
        other => other,
    };
    match (is_admin && bootstrap_allows(action)) || authority.allows(&caller, &judged, now) {
        true => Ok(()),
        false => Err(format!("no role in the workspace {} allows it", workspace.name)),
    }
}

/// An admin may do everything but change the Namespace itself, or use `workspaces/content`.
fn bootstrap_allows(action: &Action) -> bool {
    match *action {
        Action::Resource { group: "" | "*", resource: "namespaces" | "*", verb, .. } => {
            matches!(verb, "get" | "list" | "watch")
        }
        Action::Resource { group: GROUP | "*", resource: "workspaces" | "*", subresource: "content" | "*", .. } => {
            false
        }
        _ => true,
    }
}
