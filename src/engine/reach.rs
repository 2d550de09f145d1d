//! What is lent, to whom, and where, as the cluster stands.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    binding::RoleRef,
    fault::{Findings, Problem},
    names::{self, Pattern},
    plan::{Destination, Origin, Plan},
    snapshot::{Interest, RoleKey, Snapshot},
    subject::{Subject, SubjectKind},
};
use crate::{
    api::{DelegationSpec, ObjectKind, OriginKind},
    text::{plain, some},
};

/// The most subjects that one delegation may resolve to. A binding must fit in one etcd value.
pub const MAX_SUBJECTS: usize = 2_000;

#[derive(Clone, Debug)]
pub struct Reach {
    pub namespaces: Vec<Pattern>,
    excluded: Vec<Pattern>,
    allow_system: bool,
    pub cluster_wide: bool,
}

impl Reach {
    pub fn compile(spec: &DelegationSpec, own: &str, findings: &mut Findings) -> Self {
        let mut patterns = |field: &str, list: &[String]| names::namespace_patterns(field, list, findings);
        let namespaces =
            spec.namespaces.as_ref().map_or_else(|| vec![Pattern::new(own)], |list| patterns("spec.namespaces", list));
        let excluded = patterns("spec.excludeNamespaces", &spec.exclude_namespaces);
        let cluster_wide = spec.cluster_wide.unwrap_or(spec.namespaces.is_none());
        if spec.namespaces.as_ref().is_some_and(Vec::is_empty) {
            findings.refuse("spec.namespaces", "is empty: name a namespace, or remove the field and set clusterWide");
        }
        if cluster_wide && spec.namespaces.is_some() && spec.origin_subject.kind == OriginKind::ClusterRole {
            findings.refuse(
                "spec.clusterWide",
                "true cannot stand beside namespaces for a ClusterRole: remove one of the two",
            );
        }
        Self { namespaces, excluded, allow_system: spec.allow_system_namespaces, cluster_wide }
    }

    /// The namespaces that can take a binding now.
    fn select<'a>(&'a self, snapshot: &'a Snapshot, loan: &mut Loan) -> BTreeSet<&'a str> {
        let (mut found, mut unusable) = (BTreeSet::new(), Vec::new());
        for pattern in &self.namespaces {
            if let Some(name) = pattern.literal() {
                loan.interests.push(Interest::Namespace(name.into()));
                match snapshot.namespaces.get(name) {
                    None => unusable.push(format!("namespace {name} does not exist")),
                    Some(namespace) if namespace.terminating => {
                        unusable.push(format!("namespace {name} is being deleted"))
                    }
                    Some(_) => drop(found.insert(name)),
                }
                continue;
            }
            loan.interests.push(Interest::AnyNamespace);
            let matches = pattern
                .select(&snapshot.namespaces)
                .filter(|(name, namespace)| !namespace.terminating && !self.skips(name, snapshot));
            found.extend(matches.map(|(name, _)| name.as_str()));
        }
        if !unusable.is_empty() {
            loan.problems.push(Problem::new("NamespaceUnavailable", some(unusable, 5)));
        }
        found
    }

    fn skips(&self, name: &str, snapshot: &Snapshot) -> bool {
        (is_system(name, &snapshot.home) && !self.allow_system)
            || self.excluded.iter().any(|pattern| pattern.matches(name))
    }
}

/// Whether wildcards skip this namespace. `home` is the controller's own.
pub fn is_system(namespace: &str, home: &str) -> bool {
    namespace.starts_with("kube-") || namespace == home
}

/// What an open window would lend.
#[derive(Clone, Debug, Default)]
pub struct Loan {
    /// Each role, and the namespace to bind it in. An empty namespace is the whole cluster.
    pub roles: BTreeSet<(String, RoleRef)>,
    pub subjects: Arc<[Subject]>,
    pub problems: Vec<Problem>,
    /// How a borrower could keep access past the window.
    pub risk: Option<String>,
    pub interests: Vec<Interest>,
}

pub fn resolve(plan: &Plan, snapshot: &Snapshot) -> Loan {
    let mut loan = Loan::default();
    let reach = &plan.reach;
    let everywhere = |role: &RoleRef, namespaces: &BTreeSet<&str>| -> Vec<(String, RoleRef)> {
        match role.cluster && reach.cluster_wide {
            true => vec![(String::new(), role.clone())],
            false => namespaces.iter().map(|namespace| ((*namespace).to_owned(), role.clone())).collect(),
        }
    };
    let namespaces = reach.select(snapshot, &mut loan);
    match &plan.origin {
        Origin::Role(role) => loan.roles.extend(everywhere(role, &namespaces)),
        Origin::Subject(subject) => {
            loan.interests.push(Interest::Holdings(subject.clone()));
            for (key, role) in snapshot.holdings(subject) {
                if key.namespace.is_empty() {
                    loan.roles.extend(everywhere(role, &namespaces));
                } else if namespaces.contains(&*key.namespace) {
                    loan.roles.insert((key.namespace.to_string(), role.clone()));
                }
            }
        }
    }
    loan.subjects = subjects(plan, snapshot, &mut loan);
    inspect_roles(snapshot, &mut loan);
    loan
}

fn subjects(plan: &Plan, snapshot: &Snapshot, loan: &mut Loan) -> Arc<[Subject]> {
    let mut subjects = BTreeSet::new();
    for destination in &plan.destinations {
        match destination {
            Destination::Named(subject) => drop(subjects.insert(subject.clone())),
            Destination::Matching { kind: SubjectKind::ServiceAccount, namespace, pattern } => {
                loan.interests.push(Interest::Accounts(namespace.clone()));
                let accounts = snapshot.objects(ObjectKind::ServiceAccount, namespace, pattern);
                subjects.extend(accounts.map(|(name, _)| Subject::account(namespace, name)));
            }
            Destination::Matching { kind, pattern, .. } => {
                loan.interests.push(Interest::Names(*kind));
                subjects.extend(
                    snapshot.named(*kind, pattern).filter(|subject| !subject.name.starts_with("system:")).cloned(),
                );
            }
        }
    }
    if subjects.len() > MAX_SUBJECTS {
        let message = format!(
            "spec.destinationSubjects: matches {} subjects, past the limit of {MAX_SUBJECTS}: narrow it, or name a group",
            subjects.len()
        );
        loan.problems.push(Problem::new("TooManySubjects", message));
        subjects.clear();
    }
    subjects.into_iter().collect()
}

fn inspect_roles(snapshot: &Snapshot, loan: &mut Loan) {
    let mut missing = BTreeSet::new();
    for (namespace, role) in &loan.roles {
        let key = RoleKey::of(role, namespace);
        match snapshot.roles.get(&key) {
            None if role.cluster => drop(missing.insert(format!("{role} does not exist"))),
            None => drop(missing.insert(format!("{role} does not exist in namespace {namespace}"))),
            Some(found) => {
                let at_home = namespace.is_empty() || *namespace == snapshot.home;
                if let Some(right) =
                    found.lasting_right(namespace.is_empty()).filter(|_| at_home || loan.risk.is_none())
                {
                    let worst = if at_home {
                        format!(". In {} that may amount to cluster-admin", snapshot.home)
                    } else {
                        String::new()
                    };
                    loan.risk = Some(plain(&format!(
                        "{role} allows {right}, with which a borrower can make access that outlasts the window{worst}"
                    )));
                }
            }
        }
        loan.interests.push(Interest::Role(key));
    }
    if !missing.is_empty() {
        loan.problems.push(Problem::new("RoleNotFound", plain(&some(missing, 5))));
    }
}
