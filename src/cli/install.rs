//! `sad install`

use std::time::Duration;

use serde_json::Value;

use super::{Connection, Failure, Outcome, duration, output};
use crate::{
    api::HOME_NAMESPACE,
    cluster::{
        Api, ApiError,
        resource::{self, Resource},
        seal::Sealer,
        wire::Bare,
    },
    engine::{
        levels::{LEVELS, role_name},
        limits::{self, Limit},
        names,
    },
    install::{
        DEFAULT_IMAGE, NAME, Options, guard,
        ledger::{self, Inspection},
        manifests,
        ownership::{self, Ownership},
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
    /// Let only a team's members write its objects of these resources, such as deployments.apps,pods [default: as now]
    #[arg(long, value_name = "RESOURCE,...", value_delimiter = ',', value_parser = ownership::resource)]
    team_ownership: Vec<String>,
    /// Limit team ownership to these namespaces [default: all but the system's]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', requires = "team_ownership", value_parser = |name: &str| names::namespace(name).map_err(|cause| format!("it {cause}")))]
    team_namespaces: Vec<String>,
    /// The label that names an object's team
    #[arg(long, value_name = "KEY", default_value = "team", requires = "team_ownership", value_parser = |key: &str| names::label_key(key).map(|()| key.to_owned()).map_err(|cause| format!("it {cause}")))]
    team_label: String,
    /// The groups that team ownership never refuses, besides system:masters
    #[arg(
        long,
        value_name = "GROUP,...",
        value_delimiter = ',',
        default_value = "kubeadm:cluster-admins",
        requires = "team_ownership"
    )]
    team_admin_groups: Vec<String>,
    /// Where the API server reaches a controller that runs outside the cluster
    #[arg(long, value_name = "URL", requires = "team_ownership", value_parser = super::https_url)]
    webhook_url: Option<String>,
    /// Switch team ownership off
    #[arg(long, conflicts_with = "team_ownership")]
    no_team_ownership: bool,
    /// Change a limit on what tenants may cost, such as subjects=5000; may be repeated [default: as now]
    #[arg(long = "limit", value_name = "NAME=VALUE", value_delimiter = ',', value_parser = limits::setting, conflicts_with = "no_deployment")]
    limits: Vec<(Limit, u64)>,
    /// Print the manifests, and change nothing
    #[arg(long)]
    print: bool,
    /// How long to wait for it to work
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = duration)]
    timeout: Duration,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let options = |image: Option<String>, ownership, mut limits: Vec<(Limit, u64)>| {
        limits.retain(|(limit, _)| args.limits.iter().all(|(given, _)| given != limit));
        Options {
            image: (!args.no_deployment).then(|| image.unwrap_or_else(|| DEFAULT_IMAGE.into())),
            ownership,
            limits: [limits, args.limits.clone()].concat(),
        }
    };
    let given = (!args.team_ownership.is_empty()).then(|| Ownership {
        resources: args.team_ownership.clone(),
        namespaces: args.team_namespaces.clone(),
        label: args.team_label.clone(),
        admin_groups: args.team_admin_groups.clone(),
        url: args.webhook_url.clone(),
    });
    if args.no_deployment && given.as_ref().is_some_and(|given| given.url.is_none()) {
        return Err(Failure::Usage("with --no-deployment, say where the controller runs: pass --webhook-url".into()));
    }
    if args.print {
        output::print(&output::yaml_documents(&manifests(&options(args.image.clone(), given, Vec::new())))?);
        return Ok(());
    }
    let api = connection.open().await?;
    let deployment = api.get::<Value>(&resource::DEPLOYMENTS.one(HOME_NAMESPACE, NAME)).await?.unwrap_or_default();
    let container = &deployment["spec"]["template"]["spec"]["containers"][0];
    let flags = container["args"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let raised = flags.filter_map(|flag| limits::setting(flag.strip_prefix("--limit=")?).ok()).collect();
    let image = match &args.image {
        None if !args.no_deployment => installed_image(container),
        given => given.clone(),
    };
    // If the guard stood until now, an upgrade of it leaves no moment unguarded.
    let epoch = Inspection::read(&api, true).await.map_err(needs_policies)?.epoch();
    let unbroken = ledger::load(&api, HOME_NAMESPACE).await?.0.filter(|ledger| ledger.epoch == epoch);

    // Left registered with nothing to serve it, team ownership would refuse every write. So an upgrade keeps it.
    let registered = api
        .get::<Value>(&resource::WEBHOOK_CONFIGURATIONS.one("", ownership::NAME))
        .await?
        .map(|it| Ownership::read(&it));
    for object in registered.iter().filter(|_| args.no_team_ownership).flat_map(Ownership::objects).rev() {
        super::uninstall::delete(&api, &object).await?;
    }
    let mut objects = manifests(&options(image, given.or(registered).filter(|_| !args.no_team_ownership), raised));
    let registration = objects.pop_if(|last| last["kind"] == resource::WEBHOOK_CONFIGURATIONS.kind);
    for object in &objects {
        apply(&api, object).await?;
    }
    if serves(&api, resource::MUTATING_POLICIES).await? {
        for object in &guard::creator_stamp() {
            apply(&api, object).await?;
        }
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
    let deployment = objects.iter().find(|object| object["kind"] == resource::DEPLOYMENTS.kind);
    if let Some(deployment) = deployment {
        output::note("Waiting for the controller to be ready...");
        wait_for(&api, deployment, args.timeout, rollout).await?;
    }
    // Last, since from here on a guarded write needs the controller.
    if let Some(registration) = &registration {
        apply(&api, registration).await?;
    }
    output::say(match (deployment, registration) {
        (Some(_), _) => "sad is installed and running.",
        (None, None) => "sad is installed. Start its controller with `sad run`.",
        (None, Some(_)) => {
            "sad is installed. Guarded writes are refused until `sad run --team-ownership --webhook-listen ADDR` runs."
        }
    });
    Ok(())
}

pub async fn serves(api: &Api, kind: Resource) -> Outcome<bool> {
    let discovery = match api.get::<Value>(&format!("/apis/{}", kind.api_version)).await {
        Err(error) if error.is_not_found() => return Ok(false),
        other => other?.unwrap_or_default(),
    };
    Ok(discovery["resources"].as_array().is_some_and(|all| all.iter().any(|resource| resource["name"] == kind.plural)))
}

fn needs_policies(error: ApiError) -> Failure {
    match error.is_not_found() {
        true => "this cluster has no ValidatingAdmissionPolicies, which the guard needs: use Kubernetes 1.30 or later"
            .to_owned()
            .into(),
        false => error.into(),
    }
}

fn installed_image(container: &Value) -> Option<String> {
    let image = container["image"].as_str().map(str::to_owned);
    output::note(&match &image {
        Some(image) => format!("Keeping the image {}. To upgrade the controller, pass --image.", plain(image)),
        None => format!("No --image was given, so the nodes must already have {DEFAULT_IMAGE}."),
    });
    image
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

/// Until the cluster has merged our roles, the levels are empty and a namespace's admin cannot write a delegation.
async fn wait_for_aggregation(api: &Api, timeout: Duration) -> Outcome {
    // Each merged role, and a word that only its last part brings.
    let levels = LEVELS.map(|(_, slug)| (role_name(slug), if slug == "super-admin" { "*" } else { "pods/log" }));
    let expected: Vec<(String, &str)> =
        levels.into_iter().chain([("admin".into(), "bind"), ("edit".into(), "delegationapprovals")]).collect();
    let lacking = super::poll(timeout.min(Duration::from_secs(10)), async || {
        for (name, word) in &expected {
            let role = api.get::<Value>(&resource::CLUSTER_ROLES.one("", name)).await?;
            if role.is_some_and(|role| !role["rules"].to_string().contains(&format!("\"{word}\""))) {
                return Ok(Some(format!(
                    "The ClusterRole {name} has not taken in the rules of sad. Is kube-controller-manager running?"
                )));
            }
        }
        Ok(None)
    });
    lacking.await?.iter().for_each(|lack| output::note(lack));
    Ok(())
}
