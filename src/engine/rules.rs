//! A role's rules: what they allow, and which of them let a borrower make access that outlasts the window.

use serde::{Deserialize, Serialize};

use crate::api::RBAC;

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

/// What a request would do.
#[derive(Clone, Copy, Debug)]
pub enum Action<'a> {
    Resource {
        verb: &'a str,
        group: &'a str,
        resource: &'a str,
        subresource: &'a str,
        name: &'a str,
        namespace: &'a str,
    },
    Path {
        verb: &'a str,
        path: &'a str,
    },
}

impl Action<'_> {
    /// Empty if it is in none, or in all.
    pub fn namespace(&self) -> &str {
        match self {
            Self::Resource { namespace, .. } => namespace,
            Self::Path { .. } => "",
        }
    }
}

impl Rule {
    /// Exactly as Kubernetes' RBAC reads it.
    pub fn allows(&self, action: &Action) -> bool {
        match *action {
            Action::Resource { verb, group, resource, subresource, name, .. } => {
                self.reaches(verb, group, resource, subresource)
                    && (self.resource_names.is_empty() || self.resource_names.iter().any(|it| it == name))
            }
            Action::Path { verb, path } => {
                let covers =
                    |url: &String| url == path || (url.ends_with('*') && path.starts_with(url.trim_end_matches('*')));
                has(&self.verbs, verb) && self.non_resource_urls.iter().any(covers)
            }
        }
    }

    /// Whether it allows the verb on at least one object of the resource.
    fn reaches(&self, verb: &str, group: &str, resource: &str, subresource: &str) -> bool {
        let names = |entry: &String| match subresource {
            _ if entry == "*" => true,
            "" => entry == resource,
            _ => entry
                .strip_suffix(subresource)
                .and_then(|rest| rest.strip_suffix('/'))
                .is_some_and(|rest| rest == resource || rest == "*"),
        };
        has(&self.verbs, verb) && has(&self.api_groups, group) && self.resources.iter().any(names)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Role {
    pub rules: Vec<Rule>,
    /// The first lasting right that it gives in a namespace, and the first that it gives cluster-wide.
    lasting: [Option<String>; 2],
}

const WRITE: &[&str] = &["create", "update", "patch"];

/// Verbs, group, resources, and whether a RoleBinding is enough to use them.
type Lasting = (&'static [&'static str], &'static str, &'static [&'static str], bool);

const LASTING: &[Lasting] = &[
    (&["bind", "escalate"], RBAC, &["clusterroles", "roles"], true),
    (&["impersonate"], "", &["users", "groups"], false),
    (&["impersonate"], "", &["serviceaccounts"], true),
    (&["approve"], "authz.sad", &["delegationpolicies"], false),
    (&["impersonate"], "authz.sad", &["teams"], false),
    (&["admin"], "authz.sad", &["workspaces/content"], true),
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
                    let (verb, resource) = pairs.find(|(verb, resource)| {
                        let (resource, subresource) = resource.split_once('/').unwrap_or((resource, ""));
                        rules.iter().any(|rule| rule.reaches(verb, group, resource, subresource))
                    })?;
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
