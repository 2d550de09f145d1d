//! `sad revoke`

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    Connection, Failure, Outcome, describe, output, subjects,
    view::{NO_CONTROLLER, Scope, View},
};
use crate::{
    api::{FINALIZER, OWNER_UID},
    cluster::{
        Api,
        bindings::{self, WireBinding},
        resource::{CLUSTER_ROLE_BINDINGS, ROLE_BINDINGS},
        watch::Wire,
    },
    engine::{
        binding::{Binding, BindingKey, Grant},
        fault::Findings,
        plan::Destination,
        subject::SubjectKind,
    },
    text::plain,
};

/// How long a controller is given before we do its work. A revocation does not wait long.
const PATIENCE: Duration = Duration::from_secs(3);

/// End access, and wait until it is gone
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad revoke alice-edit-x7k2p -n shop\n  sad revoke --subject alice -A")]
pub struct Args {
    /// The delegation, which is ended for good
    #[arg(required_unless_present = "subject", conflicts_with_all = ["subject", "all_namespaces"])]
    name: Option<String>,
    /// End all that is lent to this subject by name. Other destinations keep theirs
    #[arg(long, value_parser = subjects::parse_destination)]
    subject: Option<Destination>,
    #[command(flatten)]
    scope: Scope,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let Some(subject) = &args.subject else {
        let view = View::fetch(&api, args.name.as_deref().unwrap_or_default()).await?;
        let Some(revoked) = revoke(&api, &view).await? else { return Ok(()) };
        return see_through(&api, &revoked, None).await;
    };
    let all = args.scope.list(&api).await?;
    // One that has completed is included, since more rounds would resume it.
    let named = all.iter().filter(|view| {
        (!view.delegation.spec.revoked || view.status.binding_count > 0) && others(view, subject).is_some()
    });
    // Every edit is made before any is waited for, and one that fails stops no other.
    let edits = named.map(async |view| {
        let result = async {
            let Some(edited) = remove(&api, view, subject).await? else { return Ok(()) };
            if view.status.phase.is_over() && view.is_observed() {
                Ok(())
            } else {
                see_through(&api, &edited, Some(subject)).await
            }
        };
        result.await.map_err(|failure| output::note(&format!("error: {}: {failure}", view.delegation.path())))
    });
    let results = futures::future::join_all(edits).await;
    if results.is_empty() {
        output::say(&plain(&format!("Nothing is lent to {subject} by name in {}.", args.scope.place(&api))));
    }
    report_indirect(&all, subject, &subjects::teams_of(&api, Some(subject), &all).await);
    if results.iter().all(Result::is_ok) { Ok(()) } else { Err(Failure::Reported) }
}

/// The destinations besides `subject`, if it is one of them. An invalid spec is read too: it could be mended.
fn others(view: &View, subject: &Destination) -> Option<Vec<Value>> {
    let all = &view.delegation.spec.destination_subjects;
    let is_other = |each: &&_| {
        Destination::compile(each, "", &view.delegation.namespace, &mut Findings::default()).as_ref() != Some(subject)
    };
    Some(all.iter().filter(is_other).map(|each| json!(each)).collect::<Vec<_>>())
        .filter(|others| others.len() < all.len())
}

/// Sets `revoked`, whatever else is being written. On an object that is too full for that, it makes room. If
/// there is none to be made, it deletes the object and its access, and returns `None`.
async fn revoke(api: &Api, view: &View) -> Outcome<Option<View>> {
    let (uid, path) = (&view.delegation.uid, view.delegation.path());
    let cleared = |finalizers: &[&str]| json!({"uid": uid, "labels": null, "annotations": null, "ownerReferences": null, "managedFields": [{}], "finalizers": finalizers});
    let ours: Vec<&str> = view.stored.metadata.has_our_finalizer().then_some(FINALIZER).into_iter().collect();
    for (attempt, metadata) in [json!({"uid": uid}), cleared(&ours), cleared(&[])].into_iter().enumerate() {
        match api.merge(&view.api_path(), &json!({"metadata": metadata, "spec": {"revoked": true}})).await {
            Err(error) if error.is_too_large() => {}
            Err(error) => return Err(error.into()),
            Ok(stored) => {
                if attempt > 0 {
                    output::note(&format!("{path} was too full to be written, so its metadata has been cleared."));
                }
                return Ok(Some(View::new(stored)));
            }
        }
    }
    api.delete(&view.api_path(), json!({"uid": uid})).await?;
    output::note(&format!("{path} was too full to be written, so it has been deleted."));
    take_back(api, view, None).await?;
    output::say(&format!("Revoked {path}. Its access is gone."));
    Ok(None)
}

/// Takes `subject` out of a delegation's destinations, or revokes it if that leaves none.
async fn remove(api: &Api, view: &View, subject: &Destination) -> Outcome<Option<View>> {
    if others(view, subject).is_some_and(|others| others.is_empty()) {
        return revoke(api, view).await;
    }
    let without = |view: &View| match others(view, subject) {
        None => json!({}),
        Some(others) if others.is_empty() => json!({"revoked": true}),
        Some(others) => json!({"destinationSubjects": others}),
    };
    // A borrower can raise the generation without end, and can change the destinations only by taking some out.
    let edit = async |change: &dyn Fn(&View) -> Outcome<Value>| {
        let destinations = |view: &View| json!(view.delegation.spec.destination_subjects);
        view.clone().edit_while(api, "/spec/destinationSubjects", destinations, change).await
    };
    let refusal = match edit(&|view| Ok(without(view))).await {
        Err(refusal) if view.trouble().is_some() && !view.is_active() => refusal,
        other => return other.map(Some),
    };
    // With one destination fewer it might start to lend, which only its author may bring about.
    let suspending = |view: &View| {
        let mut fields = without(view);
        fields["suspend"] = json!(true);
        Ok(fields)
    };
    let suspended = edit(&suspending).await.map_err(|_| refusal)?;
    output::note(&format!(
        "{} was stalled, and is now suspended as well. Its author can resume it.",
        view.delegation.path()
    ));
    Ok(Some(suspended))
}

