//! Moving the end of a single window later, and withdrawing such a move that has not been approved.

use std::cmp::Ordering;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{
    Outcome,
    policies::{breach, read_policy},
    view::{NO_CONTROLLER, PATIENCE, View},
    wording::{calendar, describe},
};
use crate::{
    api::{DelegationSpec, Scalar},
    cluster::Api,
    engine::{
        common::fault::Fault,
        decide::answer::EXTENSION_DENIED,
        spec::{plan::Delegation, timing::Timing},
        time::{Length, Time},
        when::state::Stage,
    },
    text::plain,
};

pub const NEEDS_APPROVAL: &str = "The later end needs approval.";
pub const RAISES_ALARM: &str = "This is break-glass: extending it raises the alarm again.";

/// Returns it as the controller has judged the edit. `in_words` says how it would go past its policy.
pub async fn extend(
    api: &Api,
    view: View,
    by: Length,
    in_words: impl Fn(&Fault, &DelegationSpec) -> String,
) -> Outcome<View> {
    // The controller judges it anyway. This only spares the requester an edit that cannot be approved.
    let policy = match &view.delegation.spec.policy {
        Some(name) => read_policy(api, name).await.ok(),
        None => None,
    };
    let change = |view: &View| -> Outcome<Value> {
        let spec = extended(view, by).map_err(|why| format!("{} {why}", view.delegation.path()))?;
        let edited = Delegation::new("", &view.delegation.namespace, "", spec, view.delegation.created);
        if let Some(fault) = policy.as_ref().and_then(|policy| breach(policy, &edited, &view.state())) {
            return Err(in_words(&fault, &edited.spec).into());
        }
        Ok(json!(edited.spec))
    };
    let waiting = view.status.is_pending().then(|| view.delegation.spec.clone());
    let now = judged(api, view.edit(api, change).await?).await?;
    if let (Some(waiting), Some(refusal)) = (waiting, refusal_of_end(&now)) {
        judged(api, now.edit(api, |_| Ok(json!(waiting))).await?).await?;
        return Err(format!("{refusal}. What you asked for before still waits").into());
    }
    if let Some(trouble) = now.trouble().filter(|_| !now.status.is_pending() && !now.is_active()) {
        return Err(plain(trouble).into());
    }
    Ok(now)
}

/// Why the end that it now asks for cannot even be put to approvers.
fn refusal_of_end(extended: &View) -> Option<String> {
    let ready = extended.status.condition("Ready")?;
    let message = plain(&ready.message);
    match &*ready.reason {
        "OutsidePolicy" => Some(message),
        EXTENSION_DENIED => Some(format!("{message}. That is the same end again: ask for another")),
        _ => None,
    }
}

/// Fails if the later end neither holds nor waits for approval.
pub fn check_effect(extended: &View) -> Outcome {
    if extended.status.is_pending() {
        return Ok(());
    }
    if let Some(refusal) = refusal_of_end(extended) {
        return Err(refusal.into());
    }
    let asked = extended.extent(Timestamp::now()).and_then(|(_, end)| end);
    match extended.status.window_end {
        _ if extended.status.phase.is_over() => Err("it ended before it could be extended".to_owned().into()),
        Some(end) if asked.is_some_and(|asked| end < asked) => {
            let end = calendar::moment(end, &extended.zone());
            let why = "with the shift, and its policy has no approvers to ask for more: make another request then";
            Err(format!("it ends {end} {why}").into())
        }
        _ => Ok(()),
    }
}

