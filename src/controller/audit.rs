//! The record of each grant and revocation: one log line for each binding, and one Event for each delegation.

use std::{collections::BTreeSet, sync::Arc};

use jiff::Timestamp;
use tracing::info;

use super::metrics::Metrics;
use crate::{
    cluster::events::Event,
    engine::{
        binding::{BindingKey, Grant, Mark, RoleRef},
        subject::Subject,
    },
    text::{plain, some},
};

/// Subjects gained, or lost, what one binding gives.
#[derive(Clone, Debug)]
pub struct Transition {
    pub granted: bool,
    pub key: BindingKey,
    pub role: RoleRef,
    pub subjects: Arc<[Subject]>,
    pub mark: Mark,
    pub why: &'static str,
    /// The spec's own reason.
    pub reason: Arc<str>,
    /// When it should have happened.
    pub due: Option<Timestamp>,
}

impl Transition {
    /// The removal of a binding without regard to its delegation.
    pub fn removal(key: &BindingKey, grant: &Grant, why: &'static str) -> Self {
        Self {
            granted: false,
            key: key.clone(),
            role: grant.role.clone(),
            subjects: grant.subjects.clone(),
            mark: grant.mark.clone().unwrap_or_default(),
            why,
            reason: "".into(),
            due: grant.expires(),
        }
    }

    /// Logs it and counts it.
    pub fn publish(&self, metrics: &Metrics, now: Timestamp) {
        let (action, counter, lateness) = match self.granted {
            true => ("granted", &metrics.grants, &metrics.grant_lateness),
            false => ("revoked", &metrics.revocations, &metrics.revocation_lateness),
        };
        counter.inc();
        if let Some(due) = self.due {
            lateness.observe(due.duration_until(now).as_secs_f64().max(0.0));
        }
        // Its own target keeps it in the log at any level.
        info!(
            target: "audit",
            delegation = plain(&self.mark.owner),
            subjects = plain(&some(self.subjects.iter(), usize::MAX)),
            role = plain(&self.role.to_string()),
            namespace = self.key.place(),
            why = self.why,
            reason = Some(plain(&self.reason)).filter(|reason| !reason.is_empty()),
            until = self.mark.expires.filter(|_| self.granted).map(|at| at.to_string()),
            binding = plain(&self.key.name),
            "{action}"
        );
    }

    /// One Event for transitions of one delegation in one direction.
    pub fn event(transitions: &[Self], at: Timestamp) -> Event {
        let list = |items: BTreeSet<String>| some(items, 5);
        let subjects =
            list(transitions.iter().flat_map(|it| it.subjects.iter().take(100).map(ToString::to_string)).collect());
        let roles = list(transitions.iter().map(|it| it.role.to_string()).collect());
        let places = list(
            transitions
                .iter()
                .map(|it| {
                    if it.key.namespace.is_empty() { "the whole cluster".into() } else { it.key.namespace.to_string() }
                })
                .collect(),
        );
        let last = transitions.last();
        let mark = last.map(|it| it.mark.clone()).unwrap_or_default();
        let (reason, message) = match last {
            Some(last) if last.granted => {
                let until = mark.expires.map(|at| format!(" until {at:.0}")).unwrap_or_default();
                let reason = if last.reason.is_empty() { String::new() } else { format!(": {}", last.reason) };
                ("Granted", format!("Lent {roles} in {places} to {subjects}{until}{reason}"))
            }
            _ => {
                ("Revoked", format!("Took back {roles} in {places} from {subjects}: {}", last.map_or("", |it| it.why)))
            }
        };
        Event { uid: mark.owner_uid, owner: mark.owner, warning: false, reason, message, at }
    }
}
