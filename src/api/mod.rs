//! The custom resources. `crds/` is generated from these types, and their doc comments are what
//! `kubectl explain` prints.

mod crd;
mod delegation;
mod fleet;
mod notifier;
mod request;
mod rota;
mod selector;
mod status;
mod workspace;

pub use crd::*;
pub use delegation::*;
pub use fleet::*;
pub use notifier::*;
pub use request::*;
pub use rota::*;
pub use selector::*;
pub use status::*;
pub use workspace::*;

/// The API group of every kind here.
pub const GROUP: &str = "authz.sad";
/// The API group of roles and bindings.
pub const RBAC: &str = "rbac.authorization.k8s.io";
/// The `apiVersion` of every kind here.
pub const API_VERSION: &str = "authz.sad/v1alpha1";
/// Where the controller is installed.
pub const HOME_NAMESPACE: &str = "sad-system";
/// The name of the relay's namespace, ServiceAccount and Deployment.
pub const RELAY: &str = "sad-relay";
/// The name of the web page's namespace, Deployment, Service and ServiceAccount.
pub const WEB: &str = "sad-web";
/// In characters, of a delegation or an approval.
pub const MAX_REASON: usize = 1024;

/// The label that marks a binding as lent, with [`MANAGER`] as its value.
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// The value of [`MANAGED_BY`], and our field manager's name.
pub const MANAGER: &str = "sad";
/// A binding's label: the UID of the delegation that lent it.
pub const OWNER_UID: &str = "authz.sad/owner-uid";
/// A label on what a hub has put on another cluster. It tells that hub's copies from anyone else's.
pub const HUB: &str = "authz.sad/hub";
/// What the name of every workspace's namespace starts with.
pub const WORKSPACE_PREFIX: &str = "sad-ws-";
/// The labels of a workspace's namespace: the Workspace's UID, its organization, and the namespace that that is in.
pub const WORKSPACE_UID: &str = "authz.sad/workspace-uid";
pub const ORGANIZATION: &str = "authz.sad/organization";
pub const WORKSPACE_ROOT: &str = "authz.sad/workspace-root";
/// A binding's annotation: `NAMESPACE/NAME` of the delegation that lent it.
pub const OWNER: &str = "authz.sad/owner";
/// A binding's annotation: when its window was due.
pub const DUE_AT: &str = "authz.sad/due-at";
/// A binding's annotation: the latest that its window can end.
pub const EXPIRES_AT: &str = "authz.sad/expires-at";
/// A binding's annotation: all of the above again, in case other software changes one of them.
pub const MARK: &str = "authz.sad/mark";
/// A binding's annotation: the time, by the API server's clock, from which the guard refuses the write that sets it.
pub const ARRIVE_BY: &str = "authz.sad/arrive-by";
/// Keeps a deleted delegation visible until its access is gone.
pub const FINALIZER: &str = "authz.sad/revoke";
/// A delegation's annotation: how far it has come, for a backup that keeps no status.
pub const RESTORE_POINT: &str = "authz.sad/restore-point";
/// The Lease's annotation: the version of sad that holds it.
pub const VERSION: &str = "authz.sad/version";
/// An annotation whose every change makes the guard check the whole spec again.
pub const ACCEPT: &str = "authz.sad/accept";
/// The annotation in which `kubectl apply` keeps the manifest that it last applied.
pub const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";
/// An annotation that the controller changes to have an object that was left unread weighed again.
pub const READ_AGAIN: &str = "authz.sad/read-again";
/// The verb on delegations by which the guard knows a requester.
pub const REQUEST: &str = "request";
/// A Notifier's annotation, whose every change has the relay send a test.
pub const TEST: &str = "authz.sad/test";
/// The question that shows whether the API server asks our authorizer: may this user get this path?
pub const PROBE_USER: &str = "sad:authorizer-probe";
pub const PROBE_PATH: &str = "/sad/authorizer-probe";

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
