//! Durations: `4h 2m`, `1.5h`, `90`, `PT2H`.

use jiff::{SignedDuration, Span, Timestamp, tz::TimeZone};

use super::{plus, resolve};
use crate::text::quoted;

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;
const LIMIT: i128 = 200 * 366 * DAY;
const TOO_FAR: &str = "is too far away: use at most 200 years, or never";
const NO_MONTHS: &str = "counts months or years, whose length varies: use days or a date";

/// Calendar days, and then elapsed time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Length {
    days: i64,
    elapsed: SignedDuration,
}

impl Length {
    pub(super) fn looks_like(lower: &str) -> bool {
        let iso =
            lower.strip_prefix('p').is_some_and(|rest| rest.starts_with(|c: char| c == 't' || c.is_ascii_digit()));
        iso || lower.starts_with("now")
            || lower.starts_with(|c: char| c.is_ascii_digit() || matches!(c, '-' | '.' | '+'))
    }

    /// Reads a duration. The error gives the cause and the cure.
    pub fn parse(value: &str) -> Result<Self, String> {
        let value = value.trim();
        if value.starts_with('-') {
            return Err("is negative: a duration counts forward, such as 5m".into());
        }
        if !Self::looks_like(&value.to_lowercase()) {
            return Err("is not a duration: write one such as 90m, 4h or 2d".into());
        }
        let mut total = Total::default();
        if value.bytes().all(|byte| byte.is_ascii_digit()) {
            if value.len() >= 8 {
                return Err("could be a date or a number of seconds: write a date as 2027-02-01, or add a unit".into());
            }
            total.add(value, SECOND)?;
        } else if let Some(iso) = value.strip_prefix(['p', 'P']) {
            total.add_iso(&iso.to_lowercase())?;
        } else {
            total.add_terms(value)?;
        }
        total.finish()
    }

    /// The instant this long after `from`.
    pub fn after(self, from: Timestamp, zone: &TimeZone) -> Timestamp {
        let days_later = || {
            let local = zone.to_datetime(from).checked_add(Span::new().try_days(self.days).ok()?).ok()?;
            resolve(local, zone)
        };
        plus(if self.days == 0 { from } else { days_later().unwrap_or(Timestamp::MAX) }, self.elapsed)
    }

    /// The part that follows the calendar.
    pub fn days(self) -> i64 {
        self.days
    }

    /// Its length, if that is the same whenever it starts.
    pub fn fixed(self) -> Option<SignedDuration> {
        (self.days == 0).then_some(self.elapsed)
    }

    /// Its length when every day has 24 hours.
    pub fn nominal(self) -> SignedDuration {
        SignedDuration::from_hours(self.days * 24) + self.elapsed
    }
}

/// A sum of terms, in nanoseconds.
#[derive(Default)]
struct Total {
    calendar: i128,
    elapsed: i128,
}

impl Total {
    fn add(&mut self, number: &str, unit: i128) -> Result<(), String> {
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if whole.len() + fraction.len() > 20 {
            return Err(if fraction.is_empty() { TOO_FAR.into() } else { "has too many digits: round it".to_owned() });
        }
        let digits: i128 = format!("{whole}{fraction}")
            .parse()
            .map_err(|_| format!("holds {}, which is not a number", quoted(number)))?;
        let amount = digits * unit / 10_i128.pow(fraction.len() as u32);
        *(if unit >= DAY { &mut self.calendar } else { &mut self.elapsed }) += amount;
        if self.calendar + self.elapsed > LIMIT { Err(TOO_FAR.into()) } else { Ok(()) }
    }

    fn add_terms(&mut self, value: &str) -> Result<(), String> {
        let mut rest = value;
        while !rest.is_empty() {
            let (number, after) = split_while(rest, |c| c.is_ascii_digit() || c == '.');
            let (unit, after) = split_while(after.trim_start(), |c| c.is_alphabetic());
            match (number, unit.to_lowercase().as_str()) {
                ("", "now" | "and") => {}
                ("", _) => {
                    return Err(format!("holds {}, which is not a duration: write one such as 4h 30m", quoted(rest)));
                }
                (_, "") => return Err(format!("gives {} no unit: add s, m, h, d or w", quoted(number))),
                _ if unit == "M" => return Err("could be a minute or a month: write m for minutes, or use days".into()),
                (_, unit) => self.add(number, unit_length(unit)?)?,
            }
            rest = after.trim_start_matches(|c: char| c.is_whitespace() || c == ',');
        }
        Ok(())
    }

    fn add_iso(&mut self, iso: &str) -> Result<(), String> {
        let malformed = || "is not an ISO 8601 duration: write one such as PT2H or P1DT12H".to_owned();
        let (calendar, clock) = iso.split_once('t').unwrap_or((iso, ""));
        if iso.ends_with('t') {
            return Err(malformed());
        }
        for (mut rest, units) in [(calendar, "wd"), (clock, "hms")] {
            while !rest.is_empty() {
                let (number, after) = split_while(rest, |c| c.is_ascii_digit() || c == '.');
                let (unit, after) = after.split_at_checked(1).ok_or_else(malformed)?;
                if !units.contains(unit) {
                    return Err(if matches!(unit, "m" | "y") { NO_MONTHS.into() } else { malformed() });
                }
                self.add(number, unit_length(unit)?)?;
                rest = after;
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<Length, String> {
        let elapsed = i64::try_from(self.elapsed + self.calendar % DAY).map_err(|_| TOO_FAR)?;
        let days = i64::try_from(self.calendar / DAY).map_err(|_| TOO_FAR)?;
        Ok(Length { days, elapsed: SignedDuration::from_nanos(elapsed) })
    }
}

fn unit_length(unit: &str) -> Result<i128, String> {
    Ok(match unit {
        "n" | "ns" | "nanosecond" | "nanoseconds" => 1,
        "us" | "µs" | "microsecond" | "microseconds" => 1_000,
        "ms" | "millisecond" | "milliseconds" => 1_000_000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3_600 * SECOND,
        "d" | "day" | "days" => DAY,
        "w" | "wk" | "wks" | "week" | "weeks" => 7 * DAY,
        "mo" | "month" | "months" | "y" | "yr" | "yrs" | "year" | "years" => return Err(NO_MONTHS.into()),
        _ => return Err(format!("has the unknown unit {}: use s, m, h, d or w", quoted(unit))),
    })
}

pub(super) fn split_while(text: &str, keep: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !keep(c)).unwrap_or(text.len()))
}
