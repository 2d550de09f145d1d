//! Times and windows, drawn for people.

use jiff::{Timestamp, civil, tz::TimeZone};

use crate::engine::forecast::Span;

const FULL: char = '█';
const PART: char = '▒';
const NONE: char = '·';
/// Enough for a window a minute, all week.
const MAX_SPANS: usize = 10_100;

/// Such as `Mon 2027-01-04 09:00 GMT`. Seconds are shown when there are any.
pub fn moment(at: Timestamp, zone: &TimeZone) -> String {
    let local = at.to_zoned_datetime(zone.clone());
    local.strftime(if local.second() == 0 { "%a %Y-%m-%d %H:%M %Z" } else { "%a %Y-%m-%d %H:%M:%S %Z" }).to_string()
}

/// The same, with how far off it is.
pub fn moment_from(now: Timestamp, at: Timestamp, zone: &TimeZone) -> String {
    let distance = if at >= now { format!("in {}", length(now, at)) } else { format!("{} ago", length(at, now)) };
    format!("{} ({distance})", moment(at, zone))
}

/// The two largest units of the time between two instants, such as `2d 4h`.
pub fn length(from: Timestamp, to: Timestamp) -> String {
    let seconds = from.duration_until(to).as_secs_f64().abs().round() as u64;
    let parts = [(seconds / 86_400, "d"), (seconds / 3_600 % 24, "h"), (seconds / 60 % 60, "m"), (seconds % 60, "s")];
    let shown = parts.iter().skip_while(|(number, _)| *number == 0).take(2).filter(|(number, _)| *number > 0);
    let text = shown.map(|(number, unit)| format!("{number}{unit}")).collect::<Vec<_>>().join(" ");
    if text.is_empty() { "0s".into() } else { text }
}

/// The day of `first` and the six after it.
pub fn days(first: Timestamp, zone: &TimeZone) -> Vec<civil::Date> {
    std::iter::successors(Some(zone.to_datetime(first).date()), |day| day.tomorrow().ok()).take(7).collect()
}

/// The spans that begin before the last of `days` ends.
pub fn within(days: &[civil::Date], zone: &TimeZone, spans: impl Iterator<Item = Span>) -> Vec<Span> {
    spans
        .take(MAX_SPANS)
        .take_while(|span| days.last().is_some_and(|last| zone.to_datetime(span.start).date() <= *last))
        .collect()
}

/// One day in `cells` equal parts of local time. Spans may overlap.
pub fn bar(day: civil::Date, zone: &TimeZone, cells: i64, spans: &[Span]) -> String {
    let edge = |cell: i64| {
        let local =
            day.to_datetime(civil::Time::midnight()).checked_add(jiff::SignedDuration::from_mins(cell * 1_440 / cells));
        local.and_then(|local| zone.to_timestamp(local)).unwrap_or(Timestamp::MAX)
    };
    let cell = |index: i64| {
        let (from, to) = (edge(index), edge(index + 1));
        let touching =
            || spans.iter().filter(|span| span.start < to.max(from) && span.end.is_none_or(|end| end > from));
        let certain = touching().filter(|span| !span.by_event);
        let covered = certain
            .fold(from, |until, span| if span.start <= until { until.max(span.end.unwrap_or(to)) } else { until });
        match touching().next() {
            None => NONE,
            Some(_) if covered >= to => FULL,
            Some(_) => PART,
        }
    };
    (0..cells).map(cell).collect()
}

pub fn legend() -> String {
    format!("{FULL} access  {PART} access for part of the time, or until an event")
}

/// A row for each day of a week, in half hours.
pub fn week(first: Timestamp, zone: &TimeZone, spans: impl Iterator<Item = Span>) -> String {
    let days = days(first, zone);
    let spans = within(&days, zone, spans);
    let hours: String = (0..8).map(|step| format!("{:<6}", format!("{:02}", step * 3))).collect();
    let rows: String =
        days.iter().map(|day| format!("  {}  {}\n", day.strftime("%a %d %b"), bar(*day, zone, 48, &spans))).collect();
    format!("{:14}{}\n{rows}\n  {}", "", hours.trim_end(), legend())
}
