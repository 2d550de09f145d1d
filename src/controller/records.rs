//! Takes in the kinds that delegations depend on, and lets into the snapshot those that went through the guard.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use super::{
    fleet::Health,
    reactor::{Reactor, SLICE},
    site::SiteId,
    sources::Source,
};
use crate::{
    api::RecordStatus,
    cluster::{
        delegations::Checkpoint,
        records,
        watch::Update,
        wire::{Stored, with_our_finalizer},
    },
    engine::{
        decide::Permit,
        fault::{Findings, Problem},
        plan::Uid,
        record::{Identity, Record, RecordKind},
        report::Conditions,
        snapshot::Interest,
        trust::{Revision, Trust},
    },
    text::some,
};

/// How long delegations wait for an edited record to be confirmed, before they go on without it.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Records {
    pub all: HashMap<Uid, Held>,
    dirty: HashSet<Uid>,
    /// Neither accepted nor refused yet, and since when.
    undecided: HashMap<Uid, Instant>,
    /// The delegations that wait for those.
    pub waiting: HashSet<Uid>,
    /// The workspaces that wait for a parent or a type.
    pub blocked: HashSet<Uid>,
    /// Those of them that are to be tried again, when there is time.
    unblocked: VecDeque<Uid>,
    /// Something has changed since those were chosen.
    may_unblock: bool,
}

pub struct Held {
    kind: RecordKind,
    identity: Identity,
    pub stored: Stored,
    fingerprint: String,
    pub record: Result<Record, Problem>,
    published: bool,
    trust: Trust,
    seen: Instant,
    pub writing: bool,
    /// How the last attempt to set up, or take down, a workspace's namespace ended, and whether it was to take down.
    pub work: Option<(bool, Result<(), Problem>)>,
}

impl Records {
    pub fn are_decided(&self) -> bool {
        self.undecided.is_empty()
    }

    pub fn has_dirty(&self) -> bool {
        !self.dirty.is_empty() || !self.unblocked.is_empty() || self.may_unblock
    }

    pub fn mark_dirty(&mut self, uid: &Uid) {
        self.dirty.insert(uid.clone());
    }

    pub fn unblock_workspaces(&mut self) {
        self.may_unblock = true;
    }

    pub fn dirty_all(&mut self) {
        self.dirty.extend(self.all.keys().cloned());
    }
}

impl Reactor {
    pub fn on_record(&mut self, _: &SiteId, source: Source, update: Update<Stored>) {
        let Source::Records(kind) = source else { return };
        match update {
            Update::Listed(items, _) => {
                let present: HashSet<&str> = items.iter().map(|stored| &*stored.metadata.uid).collect();
                let gone =
                    self.records.all.iter().filter(|(uid, held)| held.kind == kind && !present.contains(&***uid));
                gone.map(|(uid, _)| uid.clone()).collect::<Vec<_>>().iter().for_each(|uid| self.remove_record(uid));
                items.into_iter().for_each(|stored| self.put_record(kind, stored, true));
                self.on_relisted(source);
            }
            Update::Added(stored) | Update::Modified(stored) => self.put_record(kind, stored, false),
            Update::Deleted(stored) => self.remove_record(&stored.metadata.uid.as_str().into()),
            Update::Unread(..) | Update::Health(_) => {}
        }
    }

    fn remove_record(&mut self, uid: &Uid) {
        self.cooldowns.forget(uid);
        if let Some(held) = self.take_record(uid).filter(|held| held.kind == RecordKind::Cluster) {
            self.unlink(&held.identity.name);
        }
    }

    fn take_record(&mut self, uid: &Uid) -> Option<Held> {
        let mut held = self.records.all.remove(uid)?;
        self.records.undecided.remove(uid);
        self.publish(&mut held, false);
        Some(held)
    }

