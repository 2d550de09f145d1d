//! `sad history`

use jiff::tz::TimeZone;

use crate::{
    cli::{
        Connection, Outcome,
        common::scope::Scope,
        output::{self, Format},
        table,
    },
    engine::spec::plan::Destination,
    operations::{
        history::{Row, as_csv, elsewhere},
        wording::subjects,
    },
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

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let api = connection.open().await?;
    let views = args.scope.list(&api).await?;
    let mut rows: Vec<Row> =
        views.iter().flat_map(|view| Row::all_of(&view.stored, view.status.windows.clone())).collect();
    rows.retain(|row| {
        args.subject
            .as_ref()
            .is_none_or(|subject| row.window.truncated || row.window.subjects.contains(&subject.to_string()))
    });
    rows.sort_by_key(|row| row.window.start);
    if let Some(near) = args.subject.as_ref().and_then(|subject| subjects::near_matches(subject, &views)) {
        output::note(&format!("warning: {near}"));
    }
    match args.output {
        Some(Form::Json) => output::data(&rows, Format::Json)?,
        Some(Form::Yaml) => output::data(&rows, Format::Yaml)?,
        Some(Form::Csv) => output::print(&as_csv(&rows)?),
        None if rows.is_empty() => output::note(&format!("No window is on record in {}.", args.scope.place(&api))),
        None => output::print(&rows.iter().map(as_text).collect::<Vec<_>>().join("\n")),
    }
    output::note(&elsewhere(views.iter().map(|view| view.status.older_windows as usize).sum()));
    Ok(())
}

fn as_text(row: &Row) -> String {
    let lines = table::labelled(&row.lines(&TimeZone::UTC), output::width());
    format!("{}/{}, round {}\n{lines}", row.namespace, row.name, row.window.round)
}
