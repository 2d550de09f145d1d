//! One cluster on which bindings are kept: the hub, where the controller runs, or a remote.
//!
//! Each has its own connection, watches, queue and slots, so one that is slow delays no other.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::{
    Shared,
    copies::Copies,
    reactor::Reactor,
    sources::{Source, Sources},
};
use crate::{
    api::ObjectKind,
    cluster::{
        Api, Query,
        bindings::WireBinding,
        ration::Rations,
        watch::{Update, Wire, watch_tenants},
        wire::{WireNamespace, WireRisk, WireRole},
    },
    engine::{
        binding::{Binding, BindingKey},
        index::Dependents,
        rules::Role,
        snapshot::{Interest, Namespace, Object, RoleKey, Snapshot},
    },
};

/// `None` is the hub.
pub type SiteId = Option<Arc<str>>;
pub type Handler<T> = fn(&mut Reactor, &SiteId, Source, Update<T>);

pub struct Site {
    pub api: Api,
    pub sources: Sources,
    pub snapshot: Snapshot,
    pub copies: Copies,
    pub interests: Dependents<Interest>,
    rations: Rations,
    /// The namespaces that are being created.
    pub creating: HashSet<String>,
}

impl Site {
    /// `hub_id` marks our bindings on a remote, and is empty on the hub.
    pub fn new(api: Api, shared: &Shared, hub_id: &str) -> Self {
        let (snapshot, copies) = (Snapshot::new(&shared.home), Copies::new(hub_id));
        Self {
            api,
            sources: Sources::default(),
            snapshot,
            copies,
            interests: Dependents::default(),
            rations: Rations::new(shared.limits),
            creating: HashSet::new(),
        }
    }
}

impl Reactor {
    pub fn site(&mut self, id: &SiteId) -> Option<&mut Site> {
        match id {
            None => Some(&mut self.hub),
            Some(id) => self.fleet.remotes.get_mut(id).map(|remote| &mut remote.site),
        }
    }

    pub fn site_ids(&self) -> Vec<SiteId> {
        [None].into_iter().chain(self.fleet.remotes.keys().cloned().map(Some)).collect()
    }

    pub fn sites(&self) -> impl Iterator<Item = &Site> {
        [&self.hub].into_iter().chain(self.fleet.remotes.values().map(|remote| &remote.site))
    }

    /// Starts the watches that every site has.
    pub fn watch_site(&mut self, id: &SiteId) {
        for source in [Source::RoleBindings, Source::ClusterRoleBindings] {
            self.watch::<WireBinding>(id, source, Self::on_binding);
        }
        self.watch::<WireRisk>(id, Source::Roles, Self::on_role);
        self.watch::<WireRole>(id, Source::ClusterRoles, Self::on_role);
        self.watch::<WireNamespace>(id, Source::Namespaces, Self::on_namespace);
    }

    pub fn watch<W: Wire + 'static>(&mut self, id: &SiteId, source: Source, handle: Handler<W::Kept>) {
        let query = match source {
            Source::Kubeconfigs => Query::new(source.resource().all(&self.shared.home)).metadata_only(true),
            _ => Query::new(source.resource().all(""))
                .metadata_only(matches!(source, Source::Objects(kind) if !kind.has_conditions())),
        };
        let (sender, id) = (self.sender.clone(), id.clone());
        let Some(site) = self.site(&id) else { return };
        let api = site.api.clone();
        let fresh = || source.limit().map(|limit| Arc::new(site.rations.for_watch(source.resource().plural, limit)));
        let ration = site.sources.ration(source).cloned().or_else(fresh);
        site.sources.start(source, ration.clone(), |serial, prod| {
            watch_tenants::<W>(api, query, prod, ration, move |update| {
                let id = id.clone();
                // It fails only once the reactor is gone, which ends this watch too.
                let _ = sender.send(Box::new(move |reactor: &mut Self| {
                    if reactor.site(&id).is_some_and(|site| site.sources.is_live(source, serial)) {
                        reactor.receive(&id, source, update, handle);
                    }
                }));
            })
        });
    }

    fn on_binding(&mut self, id: &SiteId, source: Source, update: Update<(BindingKey, Binding)>) {
        let Some(Site { copies, snapshot, .. }) = self.site(id) else { return };
        match update {
            Update::Listed(items, list) => copies.listed(source == Source::ClusterRoleBindings, items, list, snapshot),
            Update::Added((key, binding)) | Update::Modified((key, binding)) => {
                copies.watched(key, binding, false, snapshot)
            }
            Update::Deleted((key, binding)) => copies.watched(key, binding, true, snapshot),
            Update::Unread(..) | Update::Health(_) => {}
        }
    }

    fn on_role(&mut self, id: &SiteId, source: Source, update: Update<(RoleKey, Role)>) {
        let Some(Site { copies, snapshot, .. }) = self.site(id) else { return };
        take_roles(update, source == Source::ClusterRoles, snapshot, &mut copies.news.changed);
        self.fleet.note_roles_changed(id);
    }

    fn on_namespace(&mut self, id: &SiteId, _: Source, update: Update<(String, Namespace)>) {
        let Some(Site { copies, snapshot, .. }) = self.site(id) else { return };
        take_namespaces(update, snapshot, &mut copies.news.changed);
        self.records.unblock_workspaces();
    }
}