    fn put_record(&mut self, kind: RecordKind, stored: Stored, listed: bool) {
        let (meta, fingerprint) = (&stored.metadata, records::fingerprint(records::resource(kind), &stored));
        let uid: Uid = meta.uid.as_str().into();
        self.records.dirty.insert(uid.clone());
        if let Some(held) = self.records.all.get_mut(&uid).filter(|held| held.fingerprint == fingerprint) {
            held.seen = if (&held.stored.metadata.annotations.accept, held.stored.metadata.generation)
                == (&meta.annotations.accept, meta.generation)
            {
                held.seen
            } else {
                Instant::now()
            };
            held.stored = stored;
            return;
        }
        let written = if !listed && self.is_live(Source::Records(kind), meta) {
            self.time.now
        } else {
            meta.spec_written().unwrap_or(meta.created())
        };
        let identity = records::identity(meta, written);
        let mut findings = Findings::default();
        let record = Record::compile(kind, stored.spec::<Value>().unwrap_or_default(), &identity, &mut findings)
            .filter(|_| findings.errors.is_empty());
        let record = record.ok_or_else(|| Problem::new("InvalidSpec", some(&findings.errors, 8)));
        let (trust, writing) = self
            .take_record(&uid)
            .map_or_else(|| (self.sealed_trust(&stored).unwrap_or_default(), false), |old| (old.trust, old.writing));
        self.records.all.insert(
            uid,
            Held {
                kind,
                identity,
                stored,
                fingerprint,
                record,
                published: false,
                trust,
                seen: Instant::now(),
                writing,
                work: None,
            },
        );
    }

    fn sealed_trust(&self, stored: &Stored) -> Option<Trust> {
        Checkpoint::sealed(stored, &self.sealer).map(|(_, checkpoint)| checkpoint.trust)
    }

    fn publish(&mut self, held: &mut Held, present: bool) {
        if let Some(record) = held.record.as_ref().ok().filter(|_| held.published != present) {
            held.published = present;
            let interest = record.publish(&held.identity, present, &mut self.hub.snapshot);
            self.touch(&interest);
            if interest == Interest::Workspaces {
                self.records.unblock_workspaces();
            }
        }
    }

    pub fn decide_records(&mut self) {
        for uid in std::mem::take(&mut self.records.dirty) {
            if let Some(mut held) = self.records.all.remove(&uid) {
                self.decide_record(&uid, &mut held);
                self.records.all.insert(uid, held);
            }
        }
        self.records.undecided.retain(|_, since| since.elapsed() < PATIENCE);
        if self.records.are_decided() {
            std::mem::take(&mut self.records.waiting).iter().for_each(|uid| self.mark_dirty(uid));
        }
    }

    /// Gives blocked workspaces one slice of the loop. A tenant can have tens of thousands, and unblock them at will.
    pub fn retry_workspaces(&mut self) {
        let (ends, records) = (Instant::now() + SLICE, &mut self.records);
        if records.unblocked.is_empty() && std::mem::take(&mut records.may_unblock) {
            records.unblocked.extend(records.blocked.drain());
        }
        while Instant::now() < ends
            && let Some(uid) = self.records.unblocked.pop_front()
        {
            self.records.dirty.insert(uid);
            self.decide_records();
        }
    }

    fn decide_record(&mut self, uid: &Uid, held: &mut Held) {
        let meta = &held.stored.metadata;
        let revision = Revision {
            uid,
            generation: meta.generation,
            fingerprint: &held.fingerprint,
            token: &meta.annotations.accept,
        };
        let cure = || {
            let place = if meta.namespace.is_empty() { String::new() } else { format!(" -n {}", meta.namespace) };
            format!("sad accept {}/{}{place}", records::resource(held.kind).kind.to_lowercase(), meta.name)
        };
        if held.kind == RecordKind::Policy
            && let Some((_, checkpoint)) = Checkpoint::sealed(&held.stored, &self.sealer)
        {
            self.dirty.mark(&self.cooldowns.note_stored(uid, checkpoint.windows), self.time.now);
        }
        let (confirmed, deleting) = (self.guard.confirms(held.seen), meta.is_deleting());
        if let Ok(Record::Cluster(secret)) = &held.record {
            self.link(&meta.name, uid, secret, meta.has_our_finalizer());
        }
        let stall = match held.trust.admit(&revision, &self.guard.state, confirmed, cure) {
            _ if deleting || held.record.as_ref().is_ok_and(Record::only_takes_away) => None,
            Permit::Full | Permit::Frozen(_) => None,
            Permit::Refused(problem) => Some(problem),
            Permit::Unknown => {
                self.records.undecided.entry(uid.clone()).or_insert_with(Instant::now);
                return self.confirm_guard(uid);
            }
        };
        self.records.undecided.remove(uid);
        let mut stall = held.record.as_ref().err().cloned().or(stall);
        self.publish(held, stall.is_none() && !deleting);
        if stall.is_none() {
            stall = self.tend_workspace(uid, held).err();
        }
        self.write_record_status(uid, held, stall.as_ref());
    }

