//! The fields that we read of what the API server sends. Everything else is skipped unread, and no value that a user
//! can store may fail to decode: one bad object would take its whole list with it.

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, de::IgnoredAny};
use serde_json::value::RawValue;

use super::{
    ration::{Claim, phase_of},
    resource::{APPROVALS, DELEGATIONS},
    watch::Wire,
};
use crate::{
    api::{FINALIZER, Labels, MANAGER, Phase},
    digest,
    engine::{
        common::{
            fault::Problem,
            limits::{EDIT_BYTES, MAX_APPROVAL_BYTES, MAX_METADATA_BYTES, MAX_SPEC_BYTES, OVER_LIMIT},
        },
        rbac::rules::{Role, Rule},
        spec::object::{Object, ObjectCondition},
        when::restore,
        world::snapshot::{Namespace, RoleKey},
    },
};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Meta {
    pub name: String,
    pub namespace: String,
    pub uid: String,
    pub resource_version: String,
    pub generation: i64,
    #[serde(deserialize_with = "lenient_time")]
    pub creation_timestamp: Option<Timestamp>,
    pub deletion_timestamp: Option<IgnoredAny>,
    pub labels: Labels,
    pub annotations: Annotations,
    pub finalizers: Vec<String>,
    managed_fields: Vec<Manager>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Annotations {
    #[serde(rename = "authz.sad/owner")]
    pub owner: String,
    #[serde(rename = "authz.sad/due-at", deserialize_with = "lenient_time")]
    pub due_at: Option<Timestamp>,
    #[serde(rename = "authz.sad/expires-at", deserialize_with = "lenient_time")]
    pub expires_at: Option<Timestamp>,
    #[serde(rename = "authz.sad/mark")]
    pub mark: String,
    #[serde(rename = "authz.sad/restore-point")]
    pub restore_point: String,
    #[serde(rename = "authz.sad/accept")]
    pub accept: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Manager {
    #[serde(rename = "manager", deserialize_with = "is_our_name")]
    is_us: bool,
    #[serde(deserialize_with = "lenient_time")]
    time: Option<Timestamp>,
    fields_v1: Option<ManagedFields>,
}

#[derive(Clone, Debug, Default, Deserialize)]
struct ManagedFields {
    #[serde(rename = "f:spec")]
    spec: Option<IgnoredAny>,
}

fn lenient_time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Timestamp>, D::Error> {
    Ok(Option::<String>::deserialize(deserializer)?.and_then(|text| text.parse().ok()))
}

fn is_our_name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    Ok(Option::<String>::deserialize(deserializer)?.is_some_and(|name| name == MANAGER))
}

/// Reads `null` as an empty value.
pub fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(deserializer: D) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

impl Meta {
    /// Versions of one resource are comparable as numbers.
    pub fn version(&self) -> u64 {
        self.resource_version.parse().unwrap_or_default()
    }

    pub fn created(&self) -> Timestamp {
        self.creation_timestamp.unwrap_or_default()
    }

    pub fn is_deleting(&self) -> bool {
        self.deletion_timestamp.is_some()
    }

    pub fn has_our_finalizer(&self) -> bool {
        self.finalizers.iter().any(|name| name == FINALIZER)
    }

    /// By the API server's record of who has written it, which no mutating admission takes part in making.
    pub fn is_written_by_us(&self) -> bool {
        self.managed_fields.iter().any(|writer| writer.is_us)
    }

    /// Roughly the memory that its labels take.
    fn labels_size(&self) -> usize {
        let each: usize = self.labels.iter().map(|(key, value)| 140 + key.len() + value.len()).sum();
        if each == 0 { 0 } else { each + 450 }
    }

    /// The latest time that is stamped on it. Whoever may write the object can forge this.
    pub fn stamp(&self) -> Timestamp {
        self.managed_fields.iter().filter_map(|writer| writer.time).fold(self.created(), Ord::max)
    }

    /// When its spec was last written. After the first version this rests on `managedFields`, which can be forged.
    pub fn spec_written(&self) -> Option<Timestamp> {
        if self.generation == 1 {
            return self.creation_timestamp;
        }
        let writers =
            self.managed_fields.iter().filter(|it| it.fields_v1.as_ref().is_some_and(|fields| fields.spec.is_some()));
        writers.filter_map(|writer| writer.time).max()
    }
}

/// A list of finalizers, with ours or without.
pub fn with_our_finalizer(finalizers: &[String], ours: bool) -> Vec<&str> {
    finalizers.iter().map(String::as_str).filter(|name| *name != FINALIZER).chain(ours.then_some(FINALIZER)).collect()
}

/// Any object's metadata.
#[derive(Debug, Deserialize)]
pub struct Bare {
    pub metadata: Meta,
}

/// An object whose spec and status are decoded later, and one at a time.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Parts")]
pub struct Stored {
    pub metadata: Meta,
    kind: Kind,
    metadata_bytes: usize,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
    /// Why it has no spec here, but for `revoked`, `policy` and `requester`.
    pub set_aside: Option<Box<Problem>>,
}

/// The kinds that are weighed in a way of their own.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Delegation,
    Approval,
    Other,
}

