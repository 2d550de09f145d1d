//! `sad approve` and `sad deny`

use jiff::Timestamp;

use crate::{
    api::Decision,
    cli::{Connection, Outcome, output, table},
    operations::{
        Lines,
        answer::{Answer, give, question, what_a_denial_ends},
        person::whoami,
        stakes::{RULES_UNKNOWN, Stakes, left_out, role_heading},
        view::{PATIENCE, View},
    },
    text::plain,
};

#[derive(clap::Args)]
pub struct Args {
    /// The request
    name: String,
    /// Why, for the requester and the audit trail
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// Do not ask first. Without a terminal it never asks
    #[arg(short, long)]
    yes: bool,
}

#[derive(clap::Args)]
pub struct DenyArgs {
    #[command(flatten)]
    pub common: Args,
    /// Refuse only the later end that it asks for. What was approved runs on
    #[arg(long)]
    extension: bool,
}

impl DenyArgs {
    pub fn decision(&self) -> Decision {
        if self.extension { Decision::DenyExtension } else { Decision::Deny }
    }
}

pub async fn run(args: &Args, decision: Decision, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let mut view = View::fetch(&api, &args.name).await?;
    let me = whoami(&api).await?;
    // What it would come to is the controller's to say.
    if !view.is_observed() && decision != Decision::Deny {
        view = view.wait(&api, PATIENCE / 2, |_| true).await?.unwrap_or(view);
    }
    let answer = Answer::new(&view, &me.name, decision)?;
    let now = Timestamp::now();
    let stakes = Stakes::of(&api, &view, now).await;
    let rules = if decision == Decision::Approve { rules(&stakes) } else { Lines::new() };
    output::say(&format!("{} asks, in {}:", plain(answer.requester), view.delegation.path()));
    output::print(&table::labelled(&question(&view, &stakes, rules, now), output::width()));
    if decision == Decision::Deny
        && let Some(warning) = what_a_denial_ends(&view, now)
    {
        let waits = view.status.is_pending() && view.status.extension().is_some();
        let instead = if waits { " To refuse only the extension, pass --extension." } else { "" };
        output::note(&format!("warning: {}{instead}", plain(&warning)));
    }
    let prompt = match decision {
        Decision::Approve => "Approve?",
        Decision::Deny => "Deny?",
        Decision::DenyExtension => "Deny the extension?",
    };
    // Nobody has seen what could not be printed.
    let is_unseen = decision == Decision::Approve && output::failure().is_some();
    if is_unseen || (!args.yes && output::confirm(prompt) == Some(false)) {
        return Err("nothing was recorded".to_owned().into());
    }
    output::say(&give(&api, &view, &me.name, decision, &stakes.digest, args.reason.clone()).await?);
    Ok(())
}

fn rules(stakes: &Stakes) -> Lines {
    let Some(lends) = &stakes.lends else { return vec![("Allows", RULES_UNKNOWN.into())] };
    let mut lines = Lines::new();
    for role in &lends.roles {
        lines.push(("Allows", role_heading(role)));
        lines.extend(role.rules.iter().map(|rule| ("", format!("- {rule}"))));
    }
    lines.push(("Warning", left_out(lends)));
    lines
}
