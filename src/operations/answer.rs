//! Approving and denying a request.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{
    Failure, Lines, Outcome, bookings,
    person::may,
    stakes::Stakes,
    view::{NO_CONTROLLER, PATIENCE, View},
    wording::{calendar, describe},
};
use crate::{
    api::{API_VERSION, ApprovalSpec, Decision, Lends, Phase, Reference},
    cluster::{
        Api,
        resource::{APPROVALS, DELEGATIONS, POLICIES},
    },
    text::{count, plain},
};

/// A denial holds no copy of a larger spec.
const MOST_DENIED_SPEC_BYTES: usize = 2_000;

/// An answer that `me` can give to a request, as it was read.
pub struct Answer<'a> {
    view: &'a View,
    pub policy: &'a str,
    pub requester: &'a str,
    me: &'a str,
    decision: Decision,
}

fn has_approved(view: &View, me: &str) -> bool {
    view.status.request.as_ref().is_some_and(|request| request.approvers.iter().any(|name| name == me))
}

fn lends(view: &View) -> Option<&Lends> {
    view.status.request.as_ref()?.lends.as_deref()
}

/// When it can no longer be approved.
pub fn deadline(view: &View) -> Option<Timestamp> {
    let request = view.status.request.as_ref()?;
    request.extension.map(|extension| extension.from).or(request.deadline)
}

/// Why an approval would come to nothing. It follows the request's name.
fn objection_to_approval(view: &View, me: &str) -> Option<String> {
    if has_approved(view, me) {
        return Some("has your approval already".into());
    }
    if view.status.is_pending() {
        let is_late = deadline(view).is_some_and(|deadline| deadline <= Timestamp::now());
        return is_late.then(|| "is past the time in which it could be approved".into());
    }
    Some(view.trouble().map_or("needs no more approval".into(), |it| format!("cannot be approved: {}", plain(it))))
}

fn objection_to_denying_extension(view: &View) -> Option<String> {
    match view.status.extension() {
        Some(extension) if extension.denied => Some("has had its extension denied already".into()),
        Some(_) => None,
        None => Some("has no extension that waits: to end the request itself, deny it whole".into()),
    }
}

impl<'a> Answer<'a> {
    /// Fails if it would come to nothing.
    pub fn new(view: &'a View, me: &'a str, decision: Decision) -> Outcome<Self> {
        let path = view.delegation.path();
        let (Some(policy), Some(requester)) = (&view.delegation.spec.policy, &view.delegation.spec.requester) else {
            return Err(format!("{path} is not a request, so it needs no answer: to end it, use `sad revoke`").into());
        };
        let objection = match decision {
            Decision::Approve if requester == me => Some("is your own request: someone else must approve it".into()),
            Decision::Deny if !view.is_observed() => None,
            _ if !view.is_observed() => Some(format!("has not been judged as it is now: {NO_CONTROLLER}")),
            _ if view.status.phase.is_over() => Some(format!("is already {}", view.status.phase.name().to_lowercase())),
            Decision::Deny => None,
            Decision::Approve => objection_to_approval(view, me),
            Decision::DenyExtension => objection_to_denying_extension(view),
        };
        match objection {
            Some(why) => Err(format!("{path} {why}").into()),
            None => Ok(Self { view, policy, requester, me, decision }),
        }
    }

    fn spec(&self, reason: Option<String>) -> Outcome<ApprovalSpec> {
        let Self { view, decision, .. } = *self;
        let policy_uid = view.status.request.as_ref().map(|request| &*request.policy_uid).filter(|uid| !uid.is_empty());
        // A denial counts whatever it has judged, and the requester must have no say in whether it can be read.
        let is_plain = view.plan().is_some() && view.stored.spec_text().len() <= MOST_DENIED_SPEC_BYTES;
        let judged_spec = match decision {
            Decision::Deny if !is_plain => json!({}),
            _ => view.stored.spec().map_err(|error| error.to_string())?,
        };
        Ok(ApprovalSpec {
            delegation: Reference { name: view.delegation.name.clone(), uid: view.delegation.uid.to_string() },
            // A denial counts whatever has become of the policy.
            policy: Reference { name: self.policy.into(), uid: policy_uid.unwrap_or("unknown").into() },
            judged_spec,
            shown: lends(view).filter(|_| decision == Decision::Approve).map(|lends| lends.digest.clone()),
            approver: self.me.into(),
            decision,
            reason,
        })
    }

