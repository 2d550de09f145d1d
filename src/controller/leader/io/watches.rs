//! The watches that run on one site.

use std::sync::Arc;

use crate::{
    api::{HOME_NAMESPACE, PolicySpec},
    cluster::{
        Api, Query,
        approvals::{WatchedApproval, WireApproval},
        bindings::WireBinding,
        finished::{Watched, WireDelegation},
        ration::{Rations, read_again_when_there_is_room},
        resource::Resource,
        seal::Sealer,
        watch::{Health, Options, Update, Wire, watch_with},
        wire::{Stored, WireNamespace, WireObject, WireRisk, WireRole},
    },
    collections::HashMap,
    controller::parts::{site::SiteId, watches::Source},
    engine::{
        common::limits::Limits,
        rbac::{
            binding::{Binding, BindingKey},
            rules::Role,
        },
        spec::object::Object,
        world::{
            record::RecordKind,
            snapshot::{Namespace, RoleKey, Unread},
        },
    },
    machine::Tasks,
};

pub struct Delivery {
    pub site: SiteId,
    pub source: Source,
    /// Tells it from what an earlier watch of the same source delivered.
    pub serial: u64,
    pub news: WatchNews,
}

pub enum WatchNews {
    Health(Health),
    Unread(String, Option<Unread>),
    List(Objects),
    Change(Objects),
}

pub enum Objects {
    Delegations(Update<Watched>),
    Approvals(Update<WatchedApproval>),
    /// The other records, and the parts of the guard.
    Stored(Update<Stored>),
    Bindings(Update<(BindingKey, Binding)>),
    Roles(Update<(RoleKey, Role)>),
    Namespaces(Update<(String, Namespace)>),
    /// What triggers watch, and Secrets.
    Others(Update<(String, String, Object)>),
}

pub(super) struct Connection {
    pub api: Api,
    rations: Rations,
    running: HashMap<Source, (Options, Tasks)>,
}

impl Connection {
    pub fn new(api: Api, limits: Limits) -> Self {
        Self { api, rations: Rations::new(limits), running: HashMap::default() }
    }

    pub fn start(&mut self, source: Source, sealer: &Sealer, deliver: impl Fn(WatchNews) + Send + 'static) {
        // A watch that is started again keeps its ration, so that what it has kept keeps its place.
        let ration = self.running.remove(&source).and_then(|(options, _)| options.ration);
        let fresh = || source.limit().map(|limit| Arc::new(self.rations.for_watch(source.resource().plural, limit)));
        let options = Options { verify: Arc::default(), ration: ration.or_else(fresh), sealer: Some(sealer.clone()) };
        let query = match source {
            Source::Kubeconfigs => Query::new(source.resource().all(HOME_NAMESPACE)).metadata_only(true),
            _ => Query::new(source.resource().all(""))
                .metadata_only(matches!(source, Source::Objects(kind) if !kind.has_conditions())),
        };
        let reread = Some(source.resource()).filter(|kind| kind.is_ours_and_namespaced());
        let target = Target { api: self.api.clone(), query, options: options.clone(), reread };
        let task = match source {
            Source::Delegations => run::<WireDelegation>(target, Objects::Delegations, deliver),
            Source::Records(RecordKind::Approval) => run::<WireApproval>(target, Objects::Approvals, deliver),
            Source::Records(RecordKind::Policy) => {
                let rations = self.rations.clone();
                let noting_break_glass = move |update| {
                    note_policies(&update, &rations);
                    Objects::Stored(update)
                };
                run::<Stored>(target, noting_break_glass, deliver)
            }
            Source::Records(_) | Source::GuardPolicies | Source::GuardBindings => {
                run::<Stored>(target, Objects::Stored, deliver)
            }
            Source::RoleBindings | Source::ClusterRoleBindings => {
                run::<WireBinding>(target, Objects::Bindings, deliver)
            }
            Source::Roles => run::<WireRisk>(target, Objects::Roles, deliver),
            Source::ClusterRoles => run::<WireRole>(target, Objects::Roles, deliver),
            Source::Namespaces => run::<WireNamespace>(target, Objects::Namespaces, deliver),
            Source::Objects(_) | Source::Kubeconfigs => run::<WireObject>(target, Objects::Others, deliver),
        };
        self.running.insert(source, (options, task));
    }

    pub fn verify(&self, source: Source) {
        self.running.get(&source).into_iter().for_each(|(options, _)| options.verify.notify_one());
    }

    pub fn stop(&mut self, source: Source) {
        self.running.remove(&source);
    }
}

/// What one watch follows.
struct Target {
    api: Api,
    query: Query,
    options: Options,
    /// Set for our own kinds, which the controller may annotate to have them read again.
    reread: Option<Resource>,
}

fn run<W: Wire + 'static>(
    Target { api, query, options, reread }: Target,
    wrap: impl Fn(Update<W::Kept>) -> Objects + Send + 'static,
    deliver: impl Fn(WatchNews) + Send + 'static,
) -> Tasks {
    let mut tasks = Tasks::of(watch_with::<W>(api.clone(), query, options.clone(), move |update| {
        deliver(match update {
            Update::Health(health) => WatchNews::Health(health),
            Update::Unread(namespace, why) => WatchNews::Unread(namespace, why),
            Update::Listed(..) => WatchNews::List(wrap(update)),
            Update::Added(_) | Update::Modified(_) | Update::Deleted(_) => WatchNews::Change(wrap(update)),
        });
    }));
    if let (Some(kind), Some(ration), Some(sealer)) = (reread, options.ration, options.sealer) {
        tasks.spawn(async move { read_again_when_there_is_room::<W>(&api, kind, &ration, &sealer).await });
    }
    tasks
}

/// Requests under a break-glass policy have room of their own.
fn note_policies(update: &Update<Stored>, rations: &Rations) {
    let (policies, exist) = match update {
        Update::Listed(policies, _) => (&policies[..], true),
        Update::Added(policy) | Update::Modified(policy) => (std::slice::from_ref(policy), true),
        Update::Deleted(policy) => (std::slice::from_ref(policy), false),
        Update::Unread(..) | Update::Health(_) => return,
    };
    for policy in policies {
        let is_break_glass = exist && policy.spec::<PolicySpec>().is_ok_and(|spec| spec.approvals == Some(0));
        rations.note_policy(&policy.metadata.name, is_break_glass);
    }
}
