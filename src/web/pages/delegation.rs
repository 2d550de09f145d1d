//! `/delegations/NAMESPACE/NAME`: all about one, and what the reader can do with it.

use askama::Template;
use axum::{
    extract::{Path, Query},
    response::Response,
};
use http::StatusCode;
use serde::Deserialize;

use super::card::Card;
use crate::{
    api::{Decision, Milestone},
    engine::time::whole_second,
    operations::{
        Lines, Outcome,
        answer::{Answer, missing_right, question, what_a_denial_ends},
        explain::{ATTENTION, EXTENSION, TERMS, headline, sections},
        extend::{RAISES_ALARM, can_extend},
        history::{Row, elsewhere},
        person::may_edit,
        stakes::{RULES_UNKNOWN, Stakes, left_out, role_heading},
        view::View,
        wording::describe,
    },
    web::{
        html::{Frame, address, render, sentence},
        problem::Problem,
        reader::Reader,
    },
};

/// With more rules than this, each role is folded.
const MOST_UNFOLDED: usize = 6;

/// What came of the reader's last action, and what they typed for it.
#[derive(Default)]
pub struct Feedback {
    pub done: Vec<String>,
    pub failed: Vec<String>,
    /// The action whose form is open, since it has failed.
    pub action: String,
    pub typed: String,
    /// What is wrong with what was typed.
    pub fault: String,
}

#[derive(Template)]
#[template(path = "delegation.html")]
struct Page<'a> {
    frame: Frame,
    view: &'a View,
    card: Card,
    feedback: Feedback,
    headline: String,
    own_address: String,
    /// See [`Stakes::digest`].
    shown: String,
    /// It is not what the reader was first shown, so they must read it again before they can approve.
    has_changed: bool,
    may_approve: bool,
    may_deny: bool,
    may_deny_extension: bool,
    /// What a full denial would end.
    denial_warning: String,
    may_extend: bool,
    extension_warning: &'static str,
    may_withdraw: bool,
    may_revoke: bool,
    is_mine: bool,
    /// Why they cannot answer, though it waits.
    hint: String,
    attention: Lines,
    terms: Lines,
    /// Each role's heading, and its rules.
    roles: Vec<(String, &'a [String])>,
    shows_rules: bool,
    /// What the rules leave out.
    rules_caveat: String,
    sections: Vec<(String, Lines)>,
    milestones: Vec<(String, String)>,
    windows: Vec<Lines>,
    older: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Shown {
    shown: Option<String>,
}

pub async fn show(
    mut reader: Reader,
    Path((namespace, name)): Path<(String, String)>,
    Query(Shown { shown }): Query<Shown>,
) -> Result<Response, Problem> {
    let view = reader.fetch(&namespace, &name).await?;
    reader.remember(&namespace);
    Ok(draw(&reader, &view, shown, StatusCode::OK, Feedback::default()).await?)
}

/// `first_shown` is the digest of the terms that the reader has had before them, if they have had any.
pub async fn draw(
    reader: &Reader,
    view: &View,
    first_shown: Option<String>,
    status: StatusCode,
    feedback: Feedback,
) -> Outcome<Response> {
    let (api, me, now, delegation) = (&reader.api, &reader.person.name, jiff::Timestamp::now(), &view.delegation);
    let (stakes, mut sections) = (Stakes::of(api, view, now).await, sections(api, view, now).await);
    let (is_pending, is_mine) = (view.status.is_pending(), delegation.spec.requester.as_ref() == Some(me));
    let is_answerable = !view.status.phase.is_over() && !is_mine;
    let lack = match delegation.spec.policy.as_ref().filter(|_| is_answerable) {
        Some(policy) => Some(missing_right(api, policy, &delegation.namespace).await?),
        None => None,
    };
    let is_approver = lack == Some(None);
    let may_answer = |decision| is_approver && is_pending && Answer::new(view, me, decision).is_ok();
    let may_edit = may_edit(api, view, me).await?;
    let lent_roles = stakes.lends.iter().flat_map(|lends| &lends.roles);
    let mut attention: Lines =
        sections.extract_if(.., |(title, _)| title == ATTENTION).flat_map(|(_, lines)| lines).collect();
    // That it waits is no problem, and the terms say what else it lacks.
    attention.retain(|_| !is_pending);
    sections.retain(|(title, _)| title != TERMS && !(is_pending && title == EXTENSION));
    let (present, card) = (stakes.digest.clone(), Card::of(view, now));
    let shown = first_shown.unwrap_or_else(|| present.clone());
    let title = if !card.extension.is_empty() {
        format!("{} asks to extend {}", card.who, card.what)
    } else if is_pending {
        format!("{} asks for {}", card.who, card.what)
    } else {
        format!("{} for {}", card.what, card.who)
    };
    let page = Page {
        frame: reader.frame("", title),
        headline: format!("{} {}.", delegation.path(), headline(view, now)),
        own_address: address(&format!("/delegations/{}", delegation.path()), &[("shown", &shown)]),
        has_changed: shown != present,
        may_approve: may_answer(Decision::Approve),
        may_deny: may_answer(Decision::Deny),
        may_deny_extension: may_answer(Decision::DenyExtension),
        denial_warning: what_a_denial_ends(view, now).unwrap_or_default(),
        may_extend: may_edit && can_extend(view) && (is_mine || delegation.spec.policy.is_none()),
        extension_warning: if view.is_break_glass() { RAISES_ALARM } else { "" },
        may_withdraw: may_edit && is_mine && !card.extension.is_empty(),
        may_revoke: (may_edit || is_approver) && !view.status.phase.is_over() && !may_answer(Decision::Deny),
        hint: lack
            .flatten()
            .filter(|_| is_pending)
            .map(|it| format!("To answer it, you need {it}."))
            .unwrap_or_default(),
        terms: if is_pending {
            question(view, &stakes, Vec::new(), now)
        } else {
            [describe::terms(view), vec![("Risk", stakes.risk.clone())]].concat()
        },
        shows_rules: lent_roles.clone().map(|role| role.rules.len()).sum::<usize>() <= MOST_UNFOLDED,
        roles: lent_roles.map(|role| (role_heading(role), &role.rules[..])).collect(),
        rules_caveat: match &stakes.lends {
            Some(lends) => left_out(lends),
            None if is_pending => RULES_UNKNOWN.into(),
            None => String::new(),
        },
        milestones: view
            .status
            .milestones
            .iter()
            .rev()
            .map(|it| (reader.moment(whole_second(it.at)), milestone(it)))
            .collect(),
        windows: Row::all_of(&view.stored, view.status.windows.clone())
            .rev()
            .map(|row| row.lines(&reader.zone))
            .collect(),
        older: Some(view.status.older_windows as usize).filter(|it| *it > 0).map(elsewhere).unwrap_or_default(),
        view,
        card,
        feedback,
        shown,
        is_mine,
        attention,
        sections,
    };
    Ok(render(status, &page))
}

fn milestone(Milestone { event, people, message, .. }: &Milestone) -> String {
    let parts = [format!("{event:?}"), people.join(", "), message.clone()];
    sentence(&parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(": "))
}
