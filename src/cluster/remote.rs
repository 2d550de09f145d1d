//! Connecting to another cluster, with the kubeconfig that its Cluster object names.

use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use kube::config::{KubeConfigOptions, Kubeconfig};

use super::{
    Api, ApiError, Query,
    resource::{NAMESPACES, SECRETS},
    wire::Bare,
};
use crate::{api::SecretKey, engine::fault::Problem, text::quoted};

const DEADLINE: Duration = Duration::from_secs(5);

/// Tells one cluster from another, whatever address it is reached at: the UID of its `kube-system` namespace.
pub async fn identity(api: &Api) -> Result<String, ApiError> {
    let found = api.list::<Bare>(&Query::new(NAMESPACES.all("")).named("kube-system").metadata_only(true)).await?.pop();
    found
        .map(|namespace| namespace.metadata.uid)
        .ok_or_else(|| ApiError::Garbled("it has no namespace kube-system".into()))
}

/// A connection that works, and the identity of what it reaches. No message quotes the kubeconfig, which is a secret.
pub async fn connect(hub: &Api, home: &str, secret: &SecretKey, allow_unsafe: bool) -> Result<(Api, String), Problem> {
    let unreachable = |error: ApiError| Problem::new("Unreachable", error.to_string());
    let key = secret.key.as_deref().unwrap_or("kubeconfig");
    let bad = |cause: &str| {
        Problem::new("BadKubeconfig", format!("spec.kubeconfigSecretRef: the Secret {home}/{} {cause}", secret.name))
    };
    let stored: Secret = hub
        .get(&SECRETS.one(home, &secret.name))
        .await
        .map_err(unreachable)?
        .ok_or_else(|| bad("does not exist: create it"))?;
    let bytes = stored
        .data
        .unwrap_or_default()
        .remove(key)
        .ok_or_else(|| bad(&format!("has no key {}: add it, or set key", quoted(key))))?;
    let kubeconfig = crate::manifest::text(&bytes.0).ok().and_then(|text| Kubeconfig::from_yaml(&text).ok());
    let kubeconfig = kubeconfig.ok_or_else(|| {
        bad("does not hold a kubeconfig: store the output of `kubectl config view --raw --minify --flatten`")
    })?;
    if let Some(field) = unsafe_field(&kubeconfig).filter(|_| !allow_unsafe) {
        let cure =
            "put the credentials in the kubeconfig itself, or run the controller with --allow-unsafe-kubeconfigs";
        return Err(bad(&format!("uses {field}, which runs a command or reads a local file: {cure}")));
    }
    let unusable =
        || bad("holds a kubeconfig that cannot be used: check its current-context, its server and its certificates");
    let config = kube::Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default())
        .await
        .map_err(|_| unusable())?;
    // Making a client runs its credentials' command, if it has one.
    let api =
        tokio::task::spawn_blocking(|| Api::new(config, DEADLINE).ok()).await.ok().flatten().ok_or_else(unusable)?;
    let answered = tokio::time::timeout(DEADLINE, identity(&api)).await;
    let identity = answered
        .map_err(|_| Problem::new("Unreachable", format!("the API server at {} does not answer", api.server())))?;
    Ok((api, identity.map_err(unreachable)?))
}

fn unsafe_field(kubeconfig: &Kubeconfig) -> Option<&'static str> {
    let users = kubeconfig.auth_infos.iter().filter_map(|user| user.auth_info.as_ref()).flat_map(|user| {
        [
            ("exec", user.exec.is_some()),
            ("auth-provider", user.auth_provider.is_some()),
            ("tokenFile", user.token_file.is_some()),
            ("client-certificate", user.client_certificate.is_some()),
            ("client-key", user.client_key.is_some()),
        ]
    });
    let clusters = kubeconfig.clusters.iter().filter_map(|cluster| cluster.cluster.as_ref());
    users
        .chain(clusters.map(|cluster| ("certificate-authority", cluster.certificate_authority.is_some())))
        .find(|(_, used)| *used)
        .map(|(field, _)| field)
}
