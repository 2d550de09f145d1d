//! Applies one delegation's verdict to each remote, and says how it stands on each.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;

use super::Fleet;
use crate::{
    api::ClusterStatus,
    controller::{audit::Grounds, copies::Terms, entry::Entry, reactor::Reactor, site::SiteId},
    engine::{
        decide::Verdict,
        fault::Problem,
        fleet::{Placement, place},
        limits::Budget,
        plan::Uid,
        snapshot::Interest,
        time::earliest,
    },
};

/// What a delegation depends on, and lacks, on one remote.
#[derive(Default)]
pub struct Placed {
    interests: Vec<Interest>,
    roles: Vec<String>,
    problems: Vec<Problem>,
}

impl Reactor {
    /// Adds to the verdict what it depends on at the hub, and returns the namespaces that are to be created.
    pub fn place(
        &mut self,
        uid: &Uid,
        entry: &mut Entry,
        verdict: &mut Verdict,
        terms: &Terms,
        budget: &Budget,
    ) -> Vec<(SiteId, String)> {
        let targets: Vec<Arc<str>> =
            verdict.clusters.iter().filter_map(|name| self.fleet.target(name).cloned()).collect();
        let mut missing_namespaces = Vec::new();
        for (id, remote) in self.fleet.remotes.iter_mut().filter(|(_, remote)| remote.started) {
            let lost = remote.site.sources.loss(|_| true);
            let plan = entry.delegation.plan.as_ref().ok().filter(|_| targets.contains(id) && lost.is_none());
            let placement = plan.map(|plan| {
                place(
                    &entry.delegation,
                    plan,
                    verdict.mark.as_ref(),
                    &self.hub.snapshot,
                    &remote.site.snapshot,
                    &remote.hub_id,
                    budget,
                )
            });
            let why = if verdict.mark.is_some() && placement.is_none() {
                "the cluster is no longer reached"
            } else {
                terms.why
            };
            let Placement { mut loan, bindings, roles } = placement.unwrap_or_default();
            loan.interests.sort_unstable();
            loan.interests.dedup();
            verdict.interests.append(&mut loan.hub_interests);
            verdict.risk = verdict.risk.take().or(loan.risk);
            missing_namespaces.extend(
                loan.missing.into_iter().filter(|_| verdict.mark.is_some()).map(|name| (Some(id.clone()), name)),
            );
            let problems = loan.problems.into_iter().chain(lost.filter(|_| targets.contains(id))).collect();
            let (before, after) =
                (entry.placed.remove(id).unwrap_or_default(), Placed { interests: loan.interests, roles, problems });
            remote.site.interests.update(uid, &before.interests, &after.interests);
            remote.role_users.update(uid, &before.roles, &after.roles);
            remote.roles.stale |= before.roles != after.roles;
            remote.site.copies.want(uid, bindings, Some(Terms { why, ..terms.clone() }));
            entry.placed.insert(id.clone(), after);
        }
        if let Some(problem) = budget.refusal().filter(|_| verdict.stall.is_none() && !verdict.phase.is_over()) {
            // Each remote that could not be paid for gets nothing.
            let Verdict { stall, wake, .. } = Verdict::over_limit(&entry.delegation, problem, self.time.now);
            (verdict.stall, verdict.wake) = (stall, earliest(verdict.wake, wake));
        }
        entry.placed.retain(|id, _| self.fleet.remotes.contains_key(id));
        verdict.interests.sort_unstable();
        verdict.interests.dedup();
        missing_namespaces
    }

    /// As [`crate::controller::copies::Copies::keep`], on each remote.
    pub fn keep_remote(
        &mut self,
        uid: &Uid,
        now: Timestamp,
        limit: Option<Timestamp>,
        grounds: &Arc<Grounds>,
    ) -> Option<Timestamp> {
        let started = self.fleet.remotes.values_mut().filter(|remote| remote.started && self.fleet.users.contains(uid));
        started.filter_map(|remote| remote.site.copies.keep(uid, now, limit, grounds.clone())).min()
    }

