//! Keeps, on each remote, a copy of each of the hub's ClusterRoles that a binding there refers to.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use super::{Fleet, Remote};
use crate::{
    api::{HUB, MANAGED_BY, MANAGER},
    cluster::{ApiError, resource::CLUSTER_ROLES},
    controller::{reactor::Reactor, site::SiteId},
    engine::{
        fault::Problem,
        fleet::copy_prefix,
        rules::Role,
        snapshot::{RoleKey, Snapshot},
    },
};

#[derive(Default)]
pub struct RoleCopies {
    /// Something has changed that may call for a write.
    pub stale: bool,
    /// When to look again, although nothing has.
    again: Option<Instant>,
    /// The copies that differ from the hub's roles, by the name on the hub.
    behind: HashSet<String>,
    writing: HashSet<String>,
    pub failure: Option<Problem>,
}

impl Fleet {
    /// A role has changed on that site.
    pub fn note_roles_changed(&mut self, site: &SiteId) {
        self.remotes
            .iter_mut()
            .filter(|(id, _)| site.as_ref().is_none_or(|site| site == *id))
            .for_each(|(_, remote)| remote.roles.stale = true);
    }
}

impl Remote {
    /// The copies that exist, by the name on the hub.
    pub(super) fn role_copies(&self) -> impl Iterator<Item = &str> {
        let prefix = copy_prefix(&self.hub_id);
        let cluster_roles = self.site.snapshot.roles.range(RoleKey(String::new(), prefix.clone())..);
        cluster_roles
            .map_while(move |(RoleKey(namespace, name), _)| name.strip_prefix(&prefix).filter(|_| namespace.is_empty()))
    }

    /// Whether these have been copied, or cannot be.
    pub(super) fn has_copied(&self, roles: &[String]) -> bool {
        self.roles.failure.is_some()
            || roles.is_empty()
            || (!self.roles.stale && roles.iter().all(|role| !self.roles.behind.contains(role)))
    }

    /// Each copy that must be written, or with no role, deleted.
    fn role_writes(&mut self, hub: &Snapshot, now: Instant) -> Vec<(String, Option<Role>)> {
        let prefix = copy_prefix(&self.hub_id);
        let names: BTreeSet<&str> = self.role_users.keys().map(String::as_str).chain(self.role_copies()).collect();
        let (mut writes, mut lingering) = (Vec::new(), false);
        for name in names {
            let (copy, used) = (format!("{prefix}{name}"), self.role_users.any(&name.to_owned()));
            let bound = !used && self.site.copies.refers_to(&copy);
            lingering |= bound;
            let wanted = hub.roles.get(&RoleKey(String::new(), name.into())).filter(|_| used || bound);
            if wanted != self.site.snapshot.roles.get(&RoleKey(String::new(), copy)) {
                writes.push((name.to_owned(), wanted.cloned()));
            }
        }
        self.roles.again = (lingering || !writes.is_empty()).then(|| now + Duration::from_millis(250));
        writes
    }
}

impl Reactor {
    pub(super) fn copy_roles(&mut self) {
        let (now, mut calls) = (self.time.instant, Vec::new());
        // Until the hub's roles are known, every copy would look like one whose role was deleted.
        for (id, remote) in
            self.fleet.remotes.iter_mut().filter(|(_, remote)| remote.started && self.hub.sources.common_are_listed())
        {
            if !std::mem::take(&mut remote.roles.stale) && remote.roles.again.is_none_or(|at| at > now) {
                continue;
            }
            let writes = remote.role_writes(&self.hub.snapshot, now);
            let behind: HashSet<String> = writes.iter().map(|(name, _)| name.clone()).collect();
            for caught_up in remote.roles.behind.difference(&behind) {
                remote.site.copies.news.touched.extend(remote.role_users.of(caught_up).cloned());
            }
            remote.roles.failure = remote.roles.failure.take().filter(|_| !behind.is_empty());
            remote.roles.behind = behind;
            let fresh = writes.into_iter().filter(|(name, _)| remote.roles.writing.insert(name.clone()));
            calls.extend(fresh.map(|(name, role)| (id.clone(), name, role)));
        }
        calls.into_iter().for_each(|(id, name, role)| self.write_role(id, name, role));
    }

    fn write_role(&mut self, id: Arc<str>, name: String, role: Option<Role>) {
        let Some(remote) = self.fleet.remotes.get(&id) else { return };
        let (api, mandate, copy) =
            (remote.site.api.clone(), self.mandate.clone(), format!("{}{name}", copy_prefix(&remote.hub_id)));
        let (path, metadata) =
            (CLUSTER_ROLES.one("", &copy), json!({"name": copy, "labels": {MANAGED_BY: MANAGER, HUB: remote.hub_id}}));
        let call = async move {
            let result: Result<(), ApiError> = match role {
                _ if !mandate.holds() => Ok(()),
                None => api.delete(&path, Value::Null).await.map(drop),
                // This creates it if need be, and clears whatever else has been put in it.
                Some(role) => {
                    let body = json!({"apiVersion": CLUSTER_ROLES.api_version, "kind": CLUSTER_ROLES.kind, "metadata": metadata, "rules": role.rules});
                    api.replace::<Value>(&path, &body).await.map(drop)
                }
            };
            // By then the watch has shown what the write did.
            tokio::time::sleep(Duration::from_millis(if result.is_ok() { 100 } else { 1_000 })).await;
            result
        };
        self.call(call, move |reactor, result| {
            let Some(remote) = reactor.fleet.remotes.get_mut(&id) else { return };
            remote.roles.writing.remove(&name);
            remote.roles.stale = true;
            if let Err(error) = result {
                reactor.shared.metrics.error("role");
                remote.roles.failure = Some(Problem::new(
                    "RoleNotCopied",
                    format!("cannot copy ClusterRole/{}: {error}", crate::text::plain(&name)),
                ));
                remote.site.copies.news.touched.extend(remote.role_users.of(&name).cloned());
            }
        });
    }
}
