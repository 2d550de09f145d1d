//! Finding the cluster, as kubectl does.

use std::{path::PathBuf, time::Duration};

use kube::config::{KubeConfigOptions, Kubeconfig};

use super::{Failure, Outcome};
use crate::{cluster::Api, text::plain};

const DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct Connection {
    /// The kubeconfig file [default: KUBECONFIG, ~/.kube/config, or the pod's credentials]
    #[arg(long, global = true, alias = "kube-config", value_name = "FILE")]
    pub kubeconfig: Option<PathBuf>,
    /// The kubeconfig's context to use
    #[arg(long, global = true, value_name = "NAME")]
    pub context: Option<String>,
    /// The namespace [default: the context's]
    #[arg(short, long, global = true, value_name = "NAME")]
    pub namespace: Option<String>,
    /// The user to impersonate
    #[arg(long = "as", global = true, value_name = "USER")]
    pub user: Option<String>,
    /// A group to impersonate; may be repeated
    #[arg(long = "as-group", global = true, value_name = "GROUP", requires = "user")]
    pub groups: Vec<String>,
    /// The API server's address, in place of the kubeconfig's.
    #[arg(long, global = true, alias = "master-url", hide = true)]
    pub server: Option<http::Uri>,
    #[arg(skip)]
    pub in_cluster: bool,
}

impl Connection {
    pub async fn open(&self) -> Outcome<Api> {
        self.open_with(DEADLINE).await
    }

    pub async fn open_with(&self, deadline: Duration) -> Outcome<Api> {
        let mut config = self.config().await?;
        if let Some(server) = &self.server {
            config.cluster_url = server.clone();
        }
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        if self.user.is_some() {
            config.auth_info.impersonate.clone_from(&self.user);
            config.auth_info.impersonate_groups = Some(self.groups.clone());
        }
        Api::new(config, deadline).map_err(|error| unusable(&error))
    }

    async fn config(&self) -> Outcome<kube::Config> {
        let named = std::env::var_os("KUBECONFIG").is_some_and(|list| !list.is_empty());
        let at_home = std::env::home_dir().is_some_and(|home| home.join(".kube/config").exists());
        let kubeconfig = match &self.kubeconfig {
            Some(path) if !self.in_cluster => Kubeconfig::read_from(path),
            None if !self.in_cluster && (named || at_home) => Kubeconfig::read(),
            _ => {
                return match (kube::Config::incluster(), &self.server) {
                    (Ok(config), _) => Ok(config),
                    (Err(_), Some(server)) => Ok(kube::Config::new(server.clone())),
                    (Err(_), None) => {
                        Err("no cluster is configured: set KUBECONFIG, or pass --kubeconfig".to_owned().into())
                    }
                };
            }
        };
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        kube::Config::from_custom_kubeconfig(kubeconfig.map_err(|error| unusable(&error))?, &options)
            .await
            .map_err(|error| unusable(&error))
    }
}

fn unusable(error: &dyn std::error::Error) -> Failure {
    // A parser's error goes on to quote the file, which holds credentials.
    format!("cannot use the kubeconfig: {}", plain(error.to_string().lines().next().unwrap_or_default())).into()
}
