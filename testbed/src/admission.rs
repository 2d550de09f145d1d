//! Other people's admission: a real mutating policy, and a real webhook whose server never answers.

use std::{net::TcpListener, time::Duration};

use serde_json::{Value, json};

use crate::{Client, RUNTIME, eventually, path_of};

const VERSION: &str = "admissionregistration.k8s.io/v1";

/// It is in force from when it is made until it is dropped.
pub struct Admission {
    admin: Client,
    objects: Vec<Value>,
    _listener: Option<TcpListener>,
}

/// `sample` is an object of the kind to act on, and in the namespace to act in.
fn scope(sample: &Value, operations: &[&str]) -> (String, Value, Value) {
    let (collection, namespace) = (path_of(sample).0, &sample["metadata"]["namespace"]);
    let rule = json!({"apiGroups": ["*"], "apiVersions": ["*"], "resources": [collection.rsplit('/').next()], "operations": operations});
    let name = format!("n{}.example.com", fastrand::u32(..));
    (name, json!([rule]), json!({"matchLabels": {"kubernetes.io/metadata.name": namespace}}))
}

fn dry_run(sample: &Value) -> String {
    format!("{}?dryRun=All", path_of(sample).0)
}

impl Admission {
    /// Applies a JSON patch, which is a CEL expression, to each write. It must change `sample`, or add to it.
    pub fn mutator(admin: &Client, sample: &Value, patch: &str) -> Self {
        let (name, rules, namespaces) = scope(sample, &["CREATE", "UPDATE"]);
        let essence = || {
            let stored = admin.must("POST", &dry_run(sample), sample);
            let metadata =
                ["name", "labels", "annotations", "finalizers"].map(|field| stored["metadata"][field].clone());
            json!([metadata, stored["subjects"], stored["roleRef"]])
        };
        let before = essence();
        let policy = json!({
            "apiVersion": VERSION, "kind": "MutatingAdmissionPolicy", "metadata": {"name": name},
            "spec": {
                "matchConstraints": {"resourceRules": rules, "namespaceSelector": namespaces}, "reinvocationPolicy": "Never",
                "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": patch}}],
            },
        });
        let binding = json!({"apiVersion": VERSION, "kind": "MutatingAdmissionPolicyBinding", "metadata": {"name": name}, "spec": {"policyName": name}});
        let objects = [policy, binding].map(|object| admin.create(&object)).into();
        eventually("the mutator is in force", || essence() != before);
        Self { admin: admin.clone(), objects, _listener: None }
    }

    /// Holds each write for `seconds`, and then fails open. `kind` is `Mutating` or `Validating`.
    pub fn dead_webhook(admin: &Client, sample: &Value, kind: &str, seconds: u32) -> Self {
        let (name, rules, namespaces) = scope(sample, &["CREATE", "UPDATE", "DELETE"]);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let webhook = json!({
            "name": name, "rules": rules, "namespaceSelector": namespaces, "failurePolicy": "Ignore", "timeoutSeconds": seconds,
            "clientConfig": {"url": format!("https://{}", listener.local_addr().unwrap())},
            "sideEffects": "None", "admissionReviewVersions": ["v1"],
        });
        let kind = format!("{kind}WebhookConfiguration");
        let objects =
            vec![admin.create(
                &json!({"apiVersion": VERSION, "kind": kind, "metadata": {"name": name}, "webhooks": [webhook]}),
            )];
        listener.set_nonblocking(true).unwrap();
        eventually("the webhook is called", || {
            let probe = async {
                tokio::time::timeout(Duration::from_millis(200), admin.send("POST", &dry_run(sample), sample)).await
            };
            RUNTIME.block_on(probe).is_err() && listener.accept().is_ok()
        });
        Self { admin: admin.clone(), objects, _listener: Some(listener) }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.objects.iter().for_each(|object| drop(self.admin.try_delete(object)));
    }
}

/// A RoleBinding that gives nobody anything.
pub fn sample_binding(namespace: &str) -> Value {
    json!({
        "apiVersion": "rbac.authorization.k8s.io/v1", "kind": "RoleBinding",
        "metadata": {"name": "sample", "namespace": namespace, "labels": {"a": "b"}, "annotations": {"a": "b"}},
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": "none"}, "subjects": [{"kind": "User", "name": "nobody"}],
    })
}

/// What a policy engine commonly does to every object.
pub const RELABEL: &str = "[has(object.metadata.labels)
    ? JSONPatch{op: 'add', path: '/metadata/labels/app.kubernetes.io~1managed-by', value: 'platform'}
    : JSONPatch{op: 'add', path: '/metadata/labels', value: {'app.kubernetes.io/managed-by': 'platform'}}]";
