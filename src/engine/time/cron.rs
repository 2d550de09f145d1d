//! Cron schedules, read as a Kubernetes CronJob reads them.
//!
//! They are matched against local time alone. The parent module turns a match into an instant, so that a skipped or
//! repeated hour is treated alike for Cron and for a time of day.

use croner::parser::{CronParser, Seconds, Year};
use jiff::civil::{DateTime, datetime};

use crate::text::plain;

const SHAPE: &str = "write five fields (minute hour day month weekday), such as 0 9 * * MON-FRI, or @daily";

/// Two schedules are equal when they set the same minutes, hours, days, months and weekdays.
#[derive(Clone, Debug)]
pub struct Cron(croner::Cron);

impl PartialEq for Cron {
    fn eq(&self, other: &Self) -> bool {
        let fields = |Self(cron): &Self| {
            let p = &cron.pattern;
            let values = [&p.minutes, &p.hours, &p.days, &p.months, &p.days_of_week].map(|field| field.values());
            (values, p.is_dom_wildcard() || p.is_dow_wildcard())
        };
        fields(self) == fields(other)
    }
}

impl Cron {
    /// Reads a schedule. The error gives the cause and the cure.
    pub fn parse(value: &str) -> Result<Self, String> {
        let upper = value.trim().to_uppercase();
        let fields: Vec<&str> = upper.split_whitespace().collect();
        let pattern = match fields[..] {
            [first, ..] if first.contains("TZ=") => return Err("names a zone: remove it, and use timeZone".into()),
            ["@EVERY", ..] => return Err("is an interval, not a calendar: use a Time trigger with repeat".into()),
            ["@YEARLY" | "@ANNUALLY" | "@MONTHLY" | "@WEEKLY" | "@DAILY" | "@MIDNIGHT" | "@HOURLY"] => upper.clone(),
            [minute, hour, day, month, weekday] => {
                if day.contains(['L', 'W']) || weekday.contains(['L', '#', '+']) {
                    return Err("uses L, W, # or +, which a CronJob does not have: list the days".into());
                }
                let [minute, hour, day, month] = [minute, hour, day, month].map(unrestricted_as_star);
                format!("{minute} {hour} {day} {month} {}", steps_end_on_saturday(unrestricted_as_star(weekday)))
            }
            _ => return Err(format!("is not a Cron schedule: {SHAPE}")),
        };
        let parser =
            CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).sloppy_ranges(true).build();
        let cron = parser.parse(&pattern).map(Self).map_err(|error| {
            format!("is not a Cron schedule ({}): {SHAPE}", plain(error.to_string().trim_end_matches('.')))
        })?;
        // The library gives up in the year 5000, so a search from just before it is short and still meets a 29 February.
        match cron.after(datetime(4990, 1, 1, 0, 0, 0, 0)) {
            Some(_) => Ok(cron),
            None => Err("never fires: no such month has that day".into()),
        }
    }

    /// The first match strictly after `local`.
    pub(super) fn after(&self, local: DateTime) -> Option<DateTime> {
        self.0.find_next_occurrence(&local.with().subsec_nanosecond(0).build().ok()?, false).ok()
    }

    /// The last match at or before `local`.
    pub(super) fn until(&self, local: DateTime) -> Option<DateTime> {
        self.0.find_previous_occurrence(&local.with().subsec_nanosecond(0).build().ok()?, true).ok()
    }
}

/// To a CronJob, each of these leaves a field unrestricted, which decides whether the two day fields are joined by OR.
fn unrestricted_as_star(field: &str) -> &str {
    if field.split(',').any(|entry| matches!(entry, "*" | "?" | "*/1" | "?/1")) { "*" } else { field }
}

/// To a CronJob `1/2` is Monday, Wednesday and Friday. The library would step on to 7, which is Sunday.
fn steps_end_on_saturday(field: &str) -> String {
    let entries = field.split(',').map(|entry| match entry.split_once('/') {
        Some((first, step)) if !first.contains(['-', '*', '?', '7']) => format!("{first}-6/{step}"),
        _ => entry.to_owned(),
    });
    entries.collect::<Vec<_>>().join(",")
}
