//! etcd, kube-apiserver and kube-controller-manager: on loopback, on free ports, in a temporary folder.

use std::{
    collections::BTreeSet,
    io::Write,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    Client, Launch, Process, Runner, assets, eventually, free_port,
    node::{ADDRESS, HOST},
    process::Will,
};

#[derive(Clone, Default)]
pub struct PlaneOptions {
    /// Lets etcd wait for the disk, as it does in a real cluster.
    pub durable: bool,
    /// Keeps an audit log.
    pub audit: bool,
    /// In place of plain RBAC.
    pub authorization_config: Option<PathBuf>,
    pub api_server_flags: Vec<String>,
    /// Makes the pods of Deployments, which nothing then runs, and keeps quotas.
    pub workloads: bool,
    /// Serves a [`crate::node::Node`], with all controllers and the usual admission.
    pub node: bool,
}

impl PlaneOptions {
    pub fn with_shipped_audit_policy() -> Self {
        let policy = format!("--audit-policy-file={}", crate::root().join("deploy/audit-policy.yaml").display());
        Self { audit: true, api_server_flags: vec![policy], ..Self::default() }
    }
}

pub struct Plane {
    pub admin: Client,
    pub server: String,
    /// The administrator's.
    pub kubeconfig: PathBuf,
    pub assets: PathBuf,
    /// It answers etcd's JSON API.
    pub etcd_url: String,
    authority: rcgen::Certificate,
    token: String,
    api_server: Mutex<(Command, Process)>,
    etcd: Mutex<(Command, Process)>,
    _manager: Process,
    _will: Will,
    dir: TempDir,
}

/// The users and groups of Kubernetes' own programs.
const COMPONENTS: [(&str, &str); 4] = [
    ("system:kube-controller-manager", "components"),
    ("system:kube-scheduler", "components"),
    ("system:kube-proxy", "components"),
    ("system:node:node", "system:nodes"),
];

const AUDIT_POLICY: &str = r"
apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
omitManagedFields: true
rules:
- level: Request
  verbs: [create, update]
  resources: [{group: rbac.authorization.k8s.io, resources: [rolebindings, clusterrolebindings]}]
- {level: Metadata, userGroups: ['system:serviceaccounts']}
- level: Metadata
  verbs: [create, update, patch, delete, deletecollection]
  resources: [{group: rbac.authorization.k8s.io}, {group: authz.sad}, {group: '', resources: [namespaces, pods]}]
";