    pub fn forget_remote(&mut self, uid: &Uid, entry: &Entry) {
        self.fleet.users.remove(uid);
        for (id, remote) in &mut self.fleet.remotes {
            if let Some(placed) = entry.placed.get(id) {
                remote.site.interests.update(uid, &placed.interests, &[]);
                remote.role_users.update(uid, &placed.roles, &[]);
                remote.roles.stale = true;
            }
            remote.site.copies.want(uid, Vec::new(), None);
        }
    }
}

impl Fleet {
    /// Whether each remote that works has had its writes tried. One that does not is not waited for.
    pub fn is_settled(&self, uid: &Uid, entry: &Entry) -> bool {
        let known = |name: &String| self.health(name).is_some() || !self.links.contains_key(name);
        let chosen = entry
            .verdict
            .iter()
            .flat_map(|verdict| &verdict.clusters)
            .chain(entry.status.clusters.iter().map(|cluster| &cluster.name));
        !self.users.contains(uid)
            || (chosen.into_iter().all(known)
                && self.remotes.iter().all(|(id, remote)| {
                    self.trouble(id).is_some()
                        || (remote.site.copies.is_settled(uid)
                            && remote.has_copied(entry.placed.get(id).map_or(&[], |it| &it.roles)))
                }))
    }

    /// Whether nothing of the delegation's is left on any remote that can be reached.
    pub fn is_clear(&self, uid: &Uid) -> bool {
        self.remotes.iter().all(|(id, remote)| remote.site.copies.is_clear(uid) || self.trouble(id).is_some())
    }

    /// How it stands on each cluster, and what is wrong on any.
    pub fn survey(&self, uid: &Uid, entry: &Entry, verdict: &Verdict) -> (Vec<ClusterStatus>, Vec<Problem>) {
        let mut clusters: BTreeMap<&str, (usize, Vec<Problem>)> =
            verdict.clusters.iter().map(|name| (name.as_str(), Default::default())).collect();
        // What an earlier controller lent on a cluster that this one has not reached is taken to be there still.
        let unread = |name: &str| {
            self.links.contains_key(name)
                && !self.target(name).and_then(|id| self.remotes.get(id)).is_some_and(|it| it.started)
        };
        for before in entry.status.clusters.iter().filter(|before| before.bindings > 0 && unread(&before.name)) {
            clusters.entry(&before.name).or_default().0 = before.bindings as usize;
        }
        for (id, remote) in self
            .remotes
            .iter()
            .filter(|(_, remote)| clusters.contains_key(&*remote.name) || !remote.site.copies.is_clear(uid))
            .collect::<Vec<_>>()
        {
            let (held, problems) = clusters.entry(&remote.name).or_default();
            *held += remote.site.copies.possibly_held(uid);
            problems.extend(remote.site.copies.failures(uid));
            problems.extend(entry.placed.get(id).into_iter().flat_map(|placed| placed.problems.clone()));
            problems.extend(remote.roles.failure.clone().filter(|_| *held > 0));
        }
        let (mut statuses, mut all) = (Vec::new(), Vec::new());
        for (name, (held, mut problems)) in clusters {
            let of_remote =
                || self.remotes.iter().filter(|(_, remote)| *remote.name == *name).find_map(|(id, _)| self.trouble(id));
            let away = self.links.get(name).and_then(|link| link.problem.clone()).or_else(of_remote);
            let unwanted = verdict.mark.is_none() || !verdict.clusters.contains(name);
            let access_may_remain = held > 0 && unwanted;
            match &away {
                _ if access_may_remain => {
                    let cause = away
                        .as_ref()
                        .or(problems.first())
                        .map(|cause| format!(": {}", cause.message))
                        .unwrap_or_default();
                    problems.insert(0, Problem::new("RevocationFailed", format!("access may remain there{cause}")));
                }
                Some(away) => problems.insert(0, Problem::new("ClusterUnreachable", away.message.clone())),
                None => {}
            }
            let message = problems.first().map(|problem| crate::text::clip(&problem.message, 500)).unwrap_or_default();
            all.extend(
                problems
                    .into_iter()
                    .take(1)
                    .map(|problem| Problem { message: format!("cluster {name}: {}", problem.message), ..problem }),
            );
            statuses.push(ClusterStatus {
                name: name.into(),
                reachable: away.is_none(),
                bindings: held as u64,
                access_may_remain,
                message,
            });
        }
        all.sort_by_key(|problem| problem.reason != "RevocationFailed");
        (statuses, all)
    }
}
