//! `sad request`

use futures::StreamExt;
use jiff::Timestamp;

use crate::{
    api::{DestinationKind, DestinationSubject, Phase},
    cli::{
        Connection, Failure, Outcome,
        common::{
            author::{self, OriginFlags, Terms},
            interrupts,
        },
        output, table,
    },
    cluster::Api,
    engine::when::state::State,
    operations::{
        bookings,
        person::whoami,
        policies::{NONE_USABLE, breach, origin_name, read_policy, usable},
        view::{NO_CONTROLLER, PATIENCE, View},
        wording::calendar,
    },
    text::{count, plain, some},
};

/// Ask for access under a policy, and wait for the answer
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  sad request --policy on-call --for 1h -n shop --reason 'INC-204: checkout is down'\n  sad request"
)]
pub struct Args {
    /// The DelegationPolicy. Without it, lists those that you may use
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// Needed only if the policy offers more than one
    #[command(flatten)]
    origin: OriginFlags,
    #[command(flatten)]
    terms: Terms,
    /// Return once the request is made
    #[arg(long)]
    no_wait: bool,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let (api, terms) = (connection.open().await?, &args.terms);
    let Some(name) = &args.policy else {
        list_policies(&api).await?;
        return if terms.length.is_some() {
            Err(Failure::Usage("nothing was requested: choose one with --policy".into()))
        } else {
            Ok(())
        };
    };
    let policy = match (read_policy(&api, name).await, args.origin.given()) {
        // Someone who may use a policy but not read it can still say what they want.
        (Err(Failure::Forbidden(_)), Some(_)) => None,
        (Err(Failure::Forbidden(why)), None) => {
            return Err(Failure::Forbidden(format!("{why}: `sad request` lists the policies that you may use")));
        }
        (policy, _) => Some(policy?),
    };
    let offered = policy.as_ref().map_or(&[][..], |policy| &policy.spec.origins);
    let origin = args.origin.given().or_else(|| offered.first().filter(|_| offered.len() == 1).cloned());
    let choices = || plain(&some(offered.iter().map(origin_name), 8));
    let origin = origin.ok_or_else(|| {
        Failure::Usage(format!(
            "the policy offers {}: choose with --role, --cluster-role, --level or --like",
            choices()
        ))
    })?;
    if terms.length.is_none() && terms.until.is_none() {
        let most = policy
            .as_ref()
            .map(|policy| format!(", up to {}", plain(&policy.spec.max_duration.to_string())))
            .unwrap_or_default();
        return Err(Failure::Usage(format!("say how long you need: pass --for{most}")));
    }
    let me = whoami(&api).await?.name;
    let mut spec = terms
        .spec(origin, vec![DestinationSubject { kind: DestinationKind::User, name: me.clone(), namespace: None }])?;
    (spec.policy, spec.requester) = (Some(name.clone()), Some(me));
    let draft = terms.draft(spec, api.default_namespace())?;
    if let Some(fault) = policy.as_ref().and_then(|policy| breach(policy, &draft, &State::default())) {
        return Err(author::by_flag(&fault, &draft.spec).into());
    }
    if terms.dry_run {
        return terms.print_draft(&draft);
    }
    let mut interrupts = interrupts::listen()?;
    let view = terms.submit(&api, &draft, &mut interrupts).await?;
    if let Some(clash) = bookings::clash(&api, &view, Timestamp::now()).await {
        output::note(&format!("warning: {}.", plain(&clash)));
    }
    if view.is_break_glass() {
        output::note("note: this is break-glass, and raises an alarm.");
    }
    if is_answered(&view) {
        return terms.report(&view);
    }
    let needed = count(view.status.request.as_ref().map_or(1, |request| request.needed as usize), "approval");
    let (asked, command) = (
        format!("Your request needs {needed}. Ask an approver to run:"),
        format!("  sad approve {}", view.arguments()),
    );
    if args.no_wait {
        output::say(&format!("{asked}\n{command}"));
        return Ok(());
    }
    output::note(&format!("{asked}\n{command}"));
    tokio::select! {
        answered = await_answer(&api, &view) => terms.report(&answered?),
        _ = interrupts.next() => Err(Failure::Interrupted(format!(
            "interrupted, and the request stays open: to withdraw it, run `sad revoke {}`",
            view.arguments()
        ))),
    }
}

/// Someone on call is approved for her shift, while the rest may still wait.
fn is_answered(view: &View) -> bool {
    !view.status.is_pending() || view.status.extension().is_some()
}

async fn await_answer(api: &Api, view: &View) -> Outcome<View> {
    let now = Timestamp::now();
    let deadline = view.status.request.as_ref().and_then(|request| request.deadline).unwrap_or(now);
    output::note(&format!(
        "Waiting up to {}. Ctrl-C stops waiting, and leaves the request open.",
        calendar::length(now, deadline)
    ));
    let timeout = std::time::Duration::try_from(now.duration_until(deadline)).unwrap_or_default() + PATIENCE;
    let answered = view.wait(api, timeout, is_answered).await?.ok_or_else(|| NO_CONTROLLER.to_owned())?;
    match (answered.status.phase, answered.trouble()) {
        (Phase::Revoked, _) => Err("the request was revoked".to_owned().into()),
        (_, Some(trouble)) if !answered.is_active() => Err(plain(trouble).into()),
        _ => Ok(answered),
    }
}

async fn list_policies(api: &Api) -> Outcome {
    let heading = ["POLICY", "OFFERS", "WHERE", "UP TO", "APPROVALS"].map(String::from).to_vec();
    let offers =
        usable(api).await?.into_iter().map(|it| vec![it.name, it.origins, it.places, it.longest, it.approvals]);
    match &[heading].into_iter().chain(offers).collect::<Vec<_>>()[..] {
        [_] => output::note(NONE_USABLE),
        rows => output::print(&table::columns(rows, 1, output::width())),
    }
    Ok(())
}
