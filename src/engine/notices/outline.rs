//! The notices that one delegation's status holds, and those that the time will bring.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};

use super::{KEPT_FOR, Notice, id};
use crate::{
    api::{DelegationStatus, Milestone, NoticeEvent, WindowRecord},
    engine::{
        spec::{approval::judged, plan::Delegation, words},
        time::{plus, words::length},
        when::{asked::Asked, state::State},
    },
    text::{clip, some},
};

/// Access that no controller has reported gone by this long after its end is overdue. A status can lag by seconds.
const SILENCE: SignedDuration = SignedDuration::from_secs(60);
const MOST_NAMED: usize = 20;
const MOST_NAMESPACES: usize = 64;

#[derive(Clone, Debug, Default)]
pub struct Outline {
    pub uid: String,
    /// Its own namespace first, and then those that it may reach: names, or `PREFIX*`.
    pub namespaces: Vec<String>,
    /// Those of the last [`KEPT_FOR`], in order.
    pub notices: Vec<Notice>,
    pub open: Option<Box<OpenWindow>>,
}

#[derive(Clone, Debug)]
pub struct OpenWindow {
    granted: Notice,
    /// The next follows it with no gap.
    runs_on: bool,
    /// When its end was last set.
    written: Timestamp,
}

/// Whether [`Outline::of`] would find anything.
pub fn has_news(status: &DelegationStatus, now: Timestamp) -> bool {
    let is_recent = |at: Timestamp| at > plus(now, -KEPT_FOR);
    status.windows.last().is_some_and(|last| last.end.is_none_or(is_recent))
        || status.milestones.iter().any(|it| is_recent(it.at))
}

impl Outline {
    pub fn of(delegation: &Delegation, state: &State, status: &DelegationStatus, now: Timestamp) -> Self {
        let (uid, base) = (&*delegation.uid, terms(delegation, status));
        let milestones =
            status.milestones.iter().map(|milestone| of_milestone(milestone, &base, delegation, state, status));
        let mut notices: Vec<Notice> = milestones.collect();
        for (place, window) in status.windows.iter().enumerate() {
            let before = place
                .checked_sub(1)
                .and_then(|place| status.windows.get(place))
                .filter(|it| it.end == Some(window.start));
            let after = status.windows.get(place + 1).filter(|it| Some(it.start) == window.end);
            // At a handover, only those who come or go are told of.
            let notice = |event, at, neighbour: Option<&WindowRecord>| {
                let changed =
                    window.subjects.iter().filter(|it| neighbour.is_none_or(|other| !other.subjects.contains(it)));
                Some(Notice { at, who: named(changed), ..of_window(event, uid, window, &base, status) })
                    .filter(|it| !it.who.is_empty())
            };
            notices.extend(notice(NoticeEvent::Granted, window.start, before));
            notices.extend(window.end.and_then(|end| notice(NoticeEvent::Ended, end, after)));
        }
        notices.retain(|notice| notice.at > plus(now, -KEPT_FOR));
        notices.sort_by_key(|notice| notice.at);
        let open = status.windows.last().filter(|window| window.end.is_none()).map(|window| {
            let runs_on = status.next_start.is_some() && status.next_start == status.window_end;
            let granted = of_window(NoticeEvent::Granted, uid, window, &base, status);
            OpenWindow { granted, runs_on, written: delegation.written.min(now) }.into()
        });
        let namespaces = [delegation.namespace.clone()].into_iter().chain(reach(delegation, status)).collect();
        Self { uid: uid.into(), namespaces, notices, open }
    }

    /// Roughly the memory that it takes.
    pub fn size(&self) -> usize {
        let notices = self.notices.iter().chain(self.open.iter().map(|open| &open.granted));
        let text = |it: &Notice| {
            [&it.name, &it.requester, &it.what, &it.place, &it.reason, &it.risk, &it.detail]
                .map(String::len)
                .iter()
                .sum::<usize>()
        };
        let names = |list: &[String]| list.iter().map(|name| 40 + name.len()).sum::<usize>();
        names(&self.namespaces)
            + notices.map(|it| 500 + text(it) + names(&it.who) + names(&it.decided_by)).sum::<usize>()
    }

    /// The notices that the clock brings, among those whose time `is_due`.
    pub fn timed(
        &self,
        expiring_before: SignedDuration,
        is_due: impl Fn(Timestamp) -> bool,
        now: Timestamp,
    ) -> Option<Notice> {
        let OpenWindow { granted, runs_on, written } = &**self.open.as_ref()?;
        let (start, end) = (granted.at, granted.until?);
        // A short window is warned of half way through, and one that an edit has cut short, at once.
        let warning = Some(plus(end, -expiring_before))
            .filter(|at| *at > start)
            .unwrap_or(plus(start, start.duration_until(end) / 2))
            .max(*written);
        let late = plus(end, SILENCE);
        if now < end && !runs_on && is_due(warning) {
            Some(Notice {
                id: id(&[&self.uid, "Expiring", &end.to_string()]),
                event: NoticeEvent::Expiring,
                at: warning,
                ..granted.clone()
            })
        } else if is_due(late) {
            let detail = "No controller has reported that it is gone".into();
            Some(Notice {
                id: window_id(&self.uid, NoticeEvent::Overdue, start),
                event: NoticeEvent::Overdue,
                at: late,
                detail,
                ..granted.clone()
            })
        } else {
            None
        }
    }

    /// For one that has been deleted with its window open. Its status is not written again.
    pub fn ended_by_deletion(&self, now: Timestamp) -> Option<Notice> {
        let granted = &self.open.as_ref()?.granted;
        let (id, detail) = (window_id(&self.uid, NoticeEvent::Ended, granted.at), "The delegation was deleted".into());
        Some(Notice { id, event: NoticeEvent::Ended, at: now, until: Some(now), detail, ..granted.clone() })
    }
}

