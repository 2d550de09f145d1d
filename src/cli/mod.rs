//! The command line: one file for each subcommand, and a few that they share.

mod accept;
mod answer;
mod author;
mod authorizer_config;
mod calendar;
mod completion;
mod connect;
mod describe;
mod explain;
mod extend;
mod grant;
mod history;
mod import;
mod install;
mod list;
mod logging;
mod output;
mod request;
mod revoke;
mod run;
mod schedule;
mod stakes;
mod subjects;
mod sweep;
mod table;
mod timeline;
mod uninstall;
mod validate;
mod view;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{
    api::Decision,
    cluster::ApiError,
    engine::limits::{self, Limit, Limits},
};
use connect::Connection;
#[cfg(test)]
pub use output::yaml_documents;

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
    /// Deny a request, for good
    #[command(after_help = "Example:\n  sad deny alice-edit-x7k2p -n shop --reason 'Use the runbook'")]
    Deny(answer::Args),
    Extend(extend::Args),
    Revoke(revoke::Args),
    List(list::Args),
    Explain(explain::Args),
    Timeline(timeline::Args),
    History(history::Args),
    Validate(validate::Args),
    Schedule(schedule::Args),
    Import(import::Args),
    Install(install::Args),
    Uninstall(uninstall::Args),
    Accept(accept::Args),
    Run(run::Args),
    Sweep(sweep::Args),
    AuthorizerConfig(authorizer_config::Args),
    Completion(completion::Args),
}

/// Why a command failed, as one sentence.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Usage(String),
    /// The command has already said all that there is to say.
    #[error("see above")]
    Reported,
}

type Outcome<T = ()> = Result<T, Failure>;

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self::Refused(message)
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        let message = error.to_string();
        Self::Refused(match (error.code(), message.split_once("denied request: ")) {
            (_, Some((_, reason))) => reason.into(),
            (Some(403), _) if let Some(right) = missing_right(&message) => right,
            (Some(401), _) => "the cluster does not accept your credentials: log in again".into(),
            (Some(404), _)
                if message.ends_with("404 page not found")
                    || message.contains("could not find the requested resource") =>
            {
                "sad is not installed in this cluster: an administrator can run `sad install`".into()
            }
            _ => message,
        })
    }
}

/// Shortens the API server's `... User "a" cannot list resource "b" in API group "c" in the namespace "d"`.
fn missing_right(message: &str) -> Option<String> {
    let (_, rest) = message.split_once("User \"")?;
    let (user, rest) = rest.split_once("\" cannot ")?;
    let (verb, rest) = rest.split_once(" resource \"")?;
    let (resource, rest) = rest.split_once('"')?;
    let namespace = rest.split_once("in the namespace \"").and_then(|(_, rest)| rest.split_once('"'));
    let place = namespace.map_or("cluster-wide".into(), |(namespace, _)| format!("in namespace {namespace}"));
    Some(format!("you ({user}) need `{verb}` on {resource} {place}"))
}

/// Runs the `sad` program with this process's arguments. It exits 0 on success, 1 on a refusal or failure, and 2 on
/// wrong usage.
pub fn main() -> ExitCode {
    let invoked_as_plugin =
        std::env::args_os().next().is_some_and(|path| path.to_string_lossy().contains("kubectl-sad"));
    let command = Cli::command().bin_name(if invoked_as_plugin { "kubectl sad" } else { "sad" });
    let cli = Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit());
    let outcome = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => {
            let outcome = runtime.block_on(dispatch(cli));
            // A name lookup that hangs must not hold up the exit.
            runtime.shutdown_background();
            outcome
        }
        Err(error) => Err(format!("cannot start: {error}").into()),
    };
    let (code, message) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Reported) => return ExitCode::FAILURE,
        Err(Failure::Refused(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
    };
    output::note(&format!("error: {message}"));
    ExitCode::from(code)
}

async fn dispatch(Cli { command, connection }: Cli) -> Outcome {
    match command {
        Command::Grant(args) => grant::run(&args, &connection).await,
        Command::Request(args) => request::run(&args, &connection).await,
        Command::Approve(args) => answer::run(&args, Decision::Approve, &connection).await,
        Command::Deny(args) => answer::run(&args, Decision::Deny, &connection).await,
        Command::Extend(args) => extend::run(&args, &connection).await,
        Command::Revoke(args) => revoke::run(&args, &connection).await,
        Command::List(args) => list::run(&args, &connection).await,
        Command::Explain(args) => explain::run(&args, &connection).await,
        Command::Timeline(args) => timeline::run(&args, &connection).await,
        Command::History(args) => history::run(&args, &connection).await,
        Command::Import(args) => import::run(&args, &connection),
        Command::AuthorizerConfig(args) => authorizer_config::run(&args),
        Command::Completion(args) => completion::run(&args),
        Command::Validate(args) => validate::run(&args),
        Command::Schedule(args) => schedule::run(&args),
        Command::Install(args) => install::run(&args, &connection).await,
        Command::Uninstall(args) => uninstall::run(&args, &connection).await,
        Command::Accept(args) => accept::run(&args, &connection).await,
        Command::Run(args) => run::run(args, connection).await,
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

fn https_url(text: &str) -> Result<String, String> {
    let valid = text
        .parse::<http::Uri>()
        .is_ok_and(|url| url.scheme_str() == Some("https") && url.host().is_some() && url.query().is_none());
    valid.then(|| text.trim_end_matches('/').into()).ok_or_else(|| "write one such as https://127.0.0.1:8443".into())
}

/// Asks until nothing is lacking, or `timeout` has passed. Returns what is still lacking then.
async fn poll<T>(
    timeout: std::time::Duration,
    mut lacking: impl AsyncFnMut() -> Outcome<Option<T>>,
) -> Outcome<Option<T>> {
    let started = std::time::Instant::now();
    loop {
        match lacking().await? {
            Some(_) if started.elapsed() < timeout => {}
            last => return Ok(last),
        }
        // Quick at first, when the answer usually comes, and gentle on the API server after that.
        tokio::time::sleep(
            (started.elapsed() / 4).clamp(std::time::Duration::from_millis(20), std::time::Duration::from_secs(1)),
        )
        .await;
    }
}
