//! The part of a spec that says when: checked, parsed, and asked when windows open and close.

use jiff::{Timestamp, tz::TimeZone};

use super::trigger::{Event, Trigger};
use crate::{
    api::{self, Change, DelegationSpec, Mode, Scalar},
    digest,
    engine::{
        common::fault::Findings,
        time::{self, Date, INSTANT, Length, SECOND, Time, earliest, plus},
    },
    text::quoted,
};

/// The steps that it takes to find a Cron schedule's next time, if that is years away.
pub const CRON_STEPS: usize = 1_500;

#[derive(Clone, Debug)]
pub struct Timing {
    pub zone: TimeZone,
    pub openers: Side,
    pub closers: Side,
    /// `None` is forever.
    pub rounds: Option<u64>,
    pub not_before: Option<Timestamp>,
    pub not_after: Option<Timestamp>,
    pub max_duration: Option<Length>,
}

/// The triggers that open a window, or those that close it.
#[derive(Clone, Debug)]
pub struct Side {
    pub mode: Mode,
    pub triggers: Vec<Trigger>,
}

/// When an event trigger was satisfied, if it has been.
pub type Satisfied<'a> = &'a dyn Fn(&Trigger) -> Option<Timestamp>;

impl Side {
    pub fn events(&self) -> impl Iterator<Item = (&Trigger, &Event)> {
        self.triggers.iter().filter_map(|trigger| Some((trigger, trigger.event()?)))
    }

    pub fn times(&self) -> impl Iterator<Item = &Time> {
        self.triggers.iter().filter_map(Trigger::time)
    }

    pub fn has_events(&self) -> bool {
        self.events().next().is_some()
    }

    /// The only trigger, if it is a Cron or a time of day.
    pub fn lone_calendar(&self) -> Option<&Time> {
        self.times().find(|time| time.recurs() && self.triggers.len() == 1)
    }

    pub fn fingerprint(&self) -> String {
        let mut parts: Vec<&str> = self.triggers.iter().map(|trigger| &*trigger.id).collect();
        parts.sort_unstable();
        parts.push(if self.mode == Mode::Any { "any" } else { "all" });
        digest::of(&parts, 16)
    }

    /// When the side is satisfied at the latest, given when each trigger is.
    fn due(&self, each: impl Fn(&Trigger) -> Option<Timestamp>) -> Option<Timestamp> {
        let mut dues = self.triggers.iter().map(each);
        match self.mode {
            Mode::Any => dues.flatten().min(),
            Mode::All => dues.next()?.and_then(|first| dues.try_fold(first, |latest, due| Some(latest.max(due?)))),
        }
    }
}

impl Timing {
    pub fn events(&self) -> impl Iterator<Item = (&Trigger, &Event)> {
        self.openers.events().chain(self.closers.events())
    }

    /// The same, each with whether it closes.
    pub fn sided_events(&self) -> impl Iterator<Item = (&Trigger, &Event, bool)> {
        let sides = [(&self.openers, false), (&self.closers, true)].into_iter();
        sides.flat_map(|(side, closes)| side.events().map(move |(trigger, event)| (trigger, event, closes)))
    }

    /// The steps that it takes to work out when each trigger is due.
    pub fn cost(&self) -> usize {
        let each = |trigger: &Trigger| match trigger.time() {
            Some(Time::Cron(_)) => CRON_STEPS,
            _ => 40,
        };
        self.openers.triggers.iter().chain(&self.closers.triggers).map(each).sum()
    }

    /// Tells one timing from another. Two specs with the same one have the same windows.
    pub fn fingerprint(&self) -> String {
        let Self { zone, openers, closers, rounds, not_before, not_after, max_duration } = self;
        let cap = max_duration.map(|cap| (cap.days(), cap.nominal().as_nanos().to_string()));
        digest::of_value(
            &(zone.iana_name(), openers.fingerprint(), closers.fingerprint(), rounds, not_before, not_after, cap),
            16,
        )
    }

    /// When one opening trigger comes due. A calendar never fires twice for the same instant.
    pub fn opener_due(&self, time: &Time, armed: Timestamp, last_due: Option<Timestamp>) -> Option<Timestamp> {
        let from = last_due.filter(|_| time.recurs()).map_or(armed, |last| armed.max(plus(last, INSTANT)));
        time.due(from, &self.zone)
    }

