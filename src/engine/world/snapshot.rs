//! What the engine knows of the cluster: plain data, indexed for the questions that it asks.

use std::collections::{BTreeMap, BTreeSet};

use super::team::Team;
use crate::{
    api::{Labels, ObjectKind, WorkspaceTypeSpec},
    collections::HashMap,
    engine::{
        common::{Uid, fault::Problem, limits::Budget, pattern::Pattern, system::SystemNamespaces},
        rbac::{
            binding::{BindingKey, Grant, RoleRef},
            rules::Role,
            subject::{Subject, SubjectKind},
        },
        spec::{approval::Approval, object::Object, plan::Delegation, policy::Policy, workspace::Workspace},
    },
};

/// No wildcard matches a longer name than a destination may have, so nobody can fill another's bindings with one.
const MAX_NAME: usize = 512;

#[derive(Debug, Default)]
pub struct Snapshot {
    pub system: SystemNamespaces,
    pub namespaces: BTreeMap<String, Namespace>,
    pub roles: BTreeMap<RoleKey, Role>,
    pub teams: HashMap<String, Team>,
    /// Each Cluster's labels.
    pub clusters: BTreeMap<String, Labels>,
    /// By the namespace that each would own.
    pub workspaces: HashMap<String, Workspace>,
    pub workspace_types: HashMap<String, WorkspaceTypeSpec>,
    pub policies: HashMap<String, Policy>,
    /// By the UID of their request, and then their own.
    approvals: BTreeMap<(Uid, Uid), Box<Approval>>,
    /// What each subject holds through bindings that are not ours, in the order of their keys.
    holdings: BTreeMap<Subject, Vec<(BindingKey, RoleRef)>>,
    /// By kind, namespace and name.
    objects: HashMap<ObjectKind, HashMap<String, BTreeMap<String, Object>>>,
    /// By namespace: the kinds of which some objects are left out, and the limit that they are past.
    unread: HashMap<String, BTreeMap<Content, Unread>>,
}

/// Why some objects of one kind in one namespace are left out.
#[derive(Clone, Debug, PartialEq)]
pub struct Unread {
    pub problem: Problem,
    /// Among approvals: the policies under which a denial is left out. [`ANY_POLICY`] stands for all.
    pub denied_under: BTreeSet<String>,
}

pub const ANY_POLICY: &str = "*";

/// A kind of object that tenants can fill a namespace with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Content {
    Bindings,
    Roles,
    Approvals,
    Objects(ObjectKind),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Namespace {
    pub terminating: bool,
    pub labels: Labels,
}

/// A Role's namespace and name. A ClusterRole has an empty namespace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RoleKey(pub String, pub String);

impl RoleKey {
    /// What a binding in `namespace` means by `role`.
    pub fn of(role: &RoleRef, namespace: &str) -> Self {
        Self(if role.cluster { String::new() } else { namespace.into() }, role.name.to_string())
    }
}

/// Something in the snapshot on which a decision rested. When it changes, the decision is made again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Interest {
    Namespace(String),
    AnyNamespace,
    Role(RoleKey),
    Holdings(Subject),
    /// The names of the users, or of the groups, that bindings hold.
    Names(SubjectKind),
    /// The service accounts in a namespace.
    Accounts(String),
    Policy(String),
    Team(String),
    Clusters,
    Workspaces,
    /// The answers to a request.
    Approvals(Uid),
    /// The last window under a policy, of a requester.
    Cooldown(Box<(String, String)>),
    /// Objects of a kind in a namespace: one by name, or any.
    Objects(ObjectKind, String, Option<String>),
}

impl Interest {
    /// `None` unless it is a request.
    pub fn cooldown_of(Delegation { spec, .. }: &Delegation) -> Option<Self> {
        Some(Self::Cooldown(Box::new((spec.policy.clone()?, spec.requester.clone()?))))
    }

    /// Roughly the memory that it takes to follow it.
    pub fn size(&self) -> usize {
        let text = match self {
            Self::Role(RoleKey(namespace, name)) => namespace.len() + name.len(),
            Self::Holdings(subject) => subject.size(),
            Self::Objects(_, _, Some(name)) => name.len(),
            _ => 0,
        };
        600 + 2 * text
    }
}

/// The namespace in which a delegation in `own` looks for objects of `kind`.
pub fn scope(kind: ObjectKind, own: &str) -> &str {
    if kind == ObjectKind::Node { "" } else { own }
}

impl Snapshot {
    pub fn new(system: SystemNamespaces) -> Self {
        Self { system, ..Self::default() }
    }

    /// Notes a binding that is not ours, and adds to `changed` what that touches.
    pub fn add_binding(&mut self, key: &BindingKey, grant: &Grant, changed: &mut Vec<Interest>) {
        for subject in grant.subjects.iter() {
            let holdings = self.holdings.entry(subject.clone()).or_insert_with(|| {
                changed.push(Interest::Names(subject.kind));
                Vec::with_capacity(1)
            });
            holdings.insert(holdings.partition_point(|(held, _)| held < key), (key.clone(), grant.role.clone()));
            changed.push(Interest::Holdings(subject.clone()));
        }
    }

