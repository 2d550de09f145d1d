//! Approving, denying, extending and revoking.

use std::sync::{Arc, Mutex};

use axum::{Form, extract::Path, response::Response};
use http::StatusCode;
use serde::Deserialize;
use tracing::info;

use super::delegation::{Feedback, draw};
use crate::{
    api::{Decision, MAX_REASON},
    engine::spec::timing::cap,
    machine::lock,
    operations::{
        Failure,
        answer::give,
        extend::{NEEDS_APPROVAL, check_effect, extend, withdraw},
        remarks::{self, Kind},
        revoke::revoke,
        view::View,
        wording::describe,
    },
    text::quoted,
    web::{html::sentence, problem::Problem, reader::Reader},
};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Action {
    action: String,
    /// Of the delegation that was shown, and not a later one of its name.
    uid: String,
    /// An approval's: the digest of the terms that were shown.
    shown: String,
    /// An extension's, so that one that is sent twice is made once.
    generation: String,
    /// A denial's reason, or an extension's length.
    text: String,
}

enum Refusal {
    Changed(&'static str),
    /// What was typed is at fault.
    Fault(String),
    Failed(Failure),
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

pub async fn act(
    reader: Reader,
    Path((namespace, name)): Path<(String, String)>,
    Form(form): Form<Action>,
) -> Result<Response, Problem> {
    let (view, notes) = (reader.fetch(&namespace, &name).await?, Arc::new(Mutex::new(Vec::new())));
    let heard = notes.clone();
    let listener = move |kind, text: &str| {
        lock(&heard).extend((kind == Kind::Note).then(|| sentence(text.trim_start_matches("note: "))))
    };
    let result = remarks::heard_by(listener, carry_out(&reader, &view, &form)).await;
    info!(
        user = quoted(&reader.person.name),
        action = quoted(&form.action),
        delegation = view.delegation.path(),
        done = result.is_ok(),
        "acted"
    );
    let notes = std::mem::take(&mut *lock(&notes));
    let failed = |failed, fault| Feedback {
        failed,
        action: form.action.clone(),
        typed: form.text.clone(),
        fault,
        ..Feedback::default()
    };
    let (status, feedback) = match result {
        Ok(said) => (StatusCode::OK, Feedback { done: [vec![said], notes].concat(), ..Feedback::default() }),
        Err(Refusal::Changed(why)) => (StatusCode::CONFLICT, failed(vec![why.into()], String::new())),
        Err(Refusal::Fault(fault)) => (StatusCode::UNPROCESSABLE_ENTITY, failed(Vec::new(), fault)),
        Err(Refusal::Failed(failure)) => {
            let Problem { status, text, .. } = failure.into();
            (status, failed([vec![text], notes].concat(), String::new()))
        }
    };
    let said = [&feedback.done[..], &feedback.failed].concat().join(" ");
    let after = async { draw(&reader, &reader.fetch(&namespace, &name).await?, None, status, feedback).await };
    // What was done must be said, though the page cannot be drawn.
    after.await.map_err(|failure| {
        let problem = Problem::from(failure);
        if said.is_empty() { problem } else { Problem::new(status, "It can no longer be shown", said) }
    })
}

async fn carry_out(reader: &Reader, view: &View, form: &Action) -> Result<String, Refusal> {
    let (api, text) = (&reader.api, form.text.trim());
    if *view.delegation.uid != *form.uid {
        return Err(Refusal::Changed("That delegation is gone, and this one only has its name. Nothing was done."));
    }
    let decision = match &*form.action {
        "revoke" => return Ok(revoke(api, view).await?),
        "extend" if form.generation != view.delegation.generation.to_string() => {
            return Err(Refusal::Changed(
                "It has changed since it was shown, so it was not extended. Check its end again.",
            ));
        }
        "extend" => return lengthen(reader, view, text).await,
        "withdraw" => return Ok(withdraw(api, view.clone()).await?),
        "approve" => Decision::Approve,
        "deny-extension" => Decision::DenyExtension,
        "deny" => Decision::Deny,
        other => return Err(Failure::Usage(format!("there is no action {}", quoted(other))).into()),
    };
    if text.chars().count() > MAX_REASON {
        return Err(Refusal::Fault(format!("Reason: it is past the limit of {MAX_REASON} characters: shorten it")));
    }
    let reason = Some(text.to_owned()).filter(|it| !it.is_empty());
    Ok(give(api, view, &reader.person.name, decision, &form.shown, reason).await?)
}

async fn lengthen(reader: &Reader, view: &View, by: &str) -> Result<String, Refusal> {
    const FIELD: &str = "Extend by: ";
    let by = cap(by).map_err(|cause| Refusal::Fault(format!("{FIELD}{} {cause}", quoted(by))))?;
    let now = match extend(&reader.api, view.clone(), by, |fault, _| format!("{FIELD}{}", fault.message)).await {
        Err(Failure::Refused(fault)) if fault.starts_with(FIELD) => return Err(Refusal::Fault(fault)),
        other => other?,
    };
    check_effect(&now)?;
    Ok(if now.status.is_pending() { NEEDS_APPROVAL.into() } else { describe::summary_with_end(&now) })
}
