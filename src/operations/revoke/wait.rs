//! Seeing a revocation through: nothing is said to be gone that the API server has not shown to be.

use std::time::Duration;

use futures::StreamExt;

use crate::{
    cluster::{Api, bindings, resource::ROLE_BINDINGS},
    engine::{
        rbac::binding::{Binding, BindingKey, Grant, name_suffix},
        spec::plan::Destination,
    },
    operations::{
        Failure, Outcome, remarks,
        view::{self, NO_CONTROLLER, View},
    },
    text::{count, plain},
};

/// How long a controller is given before we do its work. A revocation does not wait long.
const PATIENCE: Duration = Duration::from_secs(3);
/// Said only once it is known that nobody has copied that access.
pub const GONE: &str = " Its access is gone.";
const AT_ONCE: usize = 64;

/// Waits until the bindings are as the edit says, and makes them so if no controller does. Returns what to say.
pub async fn see_through(api: &Api, edited: &View, subject: Option<&Destination>) -> Outcome<String> {
    let (path, revoked) = (edited.delegation.path(), edited.delegation.spec.revoked);
    // A request's window is stored before it is granted, so one with no status has lent nothing.
    if revoked && edited.delegation.spec.policy.is_some() && edited.status.observed_generation == 0 {
        return Ok(gone(edited));
    }
    let failing = |view: &View| view.status.condition("Ready").is_some_and(|ready| ready.reason == "RevocationFailed");
    let done = |view: &View| !failing(view) && (!revoked || view.status.binding_count == 0);
    let remote = edited.delegation.spec.clusters.is_some() || !edited.status.clusters.is_empty();
    if edited.wait(api, if remote { view::PATIENCE } else { PATIENCE }, done).await?.is_none() {
        // It may have had bindings until an edit that no controller has acted on.
        if edited.delegation.uses_authorizer() && edited.status.binding_count == 0 && !remote {
            // Every replica stops lending as soon as the spec differs from the one that was judged.
            return Ok(format!("Edited {path}. With no leader to judge the edit, it lends nothing."));
        }
        if remote {
            let now = edited.reread(api).await?;
            let why = now.trouble().filter(|_| now.is_observed()).map_or(NO_CONTROLLER.into(), plain);
            return Err(format!("{path} is edited, but access may remain on another cluster: {why}").into());
        }
        let stuck = |failure| format!("{path} is edited, but its access remains: {NO_CONTROLLER}, and {failure}");
        take_back(api, edited, subject.filter(|_| !revoked && !edited.delegation.spec.suspend)).await.map_err(stuck)?;
        remarks::note(&format!("No controller took back the access of {path}, so this command did."));
    }
    Ok(match subject.filter(|_| !revoked) {
        None => gone(edited),
        Some(subject) if edited.delegation.spec.suspend => {
            plain(&format!("Removed {subject} from {path}, which is suspended."))
        }
        Some(subject) => plain(&format!("Removed {subject} from {path}. The others keep their access.")),
    })
}

pub fn gone(view: &View) -> String {
    format!("Revoked {}.{GONE}", view.delegation.path())
}

/// For when the API server cannot store a revocation, for the reason `why`. A full etcd still allows deletions, so this
/// deletes the bindings, or those that name `subject`. Returns what to say.
pub async fn stop_for_now(api: &Api, view: &View, subject: Option<&Destination>, why: &str) -> Failure {
    let deletion = async {
        let mut doomed = lent(api, view).await?;
        if let Some(subject @ (Destination::Named(_) | Destination::Matching { .. })) = subject {
            doomed.retain(|(_, binding)| binding.grant.subjects.iter().any(|held| subject.covers(held)));
        }
        let removals =
            doomed.into_iter().map(async |(key, binding)| bindings::remove(api, &key, &binding, false).await);
        let results: Vec<_> = futures::stream::iter(removals).buffer_unordered(AT_ONCE).collect().await;
        Outcome::Ok(results.into_iter().collect::<Result<Vec<bool>, _>>()?.len())
    };
    let lends_otherwise = view.delegation.spec.clusters.is_some() || view.state().lent.is_some();
    let done = match deletion.await {
        Err(failure) => format!("Its access may remain, since its bindings cannot be deleted either: {failure}"),
        Ok(deleted) => {
            let rest = if lends_otherwise { " What it lends elsewhere, or with no binding, remains." } else { "" };
            format!(
                "Deleted {} for now.{rest} A controller gives the access back as soon as it can",
                count(deleted, "binding")
            )
        }
    };
    let path = view.delegation.path();
    Failure::Unwritable(format!(
        "{path} is not revoked, since it cannot be written: {why}. {done}. Run this again once there is room to write"
    ))
}

/// Deletes the delegation's bindings, or takes only `subject` out of them.
pub async fn take_back(api: &Api, view: &View, subject: Option<&Destination>) -> Outcome {
    let removals = lent(api, view).await?.into_iter().map(async |(key, binding)| {
        let mut kept = binding.grant.subjects.to_vec();
        kept.retain(|held| {
            subject.is_some_and(|subject| {
                !(subject.covers(held) || matches!(subject, Destination::Team(_)))
                    || view.plan().is_some_and(|plan| {
                        !plan.is_revoked(held) && plan.destinations.iter().any(|it| it.covers(held))
                    })
            })
        });
        if kept.len() == binding.grant.subjects.len() && !kept.is_empty() {
            return Ok(());
        }
        if !kept.is_empty() {
            let narrower = Grant { subjects: kept.into(), ..binding.grant.clone() };
            let stored = bindings::replace(api, &key, &binding, &narrower, None).await;
            if stored.is_ok_and(|stored| !stored.grant.exceeds(&narrower)) {
                return Ok(());
            }
            remarks::note(&format!(
                "You may not narrow {key}, so it is deleted. The others lose it until a controller runs."
            ));
        }
        bindings::remove(api, &key, &binding, false).await.map(drop)
    });
    // One that fails, or is slow, holds up no other.
    let results: Vec<_> = futures::stream::iter(removals).buffer_unordered(AT_ONCE).collect().await;
    Ok(results.into_iter().collect::<Result<(), _>>()?)
}

/// Whether the delegation's status has this very binding.
fn is_listed(view: &View, binding: &Binding) -> bool {
    view.status.bindings.iter().any(|listed| *listed.uid == *binding.uid)
}

/// Its bindings. Asks for no more than it must: a delegation that has stayed in its namespace needs no cluster-wide right.
async fn lent(api: &Api, view: &View) -> Outcome<Vec<(BindingKey, Binding)>> {
    let own = &view.delegation.namespace;
    let stays = view.plan().is_some_and(|plan| {
        !plan.is_cluster_wide()
            && plan.reach.selector.is_none()
            && plan.reach.namespaces.iter().all(|it| it.literal() == Some(own))
    }) && view.status.bindings.iter().all(|binding| binding.namespace == *own);
    let paths = if stays { vec![ROLE_BINDINGS.all(own)] } else { bindings::everywhere().into() };
    let uid = &view.delegation.uid;
    let is_its = |(key, Binding { grant, .. }): &(BindingKey, Binding)| {
        grant.mark.as_ref().is_some_and(|mark| mark.owner_uid == *uid && mark.hub.is_empty())
            || key.name.ends_with(&name_suffix(uid, "", &key.namespace, &grant.role))
    };
    Ok(bindings::marked(api, &paths)
        .await?
        .into_iter()
        .filter(is_its)
        .filter(|(_, it)| !it.grant.is_copy() || is_listed(view, it))
        .collect())
}
