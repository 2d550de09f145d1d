//! What the deciding thread shows of itself to the [`super::backstop`], which runs on another.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use super::lease::{Elector, Mandate};
use crate::engine::plan::Uid;

#[derive(Default)]
pub struct Pulse {
    vitals: Mutex<Vitals>,
    /// The term of leadership, if there is a Lease to give up.
    term: Mutex<Option<(Elector, Mandate)>>,
    /// Tells the backstop that [`Vitals::role`] has changed.
    pub changed: Notify,
}

#[derive(Clone, Debug, Default)]
pub struct Vitals {
    /// Rises whenever the thread returns to its runtime.
    pub beats: u64,
    /// Rises whenever it takes up or finishes a piece of work.
    pub progress: u64,
    pub working_on: Option<Work>,
    pub role: Role,
    pub stuck: bool,
}

/// The delegation that the loop is working on.
#[derive(Clone, Debug, PartialEq)]
pub struct Work {
    pub uid: Uid,
    pub namespace: Arc<str>,
    pub generation: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Role {
    /// Not the leader, or one that has not read the cluster yet.
    #[default]
    StandingBy,
    Deciding,
    /// The leader, with an end of access that has waited too long to be decided.
    Behind,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Pulse {
    pub fn vitals(&self) -> Vitals {
        lock(&self.vitals).clone()
    }

    pub fn beat(&self) {
        lock(&self.vitals).beats += 1;
    }

    pub fn work_on(&self, work: Option<Work>) {
        let mut vitals = lock(&self.vitals);
        (vitals.working_on, vitals.progress) = (work, vitals.progress + 1);
    }

    pub fn set_role(&self, role: Role) {
        if std::mem::replace(&mut lock(&self.vitals).role, role) != role {
            self.changed.notify_one();
        }
    }

    pub fn set_stuck(&self, stuck: bool) {
        lock(&self.vitals).stuck = stuck;
    }

    /// Returns the term that it replaces.
    pub fn set_term(&self, term: Option<(Elector, Mandate)>) -> Option<(Elector, Mandate)> {
        std::mem::replace(&mut lock(&self.term), term)
    }
}
