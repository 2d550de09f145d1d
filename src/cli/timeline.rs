//! `sad timeline`

use std::collections::BTreeMap;

use jiff::{Timestamp, tz::TimeZone};
use serde_json::json;

use super::{
    Connection, Outcome, calendar,
    output::{self, Format},
    table,
    view::Scope,
};
use crate::{
    api::Phase,
    engine::{
        forecast::{Span, forecast},
        time,
    },
    text::some,
};

const LABEL: usize = 16;
/// Three hours each.
const CELLS: i64 = 8;

/// Draw the coming week's windows, a row for each destination
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad timeline -A --time-zone Europe/London")]
pub struct Args {
    /// The zone that days are drawn in
    #[arg(long, value_name = "ZONE", default_value = "UTC", value_parser = |name: &str| time::zone(Some(name)).map_err(|cause| format!("it {cause}")))]
    time_zone: TimeZone,
    #[command(flatten)]
    scope: Scope,
    /// Print the windows in this form
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let (views, now, zone) = (args.scope.list(&api).await?, Timestamp::now(), &args.time_zone);
    let days = calendar::days(now, zone);
    let (mut rows, mut unforeseen) = (BTreeMap::<String, Vec<(Span, String)>>::new(), Vec::new());
    let runs = |view: &&super::view::View| {
        matches!(view.status.phase, Phase::Waiting | Phase::Active) && view.status.condition("Stalled").is_none()
    };
    for (view, plan) in views.iter().filter(runs).filter_map(|view| Some((view, view.plan()?))) {
        let spans = match view.status.is_pending() {
            // Its spec has a later end than has been approved.
            true => view
                .status
                .window_start
                .map(|start| Span { start, end: view.status.window_end, by_event: false })
                .into_iter()
                .collect(),
            false => calendar::within(&days, zone, forecast(&view.delegation, view.state(), now)),
        };
        for destination in &plan.destinations {
            rows.entry(destination.to_string())
                .or_default()
                .extend(spans.iter().map(|span| (*span, view.delegation.path())));
        }
        unforeseen.extend(plan.timing.openers.has_events().then(|| args.scope.name(view)));
    }
    rows.values_mut().for_each(|spans| spans.sort_by_key(|(span, _)| span.start));
    if let Some(format) = args.output {
        let window = |subject: &str, (span, name): &(Span, String)| json!({"subject": subject, "delegation": name, "start": span.start, "end": span.end.filter(|_| !span.by_event)});
        output::data(
            &rows.iter().flat_map(|(subject, spans)| spans.iter().map(|it| window(subject, it))).collect::<Vec<_>>(),
            format,
        )?;
    } else if rows.is_empty() {
        output::note(&format!("Nothing is lent or scheduled in {}.", args.scope.place(&api)));
    } else {
        let longest = rows.keys().map(|subject| crate::text::plain(subject).chars().count()).max().unwrap_or(0);
        let label = longest.min(output::width().map_or(usize::MAX, |width| width.saturating_sub(64).max(LABEL)));
        let line = |name: &str, days: Vec<String>| {
            output::print(format!("{}  {}", table::fit(name, label), days.join(" ")).trim_end())
        };
        line("", days.iter().map(|day| format!("{:<8}", day.strftime("%a %d").to_string())).collect());
        for (subject, spans) in &rows {
            let spans: Vec<Span> = spans.iter().map(|(span, _)| *span).collect();
            line(subject, days.iter().map(|day| calendar::bar(*day, zone, CELLS, &spans)).collect());
        }
        output::print(&format!(
            "\n{}\nEach mark is 3 hours, in {}.",
            calendar::legend(),
            zone.iana_name().unwrap_or("UTC")
        ));
    }
    if !unforeseen.is_empty() {
        output::note(&format!("Windows that events open cannot be foreseen: {}.", some(unforeseen, 5)));
    }
    Ok(())
}
