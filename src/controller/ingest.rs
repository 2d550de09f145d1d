//! Takes what the watches deliver into the snapshot, and marks the delegations that it concerns.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};

use super::{
    entry::{Arrival, Entry},
    pulse::Work,
    reactor::Reactor,
    reporting::Tally,
    site::{Handler, SiteId},
    sources::Source,
};
use crate::{
    api::ObjectKind,
    cluster::{
        watch::{Health, Update, Wire},
        wire::{Meta, Stored, WireObject},
    },
    engine::{fault::Problem, plan::Uid, record::RecordKind, snapshot::Interest, time::plus},
};

/// For this long after a watch recovers, what it delivers may be old.
const RECOVERY: Duration = Duration::from_secs(1);

impl Reactor {
    pub fn watch_common(&mut self) {
        self.watch_our_kinds();
        self.watch_site(&None);
        if !self.shared.allow_unguarded {
            for source in [Source::GuardPolicies, Source::GuardBindings] {
                self.watch::<Stored>(&None, source, Self::on_guard);
            }
        }
    }

    /// Starts them from fresh lists, and returns which they are.
    pub fn watch_our_kinds(&mut self) -> Vec<Source> {
        self.watch::<Stored>(&None, Source::Delegations, Self::on_delegation);
        let records = RecordKind::ALL.map(Source::Records);
        records.into_iter().for_each(|source| self.watch::<Stored>(&None, source, Self::on_record));
        records.into_iter().chain([Source::Delegations]).collect()
    }

    /// Whether a write that a watch has just delivered was made just now.
    pub fn is_live(&self, source: Source, meta: &Meta) -> bool {
        let steady = self
            .hub
            .sources
            .current_since(source)
            .is_some_and(|since| since.max(self.thawed.unwrap_or(since)).elapsed() > RECOVERY);
        let recent = meta.spec_written().is_some_and(|at| plus(at, SignedDuration::from_secs(2)) > self.time.now);
        (steady && !self.is_unsure()) || (recent && !self.time.doubtful)
    }

    /// The least time since the API server wrote `stamp`.
    pub fn age(&self, stamp: Timestamp) -> SignedDuration {
        self.shared.api.clock().age(self.time.instant, stamp)
    }

    pub fn watch_objects(&mut self, kind: ObjectKind) {
        self.watch::<WireObject>(&None, Source::Objects(kind), Self::on_object);
    }

    pub fn receive<T>(&mut self, id: &SiteId, source: Source, update: Update<T>, handle: Handler<T>) {
        match update {
            Update::Health(health) => self.on_health(id, source, &health),
            Update::Unread(namespace, problem) => self.on_unread(id, source, &namespace, problem),
            Update::Listed(..) => {
                let were_listed = self.hub.sources.common_are_listed();
                self.site(id).into_iter().for_each(|site| site.sources.note_listed(source));
                handle(self, id, source, update);
                if !were_listed {
                    self.dirty_all();
                }
            }
            _ => handle(self, id, source, update),
        }
    }

    fn on_unread(&mut self, id: &SiteId, source: Source, namespace: &str, problem: Option<Problem>) {
        let cluster = id.as_ref().and_then(|id| id.split('/').next());
        let Some(site) = self.site(id) else { return };
        site.sources.note_unread(source, namespace, problem.as_ref(), cluster);
        let Some(content) = source.content() else { return };
        let unread = problem.is_some();
        site.snapshot.set_unread(namespace, content, problem);
        site.copies.news.changed.extend([Interest::Namespace(namespace.into()), Interest::Accounts(namespace.into())]);
        if let (None, Source::Objects(kind), true) = (id, source, unread) {
            // It may all be read again before their next decision.
            for uid in self.kinds.of(&kind) {
                if let Some(entry) = self.entries.get_mut(uid).filter(|entry| entry.delegation.namespace == namespace)
                    && entry
                        .delegation
                        .plan
                        .as_ref()
                        .is_ok_and(|plan| plan.timing.events().any(|(_, it)| it.kind == kind))
                {
                    entry.memory.state.lose_track();
                    entry.fall_behind(self.time.now);
                }
            }
        }
    }

