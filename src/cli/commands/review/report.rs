//! A review's results, as JSON and CSV have them. Each window is made only as it is printed.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Write,
};

use jiff::Timestamp;
use serde::{Serialize, Serializer};

use super::{
    Args,
    files::Troubles,
    sources::{Context, Rules},
};
use crate::{
    cli::{Outcome, output},
    engine::{
        review::{
            Findings,
            lasting::Lasting,
            tally::{AllowedBy, Person},
            unused::unused,
            window::Window,
        },
        time::Period,
    },
    manifest::write::escaped_json,
    operations::wording::spreadsheet::{self, cell},
    text::count,
};

const COLUMNS: &str =
    "delegation start end complete person type verb resource namespace name requests failed allowedBy kind note";

pub struct Report {
    pub findings: Findings,
    rules: Rules,
    pub events: u64,
    unreadable_lines: u64,
    /// Something in the files could not be read, and may have been in any window.
    is_damaged: bool,
    /// Whole windows may be missing.
    is_partial: bool,
    pub warnings: Vec<String>,
    pub now: Timestamp,
}

#[derive(Serialize)]
pub struct Span {
    pub start: Timestamp,
    pub end: Timestamp,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WindowReport<'a> {
    pub delegation: &'a str,
    pub start: Timestamp,
    pub end: Option<Timestamp>,
    pub subjects: &'a [String],
    pub roles: &'a [String],
    pub namespaces: &'a [String],
    pub reason: &'a str,
    pub approvers: &'a [String],
    /// Nothing says that a request could be missing.
    pub complete: bool,
    pub gaps: Vec<Span>,
    pub has_reads: bool,
    /// Each reason that it is not complete, as a clause.
    pub doubts: Vec<String>,
    pub people: Vec<PersonReport<'a>>,
    /// The subjects of which the logs hold no request.
    pub not_seen: Vec<&'a String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PersonReport<'a> {
    pub name: &'a str,
    pub through: &'a BTreeSet<String>,
    pub impersonated_by: &'a BTreeSet<String>,
    pub actions: Vec<ActionReport<'a>>,
    pub unlisted_requests: u64,
    pub may_outlast: Vec<LastingReport<'a>>,
    pub unlisted_may_outlast: u64,
    pub unused_namespaces: Vec<String>,
    /// `None` if the roles' rules are not known.
    pub unused_rights: Option<BTreeMap<String, BTreeSet<String>>>,
    #[serde(skip)]
    pub lent_rights: usize,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ActionReport<'a> {
    pub verb: &'a str,
    pub resource: String,
    pub namespace: &'a str,
    pub allowed_by: AllowedBy,
    pub requests: u64,
    pub failed: u64,
}

#[derive(Serialize)]
pub struct LastingReport<'a> {
    pub kind: Lasting,
    pub verb: &'a str,
    pub resource: String,
    pub namespace: &'a str,
    pub name: &'a str,
    pub requests: u64,
    pub first: Timestamp,
    pub last: Timestamp,
    pub cure: &'static str,
}

fn span(Period { start, end }: Period) -> Span {
    Span { start, end }
}

impl Report {
    pub fn new(
        mut findings: Findings,
        context: Context,
        events: u64,
        troubles: Troubles,
        args: &Args,
        now: Timestamp,
    ) -> Self {
        let (Context { rules, mut warnings, is_partial }, is_damaged) = (context, troubles.is_damaged());
        // With --since, they may be of the windows before.
        let is_partial = is_partial || is_damaged || (findings.strays > 0 && args.since.is_none());
        warnings.extend(troubles.warnings);
        if let Some(subject) = args.subject.as_deref() {
            findings.windows.retain_mut(|(window, people)| {
                people.retain(|person| person.name == subject || person.through.contains(subject));
                window
                    .record
                    .subjects
                    .retain(|it| it == subject || people.iter().any(|person| person.through.contains(it)));
                !people.is_empty() || !window.record.subjects.is_empty()
            });
        }
        let strays = count(findings.strays as usize, "request");
        warnings.extend((findings.strays > 0).then(|| format!("These delegations allowed {strays} outside the windows reviewed: see their other windows, with --grants if need be.")));
        warnings.extend(
            findings
                .may_repeat
                .then(|| "There are too many requests to know each one again, so some may be counted twice.".into()),
        );
        Self {
            findings,
            rules,
            events,
            unreadable_lines: troubles.unreadable_lines,
            is_damaged,
            is_partial,
            warnings,
            now,
        }
    }

