//! Writing for people and for programs. Results go to standard output, and all else to standard error.

use std::{
    io::{BufRead, ErrorKind, IsTerminal, Write},
    sync::OnceLock,
};

use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use super::Outcome;
use crate::manifest::write::{json, yaml};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Format {
    Json,
    Yaml,
}

/// The first write of a result that failed.
static FAILURE: OnceLock<std::io::Error> = OnceLock::new();

/// Prints a result. A failure is no reason to stop half way through a change, so it is reported at the end.
pub fn print(text: &str) {
    // What came after a gap would make the output look whole.
    if FAILURE.get().is_none() {
        check(writeln!(std::io::stdout().lock(), "{}", text.strip_suffix('\n').unwrap_or(text)));
    }
}

/// Takes note of how a write to standard output went. A reader that has gone away, such as `head`, is no failure.
pub fn check(written: std::io::Result<()>) {
    if let Err(error) = written.and_then(|()| std::io::stdout().flush())
        && error.kind() != ErrorKind::BrokenPipe
    {
        FAILURE.get_or_init(|| error);
    }
}

/// Says why some of the result was lost, if any was.
pub fn failure() -> Option<String> {
    FAILURE.get().map(|error| format!("the output is not whole, since it cannot be written: {error}"))
}

/// Prints anything else, wrapped on a terminal.
pub fn note(text: &str) {
    let width = terminal_size::terminal_size_of(std::io::stderr()).map(|(width, _)| usize::from(width.0));
    let _ =
        writeln!(std::io::stderr().lock(), "{}", width.map_or_else(|| text.into(), |width| wrap(text, width, "  ")));
}

/// The width of the terminal that standard output goes to, if it goes to one.
pub fn width() -> Option<usize> {
    terminal_size::terminal_size_of(std::io::stdout()).map(|(width, _)| usize::from(width.0))
}

/// Prints a result that is a sentence, wrapped on a terminal. If that fails it goes to standard error, since it may tell
/// of a change that has been made.
pub fn say(text: &str) {
    print(&width().map_or_else(|| text.into(), |width| wrap(text, width, "  ")));
    if FAILURE.get().is_some() {
        note(text);
    }
}

/// Breaks lines between words, and starts each line after the first with `indent`.
pub fn wrap(text: &str, width: usize, indent: &str) -> String {
    let mut out = String::new();
    let mut used = 0;
    for word in text.split_inclusive([' ', '\n']) {
        if used > indent.len() && used + word.trim_end().width() > width {
            out.truncate(out.trim_end_matches(' ').len());
            out += "\n";
            out += indent;
            used = indent.len();
        }
        out += word;
        used = if word.ends_with('\n') { 0 } else { used + word.width() };
    }
    out
}

pub fn data(value: &impl Serialize, format: Format) -> Outcome {
    print(&match format {
        Format::Json => json(value)?,
        Format::Yaml => yaml(value)?,
    });
    Ok(())
}

/// Asks a question. `None` if there is no terminal to answer it.
pub fn confirm(question: &str) -> Option<bool> {
    if !std::io::stdin().is_terminal() || !std::io::stderr().is_terminal() {
        return None;
    }
    let _ = write!(std::io::stderr(), "{question} [y/N] ");
    let answer = std::io::stdin().lock().lines().next().and_then(Result::ok).unwrap_or_default();
    Some(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