    fn on_health(&mut self, id: &SiteId, source: Source, health: &Health) {
        if matches!(health, Health::Broken { .. }) {
            self.shared.metrics.error("watch");
        }
        let cluster = id.as_ref().and_then(|id| id.split('/').next());
        let changed = self.site(id).is_some_and(|site| site.sources.note_health(source, health, cluster));
        let (None, Source::Objects(kind)) = (id, source) else { return };
        if matches!(health, Health::Current) {
            self.dirty.mark(&self.doubts.release(), self.time.now);
        }
        if !changed {
            return;
        }
        for uid in self.kinds.of(&kind) {
            if let (Health::Broken { since, .. }, Some(entry)) = (health, self.entries.get_mut(uid)) {
                entry.fall_behind(self.time.at(*since));
            }
            self.dirty.mark([uid], self.time.now);
        }
    }

    fn on_delegation(&mut self, _: &SiteId, _: Source, update: Update<Stored>) {
        match update {
            Update::Listed(items, _) => {
                let present: HashSet<&str> = items.iter().map(|stored| &*stored.metadata.uid).collect();
                let gone: Vec<Uid> = self.entries.keys().filter(|uid| !present.contains(&***uid)).cloned().collect();
                gone.iter().for_each(|uid| self.forget(uid));
                items.into_iter().for_each(|stored| self.put_delegation(stored, true));
                self.on_relisted(Source::Delegations);
            }
            Update::Added(stored) | Update::Modified(stored) => {
                let meta = &stored.metadata;
                // The time of an edit can be forged, and that of a creation cannot.
                if !self.entries.contains_key(&*meta.uid) && self.age(meta.created()).is_zero() {
                    self.doubts.level = Some(Instant::now());
                }
                self.put_delegation(stored, false);
            }
            Update::Deleted(stored) => self.forget(&stored.metadata.uid.as_str().into()),
            Update::Unread(..) | Update::Health(_) => {}
        }
    }

    /// Takes in a delegation that came in the reply to a call, and so has not been weighed.
    pub fn put_reply(&mut self, mut stored: Stored) {
        let Some(entry) = self.entries.get(&*stored.metadata.uid) else { return };
        // One that has a place keeps it until the watch has weighed this version, which it is about to.
        if let Some(problem) = entry.delegation.set_aside.clone().or_else(|| stored.excess()) {
            stored.set_aside(problem);
        }
        self.put_delegation(stored, false);
    }

    fn put_delegation(&mut self, mut stored: Stored, listed: bool) {
        let Meta { uid, namespace, generation, .. } = &stored.metadata;
        let work = Work { uid: uid.as_str().into(), namespace: namespace.as_str().into(), generation: *generation };
        if let Some(problem) = self.quarantine.problem(&stored.metadata) {
            stored.set_aside(problem);
        }
        self.shared.pulse.work_on(Some(work));
        self.take_in(&stored, listed);
        self.shared.pulse.work_on(None);
    }

    fn take_in(&mut self, stored: &Stored, listed: bool) {
        let (meta, now) = (&stored.metadata, self.time.now);
        let arrival = Arrival {
            now,
            live: !listed && self.is_live(Source::Delegations, meta),
            lifetime: self.age(meta.created()),
            age: self.age(meta.spec_written().unwrap_or(meta.created())),
            sealer: &self.sealer,
            credulous: self.shared.allow_unguarded,
        };
        let (uid, decide) = match self.entries.get_mut(&*meta.uid) {
            // Only a list may take the version back, as it does after etcd is restored.
            Some(entry)
                if (meta.version() == entry.stored.version
                    && stored.set_aside.is_some() == entry.delegation.set_aside.is_some())
                    || (meta.version() < entry.stored.version && !listed) =>
            {
                return;
            }
            Some(entry) => {
                let before = Tally::of(&entry.status);
                let decide = entry.update(stored, &arrival);
                before.replace(Some(&entry.status), &self.shared.metrics);
                (entry.delegation.uid.clone(), decide)
            }
            None => {
                let entry = Box::new(Entry::new(stored, &arrival));
                Tally::default().replace(Some(&entry.status), &self.shared.metrics);
                let uid = entry.delegation.uid.clone();
                self.entries.insert(uid.clone(), entry);
                (uid, true)
            }
        };
        if decide {
            self.mark_dirty(&uid);
        }
        self.queue_sync(&uid);
    }
}
