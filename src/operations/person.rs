//! Who the API server takes the caller for, and what it lets them do.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{Outcome, unless_forbidden, view::View};
use crate::{
    api::{GROUP, REQUEST},
    cluster::{
        Api, Query,
        resource::{DELEGATIONS, Resource},
        wire::Stored,
    },
    engine::rbac::subject::Subject,
};

/// The most objects that are fetched by name, for someone who may not list them.
const MOST_NAMED: usize = 64;

#[derive(Clone, Debug, Default)]
pub struct Person {
    pub name: String,
    pub groups: Vec<String>,
}

impl Person {
    /// The user, and then each group.
    pub fn subjects(&self) -> Vec<Subject> {
        [Subject::user(&self.name)].into_iter().chain(self.groups.iter().map(|name| Subject::group(name))).collect()
    }
}

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

pub async fn whoami(api: &Api) -> Outcome<Person> {
    let review = json!({"apiVersion": "authentication.k8s.io/v1", "kind": "SelfSubjectReview"});
    let reply: Value = api.create("/apis/authentication.k8s.io/v1/selfsubjectreviews", &review).await?;
    let user = &reply["status"]["userInfo"];
    Ok(Person {
        name: user["username"].as_str().unwrap_or_default().into(),
        groups: texts(&user["groups"]).map(Into::into).collect(),
    })
}

/// `kind` is one of ours. An empty `namespace` is the whole cluster, and an empty `name` any object.
pub async fn may(api: &Api, verb: &str, kind: Resource, namespace: &str, name: &str) -> Outcome<bool> {
    may_in_group(api, verb, (GROUP, kind.plural), namespace, name).await
}

/// The same, of any resource, by its group and its plural.
pub async fn may_in_group(
    api: &Api,
    verb: &str,
    (group, plural): (&str, &str),
    namespace: &str,
    name: &str,
) -> Outcome<bool> {
    let action = json!({"verb": verb, "group": group, "resource": plural, "namespace": namespace, "name": name});
    let review = json!({"apiVersion": "authorization.k8s.io/v1", "kind": "SelfSubjectAccessReview", "spec": {"resourceAttributes": action}});
    let reply: Value = api.create("/apis/authorization.k8s.io/v1/selfsubjectaccessreviews", &review).await?;
    Ok(reply["status"]["allowed"] == true)
}

/// Whether the guard lets `me` patch this delegation. A requester reaches only her own requests.
pub async fn may_edit(api: &Api, view: &View, me: &str) -> Outcome<bool> {
    let may = |verb| may(api, verb, DELEGATIONS, &view.delegation.namespace, &view.delegation.name);
    let is_mine = view.delegation.spec.requester.as_deref() == Some(me);
    Ok(may("patch").await? && (is_mine || may("update").await? || may("delete").await? || !may(REQUEST).await?))
}

/// Of one of our kinds that is in no namespace: all, or else those that the person may get by name.
pub async fn readable(api: &Api, kind: Resource) -> Outcome<Vec<Stored>> {
    if let Some(all) = unless_forbidden(api.list(&Query::new(kind.all(""))).await)? {
        return Ok(all);
    }
    let review = json!({"apiVersion": "authorization.k8s.io/v1", "kind": "SelfSubjectRulesReview", "spec": {"namespace": "default"}});
    let reply: Value = api.create("/apis/authorization.k8s.io/v1/selfsubjectrulesreviews", &review).await?;
    let rules = reply["status"]["resourceRules"].as_array().into_iter().flatten();
    let ours = rules.filter(|rule| texts(&rule["resources"]).any(|it| it == kind.plural));
    let names: BTreeSet<&str> =
        ours.flat_map(|rule| texts(&rule["resourceNames"])).filter(|it| !it.is_empty()).collect();
    let mut all = Vec::new();
    for name in names.into_iter().take(MOST_NAMED) {
        all.extend(unless_forbidden(api.get(&kind.one("", name)).await)?.flatten());
    }
    Ok(all)
}
