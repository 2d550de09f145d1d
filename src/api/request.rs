//! Policies under which people may ask for access, and the answers that they get.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{OriginSubject, Scalar, anything, is_default};

/// What may be requested. Whatever it does not allow, it forbids.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PolicySpec {
    /// The roles, or subjects, whose rights may be requested.
    #[schemars(length(min = 1, max = 64))]
    pub origins: Vec<OriginSubject>,
    /// Where: names, wildcards with `*`, or expressions between slashes. System namespaces, such as `kube-*`, are
    /// allowed only by name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024), inner(length(min = 1, max = 253)))]
    pub namespaces: Vec<String>,
    /// Whether the rights may be requested cluster-wide.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cluster_wide: bool,
    /// The Clusters that a request must name one or more of. Without it, a request is for this cluster.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(min = 1, max = 253)))]
    pub clusters: Vec<String>,
    /// The longest that access may last, from its grant to its revocation, such as 4h.
    pub max_duration: Scalar,
    /// How many people must approve. The default is 1. 0 is break-glass: each use raises a Warning Event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = 16))]
    pub approvals: Option<u32>,
    /// How long a request waits for approval before it is denied. The default is 1h.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approval_timeout: Option<Scalar>,
    /// Whether a request must give a reason.
    #[serde(default, skip_serializing_if = "is_default")]
    pub require_reason: bool,
    /// After one of a person's windows under this policy, no other opens for this long, such as 8h, nor at the same
    /// time. A request whose window would is denied. Without it, there is no such limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cooldown: Option<Scalar>,
    /// A regular expression that a request's whole reason must match, such as `INC-[0-9]+.*`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub reason_pattern: Option<String>,
    /// Whose requests need no approval. Their access ends no later than their membership.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub auto_approve: Option<AutoApprove>,
}

/// Whose requests need no approval.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AutoApprove {
    /// Those who are on call in one of these Teams, or are among its users or service accounts. Its groups do not
    /// count, since the controller cannot tell who is in a group, or until when.
    #[schemars(length(min = 1, max = 16), inner(length(min = 1, max = 253)))]
    pub teams: Vec<String>,
}

/// One person's answer to one request. It cannot be changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ApprovalSpec {
    /// The request, which is in the same namespace.
    pub delegation: Reference,
    /// The DelegationPolicy that it was made under.
    pub policy: Reference,
    /// The request's spec, exactly as it was judged. `suspend` and `revoked` are ignored.
    #[schemars(schema_with = "any_object")]
    pub judged_spec: serde_json::Value,
    /// The user name of whoever creates this.
    #[schemars(length(min = 1, max = 512))]
    pub approver: String,
    /// Approve, Deny or DenyExtension. One denial ends the request for good. DenyExtension refuses only the later end
    /// that judgedSpec asks for, and what was approved before runs on.
    pub decision: Decision,
    /// Why.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = super::MAX_REASON))]
    pub reason: Option<String>,
    /// The request's `status.request.lends.digest`, as the approver saw it. If the rules, the window or the number of
    /// approvals change before the request has all that it needs, this approval no longer counts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 64))]
    pub shown: Option<String>,
}

fn any_object(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
    let mut schema = anything(generator);
    schema.insert("type".into(), "object".into());
    schema
}

/// One object, and no later one of the same name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Reference {
    /// Its name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// Its UID.
    #[schemars(length(min = 1, max = 64))]
    pub uid: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Decision {
    Approve,
    Deny,
    DenyExtension,
}
