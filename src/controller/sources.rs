//! The watches that the reactor depends on, and how far each can be believed.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::Notify, task::JoinSet};
use tracing::{info, warn};

use crate::{
    api::ObjectKind,
    cluster::{
        ration::Ration,
        records,
        resource::{self, Resource},
        watch::Health,
    },
    engine::{fault::Problem, limits::Limit, record::RecordKind, snapshot::Content},
};

/// A watch that stays broken this long while others work is lost, and what depends on it is taken back.
const PATIENCE: Duration = Duration::from_secs(30);
/// The same for one whose list keeps arriving, and yet never ends.
const LIST_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Delegations,
    RoleBindings,
    ClusterRoleBindings,
    Roles,
    ClusterRoles,
    Namespaces,
    GuardPolicies,
    GuardBindings,
    /// The Secrets in the controller's namespace.
    Kubeconfigs,
    Records(RecordKind),
    Objects(ObjectKind),
}

impl Source {
    pub fn resource(self) -> Resource {
        match self {
            Self::Delegations => resource::DELEGATIONS,
            Self::RoleBindings => resource::ROLE_BINDINGS,
            Self::ClusterRoleBindings => resource::CLUSTER_ROLE_BINDINGS,
            Self::Roles => resource::ROLES,
            Self::ClusterRoles => resource::CLUSTER_ROLES,
            Self::Namespaces => resource::NAMESPACES,
            Self::GuardPolicies => resource::ADMISSION_POLICIES,
            Self::GuardBindings => resource::ADMISSION_BINDINGS,
            Self::Kubeconfigs => resource::SECRETS,
            Self::Records(kind) => records::resource(kind),
            Self::Objects(kind) => Resource::watched(kind),
        }
    }

    /// The total that its objects count towards, if tenants can write them.
    pub fn limit(self) -> Option<Limit> {
        match self {
            Self::Delegations | Self::Records(RecordKind::Approval | RecordKind::Workspace) => {
                Some(Limit::NamespaceSpecBytes)
            }
            Self::Objects(ObjectKind::Node) => None,
            Self::RoleBindings | Self::Roles | Self::Namespaces | Self::Objects(_) => Some(Limit::NamespaceObjectBytes),
            _ => None,
        }
    }

    /// What a decision calls its objects, if it must know when some are left unread.
    pub fn content(self) -> Option<Content> {
        match self {
            Self::RoleBindings => Some(Content::Bindings),
            Self::Roles => Some(Content::Roles),
            Self::Records(RecordKind::Approval) => Some(Content::Approvals),
            Self::Objects(kind) => Some(Content::Objects(kind)),
            _ => None,
        }
    }

    /// Whether every delegation depends on it.
    fn is_common(self) -> bool {
        !matches!(self, Self::Objects(_) | Self::Kubeconfigs)
    }
}

struct Feed {
    /// Tells its updates from those of an earlier watch of the same source.
    serial: u64,
    /// Dropping it ends the watch.
    _task: JoinSet<()>,
    ration: Option<Arc<Ration>>,
    /// The namespaces of which it leaves something unread.
    unread: HashSet<String>,
    prod: Arc<Notify>,
    prodded: bool,
    /// When it last showed that it holds nothing back.
    proven: Option<Instant>,
    /// Its latest news is a list, which may have taken seconds to read and so proves nothing of the present.
    from_list: bool,
    listed: bool,
    /// Since when it has been current, or has not.
    current: Result<Instant, Instant>,
    /// When part of a list last arrived.
    progressed: Option<Instant>,
    error: String,
    lost: bool,
}

#[derive(Default)]
pub struct Sources {
    feeds: HashMap<Source, Feed>,
    serial: u64,
}

