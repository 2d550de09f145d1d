//! Remote clusters: connecting to each Cluster, and cleaning one that is no longer wanted.
//!
//! A [`Link`] is a Cluster object. A [`Remote`] is a cluster that a link has reached. They differ because a kubeconfig
//! can be pointed elsewhere, or its object deleted, while what was lent through it must still be taken back.

mod placing;
mod roles;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use tracing::{info, warn};

use super::{
    reactor::Reactor,
    site::{Site, SiteId, changes, take_accounts},
    sources::Source,
};
use crate::{
    api::{ObjectKind, SecretKey},
    cluster::{Api, remote, watch::Update, wire::WireObject},
    engine::{
        fault::Problem,
        fleet::hub_id,
        index::Dependents,
        plan::Uid,
        snapshot::{Interest, Object},
    },
};
pub use placing::Placed;

const RETRY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Fleet {
    links: HashMap<String, Link>,
    /// By the Cluster's name and the remote's identity.
    pub remotes: HashMap<Arc<str>, Remote>,
    /// The version of each Secret in the controller's namespace.
    secrets: HashMap<String, u64>,
    /// The delegations that reach, or have reached, another cluster.
    pub users: HashSet<Uid>,
}

struct Link {
    /// The Cluster object's.
    uid: Uid,
    secret: SecretKey,
    /// Grants wait for its finalizer, without which a deletion in an outage would leave them behind.
    finalized: bool,
    /// Rises whenever the kubeconfig may have changed. Beside it, the last that was tried, and when to try again.
    wanted: u64,
    tried: u64,
    retry: Option<Instant>,
    connecting: bool,
    /// Why the kubeconfig, as it is now, does not work.
    problem: Option<Problem>,
    remote: Option<Arc<str>>,
    /// What its status last said.
    reported: Option<Health>,
}

pub struct Remote {
    pub name: Arc<str>,
    pub hub_id: String,
    pub site: Site,
    pub started: bool,
    /// Which delegations need a copy of each of the hub's ClusterRoles.
    role_users: Dependents<String>,
    roles: roles::RoleCopies,
}

/// How a Cluster stands, for its status.
#[derive(Clone, PartialEq)]
pub struct Health {
    /// `None` if it is reachable.
    pub problem: Option<Problem>,
    /// It has been reached, and nothing of ours is left there.
    pub clean: bool,
}

impl Fleet {
    /// The remote that a Cluster's bindings belong on.
    fn target(&self, name: &str) -> Option<&Arc<str>> {
        self.links.get(name)?.remote.as_ref()
    }

    /// Why a remote cannot be worked with now.
    fn trouble(&self, id: &Arc<str>) -> Option<Problem> {
        let remote = self.remotes.get(id)?;
        let link = self.links.get(&*remote.name).filter(|link| link.remote.as_ref() == Some(id));
        let broken = remote.site.sources.first_error().map(|error| Problem::new("Unreachable", error));
        link.and_then(|link| link.problem.clone()).or(broken)
    }

    pub fn may_grant(&self, id: &Arc<str>) -> bool {
        self.remotes.get(id).is_some_and(|remote| {
            let link = self.links.get(&*remote.name);
            remote.site.sources.all_are_current() && link.is_some_and(|link| link.finalized && link.problem.is_none())
        })
    }

    /// `None` while it is first being tried.
    pub fn health(&self, name: &str) -> Option<Health> {
        let link = self.links.get(name)?;
        let Some((id, remote)) = link.remote.as_ref().and_then(|id| Some((id, self.remotes.get(id)?))) else {
            return link.problem.clone().map(|problem| Health { problem: Some(problem), clean: false });
        };
        let (problem, lent) = (self.trouble(id), remote.site.copies.lent());
        let problem = problem.map(|problem| {
            if lent == 0 {
                problem
            } else {
                Problem { message: format!("{}. Access may remain there", problem.message), ..problem }
            }
        });
        (remote.started || problem.is_some()).then(|| Health { problem, clean: remote.is_clean() })
    }
}

impl Remote {
    fn is_clean(&self) -> bool {
        self.started && self.site.copies.is_empty() && self.role_copies().next().is_none()
    }
}

impl Reactor {
    /// Notes a Cluster object.
    pub fn link(&mut self, name: &str, uid: &Uid, secret: &SecretKey, finalized: bool) {
        if self.fleet.links.is_empty() {
            self.watch::<WireObject>(&None, Source::Kubeconfigs, Self::on_secret);
        }
        let fresh = || Link {
            uid: uid.clone(),
            secret: secret.clone(),
            finalized,
            wanted: 1,
            tried: 0,
            retry: None,
            connecting: false,
            problem: None,
            remote: None,
            reported: None,
        };
        let link = self.fleet.links.entry(name.into()).or_insert_with(fresh);
        link.wanted += u64::from(link.secret != *secret);
        (link.uid, link.secret, link.finalized) = (uid.clone(), secret.clone(), finalized);
    }

    pub fn unlink(&mut self, name: &str) {
        if self.fleet.links.remove(name).is_some() && self.fleet.links.is_empty() {
            self.hub.sources.stop(Source::Kubeconfigs);
            self.fleet.secrets.clear();
        }
        self.dirty_fleet();
    }

    fn on_secret(&mut self, _: &SiteId, _: Source, update: Update<(String, String, Object)>) {
        for (name, version) in
            changes(update.map(|(_, name, secret)| (name, secret.version)), self.fleet.secrets.keys())
        {
            if self.fleet.secrets.remove(&name) != version {
                self.fleet.links.values_mut().filter(|link| link.secret.name == name).for_each(|link| link.wanted += 1);
            }
            self.fleet.secrets.extend(version.map(|version| (name, version)));
        }
    }

