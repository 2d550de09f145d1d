//! `sad extend`

use crate::{
    api::DelegationSpec,
    cli::{Connection, Outcome, common::author, output},
    engine::{common::fault::Fault, spec::timing::cap, time::Length},
    operations::{
        extend::{NEEDS_APPROVAL, RAISES_ALARM, check_effect, extend, withdraw},
        person::whoami,
        view::View,
        wording::describe,
    },
    text::plain,
};

/// Move the end of a single window later. The guard and the policy judge it again
#[derive(clap::Args)]
#[command(after_help = "Example:
  sad extend alice-edit-x7k2p --by 30m -n shop
  sad extend alice-edit-x7k2p --withdraw -n shop")]
pub struct Args {
    /// The delegation
    name: String,
    /// How much later
    #[arg(long, value_name = "DURATION", required_unless_present = "withdraw")]
    #[arg(value_parser = |text: &str| cap(text).map_err(|cause| format!("it {cause}")))]
    by: Option<Length>,
    /// Take back an extension that has not been approved. What was approved runs on
    #[arg(long, conflicts_with = "by")]
    withdraw: bool,
    /// Do not ask before break-glass raises its alarm again. Without a terminal it never asks
    #[arg(short, long)]
    yes: bool,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let view = View::fetch(&api, &args.name).await?;
    if let Some(requester) = &view.delegation.spec.requester
        && *requester != whoami(&api).await?.name
    {
        let (path, requester) = (view.delegation.path(), plain(requester));
        return Err(format!("{path} can be changed only by its requester: ask {requester}").into());
    }
    let Some(by) = args.by else {
        output::say(&withdraw(&api, view).await?);
        return Ok(());
    };
    if view.is_break_glass() {
        output::note(RAISES_ALARM);
        if !args.yes && output::confirm("Extend?") == Some(false) {
            return Err("nothing was changed".to_owned().into());
        }
    }
    let by_flag = |fault: &Fault, spec: &DelegationSpec| author::by_flag(fault, spec).replace("--for", "--by");
    let now = extend(&api, view, by, by_flag).await?;
    output::say(&plain(&describe::summary_with_end(&now)));
    if now.status.is_pending() {
        output::say(&format!("{NEEDS_APPROVAL} Ask an approver to run:\n  sad approve {}", now.arguments()));
    }
    check_effect(&now)
}
