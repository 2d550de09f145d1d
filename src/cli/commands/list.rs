//! `sad list`

use jiff::Timestamp;
use serde::Serialize;

use crate::{
    api::Phase,
    cli::{
        Connection, Outcome,
        common::scope::Scope,
        output::{self, Format},
        table,
    },
    engine::spec::plan::Destination,
    operations::{
        view::View,
        wording::{describe, subjects},
    },
    text::plain,
};

/// Show who holds what, where, and until when
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad list -A --subject alice\n  sad list -A --pending")]
pub struct Args {
    /// Only what is lent to this subject, by name, by a wildcard or through a team
    #[arg(long, value_parser = subjects::parse_destination)]
    subject: Option<Destination>,
    /// Only the requests that wait for approval
    #[arg(long)]
    pending: bool,
    /// Also those that are completed, revoked or denied
    #[arg(long, conflicts_with = "pending")]
    all: bool,
    #[command(flatten)]
    scope: Scope,
    /// Print the rows in this form
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

/// One destination of one delegation.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row<'a> {
    namespace: &'a str,
    name: &'a str,
    subject: String,
    origin: String,
    r#where: Vec<String>,
    clusters: Vec<String>,
    phase: Phase,
    active: bool,
    pending: bool,
    until: Option<Timestamp>,
    next_start: Option<Timestamp>,
    reason: Option<&'a str>,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let views = args.scope.list(&api).await?;
    let teams = subjects::teams_of(&api, args.subject.as_ref(), &views).await;
    let shown = views
        .iter()
        .filter(|view| if args.pending { view.status.is_pending() } else { args.all || !view.status.phase.is_over() });
    let rows: Vec<(&View, Row)> = shown
        .flat_map(|view| rows(view, args.subject.as_ref(), &teams).into_iter().map(move |row| (view, row)))
        .collect();
    if let Some(near) = args.subject.as_ref().and_then(|subject| subjects::near_matches(subject, &views)) {
        output::note(&format!("warning: {near}"));
    }
    if let Some(format) = args.output {
        return output::data(&rows.iter().map(|(_, row)| row).collect::<Vec<_>>(), format);
    }
    if rows.is_empty() {
        let what = if args.pending { "No request waits for approval" } else { "Nothing is lent or scheduled" };
        let whose = args.subject.as_ref().map(|subject| plain(&format!(" for {subject}"))).unwrap_or_default();
        output::note(&format!("{what}{whose} in {}.", args.scope.place(&api)));
        return Ok(());
    }
    let now = Timestamp::now();
    let heading = ["NAME", "WHO", "WHAT", "WHERE", "STATE"].map(String::from).to_vec();
    let cells = rows.iter().map(|(view, row)| {
        let role = row.origin.strip_prefix("ClusterRole/").unwrap_or(&row.origin).replace("AccessLevel/", "level:");
        vec![
            args.scope.name(view),
            row.subject.clone(),
            role,
            row.r#where.join(",").replace(describe::CLUSTER, "(cluster)") + &describe::on(&row.clusters),
            describe::state(view, now),
        ]
    });
    output::print(&table::columns(&[heading].into_iter().chain(cells).collect::<Vec<_>>(), 1, output::width()));
    Ok(())
}

fn rows<'a>(view: &'a View, only: Option<&Destination>, teams: &[Destination]) -> Vec<Row<'a>> {
    let (delegation, status) = (&view.delegation, &view.status);
    let row = |subject: String| Row {
        namespace: &delegation.namespace,
        name: &delegation.name,
        subject,
        origin: view.plan().map(|plan| plan.origin.to_string()).unwrap_or_default(),
        r#where: view.plan().map(describe::places).unwrap_or_default(),
        clusters: describe::clusters(view),
        phase: status.phase,
        active: view.is_active(),
        pending: status.is_pending(),
        until: status.window_end,
        next_start: status.next_start,
        reason: delegation.spec.reason.as_deref(),
    };
    let concerns = |each: &&Destination| {
        only.is_none_or(|only| {
            *each == only || teams.contains(each) || matches!(only, Destination::Named(it) if each.covers(it))
        })
    };
    match view.plan() {
        Some(plan) if matches!(only, Some(Destination::Named(it)) if plan.is_revoked(it)) => Vec::new(),
        Some(plan) => plan.destinations.iter().filter(concerns).map(|each| row(each.to_string())).collect(),
        None => {
            let requester = view.requester();
            let is_shown = only.is_none() || only == requester.as_ref();
            is_shown.then(|| row(requester.map(|it| it.to_string()).unwrap_or_default())).into_iter().collect()
        }
    }
}
