//! A bare client of the API server: JSON in, JSON out.

use futures::{Stream, StreamExt};
use http::{Request, header};
use http_body_util::BodyExt;
use kube::client::Body;
use serde_json::{Value, json};

use crate::RUNTIME;

#[derive(Clone)]
pub struct Client {
    pub(crate) inner: kube::Client,
    /// The user and groups to impersonate.
    persona: Option<(String, Vec<String>)>,
}

#[derive(Debug)]
pub struct Refusal {
    /// 0 if there was no reply.
    pub code: u16,
    pub message: String,
}

/// The path of an object's collection, and its own.
pub fn path_of(object: &Value) -> (String, String) {
    let (version, kind) = (object["apiVersion"].as_str().unwrap(), object["kind"].as_str().unwrap().to_lowercase());
    let plural = match kind.strip_suffix('y') {
        Some(stem) => format!("{stem}ies"),
        None if kind.ends_with('s') => kind,
        None => format!("{kind}s"),
    };
    let scope = object["metadata"]["namespace"]
        .as_str()
        .map(|namespace| format!("/namespaces/{namespace}"))
        .unwrap_or_default();
    let all = format!("/{}/{version}{scope}/{plural}", if version.contains('/') { "apis" } else { "api" });
    let one = format!("{all}/{}", object["metadata"]["name"].as_str().unwrap_or_default());
    (all, one)
}

impl Client {
    pub fn new(server: &str, authority: Vec<Vec<u8>>, token: &str) -> Self {
        let mut config = kube::Config::new(server.parse().unwrap());
        (config.root_cert, config.auth_info.token, config.default_retry) = (Some(authority), Some(token.into()), false);
        let _runtime = RUNTIME.enter();
        Self { inner: config.try_into().unwrap(), persona: None }
    }

    pub fn from_kubeconfig(path: &std::path::Path) -> Self {
        let kubeconfig = kube::config::Kubeconfig::read_from(path).unwrap();
        let inner = RUNTIME.block_on(async {
            kube::Config::from_custom_kubeconfig(kubeconfig, &Default::default()).await.unwrap().try_into().unwrap()
        });
        Self { inner, persona: None }
    }

    pub fn acting_as(&self, user: &str, groups: &[&str]) -> Self {
        Self {
            inner: self.inner.clone(),
            persona: Some((user.into(), groups.iter().map(|group| (*group).into()).collect())),
        }
    }

    /// `PATCH` is a merge patch, or with an array, a JSON patch. `APPLY` is a server-side apply.
    pub async fn send(&self, method: &str, path: &str, body: &Value) -> Result<Value, Refusal> {
        let content = match method {
            "PATCH" if body.is_array() => "application/json-patch+json",
            "PATCH" => "application/merge-patch+json",
            "APPLY" => "application/apply-patch+yaml",
            _ => "application/json",
        };
        let method = if method == "APPLY" { "PATCH" } else { method };
        let mut request = Request::builder().method(method).uri(path).header(header::CONTENT_TYPE, content);
        if let Some((user, groups)) = &self.persona {
            request = groups.iter().fold(request.header("Impersonate-User", user), |request, group| {
                request.header("Impersonate-Group", group)
            });
        }
        let body = if body.is_null() { Vec::new() } else { serde_json::to_vec(body).unwrap() };
        let silent = |error: kube::Error| Refusal { code: 0, message: error.to_string() };
        let response = self.inner.send(request.body(Body::from(body)).unwrap()).await.map_err(silent)?;
        let code = response.status().as_u16();
        let bytes = response.into_body().collect().await.map_err(silent)?.to_bytes();
        let reply: Value =
            serde_json::from_slice(&bytes).unwrap_or_else(|_| json!({"message": String::from_utf8_lossy(&bytes)}));
        if code < 300 {
            Ok(reply)
        } else {
            Err(Refusal { code, message: reply["message"].as_str().unwrap_or_default().into() })
        }
    }

    /// The events of a watch. `path` holds its whole query.
    pub async fn watch(&self, path: &str) -> impl Stream<Item = Value> + use<> {
        let lines = futures::AsyncBufReadExt::lines(
            self.inner.request_stream(Request::get(path).body(Vec::new()).unwrap()).await.unwrap(),
        );
        lines.filter_map(async |line| serde_json::from_str(&line.ok()?).ok())
    }

    /// Fetches a whole list in one request, and does not decode it.
    pub async fn download(&self, path: &str) {
        self.inner.request_text(Request::get(path).body(Vec::new()).unwrap()).await.unwrap();
    }

