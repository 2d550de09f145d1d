//! Works out each delegation's windows by arithmetic, and holds the audit log against them.

use std::{collections::BTreeMap, fmt};

use jiff::Timestamp;
use serde_json::Value;

use super::load::{Load, Shape};
use crate::CONTROLLER_USER;

/// A write sent just before a window's end reaches the API server this many seconds later at most.
const IN_FLIGHT: f64 = 0.25;
/// The same, for an end that the controller learns of through a watch.
const THROUGH_A_WATCH: f64 = 1.0;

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

/// A call that succeeded.
struct Entry<'a> {
    verb: &'a str,
    resource: &'a str,
    name: &'a str,
    by_controller: bool,
    received: f64,
    completed: f64,
}

pub fn judge(load: &Load, audit: &[Value], left_over: usize, faults: BTreeMap<&'static str, usize>) -> Report {
    let mut calls: Vec<Vec<Entry>> = load.shapes.iter().map(|_| Vec::new()).collect();
    for entry in audit.iter().filter_map(read) {
        let index = entry.name.strip_prefix('d').and_then(|rest| rest.split('-').next()?.parse::<usize>().ok());
        index.into_iter().for_each(|index| calls[index].push(Entry { ..entry }));
    }
    let mut report = Report {
        delegations: load.shapes.len(),
        faults,
        windows: 0,
        grants: 0,
        outside: Vec::new(),
        left_over,
        lateness: Vec::new(),
    };
    for (shape, calls) in load.shapes.iter().zip(&calls) {
        let windows = windows(load, *shape, calls);
        report.windows += windows.len();
        let mut held_until = None;
        for call in calls.iter().filter(|call| call.resource.ends_with("rolebindings")) {
            if call.verb == "delete" {
                report.lateness.extend(held_until.take().map(|end: f64| (call.completed - end).max(0.0)));
            } else if call.by_controller && call.verb != "get" {
                report.grants += 1;
                match windows.iter().rfind(|window| window.start <= call.received && call.received < window.last_grant)
                {
                    Some(window) => held_until = Some(window.end),
                    None => report.outside.push(format!(
                        "{} {} at {:.3}",
                        call.verb,
                        call.name,
                        call.received - load.first as f64
                    )),
                }
            }
        }
    }
    report.lateness.sort_by(f64::total_cmp);
    report
}

fn read(event: &Value) -> Option<Entry<'_>> {
    let seconds = |field: &str| Some(event[field].as_str()?.parse::<Timestamp>().ok()?.as_microsecond() as f64 / 1e6);
    let object = &event["objectRef"];
    (event["responseStatus"]["code"].as_u64()? < 300).then_some(Entry {
        verb: event["verb"].as_str()?,
        resource: object["resource"].as_str()?,
        name: object["name"].as_str()?,
        by_controller: event["user"]["username"] == CONTROLLER_USER,
        received: seconds("requestReceivedTimestamp")?,
        completed: seconds("stageTimestamp")?,
    })
}

fn windows(load: &Load, shape: Shape, calls: &[Entry]) -> Vec<Window> {
    let timed = |start: u64, length: u64| Window {
        start: start as f64,
        end: (start + length) as f64,
        last_grant: (start + length) as f64 + IN_FLIGHT,
    };
    let pods = |verb: &'static str| calls.iter().filter(move |call| call.resource == "pods" && call.verb == verb);
    let mut windows: Vec<Window> = match shape {
        Shape::Periodic { wait, length } => {
            (load.first + wait..load.last).step_by((wait + length) as usize).map(|start| timed(start, length)).collect()
        }
        Shape::Cron { length } => {
            (load.first.next_multiple_of(60)..load.last).step_by(60).map(|start| timed(start, length)).collect()
        }
        Shape::Pod { cap } => {
            let each = pods("create").filter(|added| added.completed >= load.first as f64).map(|added| {
                let deleted = pods("delete")
                    .find(|deleted| deleted.name == added.name)
                    .map_or(f64::MAX, |deleted| deleted.completed);
                let end = deleted.min(added.completed + cap as f64);
                Window { start: added.received, end, last_grant: end + THROUGH_A_WATCH }
            });
            each.collect()
        }
    };
    let ended =
        |call: &&Entry| call.resource == "subjectaccessdelegations" && !call.by_controller && call.verb != "create";
    let revoked = calls.iter().find(ended).map_or(f64::MAX, |call| call.completed);
    for window in &mut windows {
        window.end = window.end.min(revoked).min(load.last as f64);
        window.last_grant = window.last_grant.min(revoked + THROUGH_A_WATCH).min(load.last as f64 + IN_FLIGHT);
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
        writeln!(f, "Grants outside a window   {} {}", self.outside.len(), self.outside.join(", "))?;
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
