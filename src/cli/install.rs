//! `sad install`

use std::time::Duration;

use serde_json::Value;

use super::{Connection, Outcome, duration, output};
use crate::{
    api::HOME_NAMESPACE,
    cluster::{
        Api, ApiError, Query,
        resource::{self, Resource},
        seal::Sealer,
        wire::Bare,
    },
    install::{
        DEFAULT_IMAGE, NAME, Options,
        ledger::{self, Inspection},
        manifests,
    },
    text::{count, plain},
};

/// Install or upgrade the guard, the CRDs, the roles and the controller
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad install --image example.com/sad:0.1.0\n  sad install --print > sad.yaml")]
pub struct Args {
    /// The controller's image, which you have built and pushed [default: the one installed now]
    #[arg(long)]
    image: Option<String>,
    /// Leave out what runs in the cluster, for a controller run from outside
    #[arg(long, conflicts_with = "image")]
    no_deployment: bool,
    /// Print the manifests, and change nothing
    #[arg(long)]
    print: bool,
    /// How long to wait for it to work
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = duration)]
    timeout: Duration,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let options = |image: Option<String>| Options {
        image: (!args.no_deployment).then(|| image.unwrap_or_else(|| DEFAULT_IMAGE.into())),
    };
    if args.print {
        output::print(&output::yaml_documents(&manifests(&options(args.image.clone())))?);
        return Ok(());
    }
    let api = connection.open().await?;
    let image = match &args.image {
        None if !args.no_deployment => installed_image(&api).await?,
        given => given.clone(),
    };
    // If the guard stood until now, an upgrade of it leaves no moment unguarded.
    let epoch = Inspection::read(&api, true).await.map_err(needs_policies)?.epoch();
    let unbroken = ledger::load(&api, HOME_NAMESPACE).await?.0.filter(|ledger| ledger.epoch == epoch);

    let objects = manifests(&options(image));
    for object in &objects {
        apply(&api, object).await?;
    }
    for crd in objects.iter().filter(|object| object["kind"] == resource::CRDS.kind) {
        wait_for(&api, crd, args.timeout, |crd| unmet(crd, "Established")).await?;
    }
    output::note("Waiting for the guard to come into force...");
    let sealer = Sealer::obtain(&api, HOME_NAMESPACE).await?;
    let ledger = ledger::establish(&api, HOME_NAMESPACE, &sealer, unbroken.as_ref()).await;
    let ledger = ledger.map_err(|error| format!("the guard is not in force, since {error}"))?;
    if !ledger.suspects.is_empty() {
        let suspects = count(ledger.suspects.len(), "object");
        output::note(&format!(
            "{suspects} may have been written while the guard was away. `sad accept --all -A --dry-run` lists any that still wait."
        ));
    }
    wait_for_aggregation(&api, args.timeout).await?;
    match objects.iter().find(|object| object["kind"] == resource::DEPLOYMENTS.kind) {
        Some(deployment) => {
            output::note("Waiting for the controller to be ready...");
            wait_for(&api, deployment, args.timeout, rollout).await?;
            output::print("sad is installed and running.");
        }
        None => output::print("sad is installed. Start its controller with `sad run`."),
    }
    Ok(())
}

fn needs_policies(error: ApiError) -> super::Failure {
    match error.is_not_found() {
        true => "this cluster has no ValidatingAdmissionPolicies, which the guard needs: use Kubernetes 1.30 or later"
            .to_owned()
            .into(),
        false => error.into(),
    }
}

async fn installed_image(api: &Api) -> Outcome<Option<String>> {
    let deployment = api.get::<Value>(&resource::DEPLOYMENTS.one(HOME_NAMESPACE, NAME)).await?.unwrap_or_default();
    let image = deployment["spec"]["template"]["spec"]["containers"][0]["image"].as_str().map(str::to_owned);
    output::note(&match &image {
        Some(image) => format!("Keeping the image {}. To upgrade the controller, pass --image.", plain(image)),
        None => format!("No --image was given, so the nodes must already have {DEFAULT_IMAGE}."),
    });
    Ok(image)
}

/// An installed object's path, and its name as kubectl would print it.
pub fn locate(object: &Value) -> Outcome<(String, String)> {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let (kind, name) = (text(&object["kind"]), text(&object["metadata"]["name"]));
    let resource = Resource::of_kind(&kind).ok_or_else(|| format!("the kind {kind} is unknown"))?;
    Ok((resource.one(&text(&object["metadata"]["namespace"]), &name), format!("{}/{name}", kind.to_lowercase())))
}

async fn apply(api: &Api, object: &Value) -> Outcome {
    let (path, name) = locate(object)?;
    let before = api.get::<Bare>(&path).await?;
    let mut after: Value = api.apply(&path, object).await?;
    // An apply leaves alone what someone else has added, and the guard is weakened by adding to it.
    if ledger::KINDS.iter().any(|kind| object["kind"] == kind.kind) && after["spec"] != object["spec"] {
        after["spec"] = object["spec"].clone();
        after = api.replace(&path, &after).await?;
    }
    let change = before.map_or("created", |before| {
        if after["metadata"]["resourceVersion"] == *before.metadata.resource_version {
            "unchanged"
        } else {
            "configured"
        }
    });
    output::print(&format!("{name} {change}"));
    Ok(())
}

/// Waits until `lacks` finds nothing wrong with the stored object.
async fn wait_for(api: &Api, object: &Value, timeout: Duration, lacks: impl Fn(&Value) -> Option<String>) -> Outcome {
    let (path, name) = locate(object)?;
    let lacking = super::poll(timeout, async || Ok(lacks(&api.get::<Value>(&path).await?.unwrap_or_default()))).await?;
    lacking
        .map_or(Ok(()), |lack| Err(format!("{name} is not ready after {} seconds: {lack}", timeout.as_secs()).into()))
}

fn unmet(object: &Value, kind: &str) -> Option<String> {
    let conditions = object["status"]["conditions"].as_array();
    let met =
        conditions.into_iter().flatten().any(|condition| condition["type"] == kind && condition["status"] == "True");
    (!met).then(|| format!("it is not {kind}"))
}

fn rollout(deployment: &Value) -> Option<String> {
    let (status, wanted) = (&deployment["status"], &deployment["spec"]["replicas"]);
    let counts = ["replicas", "updatedReplicas", "availableReplicas"];
    let done = status["observedGeneration"] == deployment["metadata"]["generation"]
        && counts.iter().all(|count| status[count] == *wanted);
    let available = status["availableReplicas"].as_u64().unwrap_or(0);
    (!done).then(|| format!("{available} of {wanted} replicas are available. See `kubectl -n {HOME_NAMESPACE} describe pods`; is the image pushed?"))
}

/// Until the cluster has merged our role into `admin`, a namespace's admin cannot write a delegation.
async fn wait_for_aggregation(api: &Api, timeout: Duration) -> Outcome {
    let query = Query::new(resource::CLUSTER_ROLES.all("")).named("admin");
    let lacking = super::poll(timeout.min(Duration::from_secs(10)), async || {
        let merged =
            api.list::<Value>(&query).await?.iter().all(|admin| admin["rules"].to_string().contains(r#""bind""#));
        Ok((!merged).then_some("The ClusterRole admin has not taken in sad:delegation-author. Bind that role to those who should write delegations."))
    });
    lacking.await?.into_iter().for_each(output::note);
    Ok(())
}
