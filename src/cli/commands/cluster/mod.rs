//! `sad cluster`

mod add;
mod remove;

use serde_json::{Value, json};

use crate::{
    api::HOME_NAMESPACE,
    cli::{Connection, Outcome},
    cluster::{Api, remote, resource::CONFIG_MAPS, wire::Bare},
    engine::what::fleet::hub_id,
    install::{ledger, roles::HUB_ACCOUNT},
};

pub use remove::{administer, shut_out};

/// An annotation on each object that `add` has created. `remove` deletes no other.
const ADDED: &str = "authz.sad/added-by";
/// The annotations of a Cluster, and of its Secret, which may outlast it: the context that it was added from, and what that reached.
const CONTEXT: &str = "authz.sad/context";
const IDENTITY: &str = "authz.sad/identity";

/// Add or remove another cluster to lend on
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad cluster add staging-eu --label stage=staging\n  sad cluster remove staging-eu")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Add(add::Args),
    Remove(remove::Args),
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    match &args.command {
        Command::Add(args) => add::run(args, connection).await,
        Command::Remove(args) => remove::run(args, connection).await,
    }
}

/// Another context of the same kubeconfig, as its own user.
async fn open_context(connection: &Connection, context: &str) -> Outcome<Api> {
    Connection { kubeconfig: connection.kubeconfig.clone(), context: Some(context.into()), ..Connection::default() }
        .open()
        .await
}

/// The Secret on the hub that holds a Cluster's kubeconfig.
fn kubeconfig_secret(cluster: &str) -> Value {
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": format!("sad-cluster-{cluster}"), "namespace": HOME_NAMESPACE}})
}

/// The Secret on the remote that holds this hub's token. Each hub has its own, so that one can be shut out.
async fn token_secret(hub: &Api, cluster: &str) -> Outcome<Value> {
    let name = format!("{HUB_ACCOUNT}-{}", hub_id(&remote::identity(hub).await?, cluster));
    Ok(json!({
        "apiVersion": "v1", "kind": "Secret", "type": "kubernetes.io/service-account-token",
        "metadata": {"name": name, "namespace": HOME_NAMESPACE, "annotations": {"kubernetes.io/service-account.name": HUB_ACCOUNT}},
    }))
}

/// Whether sad is installed on a remote in its own right. The namespace and the sweeper are then that installation's.
async fn has_own_installation(remote: &Api) -> Outcome<bool> {
    Ok(remote.get_metadata::<Bare>(&CONFIG_MAPS.one(HOME_NAMESPACE, ledger::CONFIG_MAP)).await?.is_some())
}

fn annotation<'a>(object: &'a Value, key: &str) -> Option<&'a str> {
    object["metadata"]["annotations"][key].as_str()
}