    /// Whether it asks for something else than was answered.
    fn has_changed(&self, now: &View) -> bool {
        let is_edited = now.delegation.generation != self.view.delegation.generation;
        let lends_otherwise = lends(self.view).zip(lends(now)).is_some_and(|(then, now)| then.digest != now.digest);
        is_edited || (self.decision == Decision::Approve && lends_otherwise)
    }

    fn is_counted(&self, now: &View) -> bool {
        match self.decision {
            Decision::Approve => has_approved(now, self.me) || self.has_changed(now) || !now.status.is_pending(),
            Decision::Deny => now.status.phase.is_over() && !now.is_active(),
            Decision::DenyExtension => now.status.extension().is_none_or(|it| it.denied) || self.has_changed(now),
        }
    }

    fn result(&self, now: &View) -> Outcome<String> {
        let extension = self.view.status.extension();
        let summary =
            plain(&if extension.is_some() { describe::summary_with_end(now) } else { describe::summary(now) });
        match self.decision {
            // It may have been granted while the approver read.
            Decision::Deny if self.view.is_active() => {
                Ok(format!("Denied. That has ended the access that {} had.", plain(self.requester)))
            }
            Decision::Deny => Ok("Denied.".into()),
            Decision::DenyExtension if now.status.extension().is_some_and(|it| it.denied) => {
                // It may have grown while the approver read.
                let length = extension.map(|it| calendar::length(it.from, it.until)).unwrap_or_default();
                Ok(format!("The extension is denied. It was for {length} more. {summary}"))
            }
            Decision::DenyExtension => Err(Failure::Changed(format!(
                "the extension was approved, changed or withdrawn before your denial came. {summary}"
            ))),
            Decision::Approve if self.has_changed(now) && !has_approved(now, self.me) => Err(Failure::Changed(
                "the request, its roles or its policy changed just as your approval was recorded, so your approval does not count as things stand: read the request again, and deny it if it must never be granted".into(),
            )),
            Decision::Approve => result_of_approval(now, &summary),
        }
    }
}

/// Records an answer, and returns what to say once the controller has counted it. `shown` is the [`Stakes::digest`] of what
/// the person was shown. A denial holds whatever has changed since, or a requester could dodge it by editing.
pub async fn give(
    api: &Api,
    view: &View,
    me: &str,
    decision: Decision,
    shown: &str,
    reason: Option<String>,
) -> Outcome<String> {
    let read_generation = view.delegation.generation;
    let view = view.reread(api).await?;
    let answer = Answer::new(&view, me, decision);
    if decision == Decision::Approve {
        // An objection says more, unless it comes of an edit that she has not seen.
        let is_edited = view.delegation.generation != read_generation && !view.status.phase.is_over();
        let can_be_read_again = answer.is_ok() || !view.is_observed() || is_edited;
        if can_be_read_again && Stakes::of(api, &view, Timestamp::now()).await.digest != shown {
            let message = "the request, its roles or its policy has changed since it was shown, so nothing was recorded: read it again";
            return Err(Failure::Changed(message.into()));
        }
    }
    let answer = answer?;
    record(api, &view, answer.spec(reason)?).await?;
    let counted = view.wait(api, PATIENCE, |now| answer.is_counted(now)).await?;
    let counted = counted.ok_or_else(|| format!("your answer is recorded, but {NO_CONTROLLER}"))?;
    let said = answer.result(&counted)?;
    Ok(if decision == Decision::Approve { said + &bookings::caveat(api, &counted).await } else { said })
}

