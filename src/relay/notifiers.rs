//! Keeps an [`Outlet`] for each Notifier, and offers each the notices of every delegation.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use tracing::warn;

use super::{
    metrics::Metrics,
    outlet::{self, Outlet, Settings},
    receiver::Receiver,
    secrets::{self, Secret, Secrets},
    wire::WireNotifier,
};
use crate::{
    api::NotifierStatus,
    cluster::{
        Api,
        watch::{Health, Update},
        wire::Stored,
    },
    collections::{HashMap, HashSet},
    engine::{
        common::fault::{Findings, Problem, SHOWN_FAULTS},
        notices::{Notice, mailbox::Saved, outline::Outline},
        spec::notifier::Notifier,
        time::{SECOND, plus},
        world::record::decode,
    },
    machine::{self, Tasks},
    text::some,
};

/// About how long news of a new Notifier takes to come.
const LATENCY: SignedDuration = SignedDuration::from_millis(20);
const TIDY_EVERY: SignedDuration = SignedDuration::from_secs(10);

struct Known {
    stored: Stored,
    test: String,
    notifier: Result<Notifier, Problem>,
    secret: Option<Arc<Secret>>,
    web_url: Option<String>,
    /// `None` until its mailbox has been loaded.
    outlet: Option<(Arc<Outlet>, Tasks)>,
}

impl Known {
    fn settings(&self) -> Settings {
        let receiver = self.notifier.clone().and_then(|Notifier { spec, .. }| {
            let secret = self.secret.as_ref().ok_or_else(|| secrets::missing(&spec.secret_ref.name));
            let receiver = secret.and_then(|secret| Receiver::new(&spec, secret, self.web_url.clone()));
            Ok((receiver.map_err(|fault| Problem::new("SecretUnusable", fault))?.into(), spec.service))
        });
        Settings { generation: self.stored.metadata.generation, receiver, test: self.test.clone() }
    }

    fn at_work(&self) -> Option<(&Notifier, &Outlet)> {
        Some((self.notifier.as_ref().ok()?, &self.outlet.as_ref()?.0))
    }
}

pub struct Notifiers {
    api: Api,
    web_url: Option<String>,
    metrics: Arc<Metrics>,
    /// By UID.
    all: HashMap<String, Known>,
    loading: Tasks<(String, Saved)>,
    /// The delegations that have a window open, by UID, less their past notices.
    open: HashMap<String, Outline>,
    /// The namespaces in which a delegation may go missing because there is no room for it.
    unread: HashSet<String>,
    /// Some mailbox has yet to be offered every delegation.
    needs_list: bool,
    /// Since when each mailbox has been offered every change.
    current_since: Option<Timestamp>,
    ticked: Timestamp,
    tidied: Timestamp,
}

