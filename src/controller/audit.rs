//! The record of each grant and revocation: one log line for each binding, and one Event for each delegation.

use std::{collections::BTreeSet, sync::Arc};

use jiff::Timestamp;
use tracing::info;

use super::metrics::Metrics;
use crate::{
    cluster::events::Event,
    engine::{
        binding::{BindingKey, Grant, Mark},
        report::Extent,
    },
    text::{plain, some},
};

/// Subjects gained, or lost, what one binding gives, or what is lent with no binding.
#[derive(Clone, Debug)]
pub struct Transition {
    pub granted: bool,
    pub extent: Extent,
    pub binding: Option<Arc<str>>,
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
            extent: Extent::of(key, grant, &grant.subjects),
            binding: Some(key.name.clone()),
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
        let all = |items: &BTreeSet<String>| Some(plain(&some(items, usize::MAX))).filter(|text| !text.is_empty());
        // Its own target keeps it in the log at any level.
        info!(
            target: "audit",
            delegation = plain(&self.mark.owner),
            subjects = all(&self.extent.subjects),
            role = all(&self.extent.roles),
            namespace = all(&self.extent.namespaces),
            cluster = all(&self.extent.clusters),
            why = self.why,
            reason = Some(plain(&self.reason)).filter(|reason| !reason.is_empty()),
            until = self.mark.expires.filter(|_| self.granted).map(|at| at.to_string()),
            binding = self.binding.as_deref().map(plain),
            "{action}"
        );
    }

    /// One Event for transitions of one delegation in one direction.
    pub fn event(transitions: &[Self], at: Timestamp) -> Event {
        let mut all = Extent::default();
        transitions.iter().for_each(|transition| all.add(transition.extent.clone()));
        let (subjects, roles) = (some(&all.subjects, 5), some(&all.roles, 5));
        let mut places =
            some(all.namespaces.iter().map(|name| if name == "*" { "the whole cluster" } else { name }), 5);
        if !all.clusters.is_empty() {
            places += &format!(" on {}", some(&all.clusters, 5));
        }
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
        Event { uid: mark.owner_uid, owner: mark.owner, warning: false, reason: reason.into(), message, at }
    }
}
