//! Bounds the memory that one namespace's objects take, before they are kept.
//!
//! A watch weighs each object as it arrives. One that does not fit is left unread. A delegation is instead
//! set aside: all of it is dropped but what is needed to say so in its status.
//!
//! Requests and answers also count towards their author's share, so that one person cannot fill a namespace. Open
//! windows, break-glass and answers have reserves for when it is full all the same.

mod claim;
mod reread;
mod rooms;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeSet,
    hash::BuildHasher,
    sync::{Arc, Mutex},
};

use tokio::sync::watch;

use super::watch::Wire;
use crate::{
    api::Phase,
    collections::{HashMap, Hashing},
    engine::{
        common::{
            fault::Problem,
            limits::{Limit, Limits},
            usage::Share,
        },
        world::snapshot::{ANY_POLICY, Unread},
    },
    machine::lock,
};
use rooms::{Need, Room, Rooms, Taken};

pub use claim::{Claim, phase_of};
pub use reread::read_again_when_there_is_room;

/// The most delegations that are set aside in one namespace, and of one person there. Any more are left unread.
const MAX_SET_ASIDE: usize = 1_000;
const MAX_SET_ASIDE_OF_ONE: usize = 100;
/// How many times `person-spec-bytes` a person's open windows, and her answers, may take.
const OPEN_WINDOW_SHARES: u64 = 4;
const ANSWER_SHARES: u64 = 16;
/// With denials unread under more policies than this, they are taken to be under all.
const MAX_DENIED_UNDER: usize = 64;

/// What each namespace of one cluster has used. Clones share it.
#[derive(Clone)]
pub struct Rations {
    limits: Limits,
    shared: Arc<Mutex<Shared>>,
    /// Tells that there may be room for something that has been left out.
    room_made: watch::Sender<()>,
}

#[derive(Default)]
struct Shared {
    namespaces: HashMap<String, Rooms>,
    break_glass_policies: BTreeSet<String>,
    /// It rises when a policy turns out to be break-glass, and a request under it may have been left out.
    policy_changes: u64,
}

/// One watch's part in that. What it has used is given back when it is dropped.
pub struct Ration {
    rations: Rations,
    limit: Limit,
    plural: &'static str,
    holdings: Mutex<HashMap<String, Holding>>,
    hasher: Hashing,
}

/// One namespace's objects of one kind.
#[derive(Default)]
struct Holding {
    /// What each is charged, by a hash of its UID, and whether the list being read has shown it.
    kept: HashMap<u64, (Charge, bool)>,
    /// How many are set aside, by whose they are.
    set_aside: HashMap<Option<Share>, usize>,
    /// Only their number is known. Any change to an object that is not kept is a change to one of these.
    unread: usize,
    unread_denials: usize,
    denied_under: BTreeSet<String>,
    /// The limit that the last of those was past.
    cause: Option<Problem>,
    /// [`Shared::policy_changes`], as it was when the first was left out, or when they were last looked at.
    policy_changes: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Charge {
    Bytes(Taken),
    /// It is in no namespace. Only administrators write those, so they have no total.
    Free,
    SetAside(Option<Share>),
    /// It is kept whatever it weighs.
    Exempt,
}

#[derive(Debug, PartialEq)]
pub struct Admission {
    pub kept: bool,
    /// An earlier version of it was kept.
    pub was_kept: bool,
}

impl Rations {
    pub fn new(limits: Limits) -> Self {
        Self { limits, shared: Arc::default(), room_made: watch::Sender::new(()) }
    }

    /// For a watch of `plural`, whose objects count towards `limit`.
    pub fn for_watch(&self, plural: &'static str, limit: Limit) -> Ration {
        Ration { rations: self.clone(), limit, plural, holdings: Mutex::default(), hasher: Hashing::default() }
    }

    pub fn note_policy(&self, name: &str, is_break_glass: bool) {
        let mut shared = lock(&self.shared);
        if !is_break_glass {
            shared.break_glass_policies.remove(name);
        } else if shared.break_glass_policies.insert(name.into()) {
            shared.policy_changes += 1;
            self.room_made.send_replace(());
        }
    }
}

impl Holding {
    fn leaves_out_any(&self) -> bool {
        self.unread > 0 || !self.set_aside.is_empty()
    }

    fn may_set_aside(&self, share: Option<Share>) -> bool {
        let hers = self.set_aside.get(&share).copied().unwrap_or_default();
        self.set_aside.values().sum::<usize>() < MAX_SET_ASIDE && (share.is_none() || hers < MAX_SET_ASIDE_OF_ONE)
    }

    fn add_unread(&mut self, claim: &Claim, cause: Problem) {
        self.unread += 1;
        self.cause = Some(cause);
        if let Some(policy) = claim.denied_under() {
            self.unread_denials += 1;
            let is_listable = self.denied_under.len() < MAX_DENIED_UNDER || self.denied_under.contains(policy);
            self.denied_under.insert(if is_listable { policy } else { ANY_POLICY }.into());
        }
    }