impl Notifiers {
    pub fn new(api: Api, web_url: Option<String>, metrics: Arc<Metrics>) -> Self {
        let (all, loading, open, unread, needs_list, current_since, ticked, tidied) = Default::default();
        Self { api, web_url, metrics, all, loading, open, unread, needs_list, current_since, ticked, tidied }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Whether the delegations must be listed again.
    pub fn take_need_to_list(&mut self) -> bool {
        self.current_since = self.current_since.filter(|_| !self.needs_list);
        std::mem::take(&mut self.needs_list)
    }

    pub fn on_secrets(&mut self, secrets: &Secrets) {
        for known in self.all.values_mut() {
            let secret = known.notifier.as_ref().ok().and_then(|it| secrets.get(&it.spec.secret_ref.name));
            if known.secret != secret {
                known.secret = secret;
                known.outlet.iter().for_each(|(outlet, _)| outlet.configure(known.settings()));
            }
        }
    }

    pub fn on_notifiers(&mut self, update: Update<WireNotifier>, secrets: &Secrets) {
        match update {
            Update::Listed(all, _) => {
                let present: HashSet<&String> = all.iter().map(|it| &it.stored.metadata.uid).collect();
                self.all.retain(|uid, _| present.contains(uid));
                all.into_iter().for_each(|one| self.put(one, false, secrets));
            }
            Update::Added(one) | Update::Modified(one) => self.put(one, true, secrets),
            Update::Deleted(one) => drop(self.all.remove(&one.stored.metadata.uid)),
            Update::Unread(..) | Update::Health(_) => {}
        }
    }

    fn put(&mut self, WireNotifier { stored, test }: WireNotifier, is_live: bool, secrets: &Secrets) {
        let (uid, mut findings) = (stored.metadata.uid.clone(), Findings::default());
        if self
            .all
            .get(&uid)
            .is_some_and(|known| known.stored.metadata.generation == stored.metadata.generation && known.test == test)
        {
            return;
        }
        let notifier =
            decode(stored.spec().unwrap_or_default(), &mut findings).map(|spec| Notifier::compile(spec, &mut findings));
        let notifier = notifier
            .filter(|_| findings.errors.is_empty())
            .ok_or_else(|| Problem::new("InvalidSpec", some(&findings.errors, SHOWN_FAULTS)));
        let secret = notifier.as_ref().ok().and_then(|it| secrets.get(&it.spec.secret_ref.name));
        let before = self.all.remove(&uid);
        match &before {
            Some(before) => self.needs_list |= before.notifier != notifier,
            None => self.load(&stored, is_live),
        }
        let known = Known {
            stored,
            test,
            notifier,
            secret,
            web_url: self.web_url.clone(),
            outlet: before.and_then(|before| before.outlet),
        };
        known.outlet.iter().for_each(|(outlet, _)| outlet.configure(known.settings()));
        self.all.insert(uid, known);
    }

    fn load(&mut self, Stored { metadata, .. }: &Stored, is_live: bool) {
        // It tells of nothing from before it was made, which is stamped only to the second.
        let (made, seen) = (metadata.created(), plus(machine::wall_time(), -LATENCY));
        let floor = if is_live && (made..plus(made, SECOND)).contains(&seen) { seen } else { made };
        let (api, metrics, uid) = (self.api.clone(), self.metrics.clone(), metadata.uid.clone());
        self.loading.spawn(async move {
            let saved = outlet::load(&api, &uid, &metrics).await;
            (uid, saved.unwrap_or_else(|| Saved::starting_at(floor)))
        });
    }

    /// Puts to work the next Notifier whose mailbox has been loaded. It may be dropped at any time.
    pub async fn start_next(&mut self) -> Option<()> {
        let (uid, saved) = self.loading.next().await?;
        if let Some(known) = self.all.get_mut(&uid).filter(|known| known.outlet.is_none()) {
            let (names, status) =
                ([&*known.stored.metadata.name, &uid], known.stored.status::<NotifierStatus>().unwrap_or_default());
            let outlet =
                Arc::new(Outlet::new(names, self.api.clone(), self.metrics.clone(), known.settings(), saved, status));
            let mut tasks = Tasks::of(outlet.clone().deliver());
            tasks.spawn(outlet.clone().keep_saved());
            (known.outlet, self.needs_list) = (Some((outlet, tasks)), true);
        }
        Some(())
    }

    pub fn on_delegations(&mut self, update: Update<Outline>) {
        let now = machine::wall_time();
        match update {
            Update::Listed(all, _) => {
                let mut before = std::mem::take(&mut self.open);
                all.iter().for_each(|outline| drop(before.remove(&outline.uid)));
                before.into_values().for_each(|outline| self.forget(outline, now));
                all.into_iter().for_each(|outline| self.take(outline, now));
            }
            Update::Added(outline) | Update::Modified(outline) => self.take(outline, now),
            Update::Deleted(outline) => self.forget(outline, now),
            Update::Unread(namespace, Some(why)) => {
                self.metrics.error("watch");
                warn!(namespace, "some delegations get no notices. {}", why.problem.message);
                self.unread.insert(namespace);
            }
            Update::Health(Health::Current) => self.current_since = self.current_since.or(Some(now)),
            Update::Health(_) => self.current_since = None,
            Update::Unread(namespace, None) => drop(self.unread.remove(&namespace)),
        }
    }

    fn offer(&self, outline: &Outline, more: impl Fn(&Notifier) -> Option<Notice>) {
        for (notifier, outlet) in self.all.values().filter_map(Known::at_work) {
            let more = more(notifier);
            let all = outline.notices.iter().chain(&more);
            outlet.with_mailbox(|mailbox| {
                all.filter(|notice| mailbox.offer(notifier, notice, &outline.namespaces)).count() > 0
            });
        }
    }

    fn take(&mut self, outline: Outline, now: Timestamp) {
        self.offer(&outline, |notifier| outline.timed(notifier.expiring_before, |at| at <= now, now));
        self.open.remove(&outline.uid);
        self.open
            .extend(outline.open.is_some().then(|| (outline.uid.clone(), Outline { notices: Vec::new(), ..outline })));
    }

    fn forget(&mut self, outline: Outline, now: Timestamp) {
        self.open.remove(&outline.uid);
        let is_deleted = outline.namespaces.first().is_none_or(|own| !self.unread.contains(own));
        self.offer(&outline, |_| outline.ended_by_deletion(now).filter(|_| is_deleted));
    }

    /// Offers what the time has brought.
    pub fn tick(&mut self) {
        let now = machine::wall_time();
        if self.all.is_empty() {
            self.open.clear();
        }
        // With the watch behind, a window may have been extended, or ended, unseen.
        if self.current_since.is_some() {
            let last = std::mem::replace(&mut self.ticked, now);
            for (notifier, outlet) in self.all.values().filter_map(Known::at_work) {
                let due = |outline: &Outline| outline.timed(notifier.expiring_before, |at| last < at && at <= now, now);
                for (notice, outline) in self.open.values().filter_map(|outline| Some((due(outline)?, outline))) {
                    outlet.with_mailbox(|mailbox| mailbox.offer(notifier, &notice, &outline.namespaces));
                }
            }
        }
        if now.duration_until(self.tidied).abs() >= TIDY_EVERY {
            self.tidied = now;
            self.tidy(now);
        }
        let gauges: Vec<(bool, u64)> =
            self.all.values().filter_map(|known| Some(known.outlet.as_ref()?.0.gauges())).collect();
        self.metrics.notifiers.set(self.all.len() as i64);
        self.metrics.failing_notifiers.set(gauges.iter().filter(|(failing, _)| *failing).count() as i64);
        self.metrics.waiting.set(gauges.iter().map(|(_, waiting)| *waiting as i64).sum());
    }

    fn tidy(&self, now: Timestamp) {
        for Known { notifier, outlet, .. } in self.all.values() {
            let Some((outlet, _)) = outlet else { continue };
            outlet.with_mailbox(|mailbox| {
                let before = mailbox.queue.waiting();
                mailbox.advance(self.current_since.filter(|_| notifier.is_ok()), now);
                mailbox.queue.expire(now);
                mailbox.queue.waiting() != before
            });
        }
    }

    /// Stops delivering, and saves each mailbox, so that the next relay sends nothing twice.
    pub async fn stop(self) {
        let outlets: Vec<Arc<Outlet>> = self.all.into_values().filter_map(|known| Some(known.outlet?.0)).collect();
        futures::future::join_all(outlets.iter().map(|outlet| outlet.save())).await;
    }
}