    /// When one deletion trigger comes due. A calendar fires strictly after the window was due.
    pub fn closer_due(&self, time: &Time, due: Timestamp) -> Option<Timestamp> {
        time.due(if time.recurs() { plus(due, INSTANT) } else { due }, &self.zone)
    }

    /// When the window of a round armed at `armed` is due: never within a second of the last one.
    pub fn opening(&self, armed: Timestamp, last_due: Option<Timestamp>, satisfied: Satisfied) -> Option<Timestamp> {
        let each = |trigger: &Trigger| {
            trigger.time().map_or_else(|| satisfied(trigger), |time| self.opener_due(time, armed, last_due))
        };
        let due = self.openers.due(each)?;
        Some(last_due.map_or(due, |last| due.max(plus(last, SECOND))))
    }

    /// The latest that a window due at `due` can end, leaving `notAfter` aside.
    pub fn natural_end(&self, due: Timestamp, satisfied: Satisfied) -> Option<Timestamp> {
        let each =
            |trigger: &Trigger| trigger.time().map_or_else(|| satisfied(trigger), |time| self.closer_due(time, due));
        earliest(self.closers.due(each), self.max_duration.map(|cap| cap.after(due, &self.zone)))
    }

    /// The end of a window due at `due`, if the clock alone decides it.
    pub fn known_end(&self, due: Timestamp) -> Option<Timestamp> {
        earliest(self.natural_end(due, &|_| None), self.not_after).filter(|_| !self.closers.has_events())
    }

    /// The calendar's last occurrence by `at`, if its window is known to last past `at`.
    pub fn still_open(&self, calendar: &Time, at: Timestamp) -> Option<Timestamp> {
        let due = calendar.last_occurrence(at, &self.zone)?;
        (self.not_before.is_none_or(|first| due >= first) && self.known_end(due)? > at).then_some(due)
    }

    /// When the window was due that a lone Cron trigger has open at `at`. A first round joins it.
    pub fn window_to_join(&self, at: Timestamp) -> Option<Timestamp> {
        let cron = self.openers.lone_calendar().filter(|time| matches!(time, Time::Cron(_)))?;
        self.still_open(cron, at)
    }

    pub fn allows_round(&self, round: u64) -> bool {
        self.rounds.is_none_or(|rounds| round <= rounds)
    }

    /// Checks the fields that say when. The result stands only if `findings` gains no error.
    pub fn compile(spec: &DelegationSpec, findings: &mut Findings) -> Self {
        let zone = spec
            .time_zone
            .as_deref()
            .and_then(|name| findings.read("spec.timeZone", name, |name| time::zone(Some(name))));
        let zone = zone.unwrap_or(TimeZone::UTC);
        let mut date =
            |field, value: &Option<String>| findings.read(field, value.as_ref()?, |value| Date::parse(value, &zone));
        let not_before = date("spec.notBefore", &spec.not_before).map(|date| date.start);
        let not_after = date("spec.notAfter", &spec.not_after).map(|date| date.end);
        if not_before.zip(not_after).is_some_and(|(first, last)| first >= last) {
            let value = quoted(spec.not_after.as_deref().unwrap_or_default());
            findings.refuse("spec.notAfter", format!("{value} leaves no time after notBefore: move it later"));
        }
        let max_duration =
            spec.max_duration.as_ref().and_then(|value| findings.read("spec.maxDuration", &value.to_string(), cap));
        let given_rounds =
            spec.repeat.as_ref().and_then(|value| findings.read("spec.repeat", &value.to_string(), rounds));
        let has_cron = spec.triggers.iter().any(|trigger| trigger.kind == "Cron");
        let rounds = given_rounds.filter(|rounds| *rounds != Some(0)).unwrap_or(if has_cron { None } else { Some(1) });

        let openers = placed(&spec.triggers, "spec.triggers", false, &zone, findings);
        let mut closers = placed(&spec.deletion_triggers, "spec.deletionTriggers", true, &zone, findings);
        if let Some(value) = &spec.deletion_time {
            let field = "spec.deletionTime";
            if !spec.deletion_triggers.is_empty() {
                findings
                    .refuse(field, "cannot stand beside deletionTriggers: move it there, as a trigger of kind Time");
            }
            let trigger = api::Trigger::time(&value.to_string());
            closers
                .extend(Trigger::compile(&trigger, (field, field), true, &zone, findings).map(|it| (field.into(), it)));
        } else if spec.deletion_triggers.is_empty() && spec.max_duration.is_none() && spec.not_after.is_none() {
            findings.refuse(
                "spec.deletionTriggers",
                "nothing ends the access: set deletionTriggers, maxDuration or notAfter (standing access is a Time deletion trigger of never)",
            );
        }
        if spec.triggers.is_empty() {
            findings.refuse("spec.triggers", "is empty: add a trigger, such as {kind: Time, value: now}");
        }
        check_together(&openers, &closers, rounds, findings);

        let (openers, closers) = (side(openers, spec.trigger_mode), side(closers, spec.deletion_trigger_mode));
        let timing = Self { zone, openers, closers, rounds, not_before, not_after, max_duration };
        timing.warn(spec, findings);
        timing
    }

