//! A namespace of a test's own, and the means to act in it.
//!
//! In every text given to a scene, `$` stands for its namespace. That keeps apart the users and cluster-wide objects of
//! tests that share a control plane.

use std::{
    sync::{
        Arc, LazyLock, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

use jiff::Timestamp;
use serde_json::{Value, json};
use testbed::{Client, Controller, Launch, Plane, PlaneOptions, Runner, eventually, wait_for};

pub const SAD: &str = env!("CARGO_BIN_EXE_sad");
pub const DELEGATIONS: &str = "/apis/authz.sad/v1alpha1/subjectaccessdelegations";
pub const OURS: &str = "app.kubernetes.io/managed-by=sad";

const KINDS: [&str; 8] = [
    "notifiers",
    "subjectaccessdelegations",
    "delegationapprovals",
    "delegationpolicies",
    "clusters",
    "teams",
    "workspaces",
    "workspacetypes",
];

static SHARED: LazyLock<(Arc<Plane>, Controller)> = LazyLock::new(|| {
    let plane = installed();
    let controller = plane.launch(SAD).start();
    (plane, controller)
});
static SPARE: Mutex<Vec<Arc<Plane>>> = Mutex::new(Vec::new());

fn installed() -> Arc<Plane> {
    let plane = Plane::start(&PlaneOptions { audit: true, ..PlaneOptions::default() });
    plane.runner(SAD).run("install --no-deployment").ok();
    Arc::new(plane)
}

pub struct Scene {
    pub plane: Arc<Plane>,
    pub admin: Client,
    pub ns: String,
    reusable: bool,
}

impl Scene {
    /// Beside other tests, with a controller running.
    pub fn shared() -> Self {
        Self::on(SHARED.0.clone())
    }

    /// With a control plane to itself, on which sad is installed and no controller runs.
    pub fn alone() -> Self {
        let spare = SPARE.lock().unwrap().pop();
        let mut scene = Self::on(spare.unwrap_or_else(installed));
        scene.reusable = true;
        scene
    }

    /// The same, for a test that leaves the control plane unfit for another.
    pub fn disposable() -> Self {
        let mut scene = Self::alone();
        scene.reusable = false;
        scene
    }

    /// On a new control plane, with nothing installed.
    pub fn bare() -> Self {
        Self::on(Arc::new(Plane::start(&PlaneOptions::default())))
    }

    pub fn on(plane: Arc<Plane>) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(100);
        let scene = Self {
            admin: plane.admin.clone(),
            plane,
            ns: format!("t{}", NEXT.fetch_add(1, Ordering::Relaxed)),
            reusable: false,
        };
        scene.namespace("$");
        scene
    }

    /// The same namespace, on another control plane.
    pub fn elsewhere(&self) -> Self {
        let mut other = Self::disposable();
        other.ns.clone_from(&self.ns);
        other.namespace("$");
        other
    }

    pub fn is_alone(&self) -> bool {
        LazyLock::get(&SHARED).is_none_or(|(plane, _)| !Arc::ptr_eq(plane, &self.plane))
    }

    /// The controller of a shared scene.
    pub fn controller(&self) -> &'static Controller {
        &SHARED.1
    }

    pub fn launch(&self) -> Launch<'_> {
        self.plane.launch(SAD)
    }

    /// The relay of the shared scenes. It starts when it is first asked for.
    pub fn relay(&self) -> &'static Controller {
        static RELAY: LazyLock<Controller> =
            LazyLock::new(|| SHARED.0.launch_relay(SAD).with("--log-level debug").start());
        &RELAY
    }

    pub fn launch_relay(&self) -> Launch<'_> {
        self.plane.launch_relay(SAD)
    }

    pub fn text(&self, text: &str) -> String {
        text.replace('$', &self.ns)
    }

    pub fn yaml(&self, text: &str) -> Value {
        testbed::yaml(&self.text(text))
    }

    pub fn sad(&self) -> Runner {
        self.plane.runner(SAD)
    }

    pub fn sad_as(&self, user: &str) -> Runner {
        self.sad().env("KUBECONFIG", self.plane.kubeconfig_as(&self.text(user)))
    }

    pub fn user(&self, name: &str) -> Client {
        self.admin.acting_as(&self.text(name), &[])
    }

    /// Fills in `apiVersion` and `metadata`. `name` is `NAME`, `NAMESPACE/NAME`, or `/NAME` outside any namespace.
    pub fn object(&self, kind: &str, name: &str, body: &str) -> Value {
        let version = match kind {
            "Role" | "ClusterRole" | "RoleBinding" | "ClusterRoleBinding" => "rbac.authorization.k8s.io/v1",
            "Deployment" => "apps/v1",
            "Job" => "batch/v1",
            "Namespace" | "Node" | "Pod" | "Service" | "Secret" | "ServiceAccount" | "Endpoints" | "ConfigMap" => "v1",
            _ => "authz.sad/v1alpha1",
        };
        let (mut object, name) = (self.yaml(body), self.text(name));
        let (namespace, name) = name.split_once('/').unwrap_or((&self.ns, &name));
        (object["apiVersion"], object["kind"], object["metadata"]["name"]) = (version.into(), kind.into(), name.into());
        if !namespace.is_empty() {
            object["metadata"]["namespace"] = namespace.into();
        }
        object
    }

    #[track_caller]
    pub fn create(&self, kind: &str, name: &str, body: &str) -> Value {
        self.admin.create(&self.object(kind, name, body))
    }

    /// A namespace with the Role `reader`, which may get pods.
    pub fn namespace(&self, name: &str) -> Value {
        let namespace = self.create("Namespace", &format!("/{name}"), "{}");
        self.role(&format!("{name}/reader"), "get", "pods");
        namespace
    }

    /// A ClusterRole if `name` starts with a slash.
    pub fn role(&self, name: &str, verbs: &str, resources: &str) -> Value {
        let rules = format!("rules: [{{apiGroups: ['*'], verbs: [{verbs}], resources: [{resources}]}}]");
        self.create(if name.starts_with('/') { "ClusterRole" } else { "Role" }, name, &rules)
    }

    /// `role` is `KIND/NAME`. A ClusterRoleBinding if `name` starts with a slash.
    pub fn bind(&self, name: &str, role: &str, subject: &str) -> Value {
        let (kind, role) = role.split_once('/').unwrap();
        let body = format!(
            "{{roleRef: {{apiGroup: rbac.authorization.k8s.io, kind: {kind}, name: '{role}'}}, subjects: [{subject}]}}"
        );
        self.create(if name.starts_with('/') { "ClusterRoleBinding" } else { "RoleBinding" }, name, &body)
    }

    /// Gives a user rules of their own: in the namespace, or with a slash before `name`, cluster-wide.
    pub fn empower(&self, name: &str, user: &str, rules: &str) {
        let kind = if name.starts_with('/') { "ClusterRole" } else { "Role" };
        let role = self.create(kind, name, &format!("rules: [{rules}]"));
        self.bind(
            name,
            &format!("{kind}/{}", role["metadata"]["name"].as_str().unwrap()),
            &format!("{{kind: User, name: '{user}'}}"),
        );
        let rule = &role["rules"][0];
        let attributes = json!({
            "namespace": role["metadata"]["namespace"], "verb": rule["verbs"][0], "group": rule["apiGroups"][0],
            "resource": rule["resources"][0], "name": rule["resourceNames"][0],
        });
        let question = json!({"user": self.text(user), "resourceAttributes": attributes});
        eventually("the rights work", || self.admin.review(&question)["allowed"] == true);
    }

    /// Makes `$-owner` the namespace's admin, and nothing more.
    pub fn owner(&self) -> Client {
        self.bind("owner", "ClusterRole/admin", "{kind: User, name: $-owner}");
        self.allowed("$-owner create subjectaccessdelegations.authz.sad");
        self.user("$-owner")
    }

    /// Lets a user create and patch delegations in the namespace, without being a requester, and nothing more.
    pub fn patcher(&self, user: &str) -> Client {
        let rule = "{apiGroups: [authz.sad], resources: [subjectaccessdelegations], verbs: [patch, create, get, list]}";
        self.empower(&format!("patcher-{user}"), user, rule);
        self.user(user)
    }

    /// An object that a trigger can watch.
    pub fn thing(&self, kind: &str, name: &str) -> Value {
        let pod = "{containers: [{name: main, image: none}], restartPolicy: Never}";
        let body = match kind {
            "Pod" => format!("spec: {pod}"),
            "Job" => format!("spec: {{template: {{spec: {pod}}}}}"),
            "Service" => "spec: {clusterIP: None}".into(),
            "Secret" => "stringData: {password: hunter2}".into(),
            "Deployment" => "spec: {selector: {matchLabels: {a: b}}, template: {metadata: {labels: {a: b}}, spec: {containers: [{name: main, image: none}]}}}".into(),
            _ => "{}".into(),
        };
        self.create(kind, &if kind == "Node" { format!("/{name}") } else { name.into() }, &body)
    }

    #[track_caller]
    pub fn patch(&self, object: &Value, patch: &str) -> Value {
        self.admin.patch(object, &self.yaml(patch))
    }

    /// Changes an object in a way that means nothing.
    pub fn poke(&self, object: &Value) {
        self.admin.patch(object, &json!({"metadata": {"annotations": {"poked": Timestamp::now()}}}));
    }

    /// A delegation of `reader` to `$-NAME` from now on, with `overlay` laid over its spec.
    pub fn delegation(&self, name: &str, overlay: &str) -> Value {
        let user = name.rsplit('/').next().unwrap();
        let base = format!(
            "spec: {{originSubject: {{kind: Role, name: reader}}, destinationSubjects: [{{kind: User, name: $-{user}}}], triggers: [{{kind: Time, value: now}}]}}"
        );
        let mut delegation = self.object("SubjectAccessDelegation", name, &base);
        let spec = delegation["spec"].as_object_mut().unwrap();
        spec.extend(self.yaml(overlay).as_object().unwrap().clone());
        if !["deletionTriggers", "deletionTime", "maxDuration", "notAfter"]
            .iter()
            .any(|field| spec.contains_key(*field))
        {
            spec.insert("deletionTime".into(), "1h".into());
        }
        delegation
    }

    /// Creates it, and does not wait.
    #[track_caller]
    pub fn submit(&self, name: &str, overlay: &str) -> Value {
        self.admin.create(&self.delegation(name, overlay))
    }

    /// Creates it, and waits until the controller has acted on it.
    #[track_caller]
    pub fn lend(&self, name: &str, overlay: &str) -> Value {
        let delegation = self.submit(name, overlay);
        // A window that an event closes is first stored as waiting, and only then granted.
        self.until(&delegation, "it is acted on", |status| {
            status["phase"] != "Waiting" || status["windowStart"].is_null() || !condition(status, "Stalled").is_null()
        });
        delegation
    }

    /// Merges `patch` into the spec, and waits until the controller has acted on it.
    #[track_caller]
    pub fn edit(&self, delegation: &Value, patch: &str) -> Value {
        self.patch(delegation, &format!("spec: {patch}"));
        self.status(delegation)
    }

    /// Its status, once that is of the current spec.
    #[track_caller]
    pub fn status(&self, object: &Value) -> Value {
        self.until(object, "it is observed", |_| true)
    }

    #[track_caller]
    pub fn until(&self, object: &Value, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let mut last = Witness(Value::Null);
        wait_for(&format!("{}: {what}", object["metadata"]["name"]), || {
            last.0 = self.admin.reread(object).unwrap();
            let status = &last.0["status"];
            (status["observedGeneration"] == last.0["metadata"]["generation"] && holds(status)).then(|| status.clone())
        })
    }

    #[track_caller]
    pub fn phase(&self, object: &Value, phase: &str) -> Value {
        self.until(object, phase, |status| status["phase"] == phase)
    }

    /// Waits for a condition with this reason, and returns its message.
    #[track_caller]
    pub fn reason(&self, object: &Value, kind: &str, reason: &str) -> String {
        let status = self.until(object, reason, |status| condition(status, kind)["reason"] == reason);
        condition(&status, kind)["message"].as_str().unwrap_or_default().into()
    }

    /// The bindings that carry its UID.
    pub fn copies(&self, delegation: &Value) -> Vec<Value> {
        self.admin.bindings(&format!("authz.sad/owner-uid={}", delegation["metadata"]["uid"].as_str().unwrap()))
    }

    /// `question` is `WHO`, then optionally `VERB RESOURCE` (get pods), then optionally a namespace (`$`; `*` is the
    /// whole cluster).
    pub fn can(&self, question: &str) -> bool {
        let question = self.text(question);
        let (who, what, namespace) = match question.split(' ').collect::<Vec<_>>()[..] {
            [who] => (who, "get pods".into(), &*self.ns),
            [who, namespace] => (who, "get pods".into(), namespace),
            [who, verb, resource] => (who, format!("{verb} {resource}"), &*self.ns),
            [who, verb, resource, namespace] => (who, format!("{verb} {resource}"), namespace),
            _ => panic!("{question}"),
        };
        self.admin.allows(who, &what, namespace.trim_start_matches('*'))
    }

    #[track_caller]
    pub fn allowed(&self, question: &str) {
        eventually(&format!("{question} is allowed"), || self.can(question));
    }

    #[track_caller]
    pub fn denied(&self, question: &str) {
        eventually(&format!("{question} is denied"), || !self.can(question));
    }

    /// Returns once the controller has seen every earlier change to objects of `kind`, and has acted on it.
    pub fn barrier(&self, kind: &str) {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("barrier-{}", NEXT.fetch_add(1, Ordering::Relaxed));
        let sentinel = self.lend(&name, &format!("{{triggers: [{{kind: Add{kind}, value: {name}}}]}}"));
        self.thing(kind, &name);
        self.phase(&sentinel, "Active");
    }

    /// The messages of the Events about an object that have this reason.
    pub fn events(&self, object: &Value, reason: &str) -> Vec<Value> {
        let filter = format!("involvedObject.uid={},reason={reason}", object["metadata"]["uid"].as_str().unwrap());
        self.admin.list(&format!("/api/v1/events?fieldSelector={filter}"))
    }

    /// Deletes a delegation as if by force.
    pub fn destroy(&self, delegation: &Value) {
        let _ = self.admin.try_delete(delegation);
        let _ = self.admin.try_patch(delegation, &json!({"metadata": {"finalizers": null}}));
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        if self.reusable && !std::thread::panicking() {
            for kind in KINDS {
                self.admin
                    .list(&format!("/apis/authz.sad/v1alpha1/{kind}"))
                    .iter()
                    .for_each(|object| self.destroy(object));
            }
            self.admin.bindings(OURS).iter().for_each(|binding| self.destroy(binding));
            let _ = self.admin.call(
                "DELETE",
                "/apis/coordination.k8s.io/v1/namespaces/sad-system/leases/sad",
                &Value::Null,
            );
            let _ = self.admin.call("DELETE", "/api/v1/namespaces/sad-system/configmaps/sad-quarantine", &Value::Null);
            SPARE.lock().unwrap().push(self.plane.clone());
        }
    }
}

/// Shows what a wait last saw, if it fails.
struct Witness(Value);

impl Drop for Witness {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("last seen: {}", self.0["status"]);
        }
    }
}

pub fn condition<'a>(status: &'a Value, kind: &str) -> &'a Value {
    status["conditions"].as_array().and_then(|all| all.iter().find(|it| it["type"] == kind)).unwrap_or(&Value::Null)
}

pub fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a time")).parse().unwrap()
}

/// Runs `act` while `nuisance` is done over and over, by several threads.
pub fn amid<T>(nuisance: impl Fn(usize) + Sync, act: impl FnOnce() -> T) -> T {
    let (count, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !stop.load(Ordering::Relaxed) {
                    nuisance(count.fetch_add(1, Ordering::Relaxed));
                }
            });
        }
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            eventually("the nuisance has begun", || count.load(Ordering::Relaxed) > 6);
            act()
        }));
        stop.store(true, Ordering::Relaxed);
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

pub fn in_seconds(seconds: u64) -> Timestamp {
    Timestamp::now() + Duration::from_secs(seconds)
}

/// Waits until the clock is past `at`.
pub fn pass(at: Timestamp) {
    eventually("the time has come", || Timestamp::now() > at);
}