/// Moves the end back to the one that was approved. Returns what to say.
pub async fn withdraw(api: &Api, view: View) -> Outcome<String> {
    let change = |view: &View| -> Outcome<Value> {
        let path = view.delegation.path();
        if !view.is_observed() {
            return Err(format!("{path} has not been judged as it is now: {NO_CONTROLLER}").into());
        }
        let extension = view.status.extension().ok_or_else(|| format!("{path} has no extension to withdraw"))?;
        let window = Window::of(view).map_err(|why| format!("{path} {why}"))?;
        let mut spec = view.delegation.spec.clone();
        window.move_limits(&mut spec, Ordering::Greater, extension.from);
        Ok(json!(spec))
    };
    let now = judged(api, view.edit(api, change).await?).await?;
    let summary = plain(&describe::summary_with_end(&now));
    if now.status.is_pending() {
        return Err(format!("its end is moved back, but it still waits for approval. {summary}").into());
    }
    Ok(format!("The extension is withdrawn. {summary}"))
}

async fn judged(api: &Api, edited: View) -> Outcome<View> {
    Ok(edited.wait(api, PATIENCE, |_| true).await?.ok_or_else(|| format!("the edit is saved, but {NO_CONTROLLER}"))?)
}

pub fn can_extend(view: &View) -> bool {
    !view.status.phase.is_over() && extended(view, Length::default()).is_ok()
}

/// The spec, with every limit that would end the window sooner moved to its new end.
fn extended(view: &View, by: Length) -> Result<DelegationSpec, String> {
    let window = Window::of(view)?;
    if view.delegation.spec.suspend && view.delegation.spec.policy.is_some() {
        return Err("is suspended: make another request".into());
    }
    let mut spec = view.delegation.spec.clone();
    // An end that was denied is none to count from.
    let Some(denied) = view.status.extension().filter(|it| it.denied && view.is_observed()) else {
        window.move_limits(&mut spec, Ordering::Less, by.after(window.end, &window.timing.zone));
        return Ok(spec);
    };
    let end = by.after(denied.from, &window.timing.zone);
    window.move_limits(&mut spec, window.end.cmp(&end), end);
    Ok(spec)
}

/// The one window of a delegation, as its spec has it.
struct Window<'a> {
    timing: &'a Timing,
    /// What its durations count from.
    due: Timestamp,
    end: Timestamp,
}

impl<'a> Window<'a> {
    fn of(view: &'a View) -> Result<Self, String> {
        let now = Timestamp::now();
        let (plan, (start, end)) = view.plan().zip(view.extent(now)).ok_or("is invalid: see `sad explain`")?;
        if plan.timing.rounds != Some(1) {
            return Err("has more than one window, and all of them would grow: edit its spec, or grant anew".into());
        }
        let due = match &view.state().stage {
            Stage::Open(window) if window.end.is_none_or(|end| end > now) => window.due,
            Stage::Waiting { .. } if view.status.next_start.is_some() => start,
            Stage::New | Stage::Unarmed | Stage::Waiting { .. } => {
                return Err("has no window yet: extend it once it has".into());
            }
            _ => return Err("has ended: make a new one".into()),
        };
        Ok(Self { timing: &plan.timing, due, end: end.ok_or("has no end in time to move")? })
    }

    /// Moves to `end` each limit that is on this `side` of it.
    fn move_limits(&self, spec: &mut DelegationSpec, side: Ordering, end: Timestamp) {
        let Self { timing, due, .. } = *self;
        let shift = |value: &mut Scalar| match Time::parse(&value.to_string(), &timing.zone) {
            Ok(time) if timing.closer_due(&time, due).unwrap_or(Timestamp::MAX).cmp(&end) != side => false,
            Ok(Time::After(_)) => {
                *value = Scalar::Text(format!("{:#}", due.duration_until(end)));
                true
            }
            _ => {
                *value = Scalar::Text(end.to_string());
                true
            }
        };
        for trigger in spec.deletion_triggers.iter_mut().filter(|trigger| matches!(&*trigger.kind, "Time" | "Cron")) {
            if trigger.value.as_mut().is_some_and(shift) {
                trigger.kind = "Time".into();
            }
        }
        for limit in spec.deletion_time.iter_mut().chain(&mut spec.max_duration) {
            shift(limit);
        }
        if timing.not_after.is_some_and(|last| last.cmp(&end) == side) {
            spec.not_after = Some(end.to_string());
        }
    }
}
