//! Applies one delegation's verdict to each remote, and says how it stands on each.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;

use super::{Fleet, Remote};
use crate::{
    api::ClusterStatus,
    controller::{
        audit::Grounds,
        parts::{
            bindings::{REVOCATION_FAILED, Terms},
            site::SiteId,
        },
    },
    engine::{
        common::{Uid, fault::Problem, limits::Budget},
        decide::Verdict,
        spec::plan::Delegation,
        time::earliest,
        what::{
            fleet::{Placement, place},
            preview::Target,
        },
        world::snapshot::Snapshot,
    },
};

impl Fleet {
    /// The delegation reaches, or has reached, another cluster.
    pub fn add_user(&mut self, uid: &Uid) {
        self.users.insert(uid.clone());
    }

    pub fn is_used_by(&self, uid: &Uid) -> bool {
        self.users.contains(uid)
    }

    /// The Cluster of this name, with what is known of it.
    pub fn preview_target<'a>(&'a self, name: &'a str) -> Target<'a> {
        let remote = self.target(name).and_then(|id| self.remotes.get(id));
        let readable = remote.filter(|remote| remote.started && remote.site.watches.loss(|_| true).is_none());
        Target { name, snapshot: readable.map(|remote| remote.site.snapshot()) }
    }

    /// Whether it has been decided for some remote.
    pub fn has_placed(&self, uid: &Uid) -> bool {
        self.remotes.values().any(|remote| remote.problems.contains_key(uid))
    }

    /// Adds to the verdict what it depends on at the hub, and returns the namespaces that are to be created.
    pub fn place(
        &mut self,
        delegation: &Delegation,
        verdict: &mut Verdict,
        terms: &Terms,
        hub: &Snapshot,
        budget: &Budget,
        now: Timestamp,
    ) -> Vec<(SiteId, String)> {
        let (uid, mut missing) = (&delegation.uid, Vec::new());
        if !self.is_used_by(uid) {
            return missing;
        }
        let targets: Vec<Arc<str>> = verdict.clusters.iter().filter_map(|name| self.target(name).cloned()).collect();
        for (id, remote) in self.remotes.iter_mut().filter(|(_, remote)| remote.started) {
            let (lost, mark) = (remote.site.watches.loss(|_| true), verdict.mark.as_ref());
            let plan = delegation.plan.as_ref().ok().filter(|_| targets.contains(id) && lost.is_none());
            let placement = plan.map(|plan| {
                place(delegation, plan, mark.zip(Some(now)), hub, remote.site.snapshot(), &remote.hub_id, budget)
            });
            let why =
                if mark.is_some() && placement.is_none() { "the cluster is no longer reached" } else { terms.why };
            let Placement { mut loan, bindings, roles } = placement.unwrap_or_default();
            loan.interests.sort_unstable();
            loan.interests.dedup();
            missing.extend(loan.missing.into_iter().filter(|_| mark.is_some()).map(|name| (Some(id.clone()), name)));
            verdict.interests.append(&mut loan.hub_interests);
            verdict.risk = verdict.risk.take().or(loan.risk);
            remote
                .problems
                .insert(uid.clone(), loan.problems.into_iter().chain(lost.filter(|_| targets.contains(id))).collect());
            remote.roles.set_needs(uid, roles);
            remote.site.set_interests(uid, loan.interests);
            remote.site.bindings.want(uid, bindings, Some(Terms { why, ..terms.clone() }));
        }
        if let Some(problem) = budget.refusal().filter(|_| verdict.stall.is_none() && !verdict.phase.is_over()) {
            // Each remote that could not be paid for gets nothing.
            let Verdict { stall, wake, .. } = Verdict::over_limit(delegation, problem, now);
            (verdict.stall, verdict.wake) = (stall, earliest(verdict.wake, wake));
        }
        verdict.interests.sort_unstable();
        verdict.interests.dedup();
        missing
    }

    /// As [`Bindings::keep`](crate::controller::parts::bindings::Bindings::keep), on each remote.
    pub fn keep(
        &mut self,
        uid: &Uid,
        now: Timestamp,
        limit: Option<Timestamp>,
        grounds: &Arc<Grounds>,
    ) -> Option<Timestamp> {
        let started = self.remotes.values_mut().filter(|remote| remote.started && self.users.contains(uid));
        started.filter_map(|remote| remote.site.bindings.keep(uid, now, limit, grounds.clone())).min()
    }

    pub fn forget(&mut self, uid: &Uid) {
        self.users.remove(uid);
        for remote in self.remotes.values_mut() {
            remote.problems.remove(uid);
            remote.roles.set_needs(uid, Vec::new());
            remote.site.set_interests(uid, Vec::new());
            remote.site.bindings.want(uid, Vec::new(), None);
        }
    }

    /// Whether each remote that works has had its writes tried. One that does not is not waited for.
    pub fn is_settled<'a>(&self, uid: &Uid, mut clusters: impl Iterator<Item = &'a String>) -> bool {
        let known = |name: &String| self.health(name).is_some() || !self.links.contains_key(name);
        let tried = |(id, remote): (&Arc<str>, &Remote)| {
            self.trouble(id).is_some() || (remote.site.bindings.is_settled(uid) && remote.roles.are_copied_for(uid))
        };
        !self.is_used_by(uid) || (clusters.all(known) && self.remotes.iter().all(tried))
    }

    /// Whether nothing of the delegation's is left on any remote that can be reached.
    pub fn is_clear(&self, uid: &Uid) -> bool {
        self.remotes.iter().all(|(id, remote)| remote.site.bindings.is_clear(uid) || self.trouble(id).is_some())
    }

    /// How it stands on each cluster, and what is wrong on any.
    pub fn survey(&self, uid: &Uid, verdict: &Verdict, before: &[ClusterStatus]) -> (Vec<ClusterStatus>, Vec<Problem>) {
        let mut clusters: BTreeMap<&str, (usize, Vec<Problem>)> =
            verdict.clusters.iter().map(|name| (name.as_str(), Default::default())).collect();
        // What an earlier controller lent on a cluster that this one has not reached is taken to be there still.
        let unread = |name: &str| {
            self.links.contains_key(name)
                && !self.target(name).and_then(|id| self.remotes.get(id)).is_some_and(|it| it.started)
        };
        for before in before.iter().filter(|before| before.bindings > 0 && unread(&before.name)) {
            clusters.entry(&before.name).or_default().0 = before.bindings as usize;
        }
        let concerned = |remote: &&Remote| clusters.contains_key(&*remote.name) || !remote.site.bindings.is_clear(uid);
        for remote in self.remotes.values().filter(concerned).collect::<Vec<_>>() {
            let (held, problems) = clusters.entry(&remote.name).or_default();
            *held += remote.site.bindings.possibly_held(uid);
            problems.extend(remote.site.bindings.failures(uid));
            problems.extend(remote.problems.get(uid).into_iter().flatten().cloned());
            problems.extend(remote.roles.failure().cloned().filter(|_| *held > 0));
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
                    problems.insert(0, Problem::new(REVOCATION_FAILED, format!("access may remain there{cause}")));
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
        all.sort_by_key(|problem| problem.reason != REVOCATION_FAILED);
        (statuses, all)
    }
}
