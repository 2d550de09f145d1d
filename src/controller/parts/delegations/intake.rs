//! Takes in what the watch of delegations delivers, and what comes back from calls.

use super::{Delegations, Entry, entry::Arrival, tally::Tally};
use crate::{
    cluster::{
        ApiError,
        finished::{Finished, Watched},
        watch::{Update, Wire},
        wire::{Meta, Stored},
    },
    collections::HashSet,
    controller::{heartbeat::Work, parts::timekeeper::Timekeeper},
    engine::common::{Uid, usage::Cost},
    machine::Instant,
};

impl Delegations {
    /// `current_since` is the watch's. Returns whether it has brought one that has only just been created.
    pub fn on_update(&mut self, update: Update<Watched>, time: &Timekeeper, current_since: Option<Instant>) -> bool {
        match update {
            Update::Listed(items, _) => {
                let present: HashSet<&str> = items.iter().map(Watched::uid).collect();
                let known = self.entries.keys().chain(self.archive.uids());
                let gone: Vec<Uid> = known.filter(|uid| !present.contains(&***uid)).cloned().collect();
                gone.iter().for_each(|uid| self.forget(uid));
                drop(present);
                items.into_iter().for_each(|watched| self.put(watched, Route::List, time));
            }
            Update::Added(watched) | Update::Modified(watched) => {
                let (mut live, mut is_new) = (false, false);
                if let Watched::Whole(stored) = &watched {
                    live = time.is_live(&stored.metadata, current_since);
                    // The time of an edit can be forged, and that of a creation cannot.
                    is_new = self.version(watched.uid()).is_none() && time.age(stored.metadata.created()).is_zero();
                }
                self.put(watched, Route::Watch { live }, time);
                return is_new;
            }
            Update::Deleted(watched) => self.forget(watched.uid()),
            Update::Unread(..) | Update::Health(_) => {}
        }
        false
    }

    /// Takes in a delegation that came in the reply to a call, and so has not been weighed.
    pub fn on_reply(&mut self, mut stored: Stored, time: &Timekeeper, current_since: Option<Instant>) {
        let Some(entry) = self.entries.get(&*stored.metadata.uid) else { return };
        // One that has a place keeps it until the watch has weighed this version, which it is about to.
        if let Some(problem) = entry.delegation.set_aside.clone().or_else(|| stored.excess()) {
            stored.set_aside(problem);
        }
        let live = time.is_live(&stored.metadata, current_since);
        self.put_whole(stored, Route::Watch { live }, time);
    }

    /// Takes in a finished delegation that has been read in full.
    pub fn on_loaded(&mut self, uid: &Uid, result: Result<Option<Stored>, ApiError>, time: &Timekeeper) {
        let stored = match result {
            Ok(Some(stored)) if *stored.metadata.uid == **uid => Some(stored),
            // The watch is about to say that it is gone.
            Ok(_) => return self.archive.end_load(uid),
            Err(_) => None,
        };
        let finished = self.archive.get(uid).cloned();
        let Some((finished, stored)) =
            finished.zip(stored).filter(|(known, read)| known.version == read.metadata.version())
        else {
            self.archive.end_load(uid);
            return self.archive.request_load(uid);
        };
        self.put_whole(stored, Route::List, time);
        self.entries.entry(uid.clone()).and_modify(|entry| entry.loaded_from = Some(Box::new(finished)));
    }

    /// Puts one that was loaded back in the archive, if it has turned out to need no write.
    pub(super) fn unload(&mut self, uid: &Uid) {
        if let Some(finished) = self.entries.get_mut(uid).and_then(|entry| entry.loaded_from.take()) {
            self.forget(uid);
            self.archive.put(finished, &self.metrics);
        }
    }

    fn version(&self, uid: &str) -> Option<u64> {
        self.entries.get(uid).map(|entry| entry.stored.version).or(self.archive.get(uid).map(|it| it.version))
    }

