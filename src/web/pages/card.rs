//! A delegation in brief, as lists show it.

use jiff::Timestamp;
use serde::Deserialize;

use crate::{
    api::{Extension, Phase, WindowRecord},
    cluster::wire::Stored,
    engine::{spec::plan::Destination, time::whole_second},
    operations::{
        answer::deadline,
        view::View,
        wording::{calendar, describe},
    },
    text::{clip, some},
};

pub struct Card {
    /// `NAMESPACE/NAME`.
    pub path: String,
    pub who: String,
    pub what: String,
    pub place: String,
    pub state: String,
    /// How the state is drawn: `good`, `waits`, `bad` or `quiet`.
    pub tone: &'static str,
    /// What the state counts down to.
    pub end: Option<Timestamp>,
    pub until: String,
    pub reason: String,
    /// Whom a team or a wildcard has stood for.
    pub through: String,
    pub is_risky: bool,
    /// The later end that waits for approval, such as `30m more, until ...`.
    pub extension: String,
    /// How long there is to answer it, while it waits.
    pub left_to_answer: String,
}

impl Card {
    pub fn of(view: &View, now: Timestamp) -> Self {
        let (status, plan, state) = (&view.status, view.plan(), describe::state(view, now));
        let is_overdue = status.phase == Phase::Active && status.window_end.is_some_and(|end| end < now);
        let tone = match status.phase {
            _ if is_overdue || status.clusters.iter().any(|it| it.access_may_remain) => "bad",
            _ if !view.is_observed() || status.is_pending() => "waits",
            _ if view.is_active() => "good",
            Phase::Denied | Phase::Invalid => "bad",
            _ => "quiet",
        };
        let is_indirect =
            plan.is_some_and(|plan| plan.destinations.iter().any(|it| !matches!(it, Destination::Named(_))));
        let end = status.window_end.filter(|_| status.phase == Phase::Active);
        let extension = status.extension().filter(|_| status.is_pending()).map(|Extension { from, until, .. }| {
            format!(
                "{} more, until {}",
                calendar::length(from, until),
                calendar::moment(whole_second(until), &view.zone())
            )
        });
        let deadline = deadline(view).filter(|at| status.is_pending() && *at > now);
        Self {
            extension: extension.unwrap_or_default(),
            left_to_answer: deadline.map(|at| calendar::length(now, at)).unwrap_or_default(),
            path: view.delegation.path(),
            who: clip(&plan.map_or(status.destinations.clone(), describe::who), 300),
            what: clip(&plan.map_or(status.origin.clone(), describe::what), 200),
            place: clip(
                &(some(plan.map(describe::places).unwrap_or_default(), 5) + &describe::on(&describe::clusters(view))),
                300,
            ),
            end: end.filter(|_| tone == "good"),
            until: end.map(|end| calendar::moment(whole_second(end), &view.zone())).unwrap_or_default(),
            reason: clip(view.delegation.spec.reason.as_deref().unwrap_or_default(), 300),
            through: open_window(view)
                .filter(|_| is_indirect)
                .map(|it| clip(&some(&it.subjects, 8), 300))
                .unwrap_or_default(),
            is_risky: status.condition("MayOutliveWindow").is_some(),
            state,
            tone,
        }
    }
}

pub fn open_window(view: &View) -> Option<&WindowRecord> {
    view.status.windows.last().filter(|window| window.end.is_none())
}

/// What can be told of a delegation with its spec unread, which is far quicker.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Glance {
    pub phase: Phase,
    binding_count: u64,
}

impl Glance {
    pub fn at(stored: &Stored) -> Self {
        stored.status().unwrap_or_default()
    }

    /// Whether it gives access, or may still.
    pub fn lends(&self) -> bool {
        self.phase == Phase::Active || self.binding_count > 0
    }
}
