//! Takes what the watches deliver into the snapshot, and marks the delegations that it concerns.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};

use super::{
    entry::{Arrival, Entry},
    reactor::Reactor,
    reporting::Tally,
    site::{Handler, SiteId},
    sources::Source,
};
use crate::{
    api::{Change, ObjectKind},
    cluster::{
        watch::{Health, Update},
        wire::{Meta, Stored, WireObject},
    },
    engine::{
        events::{self, Sighting},
        plan::Uid,
        record::RecordKind,
        rounds::Rounds,
        snapshot::{Interest, Object},
        time::plus,
    },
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
    fn age(&self, stamp: Timestamp) -> SignedDuration {
        self.shared.api.clock().age(self.time.instant, stamp)
    }

    pub fn watch_objects(&mut self, kind: ObjectKind) {
        self.watch::<WireObject>(&None, Source::Objects(kind), Self::on_object);
    }

    pub fn receive<T>(&mut self, id: &SiteId, source: Source, update: Update<T>, handle: Handler<T>) {
        match update {
            Update::Health(health) => self.on_health(id, source, &health),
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
                items.into_iter().for_each(|stored| self.put_delegation(&stored, true));
                self.on_relisted(Source::Delegations);
            }
            Update::Added(stored) | Update::Modified(stored) => {
                let meta = &stored.metadata;
                let new =
                    self.entries.get(&*meta.uid).is_none_or(|entry| entry.delegation.generation < meta.generation);
                if new && meta.spec_written().is_some_and(|at| self.age(at).is_zero()) {
                    self.doubts.level = Some(Instant::now());
                }
                self.put_delegation(&stored, false);
            }
            Update::Deleted(stored) => self.forget(&stored.metadata.uid.as_str().into()),
            Update::Health(_) => {}
        }
    }

    /// Takes in a delegation from a list, a watch, or the reply to a write.
    pub fn put_delegation(&mut self, stored: &Stored, listed: bool) {
        let (meta, now) = (&stored.metadata, self.time.now);
        let arrival = Arrival {
            now,
            live: !listed && self.is_live(Source::Delegations, meta),
            age: self.age(meta.spec_written().unwrap_or(meta.created())),
            sealer: &self.sealer,
            credulous: self.shared.allow_unguarded,
        };
        let (uid, decide) = match self.entries.get_mut(&*meta.uid) {
            // Only a list may take the version back, as it does after etcd is restored.
            Some(entry)
                if meta.version() == entry.stored.version || (meta.version() < entry.stored.version && !listed) =>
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

    fn on_object(&mut self, _: &SiteId, source: Source, update: Update<(String, String, Object)>) {
        let Source::Objects(kind) = source else { return };
        let (change, (namespace, name, object)) = match update {
            Update::Added(object) => (Change::Add, object),
            Update::Modified(object) => (Change::Update, object),
            Update::Deleted(object) => (Change::Del, object),
            // A list is not an event. Whoever watches this kind is behind, and will compare it with their record.
            Update::Listed(items, _) => {
                self.hub.snapshot.forget_objects(kind);
                return items.into_iter().for_each(|(namespace, name, object)| {
                    self.hub.snapshot.set_object(kind, &namespace, &name, Some(object))
                });
            }
            Update::Health(_) => return,
        };
        // Whatever came before this change is judged without it.
        self.decide_dirty();
        let before = self.hub.snapshot.object(kind, &namespace, &name);
        let restated = change == Change::Update
            && before.is_some_and(|it| it.labels == object.labels && it.conditions == object.conditions);
        // Not every write is stamped, and a deletion never is.
        let stamp = match change {
            Change::Add => Some(object.created),
            Change::Update => before.filter(|it| it.changed < object.changed).map(|_| object.changed),
            Change::Del => None,
        };
        let happened = self.doubts.date(kind, stamp.map(|stamp| self.age(stamp)), self.time.now);
        self.hub.snapshot.set_object(kind, &namespace, &name, (change != Change::Del).then(|| object.clone()));
        if kind == ObjectKind::ServiceAccount && change != Change::Update {
            self.touch(&Interest::Accounts(namespace.clone()));
        }
        let sighting = Sighting { kind, name: &name, change, object: &object };
        let interests = [Some(name.clone()), None].map(|name| Interest::Objects(kind, namespace.clone(), name));
        let uids: HashSet<&Uid> = interests.iter().flat_map(|interest| self.hub.interests.of(interest)).collect();
        for uid in uids {
            let Some(entry) = self.entries.get_mut(uid).filter(|entry| entry.gap.is_none()) else { continue };
            let Some(plan) =
                entry.delegation.plan.as_ref().ok().filter(|plan| events::concerns(&plan.timing, &sighting, restated))
            else {
                continue;
            };
            let now = plus(self.time.now, entry.skew);
            let rounds = Rounds {
                timing: &plan.timing,
                snapshot: &self.hub.snapshot,
                namespace: &entry.delegation.namespace,
                since: plus(happened, entry.skew),
                now,
            };
            events::see(&rounds, &mut entry.memory.state, &sighting);
            self.dirty.mark([uid], self.time.now);
        }
    }
}