    fn write_record_status(&mut self, uid: &Uid, held: &mut Held, stall: Option<&Problem>) {
        let (meta, before) = (&held.stored.metadata, held.stored.status::<RecordStatus>().unwrap_or_default());
        let conditions = Conditions { previous: &before.conditions, generation: meta.generation, now: self.time.now };
        let mut checkpoint = json!({"trust": held.trust});
        let cooldown = if let Ok(Record::Policy(policy)) = &held.record {
            Some(policy.cooldown.unwrap_or_default())
        } else {
            None
        };
        let windows = self.cooldowns.prune(uid, cooldown, self.time.now);
        if !windows.is_empty() {
            checkpoint["windows"] = json!(windows);
        }
        let checkpoint = checkpoint.to_string();
        let mut status = RecordStatus {
            observed_generation: meta.generation,
            conditions: match stall {
                None => vec![conditions.make("Ready", true, "Accepted", "")],
                Some(stall) => [("Ready", false), ("Stalled", true)]
                    .map(|(kind, holds)| conditions.make(kind, holds, stall.reason, &stall.message))
                    .into(),
            },
            namespace: before.namespace.clone(),
            seal: self.sealer.seal(uid, 0, &checkpoint),
            checkpoint,
        };
        let finalized = meta.has_our_finalizer();
        let mut finalize = finalized;
        if let Ok(Record::Cluster(_)) = held.record {
            let Some(Health { problem, clean }) = self.fleet.health(&meta.name) else { return };
            let (reason, message) =
                problem.as_ref().map_or(("Connected", ""), |problem| (problem.reason, &problem.message));
            status.conditions.push(conditions.make("Reachable", problem.is_none(), reason, message));
            if problem.is_some() && stall.is_none() {
                status.conditions[0] = conditions.make("Ready", false, reason, message);
            }
            // From when something can have been lent there until it is seen to be gone.
            finalize = if meta.is_deleting() { finalized && !clean } else { finalized || problem.is_none() };
        }
        if let Ok(Record::Workspace(workspace)) = &held.record {
            finalize = if meta.is_deleting() {
                finalized && held.work != Some((true, Ok(())))
            } else {
                finalized || stall.is_none()
            };
            if held.work == Some((false, Ok(()))) {
                status.namespace.clone_from(&workspace.namespace);
            }
        }
        if (status == before && finalize == finalized) || std::mem::replace(&mut held.writing, true) {
            return;
        }
        let resource = records::resource(held.kind);
        let (path, mut metadata) = (
            resource.one(&meta.namespace, &meta.name),
            json!({"name": meta.name, "uid": uid, "resourceVersion": meta.resource_version}),
        );
        metadata["finalizers"] = json!(with_our_finalizer(&meta.finalizers, finalize));
        let body =
            json!({"apiVersion": resource.api_version, "kind": resource.kind, "metadata": metadata, "status": status});
        let (shared, mandate, uid) = (self.shared.clone(), self.mandate.clone(), uid.clone());
        let turn = self.turnstile.turn(&meta.namespace);
        let call = async move {
            let write = async || match finalize == finalized {
                _ if !mandate.holds() => None,
                true => Some(shared.api.replace::<Stored>(&format!("{path}/status"), &body).await),
                false => Some(shared.api.merge(&path, &json!({"metadata": body["metadata"]})).await),
            };
            let result = turn.run(write).await?;
            if let Err(error) = &result {
                let raced = error.is_conflict() || error.is_not_found();
                if !raced {
                    shared.metrics.error("status");
                }
                tokio::time::sleep(Duration::from_millis(if raced { 100 } else { 2_000 })).await;
            }
            result.ok()
        };
        self.call(call, move |reactor, written| {
            let Some(held) = reactor.records.all.get_mut(&uid) else { return };
            held.writing = false;
            if let Some(written) = written.filter(|written| written.metadata.version() > held.stored.metadata.version())
            {
                held.stored = written;
            }
            reactor.records.dirty.insert(uid);
        });
    }
}
