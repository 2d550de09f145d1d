//! A delegation as the engine takes it: its identity, and its spec checked and parsed.

use std::fmt;

use jiff::Timestamp;

use super::{
    reach::{Reach, check_clusters},
    timing::Timing,
};
use crate::{
    api::{DelegationSpec, DestinationKind, DestinationSubject, Enforcement, OriginKind, OriginSubject},
    digest,
    engine::{
        common::{
            Uid,
            fault::{Fault, Findings, Problem},
            names,
            pattern::Pattern,
        },
        rbac::{
            binding::RoleRef,
            identity,
            levels::Level,
            subject::{Subject, SubjectKind},
        },
        time::whole_second,
    },
    text::quoted,
};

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
    /// Why its spec has not been read. It then has no plan, and gives no access.
    pub set_aside: Option<Problem>,
    /// False if `spec` has only the fields by which it is found and ended.
    pub is_whole: bool,
}

/// Tells one spec from another.
pub fn fingerprint(spec: &DelegationSpec) -> String {
    digest::of_value(spec, 32)
}

impl Delegation {
    /// `NAMESPACE/NAME`.
    pub fn path(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }

    /// Whether it depends on an object of another of our kinds.
    pub fn uses_records(&self) -> bool {
        let spec = &self.spec;
        spec.policy.is_some()
            || spec.clusters.is_some()
            || spec.origin_subject.kind == OriginKind::Team
            || spec.destination_subjects.iter().any(|destination| destination.kind == DestinationKind::Team)
    }

    pub fn uses_authorizer(&self) -> bool {
        self.spec.enforcement == Some(Enforcement::Authorizer)
    }

    /// A delegation as it is when created at `at`.
    pub fn new(uid: &str, namespace: &str, name: &str, spec: DelegationSpec, at: Timestamp) -> Self {
        Self {
            uid: uid.into(),
            namespace: namespace.into(),
            name: name.into(),
            generation: 1,
            created: whole_second(at),
            born: at,
            written: at,
            deleting: false,
            fingerprint: fingerprint(&spec),
            plan: Plan::compile(&spec, namespace).map_err(|findings| findings.errors),
            set_aside: None,
            is_whole: true,
            spec,
        }
    }
}

/// A valid spec.
#[derive(Clone, Debug)]
pub struct Plan {
    pub origin: Origin,
    /// Those that are not revoked.
    pub destinations: Vec<Destination>,
    /// Who is left out of teams and wildcards. Sorted.
    pub revoked: Vec<Subject>,
    pub reach: Reach,
    pub timing: Timing,
    pub warnings: Vec<Fault>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    Role(RoleRef),
    Level(Level),
    Subject(Subject),
    Team(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    Named(Subject),
    Team(String),
    Matching { kind: SubjectKind, namespace: String, pattern: Pattern },
}

impl Plan {
    /// Checks the spec of a delegation in `namespace`.
    pub fn compile(spec: &DelegationSpec, namespace: &str) -> Result<Self, Findings> {
        let mut findings = Findings::default();
        let origin = Origin::compile(&spec.origin_subject, "spec.originSubject", namespace, &mut findings);
        match (&spec.policy, &spec.requester) {
            (Some(policy), Some(_)) => drop(findings.read("spec.policy", policy, names::object)),
            (Some(_), None) => findings.refuse("spec.requester", "is missing: a request names its author"),
            (None, Some(_)) => findings.refuse("spec.policy", "is missing: name the policy, or remove requester"),
            (None, None) => {}
        }
        if spec.destination_subjects.is_empty() {
            findings.refuse("spec.destinationSubjects", "is empty: name who gains the rights");
        }
        let mut compile = |list: &[DestinationSubject], field: &str| -> Vec<Destination> {
            let each =
                |(index, each)| Destination::compile(each, &format!("spec.{field}[{index}]"), namespace, &mut findings);
            list.iter().enumerate().filter_map(each).collect()
        };
        let (mut destinations, revoked) = (
            compile(&spec.destination_subjects, "destinationSubjects"),
            compile(&spec.revoked_subjects, "revokedSubjects"),
        );
        destinations.retain(|destination| !revoked.contains(destination));
        let named = |it: Destination| if let Destination::Named(subject) = it { Some(subject) } else { None };
        let mut revoked: Vec<Subject> = revoked.into_iter().filter_map(named).collect();
        revoked.sort_unstable();
        if let Some(choice) = &spec.clusters {
            check_clusters(choice, &mut findings);
            if spec.enforcement == Some(Enforcement::Authorizer) {
                findings.refuse(
                    "spec.enforcement",
                    "Authorizer cannot be served on other clusters: use Bindings, or remove clusters",
                );
            }
            if spec.origin_subject.kind == OriginKind::Team {
                findings.refuse(
                    "spec.clusters",
                    "cannot stand beside a Team origin, whose membership holds only here: lend a Group",
                );
            }
        }
        let reach = Reach::compile(spec, namespace, &mut findings);
        let timing = Timing::compile(spec, &mut findings);
        match origin {
            Some(origin) if findings.errors.is_empty() => {
                Ok(Self { origin, destinations, revoked, reach, timing, warnings: findings.warnings })
            }
            _ => Err(findings),
        }
    }

