//! Works out each delegation's windows by arithmetic, and holds the audit log against them.

use std::{collections::BTreeMap, fmt};

use jiff::Timestamp;
use serde_json::Value;

use super::load::{Life, Load, Shape};
use crate::CONTROLLER_USER;

/// A write sent just before a window's end reaches the API server this many seconds later at most.
const IN_FLIGHT: f64 = 0.25;
/// The same, for an end that the controller learns of through a watch.
const THROUGH_A_WATCH: f64 = 1.0;

#[derive(Default)]
pub struct Report {
    pub delegations: usize,
    pub faults: BTreeMap<&'static str, usize>,
    pub windows: usize,
    pub grants: usize,
    pub outside: Vec<String>,
    pub left_over: usize,
    /// Seconds from a window's end to the deletion of its binding, sorted.
    pub lateness: Vec<f64>,
}

impl Report {
    /// A controller that granted nothing would break no rule, so that fails too.
    pub fn passed(&self) -> bool {
        self.outside.is_empty() && self.left_over == 0 && self.grants * 4 > self.windows
    }
}

struct Window {
    start: f64,
    end: f64,
    /// The last moment at which a grant for it may arrive.
    last_grant: f64,
}

/// A call, as the audit log has it.
#[derive(Clone, Copy)]
struct Entry<'a> {
    verb: &'a str,
    resource: &'a str,
    name: &'a str,
    by_controller: bool,
    code: u64,
    received: f64,
    completed: f64,
}

impl Entry<'_> {
    fn succeeded(&self) -> bool {
        self.code < 300
    }
}

/// `faults` says when each began, in Unix seconds.
pub fn judge(load: &Load, audit: &[Value], left_over: usize, faults: Vec<(f64, &'static str)>) -> Report {
    let mut calls: Vec<Vec<Entry>> = load.lives.iter().map(|_| Vec::new()).collect();
    for entry in audit.iter().filter_map(read) {
        let index = entry.name.strip_prefix('d').and_then(|rest| rest.split('-').next()?.parse::<usize>().ok());
        index.into_iter().for_each(|index| calls[index].push(entry));
    }
    let mut report = Report { delegations: load.lives.len(), left_over, ..Report::default() };
    faults.iter().for_each(|(_, fault)| *report.faults.entry(fault).or_default() += 1);
    for (life, calls) in load.lives.iter().zip(&calls) {
        let windows = windows(life, calls);
        report.windows += windows.len();
        let mut held_until = None;
        for call in binding_writes(calls) {
            if call.verb == "delete" {
                report.lateness.extend(held_until.take().map(|end: f64| (call.completed - end).max(0.0)));
                continue;
            }
            report.grants += 1;
            match windows.iter().rfind(|window| window.start <= call.received && call.received < window.last_grant) {
                Some(window) => {
                    // A binding that is carried from one window into the next has outstayed any gap between them.
                    let before =
                        held_until.replace(window.end).filter(|end| call.verb == "update" && *end < window.start);
                    report.lateness.extend(before.map(|end| window.start - end));
                }
                None => report.outside.push(evidence(life, &call, &windows, calls, &faults)),
            }
        }
    }
    report.lateness.sort_by(f64::total_cmp);
    report
}

/// The writes to one delegation's binding that took effect. A create that was answered with an error has, if the
/// binding is next found to exist.
fn binding_writes<'a>(calls: &[Entry<'a>]) -> Vec<Entry<'a>> {
    let (mut writes, mut doubtful, mut exists) = (Vec::new(), None, false);
    // A list of one name succeeds whether or not the binding exists.
    for call in calls.iter().filter(|it| it.resource.ends_with("rolebindings") && it.by_controller && it.verb != "list")
    {
        match (call.verb, call.code) {
            ("create", 499..) => doubtful = Some(*call).filter(|_| !exists),
            ("create", ..300) => (doubtful, exists) = (None, true),
            ("create", 409) | (_, ..300) => {
                writes.extend(doubtful.take());
                exists = call.verb != "delete";
            }
            (_, 404) => exists = false,
            _ => {}
        }
        writes.extend(Some(*call).filter(|call| call.succeeded() && call.verb != "get"));
    }
    writes
}

/// What led up to a grant outside a window, in seconds from `notBefore`.
fn evidence(life: &Life, grant: &Entry, windows: &[Window], calls: &[Entry], faults: &[(f64, &str)]) -> String {
    let bounds =
        windows.iter().flat_map(|it| [(it.start, "a window opens".into()), (it.end, "a window closes".into())]);
    let calls = calls.iter().map(|Entry { verb, resource, name, code, received, completed, .. }| {
        (*received, format!("{verb} {resource} {name}: {code} after {:.3}", completed - received))
    });
    let faults = faults.iter().map(|(at, fault)| (*at, format!("fault: {fault}")));
    let near = |(at, _): &(f64, String)| (grant.received - 15.0..grant.received + 2.0).contains(at);
    let mut lines: Vec<_> = bounds.chain(calls).chain(faults).filter(near).collect();
    lines.sort_by(|a, b| a.0.total_cmp(&b.0));
    let lines = lines.iter().map(|(at, what)| format!("\n    {:8.3}  {what}", at - life.first as f64));
    format!(
        "\n  {} at {:.3}, {:?}{}",
        grant.name,
        grant.received - life.first as f64,
        life.shape,
        lines.collect::<String>()
    )
}

