//! Windows that one person has booked too close together for their policy's cooldown.
//!
//! The controller holds a window against the cooldown only once the other has opened, since that one may never open.

use jiff::{Timestamp, tz::TimeZone};

use super::{policies::read_policy, view::View};
use crate::{
    api::Phase,
    cluster::{Api, Query, resource::DELEGATIONS},
    engine::time::Period,
    text::plain,
};

/// What must follow any sentence that promises a request's access. Empty if nothing must.
pub async fn caveat(api: &Api, view: &View) -> String {
    let clash = clash(api, view, Timestamp::now()).await;
    clash.map(|clash| format!(" But {}.", plain(&clash))).unwrap_or_default()
}

/// Says which of a request and another booking in its namespace the cooldown will deny. `None` if there is no such
/// booking, or the person may not read the policy or list the requests. It is not escaped.
pub async fn clash(api: &Api, view: &View, now: Timestamp) -> Option<String> {
    let spec = &view.delegation.spec;
    let cooldown = read_policy(api, spec.policy.as_ref()?).await.ok()?.cooldown?;
    let with_cooldown = |view: &View| {
        let (start, end) = view.extent(now)?;
        Some(Period { start, end: cooldown.after(end?, &TimeZone::UTC) })
    };
    let own = with_cooldown(view)?;
    let is_her_other_booking = |other: &View| {
        other.delegation.uid != view.delegation.uid
            && (&other.delegation.spec.requester, &other.delegation.spec.policy) == (&spec.requester, &spec.policy)
            && other.status.phase == Phase::Waiting
            && other.status.next_start.is_some()
    };
    let if_it_clashes = |stored| {
        let other = Some(View::new(stored)).filter(is_her_other_booking)?;
        let booked = with_cooldown(&other).filter(|it| it.start < own.end && own.start < it.end)?;
        Some((booked.start, other.delegation.path()))
    };
    let query = Query::new(DELEGATIONS.all(&view.delegation.namespace));
    let (start, other) = api.list_some(&query, if_it_clashes).await.ok()?.0.into_iter().min()?;
    Some(if start <= own.start {
        format!("{other} is booked first, so the policy's cooldown will deny this one unless that ends early")
    } else {
        format!("{other} is booked later, so the policy's cooldown will deny that one unless this ends early")
    })
}
