//! `sad uninstall`

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

use super::{Connection, Failure, Outcome, duration, install::locate, output, poll, sweep::remove_all};
use crate::{
    api::FINALIZER,
    cluster::{Api, Query, bindings, found, resource::DELEGATIONS, wire::Bare},
    install::{DEFAULT_IMAGE, Options, manifests},
    text::count,
};

/// Take back all lent access, then remove sad from the cluster
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad uninstall --yes")]
pub struct Args {
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    /// How long to wait for each part to be gone
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = duration)]
    timeout: Duration,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let (delegations, lent) = (delegations(&api).await?.len(), bindings::lent(&api).await?.len());
    if !args.yes {
        output::note(&format!(
            "This takes back {}, deletes {}, and removes sad from {}.",
            count(lent, "lent binding"),
            count(delegations, "delegation"),
            api.server()
        ));
        match output::confirm("Go on?") {
            Some(true) => {}
            Some(false) => return Err("nothing was changed".to_owned().into()),
            None => return Err(Failure::Refused("there is no terminal to ask: pass --yes".into())),
        }
    }
    let objects = manifests(&Options { image: Some(DEFAULT_IMAGE.into()) });
    let of_kinds =
        |kinds: &'static [&str]| objects.iter().filter(move |object| kinds.iter().any(|kind| object["kind"] == *kind));

    // A controller that is running stops granting as each delegation goes.
    clear(&api, args.timeout).await?;
    for object in of_kinds(&["Deployment", "CronJob", "ClusterRoleBinding", "CustomResourceDefinition"]) {
        delete(&api, object).await?;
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
    remove_all(&api, &bindings::lent(&api).await?, false).await?;
    output::print("sad is uninstalled, and no lent binding is left.");
    Ok(())
}

async fn delegations(api: &Api) -> Outcome<Vec<Bare>> {
    match api.list(&Query::new(DELEGATIONS.all("")).metadata_only(true)).await {
        Err(error) if error.is_not_found() => Ok(Vec::new()),
        other => Ok(other?),
    }
}

/// Deletes every delegation and every lent binding, doing the controller's part in case there is none.
async fn clear(api: &Api, timeout: Duration) -> Outcome {
    let path = |it: &Bare| DELEGATIONS.one(&it.metadata.namespace, &it.metadata.name);
    let left = poll(timeout, async || {
        let all = delegations(api).await?;
        let deletes = futures::stream::iter(all.iter().filter(|it| !it.metadata.is_deleting()))
            .map(async |it| api.delete(&path(it), Value::Null).await.map(drop));
        let deleted = deletes.buffer_unordered(16).try_collect::<()>().await;
        let lent = bindings::lent(api).await?;
        remove_all(api, &lent, false).await?;
        deleted?;
        for held in
            delegations(api).await?.iter().filter(|it| it.metadata.finalizers.iter().any(|name| name == FINALIZER))
        {
            let others: Vec<&String> = held.metadata.finalizers.iter().filter(|name| *name != FINALIZER).collect();
            let patch = json!({"metadata": {"resourceVersion": held.metadata.resource_version, "finalizers": others}});
            match found(api.merge::<Value>(&path(held), &patch).await) {
                Err(error) if !error.is_conflict() => return Err(error.into()),
                _ => {}
            }
        }
        Ok(all
            .first()
            .map(|it| format!("{}/{} is still there: remove its finalizers", it.metadata.namespace, it.metadata.name))
            .or(lent.first().map(|(key, _)| format!("{key} keeps coming back"))))
    });
    left.await?.map_or(Ok(()), |left| Err(format!("{left}, and run this again").into()))
}

async fn delete(api: &Api, object: &Value) -> Outcome {
    let (path, name) = locate(object)?;
    if api.delete(&path, Value::Null).await?.is_some() {
        output::print(&format!("{name} deleted"));
    }
    Ok(())
}

async fn wait_until_gone(api: &Api, object: &Value, timeout: Duration) -> Outcome {
    let (path, name) = locate(object)?;
    let left = poll(timeout, async || Ok(api.get::<Bare>(&path).await?)).await?;
    left.map_or(Ok(()), |_| {
        Err(format!("all lent access is gone, but {name} is still being deleted: see `kubectl describe {name}`").into())
    })
}
