//! `/request`: choose a policy, and then a place, a length and a reason.

use askama::Template;
use axum::{
    Form,
    extract::Query,
    response::{IntoResponse, Redirect, Response},
};
use http::StatusCode;
use tracing::info;

use crate::{
    api::{ClusterChoice, DelegationSpec, DestinationKind, DestinationSubject, MAX_REASON, OriginSubject, Trigger},
    digest,
    engine::{
        common::{fault::Fault, names},
        spec::{plan::Delegation, policy::Policy, timing::cap},
        when::state::State,
    },
    operations::{
        Failure, Outcome,
        policies::{NONE_USABLE, Offer, breach, origin_name, read_policy, usable},
        submit::{self, name_for},
    },
    text::quoted,
    web::{
        html::{Frame, address, render},
        local::random_word,
        problem::Problem,
        reader::{Reader, named_in},
    },
};

/// The start of a spec's field, with the form's field that sets it and that field's label.
const FIELDS: [(&str, &str, &str); 8] = [
    ("spec.originSubject", "role", "Role"),
    ("spec.namespaces", "namespace", "Namespace"),
    ("spec.clusterWide", "namespace", "Namespace"),
    ("spec.clusters", "cluster", "Clusters"),
    ("spec.deletionTriggers", "length", "For how long"),
    ("spec.maxDuration", "length", "For how long"),
    ("spec.reason", "reason", "Reason"),
    ("metadata.namespace", "home", "Keep the request in"),
];

#[derive(Template)]
#[template(path = "policies.html")]
struct Choice {
    frame: Frame,
    /// Each with its form's address.
    offers: Vec<(String, Offer)>,
    none_usable: &'static str,
}

#[derive(Template)]
#[template(path = "request.html")]
struct Page<'a> {
    frame: Frame,
    policy: &'a Policy,
    offer: Offer,
    /// Each one's value in the form, and its name.
    roles: Vec<(String, String)>,
    namespaces: Vec<String>,
    typed: &'a Typed,
    nonce: String,
    /// The field that is at fault. Empty if `fault` is of the whole.
    field: &'static str,
    fault: String,
}

/// A form's fields, of which some may be repeated.
#[derive(serde::Deserialize)]
#[serde(transparent)]
pub struct Typed(Vec<(String, String)>);

impl Typed {
    fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.trim())
    }

    fn get<'a>(&'a self, name: &'a str) -> &'a str {
        self.all(name).next().unwrap_or_default()
    }

    fn has(&self, name: &str, value: &str) -> bool {
        self.all(name).any(|given| given == value)
    }
}

fn role_value(origin: &OriginSubject) -> String {
    digest::of_value(origin, 12)
}

/// The query may fill in any field, so that a runbook can link to a request that is ready to send.
pub async fn show(reader: Reader, Query(mut typed): Query<Typed>) -> Result<Response, Problem> {
    if typed.get("policy").is_empty() {
        let offers = usable(&reader.api).await?;
        let [only] = &offers[..] else {
            let offers =
                offers.into_iter().map(|offer| (address("/request", &[("policy", &offer.name)]), offer)).collect();
            let frame = reader.frame("/request", "Request access");
            return Ok(render(StatusCode::OK, &Choice { frame, offers, none_usable: NONE_USABLE }));
        };
        typed.0.insert(0, ("policy".into(), only.name.clone()));
    }
    let policy = policy(&reader, &typed).await?;
    let (longest, hour) = (policy.spec.max_duration.to_string(), jiff::SignedDuration::from_hours(1));
    let length = if cap(&longest).is_ok_and(|it| it.nominal() < hour) { longest } else { "1h".into() };
    let namespace = named_in(&policy.spec).next().filter(|_| policy.spec.namespaces.len() == 1).unwrap_or_default();
    typed.0.extend([("length".into(), length), ("namespace".into(), namespace)]);
    Ok(form(&reader, &policy, &typed, StatusCode::OK, "", String::new())?)
}

async fn policy(reader: &Reader, typed: &Typed) -> Outcome<Policy> {
    let name = typed.get("policy");
    names::object(name).map_err(|_| Failure::Missing(format!("there is no policy {}", quoted(name))))?;
    read_policy(&reader.api, name).await
}

fn form(
    reader: &Reader,
    policy: &Policy,
    typed: &Typed,
    status: StatusCode,
    field: &'static str,
    fault: String,
) -> Outcome<Response> {
    let page = Page {
        frame: reader.frame("/request", "Request access"),
        offer: Offer::of(typed.get("policy"), &policy.spec),
        roles: policy.spec.origins.iter().map(|origin| (role_value(origin), origin_name(origin))).collect(),
        namespaces: named_in(&policy.spec).collect(),
        // The request may have been made after all, and then sending it again must not make another.
        nonce: if status == StatusCode::SERVICE_UNAVAILABLE { typed.get("nonce").into() } else { random_word()? },
        policy,
        typed,
        field,
        fault,
    };
    Ok(render(status, &page))
}