    pub fn may_outlast(&self) -> bool {
        self.findings.windows.iter().flat_map(|(_, people)| people).any(|person| !person.lasting.is_empty())
    }

    pub fn is_complete(&self) -> bool {
        !self.is_partial && self.findings.windows.iter().all(|(window, people)| self.doubts(window, people).is_empty())
    }

    fn doubts(&self, window: &Window, people: &[Person]) -> Vec<String> {
        let (period, coverage) = (window.period(self.now), &self.findings.coverage);
        let gaps = coverage.gaps(period);
        let is_uncovered = gaps.first() == Some(&period);
        let doubts = [
            (is_uncovered, "the logs cover none of it"),
            (!is_uncovered && !gaps.is_empty(), "the logs miss part of it"),
            (!is_uncovered && !self.findings.reads.is_near(period), "the logs hold no reads for all or part of it"),
            (self.is_damaged, "some of the logs cannot be read"),
            (window.record.end.is_none(), "it is still open"),
            (window.start_is_unknown, "it began before the controller's log does"),
            (window.end_is_assumed, "the controller's log has no revocation, so its end is the one that was planned"),
            (window.record.truncated, "its status does not list all that was lent, as --grants would"),
            (
                self.findings.lacks_groups && window.record.subjects.iter().any(|it| it.starts_with("group:")),
                "the logs name no groups, so a member is seen only where the group's own bindings allowed them",
            ),
            (people.iter().any(|it| it.unlisted + it.unlisted_lasting > 0), "there is more than can be listed"),
            (window.was_narrowed, "someone has been taken out of it, and only --grants knows when"),
        ];
        doubts.into_iter().filter(|(holds, _)| *holds).map(|(_, doubt)| doubt.into()).collect()
    }

