//! A login plugin: the command that a kubeconfig's `exec` names.

use std::{io::IsTerminal, path::PathBuf, process::Stdio, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::json;
use tokio::{io::AsyncReadExt, process::Command};

use super::{
    credentials::{Credentials, header},
    kubeconfig::{Entry, document},
    tls,
};
use crate::text::{plain, quoted};

const STABLE: &str = "client.authentication.k8s.io/v1";
const BETA: &str = "client.authentication.k8s.io/v1beta1";
const MAX_OUTPUT: u64 = 1 << 20;
/// How long it may take, with a person there and with nobody.
const ATTENDED: Duration = Duration::from_secs(600);
const UNATTENDED: Duration = Duration::from_secs(30);

pub struct Plugin {
    command: PathBuf,
    arguments: Vec<String>,
    environment: Vec<(String, String)>,
    version: String,
    hint: String,
    interactive: bool,
    /// It must be interactive, and cannot be.
    lacks_terminal: bool,
    deadline: Duration,
}

impl Plugin {
    pub(super) fn new(exec: &Entry, cluster: &Entry, attended: bool) -> Result<Self, String> {
        let (command, version, mode) = (exec.text("command")?, exec.text("apiVersion")?, exec.text("interactiveMode")?);
        if command.is_empty() {
            return Err("exec has no command: name one".into());
        } else if ![STABLE, BETA].contains(&version) {
            return Err(format!("exec.apiVersion is {}: use {STABLE}", quoted(version)));
        } else if !["Never", "IfAvailable", "Always"].contains(&mode) && (!mode.is_empty() || version == STABLE) {
            return Err(format!("exec.interactiveMode is {}: use Never, IfAvailable or Always", quoted(mode)));
        }
        let interactive = attended && mode != "Never" && std::io::stdin().is_terminal();
        let mut request =
            json!({"apiVersion": version, "kind": "ExecCredential", "spec": {"interactive": interactive}});
        if exec.flag("provideClusterInfo")? {
            let told = &mut request["spec"]["cluster"];
            let fields = ["server", "tls-server-name", "insecure-skip-tls-verify", "proxy-url", "disable-compression"];
            fields.into_iter().filter(|it| cluster.has(it)).for_each(|it| told[it] = cluster.fields[it].clone());
            if let Some(authority) = cluster.content("certificate-authority")? {
                told["certificate-authority-data"] = json!(BASE64_STANDARD.encode(authority));
            }
            let is_ours = |it: &Entry| it.fields["name"] == "client.authentication.k8s.io/exec";
            told["config"] =
                json!(cluster.items("extensions")?.into_iter().find(is_ours).map(|it| it.part("extension").fields));
        }
        let variable = |it: &Entry| Ok((it.text("name")?.to_owned(), it.text("value")?.to_owned()));
        let mut environment = exec.items("env")?.iter().map(variable).collect::<Result<Vec<_>, String>>()?;
        environment.push(("KUBERNETES_EXEC_INFO".into(), request.to_string()));
        Ok(Self {
            command: if command.contains('/') { exec.folder.join(command) } else { command.into() },
            arguments: exec.texts("args")?,
            environment,
            version: version.into(),
            hint: plain(exec.text("installHint")?),
            interactive,
            lacks_terminal: mode == "Always" && !interactive,
            deadline: if attended { ATTENDED } else { UNATTENDED },
        })
    }

    pub async fn run(&self) -> Result<Credentials, String> {
        let output = tokio::time::timeout(self.deadline, self.output()).await;
        let output = output.unwrap_or_else(|_| Err(format!("gave no answer in {} seconds", self.deadline.as_secs())));
        let failed = |cause: String| format!("the login plugin {} {cause}", plain(&self.command.to_string_lossy()));
        let bytes = output.map_err(failed)?;
        self.read(&bytes).map_err(|cause| failed(format!("gave no usable credentials: {cause}")))
    }

    async fn output(&self) -> Result<Vec<u8>, String> {
        if self.lacks_terminal {
            return Err("needs a terminal: run this in one, or change its interactiveMode".into());
        }
        let failed = |error: std::io::Error| format!("cannot be run: {error}. {}", self.hint).trim_end().to_owned();
        let mut child = Command::new(&self.command)
            .args(&self.arguments)
            .envs(self.environment.iter().cloned())
            .stdin(if self.interactive { Stdio::inherit() } else { Stdio::null() })
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .map_err(failed)?;
        let mut bytes = Vec::new();
        if let Some(output) = child.stdout.take() {
            output.take(MAX_OUTPUT).read_to_end(&mut bytes).await.map_err(failed)?;
        }
        let status = child.wait().await.map_err(failed)?;
        if status.success() { Ok(bytes) } else { Err(format!("failed ({status})")) }
    }

    fn read(&self, output: &[u8]) -> Result<Credentials, String> {
        let reply = Entry { fields: document(output)?, ..Entry::default() };
        if reply.text("apiVersion")? != self.version {
            return Err(format!("it must print an ExecCredential of {}", self.version));
        }
        let status = reply.part("status");
        let (token, chain, key) =
            (status.text("token")?, status.text("clientCertificateData")?, status.text("clientKeyData")?);
        if token.is_empty() && chain.is_empty() {
            return Err("its status has neither a token nor a certificate".into());
        }
        Ok(Credentials {
            authorization: (!token.is_empty()).then(|| header("Bearer", token)).transpose()?,
            certificate: (!chain.is_empty()).then(|| tls::certified(chain.as_bytes(), key.as_bytes())).transpose()?,
            expires: status.text("expirationTimestamp")?.parse().ok(),
        })
    }
}
