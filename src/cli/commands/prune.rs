//! `sad prune`

use std::{
    fs::File,
    io::{BufWriter, Seek, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use futures::StreamExt;
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};

use crate::{
    api::{LAST_APPLIED, MANAGER, Phase, Reference},
    cli::{
        Connection, Failure, Outcome,
        common::{objects::items, scope::Scope},
        duration, output,
    },
    cluster::{
        Api, Listing, Query,
        delegations::Checkpoint,
        finished,
        resource::{APPROVALS, DELEGATIONS},
        wire::Stored,
    },
    collections::HashSet,
    engine::time::plus,
    manifest::write::json_line,
    operations::view::View,
    text::{count, quoted, some},
};

const AT_ONCE: usize = 8;
/// How far this machine's clock may be behind the API server's.
const CLOCK_ERROR: SignedDuration = SignedDuration::from_hours(1);

/// Delete the delegations that finished long enough ago
#[derive(clap::Args)]
#[command(after_help = "Their history goes with them, and stays in the controller's log. No cooldown is shortened.

Example:
  sad prune --older-than 90d -A --dry-run
  sad prune --older-than 90d -A --export 2027-q1.json")]
pub struct Args {
    /// How long ago one must have finished, such as 90d
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    older_than: Duration,
    #[command(flatten)]
    scope: Scope,
    /// First write them and their approvals to this new file, one JSON object a line
    #[arg(long, value_name = "FILE")]
    export: Option<PathBuf>,
    /// Also those that a manifest or an owner may create again, which would open their windows again
    #[arg(long)]
    include_managed: bool,
    /// Show what would be deleted, and delete nothing
    #[arg(long)]
    dry_run: bool,
}

/// One to delete, as it was when it was judged.
struct Chosen {
    name: String,
    path: String,
    uid: String,
    version: String,
}

/// An approval's spec, less the part that can nest without end.
#[derive(Deserialize)]
struct Answer {
    delegation: Reference,
}

#[derive(Default)]
struct Selection {
    chosen: Vec<Chosen>,
    /// The names of those that would have been chosen with `--include-managed`.
    managed: Vec<String>,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let mut export = args.export.as_deref().map(Export::create).transpose()?;
    let selection = select(args, &api, export.as_mut()).await;
    let Selection { chosen, managed } = match export {
        Some(export) => export.finish(selection)?,
        None => selection?,
    };
    let mut failed = false;
    let mut results =
        futures::stream::iter(&chosen).map(async |it| (it, delete(&api, it, args.dry_run).await)).buffered(AT_ONCE);
    while let Some((Chosen { name, .. }, result)) = results.next().await {
        match result {
            Ok(true) => output::say(&format!("{name} {}", if args.dry_run { "would be deleted" } else { "deleted" })),
            Ok(false) => output::note(&format!("{name} is left, since it has just changed or gone.")),
            Err(why) => {
                output::note(&format!("error: {name}: {why}"));
                failed = true;
            }
        }
    }
    if chosen.is_empty() {
        output::note(&format!("Nothing to prune in {}.", args.scope.place(&api)));
    }
    if !managed.is_empty() {
        let (number, names) = (count(managed.len(), "finished delegation"), some(&managed, 3));
        output::note(&format!(
            "Left {number} that a manifest or an owner may create again: {names}. Remove each where it came from, or pass --include-managed."
        ));
    }
    if failed { Err(Failure::Reported) } else { Ok(()) }
}

async fn select(args: &Args, api: &Api, mut export: Option<&mut Export>) -> Outcome<Selection> {
    let (namespace, now) = (if args.scope.all_namespaces { "" } else { api.default_namespace() }, Timestamp::now());
    let mut selection = Selection::default();
    let take = |listing: Listing<Box<RawValue>>| {
        let Listing::Item(text) = listing else {
            selection = Selection::default();
            return export.iter_mut().for_each(|export| export.start_again());
        };
        let Ok(view) = serde_json::from_str(text.get()).map(View::new) else { return };
        if finished_at(&view, now).is_none_or(|at| at.duration_until(now).unsigned_abs() < args.older_than || at > now)
        {
            return;
        }
        let (object, meta) = (serde_json::from_str::<Value>(text.get()), &view.stored.metadata);
        // One that nests too deep to be read may be managed. A request is only ever made by its requester, who could
        // ask again anyway, and would otherwise choose what is kept.
        let is_request = view.delegation.spec.policy.is_some();
        if !args.include_managed && !is_request && object.ok().is_none_or(|object| is_managed(&object)) {
            return selection.managed.push(args.scope.name(&view));
        }
        export.iter_mut().for_each(|export| export.write(&text));
        let (uid, version) = (meta.uid.clone(), meta.resource_version.clone());
        selection.chosen.push(Chosen { name: args.scope.name(&view), path: view.api_path(), uid, version });
    };
    api.list_each(&Query::new(DELEGATIONS.all(namespace)), take).await?;
    if let Some(export) = export.filter(|_| !selection.chosen.is_empty()) {
        let uids: HashSet<&str> = selection.chosen.iter().map(|it| &*it.uid).collect();
        let answers_one = |text: &RawValue| {
            let answer = serde_json::from_str::<Stored>(text.get()).and_then(|it| it.spec::<Answer>());
            answer.is_ok_and(|it| uids.contains(&*it.delegation.uid))
        };
        // If this list begins again, some are written twice, which loses nothing.
        let take = |listing: Listing<Box<RawValue>>| match listing {
            Listing::Item(approval) if answers_one(&approval) => export.write(&approval),
            _ => {}
        };
        api.list_each(&Query::new(APPROVALS.all(namespace)), take).await?;
    }
    Ok(selection)
}

/// When it finished, at the latest. `None` unless it is over, its access is gone, and its status is of its present spec.
fn finished_at(view: &View, now: Timestamp) -> Option<Timestamp> {
    let (meta, status) = (&view.stored.metadata, &view.status);
    (finished::is_last(status, meta.generation) && !meta.has_our_finalizer() && !meta.is_deleting()).then_some(())?;
    // An edit that may give it more rounds has not been read, if it is past a limit. A request has only one.
    let accepted = serde_json::from_str::<Checkpoint>(&status.checkpoint).ok()?.trust.accepted_generation();
    let may_resume = status.phase == Phase::Completed && view.delegation.spec.policy.is_none();
    (!may_resume || accepted == Some(meta.generation)).then_some(())?;
    // Whoever may write it can forge its stamps, and must not keep it for ever by one that is yet to come.
    let credible = |stamp: Timestamp| if stamp > plus(now, CLOCK_ERROR) { meta.created() } else { stamp };
    // With no window to go by, the last write of any kind is all that is known.
    let last_window = status.windows.last().and_then(|window| window.end).unwrap_or(credible(meta.stamp()));
    let last_chance =
        view.plan().and_then(|plan| plan.timing.not_after).filter(|last| *last <= now && !view.delegation.spec.revoked);
    Some(last_window).max(last_chance).max(meta.spec_written().map(credible))
}

/// Whether a tool has applied it from a manifest, or it has an owner.
fn is_managed(object: &Value) -> bool {
    let meta = &object["metadata"];
    let marks = [LAST_APPLIED, "meta.helm.sh/release-name", "argocd.argoproj.io/tracking-id"];
    meta["ownerReferences"].is_array()
        || marks.iter().any(|mark| meta["annotations"][mark].is_string())
        || items(&meta["managedFields"]).any(|writer| writer["operation"] == "Apply" && writer["manager"] != MANAGER)
}

/// Returns false if it is not as it was.
async fn delete(api: &Api, Chosen { path, uid, version, .. }: &Chosen, dry_run: bool) -> Outcome<bool> {
    if dry_run {
        return Ok(true);
    }
    match api.delete(path, json!({"uid": uid, "resourceVersion": version})).await {
        Err(error) if error.is_conflict() => Ok(false),
        other => Ok(other?.is_some()),
    }
}

/// Nothing is deleted unless all of it has reached the disk.
struct Export {
    path: PathBuf,
    /// Where it is written. It gets its own name only once it is whole, since the command may be killed.
    partial: PathBuf,
    file: BufWriter<File>,
    result: std::io::Result<()>,
}

impl Export {
    fn create(path: &Path) -> Outcome<Self> {
        let partial = path.with_added_extension(format!("{}.partial", std::process::id()));
        let file = is_free(path).and_then(|()| File::options().write(true).create_new(true).mode(0o600).open(&partial));
        let file = file.map_err(|error| Self::failure(path, &error))?;
        Ok(Self { path: path.into(), partial, file: BufWriter::new(file), result: Ok(()) })
    }

    fn failure(path: &Path, error: &std::io::Error) -> Failure {
        let name = quoted(&path.to_string_lossy());
        format!("--export: cannot write {name}, so nothing was deleted: {error}. Name a new file, on a disk with room")
            .into()
    }

    fn attempt(&mut self, step: impl FnOnce(&mut BufWriter<File>) -> std::io::Result<()>) {
        if self.result.is_ok() {
            self.result = step(&mut self.file);
        }
    }

    fn write(&mut self, object: &RawValue) {
        self.attempt(|file| writeln!(file, "{}", json_line(object)));
    }

    fn start_again(&mut self) {
        self.attempt(|file| file.rewind().and_then(|()| file.get_ref().set_len(0)));
    }

    /// A file that is not whole is not left to be taken for one that is.
    fn finish(mut self, selection: Outcome<Selection>) -> Outcome<Selection> {
        self.attempt(|file| file.flush().and_then(|()| file.get_ref().sync_all()));
        let named = self.result.and_then(|()| match selection {
            Ok(_) => is_free(&self.path).and_then(|()| std::fs::rename(&self.partial, &self.path)),
            Err(_) => Ok(()),
        });
        let written = named.map_err(|error| Self::failure(&self.path, &error));
        written.and(selection).inspect_err(|_| drop(std::fs::remove_file(&self.partial)))
    }
}

fn is_free(path: &Path) -> std::io::Result<()> {
    if path.symlink_metadata().is_ok() { Err(std::io::Error::other("it exists")) } else { Ok(()) }
}