/// Waits until the bindings are as the edit says, and makes them so if no controller does.
async fn see_through(api: &Api, edited: &View, subject: Option<&Destination>) -> Outcome {
    let (path, revoked) = (edited.delegation.path(), edited.delegation.spec.revoked);
    let failing = |view: &View| view.status.condition("Ready").is_some_and(|ready| ready.reason == "RevocationFailed");
    let done = |view: &View| !failing(view) && (!revoked || view.status.binding_count == 0);
    let remote = edited.delegation.spec.clusters.is_some() || !edited.status.clusters.is_empty();
    if edited.wait(api, if remote { super::view::PATIENCE } else { PATIENCE }, done).await?.is_none() {
        if edited.delegation.uses_authorizer() {
            // Every replica stops lending as soon as the spec differs from the one that was judged.
            output::say(&format!("Edited {path}. With no leader to judge the edit, it lends nothing."));
            return Ok(());
        }
        if remote {
            let now = edited.reread(api).await?;
            let why = now.trouble().filter(|_| now.is_observed()).map_or(NO_CONTROLLER.into(), plain);
            return Err(format!("{path} is edited, but access may remain on another cluster: {why}").into());
        }
        let stuck = |failure| format!("{path} is edited, but its access remains: {NO_CONTROLLER}, and {failure}");
        take_back(api, edited, subject.filter(|_| !revoked)).await.map_err(stuck)?;
        output::note(&format!("No controller took back the access of {path}, so this command did."));
    }
    output::say(&plain(&match subject.filter(|_| !revoked) {
        None => format!("Revoked {path}. Its access is gone."),
        Some(subject) => format!("Removed {subject} from {path}. The others keep their access."),
    }));
    Ok(())
}

/// Deletes the delegation's bindings, or takes only `subject` out of them.
async fn take_back(api: &Api, view: &View, subject: Option<&Destination>) -> Outcome {
    for (key, binding) in copies(api, view).await? {
        let mut kept = binding.grant.subjects.to_vec();
        kept.retain(|held| {
            subject.is_some_and(|subject| {
                !(subject.covers(held) || matches!(subject, Destination::Team(_)))
                    || view.plan().is_some_and(|plan| plan.destinations.iter().any(|it| it.covers(held)))
            })
        });
        if kept.len() == binding.grant.subjects.len() && !kept.is_empty() {
            continue;
        }
        if !kept.is_empty() {
            if bindings::replace(api, &key, &binding, &Grant { subjects: kept.into(), ..binding.grant.clone() }, None)
                .await
                .is_ok()
            {
                continue;
            }
            output::note(&format!(
                "You may not narrow {key}, so it is deleted. The others lose it until a controller runs."
            ));
        }
        bindings::remove(api, &key, &binding, false).await?;
    }
    Ok(())
}

/// Asks for no more than it must: a delegation that has stayed in its namespace needs no cluster-wide right.
async fn copies(api: &Api, view: &View) -> Outcome<Vec<(BindingKey, Binding)>> {
    let own = &view.delegation.namespace;
    let stays = view.plan().is_some_and(|plan| {
        !plan.is_cluster_wide()
            && plan.reach.selector.is_none()
            && plan.reach.namespaces.iter().all(|it| it.literal() == Some(own))
    }) && view.status.bindings.iter().all(|binding| binding.namespace == *own);
    let paths =
        if stays { vec![ROLE_BINDINGS.all(own)] } else { vec![ROLE_BINDINGS.all(""), CLUSTER_ROLE_BINDINGS.all("")] };
    let mut all = Vec::new();
    for path in paths {
        let query = crate::cluster::Query::new(path).labelled(&format!("{OWNER_UID}={}", view.delegation.uid));
        all.extend(api.list_with(&query, WireBinding::keep).await?.0);
    }
    // Only our label marks a binding as ours.
    all.retain(|(_, binding)| binding.grant.is_lent_by(""));
    Ok(all)
}

/// Kubernetes does not say who is in a group, so every group is named.
fn report_indirect(all: &[View], subject: &Destination, teams: &[Destination]) {
    let Destination::Named(person) = subject else { return };
    let mut lines = Vec::new();
    for (view, plan) in
        all.iter().filter(|view| !view.status.phase.is_over()).filter_map(|view| Some((view, view.plan()?)))
    {
        for destination in plan.destinations.iter().filter(|destination| *destination != subject) {
            let through = match destination {
                _ if destination.covers(person) => "the wildcard",
                Destination::Team(_) if teams.contains(destination) => "membership of",
                Destination::Team(_) => continue,
                Destination::Named(other) if other.kind != SubjectKind::Group => continue,
                Destination::Matching { kind, .. } if *kind != SubjectKind::Group => continue,
                _ if person.kind == SubjectKind::Group => continue,
                _ => "membership of",
            };
            let places = describe::places(plan).join(", ") + &describe::on(&describe::clusters(view));
            lines.push(plain(&format!(
                "  {} in {places}, through {through} {destination} ({})",
                describe::what(plan),
                view.delegation.path()
            )));
        }
    }
    if !lines.is_empty() {
        output::say(&format!("{} may still hold:", plain(&subject.to_string())));
        lines.iter().for_each(|line| output::say(line));
    }
}