    /// Undoes [`Self::add_binding`].
    pub fn remove_binding(&mut self, key: &BindingKey, grant: &Grant, changed: &mut Vec<Interest>) {
        for subject in grant.subjects.iter() {
            let Some(holdings) = self.holdings.get_mut(subject) else { continue };
            if let Ok(index) = holdings.binary_search_by(|(held, _)| held.cmp(key)) {
                holdings.remove(index);
            }
            if holdings.is_empty() {
                self.holdings.remove(subject);
                changed.push(Interest::Names(subject.kind));
            }
            changed.push(Interest::Holdings(subject.clone()));
        }
    }

    /// What a subject holds through the bindings in one namespace, or with an empty one, through ClusterRoleBindings.
    pub fn holdings_in(&self, subject: &Subject, namespace: &str) -> &[(BindingKey, RoleRef)] {
        let all = self.holdings.get(subject).map_or(&[][..], Vec::as_slice);
        let rest = &all[all.partition_point(|(key, _)| *key.namespace < *namespace)..];
        &rest[..rest.partition_point(|(key, _)| *key.namespace == *namespace)]
    }

    /// The users, or the groups, that bindings name and that match. It ends early if the budget runs out.
    pub fn named<'a>(
        &'a self,
        kind: SubjectKind,
        pattern: &'a Pattern,
        budget: &'a Budget,
    ) -> impl Iterator<Item = &'a Subject> {
        let first = Subject { kind, namespace: String::new(), name: pattern.prefix().into() };
        let matcher = pattern.matcher(budget);
        (self.holdings.range(first..).map(|(subject, _)| subject))
            .take_while(move |subject| {
                subject.kind == kind && subject.name.starts_with(pattern.prefix()) && budget.spend(2)
            })
            .filter(move |Subject { name, .. }| {
                name.len() <= MAX_NAME && !name.starts_with("system:") && matcher.matches(name)
            })
    }

    /// The objects of `kind` whose names match, as a delegation in `own` sees them. It ends early if the budget runs out.
    pub fn objects<'a>(
        &'a self,
        kind: ObjectKind,
        own: &str,
        name: &'a Pattern,
        budget: &'a Budget,
    ) -> impl Iterator<Item = (&'a String, &'a Object)> + use<'a> {
        let found = self.objects.get(&kind).and_then(|namespaces| namespaces.get(scope(kind, own)));
        found.into_iter().flat_map(|objects| name.select(objects, budget))
    }

    /// Why some objects of a kind in a namespace are left out, if any are.
    pub fn unread(&self, namespace: &str, content: Content) -> Option<&Problem> {
        Some(&self.unread.get(namespace)?.get(&content)?.problem)
    }

    pub fn has_unread_answers(&self, namespace: &str) -> bool {
        self.unread(namespace, Content::Approvals).is_some()
    }

    /// Why a denial under this policy is left out, if one is. Whoever wrote it could have denied any request under it.
    pub fn unread_denials(&self, namespace: &str, policy: &str) -> Option<&Problem> {
        let Unread { problem, denied_under } = self.unread.get(namespace)?.get(&Content::Approvals)?;
        (denied_under.contains(policy) || denied_under.contains(ANY_POLICY)).then_some(problem)
    }

    pub fn set_unread(&mut self, namespace: &str, content: Content, why: Option<Unread>) {
        let unread = self.unread.entry(namespace.into()).or_default();
        unread.remove(&content);
        unread.extend(why.map(|why| (content, why)));
        if unread.is_empty() {
            self.unread.remove(namespace);
        }
    }

    pub fn object(&self, kind: ObjectKind, own: &str, name: &str) -> Option<&Object> {
        self.objects.get(&kind)?.get(scope(kind, own))?.get(name)
    }

    /// Stores an object or, given `None`, forgets it.
    pub fn set_object(&mut self, kind: ObjectKind, namespace: &str, name: &str, object: Option<Object>) {
        let namespaces = self.objects.entry(kind).or_default();
        let objects = namespaces.entry(namespace.into()).or_default();
        match object {
            Some(object) => objects.insert(name.into(), object),
            None => objects.remove(name),
        };
        if objects.is_empty() {
            namespaces.remove(namespace);
        }
    }

    pub fn approvals<'a>(&'a self, request: &'a Uid) -> impl Iterator<Item = &'a Approval> {
        let from_its_first = self.approvals.range((request.clone(), Uid::default())..);
        from_its_first.take_while(move |((of, _), _)| of == request).map(|(_, approval)| &**approval)
    }

    /// Returns what that touches.
    pub fn set_approval(&mut self, request: &Uid, uid: &Uid, approval: Option<Box<Approval>>) -> Interest {
        let key = (request.clone(), uid.clone());
        self.approvals.remove(&key);
        self.approvals.extend(approval.map(|approval| (key, approval)));
        Interest::Approvals(request.clone())
    }

    pub fn forget_objects(&mut self, kind: ObjectKind) {
        self.objects.remove(&kind);
    }

    /// Forgets which objects of a kind were left out, once the watch that said so has ended.
    pub fn forget_unread(&mut self, content: Content) {
        self.unread.retain(|_, unread| {
            unread.remove(&content);
            !unread.is_empty()
        });
    }
}
