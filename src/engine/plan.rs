//! A delegation as the engine takes it: its identity, and its spec checked and parsed.

use std::{fmt, sync::Arc};

use jiff::Timestamp;

use super::{
    binding::RoleRef,
    fault::{Fault, Findings},
    names::{self, Pattern},
    reach::Reach,
    subject::{Subject, SubjectKind},
    timing::Timing,
};
use crate::{
    api::{DelegationSpec, DestinationKind, DestinationSubject, OriginKind},
    digest,
    text::quoted,
};

pub type Uid = Arc<str>;

#[derive(Clone, Debug)]
pub struct Delegation {
    pub uid: Uid,
    pub namespace: String,
    pub name: String,
    pub generation: i64,
    /// Its `creationTimestamp`.
    pub created: Timestamp,
    /// When it was seen to be created, or `created` if nobody was watching.
    pub born: Timestamp,
    /// When this spec was written, as well as that is known.
    pub written: Timestamp,
    pub deleting: bool,
    pub spec: DelegationSpec,
    /// See [`fingerprint`].
    pub fingerprint: String,
    pub plan: Result<Plan, Vec<Fault>>,
}

/// Tells one spec from another.
pub fn fingerprint(spec: &DelegationSpec) -> String {
    digest::of_value(spec, 32)
}

impl Delegation {
    /// A delegation as it is when created at `at`.
    pub fn new(uid: &str, namespace: &str, name: &str, spec: DelegationSpec, at: Timestamp) -> Self {
        Self {
            uid: uid.into(),
            namespace: namespace.into(),
            name: name.into(),
            generation: 1,
            created: super::time::whole_second(at),
            born: at,
            written: at,
            deleting: false,
            fingerprint: fingerprint(&spec),
            plan: Plan::compile(&spec, namespace).map_err(|findings| findings.errors),
            spec,
        }
    }
}

/// A valid spec.
#[derive(Clone, Debug)]
pub struct Plan {
    pub origin: Origin,
    pub destinations: Vec<Destination>,
    pub reach: Reach,
    pub timing: Timing,
    pub warnings: Vec<Fault>,
}

#[derive(Clone, Debug)]
pub enum Origin {
    Role(RoleRef),
    Subject(Subject),
}

#[derive(Clone, Debug)]
pub enum Destination {
    Named(Subject),
    Matching { kind: SubjectKind, namespace: String, pattern: Pattern },
}

impl Plan {
    /// Checks the spec of a delegation in `namespace`.
    pub fn compile(spec: &DelegationSpec, namespace: &str) -> Result<Self, Findings> {
        let mut findings = Findings::default();
        let origin = origin(spec, namespace, &mut findings);
        if spec.destination_subjects.is_empty() {
            findings.refuse("spec.destinationSubjects", "is empty: name who gains the rights");
        }
        let destinations = (spec.destination_subjects.iter().enumerate())
            .filter_map(|(index, each)| {
                destination(each, &format!("spec.destinationSubjects[{index}]"), namespace, &mut findings)
            })
            .collect();
        let reach = Reach::compile(spec, namespace, &mut findings);
        let timing = Timing::compile(spec, &mut findings);
        match origin {
            Some(origin) if findings.errors.is_empty() => {
                Ok(Self { origin, destinations, reach, timing, warnings: findings.warnings })
            }
            _ => Err(findings),
        }
    }
}

fn origin(spec: &DelegationSpec, own: &str, findings: &mut Findings) -> Option<Origin> {
    let origin = &spec.origin_subject;
    let is_account = origin.kind == OriginKind::ServiceAccount;
    let namespace = account_namespace(is_account, origin.namespace.as_deref(), "spec.originSubject", own, findings);
    findings.read("spec.originSubject.name", &origin.name, |name| {
        if name.contains('*') {
            return Err("holds a wildcard: name one origin".into());
        }
        Ok(match origin.kind {
            OriginKind::Role => Origin::Role(RoleRef::local(&names::role(name)?)),
            OriginKind::ClusterRole => Origin::Role(RoleRef::cluster(&names::role(name)?)),
            OriginKind::ServiceAccount => Origin::Subject(Subject::account(&namespace, &names::object(name)?)),
            OriginKind::User => Origin::Subject(Subject::user(name)),
            OriginKind::Group => Origin::Subject(Subject::group(name)),
        })
    })
}

fn destination(spec: &DestinationSubject, field: &str, own: &str, findings: &mut Findings) -> Option<Destination> {
    let is_account = spec.kind == DestinationKind::ServiceAccount;
    let namespace = account_namespace(is_account, spec.namespace.as_deref(), field, own, findings);
    let (field, name) = (format!("{field}.name"), &spec.name);
    let subject = match spec.kind {
        DestinationKind::ServiceAccount => {
            findings.read(&field, name, names::pattern_of(names::object))?;
            Subject::account(&namespace, name)
        }
        DestinationKind::User if name.contains('*') => Subject { kind: SubjectKind::User, ..Subject::group(name) },
        DestinationKind::User => Subject::user(name),
        DestinationKind::Group => Subject::group(name),
    };
    if !name.contains('*') {
        return Some(Destination::Named(subject));
    }
    if name.starts_with("system:") {
        findings.warn(
            field,
            format!(
                "{} matches nobody, since wildcards skip system: names: for service accounts, use kind ServiceAccount",
                quoted(name)
            ),
        );
    }
    Some(Destination::Matching { kind: subject.kind, namespace: subject.namespace, pattern: Pattern::new(name) })
}

fn account_namespace(is_account: bool, given: Option<&str>, field: &str, own: &str, findings: &mut Findings) -> String {
    let Some(given) = given else { return own.into() };
    let check = |name: &str| match is_account {
        true => names::namespace(name),
        false => Err("has no meaning, since only a ServiceAccount has a namespace: remove it".into()),
    };
    findings.read(&format!("{field}.namespace"), given, check).unwrap_or_default()
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Role(role) => role.fmt(f),
            Self::Subject(subject) if subject.kind == SubjectKind::User => write!(f, "user:{}", subject.name),
            Self::Subject(subject) => subject.fmt(f),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(subject) => subject.fmt(f),
            Self::Matching { kind, namespace, pattern } => {
                Subject { kind: *kind, namespace: namespace.clone(), name: pattern.as_str().into() }.fmt(f)
            }
        }
    }
}