pub async fn submit(reader: Reader, Form(typed): Form<Typed>) -> Result<Response, Problem> {
    let policy = policy(&reader, &typed).await?;
    let draft = match draft(&reader, &policy, &typed) {
        Ok(draft) => draft,
        Err(fault) => {
            let known = FIELDS.into_iter().find(|(start, ..)| fault.field.starts_with(start));
            let (field, text) = known
                .map_or(("", fault.to_string()), |(_, field, label)| (field, format!("{label}: {}", fault.message)));
            return Ok(form(&reader, &policy, &typed, StatusCode::UNPROCESSABLE_ENTITY, field, text)?);
        }
    };
    // A form that is sent twice has the same name twice, and so makes one request.
    let name = name_for(&draft.spec, &digest::of(&[typed.get("nonce"), &draft.fingerprint], 8));
    if let Err(failure) = submit::submit(&reader.api, &draft, Some(&name), &mut futures::stream::pending()).await {
        let is_repeat = failure.to_string().ends_with("already exists")
            && reader
                .fetch(&draft.namespace, &name)
                .await
                .is_ok_and(|it| it.delegation.fingerprint == draft.fingerprint && !it.status.phase.is_over());
        if !is_repeat {
            let Problem { status, text, .. } = failure.into();
            return Ok(form(&reader, &policy, &typed, status, "", text)?);
        }
    }
    let path = format!("{}/{name}", draft.namespace);
    info!(user = quoted(&reader.person.name), action = "request", delegation = path, done = true, "acted");
    Ok(Redirect::to(&format!("/delegations/{path}")).into_response())
}

/// The request that a form asks for, checked as the controller would.
fn draft(reader: &Reader, policy: &Policy, typed: &Typed) -> Result<Delegation, Fault> {
    let fault = |field: &str, message: String| Fault { field: field.into(), message };
    let check = |field: &str, value: &str, result: Result<(), String>, cure: &str| match result {
        Err(_) if value.is_empty() => Err(fault(field, format!("is missing: {cure}"))),
        other => other.map_err(|cause| fault(field, format!("{} {cause}", quoted(value)))),
    };
    let (origins, me) = (&policy.spec.origins, &reader.person.name);
    let origin = origins.iter().find(|it| origins.len() == 1 || typed.has("role", &role_value(it)));
    let origin = origin.ok_or_else(|| fault("spec.originSubject", "is missing: choose one".into()))?;
    let (namespace, length, reason) = (typed.get("namespace"), typed.get("length"), typed.get("reason"));
    let home = Some(typed.get("home")).filter(|it| !it.is_empty()).unwrap_or(namespace);
    let field = if home == namespace { "spec.namespaces" } else { "metadata.namespace" };
    check(field, home, names::namespace(home).map(drop), "name one")?;
    check("spec.maxDuration", length, cap(length).map(drop), "write a duration such as 1h")?;
    if reason.chars().count() > MAX_REASON {
        return Err(fault("spec.reason", format!("it is past the limit of {MAX_REASON} characters: shorten it")));
    }
    let is_wide = policy.spec.namespaces.is_empty() || typed.has("wide", "yes");
    let clusters: Vec<String> = typed.all("cluster").map(Into::into).collect();
    let spec = DelegationSpec {
        origin_subject: origin.clone(),
        destination_subjects: vec![DestinationSubject {
            kind: DestinationKind::User,
            name: me.clone(),
            namespace: None,
        }],
        triggers: vec![Trigger::time("now")],
        deletion_triggers: vec![Trigger::time(length)],
        namespaces: (home != namespace && !is_wide).then(|| vec![namespace.into()]),
        cluster_wide: Some(is_wide),
        clusters: (!clusters.is_empty()).then(|| ClusterChoice { names: clusters, selector: None }.into()),
        reason: (!reason.is_empty()).then(|| reason.into()),
        policy: Some(typed.get("policy").into()),
        requester: Some(me.clone()),
        ..DelegationSpec::default()
    };
    let draft = Delegation::new("", home, "", spec, reader.now);
    let first = draft.plan.as_ref().err().and_then(|faults| faults.first().cloned());
    first.or_else(|| breach(policy, &draft, &State::default())).map_or(Ok(draft), Err)
}
