//! `sad approve` and `sad deny`

use serde_json::{Value, json};

use super::{
    Connection, Outcome, describe, output,
    request::{read_policy, whoami},
    stakes::stakes,
    table,
    view::{NO_CONTROLLER, PATIENCE, View},
};
use crate::{
    api::{API_VERSION, ApprovalSpec, Decision, Phase, Reference},
    cluster::{
        Api,
        resource::{APPROVALS, DELEGATIONS},
    },
    text::{count, plain},
};

#[derive(clap::Args)]
pub struct Args {
    /// The request
    name: String,
    /// Why, for the requester and the audit trail
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
}

pub async fn run(args: &Args, decision: Decision, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let (view, me) = (View::fetch(&api, &args.name).await?, whoami(&api).await?);
    // What it would come to is the controller's to say.
    let view = match view.is_observed() || decision == Decision::Deny {
        true => view,
        false => view.wait(&api, PATIENCE / 2, |_| true).await?.unwrap_or(view),
    };
    let (path, approves) = (view.delegation.path(), decision == Decision::Approve);
    let (Some(policy), Some(requester)) = (&view.delegation.spec.policy, &view.delegation.spec.requester) else {
        return Err(format!("{path} is not a request, so it needs no answer: to end it, use `sad revoke`").into());
    };
    let has_approved =
        |view: &View| view.status.request.as_ref().is_some_and(|request| request.approvers.contains(&me));
    let objection = match (view.is_observed(), view.trouble()) {
        _ if approves && *requester == me => Some("is your own request: someone else must approve it".into()),
        (false, _) => None,
        _ if view.status.phase.is_over() => Some(format!("is already {}", view.status.phase.name().to_lowercase())),
        _ if !approves => None,
        _ if has_approved(&view) => Some("has your approval already".into()),
        _ if view.status.is_pending() => None,
        (_, Some(trouble)) => Some(format!("cannot be approved: {}", plain(trouble))),
        (_, None) => Some("needs no more approval".into()),
    };
    if let Some(objection) = objection {
        return Err(format!("{path} {objection}").into());
    }
    let policy_uid =
        match view.status.request.as_ref().filter(|request| view.is_observed() && !request.policy_uid.is_empty()) {
            Some(request) => request.policy_uid.clone(),
            None if approves => read_policy(&api, policy).await?.uid.to_string(),
            // A denial counts whatever has become of the policy.
            None => "unknown".into(),
        };
    let running =
        if view.status.phase == Phase::Active { describe::next(&view, jiff::Timestamp::now()) } else { String::new() };
    let terms =
        [describe::terms(&view), stakes(&api, &view, jiff::Timestamp::now()).await, vec![("Has it", running)]].concat();
    output::say(&format!("{} asks, in {path}:", plain(requester)));
    output::print(&table::labelled(&terms, output::width()));
    if !args.yes && output::confirm(if approves { "Approve?" } else { "Deny?" }) == Some(false) {
        return Err("nothing was recorded".to_owned().into());
    }
    let risk = |view: &View| view.status.condition("MayOutliveWindow").map(|risk| risk.message.clone());
    if approves && view.is_observed() && risk(&view.reread(&api).await?).is_some_and(|now| Some(now) != risk(&view)) {
        return Err("its risk has changed while you read it, so nothing was recorded: read it again".to_owned().into());
    }

    let delegation = Reference { name: view.delegation.name.clone(), uid: view.delegation.uid.to_string() };
    let judged_spec = view.stored.spec().map_err(|error| error.to_string())?;
    let policy = Reference { name: policy.clone(), uid: policy_uid };
    record(
        &api,
        &view,
        ApprovalSpec { delegation, policy, judged_spec, approver: me.clone(), decision, reason: args.reason.clone() },
    )
    .await?;
    let edited = |now: &View| now.delegation.generation != view.delegation.generation && !has_approved(now);
    let counted = |now: &View| match approves {
        true => has_approved(now) || edited(now) || !now.status.is_pending(),
        false => now.status.phase.is_over() && !now.is_active(),
    };
    let now = view
        .wait(&api, PATIENCE, counted)
        .await?
        .ok_or_else(|| format!("your answer is recorded, but {NO_CONTROLLER}"))?;
    let missing = now
        .status
        .request
        .as_ref()
        .map_or(0, |request| (request.needed as usize).saturating_sub(request.approvers.len()));
    output::say(&match (approves, now.trouble()) {
        (false, _) => "Denied.".into(),
        _ if edited(&now) => {
            return Err("it was edited while you read it, so your approval does not count: read it again"
                .to_owned()
                .into());
        }
        _ if now.status.is_pending() => format!("Approved. It needs {}.", count(missing, "more approval")),
        (_, Some(trouble)) if !now.is_active() => {
            return Err(format!("your approval is recorded, but gives nothing: {}", plain(trouble)).into());
        }
        _ => plain(&format!("Approved. {}", describe::summary(&now))),
    });
    Ok(())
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
