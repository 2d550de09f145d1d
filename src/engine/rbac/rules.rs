//! A role's rules: what they allow, and which of them let a borrower make access that outlasts the window.

use serde::{Deserialize, Serialize};

use super::summary::Summary;
use crate::{api::RBAC, collections::HashSet, text::clip};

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
    /// How many strings it lists.
    pub fn entries(&self) -> usize {
        [&self.api_groups, &self.resources, &self.resource_names, &self.non_resource_urls, &self.verbs]
            .map(Vec::len)
            .iter()
            .sum()
    }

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
    pub summary: Summary,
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
    // Through `*`. Spelt out, they are found by their prefix.
    (&["impersonate:user-info"], "authentication.k8s.io", &["users", "groups"], false),
    (&["impersonate:serviceaccount"], "authentication.k8s.io", &["serviceaccounts"], true),
    (&["impersonate:arbitrary-node"], "authentication.k8s.io", &["nodes"], false),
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

/// Kubernetes' constrained impersonation has a verb for each mode, such as `impersonate:user-info`, and one for each
/// thing that may be done in that mode, such as `impersonate-on:user-info:list`.
const IMPERSONATION: [&str; 2] = ["impersonate:", "impersonate-on:"];

/// The rights of [`LASTING`] that a rule gives, as a bit for each verb of each resource, row by row.
fn lasting_bits(rule: &Rule) -> impl Iterator<Item = u32> {
    let [verbs, groups, resources] = [&rule.verbs, &rule.api_groups, &rule.resources]
        .map(|list| list.iter().map(String::as_str).collect::<HashSet<&str>>());
    let lists = |list: &HashSet<&str>, item: &str| list.contains("*") || list.contains(item);
    LASTING.iter().map(move |row| {
        let any_parent = |it: &str| it.split_once('/').is_some_and(|(_, sub)| resources.contains(&*format!("*/{sub}")));
        let pairs = pairs(row).enumerate().take_while(|_| lists(&groups, row.1));
        pairs
            .filter(|(_, (verb, it))| lists(&verbs, verb) && (lists(&resources, it) || any_parent(it)))
            .map(|(bit, _)| 1 << bit)
            .sum()
    })
}

/// Each verb and resource of a row.
fn pairs((verbs, _, resources, _): &Lasting) -> impl Iterator<Item = (&'static str, &'static str)> {
    resources.iter().flat_map(|resource| verbs.iter().map(move |verb| (*verb, *resource)))
}

impl Role {
    /// It takes time in proportion to the rules' size, however they repeat themselves.
    pub fn new(rules: Vec<Rule>) -> Self {
        let mut granted = [0; LASTING.len()];
        for rule in &rules {
            granted.iter_mut().zip(lasting_bits(rule)).for_each(|(all, bits)| *all |= bits);
        }
        let impersonation = rules.iter().find_map(|rule| {
            let verb = rule.verbs.iter().find(|verb| IMPERSONATION.iter().any(|prefix| verb.starts_with(prefix)))?;
            Some(format!("{} on {}", clip(verb, 80), clip(rule.resources.first()?, 80)))
        });
        let first = |cluster_wide: bool| {
            let mut usable = LASTING.iter().zip(granted).filter(|((.., namespaced), _)| cluster_wide || *namespaced);
            let listed = usable.find_map(|(row, bits)| {
                let (verb, resource) = pairs(row).nth(bits.trailing_zeros() as usize)?;
                Some(format!("{verb} on {resource}"))
            });
            listed.or_else(|| impersonation.clone())
        };
        Self { lasting: [first(false), first(true)], summary: Summary::of(&rules), rules }
    }

    /// For a role of which only the risk and the summary are asked.
    pub fn without_rules(self) -> Self {
        Self { rules: Vec::new(), ..self }
    }

    /// Roughly the memory that its rules take.
    pub fn size(&self) -> usize {
        let lists = self
            .rules
            .iter()
            .flat_map(|it| [&it.api_groups, &it.resources, &it.resource_names, &it.non_resource_urls, &it.verbs]);
        lists.map(|list| 40 + list.iter().map(|entry| 80 + entry.len()).sum::<usize>()).sum::<usize>()
            + self.summary.size()
    }

    /// A right, such as `get on secrets`, with which a borrower could make access of their own.
    pub fn lasting_right(&self, cluster_wide: bool) -> Option<&str> {
        self.lasting[usize::from(cluster_wide)].as_deref()
    }
}