fn read(event: &Value) -> Option<Entry<'_>> {
    let seconds = |field: &str| Some(event[field].as_str()?.parse::<Timestamp>().ok()?.as_microsecond() as f64 / 1e6);
    let object = &event["objectRef"];
    Some(Entry {
        verb: event["verb"].as_str()?,
        resource: object["resource"].as_str()?,
        name: object["name"].as_str()?,
        by_controller: event["user"]["username"] == CONTROLLER_USER,
        code: event["responseStatus"]["code"].as_u64()?,
        received: seconds("requestReceivedTimestamp")?,
        completed: seconds("stageTimestamp")?,
    })
}

fn windows(life: &Life, calls: &[Entry]) -> Vec<Window> {
    let timed = |start: u64, length: u64| Window {
        start: start as f64,
        end: (start + length) as f64,
        last_grant: (start + length) as f64 + IN_FLIGHT,
    };
    let calls = || calls.iter().filter(|call| call.succeeded());
    let pods = |verb: &'static str| calls().filter(move |call| call.resource == "pods" && call.verb == verb);
    let mut windows: Vec<Window> = match life.shape {
        Shape::Periodic { wait, length } => {
            (life.first + wait..life.last).step_by((wait + length) as usize).map(|start| timed(start, length)).collect()
        }
        Shape::Cron { length } => {
            (life.first.next_multiple_of(60)..life.last).step_by(60).map(|start| timed(start, length)).collect()
        }
        Shape::Pod { cap } => {
            let each = pods("create").map(|added| {
                let deleted = pods("delete")
                    .find(|deleted| deleted.name == added.name)
                    .map_or(f64::MAX, |deleted| deleted.completed);
                let end = deleted.min(added.completed + cap as f64);
                Window { start: added.received, end, last_grant: end + THROUGH_A_WATCH }
            });
            each.collect()
        }
    };
    let ended = |call: &&Entry| {
        ["subjectaccessdelegations", "namespaces"].contains(&call.resource)
            && !call.by_controller
            && call.verb != "create"
    };
    let revoked = calls().find(ended).map_or(f64::MAX, |call| call.completed);
    for window in &mut windows {
        window.end = window.end.min(revoked).min(life.last as f64);
        window.last_grant = window.last_grant.min(revoked + THROUGH_A_WATCH).min(life.last as f64 + IN_FLIGHT);
    }
    windows.retain(|window| window.start < window.last_grant);
    windows
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let late = |share: f64| {
            self.lateness.get(((self.lateness.len() as f64 - 1.0) * share) as usize).copied().unwrap_or_default()
        };
        writeln!(f, "Delegations               {}", self.delegations)?;
        writeln!(f, "Faults                    {} {:?}", self.faults.values().sum::<usize>(), self.faults)?;
        writeln!(f, "Windows                   {}", self.windows)?;
        writeln!(f, "Grants                    {}", self.grants)?;
        writeln!(
            f,
            "Grants outside a window   {}{}",
            self.outside.len(),
            self.outside.iter().take(5).cloned().collect::<String>()
        )?;
        writeln!(f, "Bindings left over        {}", self.left_over)?;
        write!(
            f,
            "Revocation lateness       median {:.2} s, p99 {:.2} s, latest {:.2} s",
            late(0.5),
            late(0.99),
            late(1.0)
        )
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Windows from 10 to 15, from 25 to 30, and so on. Each call is `VERB SECOND CODE`.
    fn report(calls: &[&str]) -> Report {
        let life = Life { shape: Shape::Periodic { wait: 10, length: 5 }, first: 0, last: 60 };
        let audit = calls.iter().map(|call| {
            let words: Vec<&str> = call.split(' ').collect();
            let at = Timestamp::from_second(words[1].parse().unwrap()).unwrap().to_string();
            json!({
                "verb": words[0], "user": {"username": CONTROLLER_USER}, "objectRef": {"resource": "rolebindings", "name": "d0-view"},
                "responseStatus": {"code": words[2].parse::<u64>().unwrap()}, "requestReceivedTimestamp": at, "stageTimestamp": at,
            })
        });
        judge(&Load { lives: vec![life] }, &audit.collect::<Vec<_>>(), 0, Vec::new())
    }

    #[test]
    fn a_grant_outside_a_window_is_found_even_if_it_was_answered_with_an_error() {
        assert_eq!(report(&["create 10 201", "delete 15 200"]).outside.len(), 0);
        assert_eq!(report(&["create 10 201", "delete 17 200", "list 17 200"]).outside.len(), 0);
        assert_eq!(report(&["create 9 201"]).outside.len(), 1);
        assert_eq!(report(&["create 16 504", "delete 17 200"]).outside.len(), 1);
        assert_eq!(report(&["create 16 504", "get 17 404", "create 25 201", "delete 30 200"]).outside.len(), 0);
    }

    #[test]
    fn a_binding_that_is_kept_through_a_gap_is_late() {
        assert_eq!(report(&["create 10 201", "update 25 200", "delete 32 200"]).lateness, [2.0, 10.0]);
    }
}