/// It errs toward too many, so that no way of asking hides access from those who watch a namespace.
fn reach(delegation: &Delegation, status: &DelegationStatus) -> BTreeSet<String> {
    let mut all: BTreeSet<String> = status.windows.iter().flat_map(|window| window.namespaces.clone()).collect();
    let plan = delegation.plan.as_ref().ok();
    let patterns = plan.iter().flat_map(|plan| &plan.reach.namespaces);
    all.extend(patterns.map(|it| it.literal().map_or_else(|| format!("{}*", it.prefix()), str::to_owned)));
    let is_wide = plan.is_some_and(|plan| plan.is_cluster_wide() || plan.reach.selector.is_some());
    if is_wide || all.len() > MOST_NAMESPACES { ["*".into()].into() } else { all }
}

fn window_id(uid: &str, event: NoticeEvent, start: Timestamp) -> String {
    id(&[uid, &format!("{event:?}"), &start.to_string()])
}

fn named<T: ToString>(all: impl IntoIterator<Item = T>) -> Vec<String> {
    let mut all = all.into_iter();
    let mut names: Vec<String> = all.by_ref().take(MOST_NAMED).map(|name| clip(&name.to_string(), 256)).collect();
    names.extend(Some(all.count()).filter(|more| *more > 0).map(|more| format!("and {more} more")));
    names
}

fn place(places: String, clusters: &[String]) -> String {
    clip(&if clusters.is_empty() { places } else { format!("{places} on {}", some(clusters, 5)) }, 400)
}

/// As the spec has them.
fn terms(delegation: &Delegation, status: &DelegationStatus) -> Notice {
    let (spec, plan) = (&delegation.spec, delegation.plan.as_ref().ok());
    let text = |field: &Option<String>| clip(field.as_deref().unwrap_or_default(), 1_200);
    let clusters = spec.clusters.as_ref().map_or(&[][..], |choice| &choice.names);
    Notice {
        namespace: delegation.namespace.clone(),
        name: delegation.name.clone(),
        policy: text(&spec.policy),
        requester: text(&spec.requester),
        who: named(plan.iter().flat_map(|plan| &plan.destinations)),
        what: plan.map(|plan| clip(&words::what(plan), 400)).unwrap_or_default(),
        place: plan.map(|plan| place(some(words::places(plan), 5), clusters)).unwrap_or_default(),
        reason: text(&spec.reason),
        risk: status.condition("MayOutliveWindow").map(|risk| clip(&risk.message, 400)).unwrap_or_default(),
        ..Notice::default()
    }
}

fn of_window(
    event: NoticeEvent,
    uid: &str,
    window: &WindowRecord,
    terms: &Notice,
    status: &DelegationStatus,
) -> Notice {
    let places = some(window.namespaces.iter().map(|name| if name == "*" { words::CLUSTER } else { name }), 5);
    let team = Some(&window.auto_approved_team).filter(|team| !team.is_empty()).map(|team| format!("team:{team}"));
    Notice {
        id: window_id(uid, event, window.start),
        event,
        at: window.start,
        who: named(&window.subjects),
        what: clip(&some(&window.roles, 5), 400),
        place: place(places, &window.clusters),
        until: window.end.or(status.window_end),
        reason: clip(&window.reason, 1_200),
        decided_by: named(window.approvers.iter().chain(&team)),
        ..terms.clone()
    }
}

fn of_milestone(
    milestone: &Milestone,
    terms: &Notice,
    delegation: &Delegation,
    state: &State,
    status: &DelegationStatus,
) -> Notice {
    let (&Milestone { event, at, .. }, uid) = (milestone, &*delegation.uid);
    let id = id(&[uid, &format!("{event:?}"), &at.to_string()]);
    // The window that was open then, or that opened with it.
    let window = status.windows.iter().rfind(|window| window.start <= at);
    let notice = Notice { id, event, at, detail: milestone.message.clone(), ..terms.clone() };
    match (event, window) {
        (NoticeEvent::Overdue, Some(window)) => {
            Notice { at, detail: notice.detail, ..of_window(event, uid, window, terms, status) }
        }
        (NoticeEvent::Granted, Some(window)) => {
            Notice { id: notice.id, at, who: named(&milestone.people), ..of_window(event, uid, window, terms, status) }
        }
        (NoticeEvent::Denied, _) => Notice { extension: !milestone.version.is_empty(), ..notice },
        (NoticeEvent::Stalled, _) => notice,
        // The spec is no longer the one that this is about. What was lent is in the window.
        _ if !judged(&delegation.spec).starts_with(&milestone.version) => {
            let (detail, decided_by) = ("The request has been edited since".into(), named(&milestone.people));
            let then = status.windows.iter().find(|window| window.end.is_none_or(|end| end > at));
            let lent = then.map(|window| of_window(event, uid, window, terms, status));
            Notice { id: notice.id.clone(), at, detail, decided_by, ..lent.unwrap_or(notice) }
        }
        _ => {
            let span =
                delegation.plan.as_ref().ok().map(|plan| Asked { delegation, timing: &plan.timing, state }.extent(at));
            let (start, end) = span.unwrap_or((at, None));
            let waits =
                event == NoticeEvent::Requested && start <= at && window.is_none_or(|window| window.start == at);
            let lasts = end.filter(|_| waits).map(|end| length(start, end)).unwrap_or_default();
            Notice { until: end.filter(|_| !waits), lasts, decided_by: named(&milestone.people), ..notice }
        }
    }
}
