//! What the controller reports.

use std::{borrow::Cow, sync::Arc};

use jiff::Timestamp;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::is_default;

/// What the controller has done. Only the controller may write it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct DelegationStatus {
    /// Waiting, Active, Suspended, Completed, Revoked, Invalid, or for a request PendingApproval or Denied.
    pub phase: Phase,
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// Ready, Stalled, Active and MayOutliveWindow. Active is true for as long as any lent access works.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The origin, in brief.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub origin: String,
    /// The destinations, in brief.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub destinations: String,
    /// The current or last round, from 1.
    #[serde(skip_serializing_if = "is_default")]
    pub round: u64,
    /// When the open window began.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<DateTime>")]
    pub window_start: Option<Timestamp>,
    /// The latest that the open window can end. Absent when nothing bounds it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<DateTime>")]
    pub window_end: Option<Timestamp>,
    /// When the next window opens, if that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<DateTime>")]
    pub next_start: Option<Timestamp>,
    /// What happens next, in brief.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub next_change: String,
    /// The progress of each trigger, while a round waits.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub triggers: Vec<TriggerStatus>,
    /// The progress of each deletion trigger, while a window is open.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deletion_triggers: Vec<TriggerStatus>,
    /// How a request stands.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<RequestStatus>,
    /// How it stands on each of the other clusters that it reaches, or has not yet left.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clusters: Vec<ClusterStatus>,
    /// The lent bindings that exist now: the first 2,000.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bindings: Vec<BindingStatus>,
    /// How many lent bindings exist now.
    #[serde(skip_serializing_if = "is_default")]
    pub binding_count: u64,
    /// The last 10 times that access was held, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub windows: Vec<WindowRecord>,
    /// How many older windows are now only in the controller's log.
    #[serde(skip_serializing_if = "is_default")]
    pub older_windows: u64,
    /// The last 3 of each thing that has happened to it besides its windows, oldest first. Notices are made from these.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub milestones: Vec<super::Milestone>,
    /// What is valid, but may not do what its author meant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// What the controller needs to carry on after a restart. Its form is private.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub checkpoint: String,
    /// Proves that the controller wrote the checkpoint.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub seal: String,
}

impl DelegationStatus {
    pub fn is_pending(&self) -> bool {
        self.request.as_ref().is_some_and(|request| request.pending)
    }

    pub fn extension(&self) -> Option<Extension> {
        self.request.as_ref()?.extension
    }

    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.kind == kind)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    #[default]
    Waiting,
    Active,
    Suspended,
    Completed,
    Revoked,
    Invalid,
    PendingApproval,
    Denied,
}

impl Phase {
    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "Waiting",
            Self::Active => "Active",
            Self::Suspended => "Suspended",
            Self::Completed => "Completed",
            Self::Revoked => "Revoked",
            Self::Invalid => "Invalid",
            Self::PendingApproval => "PendingApproval",
            Self::Denied => "Denied",
        }
    }

    /// Whether nothing more will happen, unless the spec is edited.
    pub fn is_over(self) -> bool {
        matches!(self, Self::Completed | Self::Revoked | Self::Denied)
    }
}

/// One aspect of the object's state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// The aspect.
    #[serde(rename = "type")]
    pub kind: String,
    /// True or False.
    pub status: String,
    /// Why, as one word that programs can rely on.
    pub reason: String,
    /// Why, for people.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// When the status last changed.
    #[schemars(with = "DateTime")]
    pub last_transition_time: Timestamp,
    /// The generation of the spec that it describes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub observed_generation: i64,
}

impl Condition {
    pub fn is_true(&self) -> bool {
        self.status == "True"
    }
}

/// How far one trigger has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct TriggerStatus {
    /// The trigger, in brief.
    pub trigger: String,
    /// A satisfied trigger stays satisfied for its round.
    pub satisfied: bool,
    /// When it was, or will be, satisfied.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<DateTime>")]
    pub due_at: Option<Timestamp>,
    /// The events or objects counted so far.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<u32>,
    /// The events or objects needed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub needed: Option<u32>,
}

