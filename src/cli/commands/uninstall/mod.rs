//! `sad uninstall`

mod rights;

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use serde_json::Value;

use super::{
    cluster::{administer, shut_out},
    policy,
    sweep::{remove_all, warn_of_copies},
};
use crate::{
    api::{HOME_NAMESPACE, RELAY, WEB},
    cli::{
        Connection, Failure, Outcome,
        common::{
            objects::{delete, locate, release_one, serves},
            remotes,
        },
        duration, output, poll,
    },
    cluster::{
        Api, Query, bindings, records,
        resource::{CLUSTERS, DELEGATIONS, MUTATING_POLICIES, NAMESPACES, NOTIFIERS, Resource},
        wire::{Bare, Meta, Stored},
    },
    engine::world::record::RecordKind,
    install::{DEFAULT_IMAGE, NAME, Options, guard, manifests, ownership::Ownership},
    text::{count, some},
};

/// Take back all lent access, then remove sad from the cluster
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad uninstall --yes")]
pub struct Args {
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    /// Go on even if a Cluster cannot be reached. What was lent there stays until `sad sweep` runs there
    #[arg(long)]
    abandon_clusters: bool,
    /// Let a Cluster's kubeconfig run a command or read a file on this machine
    #[arg(long)]
    allow_unsafe_kubeconfigs: bool,
    /// How long to wait for each part to be gone
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = duration)]
    timeout: Duration,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    rights::check(&api).await?;
    // Someone else's namespace may have that name.
    let has_web = api
        .get::<Value>(&NAMESPACES.one("", WEB))
        .await?
        .is_some_and(|it| it["metadata"]["labels"]["app.kubernetes.io/name"] == NAME);
    if !args.yes {
        output::note(&what_will_go(&api, has_web).await?);
        match output::confirm("Go on?") {
            Some(true) => {}
            Some(false) => return Err("nothing was changed".to_owned().into()),
            None => return Err(Failure::Refused("there is no terminal to ask: pass --yes".into())),
        }
    }
    let mut objects = manifests(&Options {
        web_url: has_web.then(String::new),
        image: Some(DEFAULT_IMAGE.into()),
        ownership: Some(Ownership::default()),
        ..Options::default()
    });
    if serves(&api, MUTATING_POLICIES).await? {
        objects.extend(guard::creator_stamp());
    }
    let of_kinds =
        |kinds: &'static [&str]| objects.iter().filter(move |object| kinds.iter().any(|kind| object["kind"] == *kind));

    // First, so that no write is refused for want of a controller.
    for registration in of_kinds(&["ValidatingWebhookConfiguration"]) {
        delete(&api, registration).await?;
    }
    // A controller that is running stops granting as each delegation goes.
    clear(&api, args.timeout).await?;
    let remotes_are_clean = clean_remotes(&api, args, connection).await?;
    for object in policy::all_rights(&api).await? {
        delete(&api, &object).await?;
    }
    for object in of_kinds(&["Deployment", "CronJob", "ClusterRoleBinding"]) {
        delete(&api, object).await?;
    }
    // With its finalizer off, a Workspace goes and leaves its namespace.
    for kind in RecordKind::ALL.map(records::resource) {
        release(&api, kind).await?;
    }
    for crd in of_kinds(&["CustomResourceDefinition"]) {
        delete(&api, crd).await?;
    }
    // Whatever was written in the meantime. Now no controller can write, and no delegation can be created.
    clear(&api, args.timeout).await?;
    for crd in of_kinds(&["CustomResourceDefinition"]) {
        wait_until_gone(&api, crd, args.timeout).await?;
    }
    for object in objects.iter().rev().filter(|object| object["metadata"]["namespace"].is_null()) {
        delete(&api, object).await?;
    }
    for namespace in of_kinds(&["Namespace"]) {
        wait_until_gone(&api, namespace, args.timeout).await?;
    }
    remove_all(&api, &bindings::lent_by(&api, "").await?, false).await?;
    let mut copies = bindings::marked(&api, &bindings::everywhere()).await?;
    copies.retain(|(_, binding)| binding.grant.is_copy());
    warn_of_copies(&copies);
    output::say(match remotes_are_clean && copies.is_empty() {
        true => "sad is uninstalled, and no lent binding is left.",
        false => "sad is uninstalled, but some access may remain: see the warnings above.",
    });
    Ok(())
}