    fn put(&mut self, watched: Watched, route: Route, time: &Timekeeper) {
        self.archive.end_load(watched.uid());
        match watched {
            Watched::Whole(stored) => self.put_whole(*stored, route, time),
            Watched::Finished(finished) => self.put_finished(finished, route),
        }
    }

    /// Only a list may take the version back, as it does after etcd is restored.
    fn is_outdated(&self, uid: &str, version: u64, route: Route) -> bool {
        route != Route::List && self.version(uid).is_some_and(|known| version < known)
    }

    fn put_finished(&mut self, mut finished: Box<Finished>, route: Route) {
        let uid = finished.uid.clone();
        if self.is_outdated(&uid, finished.version, route) {
            return;
        }
        let known = match (self.entries.get(&uid), self.archive.get(&uid)) {
            (Some(entry), _) => Some((entry.stored.serial, entry.checkpoint().into(), finished.digest)),
            (_, known) => known.map(|known| (known.serial, known.checkpoint.clone(), known.digest)),
        };
        // An older status has been put back, or its words have been changed. Ours is written again.
        if let Some((serial, checkpoint, digest)) = known
            && (serial > finished.serial || (serial == finished.serial && digest != finished.digest))
        {
            (finished.serial, finished.checkpoint) = (serial, checkpoint);
            self.archive.request_load(&uid);
        }
        self.forget(&uid);
        self.archive.put(finished, &self.metrics);
    }

    fn put_whole(&mut self, mut stored: Stored, route: Route, time: &Timekeeper) {
        let Meta { uid, namespace, generation, .. } = &stored.metadata;
        if self.is_outdated(uid, stored.metadata.version(), route) {
            return;
        }
        let work = Work { uid: uid.as_str().into(), namespace: namespace.as_str().into(), generation: *generation };
        if let Some(problem) = self.quarantine.problem(&stored.metadata) {
            stored.set_aside(problem);
        }
        self.heartbeat.work_on(Some(work));
        self.take_in(&stored, route, time);
        self.heartbeat.work_on(None);
    }

    fn take_in(&mut self, stored: &Stored, route: Route, time: &Timekeeper) {
        let live = route == Route::Watch { live: true };
        let (meta, arrival) =
            (&stored.metadata, Arrival { time, live, sealer: &self.sealer, trusts_unsealed: self.trusts_unsealed });
        let (entry, before, decide) = match self.entries.get_mut(&*meta.uid) {
            Some(entry)
                if meta.version() == entry.stored.version
                    && stored.set_aside.is_some() == entry.delegation.set_aside.is_some() =>
            {
                return;
            }
            Some(entry) => {
                let (before, decide) = (Tally::of(&entry.status), entry.update(stored, &arrival));
                (entry, before, decide)
            }
            None => {
                let finished = self.archive.take(&meta.uid, &self.metrics);
                let is_news = route != Route::List && finished.is_none();
                let mut entry = Box::new(Entry::new(stored, &arrival, finished));
                // If the watch brings one that we have not known, and it has our status, it has been left unread.
                if is_news && entry.stored.serial > 0 {
                    entry.memory.state.miss_events(&entry.delegation);
                }
                (self.entries.entry(entry.delegation.uid.clone()).or_insert(entry), Tally::default(), true)
            }
        };
        before.replace(Tally::of(&entry.status), &self.metrics);
        self.news.to_decide.extend(decide.then(|| entry.delegation.uid.clone()));
        self.news.to_store.push(entry.delegation.uid.clone());
    }

    fn forget(&mut self, uid: &str) {
        self.archive.take(uid, &self.metrics);
        let Some((uid, mut entry)) = self.entries.remove_entry(uid) else { return };
        self.archive.end_load(&uid);
        self.set_kinds(&uid, &entry.kinds, &[]);
        self.usage.charge(&entry.delegation.namespace, &mut entry.cost, Cost::default());
        Tally::of(&entry.status).replace(Tally::default(), &self.metrics);
        self.news.dropped.push(*entry);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Route {
    List,
    /// With `live`, it was delivered as it happened.
    Watch {
        live: bool,
    },
}