#[derive(Deserialize)]
struct Parts {
    #[serde(default)]
    kind: String,
    metadata: Box<RawValue>,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

impl TryFrom<Parts> for Stored {
    type Error = serde_json::Error;

    fn try_from(Parts { kind, metadata, spec, status }: Parts) -> Result<Self, Self::Error> {
        let (metadata_bytes, metadata) = (metadata.get().len(), serde_json::from_str(metadata.get())?);
        let kind = match kind {
            _ if kind == DELEGATIONS.kind => Kind::Delegation,
            _ if kind == APPROVALS.kind => Kind::Approval,
            _ => Kind::Other,
        };
        Ok(Self { metadata, kind, metadata_bytes, spec, status, set_aside: None })
    }
}

impl Stored {
    pub fn spec_text(&self) -> &str {
        self.spec.as_ref().map_or("{}", |spec| spec.get())
    }

    pub fn status_text(&self) -> &str {
        self.status.as_ref().map_or("{}", |status| status.get())
    }

    pub fn spec<T: serde::de::DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.spec_text())
    }

    pub fn status<T: serde::de::DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.status_text())
    }
}

impl Wire for Stored {
    type Kept = Self;

    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn keep(self) -> Self {
        self
    }

    fn weight(&self) -> Option<usize> {
        let (meta, spec) = (&self.metadata, self.spec_text());
        // Each value and each map takes far more, parsed and compiled, than its text does.
        let parts: usize = spec
            .bytes()
            .map(|byte| {
                if byte == b',' {
                    130
                } else if byte == b'{' {
                    300
                } else {
                    3
                }
            })
            .sum();
        let finalizers: usize = meta.finalizers.iter().map(|name| 2 * (60 + name.len())).sum();
        let Annotations { accept, owner, mark, restore_point, .. } = &meta.annotations;
        // An ordinary restore point is in what every object is charged.
        let unused = owner.len() + mark.len() + restore_point.len().saturating_sub(600);
        let metadata = finalizers + 2 * (meta.labels_size() + accept.len()) + unused;
        // Administrators alone write what is in no namespace.
        (!meta.namespace.is_empty()).then_some(2_000 + parts + metadata + 32 * meta.managed_fields.len())
    }

    fn claim(&self) -> Claim {
        match self.kind {
            Kind::Delegation => Claim::of_delegation(self),
            Kind::Approval => Claim::of_approval(self),
            Kind::Other => Claim::Ordinary,
        }
    }

    fn phase(&self) -> Option<Phase> {
        if self.kind == Kind::Delegation { phase_of(self) } else { None }
    }

    /// The guard refuses these. One that was stored without it leaves no room for a status, or for a revocation.
    fn excess(&self) -> Option<Problem> {
        // Past the guard's limits, each edit that takes access away may add a little.
        let spec_bytes = if self.kind == Kind::Delegation { MAX_SPEC_BYTES } else { MAX_APPROVAL_BYTES };
        let sizes = [
            ("spec", self.spec_text().len(), spec_bytes, 1),
            ("metadata", self.metadata_bytes, MAX_METADATA_BYTES, 260),
        ];
        let (part, size, most, _) =
            sizes.into_iter().find(|(_, size, most, edits)| *size > most + edits * EDIT_BYTES)?;
        let message =
            format!("{part}: it is {} KiB, past the limit of {} KiB: make it smaller", size / 1024, most / 1024);
        Some(Problem::new(OVER_LIMIT, message))
    }

    fn set_aside(&mut self, problem: Problem) -> bool {
        #[derive(Default, Deserialize, Serialize)]
        #[serde(default)]
        struct Ending {
            revoked: bool,
            policy: Option<String>,
            requester: Option<String>,
        }
        // The other kinds are left unread, so that whatever rests on one knows that it is missing.
        if self.kind != Kind::Delegation {
            return false;
        }
        self.spec = self.spec::<Ending>().and_then(|ending| serde_json::value::to_raw_value(&ending)).ok();
        let meta = &mut self.metadata;
        let restore_point =
            Some(std::mem::take(&mut meta.annotations.restore_point)).filter(|text| text.len() <= restore::MAX_BYTES);
        (meta.labels, meta.managed_fields, meta.annotations) = Default::default();
        meta.annotations.restore_point = restore_point.unwrap_or_default();
        // A part of the list could not be written back. With none of it, ours is not seen, and nothing is written.
        if meta.finalizers.iter().map(|name| 24 + name.len()).sum::<usize>() > 1_000 {
            meta.finalizers = Vec::new();
        }
        self.set_aside = Some(Box::new(problem));
        true
    }
}

