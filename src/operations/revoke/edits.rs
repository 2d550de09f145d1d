//! The edits that end access, and keep it ended when a manifest is applied again.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Target, wait::take_back};
use crate::{
    api::{DestinationSubject, FINALIZER, MANAGER},
    cluster::Api,
    engine::{common::fault::Findings, spec::plan::Destination},
    operations::{Failure, Outcome, remarks, view::View},
    text::{plain, some},
};

/// The most that `revokedSubjects` holds.
const MAX_REVOKED: usize = 256;

/// The entries of a list of subjects besides `subject`, if it is one of them. An invalid spec is read too: it could be
/// mended.
pub fn others(view: &View, all: &[DestinationSubject], subject: &Destination) -> Option<Vec<DestinationSubject>> {
    let is_other = |each: &&_| {
        Destination::compile(each, "", &view.delegation.namespace, &mut Findings::default()).as_ref() != Some(subject)
    };
    Some(all.iter().filter(is_other).cloned().collect::<Vec<_>>()).filter(|others| others.len() < all.len())
}

/// Whether it is a request that `subject` has made, whomever it names as its destination.
pub fn is_request_of(view: &View, subject: &Destination) -> bool {
    view.requester().as_ref() == Some(subject)
}

fn is_past_guards_limit(refusal: &impl ToString) -> bool {
    refusal.to_string().contains("past the limit")
}

/// Sets `revoked`, whatever else is being written. On an object that is too full for that, it makes room. If
/// there is none to be made, it deletes the object and its access, and returns `None`.
pub async fn mark_revoked(api: &Api, view: &View) -> Outcome<Option<View>> {
    let (uid, path) = (&view.delegation.uid, view.delegation.path());
    let cleared = |finalizers: &[&str]| json!({"uid": uid, "labels": null, "annotations": null, "ownerReferences": null, "managedFields": [{}], "finalizers": finalizers});
    let ours: Vec<&str> = view.stored.metadata.has_our_finalizer().then_some(FINALIZER).into_iter().collect();
    for (attempt, metadata) in [json!({"uid": uid}), cleared(&ours), cleared(&[])].into_iter().enumerate() {
        match api.merge(&view.api_path(), &json!({"metadata": metadata, "spec": {"revoked": true}})).await {
            Err(error) if error.is_too_large() || is_past_guards_limit(&error) => {}
            // Only its author, or an administrator, may clear its metadata.
            Err(error) if attempt > 0 && error.code() == Some(403) => break,
            Err(error) => return Err(error.into()),
            Ok(stored) => {
                if attempt > 0 {
                    remarks::note(&format!("{path} was too full to be written, so its metadata has been cleared."));
                }
                return Ok(Some(View::new(stored)));
            }
        }
    }
    api.delete(&view.api_path(), json!({"uid": uid})).await?;
    remarks::note(&format!("{path} was too full to be written, so it has been deleted."));
    take_back(api, view, None).await?;
    Ok(None)
}

/// Whoever has written a delegation's manifest, besides us.
#[derive(Default)]
pub struct Managers {
    names: Vec<String>,
    /// One of them applies on the server's side, and would meet a conflict if we changed its destinations.
    applies: bool,
}

impl Managers {
    pub async fn of(api: &Api, view: &View) -> Self {
        // A requester can give her writes any name, and has no copy that is worth a word.
        if view.delegation.spec.policy.is_some() {
            return Self::default();
        }
        let object: Value = api.get_metadata(&view.api_path()).await.ok().flatten().unwrap_or_default();
        let entries = object["metadata"]["managedFields"].as_array().into_iter().flatten();
        let theirs =
            entries.filter(|it| it["manager"] != MANAGER && it["fieldsV1"]["f:spec"]["f:originSubject"].is_object());
        Self {
            names: theirs.clone().filter_map(|it| Some(it["manager"].as_str()?.to_owned())).collect(),
            applies: theirs.into_iter().any(|it| it["operation"] == "Apply"),
        }
    }

    pub fn remind(&self, view: &View) {
        if !self.names.is_empty() {
            remarks::note(&plain(&format!(
                "note: {} was written by {}, whose copy is now out of date. Applying it again gives nothing back. Deleting it and creating it again would, so update that copy.",
                view.delegation.path(),
                some(&self.names, 4)
            )));
        }
    }
}

/// Exactly as they are stored, however little else of the spec can be read.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct SubjectLists {
    destination_subjects: Value,
    revoked_subjects: Value,
}

/// Takes one subject's access out of a delegation, or revokes it if that leaves no destination.
pub async fn remove(api: &Api, view: &View, target: &Target, managers: &Managers) -> Outcome<Option<View>> {
    let rest = |view: &View| others(view, &view.delegation.spec.destination_subjects, &target.subject);
    // A requester could undo any other edit, and her approval would hold again.
    if rest(view).is_some_and(|rest| rest.is_empty()) || is_request_of(view, &target.subject) {
        return mark_revoked(api, view).await;
    }
    let is_listed = |view: &View| others(view, &view.delegation.spec.revoked_subjects, &target.subject).is_some();
    let without = |view: &View, with_entry: bool| {
        let (mut fields, revoked) = (json!({}), &view.delegation.spec.revoked_subjects);
        if with_entry && !is_listed(view) {
            fields["revokedSubjects"] = revoked.iter().chain([&target.entry]).map(|it| json!(it)).collect();
        }
        match rest(view) {
            Some(rest) if rest.is_empty() => fields["revoked"] = json!(true),
            Some(rest) if !managers.applies || !with_entry => fields["destinationSubjects"] = json!(rest),
            _ => {}
        }
        fields
    };
    // A borrower can raise the generation without end, and can change these two only so many times.
    let premises = |view: &View| {
        let SubjectLists { destination_subjects, revoked_subjects } = view.stored.spec().unwrap_or_default();
        vec![("/spec/destinationSubjects", destination_subjects), ("/spec/revokedSubjects", revoked_subjects)]
    };
    let (refusal, is_full) = match view.clone().edit_while(api, premises, |view| Ok(without(view, true))).await {
        Ok(edited) if is_listed(&edited) || edited.delegation.spec.revoked => return Ok(Some(edited)),
        Ok(_) => ("revokedSubjects was not stored: upgrade with `sad install`".to_owned().into(), true),
        Err(refusal) => {
            let revoked = view.reread(api).await?.delegation.spec.revoked_subjects.len();
            let is_full = revoked >= MAX_REVOKED || is_past_guards_limit(&refusal);
            let may_be_held_back = !view.is_active() && (view.trouble().is_some() || !view.is_observed());
            if matches!(refusal, Failure::Unwritable(_)) || !(is_full || may_be_held_back) {
                return Err(refusal);
            }
            (refusal, is_full)
        }
    };
    // One that is stalled might start to lend with one destination fewer, which only its author may bring about.
    let suspending = |view: &View| {
        let mut fields = without(view, !is_full);
        fields["suspend"] = json!(true);
        Ok(fields)
    };
    let suspended = view.clone().edit_while(api, premises, suspending).await.map_err(|_| refusal)?;
    let why = if is_full { "can take no more in revokedSubjects" } else { "was stalled or not yet judged" };
    remarks::note(&format!(
        "{} {why}, and is now suspended as well. Its author can resume it.",
        view.delegation.path()
    ));
    Ok(Some(suspended))
}