    fn warn(&self, spec: &DelegationSpec, findings: &mut Findings) {
        let timed = self.closers.mode == Mode::Any && self.closers.times().any(|time| *time != Time::Never);
        if self.closers.has_events() && !timed && spec.max_duration.is_none() && spec.not_after.is_none() {
            findings.warn(
                "spec.deletionTriggers",
                "only an event can close the window, and it may never come: set maxDuration",
            );
        }
        if self.openers.has_events() && self.rounds == Some(1) && matches!(spec.repeat, None | Some(Scalar::Number(0)))
        {
            findings.warn(
                "spec.repeat",
                "is not set, so the event opens one window and no more: set it to 1 or to forever",
            );
        }
    }
}

/// A trigger, with the field that holds its value.
type Placed = (String, Trigger);

fn placed(specs: &[api::Trigger], list: &str, closes: bool, zone: &TimeZone, findings: &mut Findings) -> Vec<Placed> {
    let each = specs.iter().enumerate().filter_map(|(index, spec)| {
        let (field, value_field) = (format!("{list}[{index}]"), format!("{list}[{index}].value"));
        Trigger::compile(spec, (&field, &value_field), closes, zone, findings).map(|trigger| (value_field, trigger))
    });
    each.collect()
}

fn side(placed: Vec<Placed>, mode: Option<Mode>) -> Side {
    let mut triggers: Vec<Trigger> = Vec::with_capacity(placed.len());
    for (_, trigger) in placed {
        if triggers.iter().all(|earlier| earlier.id != trigger.id) {
            triggers.push(trigger);
        }
    }
    Side { mode: mode.unwrap_or_default(), triggers }
}

/// The rules that concern more than one trigger.
fn check_together(openers: &[Placed], closers: &[Placed], rounds: Option<u64>, findings: &mut Findings) {
    for (field, trigger) in openers.iter().chain(closers) {
        if matches!(trigger.time(), Some(Time::On(_))) && rounds != Some(1) {
            let label = quoted(&trigger.label);
            findings.refuse(field, format!("{label} comes only once, but there is more than one round: set repeat to 1, or use notBefore and notAfter"));
        }
    }
    for (field, closer) in closers {
        let label = quoted(&closer.label);
        match closer.time() {
            Some(cron @ Time::Cron(_)) if openers.iter().any(|(_, opener)| opener.time() == Some(cron)) => {
                findings.refuse(field, format!("{label} also opens the window, so access would never end: close it at another time, or after a duration"));
            }
            Some(Time::On(date)) if date.is_whole_day() => {
                findings.warn(field, format!("{label} ends the access as that day begins: add a time of day, or use notAfter to include the day"));
            }
            _ => {}
        }
        let Some(event) = closer.event().filter(|event| event.same_object) else { continue };
        let mut opening = openers.iter().filter_map(|(_, opener)| opener.event());
        if !opening.any(|opener| opener.kind == event.kind && opener.change != Change::Del) {
            let (field, kind) = (field.replace(".value", ".sameObject"), event.kind);
            findings.refuse(
                field,
                format!(
                    "no {kind:?} opens the window: add an Add{kind:?} or Update{kind:?} trigger, or remove sameObject"
                ),
            );
        }
    }
}

pub fn cap(value: &str) -> Result<Length, String> {
    match Length::parse(value)? {
        length if length == Length::default() => Err("leaves no time for access: write a duration such as 4h".into()),
        length => Ok(length),
    }
}

fn rounds(value: &str) -> Result<Option<u64>, String> {
    match value.parse::<u64>() {
        Ok(rounds) => Ok(Some(rounds)),
        Err(_) if value.eq_ignore_ascii_case("forever") => Ok(None),
        Err(_) => Err("is not a number of rounds: write one, or forever".into()),
    }
}