async fn what_will_go(api: &Api, has_web: bool) -> Outcome<String> {
    let mut lines = vec![
        count(bindings::lent_by(api, "").await?.len(), "lent binding"),
        format!("{}, with their history", count(list(api, DELEGATIONS).await?.len(), "delegation")),
    ];
    for kind in RecordKind::ALL.map(records::resource).into_iter().chain([NOTIFIERS]) {
        let all = list(api, kind).await?;
        let names = some(all.iter().map(|it| &it.metadata.name), 5);
        match all.len() {
            0 => {}
            _ if kind == CLUSTERS => lines.push(format!("the Clusters {names}, and what sad has put on each")),
            number => lines.push(format!("{} ({names})", count(number, &format!("{} object", kind.kind)))),
        }
    }
    let rights = policy::all_rights(api).await?.len();
    if rights > 0 {
        lines.push(format!("the {rights} roles and bindings that `sad policy create` has made"));
    }
    let namespaces = some([HOME_NAMESPACE, RELAY].into_iter().chain(has_web.then_some(WEB)), 3);
    lines.push(format!("the namespaces {namespaces}, with all that is in them"));
    lines.push("sad's own CRDs, guard and roles".into());
    Ok(format!("This removes from {}:\n  {}", api.server(), lines.join("\n  ")))
}

async fn list(api: &Api, kind: Resource) -> Outcome<Vec<Stored>> {
    match api.list(&Query::new(kind.all("")).metadata_only(kind != CLUSTERS)).await {
        Err(error) if error.is_not_found() => Ok(Vec::new()),
        other => Ok(other?),
    }
}

/// Deletes every delegation and every lent binding, doing the controller's part in case there is none.
async fn clear(api: &Api, timeout: Duration) -> Outcome {
    let path = |it: &Stored| DELEGATIONS.one(&it.metadata.namespace, &it.metadata.name);
    let left = poll(timeout, async || {
        let all = list(api, DELEGATIONS).await?;
        let deletes = futures::stream::iter(all.iter().filter(|it| !it.metadata.is_deleting()))
            .map(async |it| api.delete(&path(it), Value::Null).await.map(drop));
        let deleted = deletes.buffer_unordered(16).try_collect::<()>().await;
        let lent = bindings::lent_by(api, "").await?;
        remove_all(api, &lent, false).await?;
        deleted?;
        release(api, DELEGATIONS).await?;
        Ok(all
            .first()
            .map(|it| format!("{}/{} is still there: remove its finalizers", it.metadata.namespace, it.metadata.name))
            .or(lent.first().map(|(key, _)| format!("{key} keeps coming back"))))
    });
    left.await?.map_or(Ok(()), |left| Err(format!("{left}, and run this again").into()))
}

/// Takes our finalizer off each object of a kind.
async fn release(api: &Api, kind: Resource) -> Outcome {
    loop {
        let all = list(api, kind).await?;
        let held: Vec<&Meta> = all.iter().map(|it| &it.metadata).filter(|meta| meta.has_our_finalizer()).collect();
        let mut raced = false;
        for meta in held {
            raced |= !release_one(api, kind, meta).await?;
        }
        if !raced {
            return Ok(());
        }
    }
}

/// Removes from each Cluster what this hub has lent there, and then what `sad cluster add` has put there. Returns false
/// if access may remain on any.
async fn clean_remotes(api: &Api, args: &Args, connection: &Connection) -> Outcome<bool> {
    let mut cleaned = Vec::new();
    for cluster in list(api, CLUSTERS).await? {
        let name = &cluster.metadata.name;
        let object = api.get::<Value>(&CLUSTERS.one("", name)).await?.unwrap_or_default();
        let admin = administer(None, connection, &object).await;
        let clean = async {
            // With her own credentials, a second run still gets in after the first has taken the hub's token away.
            let remote = match &admin {
                Ok(admin) => admin.clone(),
                // Nothing is lent on one before it has our finalizer.
                Err(_) if !cluster.metadata.has_our_finalizer() => return Ok(true),
                Err(_) => remotes::connect(api, &cluster, args.allow_unsafe_kubeconfigs).await?,
            };
            remotes::clean(api, &remote, name).await
        };
        let is_clean = match clean.await {
            Ok(is_clean) => is_clean,
            Err(why) if args.abandon_clusters => {
                output::note(&format!("warning: access may remain on cluster {name}: {why}"));
                false
            }
            Err(why) => {
                let cure = "Mend that, or pass --abandon-clusters";
                return Err(
                    format!("access may remain on cluster {name}, so sad is still installed: {why}. {cure}").into()
                );
            }
        };
        cleaned.push((name.clone(), admin, is_clean));
    }
    // Only now, so that an installation which stays can still reach each of them.
    for (name, admin, is_clean) in &cleaned {
        let left = shut_out(api, name, admin, *is_clean).await;
        let left = left.unwrap_or_else(|why| Some(format!("the hub's token may still work there: {why}")));
        match left {
            Some(left) => output::note(&format!("warning: cluster {name}: {left}")),
            None if *is_clean => output::say(&format!("cluster/{name} cleaned")),
            None => {}
        }
    }
    Ok(cleaned.iter().all(|(.., is_clean)| *is_clean))
}

async fn wait_until_gone(api: &Api, object: &Value, timeout: Duration) -> Outcome {
    let (path, name) = locate(object)?;
    let left = poll(timeout, async || Ok(api.get::<Bare>(&path).await?)).await?;
    left.map_or(Ok(()), |_| {
        Err(format!("all lent access is gone, but {name} is still being deleted: see `kubectl describe {name}`").into())
    })
}