/// Adds to `changed` what it touches.
pub fn take_roles(
    update: Update<(RoleKey, Role)>,
    cluster: bool,
    snapshot: &mut Snapshot,
    changed: &mut Vec<Interest>,
) {
    for (key, role) in changes(update, snapshot.roles.keys().filter(|key| key.0.is_empty() == cluster)) {
        if snapshot.roles.get(&key) != role.as_ref() {
            snapshot.roles.remove(&key);
            snapshot.roles.extend(role.map(|role| (key.clone(), role)));
            changed.push(Interest::Role(key));
        }
    }
}

/// Adds to `changed` what it touches.
pub fn take_namespaces(update: Update<(String, Namespace)>, snapshot: &mut Snapshot, changed: &mut Vec<Interest>) {
    let before = changed.len();
    for (name, namespace) in changes(update, snapshot.namespaces.keys()) {
        if snapshot.namespaces.get(&name) != namespace.as_ref() {
            snapshot.namespaces.remove(&name);
            snapshot.namespaces.extend(namespace.map(|namespace| (name.clone(), namespace)));
            changed.push(Interest::Namespace(name));
        }
    }
    changed.extend((changed.len() > before).then_some(Interest::AnyNamespace));
}

/// Takes in a service account for the sake of wildcards alone, and returns the namespaces that have gained or lost one.
pub fn take_accounts(
    update: Update<(String, String, Object)>,
    snapshot: &mut Snapshot,
) -> impl Iterator<Item = String> + use<> {
    let (accounts, present) = match update {
        Update::Listed(accounts, _) => {
            snapshot.forget_objects(ObjectKind::ServiceAccount);
            (accounts, true)
        }
        Update::Added(account) => (vec![account], true),
        Update::Deleted(account) => (vec![account], false),
        Update::Modified(_) | Update::Unread(..) | Update::Health(_) => (Vec::new(), true),
    };
    let mut namespaces = HashSet::new();
    for (namespace, name, account) in accounts {
        snapshot.set_object(ObjectKind::ServiceAccount, &namespace, &name, present.then_some(account));
        namespaces.insert(namespace);
    }
    namespaces.into_iter()
}

/// An update as the new value, if any, of each key that it may have changed.
pub fn changes<'a, K: Clone + Eq + std::hash::Hash + 'a, V>(
    update: Update<(K, V)>,
    known: impl Iterator<Item = &'a K>,
) -> HashMap<K, Option<V>> {
    match update {
        Update::Listed(items, _) => known
            .map(|key| (key.clone(), None))
            .chain(items.into_iter().map(|(key, value)| (key, Some(value))))
            .collect(),
        Update::Added((key, value)) | Update::Modified((key, value)) => [(key, Some(value))].into(),
        Update::Deleted((key, _)) => [(key, None)].into(),
        Update::Unread(..) | Update::Health(_) => HashMap::new(),
    }
}