fn result_of_approval(now: &View, summary: &str) -> Outcome<String> {
    if let Some(request) = now.status.request.as_ref().filter(|request| request.pending) {
        let missing = (request.needed as usize).saturating_sub(request.approvers.len());
        return Ok(format!("Approved. It needs {}.", count(missing, "more approval")));
    }
    let gives_nothing = now.status.phase.is_over() || now.status.extension().is_some();
    match now.trouble() {
        Some(trouble) if gives_nothing || !now.is_active() => {
            let is_final = now.status.phase.is_over();
            let caveat = if is_final { "" } else { ". It will count if that changes, unless you deny the request" };
            Err(format!("your approval is recorded, but gives nothing: {}{caveat}", plain(trouble)).into())
        }
        None if gives_nothing => Err(format!("your approval is recorded, but gives nothing. {summary}").into()),
        _ => Ok(format!("Approved. {summary}")),
    }
}

/// A right that the person lacks, and needs to answer the requests of a namespace under a policy.
pub async fn missing_right(api: &Api, policy: &str, namespace: &str) -> Outcome<Option<String>> {
    if !may(api, "approve", POLICIES, "", policy).await? {
        return Ok(Some(format!("`approve` on the DelegationPolicy {policy}, cluster-wide")));
    }
    let may_record = may(api, "create", APPROVALS, namespace, "").await?;
    Ok((!may_record).then(|| format!("`create` on {} in namespace {namespace}", APPROVALS.plural)))
}

/// All that an approver is shown, with `rules` as the lines of what it allows.
pub fn question(view: &View, stakes: &Stakes, rules: Lines, now: Timestamp) -> Lines {
    let running = if view.status.phase == Phase::Active { describe::next(view, now) } else { String::new() };
    let approvals = view.status.request.as_ref().filter(|request| request.pending).map(|request| {
        let given = Some(request.approvers.join(", ")).filter(|names| !names.is_empty());
        let given = given.map(|names| format!(", and has that of {names}")).unwrap_or_default();
        count(request.needed as usize, "approval") + &given
    });
    [
        describe::terms(view),
        vec![("Needs", approvals.unwrap_or_default()), ("Risk", stakes.risk.clone())],
        rules,
        stakes.outlook.clone(),
        vec![("Has it", running)],
    ]
    .concat()
}

/// What a full denial would end besides the asking, if anything.
pub fn what_a_denial_ends(view: &View, now: Timestamp) -> Option<String> {
    let who = view.delegation.spec.requester.as_ref()?;
    let moment = |at| calendar::moment_from(now, at, &view.zone());
    let ends = match (view.status.phase, view.status.window_end, view.status.next_start) {
        (Phase::Active, Some(end), _) => format!("the access that {who} has now, and would have until {}", moment(end)),
        (Phase::Active, None, _) => format!("the access that {who} has now"),
        (Phase::Waiting, _, Some(start)) => format!("the access that {who} would have from {}", moment(start)),
        _ => return None,
    };
    Some(format!("A full denial ends {ends}."))
}

async fn record(api: &Api, view: &View, spec: ApprovalSpec) -> Outcome {
    // Its owner has it deleted along with the request.
    let owner = json!({"apiVersion": API_VERSION, "kind": DELEGATIONS.kind, "name": spec.delegation.name, "uid": spec.delegation.uid});
    let stem: String = spec.delegation.name.chars().take(200).collect();
    let metadata = json!({"generateName": format!("{}-", stem.trim_end_matches('.')), "ownerReferences": [owner]});
    let approval = json!({"apiVersion": API_VERSION, "kind": APPROVALS.kind, "metadata": metadata, "spec": spec});
    api.create::<Value>(&APPROVALS.all(&view.delegation.namespace), &approval).await?;
    Ok(())
}