/// How a request stands.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct RequestStatus {
    /// The UID of its policy, which an approval must name.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub policy_uid: String,
    /// How many people must approve.
    pub needed: u32,
    /// Who has approved the spec as it is now.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub approvers: Vec<String>,
    /// The Team whose membership stands in for approval.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub auto_approved_team: String,
    /// True while it, or a change to its end, waits for approval.
    pub pending: bool,
    /// When it is denied, if it has not been approved by then.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<DateTime>")]
    pub deadline: Option<Timestamp>,
    /// Set while it asks for a later end than has been approved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extension: Option<Extension>,
    /// While it waits for approval: what it would lend as things stand.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lends: Option<Arc<Lends>>,
}

/// The part of a window that has been asked for, and is not approved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Extension {
    /// When the access ends without it. An approval must come before then.
    #[schemars(with = "DateTime")]
    pub from: Timestamp,
    /// When the access would end with it.
    #[schemars(with = "DateTime")]
    pub until: Timestamp,
    /// True once an approver has refused it.
    #[serde(skip_serializing_if = "is_default")]
    pub denied: bool,
}

/// What a request would lend.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Lends {
    /// It changes with any rule of any of the roles, listed or not, with the number of approvals needed, and with a
    /// window that an earlier version has opened.
    pub digest: String,
    /// The roles.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub roles: Vec<LentRole>,
    /// How many more roles there was no room to list.
    #[serde(skip_serializing_if = "is_default")]
    pub more_roles: u64,
    /// The Clusters whose roles are not known, since the controller cannot read them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unread_clusters: Vec<String>,
}

/// One role that a request would lend.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct LentRole {
    /// As KIND/NAME.
    pub role: String,
    /// Where it would apply, in brief. Absent if the request chooses namespaces by a pattern.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub places: String,
    /// Its rules, in words.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<String>,
    /// How many more rules there was no room to list.
    #[serde(skip_serializing_if = "is_default")]
    pub more_rules: u64,
}

/// Whether the controller honours this object. Only the controller may write it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct RecordStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// Ready, and Stalled while a person must act. A Cluster also has Reachable, and a Team with a rota CalendarRead.
    pub conditions: Vec<Condition>,
    /// The namespace that the workspace owns, once it is ready.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub namespace: String,
    /// What the relay has read from the Team's calendar.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rota: Option<super::RotaStatus>,
    /// What the controller has accepted. Its form is private.
    pub checkpoint: String,
    /// Proves that the controller wrote the checkpoint.
    pub seal: String,
}

/// How a delegation stands on one other cluster.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ClusterStatus {
    /// The Cluster's name.
    pub name: String,
    /// Whether the controller can work with it now.
    pub reachable: bool,
    /// How many lent bindings are there, or may be.
    pub bindings: u64,
    /// True while access that should have ended has not been seen to.
    #[serde(skip_serializing_if = "is_default")]
    pub access_may_remain: bool,
    /// What is wrong there.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub message: String,
}

/// One lent binding.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct BindingStatus {
    /// The Cluster that it is on. Absent for this one.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub cluster: String,
    /// A RoleBinding's namespace. Absent for a ClusterRoleBinding.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub namespace: String,
    /// Its name.
    pub name: String,
    /// What it binds, as KIND/NAME.
    pub role: String,
    /// Its UID.
    pub uid: String,
}

/// One stretch of time in which access was held.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct WindowRecord {
    /// Its round.
    pub round: u64,
    /// When access began.
    #[schemars(with = "DateTime")]
    pub start: Timestamp,
    /// When the controller knew that access was gone. Absent while it is held.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<DateTime>")]
    pub end: Option<Timestamp>,
    /// All who held it at some time in the window.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub subjects: Vec<String>,
    /// The roles, as KIND/NAME.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub roles: Vec<String>,
    /// Where they applied. `*` is the whole cluster.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub namespaces: Vec<String>,
    /// The other clusters that they applied on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clusters: Vec<String>,
    /// Who approved it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub approvers: Vec<String>,
    /// The Team whose membership stood in for approval.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub auto_approved_team: String,
    /// The spec's reason at the time.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub reason: String,
    /// True when a list above was cut short. The controller's log has it whole.
    #[serde(skip_serializing_if = "is_default")]
    pub truncated: bool,
}

/// Stands for a timestamp in schemas.
pub struct DateTime;

impl JsonSchema for DateTime {
    fn schema_name() -> Cow<'static, str> {
        "DateTime".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "format": "date-time"})
    }
}