    pub fn call(&self, method: &str, path: &str, body: &Value) -> Result<Value, Refusal> {
        // A kind is unreadable for a moment after it is defined, or first asked for.
        crate::wait_for("the API server's cache is filled", || {
            Some(RUNTIME.block_on(self.send(method, path, body)))
                .filter(|reply| !reply.as_ref().is_err_and(|it| it.message.contains("(re)initializing")))
        })
    }

    #[track_caller]
    pub fn must(&self, method: &str, path: &str, body: &Value) -> Value {
        match self.call(method, path, body) {
            Ok(reply) => reply,
            Err(refusal) => panic!("{method} {path}: {refusal:?}"),
        }
    }

    pub fn try_create(&self, object: &Value) -> Result<Value, Refusal> {
        self.call("POST", &format!("{}?fieldValidation=Strict", path_of(object).0), object)
    }

    #[track_caller]
    pub fn create(&self, object: &Value) -> Value {
        self.must("POST", &format!("{}?fieldValidation=Strict", path_of(object).0), object)
    }

    /// The object as it is now, or `None` if it is gone.
    #[track_caller]
    pub fn reread(&self, object: &Value) -> Option<Value> {
        match self.call("GET", &path_of(object).1, &Value::Null) {
            Err(Refusal { code: 404, .. }) => None,
            other => Some(other.unwrap()),
        }
    }

    pub fn try_patch(&self, object: &Value, patch: &Value) -> Result<Value, Refusal> {
        let subresource = if patch.get("status").is_some() { "/status" } else { "" };
        self.call("PATCH", &format!("{}{subresource}", path_of(object).1), patch)
    }

    /// A patch that holds `status` goes to that subresource.
    #[track_caller]
    pub fn patch(&self, object: &Value, patch: &Value) -> Value {
        self.try_patch(object, patch).unwrap()
    }

    /// A server-side apply that takes over any field in conflict.
    pub fn try_apply(&self, object: &Value, manager: &str) -> Result<Value, Refusal> {
        self.call("APPLY", &format!("{}?fieldManager={manager}&force=true", path_of(object).1), object)
    }

    pub fn try_delete(&self, object: &Value) -> Result<Value, Refusal> {
        self.call("DELETE", &path_of(object).1, &json!({"gracePeriodSeconds": 0, "propagationPolicy": "Background"}))
    }

    #[track_caller]
    pub fn delete(&self, object: &Value) {
        self.try_delete(object).unwrap();
    }

    /// Each item has its `apiVersion` and `kind`.
    #[track_caller]
    pub fn list(&self, path: &str) -> Vec<Value> {
        let mut list = self.must("GET", path, &Value::Null);
        let (version, kind) =
            (list["apiVersion"].clone(), list["kind"].as_str().unwrap().trim_end_matches("List").to_owned());
        let mut items: Vec<Value> = serde_json::from_value(list["items"].take()).unwrap_or_default();
        for item in &mut items {
            (item["apiVersion"], item["kind"]) = (version.clone(), kind.as_str().into());
        }
        items
    }

    /// RoleBindings, then ClusterRoleBindings.
    pub fn bindings(&self, selector: &str) -> Vec<Value> {
        let list = |plural| self.list(&format!("/apis/rbac.authorization.k8s.io/v1/{plural}?labelSelector={selector}"));
        [list("rolebindings"), list("clusterrolebindings")].concat()
    }

    /// Asks the authorizer. `who` is a user, or `group:NAME`. `what` is such as `get pods/log` or
    /// `patch deployments.apps`. An empty `namespace` is the whole cluster.
    #[track_caller]
    pub fn allows(&self, who: &str, what: &str, namespace: &str) -> bool {
        let (verb, resource) = what.split_once(' ').unwrap();
        let (resource, subresource) = resource.split_once('/').unwrap_or((resource, ""));
        let (resource, group) = resource.split_once('.').unwrap_or((resource, ""));
        let mut spec = who
            .strip_prefix("group:")
            .map_or_else(|| json!({"user": who}), |group| json!({"user": "a-member", "groups": [group]}));
        spec["resourceAttributes"] = json!({"namespace": namespace, "verb": verb, "group": group, "resource": resource, "subresource": subresource});
        self.review(&spec)["allowed"] == true
    }

    /// The status of a SubjectAccessReview.
    #[track_caller]
    pub fn review(&self, spec: &Value) -> Value {
        let review = json!({"apiVersion": "authorization.k8s.io/v1", "kind": "SubjectAccessReview", "spec": spec});
        self.must("POST", &path_of(&review).0, &review)["status"].take()
    }
}