/// An object with all of its fields, for one that is edited and sent back.
#[derive(Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct Whole(Meta, serde_json::Value);

impl TryFrom<serde_json::Value> for Whole {
    type Error = serde_json::Error;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        Ok(Self(Meta::deserialize(&value["metadata"])?, value))
    }
}

impl Wire for Whole {
    type Kept = serde_json::Value;

    fn meta(&self) -> &Meta {
        &self.0
    }

    fn keep(self) -> Self::Kept {
        self.1
    }
}

#[derive(Deserialize)]
pub struct WireNamespace {
    metadata: Meta,
}

impl Wire for WireNamespace {
    type Kept = (String, Namespace);

    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn keep(self) -> Self::Kept {
        let terminating = self.metadata.is_deleting();
        (self.metadata.name, Namespace { terminating, labels: self.metadata.labels })
    }

    fn weight(&self) -> Option<usize> {
        Some(self.metadata.labels_size())
    }
}

/// A Role or a ClusterRole.
#[derive(Deserialize)]
#[serde(from = "RoleParts")]
pub struct WireRole(Meta, Role);

#[derive(Deserialize)]
struct RoleParts {
    metadata: Meta,
    #[serde(default, deserialize_with = "or_default")]
    rules: Vec<Rule>,
}

impl From<RoleParts> for WireRole {
    fn from(RoleParts { metadata, rules }: RoleParts) -> Self {
        Self(metadata, Role::new(rules))
    }
}

impl Wire for WireRole {
    type Kept = (RoleKey, Role);

    fn meta(&self) -> &Meta {
        &self.0
    }

    fn keep(self) -> Self::Kept {
        (RoleKey(self.0.namespace, self.0.name), self.1)
    }

    fn weight(&self) -> Option<usize> {
        (!self.0.namespace.is_empty()).then(|| 500 + self.0.name.len() + self.1.size())
    }
}

/// A Role, of which only the risk and a summary are kept.
#[derive(Deserialize)]
#[serde(from = "WireRole")]
pub struct WireRisk(WireRole);

impl From<WireRole> for WireRisk {
    fn from(WireRole(meta, role): WireRole) -> Self {
        Self(WireRole(meta, role.without_rules()))
    }
}

impl Wire for WireRisk {
    type Kept = (RoleKey, Role);

    fn meta(&self) -> &Meta {
        self.0.meta()
    }

    fn keep(self) -> Self::Kept {
        self.0.keep()
    }

    fn weight(&self) -> Option<usize> {
        self.0.weight()
    }
}

/// An object that a trigger watches.
#[derive(Deserialize)]
pub struct WireObject {
    metadata: Meta,
    #[serde(default, deserialize_with = "or_default")]
    status: WireStatus,
}

#[derive(Default, Deserialize)]
struct WireStatus {
    #[serde(default, deserialize_with = "or_default")]
    conditions: Vec<WireCondition>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct WireCondition {
    r#type: String,
    status: String,
    #[serde(deserialize_with = "lenient_time")]
    last_transition_time: Option<Timestamp>,
}

impl Wire for WireObject {
    /// Its namespace, its name and the rest.
    type Kept = (String, String, Object);

    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn keep(self) -> Self::Kept {
        let meta = self.metadata;
        let conditions = self.status.conditions.into_iter();
        let object = Object {
            id: u64::from_str_radix(&digest::of(&[&meta.uid], 12), 16).unwrap_or_default(),
            version: meta.version(),
            created: meta.created(),
            changed: meta.stamp(),
            deleting: meta.is_deleting(),
            conditions: conditions
                .map(|it| ObjectCondition { kind: it.r#type, status: it.status, since: it.last_transition_time })
                .collect(),
            labels: meta.labels,
        };
        (meta.namespace, meta.name, object)
    }

    fn weight(&self) -> Option<usize> {
        let conditions: usize = self.status.conditions.iter().map(|it| 140 + it.r#type.len() + it.status.len()).sum();
        Some(400 + self.metadata.name.len() + self.metadata.labels_size() + conditions)
    }
}
