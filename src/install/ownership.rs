//! Team ownership's registration with the API server. Its settings stand on it as annotations, which is where the
//! controller, and the next `sad install`, read them.

use serde_json::{Value, json};

use super::{object, roles};
use crate::{
    api::HOME_NAMESPACE,
    engine::access::{EXEMPT_GROUPS, EXEMPT_USERS},
};

/// Of the ValidatingWebhookConfiguration.
pub const NAME: &str = "sad-team-ownership";
/// Of the Service, and of the Secret that holds the certificates.
pub const SECRET: &str = "sad-webhook";
pub const PATH: &str = "/team-ownership";
pub const PORT: u16 = 8443;

#[derive(Clone, Debug, PartialEq)]
pub struct Ownership {
    /// Each `PLURAL`, or `PLURAL.GROUP`.
    pub resources: Vec<String>,
    /// Empty for all but the system's.
    pub namespaces: Vec<String>,
    pub label: String,
    pub admin_groups: Vec<String>,
    /// Where the controller is, if it runs outside the cluster.
    pub url: Option<String>,
}

impl Default for Ownership {
    fn default() -> Self {
        Self {
            resources: Vec::new(),
            namespaces: Vec::new(),
            label: "team".into(),
            admin_groups: vec!["kubeadm:cluster-admins".into()],
            url: None,
        }
    }
}

pub fn service_host() -> String {
    format!("{SECRET}.{HOME_NAMESPACE}.svc")
}

/// Writes out the group of a built-in resource. A name that would match nothing is refused, since it would guard nothing.
pub fn resource(text: &str) -> Result<String, String> {
    const BUILT_IN: [(&str, &str); 8] = [
        (
            "",
            "pods services configmaps secrets serviceaccounts endpoints persistentvolumeclaims persistentvolumes replicationcontrollers resourcequotas limitranges namespaces nodes",
        ),
        ("apps", "deployments statefulsets daemonsets replicasets"),
        ("batch", "jobs cronjobs"),
        ("autoscaling", "horizontalpodautoscalers"),
        ("policy", "poddisruptionbudgets"),
        ("networking.k8s.io", "ingresses networkpolicies"),
        ("rbac.authorization.k8s.io", "roles rolebindings"),
        ("authz.sad", "subjectaccessdelegations"),
    ];
    let (plural, group) = text
        .split_once('/')
        .map_or_else(|| text.split_once('.').unwrap_or((text, "")), |(group, plural)| (plural, group));
    let known =
        BUILT_IN.iter().find(|(_, plurals)| plurals.split(' ').any(|known| known == plural)).map(|(group, _)| *group);
    let group =
        if group.is_empty() { known.ok_or("write it as PLURAL.GROUP, such as deployments.apps")? } else { group };
    crate::engine::names::object(format!("{plural}.{group}").trim_end_matches('.'))
        .map_err(|_| "write it as PLURAL.GROUP, in lower case".into())
}

impl Ownership {
    pub fn read(registration: &Value) -> Self {
        let annotation = |name: &str| registration["metadata"]["annotations"][format!("authz.sad/{name}")].as_str();
        let list = |name: &str| annotation(name).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        let url =
            registration["webhooks"][0]["clientConfig"]["url"].as_str().map(|url| url.trim_end_matches(PATH).into());
        Self {
            resources: list("resources"),
            namespaces: list("namespaces"),
            label: annotation("label").unwrap_or("team").into(),
            admin_groups: list("admin-groups"),
            url,
        }
    }

    /// The registration comes last.
    pub fn objects(&self) -> Vec<Value> {
        let split: Vec<(&str, &str)> = self.resources.iter().map(|it| it.split_once('.').unwrap_or((it, ""))).collect();
        let mut all = roles::for_ownership(&split);
        let client = match &self.url {
            Some(url) => json!({"url": format!("{}{PATH}", url.trim_end_matches('/').trim_end_matches(PATH))}),
            None => {
                let spec = json!({"selector": super::workload::labels("controller"), "ports": [{"port": 443, "targetPort": "webhooks"}]});
                all.push(object("v1", "Service", HOME_NAMESPACE, SECRET, json!({"spec": spec})));
                json!({"service": {"namespace": HOME_NAMESPACE, "name": SECRET, "path": PATH}})
            }
        };
        let rule = |(plural, group): &(&str, &str)| json!({"apiGroups": [group], "apiVersions": ["*"], "operations": ["*"], "resources": [plural, format!("{plural}/*")]});
        let groups: Vec<&str> = EXEMPT_GROUPS.into_iter().chain(self.admin_groups.iter().map(String::as_str)).collect();
        // The API server applies these itself, so they hold while the webhook is down. It has no objectSelector, since
        // an exec or a scale carries no label.
        let mut webhook = json!({
            "name": "team-ownership.authz.sad", "clientConfig": client, "rules": split.iter().map(rule).collect::<Vec<_>>(),
            "failurePolicy": "Fail", "sideEffects": "None", "timeoutSeconds": 5, "admissionReviewVersions": ["v1"],
            "matchConditions": [
                {"name": "not-a-system-namespace", "expression": format!("!has(request.namespace) || !(request.namespace.startsWith('kube-') || request.namespace == '{HOME_NAMESPACE}')")},
                {"name": "not-an-exempt-user", "expression": format!("!(request.userInfo.username in {})", json!(EXEMPT_USERS))},
                {"name": "not-an-exempt-group", "expression": format!("!has(request.userInfo.groups) || !request.userInfo.groups.exists(group, group in {})", json!(groups))},
            ],
        });
        if !self.namespaces.is_empty() {
            webhook["namespaceSelector"] = json!({"matchExpressions": [{"key": "kubernetes.io/metadata.name", "operator": "In", "values": self.namespaces}]});
        }
        let mut registration = object(
            "admissionregistration.k8s.io/v1",
            "ValidatingWebhookConfiguration",
            "",
            NAME,
            json!({"webhooks": [webhook]}),
        );
        registration["metadata"]["annotations"] = json!({
            "authz.sad/label": self.label, "authz.sad/resources": json!(self.resources).to_string(),
            "authz.sad/namespaces": json!(self.namespaces).to_string(), "authz.sad/admin-groups": json!(self.admin_groups).to_string(),
        });
        all.push(registration);
        all
    }
}
