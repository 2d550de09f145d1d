//! Ending access, and waiting until it is gone.

pub mod copies;
pub mod edits;
pub mod wait;

use super::{
    Failure, Outcome,
    answer::{give, missing_right},
    person::whoami,
    remarks,
    view::View,
};
use crate::{
    api::{Decision, DestinationSubject},
    cluster::Api,
    engine::spec::plan::Destination,
    text::plain,
};

/// A subject, as it is written in a spec and as it is compared.
#[derive(Clone)]
pub struct Target {
    pub entry: DestinationSubject,
    pub subject: Destination,
}

/// Ends a delegation for good. Returns what to say.
pub async fn revoke(api: &Api, view: &View) -> Outcome<String> {
    let said = match edits::mark_revoked(api, view).await {
        Ok(Some(revoked)) => {
            edits::Managers::of(api, view).await.remind(view);
            wait::see_through(api, &revoked, None).await?
        }
        Ok(None) => wait::gone(view),
        Err(Failure::Unwritable(why)) => return Err(wait::stop_for_now(api, view, None, &why).await),
        Err(refusal @ (Failure::Forbidden(_) | Failure::Refused(_))) => end_as_approver(api, view, refusal).await?,
        Err(failure) => return Err(failure),
    };
    let remains = |left| format!("{} is revoked, and its own bindings are gone, but {left}", view.delegation.path());
    copies::of_delegation(api, view).await.map_or(Ok(said), |left| Err(remains(left).into()))
}

/// An approver who may not patch a request ends it by a denial. Anyone else gets the `refusal` of her patch.
pub async fn end_as_approver(api: &Api, view: &View, refusal: Failure) -> Outcome<String> {
    let Some(policy) = &view.delegation.spec.policy else { return Err(refusal) };
    if let Some(right) = missing_right(api, policy, &view.delegation.namespace).await? {
        return Err(match refusal {
            Failure::Forbidden(why) => {
                Failure::Forbidden(format!("{why}, or to end it as an approver, {}", plain(&right)))
            }
            other => other,
        });
    }
    let me = whoami(api).await?.name;
    give(api, view, &me, Decision::Deny, "", None).await?;
    remarks::note(&format!("As an approver, you have ended {} by a denial.", view.delegation.path()));
    Ok(wait::gone(view))
}
