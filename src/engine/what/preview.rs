//! What a request would lend as things stand. It goes in the status, since an approver may have no right to read roles
//! or bindings, and an approval names its digest.

use std::collections::BTreeMap;

use super::loan;
use crate::{
    api::{Lends, LentRole},
    digest,
    engine::{
        common::limits::Budget,
        rbac::summary::Summary,
        spec::{plan::Plan, words::CLUSTER},
        world::snapshot::{RoleKey, Snapshot},
    },
    text::{clip, plain, some},
};

/// The most text that one status lists.
const MAX_BYTES: usize = 48 * 1024;
const MOST_PLACES: usize = 5;
/// What it takes to note one role in one place.
const ROLE_STEPS: usize = 150;

/// A cluster that the rights would apply on.
#[derive(Clone, Copy, Debug)]
pub struct Target<'a> {
    /// Empty for the hub.
    pub name: &'a str,
    /// `None` if it cannot be read.
    pub snapshot: Option<&'a Snapshot>,
}

/// One role with one set of rules, and everywhere that it would be bound.
struct Use<'a> {
    /// `None` if it does not exist.
    summary: Option<&'a Summary>,
    places: Vec<String>,
}

pub fn preview(plan: &Plan, approvals: usize, hub: &Snapshot, targets: &[Target], budget: &Budget) -> Lends {
    // Nobody has yet agreed that the requester may learn which namespaces her patterns match.
    let names_places = plan.reach.is_by_name();
    let mut lends = Lends::default();
    let mut uses: BTreeMap<(String, &str), Use> = BTreeMap::new();
    for target in targets {
        let Some(site) = target.snapshot else {
            lends.unread_clusters.push(target.name.into());
            continue;
        };
        let defined_on = if plan.origin.is_defined_on_hub() { hub } else { site };
        for (namespace, role) in loan::resolve(plan, hub, site, budget).roles {
            if !budget.spend(ROLE_STEPS) {
                break;
            }
            let summary = defined_on.roles.get(&RoleKey::of(&role, &namespace)).map(|role| &role.summary);
            let key = (plain(&clip(&role.to_string(), 300)), summary.map_or("", |it| &it.digest));
            let places = &mut uses.entry(key).or_insert(Use { summary, places: Vec::new() }).places;
            if names_places || namespace.is_empty() {
                places.push(place(&namespace, target.name));
            }
        }
    }
    let everything: Vec<_> = uses.iter().map(|(key, it)| (key, &it.places)).collect();
    lends.digest = digest::of_value(&(approvals, everything, &lends.unread_clusters), 32);
    list(uses, &mut lends, budget);
    lends
}

fn place(namespace: &str, cluster: &str) -> String {
    let namespace = if namespace.is_empty() { CLUSTER } else { namespace };
    if cluster.is_empty() { namespace.into() } else { format!("{namespace} on {cluster}") }
}

/// Lists the roles that there is room for, and counts the rest.
fn list(uses: BTreeMap<(String, &str), Use>, lends: &mut Lends, budget: &Budget) {
    let mut room = MAX_BYTES;
    for ((role, _), Use { summary, places }) in uses {
        let places = some(places, MOST_PLACES);
        let size = 100 + role.len() + places.len() + summary.map_or(0, Summary::size);
        let Some(left) = room.checked_sub(size) else {
            lends.more_roles += 1;
            continue;
        };
        room = left;
        budget.spend(size / 8);
        budget.hold(size);
        let Summary { listed, unlisted, .. } = summary.cloned().unwrap_or_default();
        lends.roles.push(LentRole { role, places, rules: listed, more_rules: unlisted as u64 });
    }
}
