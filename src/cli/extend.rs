//! `sad extend`

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{
    Connection, Outcome, author, describe, output,
    request::{breach, read_policy},
    view::{NO_CONTROLLER, PATIENCE, View},
};
use crate::{
    api::{DelegationSpec, Scalar},
    engine::{
        plan::Delegation,
        request::extent,
        state::Stage,
        time::{Length, Time},
        timing::cap,
    },
    text::plain,
};

/// Move the end of a single window later. The guard and the policy judge it again
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad extend alice-edit-x7k2p --by 30m -n shop")]
pub struct Args {
    /// The delegation
    name: String,
    /// How much later
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| cap(text).map_err(|cause| format!("it {cause}")))]
    by: Length,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let view = View::fetch(&api, &args.name).await?;
    // The controller judges it anyway. This only spares the requester an edit that cannot be approved.
    let policy = match &view.delegation.spec.policy {
        Some(name) => read_policy(&api, name).await.ok(),
        None => None,
    };
    let change = |view: &View| -> Outcome<Value> {
        let spec = extended(view, args.by).map_err(|why| format!("{} {why}", view.delegation.path()))?;
        let edited = Delegation::new("", &view.delegation.namespace, "", spec, Timestamp::now());
        if let Some(fault) = policy.as_ref().and_then(|policy| breach(policy, &edited, &view.state())) {
            return Err(author::by_flag(&fault, &edited.spec).replace("--for", "--by").into());
        }
        Ok(json!(edited.spec))
    };
    let edited = view.edit(&api, change).await?;
    let now = edited
        .wait(&api, PATIENCE, |_| true)
        .await?
        .ok_or_else(|| format!("the edit is saved, but {NO_CONTROLLER}"))?;
    if let Some(trouble) = now.trouble().filter(|_| !now.status.is_pending() && !now.is_active()) {
        return Err(plain(trouble).into());
    }
    output::say(&plain(&describe::summary(&now)));
    match (now.status.is_pending(), now.trouble()) {
        (true, _) => output::print(&format!(
            "The later end needs approval. Ask an approver to run:\n  sad approve {}",
            now.arguments()
        )),
        (false, Some(trouble))
            if now.status.condition("Ready").is_some_and(|ready| ready.reason == "OutsidePolicy") =>
        {
            return Err(plain(trouble).into());
        }
        _ => {}
    }
    Ok(())
}

/// The spec, with every limit that would end the window sooner moved to its new end.
fn extended(view: &View, by: Length) -> Result<DelegationSpec, String> {
    let (plan, state) = (view.plan().ok_or("is invalid: see `sad explain`")?, view.state());
    let timing = &plan.timing;
    if timing.rounds != Some(1) {
        return Err("has more than one window, and all of them would grow: edit its spec, or grant anew".into());
    }
    let (start, end) = extent(plan, &state, Timestamp::now());
    let due = match &state.stage {
        Stage::Open(window) if window.end.is_none_or(|end| end > Timestamp::now()) => window.due,
        Stage::Waiting { .. } if view.status.next_start.is_some() => start,
        Stage::New | Stage::Unarmed | Stage::Waiting { .. } => {
            return Err("has no window yet: extend it once it has".into());
        }
        _ => return Err("has ended: make a new one".into()),
    };
    let end = by.after(end.ok_or("has no end in time to move")?, &timing.zone);
    let later = |value: &mut Scalar| match Time::parse(&value.to_string(), &timing.zone) {
        Ok(time) if timing.closer_due(&time, due).is_none_or(|at| at >= end) => {}
        Ok(Time::After(_)) => *value = Scalar::Text(format!("{:#}", due.duration_until(end))),
        _ => *value = Scalar::Text(end.to_string()),
    };
    let mut spec = view.delegation.spec.clone();
    for trigger in spec.deletion_triggers.iter_mut().filter(|trigger| matches!(&*trigger.kind, "Time" | "Cron")) {
        trigger.kind = "Time".into();
        trigger.value.iter_mut().for_each(later);
    }
    spec.deletion_time.iter_mut().chain(&mut spec.max_duration).for_each(later);
    if timing.not_after.is_some_and(|last| last < end) {
        spec.not_after = Some(end.to_string());
    }
    Ok(spec)
}