impl Sources {
    /// Starts a watch, or starts it again from a fresh list.
    pub fn start<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        source: Source,
        ration: Option<Arc<Ration>>,
        watch: impl FnOnce(u64, Arc<Notify>) -> F,
    ) {
        self.serial += 1;
        let (mut task, prod) = (JoinSet::new(), Arc::<Notify>::default());
        task.spawn(watch(self.serial, prod.clone()));
        let listed = self.is_listed(source);
        let unread = self.feeds.remove(&source).map(|feed| feed.unread).unwrap_or_default();
        self.feeds.insert(
            source,
            Feed {
                serial: self.serial,
                _task: task,
                ration,
                unread,
                prod,
                prodded: false,
                proven: None,
                from_list: false,
                listed,
                current: Err(Instant::now()),
                progressed: None,
                error: String::new(),
                lost: false,
            },
        );
    }

    pub fn stop(&mut self, source: Source) {
        self.feeds.remove(&source);
    }

    /// A watch that is started again keeps its ration, so that what it has kept keeps its place.
    pub fn ration(&self, source: Source) -> Option<&Arc<Ration>> {
        self.feeds.get(&source)?.ration.as_ref()
    }

    pub fn note_unread(&mut self, source: Source, namespace: &str, problem: Option<&Problem>, cluster: Option<&str>) {
        let Some(feed) = self.feeds.get_mut(&source) else { return };
        match problem {
            Some(problem) if feed.unread.insert(namespace.into()) => {
                warn!(cluster, namespace, "some {} are left unread. {}", source.resource().plural, problem.message);
            }
            Some(_) => {}
            None => drop(feed.unread.remove(namespace)),
        }
    }

    pub fn unread(&self) -> usize {
        self.feeds.values().map(|feed| feed.unread.len()).sum()
    }

    pub fn is_live(&self, source: Source, serial: u64) -> bool {
        self.feeds.get(&source).is_some_and(|feed| feed.serial == serial)
    }

    pub fn note_listed(&mut self, source: Source) {
        self.feeds.entry(source).and_modify(|feed| (feed.listed, feed.from_list) = (true, true));
    }

    /// Returns whether it has gone from current to broken, or back.
    pub fn note_health(&mut self, source: Source, health: &Health, cluster: Option<&str>) -> bool {
        let Some(feed) = self.feeds.get_mut(&source) else { return false };
        let (was_current, plural) = (feed.current.is_ok(), source.resource().plural);
        match health {
            Health::Current => {
                if !std::mem::take(&mut feed.error).is_empty() {
                    info!(cluster, "watching {plural} again");
                }
                (feed.proven, feed.prodded) = ((!std::mem::take(&mut feed.from_list)).then(Instant::now), false);
                feed.current = feed.current.or(Ok(Instant::now()));
            }
            Health::Listing => feed.progressed = Some(Instant::now()),
            Health::Broken { error, .. } => {
                if feed.error != error.to_string() {
                    feed.error = error.to_string();
                    warn!(cluster, "cannot watch {plural}: {error}");
                }
                feed.current = feed.current.and(Err(Instant::now()));
            }
        }
        was_current != feed.current.is_ok()
    }

    /// Works out which watches are lost, and returns whether that has changed. When the whole API server is away none
    /// is: nothing can have been written, and the race to reconnect would take back everything for no reason.
    pub fn review_losses(&mut self) -> bool {
        let long = |since: &Instant| since.elapsed() > PATIENCE;
        let others_work = self.feeds.values().any(|feed| feed.current.as_ref().is_ok_and(long));
        let mut changed = false;
        for feed in self.feeds.values_mut() {
            let stuck = |since: &Instant| {
                since.elapsed() > LIST_PATIENCE || (long(since) && feed.progressed.as_ref().is_none_or(long))
            };
            let lost = feed
                .current
                .as_ref()
                .is_err_and(|since| feed.lost || (others_work && stuck(since) && !feed.error.is_empty()));
            changed |= std::mem::replace(&mut feed.lost, lost) != lost;
        }
        changed
    }

    /// Asks a watch to show that it is not silent.
    pub fn prod(&mut self, source: Source) {
        if let Some(feed) = self.feeds.get_mut(&source).filter(|feed| !feed.prodded) {
            feed.prodded = true;
            feed.prod.notify_one();
        }
    }

    pub fn proven(&self, source: Source) -> Option<Instant> {
        self.feeds.get(&source)?.proven
    }

    pub fn is_listed(&self, source: Source) -> bool {
        self.feeds.get(&source).is_some_and(|feed| feed.listed)
    }

    pub fn is_current(&self, source: Source) -> bool {
        self.current_since(source).is_some()
    }

    pub fn current_since(&self, source: Source) -> Option<Instant> {
        self.feeds.get(&source)?.current.ok()
    }

    fn common(&self) -> impl Iterator<Item = &Feed> {
        self.feeds.iter().filter(|(source, _)| source.is_common()).map(|(_, feed)| feed)
    }

    pub fn common_are_listed(&self) -> bool {
        self.common().all(|feed| feed.listed)
    }

    pub fn common_are_current(&self) -> bool {
        self.common().all(|feed| feed.current.is_ok())
    }

    pub fn all_are_listed(&self) -> bool {
        self.feeds.values().all(|feed| feed.listed)
    }

    pub fn all_are_current(&self) -> bool {
        self.feeds.values().all(|feed| feed.current.is_ok())
    }

    pub fn first_error(&self) -> Option<&str> {
        self.feeds.values().map(|feed| &*feed.error).filter(|error| !error.is_empty()).min()
    }

    pub fn broken(&self) -> usize {
        self.feeds.values().filter(|feed| !feed.error.is_empty()).count()
    }

    /// The loss, if any, that concerns a delegation that also needs `own`.
    pub fn loss(&self, own: impl Fn(Source) -> bool) -> Option<Problem> {
        let lost = self.feeds.iter().filter(|(source, feed)| feed.lost && (source.is_common() || own(**source)));
        let (source, feed) = lost.min_by_key(|(source, _)| source.resource().plural)?;
        Some(Problem::new(
            "CannotWatch",
            format!(
                "Access is withheld, since the controller cannot watch {}: {}",
                source.resource().plural,
                feed.error
            ),
        ))
    }
}