    pub fn dirty_fleet(&mut self) {
        self.dirty.mark(&self.fleet.users, self.time.now);
    }

    /// Connects, starts, and lets go of remotes, and has each Cluster's status follow.
    pub fn tend_fleet(&mut self) {
        let now = self.time.instant;
        let due =
            |link: &Link| !link.connecting && (link.wanted != link.tried || link.retry.is_some_and(|at| at <= now));
        if self.hub.sources.is_listed(Source::Kubeconfigs) {
            let names: Vec<String> =
                self.fleet.links.iter().filter(|(_, link)| due(link)).map(|(name, _)| name.clone()).collect();
            names.into_iter().for_each(|name| self.connect(name));
        }
        let ready = |remote: &Remote| {
            let sources = &remote.site.sources;
            // With another watch lost, nothing is lent there, but what was lent can still be taken back.
            let can_revoke =
                [Source::RoleBindings, Source::ClusterRoleBindings].into_iter().all(|it| sources.is_listed(it));
            !remote.started && (sources.all_are_listed() || (can_revoke && sources.loss(|_| true).is_some()))
        };
        for id in
            self.fleet.remotes.iter().filter(|(_, remote)| ready(remote)).map(|(id, _)| id.clone()).collect::<Vec<_>>()
        {
            self.start_remote(&id);
        }
        let Fleet { links, remotes, .. } = &mut self.fleet;
        remotes.retain(|id, remote| {
            links.get(&*remote.name).is_some_and(|link| link.remote.as_ref() == Some(id)) || !remote.is_clean()
        });
        self.copy_roles();
        let healths: Vec<(String, Option<Health>)> =
            self.fleet.links.keys().map(|name| (name.clone(), self.fleet.health(name))).collect();
        self.shared
            .metrics
            .unreachable_clusters
            .set(healths.iter().filter(|(_, health)| health.as_ref().is_some_and(|it| it.problem.is_some())).count()
                as i64);
        for (name, health) in healths {
            let Some(link) = self.fleet.links.get_mut(&name).filter(|link| link.reported != health) else { continue };
            let troubled = |health: &Option<Health>| health.as_ref().map(|health| health.problem.clone());
            let news = troubled(&link.reported) != troubled(&health);
            link.reported = health;
            self.records.mark_dirty(&link.uid);
            if news {
                self.dirty_fleet();
            }
        }
    }

    fn connect(&mut self, name: String) {
        let Some(link) = self.fleet.links.get_mut(&name) else { return };
        (link.connecting, link.tried, link.retry) = (true, link.wanted, None);
        let (shared, secret) = (self.shared.clone(), link.secret.clone());
        let call = async move {
            let hub =
                remote::identity(&shared.api).await.map_err(|error| Problem::new("Unreachable", error.to_string()))?;
            Ok((hub, remote::connect(&shared.api, &shared.home, &secret, shared.allow_unsafe_kubeconfigs).await?))
        };
        self.call(call, move |reactor, result| reactor.connected(&name, result));
    }

    fn connected(&mut self, name: &str, result: Result<(String, (Api, String)), Problem>) {
        let Some(link) = self.fleet.links.get_mut(name) else { return };
        link.connecting = false;
        let (hub, (api, identity)) = match result {
            Ok(connection) => connection,
            // The last connection that worked stays, to take back what was lent through it.
            Err(problem) => {
                if link.problem.as_ref() != Some(&problem) {
                    warn!(cluster = name, "{}", problem.message);
                }
                link.retry = (problem.reason == "Unreachable").then(|| Instant::now() + RETRY);
                link.problem = Some(problem);
                return;
            }
        };
        info!(cluster = name, server = api.server(), "connected");
        let id: Arc<str> = format!("{name}/{identity}").into();
        (link.problem, link.remote) = (None, Some(id.clone()));
        let hub_id = hub_id(&hub, name);
        let site = Site::new(api.clone(), &self.shared, &hub_id);
        let fresh = Remote {
            name: name.into(),
            hub_id,
            site,
            started: false,
            role_users: Dependents::default(),
            roles: roles::RoleCopies::default(),
        };
        self.fleet.remotes.entry(id.clone()).or_insert(fresh).site.api = api;
        let id = Some(id);
        self.watch_site(&id);
        self.watch::<WireObject>(&id, Source::Objects(ObjectKind::ServiceAccount), Self::on_remote_account);
        self.dirty_fleet();
    }

    fn on_remote_account(&mut self, id: &SiteId, _: Source, update: Update<(String, String, Object)>) {
        let Some(Site { snapshot, copies, .. }) = self.site(id) else { return };
        let relisted = matches!(update, Update::Listed(..));
        copies.news.changed.extend(take_accounts(update, snapshot).map(Interest::Accounts));
        if relisted {
            self.dirty_fleet();
        }
    }

    /// From here on, what no delegation wants there is removed.
    fn start_remote(&mut self, id: &Arc<str>) {
        if !self.has_started() {
            return;
        }
        self.claim_stripped(&Some(id.clone()));
        let Some(remote) = self.fleet.remotes.get_mut(id) else { return };
        remote.started = true;
        remote.site.copies.start(|uid| self.entries.contains_key(uid));
        self.fleet.users.extend(remote.site.copies.owners().filter(|uid| self.entries.contains_key(*uid)).cloned());
        self.dirty_fleet();
        self.take_dirty();
    }
}
