//! Finding the cluster, as kubectl does.

use std::{path::PathBuf, time::Duration};

use super::Outcome;
use crate::{
    cluster::Api,
    connection::{Kubeconfig, Overrides, Settings},
};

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
    pub server: Option<String>,
    #[arg(skip)]
    pub in_cluster: bool,
    /// Nobody is there to log in.
    #[arg(skip)]
    pub unattended: bool,
}

impl Connection {
    pub async fn open(&self) -> Outcome<Api> {
        self.open_with(DEADLINE).await
    }

    pub async fn open_with(&self, deadline: Duration) -> Outcome<Api> {
        let settings = self.settings().map_err(|cause| format!("cannot use the kubeconfig: {cause}"))?;
        let missing = || "no cluster is configured: set KUBECONFIG, or pass --kubeconfig".to_owned();
        Ok(Api::new(settings.ok_or_else(missing)?, deadline))
    }

    fn settings(&self) -> Result<Option<Settings>, String> {
        let given = |flag: &Option<String>| flag.clone().filter(|value| !value.is_empty());
        let overrides = Overrides {
            context: given(&self.context).filter(|_| !self.in_cluster),
            namespace: given(&self.namespace),
            server: given(&self.server),
            user: given(&self.user),
            groups: self.groups.clone(),
            attended: !self.unattended,
        };
        let kubeconfig =
            if self.in_cluster { Kubeconfig::default() } else { Kubeconfig::load(self.kubeconfig.as_deref())? };
        Settings::of(&kubeconfig, &overrides)?
            .map_or_else(|| Settings::of_pod(&overrides), |settings| Ok(Some(settings)))
    }
}
