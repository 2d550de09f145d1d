//! `sad accept`

use serde_json::{Value, json};

use super::{Connection, Failure, Outcome, output};
use crate::{
    api::{ACCEPT, DelegationStatus},
    cluster::{Api, Query, resource::DELEGATIONS, seal::random_hex, wire::Stored},
    text::quoted,
};

/// Put a delegation that stalled for want of the guard through it again, as you
#[derive(clap::Args)]
#[command(
    after_help = "Accepting makes you its author, so read it first.\n\nExample:\n  sad accept night-shift -n dev --dry-run\n  sad accept night-shift -n dev"
)]
pub struct Args {
    /// The delegation
    #[arg(required_unless_present = "all", conflicts_with = "all")]
    name: Option<String>,
    /// Every one that waits to be accepted
    #[arg(long)]
    all: bool,
    /// With --all: in every namespace
    #[arg(short = 'A', long, requires = "all")]
    all_namespaces: bool,
    /// Show what would be accepted, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let namespace = if args.all_namespaces { "" } else { api.default_namespace() };
    let chosen: Vec<Stored> = match &args.name {
        Some(name) => {
            let missing = || format!("there is no delegation {} in namespace {}", quoted(name), quoted(namespace));
            vec![api.get(&DELEGATIONS.one(namespace, name)).await?.ok_or_else(missing)?]
        }
        None => api.list(&Query::new(DELEGATIONS.all(namespace))).await?.into_iter().filter(waits).collect(),
    };
    if chosen.is_empty() {
        output::note("Nothing waits to be accepted.");
    }
    let mut refused = false;
    for stored in &chosen {
        let name = format!("{}/{}", stored.metadata.namespace, stored.metadata.name);
        output::note(&format!("# {name}\n{}", output::yaml(&stored.spec::<Value>().unwrap_or_default())?));
        match accept(&api, stored, args.dry_run).await {
            Ok(()) => output::print(&format!("{name} {}", if args.dry_run { "would be accepted" } else { "accepted" })),
            Err(Failure::Refused(why)) if args.all => {
                refused = true;
                output::note(&format!("error: {name}: {why}"));
            }
            Err(failure) => return Err(failure),
        }
    }
    if refused { Err(Failure::Reported) } else { Ok(()) }
}

fn waits(stored: &Stored) -> bool {
    let status: DelegationStatus = stored.status().unwrap_or_default();
    status.condition("Stalled").is_some_and(|stalled| stalled.reason == "NotAccepted")
}

/// Accepts the spec that was shown and no other. A status that is written in between is no reason to refuse.
async fn accept(api: &Api, shown: &Stored, dry_run: bool) -> Outcome {
    let path = DELEGATIONS.one(&shown.metadata.namespace, &shown.metadata.name);
    let mut version = shown.metadata.resource_version.clone();
    loop {
        let patch = json!({"metadata": {"resourceVersion": version, "annotations": {ACCEPT: random_hex(8)?}}});
        match api.merge::<Value>(&format!("{path}{}", if dry_run { "?dryRun=All" } else { "" }), &patch).await {
            Err(error) if error.is_conflict() => {}
            other => return Ok(other.map(drop)?),
        }
        let same = |now: &Stored| {
            (&now.metadata.uid, now.metadata.generation) == (&shown.metadata.uid, shown.metadata.generation)
        };
        let now = api
            .get::<Stored>(&path)
            .await?
            .filter(same)
            .ok_or_else(|| "it has just been edited: read it, and run this again".to_owned())?;
        version = now.metadata.resource_version;
    }
}
