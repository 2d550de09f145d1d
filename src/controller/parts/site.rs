//! One cluster on which bindings are kept: the hub, where the controller runs, or a remote.
//!
//! Each has its own connection, watches, queue and slots, so one that is slow delays no other.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{
    bindings::Bindings,
    watches::{Source, Watches},
};
use crate::{
    api::{Change, ObjectKind},
    cluster::{
        updates::{take_accounts, take_namespaces, take_roles},
        watch::Update,
    },
    collections::{HashMap, HashSet},
    engine::{
        common::{Uid, index::Dependents, system::SystemNamespaces},
        decide::report::Held,
        rbac::rules::Role,
        spec::{
            approval::Approval,
            object::{Identity, Object},
        },
        when::events::Sighting,
        world::{
            record::Record,
            snapshot::{Content, Interest, Namespace, RoleKey, Snapshot, Unread},
        },
    },
    machine::Instant,
};

/// `None` is the hub.
pub type SiteId = Option<Arc<str>>;

/// A watch that is current, and has not shown a write of ours for this long, never will: etcd has been restored.
const UNSHOWN: Duration = Duration::from_secs(15);

pub struct Site {
    pub watches: Watches,
    pub bindings: Bindings,
    snapshot: Snapshot,
    /// What each delegation's last decision rested on, and the same the other way round.
    interests: HashMap<Uid, Vec<Interest>>,
    dependents: Dependents<Interest>,
    changed: Vec<Interest>,
    /// The namespaces that have gained or lost a service account in this turn of the loop.
    changed_accounts: HashSet<String>,
    /// The namespaces that are being created.
    creating: HashSet<String>,
}

impl Site {
    /// A remote has its Cluster's name, and the text that marks our bindings there.
    pub fn new(system: SystemNamespaces, remote: Option<(&str, &str)>) -> Self {
        let (name, hub_id) = remote.unzip();
        Self {
            watches: Watches::new(name.map(Into::into)),
            bindings: Bindings::new(hub_id.unwrap_or_default()),
            snapshot: Snapshot::new(system),
            interests: HashMap::default(),
            dependents: Dependents::default(),
            changed: Vec::new(),
            changed_accounts: HashSet::default(),
            creating: HashSet::default(),
        }
    }

    /// Starts the watches that every site has.
    pub fn watch_rbac(&mut self, now: Instant) {
        for source in
            [Source::RoleBindings, Source::ClusterRoleBindings, Source::Roles, Source::ClusterRoles, Source::Namespaces]
        {
            self.watches.start(source, now);
        }
    }

    /// Lists bindings again if that is needed. Returns whether some watch has been lost, or is not any more.
    pub fn review_watches(&mut self, now: Instant) -> bool {
        for (source, cluster_wide) in [(Source::RoleBindings, false), (Source::ClusterRoleBindings, true)] {
            let is_overdue = |then: Instant| self.bindings.has_unshown_write(cluster_wide, then);
            if self.watches.is_current(source) && now.checked_sub(UNSHOWN).is_some_and(is_overdue) {
                self.watches.start(source, now);
            }
        }
        self.watches.review_losses(now)
    }

    /// Whether it knows enough to take access back.
    pub fn has_listed_bindings(&self) -> bool {
        self.watches.is_listed(Source::RoleBindings) && self.watches.is_listed(Source::ClusterRoleBindings)
    }

    /// It has others' bindings as they were at the last [`Self::take_affected`].
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// The delegations that rest on something that has changed.
    pub fn take_affected(&mut self) -> Vec<Uid> {
        for (key, grant, present) in self.bindings.take_others() {
            match present {
                true => self.snapshot.add_binding(&key, &grant, &mut self.changed),
                false => self.snapshot.remove_binding(&key, &grant, &mut self.changed),
            }
        }
        let changed: BTreeSet<Interest> = std::mem::take(&mut self.changed).into_iter().collect();
        changed.iter().flat_map(|interest| self.dependents.of(interest)).cloned().collect()
    }

    /// `interests` is sorted.
    pub fn set_interests(&mut self, uid: &Uid, mut interests: Vec<Interest>) {
        self.dependents.update(uid, &self.interests.remove(uid).unwrap_or_default(), &interests);
        interests.shrink_to_fit();
        self.interests.extend((!interests.is_empty()).then(|| (uid.clone(), interests)));
    }

    /// The delegations whose triggers may name this object.
    pub fn watchers_of(&self, kind: ObjectKind, namespace: &str, name: &str) -> HashSet<Uid> {
        let interests = [Some(name.into()), None].map(|name| Interest::Objects(kind, namespace.into(), name));
        interests.iter().flat_map(|interest| self.dependents.of(interest)).cloned().collect()
    }

    pub fn on_roles(&mut self, cluster_wide: bool, update: Update<(RoleKey, Role)>) {
        take_roles(update, cluster_wide, &mut self.snapshot, &mut self.changed);
    }

