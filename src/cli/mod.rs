//! The command line.

mod commands;
mod common;
mod logging;
mod output;
mod table;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{
    api::Decision,
    engine::common::limits::{self, Limit, Limits},
    operations::{Failure, Outcome, poll, remarks},
};
use commands::{
    accept, answer, authorizer_config, cluster, completion, doctor, explain, extend, grant, history, import, install,
    list, notify, policy, prune, relay, request, review, revoke, run, schedule, shifts, sweep, timeline, uninstall,
    validate, web,
};
use common::connect::Connection;

/// Lends RBAC rights when time or cluster events say so, and takes them back.
#[derive(Parser)]
#[command(
    name = "sad",
    version,
    max_term_width = 100,
    after_help = "Example:\n  sad grant --cluster-role edit --to alice --for 2h -n shop"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Command {
    Grant(grant::Args),
    Request(request::Args),
    /// Approve a request
    #[command(after_help = "Example:\n  sad approve alice-edit-x7k2p -n shop")]
    Approve(answer::Args),
    /// Deny a request for good, or only its extension
    #[command(after_help = "Example:
  sad deny alice-edit-x7k2p -n shop --reason 'Use the runbook'
  sad deny alice-edit-x7k2p -n shop --extension --reason 'Finish in your hour'")]
    Deny(answer::DenyArgs),
    Extend(extend::Args),
    Revoke(revoke::Args),
    List(list::Args),
    Explain(explain::Args),
    Timeline(timeline::Args),
    Shifts(shifts::Args),
    History(history::Args),
    Review(review::Args),
    Web(web::Args),
    Prune(prune::Args),
    Validate(validate::Args),
    Schedule(schedule::Args),
    Import(import::Args),
    Policy(policy::Args),
    Cluster(cluster::Args),
    Notify(notify::Args),
    Install(install::Args),
    Doctor(doctor::Args),
    Uninstall(uninstall::Args),
    Accept(accept::Args),
    Run(run::Args),
    Relay(relay::Args),
    Sweep(sweep::Args),
    AuthorizerConfig(authorizer_config::Args),
    Completion(completion::Args),
}

/// Runs the `sad` program with this process's arguments. It exits 0 on success, 1 on a refusal or failure, 2 on
/// wrong usage, 3 when a review finds something that may outlast a window, and 130 when it is interrupted.
pub fn main() -> ExitCode {
    let invoked_as_plugin =
        std::env::args_os().next().is_some_and(|path| path.to_string_lossy().contains("kubectl-sad"));
    let command = Cli::command().bin_name(if invoked_as_plugin { "kubectl sad" } else { "sad" });
    let outcome = match command.try_get_matches().and_then(|matches| Cli::from_arg_matches(&matches)) {
        Ok(cli) => carry_out(cli),
        Err(error) if error.use_stderr() => error.exit(),
        // The help, or the version.
        Err(text) => {
            output::check(text.print());
            Ok(())
        }
    };
    let outcome = match output::failure() {
        None => outcome,
        Some(lost) => {
            output::note(&format!("error: {lost}"));
            outcome.and(Err(Failure::Reported))
        }
    };
    let (code, message) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Reported) => return ExitCode::FAILURE,
        Err(Failure::Alarm) => return ExitCode::from(3),
        Err(Failure::Usage(message)) => (2, message),
        Err(Failure::Interrupted(message)) => (130, message),
        Err(failure) => (1, failure.to_string()),
    };
    output::note(&format!("error: {message}"));
    ExitCode::from(code)
}

fn carry_out(cli: Cli) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| format!("cannot start: {error}"))?;
    let outcome = runtime.block_on(remarks::heard_by(|_, text| output::note(text), dispatch(cli)));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn dispatch(Cli { command, connection }: Cli) -> Outcome {
    match command {
        Command::Grant(args) => grant::run(&args, &connection).await,
        Command::Request(args) => request::run(&args, &connection).await,
        Command::Approve(args) => answer::run(&args, Decision::Approve, &connection).await,
        Command::Deny(args) => answer::run(&args.common, args.decision(), &connection).await,
        Command::Extend(args) => extend::run(&args, &connection).await,
        Command::Revoke(args) => revoke::run(&args, &connection).await,
        Command::List(args) => list::run(&args, &connection).await,
        Command::Explain(args) => explain::run(&args, &connection).await,
        Command::Timeline(args) => timeline::run(&args, &connection).await,
        Command::Shifts(args) => shifts::run(&args, &connection).await,
        Command::History(args) => history::run(&args, &connection).await,
        Command::Review(args) => review::run(&args, &connection).await,
        Command::Web(args) => web::run(&args, &connection).await,
        Command::Prune(args) => prune::run(&args, &connection).await,
        Command::Import(args) => import::run(&args, &connection),
        Command::AuthorizerConfig(args) => authorizer_config::run(&args),
        Command::Completion(args) => completion::run(&args),
        Command::Validate(args) => validate::run(&args),
        Command::Schedule(args) => schedule::run(&args),
        Command::Policy(args) => policy::run(&args, &connection).await,
        Command::Cluster(args) => cluster::run(&args, &connection).await,
        Command::Notify(args) => notify::run(&args, &connection).await,
        Command::Doctor(args) => doctor::run(&args, &connection).await,
        Command::Install(args) => install::run(&args, &connection).await,
        Command::Uninstall(args) => uninstall::run(&args, &connection).await,
        Command::Accept(args) => accept::run(&args, &connection).await,
        Command::Run(args) => run::run(args, connection).await,
        Command::Relay(args) => relay::run(&args, connection).await,
        Command::Sweep(args) => sweep::run(&args, &connection).await,
    }
}

/// The flag of the commands that go by the controller's limits.
#[derive(clap::Args)]
struct LimitFlags {
    /// Change a limit on what tenants may cost, such as subjects=5000; may be repeated
    #[arg(long = "limit", value_name = "NAME=VALUE", value_delimiter = ',', value_parser = limits::setting)]
    settings: Vec<(Limit, u64)>,
}

impl LimitFlags {
    fn all(&self) -> Limits {
        Limits::with(&self.settings)
    }
}

/// Reads a flag such as `--timeout 2m`.
fn duration(text: &str) -> Result<std::time::Duration, String> {
    let length = crate::engine::time::Length::parse(text).map_err(|cause| format!("it {cause}"))?;
    length.nominal().try_into().map_err(|_| "it is too long".into())
}

fn time_zone(name: &str) -> Result<jiff::tz::TimeZone, String> {
    crate::engine::time::zone(Some(name)).map_err(|cause| format!("it {cause}"))
}

fn https_url(text: &str) -> Result<String, String> {
    let valid = text
        .parse::<http::Uri>()
        .is_ok_and(|url| url.scheme_str() == Some("https") && url.host().is_some() && url.query().is_none());
    valid.then(|| text.trim_end_matches('/').into()).ok_or_else(|| "write one such as https://127.0.0.1:8443".into())
}

/// The web page is served at the top of its site.
fn site_url(text: &str) -> Result<String, String> {
    let is_plain = |rest: &str| rest.chars().all(|it| it.is_ascii_alphanumeric() || ".-:".contains(it));
    let url = https_url(text).ok().filter(|url| url.strip_prefix("https://").is_some_and(is_plain));
    url.ok_or_else(|| "write one with no path, such as https://sad.example.com".into())
}