    pub fn windows(&self) -> impl Iterator<Item = WindowReport<'_>> {
        self.findings.windows.iter().map(|(window, people)| {
            let (record, period, doubts) = (&window.record, window.period(self.now), self.doubts(window, people));
            let seen: BTreeSet<&String> =
                people.iter().flat_map(|person| person.through.iter().chain([&person.name])).collect();
            WindowReport {
                delegation: &window.delegation,
                start: record.start,
                end: record.end,
                subjects: &record.subjects,
                roles: &record.roles,
                namespaces: &record.namespaces,
                reason: &record.reason,
                approvers: &record.approvers,
                complete: doubts.is_empty(),
                gaps: self.findings.coverage.gaps(period).into_iter().map(span).collect(),
                has_reads: self.findings.reads.is_near(period),
                doubts,
                people: people.iter().map(|person| self.person(window, person)).collect(),
                not_seen: record.subjects.iter().filter(|it| !seen.contains(it)).collect(),
            }
        })
    }

    fn person<'a>(&self, window: &Window, person: &'a Person) -> PersonReport<'a> {
        let actions = person.actions.iter().map(|((allowed_by, action), count)| ActionReport {
            verb: &action.verb,
            resource: action.target(),
            namespace: &action.namespace,
            allowed_by: *allowed_by,
            requests: count.requests,
            failed: count.failed,
        });
        let lasting = person.lasting.iter().flat_map(|(&kind, all)| {
            all.iter().map(move |((action, name), seen)| LastingReport {
                kind,
                verb: &action.verb,
                resource: action.target(),
                namespace: &action.namespace,
                name,
                requests: seen.requests,
                first: seen.first,
                last: seen.last,
                cure: kind.cure(),
            })
        });
        let unused = unused(window, person, self.rules.of(window));
        PersonReport {
            name: &person.name,
            through: &person.through,
            impersonated_by: &person.impersonated_by,
            actions: actions.collect(),
            unlisted_requests: person.unlisted,
            may_outlast: lasting.collect(),
            unlisted_may_outlast: person.unlisted_lasting,
            unused_namespaces: unused.namespaces,
            unused_rights: (unused.lent > 0).then_some(unused.rights),
            lent_rights: unused.lent,
        }
    }

    pub fn print_json(&self) -> Outcome {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Whole<'a> {
            may_outlast: bool,
            complete: bool,
            covers: Option<Span>,
            events: u64,
            unreadable_lines: u64,
            warnings: &'a [String],
            #[serde(serialize_with = "each_window")]
            windows: &'a Report,
        }
        fn each_window<S: Serializer>(report: &&Report, out: S) -> Result<S::Ok, S::Error> {
            out.collect_seq(report.windows())
        }
        let (covers, &Self { events, unreadable_lines, .. }) = (self.findings.coverage.span().map(span), self);
        let whole = Whole {
            may_outlast: self.may_outlast(),
            complete: self.is_complete(),
            covers,
            events,
            unreadable_lines,
            warnings: &self.warnings,
            windows: self,
        };
        let mut out = std::io::BufWriter::new(std::io::stdout().lock());
        output::check(escaped_json(&whole, &mut out).and_then(|()| writeln!(out)).and_then(|()| out.flush()));
        Ok(())
    }

    pub fn print_csv(&self) -> Outcome {
        output::print(&spreadsheet::csv(COLUMNS, self.windows().flat_map(|window| rows(&window)))?);
        Ok(())
    }
}

fn rows(window: &WindowReport) -> Vec<Vec<String>> {
    let start = [
        cell(window.delegation),
        spreadsheet::time(Some(window.start)),
        spreadsheet::time(window.end),
        window.complete.to_string(),
    ];
    let row = |person: &str, kind: &str, what: [&str; 4], rest: [&str; 5]| -> Vec<String> {
        start.iter().cloned().chain([person, kind].into_iter().chain(what).chain(rest).map(cell)).collect()
    };
    let note = |person: &str, kind: &str, text: &str| row(person, kind, [""; 4], ["", "", "", "", text]);
    let mut all = vec![note("", "window", &window.doubts.join(". "))];
    all.extend(window.not_seen.iter().map(|subject| note(subject, "notSeen", "these logs hold no request")));
    for person in &window.people {
        all.extend(person.actions.iter().map(|it| {
            let by = format!("{:?}", it.allowed_by).to_lowercase();
            row(
                person.name,
                "action",
                [it.verb, &it.resource, it.namespace, ""],
                [&it.requests.to_string(), &it.failed.to_string(), &by, "", ""],
            )
        }));
        all.extend(person.may_outlast.iter().map(|it| {
            row(
                person.name,
                "mayOutlast",
                [it.verb, &it.resource, it.namespace, it.name],
                [&it.requests.to_string(), "", "", &format!("{:?}", it.kind), it.cure],
            )
        }));
        all.extend(
            (person.unlisted_may_outlast > 0).then(|| {
                note(person.name, "mayOutlast", &format!("{} more are not listed", person.unlisted_may_outlast))
            }),
        );
        all.extend(person.unused_namespaces.iter().map(|it| row(person.name, "unused", ["", "", it, ""], [""; 5])));
        for (resource, verbs) in person.unused_rights.iter().flatten() {
            all.push(row(
                person.name,
                "unused",
                [&verbs.iter().cloned().collect::<Vec<_>>().join(" "), resource, "", ""],
                [""; 5],
            ));
        }
    }
    all
}
