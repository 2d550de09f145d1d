//! `sad accept`

use serde_json::{Value, json};

use crate::{
    api::{ACCEPT, DelegationStatus},
    cli::{Connection, Failure, Outcome, output},
    cluster::{
        Api, Query, records,
        resource::{DELEGATIONS, Resource},
        seal::random_hex,
        wire::{Meta, Stored},
    },
    engine::world::record::RecordKind,
    manifest::write::yaml,
    text::quoted,
};

/// Put a delegation that stalled for want of the guard through it again, as you
#[derive(clap::Args)]
#[command(
    after_help = "Accepting makes you its author, so read it first.\n\nExample:\n  sad accept night-shift -n dev --dry-run\n  sad accept night-shift -n dev"
)]
pub struct Args {
    /// A delegation, or KIND/NAME of another of our kinds
    #[arg(required_unless_present = "all", conflicts_with = "all")]
    name: Option<String>,
    /// Every one that waits to be accepted
    #[arg(long)]
    all: bool,
    /// With --all: in every namespace, and outside any
    #[arg(short = 'A', long, requires = "all")]
    all_namespaces: bool,
    /// Show what would be accepted, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let namespace = if args.all_namespaces { "" } else { api.default_namespace() };
    let kinds = || [DELEGATIONS].into_iter().chain(RecordKind::ALL.map(records::resource));
    let scope = |kind: Resource| if kind.is_ours_and_namespaced() { namespace } else { "" };
    let mut chosen: Vec<(Resource, Stored)> = Vec::new();
    match args.name.as_deref().map(|name| name.split_once('/').unwrap_or((DELEGATIONS.plural, name))) {
        Some((word, name)) => {
            let kind = kinds().find(|kind| kind.plural == word || kind.kind.eq_ignore_ascii_case(word));
            let kind = kind.ok_or_else(|| Failure::Usage(format!("{} is not a kind of sad's", quoted(word))))?;
            let stored = api.get(&kind.one(scope(kind), name)).await?;
            chosen.push((kind, stored.ok_or_else(|| format!("there is no {} {}", kind.kind, quoted(name)))?));
        }
        None => {
            for kind in kinds().filter(|kind| args.all_namespaces || kind.is_ours_and_namespaced()) {
                let all = api.list(&Query::new(kind.all(scope(kind)))).await?;
                chosen.extend(all.into_iter().filter(waits).map(|stored| (kind, stored)));
            }
        }
    }
    if chosen.is_empty() {
        output::note("Nothing waits to be accepted.");
    }
    let mut refused = false;
    for (kind, stored) in &chosen {
        let Meta { namespace, name, .. } = &stored.metadata;
        let name = match (*kind == DELEGATIONS, namespace.is_empty()) {
            (true, _) => format!("{namespace}/{name}"),
            (false, true) => format!("{} {name}", kind.kind),
            (false, false) => format!("{} {namespace}/{name}", kind.kind),
        };
        output::note(&format!("# {name}\n{}", yaml(&stored.spec::<Value>().unwrap_or_default())?));
        match accept(&api, *kind, stored, args.dry_run).await {
            Ok(()) => output::say(&format!("{name} {}", if args.dry_run { "would be accepted" } else { "accepted" })),
            Err(why) if args.all => {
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
async fn accept(api: &Api, kind: Resource, shown: &Stored, dry_run: bool) -> Outcome {
    let path = kind.one(&shown.metadata.namespace, &shown.metadata.name);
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
