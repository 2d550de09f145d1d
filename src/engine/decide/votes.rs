//! What people have answered to one request.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::{
    api::{ApprovalSpec, Decision},
    engine::{
        common::{fault::Problem, limits::Budget},
        spec::{approval::Approval, plan::Delegation, policy::Policy},
        when::superseded::Superseded,
        world::snapshot::Snapshot,
    },
    text::plain,
};

/// The steps that it takes to look at one answer.
const ANSWER_STEPS: usize = 40;

pub(super) struct Votes<'a> {
    all: Vec<&'a Approval>,
    request: &'a Delegation,
}

impl<'a> Votes<'a> {
    /// The guard has checked each approver's right on the policy that the answer names, so no other answer counts.
    pub fn under(policy: &str, delegation: &'a Delegation, snapshot: &'a Snapshot, budget: &Budget) -> Self {
        // An approver of any policy, anywhere, can name this request, so passing over such an answer costs little.
        let affordable = snapshot.approvals(&delegation.uid).take_while(|_| budget.spend(1));
        let relevant = affordable.filter(|it| it.namespace == delegation.namespace && it.spec.policy.name == policy);
        let all = relevant.take_while(|_| budget.spend(ANSWER_STEPS));
        Self { all: all.collect(), request: delegation }
    }

    /// Who has denied the request, and why.
    pub fn denial(&self) -> Option<Problem> {
        let denial = self.all.iter().find(|it| it.spec.decision == Decision::Deny)?;
        Some(Problem::new("Denied", format!("Denied by {}", by_whom(&denial.spec))))
    }

    /// Who has denied the later end in the spec of this fingerprint, and why.
    pub fn extension_denial(&self, spec: &str) -> Option<String> {
        let denies = |it: &Approval| it.spec.decision == Decision::DenyExtension && it.judged.as_deref() == Some(spec);
        let denial = self.all.iter().find(|it| denies(it))?;
        Some(by_whom(&denial.spec))
    }

    /// Notes the approvals of every spec but the one of this fingerprint.
    pub fn supersede_all_but(&self, spec: Option<&str>, superseded: &mut Superseded) {
        for approval in self.all.iter().filter(|it| it.spec.decision == Decision::Approve) {
            if let Some(judged) = approval.judged.as_deref().filter(|judged| Some(*judged) != spec) {
                superseded.add(judged, approval.given);
            }
        }
    }

    /// Who has approved the spec of this fingerprint, and when each first did. `still_holds` says whether what an
    /// approver was shown is still true.
    pub fn approvers(
        &self,
        policy: &Policy,
        spec: &str,
        still_holds: impl Fn(&Approval) -> bool,
    ) -> BTreeMap<String, Timestamp> {
        let mut approvers = BTreeMap::new();
        for approval in &self.all {
            let counts = approval.spec.decision == Decision::Approve
                && *approval.spec.policy.uid == *policy.uid
                && approval.judged.as_deref() == Some(spec)
                // The garbage collector would delete one whose owner has this UID and another name.
                && approval.spec.delegation.name == self.request.name
                && Some(&approval.spec.approver) != self.request.spec.requester.as_ref()
                && still_holds(approval);
            if counts {
                let first = approvers.entry(approval.spec.approver.clone()).or_insert(approval.given);
                *first = approval.given.min(*first);
            }
        }
        approvers
    }
}

/// Such as `bob: use the runbook`.
fn by_whom(ApprovalSpec { approver, reason, .. }: &ApprovalSpec) -> String {
    plain(&reason.as_ref().map_or_else(|| approver.clone(), |reason| format!("{approver}: {reason}")))
}