impl Plane {
    pub fn start(options: &PlaneOptions) -> Self {
        let assets = assets("");
        let dir = tempfile::Builder::new().prefix("sad-plane-").tempdir().unwrap();
        let will = Will::new("sleep 1; rm -rf \"$1\"", dir.path());
        let write = |name: &str, text: &str| std::fs::write(dir.path().join(name), text).unwrap();
        let command = |program: &str, flags: &str| {
            let mut command = Command::new(assets.join(program));
            command.args(flags.split_whitespace()).current_dir(dir.path());
            // Tests run many of these on few cores, so they trade memory for time. What is measured runs as it ships.
            command.envs([("GOGC", "400"), ("GOMEMLIMIT", "600MiB")].into_iter().filter(|_| !options.durable));
            command
        };
        let hosts: &[&str] = if options.node { &["127.0.0.1", ADDRESS, "10.0.0.1", HOST] } else { &["127.0.0.1"] };
        let rcgen::CertifiedKey { cert, signing_key } =
            rcgen::generate_simple_self_signed(hosts.iter().map(|host| host.to_string()).collect::<Vec<_>>()).unwrap();
        let token: String = rcgen::KeyPair::generate().unwrap().public_key_raw()[1..25]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        let accounts = rcgen::KeyPair::generate().unwrap();
        write("tls.crt", &cert.pem());
        write("tls.key", &signing_key.serialize_pem());
        write("accounts.key", &accounts.serialize_pem());
        write("accounts.pub", &accounts.public_key_pem());
        let components = COMPONENTS.map(|(user, group)| format!("{token}-{user},{user},{user},{group}\n"));
        write("tokens.csv", &format!("{token},admin,admin,system:masters\n{}", components.concat()));
        write("audit.yaml", AUDIT_POLICY);

        let [port, client, peer] = [(); 3].map(|()| free_port());
        let (server, client, peer) = (
            format!("https://127.0.0.1:{port}"),
            format!("http://127.0.0.1:{client}"),
            format!("http://127.0.0.1:{peer}"),
        );
        let etcd = format!(
            "--data-dir=etcd --listen-client-urls={client} --advertise-client-urls={client} --listen-peer-urls={peer}
            --initial-advertise-peer-urls={peer} --initial-cluster=default={peer} --log-level=warn --unsafe-no-fsync={}",
            !options.durable
        );
        let mut etcd = command("etcd", &etcd);
        let store = Process::spawn(&mut etcd, &dir.path().join("etcd.log"));
        let (reach, controllers) = match options.node {
            false => (
                "--bind-address=127.0.0.1 --advertise-address=127.0.0.1 --endpoint-reconciler-type=none --disable-admission-plugins=ServiceAccount".into(),
                format!(
                    "--controllers=namespace,garbagecollector,clusterrole-aggregation,serviceaccount-token{}",
                    if options.workloads { ",deployment,replicaset,resourcequota" } else { "" }
                ),
            ),
            true => (
                format!("--advertise-address={ADDRESS} --kubelet-preferred-address-types=InternalIP"),
                "--flex-volume-plugin-dir=flex".into(),
            ),
        };
        let mut api_server = command(
            "kube-apiserver",
            &format!(
                "--etcd-servers={client} --cert-dir=. --tls-cert-file=tls.crt --tls-private-key-file=tls.key --secure-port={port}
                --token-auth-file=tokens.csv {reach}
                --service-cluster-ip-range=10.0.0.0/16 --service-account-key-file=accounts.pub
                --service-account-signing-key-file=accounts.key --service-account-issuer={server} {}",
                if options.audit { "--audit-policy-file=audit.yaml --audit-log-path=audit.log --audit-log-maxsize=100000" } else { "" }
            ),
        );
        api_server.arg(
            options
                .authorization_config
                .as_ref()
                .map_or(format!("--authorization-mode={}RBAC", if options.node { "Node," } else { "" }), |path| {
                    format!("--authorization-config={}", path.display())
                }),
        );
        api_server.args(&options.api_server_flags);
        let admin = Client::new(&server, vec![cert.der().to_vec()], &token);
        let running = launch(&mut api_server, dir.path(), &admin);

        let kubeconfig = write_kubeconfig(dir.path(), &server, &json!({"token": token}));
        // As in a real cluster, each of its controllers has an identity of its own, and none is an administrator.
        let flags = format!(
            "--secure-port=0 --leader-elect=false {controllers} --kube-api-qps=200 --use-service-account-credentials
            --root-ca-file=tls.crt --service-account-private-key-file=accounts.key"
        );
        let manager = Process::spawn(
            command("kube-controller-manager", &flags).arg("--kubeconfig").arg(write_kubeconfig(
                dir.path(),
                &server,
                &json!({"token": format!("{token}-system:kube-controller-manager")}),
            )),
            &dir.path().join("manager.log"),
        );
        let edit = "/apis/rbac.authorization.k8s.io/v1/clusterroles/admin";
        eventually("roles are aggregated", || {
            admin.must("GET", edit, &Value::Null)["rules"].to_string().contains("pods/log")
        });
        Self {
            admin,
            server,
            kubeconfig,
            assets,
            etcd_url: client,
            authority: cert,
            token,
            api_server: Mutex::new((api_server, running)),
            etcd: Mutex::new((etcd, store)),
            _manager: manager,
            _will: will,
            dir,
        }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// A path in the plane's folder that nothing else has.
    pub fn scratch(&self, name: &str) -> PathBuf {
        scratch(self.dir(), name)
    }

    /// Kills the API server, does something, and starts it again.
    pub fn restart_api_server(&self, meanwhile: impl FnOnce()) {
        let (command, process) = &mut *self.api_server.lock().unwrap();
        process.kill();
        meanwhile();
        *process = launch(command, self.dir(), &self.admin);
    }

    /// Copies etcd's data as it is at one instant, as a snapshot of its disk would.
    pub fn snapshot(&self) -> PathBuf {
        let (snapshot, (_, etcd)) = (self.scratch("snapshot"), &*self.etcd.lock().unwrap());
        etcd.signal("STOP");
        eventually("etcd has stopped", || etcd.is_stopped());
        assert!(Command::new("cp").arg("-a").arg(self.dir().join("etcd")).arg(&snapshot).status().unwrap().success());
        etcd.signal("CONT");
        snapshot
    }

    /// Takes etcd back to a snapshot, revision and all, while the API server is stopped.
    pub fn restore(&self, snapshot: &Path) {
        self.restart_api_server(|| {
            let (command, etcd) = &mut *self.etcd.lock().unwrap();
            etcd.kill();
            std::fs::remove_dir_all(self.dir().join("etcd")).unwrap();
            std::fs::rename(snapshot, self.dir().join("etcd")).unwrap();
            *etcd = Process::spawn(command, &self.dir().join("etcd.log"));
        });
    }

    pub fn signal_api_server(&self, name: &str) {
        self.api_server.lock().unwrap().1.signal(name);
    }

    pub fn token(&self, namespace: &str, account: &str) -> String {
        let request = json!({"apiVersion": "authentication.k8s.io/v1", "kind": "TokenRequest", "spec": {"expirationSeconds": 604_800}});
        let reply = self.admin.must(
            "POST",
            &format!("/api/v1/namespaces/{namespace}/serviceaccounts/{account}/token"),
            &request,
        );
        reply["status"]["token"].as_str().unwrap().into()
    }

    pub fn client(&self, token: &str) -> Client {
        Client::new(&self.server, vec![self.authority.der().to_vec()], token)
    }

    /// `user` is a kubeconfig's user entry.
    pub fn kubeconfig_for(&self, server: &str, user: &Value) -> PathBuf {
        write_kubeconfig(self.dir(), server, user)
    }

    /// A kubeconfig that needs no other file, as text.
    pub fn portable_kubeconfig(&self, user: &Value) -> String {
        let mut config: Value =
            serde_json::from_slice(&std::fs::read(self.kubeconfig_for(&self.server, user)).unwrap()).unwrap();
        let authority = k8s_openapi::ByteString(self.authority.pem().into_bytes());
        config["clusters"][0]["cluster"] = json!({"server": self.server, "certificate-authority-data": authority});
        config.to_string()
    }

    /// A kubeconfig that acts as `user`.
    pub fn kubeconfig_as(&self, user: &str) -> PathBuf {
        self.kubeconfig_for(&self.server, &json!({"token": self.token, "as": user}))
    }

    /// The same, with what an authenticator would add as `extra`.
    pub fn kubeconfig_with_extra(&self, user: &str, extra: &Value) -> PathBuf {
        self.kubeconfig_for(&self.server, &json!({"token": self.token, "as": user, "as-user-extra": extra}))
    }

    /// `user` is one of [`COMPONENTS`].
    pub(crate) fn kubeconfig_of_component(&self, user: &str) -> PathBuf {
        self.kubeconfig_for(&self.server, &json!({"token": format!("{}-{user}", self.token)}))
    }

    /// Whether this Kubernetes is older than `1.MINOR`, which brought `feature`. If it is, the test's output says so,
    /// even when the test passes.
    pub fn lacks(&self, feature: &str, minor: u32) -> bool {
        let version = self.admin.must("GET", "/version", &Value::Null);
        let ours: u32 = version["minor"].as_str().unwrap().parse().unwrap();
        static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let line = format!("not tested in {test}: Kubernetes 1.{ours} has no {feature}\n");
        if ours < minor && SAID.lock().unwrap().insert(line.clone()) {
            // `eprintln!` would be captured.
            std::io::stderr().write_all(line.as_bytes()).unwrap();
        }
        ours < minor
    }

    pub fn lacks_mutating_policies(&self) -> bool {
        self.lacks("MutatingAdmissionPolicy", 36)
    }

    /// Runs a program as the administrator.
    pub fn runner(&self, program: impl Into<PathBuf>) -> Runner {
        Runner::new(program).env("KUBECONFIG", &self.kubeconfig).env("KUBECACHEDIR", self.dir().join("cache"))
    }

    pub fn kubectl(&self) -> Runner {
        self.runner(self.assets.join("kubectl"))
    }

    /// Prepares to run the controller as its own service account. `sad` must be installed.
    pub fn launch(&self, sad: impl Into<PathBuf>) -> Launch<'_> {
        Launch::new(self, sad.into(), "run", ["sad-system", "sad"])
    }

