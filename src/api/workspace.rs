//! Workspaces: namespaces in layers, each behind its parent's consent.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DestinationSubject, Labels, is_default};

/// What kind of workspace it is. It cannot be changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WorkspaceSpec {
    /// Its WorkspaceType, on which its creator needs `use`.
    #[serde(rename = "type")]
    #[schemars(length(min = 1, max = 253))]
    pub kind: String,
    /// Closes it to all but cluster administrators.
    #[serde(default, skip_serializing_if = "is_default")]
    pub system: bool,
    /// The user name of whoever creates it, who becomes its admin. From Kubernetes 1.36 it is filled in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub creator: Option<String>,
}

/// What a new workspace's namespace starts with. A change does not reach the workspaces that exist.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WorkspaceTypeSpec {
    /// The namespace's labels.
    #[serde(default, skip_serializing_if = "Labels::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    pub labels: Labels,
    /// The RoleBindings in it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub bindings: Vec<StartingBinding>,
}

/// One RoleBinding.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct StartingBinding {
    /// The ClusterRole that it binds.
    #[schemars(length(min = 1, max = 200))]
    pub cluster_role: String,
    /// Users, groups or service accounts, by exact name. The group `system:sad:workspace:access` is all who may enter.
    #[schemars(length(min = 1, max = 256))]
    pub subjects: Vec<DestinationSubject>,
}
