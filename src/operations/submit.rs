//! Creating a delegation, and seeing it through.

use futures::{Stream, StreamExt};
use serde_json::{Value, json};

use super::{
    Failure, Outcome,
    view::{NO_CONTROLLER, PATIENCE, View},
};
use crate::{
    api::{API_VERSION, DelegationSpec},
    cluster::{Api, resource::DELEGATIONS},
    engine::spec::plan::Delegation,
    text::plain,
};

/// Who and what, such as `alice-edit-`.
fn stem(spec: &DelegationSpec) -> String {
    let who = spec.destination_subjects.first().map_or("", |first| first.name.split('@').next().unwrap_or_default());
    let word = |text: &str| -> String {
        let last = text.rsplit(':').next().unwrap_or_default().to_lowercase();
        last.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '-').take(12).collect()
    };
    match format!("{}-{}-", word(who), word(&spec.origin_subject.name)).trim_start_matches('-') {
        "" => "grant-".into(),
        stem => stem.into(),
    }
}

/// A name like those that the API server makes up, but the same for the same `digest`.
pub fn name_for(spec: &DelegationSpec, digest: &str) -> String {
    format!("{}{digest:.5}", stem(spec))
}

/// With no `name`, the API server makes one up.
pub fn manifest(draft: &Delegation, name: Option<&str>) -> Value {
    let mut metadata = name.map_or_else(|| json!({"generateName": stem(&draft.spec)}), |name| json!({"name": name}));
    metadata["namespace"] = json!(draft.namespace);
    json!({"apiVersion": API_VERSION, "kind": DELEGATIONS.kind, "metadata": metadata, "spec": draft.spec})
}

/// Creates it, and waits for the controller's first word on it. One that cannot work is withdrawn, so that it does not
/// come to life when nobody expects it. So is one that the person stops waiting for, which `interrupts` tells.
pub async fn submit(
    api: &Api,
    draft: &Delegation,
    name: Option<&str>,
    interrupts: &mut (impl Stream<Item = ()> + Unpin),
) -> Outcome<View> {
    let unknown = format!("it may have been created, and may take effect: see `sad list -n {}`", draft.namespace);
    let (path, manifest) = (DELEGATIONS.all(&draft.namespace), manifest(draft, name));
    let mut creation = std::pin::pin!(api.create(&path, &manifest));
    let mut is_interrupted = false;
    // Only the reply says what to withdraw, so it takes a second interrupt to give that up.
    let created = loop {
        tokio::select! {
            biased;
            reply = &mut creation => break reply,
            Some(()) = interrupts.next() => {
                if std::mem::replace(&mut is_interrupted, true) {
                    return Err(Failure::Interrupted(unknown));
                }
            }
        }
    };
    let created = match created.map_err(Failure::from) {
        Err(Failure::Unreachable(why)) => return Err(Failure::Unreachable(format!("{why}; {unknown}"))),
        other => View::new(other?),
    };
    let first_word = tokio::select! {
        biased;
        () = async {}, if is_interrupted => None,
        Some(()) = interrupts.next() => None,
        judged = created.wait(api, PATIENCE, |_| true) => Some(judged),
    };
    let obstacle = match first_word {
        None => None,
        Some(Err(failure)) => Some(failure.to_string()),
        Some(Ok(None)) => Some(NO_CONTROLLER.into()),
        Some(Ok(Some(view))) => match view.trouble() {
            Some(trouble) if !view.is_active() && !view.status.is_pending() => Some(plain(trouble)),
            _ => return Ok(view),
        },
    };
    let is_withdrawn = tokio::select! {
        biased;
        is_withdrawn = withdraw(api, &created) => is_withdrawn,
        Some(()) = interrupts.next() => false,
    };
    Err(fate(&created, obstacle.as_deref(), is_withdrawn))
}

/// A requester may not delete, so she revokes.
async fn withdraw(api: &Api, view: &View) -> bool {
    let uid = json!({"uid": view.delegation.uid});
    let revocation = json!({"metadata": uid, "spec": {"revoked": true}});
    api.delete(&view.api_path(), uid).await.is_ok() || api.merge::<Value>(&view.api_path(), &revocation).await.is_ok()
}

/// With no `obstacle`, it was interrupted.
fn fate(view: &View, obstacle: Option<&str>, is_withdrawn: bool) -> Failure {
    let path = view.delegation.path();
    let remains = format!("{path} may still take effect later: run `sad revoke {}`", view.arguments());
    match (obstacle.map(|why| why.trim_end_matches('.')), is_withdrawn) {
        (None, true) => Failure::Interrupted(format!("interrupted, so {path} is withdrawn")),
        (None, false) => Failure::Interrupted(format!("interrupted, and {remains}")),
        (Some(why), true) => format!("{why}. It is withdrawn, so nothing was granted").into(),
        (Some(why), false) => format!("{why}, so {remains}").into(),
    }
}
