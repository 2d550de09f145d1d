//! The fields that we read of what the API server sends. Everything else is skipped unread, and no value that a user
//! can store may fail to decode: one bad object would take its whole list with it.

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, de::IgnoredAny};
use serde_json::value::RawValue;

use super::watch::Wire;
use crate::{
    api::{FINALIZER, Labels},
    digest,
    engine::{
        rules::{Role, Rule},
        snapshot::{Namespace, Object, ObjectCondition, RoleKey},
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
    #[serde(rename = "authz.sad/accept")]
    pub accept: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Manager {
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

    /// The latest time that the API server has stamped on it.
    pub fn stamp(&self) -> Timestamp {
        self.managed_fields.iter().filter_map(|writer| writer.time).fold(self.created(), Ord::max)
    }

    /// When its spec was last written, by the API server's record of who wrote what.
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
pub struct Stored {
    pub metadata: Meta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

impl Stored {
    pub fn spec_text(&self) -> &str {
        self.spec.as_ref().map_or("{}", |spec| spec.get())
    }

    pub fn spec<T: serde::de::DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.spec_text())
    }

    pub fn status<T: serde::de::DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.status.as_ref().map_or("{}", |status| status.get()))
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
}

#[derive(Deserialize)]
pub struct WireRole {
    metadata: Meta,
    #[serde(default, deserialize_with = "or_default")]
    rules: Vec<Rule>,
}

impl Wire for WireRole {
    type Kept = (RoleKey, Role);

    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn keep(self) -> Self::Kept {
        (RoleKey(self.metadata.namespace, self.metadata.name), Role::new(self.rules))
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
            conditions: conditions
                .map(|it| ObjectCondition { kind: it.r#type, status: it.status, since: it.last_transition_time })
                .collect(),
            labels: meta.labels,
        };
        (meta.namespace, meta.name, object)
    }
}
