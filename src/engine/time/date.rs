//! Dates and times of day.

use jiff::{Timestamp, civil, tz::TimeZone};

use super::{length::split_while, resolve};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const NOT_A_DATE: &str = "is not a date: write one as 2027-02-01 or 2027-02-01 09:00";

/// An instant, or a whole day.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Date {
    pub start: Timestamp,
    /// The start of the next day, if no time of day was given. Otherwise `start`.
    pub end: Timestamp,
}

impl Date {
    /// Reads a date. The error gives the cause and the cure.
    pub fn parse(value: &str, zone: &TimeZone) -> Result<Self, String> {
        let lower = value.trim().to_lowercase();
        let (day, rest) = calendar_day(&lower)?;
        let instant = |local| resolve(local, zone).ok_or_else(|| NOT_A_DATE.to_owned());
        let rest = rest.strip_prefix('t').unwrap_or(rest).trim_start_matches([' ', ',']);
        let rest = rest.strip_prefix("at ").unwrap_or(rest);
        if rest.is_empty() {
            let next = day.tomorrow().map_err(|_| NOT_A_DATE)?;
            let midnight = civil::Time::midnight();
            return Ok(Self { start: instant(day.to_datetime(midnight))?, end: instant(next.to_datetime(midnight))? });
        }
        let has_offset = rest.ends_with('z') || rest.contains(['+', '-']);
        let start = match has_offset.then(|| format!("{day}T{}", rest.replace(' ', "")).parse::<Timestamp>()) {
            Some(Ok(exact)) => exact,
            _ => instant(day.to_datetime(time_of_day(rest)?))?,
        };
        Ok(Self { start, end: start })
    }

    pub fn is_whole_day(self) -> bool {
        self.start != self.end
    }
}

pub(super) fn looks_like_date(lower: &str) -> bool {
    let (digits, rest) = split_while(lower, |c| c.is_ascii_digit());
    let dotted = rest.starts_with('.') && rest.matches('.').count() == 2 && !rest.contains(char::is_alphabetic);
    (!digits.is_empty() && (rest.starts_with(['-', '/']) || dotted))
        || lower.split(|c: char| !c.is_alphabetic()).any(|word| month(word).is_some())
}

pub(super) fn looks_like_time_of_day(lower: &str) -> bool {
    let (digits, rest) = split_while(lower, |c| c.is_ascii_digit());
    let starts = |text: &str, words: &[&str]| words.iter().any(|word| text.starts_with(word));
    starts(lower, &["noon", "midnight"])
        || (!digits.is_empty() && starts(rest.trim_start(), &[":", "am", "pm", "a.m", "p.m"]))
}

/// Splits the day from the front of `text`.
fn calendar_day(text: &str) -> Result<(civil::Date, &str), String> {
    let mut rest = text;
    let mut parts = [""; 3];
    for part in &mut parts {
        rest = rest.trim_start_matches([' ', ',', '-', '/', '.']);
        let numeric = rest.starts_with(|c: char| c.is_ascii_digit());
        (*part, rest) = split_while(rest, |c| if numeric { c.is_ascii_digit() } else { c.is_alphabetic() });
        rest = ["st", "nd", "rd", "th"].iter().find_map(|ordinal| rest.strip_prefix(ordinal)).unwrap_or(rest);
    }
    let (year, month, day) = match (parts, month(parts[0]), month(parts[1])) {
        ([_, day, year], Some(month), _) => (year, Some(month), day),
        ([year, number, day], _, named) if year.len() == 4 => (year, named.or(number.parse().ok()), day),
        ([day, _, year], _, Some(month)) => (year, Some(month), day),
        ([first, second, year], ..) if parts.iter().all(|part| part.parse::<u16>().is_ok()) => {
            match (first.parse::<i8>().unwrap_or(i8::MAX), second.parse::<i8>().unwrap_or(i8::MAX)) {
                _ if year.len() != 4 => {
                    return Err("is unclear, since its year is not in full: write it as 2027-02-01".into());
                }
                (day, month) if day > 12 || day == month => (year, Some(month), first),
                (month, 13..) => (year, Some(month), second),
                _ => {
                    return Err(
                        "is unclear, since day and month could be either way round: write it as 2027-02-01".into()
                    );
                }
            }
        }
        _ => return Err(NOT_A_DATE.into()),
    };
    let (Ok(year), Some(month), Ok(day), 4) = (year.parse::<i16>(), month, day.parse::<i8>(), year.len()) else {
        return Err(NOT_A_DATE.into());
    };
    if !(1970..3000).contains(&year) {
        return Err("is too far away: use a year from 1970 to 2999".into());
    }
    let day = civil::Date::new(year, month, day).map_err(|_| "is not on the calendar: check the month and the day")?;
    Ok((day, rest))
}

fn month(word: &str) -> Option<i8> {
    (1..).zip(MONTHS).find(|(_, name)| word.len() >= 3 && name.starts_with(word)).map(|(number, _)| number)
}

pub(super) fn time_of_day(lower: &str) -> Result<civil::Time, String> {
    let lower = lower.replace("noon", "12:00").replace("midnight", "00:00").replace("a.m.", "am").replace("p.m.", "pm");
    let (clock, rest) = split_while(&lower, |c| c.is_ascii_digit() || c == ':' || c == '.');
    let (half, rest) = match rest.trim_start().split_at_checked(2) {
        Some(("am", rest)) => (Some(0), rest),
        Some(("pm", rest)) => (Some(12), rest),
        _ => (None, rest),
    };
    let malformed = || "is not a time of day: write one as 18:00, 18:00:30 or 6:00pm".to_owned();
    match rest.trim().chars().next() {
        None => {}
        Some(c) if !clock.is_empty() && (c.is_alphabetic() || matches!(c, '+' | '-' | '[')) => {
            return Err("has a zone or other text after the time: remove it, and use timeZone".into());
        }
        Some(_) => return Err(malformed()),
    }
    let (hour, finer) = match (clock.split_once(':'), half) {
        (Some(parts), _) => parts,
        (None, Some(_)) => (clock, "00"),
        (None, None) => return Err(malformed()),
    };
    let hour = match (hour.parse::<u8>().map_err(|_| malformed())?, half) {
        (hour, None) => hour,
        (hour @ 1..=12, Some(half)) => hour % 12 + half,
        _ => return Err("has an hour that am and pm do not: use 1 to 12, or a 24-hour time".into()),
    };
    format!("{hour:02}:{finer}").parse().map_err(|_| malformed())
}
