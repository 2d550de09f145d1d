//! `sad history`

use jiff::{Timestamp, tz::TimeZone};
use serde::Serialize;

use super::{
    Connection, Outcome, calendar, describe,
    output::{self, Format},
    subjects, table,
    view::Scope,
};
use crate::{
    api::WindowRecord,
    engine::plan::Destination,
    text::{count, plain},
};

/// Show who held what, where, when and why, and who approved
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sad history -A -o csv > access.csv")]
pub struct Args {
    /// Only what was bound to this subject
    #[arg(long, value_parser = subjects::parse_destination)]
    subject: Option<Destination>,
    #[command(flatten)]
    scope: Scope,
    /// Print the windows in this form
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Form>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Form {
    Csv,
    Json,
    Yaml,
}

#[derive(Serialize)]
struct Row<'a> {
    namespace: &'a str,
    name: &'a str,
    policy: Option<&'a str>,
    #[serde(flatten)]
    window: &'a WindowRecord,
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let views = args.scope.list(&api).await?;
    let mut rows: Vec<Row> = Vec::new();
    for view in &views {
        let (namespace, name, policy) =
            (&*view.delegation.namespace, &*view.delegation.name, view.delegation.spec.policy.as_deref());
        rows.extend(view.status.windows.iter().map(|window| Row { namespace, name, policy, window }));
    }
    rows.retain(|row| {
        args.subject
            .as_ref()
            .is_none_or(|subject| row.window.truncated || row.window.subjects.contains(&subject.to_string()))
    });
    rows.sort_by_key(|row| row.window.start);
    match args.output {
        Some(Form::Json) => output::data(&rows, Format::Json)?,
        Some(Form::Yaml) => output::data(&rows, Format::Yaml)?,
        Some(Form::Csv) => output::print(&as_csv(&rows).map_err(|error| error.to_string())?),
        None if rows.is_empty() => output::note(&format!("No window is on record in {}.", args.scope.place(&api))),
        None => output::print(&rows.iter().map(as_text).collect::<Vec<_>>().join("\n")),
    }
    output::note(&match views.iter().map(|view| view.status.older_windows as usize).sum() {
        0 => "The windows of deleted delegations are only in the controller's log.".into(),
        older => {
            format!("Only the controller's log has {}, and those of deleted delegations.", count(older, "older window"))
        }
    });
    Ok(())
}

fn as_text(row: &Row) -> String {
    let (window, at) = (row.window, |at| calendar::moment(at, &TimeZone::UTC));
    let when = match window.end {
        Some(end) => format!("{}, for {}", at(window.start), calendar::length(window.start, end)),
        None => format!("{}, and still held", calendar::moment_from(Timestamp::now(), window.start, &TimeZone::UTC)),
    };
    let places: Vec<&str> =
        window.namespaces.iter().map(|name| if name == "*" { describe::CLUSTER } else { name }).collect();
    let approved = match (row.policy, window.approvers.join(", ")) {
        (Some(policy), nobody) if nobody.is_empty() => format!("by nobody: break-glass, under the policy {policy}"),
        (Some(policy), approvers) => format!("by {approvers}, under the policy {policy}"),
        (None, approvers) => approvers,
    };
    let lines = [
        ("When", when),
        ("Who", window.subjects.join(", ")),
        ("What", format!("{} in {}{}", window.roles.join(", "), places.join(", "), describe::on(&window.clusters))),
        ("Why", window.reason.clone()),
        ("Approved", approved),
        (
            "Note",
            if window.truncated { "these lists are cut short; the controller's log has them whole" } else { "" }.into(),
        ),
    ];
    format!("{}/{}, round {}\n{}", row.namespace, row.name, window.round, table::labelled(&lines, output::width()))
}

fn as_csv(rows: &[Row]) -> Result<String, Box<dyn std::error::Error>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record([
        "namespace",
        "name",
        "round",
        "start",
        "end",
        "subjects",
        "roles",
        "namespaces",
        "clusters",
        "reason",
        "policy",
        "approvers",
        "truncated",
    ])?;
    for Row { namespace, name, policy, window } in rows {
        let list = |items: &[String]| items.iter().map(|item| cell(item)).collect::<Vec<_>>().join(" | ");
        let time = |at: Option<Timestamp>| at.map(|at| format!("{at:.0}")).unwrap_or_default();
        writer.write_record([
            cell(namespace),
            cell(name),
            window.round.to_string(),
            time(Some(window.start)),
            time(window.end),
            list(&window.subjects),
            list(&window.roles),
            list(&window.namespaces),
            list(&window.clusters),
            cell(&window.reason),
            cell(policy.unwrap_or_default()),
            list(&window.approvers),
            window.truncated.to_string(),
        ])?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// Text that no spreadsheet takes for a formula, even one that splits cells at semicolons.
fn cell(text: &str) -> String {
    let guard = |part: &str| match part
        .trim_start_matches([' ', '"'])
        .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    {
        true => format!("'{part}"),
        false => part.to_owned(),
    };
    plain(text).split(';').map(guard).collect::<Vec<_>>().join(";")
}