    pub fn on_namespaces(&mut self, update: Update<(String, Namespace)>) {
        take_namespaces(update, &mut self.snapshot, &mut self.changed);
    }

    /// On a remote, where no trigger watches them.
    pub fn on_accounts(&mut self, update: Update<(String, String, Object)>) {
        self.changed.extend(take_accounts(update, &mut self.snapshot).map(Interest::Accounts));
    }

    pub fn on_unread(&mut self, source: Source, namespace: &str, unread: Option<Unread>) {
        self.watches.note_unread(source, namespace, unread.as_ref().map(|it| &it.problem));
        let Some(content) = source.content() else { return };
        self.snapshot.set_unread(namespace, content, unread);
        self.changed.extend([Interest::Namespace(namespace.into()), Interest::Accounts(namespace.into())]);
    }

    pub fn replace_objects(&mut self, kind: ObjectKind, objects: Vec<(String, String, Object)>) {
        self.snapshot.forget_objects(kind);
        for (namespace, name, object) in objects {
            self.snapshot.set_object(kind, &namespace, &name, Some(object));
        }
    }

    pub fn change_object(&mut self, namespace: &str, &Sighting { kind, name, change, object }: &Sighting) {
        self.snapshot.set_object(kind, namespace, name, (change != Change::Del).then(|| object.clone()));
        if kind == ObjectKind::ServiceAccount && change != Change::Update {
            self.changed_accounts.insert(namespace.into());
        }
    }

    /// Service accounts count as changed only now, so that a burst of them costs one decision.
    pub fn finish_inputs(&mut self) {
        self.changed.extend(self.changed_accounts.drain().map(Interest::Accounts));
    }

    /// A kind is watched for just as long as some delegation needs it.
    pub fn watch_objects(&mut self, kind: ObjectKind, needed: bool, now: Instant) {
        if !needed {
            self.watches.stop(Source::Objects(kind));
            self.snapshot.forget_objects(kind);
            self.snapshot.forget_unread(Content::Objects(kind));
        } else if !self.watches.has(Source::Objects(kind)) {
            self.watches.start(Source::Objects(kind), now);
        }
    }

    /// Puts a record in the snapshot or takes it out, and returns what that touches.
    pub fn publish(&mut self, record: &Record, identity: &Identity, present: bool) -> Interest {
        let interest = record.publish(identity, present, &mut self.snapshot);
        self.changed.push(interest.clone());
        interest
    }

    /// For a change to something that a decision rests on, and that the snapshot does not hold.
    pub fn note_change(&mut self, interest: Option<Interest>) {
        self.changed.extend(interest);
    }

    pub fn set_approval(&mut self, request: &Uid, uid: &Uid, approval: Option<Box<Approval>>) {
        self.changed.push(self.snapshot.set_approval(request, uid, approval));
    }

    /// Returns false if the namespace is being created already.
    pub fn begin_creating(&mut self, namespace: &str) -> bool {
        self.creating.insert(namespace.into())
    }

    pub fn end_creating(&mut self, namespace: &str) {
        self.creating.remove(namespace);
    }

    /// A delegation's bindings here, for its status.
    pub fn held<'a>(&'a self, cluster: &'a str, uid: &Uid) -> impl Iterator<Item = Held<'a>> + use<'a> {
        self.bindings.held(uid).into_iter().map(move |(key, binding)| {
            let works = self.snapshot.roles.contains_key(&RoleKey::of(&binding.grant.role, &key.namespace));
            Held { cluster, key, binding, works }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::parts::testing::*;
    use crate::{
        cluster::{watch::Wire, wire::WireObject},
        engine::rbac::subject::Subject,
    };

    #[test]
    fn a_change_affects_only_those_that_rest_on_it_and_accounts_only_after_the_inputs() {
        let (mut site, mut holding) = (Site::new(SystemNamespaces::default(), None), grant(&["bob"]));
        site.set_interests(&"deputy".into(), vec![Interest::Holdings(Subject::user("bob"))]);
        site.set_interests(&"robots".into(), vec![Interest::Accounts("shop".into())]);
        site.bindings.on_update(false, Update::Added((holding.0.clone(), binding(1, holding.1.clone()))));
        assert!(site.take_affected().is_empty(), "what is lent is not lent onward");
        (holding.0.name, holding.1.mark) = ("own".into(), None);
        site.bindings.on_update(false, Update::Added((holding.0, binding(2, holding.1))));
        let (_, name, account) =
            serde_json::from_value::<WireObject>(object("ServiceAccount", "robot", ().into())).unwrap().keep();
        site.change_object(
            "shop",
            &Sighting { kind: ObjectKind::ServiceAccount, name: &name, change: Change::Add, object: &account },
        );
        assert_eq!(site.take_affected(), ["deputy".into()]);
        site.finish_inputs();
        assert_eq!(site.take_affected(), ["robots".into()]);
    }
}