    pub fn launch_relay(&self, sad: impl Into<PathBuf>) -> Launch<'_> {
        Launch::new(self, sad.into(), "relay", ["sad-relay", "sad-relay"])
    }

    /// The audit log so far.
    pub fn audit(&self) -> Vec<Value> {
        let text = std::fs::read_to_string(self.dir().join("audit.log")).unwrap();
        text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }
}

fn launch(command: &mut Command, dir: &Path, admin: &Client) -> Process {
    let mut process = Process::spawn(command, &dir.join("apiserver.log"));
    eventually("the API server is ready", || {
        assert!(process.exit_code().is_none(), "the API server stopped:\n{}", process.log());
        admin.call("GET", "/readyz", &Value::Null).is_ok()
    });
    process
}

fn scratch(dir: &Path, name: &str) -> PathBuf {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    dir.join(format!("{}-{name}", NEXT.fetch_add(1, Ordering::Relaxed)))
}

fn write_kubeconfig(dir: &Path, server: &str, user: &Value) -> PathBuf {
    let config = json!({
        "apiVersion": "v1", "kind": "Config", "current-context": "sad",
        "clusters": [{"name": "sad", "cluster": {"server": server, "certificate-authority": dir.join("tls.crt")}}],
        "users": [{"name": "sad", "user": user}],
        "contexts": [{"name": "sad", "context": {"cluster": "sad", "user": "sad"}}],
    });
    let path = scratch(dir, "kubeconfig");
    std::fs::write(&path, config.to_string()).unwrap();
    path
}