    pub fn is_revoked(&self, subject: &Subject) -> bool {
        self.revoked.binary_search(subject).is_ok()
    }

    /// Whether the namespaces make no difference to it, since all that it lends is lent cluster-wide.
    pub fn is_only_cluster_wide(&self) -> bool {
        self.origin.is_defined_on_hub() && self.reach.cluster_wide && !self.reach.limited
    }

    /// Whether it lends anything cluster-wide.
    pub fn is_cluster_wide(&self) -> bool {
        self.reach.cluster_wide && !matches!(&self.origin, Origin::Role(role) if !role.cluster)
    }
}

impl Origin {
    /// Whether its rules come from the hub, as against being read on each cluster.
    pub fn is_defined_on_hub(&self) -> bool {
        matches!(self, Self::Level(_) | Self::Role(RoleRef { cluster: true, .. }))
    }

    pub fn compile(origin: &OriginSubject, field: &str, own: &str, findings: &mut Findings) -> Option<Self> {
        let is_account = origin.kind == OriginKind::ServiceAccount;
        let namespace = account_namespace(is_account, origin.namespace.as_deref(), field, own, findings);
        if (origin.allow_scale || origin.port_forwarding) && origin.kind != OriginKind::AccessLevel {
            let option = if origin.allow_scale { "allowScale" } else { "portForwarding" };
            findings.refuse(format!("{field}.{option}"), "is only for an AccessLevel: remove it");
        }
        findings.read(&format!("{field}.name"), &origin.name, |name| {
            if name.contains('*') {
                return Err("holds a wildcard: name one origin".into());
            }
            Ok(match origin.kind {
                OriginKind::Role => Self::Role(RoleRef::local(&names::role(name)?)),
                OriginKind::ClusterRole => Self::Role(RoleRef::cluster(&names::role(name)?)),
                OriginKind::ServiceAccount => Self::Subject(Subject::account(&namespace, &names::object(name)?)),
                OriginKind::User => Self::Subject(Subject::user(name)),
                OriginKind::Group => Self::Subject(Subject::group(name)),
                OriginKind::AccessLevel => Self::Level(Level::new(name, origin.allow_scale, origin.port_forwarding)?),
                OriginKind::Team => Self::Team(names::object(name)?),
            })
        })
    }
}

impl Destination {
    pub fn compile(spec: &DestinationSubject, field: &str, own: &str, findings: &mut Findings) -> Option<Self> {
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
            DestinationKind::Team => return findings.read(&field, name, names::object).map(Self::Team),
        };
        if !name.contains('*') {
            if let Some(caveat) = identity::caveat(name).filter(|_| spec.kind == DestinationKind::User) {
                findings.warn(field, format!("{} {caveat}", quoted(name)));
            }
            return Some(Self::Named(subject));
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
        Some(Self::Matching { kind: subject.kind, namespace: subject.namespace, pattern: Pattern::new(name) })
    }

    /// Whether it names this subject, or would match it.
    pub fn covers(&self, subject: &Subject) -> bool {
        match self {
            Self::Named(named) => named == subject,
            Self::Team(_) => false,
            Self::Matching { kind, namespace, pattern } => {
                (kind, namespace) == (&subject.kind, &subject.namespace)
                    && !subject.name.starts_with("system:")
                    && pattern.matches(&subject.name)
            }
        }
    }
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
            Self::Level(level) => level.fmt(f),
            Self::Team(name) => write!(f, "team:{name}"),
            Self::Subject(subject) if subject.kind == SubjectKind::User => write!(f, "user:{}", subject.name),
            Self::Subject(subject) => subject.fmt(f),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(subject) => subject.fmt(f),
            Self::Team(name) => write!(f, "team:{name}"),
            Self::Matching { kind, namespace, pattern } => {
                Subject { kind: *kind, namespace: namespace.clone(), name: pattern.as_str().into() }.fmt(f)
            }
        }
    }
}