    fn remove_unread(&mut self, claim: &Claim) {
        self.unread = self.unread.saturating_sub(1);
        self.unread_denials = self.unread_denials.saturating_sub(claim.denied_under().is_some().into());
        if self.unread_denials == 0 {
            self.denied_under.clear();
        }
    }

    fn why_unread(&self) -> Option<Unread> {
        let problem = self.cause.clone().filter(|_| self.unread > 0)?;
        Some(Unread { problem, denied_under: self.denied_under.clone() })
    }

    /// Forgets an object, and gives back what it has taken. Returns what it was charged.
    fn refund(&mut self, id: u64, rooms: &mut Rooms) -> Option<Charge> {
        let (charge, _) = self.kept.remove(&id)?;
        match charge {
            Charge::Bytes(taken) => rooms.give_back(taken),
            Charge::SetAside(share) => {
                let left = self.set_aside.remove(&share).unwrap_or_default().saturating_sub(1);
                self.set_aside.extend((left > 0).then_some((share, left)));
            }
            Charge::Free | Charge::Exempt => {}
        }
        Some(charge)
    }
}

impl Ration {
    /// Works on one namespace, and then forgets what has become empty.
    fn within<T>(&self, namespace: &str, work: impl FnOnce(&mut Holding, &mut Rooms, &BTreeSet<String>) -> T) -> T {
        let mut holdings = lock(&self.holdings);
        let shared = &mut *lock(&self.rations.shared);
        let holding = holdings.entry(namespace.into()).or_default();
        let rooms = shared.namespaces.entry(namespace.into()).or_default();
        if !holding.leaves_out_any() {
            holding.policy_changes = shared.policy_changes;
        }
        let result = work(holding, rooms, &shared.break_glass_policies);
        if !holding.leaves_out_any() {
            rooms.stop_waiting(self.plural);
        }
        if rooms.is_awaited() {
            self.rations.room_made.send_replace(());
        }
        if rooms.is_empty() {
            shared.namespaces.remove(namespace);
        }
        if holding.kept.is_empty() && holding.unread == 0 {
            holdings.remove(namespace);
        }
        result
    }

    /// Charges for an object, in place of its earlier version. `is_new` says that none has been offered before.
    pub fn admit<W: Wire>(&self, object: &mut W, is_new: bool) -> Admission {
        let namespace = object.meta().namespace.clone();
        let id = self.hasher.hash_one(&object.meta().uid);
        let claim = object.claim();
        self.within(&namespace, |holding, rooms, break_glass| {
            let before = holding.refund(id, rooms);
            if before.is_none() && !is_new && is_missed(object, &claim) {
                holding.remove_unread(&claim);
            }
            let share = share_of(&claim, break_glass);
            let charged = match before {
                Some(Charge::Exempt) => Ok(Charge::Exempt),
                _ => self.charge(object, &claim, break_glass, rooms, None),
            };
            let charge = match charged {
                Ok(charge) => charge,
                Err(problem) if holding.may_set_aside(share) && object.set_aside(problem.clone()) => {
                    *holding.set_aside.entry(share).or_default() += 1;
                    Charge::SetAside(share)
                }
                Err(problem) => {
                    if is_missed(object, &claim) {
                        holding.add_unread(&claim, problem);
                    }
                    return Admission { kept: false, was_kept: before.is_some() };
                }
            };
            holding.kept.insert(id, (charge, true));
            Admission { kept: true, was_kept: before.is_some() }
        })
    }

    /// Takes room from `rooms`, or else from a trial copy of them. Either way, it is `rooms` that note a wait.
    fn charge<W: Wire>(
        &self,
        object: &W,
        claim: &Claim,
        break_glass: &BTreeSet<String>,
        rooms: &mut Rooms,
        trial: Option<&mut Rooms>,
    ) -> Result<Charge, Problem> {
        let Some(weight) = object.weight() else { return Ok(Charge::Exempt) };
        let (limits, plural, namespace) = (&self.rations.limits, self.plural, &object.meta().namespace);
        if let Some(problem) = object.excess() {
            return Err(problem);
        }
        let limit = limits.get(Limit::ObjectBytes);
        // An answer holds its request's spec, and a reason besides.
        let most = if matches!(claim, Claim::Answer { .. }) { limit.saturating_add(limit / 8) } else { limit };
        let fits = u32::try_from(weight).ok().filter(|weight| u64::from(*weight) <= most);
        let bytes = fits.ok_or_else(|| {
            let place = if namespace.is_empty() { "the cluster".into() } else { format!("namespace {namespace}") };
            let what = format!("One of the {plural} in {place} takes too much memory");
            limits.problem(Limit::ObjectBytes, &what, "make it smaller")
        })?;
        if namespace.is_empty() {
            return Ok(Charge::Free);
        }
        let payer = trial.unwrap_or(&mut *rooms);
        let mut taken = payer.take(&self.need(bytes, claim, break_glass, false));
        // Its status is read only now, since most objects fit.
        if taken.is_err() && object.phase() == Some(Phase::Active) {
            taken = payer.take(&self.need(bytes, claim, break_glass, true));
        }
        let shortfall = match taken {
            Ok(taken) => return Ok(Charge::Bytes(taken)),
            Err(shortfall) => shortfall,
        };
        if *claim != Claim::FinishedRequest {
            rooms.wait(plural, &shortfall);
        }
        Err(if shortfall.is_personal {
            let what = format!("One person's {plural} in namespace {namespace} take too much memory");
            limits.problem(Limit::PersonSpecBytes, &what, "revoke or prune those that are not needed")
        } else {
            let what = format!("Namespace {namespace} has no room for more {plural}");
            let cure = match self.limit {
                Limit::NamespaceSpecBytes => "delete or prune some",
                _ => "delete the newest, or delete others and then annotate those",
            };
            limits.problem(self.limit, &what, cure)
        })
    }

