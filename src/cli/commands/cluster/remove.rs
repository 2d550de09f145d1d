//! `sad cluster remove`

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    ADDED, CONTEXT, IDENTITY, annotation, has_own_installation, kubeconfig_secret, open_context, token_secret,
};
use crate::{
    api::HOME_NAMESPACE,
    cli::{
        Connection, Failure, Outcome,
        common::{
            objects::{delete, locate, release_one},
            remotes,
        },
        output, poll,
    },
    cluster::{
        Api, Query, bindings, remote,
        resource::{CLUSTERS, SECRETS, SERVICE_ACCOUNTS},
        wire::Stored,
    },
    engine::common::names,
    install::{DEFAULT_IMAGE, remote_manifests, roles::HUB_ACCOUNT},
    text::quoted,
};

/// How long a controller is given before we do its work.
const PATIENCE: Duration = Duration::from_secs(5);

/// Take back all that is lent on a cluster, and then undo `sad cluster add`
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad cluster remove staging-eu")]
pub struct Args {
    /// The Cluster
    name: String,
    /// A context in which you administer that cluster [default: the one that it was added from]
    #[arg(long, value_name = "NAME")]
    remote_context: Option<String>,
    /// Go on even if it cannot be reached. What was lent there stays until `sad sweep` runs there
    #[arg(long)]
    abandon: bool,
    /// Let its kubeconfig run a command or read a file on this machine
    #[arg(long)]
    allow_unsafe_kubeconfigs: bool,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let (hub, name) = (connection.open().await?, &args.name);
    let missing = || format!("there is no Cluster {}: `kubectl get clusters.authz.sad` lists them", quoted(name));
    names::object(name).map_err(|_| missing())?;
    let (path, secret) = (CLUSTERS.one("", name), kubeconfig_secret(name));
    let (cluster, stored) = (hub.get::<Value>(&path).await?, hub.get_metadata::<Value>(&locate(&secret)?.0).await?);
    let stored = stored.filter(|it| annotation(it, ADDED).is_some());
    let admin = administer(
        args.remote_context.as_deref(),
        connection,
        cluster.as_ref().or(stored.as_ref()).ok_or_else(missing)?,
    )
    .await;
    if let (Err(why), Some(_)) = (&admin, &args.remote_context) {
        return Err(format!("--remote-context: {why}").into());
    }

    // From here on, nothing new is lent there.
    delete(&hub, &json!({"kind": CLUSTERS.kind, "metadata": {"name": name}})).await?;
    let take_back = async |held: Option<&Stored>| {
        let remote = match (&admin, held) {
            (Ok(admin), _) => admin.clone(),
            (Err(_), Some(held)) => remotes::connect(&hub, held, args.allow_unsafe_kubeconfigs).await?,
            // Our finalizer is on from before the first grant until the remote is clean. One that was gone before this
            // command may have had it taken off by hand.
            (Err(_), None) if cluster.is_some() => return Ok(true),
            (Err(why), None) => return Err(format!("it cannot be looked at, since {why}").into()),
        };
        remotes::clean(&hub, &remote, name).await
    };
    let unclean = |why: Failure| match args.abandon {
        true => {
            output::note(&format!("warning: access may remain on {name}: {why}"));
            Ok(false)
        }
        false => Err(format!(
            "access may remain on {name}: {why}. Nothing new is lent there. Run this again once it is back, or pass --abandon"
        )),
    };
    let clean = loop {
        let held =
            poll(PATIENCE, async || Ok(hub.get::<Stored>(&path).await?.filter(|it| it.metadata.has_our_finalizer())))
                .await?;
        let clean = take_back(held.as_ref()).await.or_else(unclean)?;
        match held {
            Some(held) if !release_one(&hub, CLUSTERS, &held.metadata).await? => {}
            _ => break clean,
        }
    };

    if let Some(left) = shut_out(&hub, name, &admin, clean).await? {
        output::note(&format!("warning: {left}"));
    }
    delete_if_added(&hub, &secret).await?;
    output::say(&format!("Removed {name}.{}", if clean { " Nothing that this hub lent is left there." } else { "" }));
    Ok(())
}

/// Takes the hub's token off a remote, and if nothing that it lent is left there, all else that `add` made. `admin` is
/// from [`administer`]. Returns what stays there.
pub async fn shut_out(hub: &Api, name: &str, admin: &Outcome<Api>, is_clean: bool) -> Outcome<Option<String>> {
    let account = format!("the ServiceAccount {HOME_NAMESPACE}/{HUB_ACCOUNT}");
    let remote = match admin {
        Ok(remote) => remote,
        Err(why) => {
            return Ok(Some(format!(
                "the hub's token still works there, since {why}. There, delete {account}, unless another hub uses it."
            )));
        }
    };
    let token = token_secret(hub, name).await?;
    if is_clean {
        undo(remote, &token).await?;
    } else {
        delete_if_added(remote, &token).await?;
    }
    let stays = remote.get_metadata::<Value>(&SERVICE_ACCOUNTS.one(HOME_NAMESPACE, HUB_ACCOUNT)).await?;
    Ok(stays.map(|_| {
        format!("{account} stays there, and any token of it is as good as cluster-admin. Delete it, unless another hub uses it.")
    }))
}

/// A connection to that very cluster, with the caller's own credentials. `context` replaces the one that it was added from.
pub async fn administer(context: Option<&str>, connection: &Connection, cluster: &Value) -> Outcome<Api> {
    let context = context.or(annotation(cluster, CONTEXT));
    let (context, identity) = context
        .zip(annotation(cluster, IDENTITY))
        .ok_or_else(|| Failure::Refused("it was not added by `sad cluster add`".into()))?;
    let remote = open_context(connection, context).await?;
    match remote::identity(&remote).await? == identity {
        true => Ok(remote),
        false => Err(format!("the context {} is another cluster", quoted(context)).into()),
    }
}

/// Deletes this hub's token, and the rest unless another hub may need it.
async fn undo(remote: &Api, token: &Value) -> Outcome {
    delete_if_added(remote, token).await?;
    let secrets = remote.list::<Value>(&Query::new(SECRETS.all(HOME_NAMESPACE)).metadata_only(true)).await?;
    let has_token = secrets.iter().any(|it| annotation(it, "kubernetes.io/service-account.name") == Some(HUB_ACCOUNT));
    let lent = bindings::marked(remote, &bindings::everywhere()).await?;
    if has_token || lent.iter().any(|(_, binding)| !binding.grant.is_lent_by("") && !binding.grant.is_copy()) {
        return Ok(());
    }
    let own = has_own_installation(remote).await?;
    for object in remote_manifests((!own).then_some(DEFAULT_IMAGE)).iter().rev() {
        if !(own && object["kind"] == "Namespace") {
            delete_if_added(remote, object).await?;
        }
    }
    Ok(())
}

async fn delete_if_added(api: &Api, object: &Value) -> Outcome {
    let stored = api.get_metadata::<Value>(&locate(object)?.0).await?.unwrap_or_default();
    if annotation(&stored, ADDED).is_some() { delete(api, object).await } else { Ok(()) }
}
