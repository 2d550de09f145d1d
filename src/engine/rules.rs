//! A role's rules, and which of them let a borrower make access that outlasts the window.

use serde::{Deserialize, Serialize};

/// An RBAC PolicyRule.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Rule {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub api_groups: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub resources: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub resource_names: Vec<String>,
    #[serde(rename = "nonResourceURLs", skip_serializing_if = "Vec::is_empty")]
    pub non_resource_urls: Vec<String>,
    pub verbs: Vec<String>,
}

fn has(list: &[String], item: &str) -> bool {
    list.iter().any(|entry| entry == "*" || entry == item)
}

impl Rule {
    /// Whether it allows the verb on at least one object of `resource`, which may end in `/subresource`.
    fn reaches(&self, verb: &str, group: &str, resource: &str) -> bool {
        let subresource = resource.split_once('/').map(|(_, subresource)| subresource);
        let under_any = |entry: &String| subresource.is_some() && entry.strip_prefix("*/") == subresource;
        has(&self.verbs, verb)
            && has(&self.api_groups, group)
            && (has(&self.resources, resource) || self.resources.iter().any(under_any))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Role {
    pub rules: Vec<Rule>,
    /// The first lasting right that it gives in a namespace, and the first that it gives cluster-wide.
    lasting: [Option<String>; 2],
}

const WRITE: &[&str] = &["create", "update", "patch"];
const RBAC: &str = "rbac.authorization.k8s.io";

/// Verbs, group, resources, and whether a RoleBinding is enough to use them.
type Lasting = (&'static [&'static str], &'static str, &'static [&'static str], bool);

const LASTING: &[Lasting] = &[
    (&["bind", "escalate"], RBAC, &["clusterroles", "roles"], true),
    (&["impersonate"], "", &["users", "groups"], false),
    (&["impersonate"], "", &["serviceaccounts"], true),
    (&["approve"], "authz.sad", &["delegationpolicies"], false),
    (&["approve", "sign"], "certificates.k8s.io", &["signers"], false),
    (&["get", "list", "watch", "create"], "", &["secrets"], true),
    (&["create", "get"], "", &["pods/exec", "pods/attach"], true),
    (&["get", "create"], "", &["nodes/proxy"], false),
    (WRITE, "", &["pods", "pods/ephemeralcontainers", "replicationcontrollers", "serviceaccounts/token"], true),
    (WRITE, "apps", &["deployments", "daemonsets", "statefulsets", "replicasets"], true),
    (WRITE, "batch", &["jobs", "cronjobs"], true),
    (WRITE, RBAC, &["roles", "rolebindings"], true),
    (WRITE, RBAC, &["clusterroles", "clusterrolebindings"], false),
    (WRITE, "apiextensions.k8s.io", &["customresourcedefinitions"], false),
    (
        WRITE,
        "authz.sad",
        &["subjectaccessdelegations", "subjectaccessdelegations/status", "delegationapprovals", "workspaces"],
        true,
    ),
    (WRITE, "authz.sad", &["delegationpolicies", "teams", "clusters", "workspacetypes"], false),
    (
        &["create", "update", "patch", "delete"],
        "admissionregistration.k8s.io",
        &[
            "validatingadmissionpolicies",
            "validatingadmissionpolicybindings",
            "mutatingadmissionpolicies",
            "mutatingwebhookconfigurations",
        ],
        false,
    ),
];

impl Role {
    pub fn new(rules: Vec<Rule>) -> Self {
        let first = |cluster_wide: bool| {
            LASTING.iter().filter(|(.., namespaced)| cluster_wide || *namespaced).find_map(
                |(verbs, group, resources, _)| {
                    let mut pairs =
                        resources.iter().flat_map(|resource| verbs.iter().map(move |verb| (verb, resource)));
                    let (verb, resource) =
                        pairs.find(|(verb, resource)| rules.iter().any(|rule| rule.reaches(verb, group, resource)))?;
                    Some(format!("{verb} on {resource}"))
                },
            )
        };
        Self { lasting: [first(false), first(true)], rules }
    }

    /// A right, such as `get on secrets`, with which a borrower could make access of their own.
    pub fn lasting_right(&self, cluster_wide: bool) -> Option<&str> {
        self.lasting[usize::from(cluster_wide)].as_deref()
    }
}