    fn need(&self, bytes: u32, claim: &Claim, break_glass: &BTreeSet<String>, is_open: bool) -> Need {
        let limits = &self.rations.limits;
        let whole = |room: Room| (room, room.size(limits));
        let (total, size) = whole(Room::Total(self.limit));
        let (rooms, shares) = match claim {
            _ if is_open => (vec![(total, size), whole(Room::OpenWindowReserve)], OPEN_WINDOW_SHARES),
            Claim::FinishedRequest => (vec![(total, size / 2)], 0),
            Claim::Answer { .. } => (vec![(total, size), whole(Room::AnswerReserve)], ANSWER_SHARES),
            Claim::Request { policy, .. } if break_glass.contains(policy) => {
                (vec![(total, size), whole(Room::BreakGlassReserve)], 1)
            }
            Claim::Request { .. } | Claim::Ordinary => (vec![(total, size)], 1),
        };
        let share = share_of(claim, break_glass).map(|share| (share, shares * limits.get(Limit::PersonSpecBytes)));
        Need { bytes, rooms, share }
    }

    /// An object has been deleted. Returns whether it had been kept.
    pub fn release<W: Wire>(&self, object: &W) -> bool {
        self.within(&object.meta().namespace, |holding, rooms, _| {
            let was_kept = holding.refund(self.hasher.hash_one(&object.meta().uid), rooms).is_some();
            if !was_kept && is_missed(object, &object.claim()) {
                holding.remove_unread(&object.claim());
            }
            was_kept
        })
    }

    /// Why some of a namespace's objects are unread, if any are.
    pub fn unread(&self, namespace: &str) -> Option<Unread> {
        lock(&self.holdings).get(namespace)?.why_unread()
    }

    pub fn all_unread(&self) -> HashMap<String, Unread> {
        let holdings = lock(&self.holdings);
        holdings.iter().filter_map(|(namespace, holding)| Some((namespace.clone(), holding.why_unread()?))).collect()
    }

    /// What is kept already keeps its place through a list, wherever it comes in it.
    pub fn begin_list(&self) {
        for holding in lock(&self.holdings).values_mut() {
            (holding.unread, holding.unread_denials) = (0, 0);
            holding.denied_under.clear();
            holding.kept.values_mut().for_each(|(_, listed)| *listed = false);
        }
    }

    /// Gives back what the list has not shown.
    pub fn end_list(&self) {
        let namespaces: Vec<String> = lock(&self.holdings).keys().cloned().collect();
        for namespace in namespaces {
            self.within(&namespace, |holding, rooms, _| {
                let unlisted = holding.kept.iter().filter(|(_, (_, listed))| !listed);
                for id in unlisted.map(|(id, _)| *id).collect::<Vec<u64>>() {
                    holding.refund(id, rooms);
                }
            });
        }
    }
}

/// Whether it matters if it is left out. No edit starts a request again once it is over.
fn is_missed<W: Wire>(object: &W, claim: &Claim) -> bool {
    let is_request = matches!(claim, Claim::Request { .. } | Claim::FinishedRequest);
    !(is_request && !object.meta().has_our_finalizer() && object.phase().is_some_and(Phase::is_over))
}

fn share_of(claim: &Claim, break_glass: &BTreeSet<String>) -> Option<Share> {
    match claim {
        Claim::Request { requester, policy } => Some(Share::of_requests(requester, break_glass.contains(policy))),
        Claim::Answer { approver, .. } => Some(Share::of_answers(approver)),
        Claim::Ordinary | Claim::FinishedRequest => None,
    }
}

impl Drop for Ration {
    fn drop(&mut self) {
        self.begin_list();
        self.end_list();
    }
}
