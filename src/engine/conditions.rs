//! Event triggers that are satisfied by how objects stand, rather than by a change to them.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{
    rounds::Rounds,
    state::{ObjectRef, Progress, Stage, State},
    trigger::Event,
};

/// Lets an object that opened a window open another, once it has stopped reporting the condition.
pub fn release(rounds: &Rounds, state: &mut State) {
    for (trigger, event) in rounds.timing.openers.events() {
        let Some(progress) = state.progress.get_mut(&trigger.id).filter(|it| !it.spent.is_empty()) else { continue };
        let objects = rounds.snapshot.objects(event.kind, rounds.namespace, &event.name).map(|(_, object)| object);
        let reporting: BTreeSet<u64> =
            objects.filter(|object| event.reported_since(object).is_some()).map(|object| object.id).collect();
        progress.spent.retain(|id| reporting.contains(id));
    }
}

/// Satisfies the armed triggers whose objects stood as they ask by `to`.
pub fn check(rounds: &Rounds, state: &mut State, to: Timestamp) {
    let (side, armed, openers) = match &state.stage {
        Stage::Waiting { armed } => (&rounds.timing.openers, *armed, &[][..]),
        Stage::Open(window) => (&rounds.timing.closers, window.start, &window.objects[..]),
        _ => return,
    };
    let first = armed.max(rounds.since);
    if first > to {
        return;
    }
    // An object's own account of when it changed is believed only as far as we did not see otherwise.
    let at = |claimed: Timestamp| Some(claimed.min(rounds.now).max(first)).filter(|at| *at <= to);
    for (trigger, event) in side.events() {
        let Some(progress) = state.progress.get_mut(&trigger.id).filter(|it| it.satisfied.is_none()) else { continue };
        if event.same_object {
            check_same_objects(rounds, event, openers, progress, first, at);
        } else if event.condition.is_some() {
            check_reports(rounds, event, progress, at);
        }
    }
}

/// The objects that opened a window, all of which a `sameObject` trigger waits for.
pub fn awaited<'a>(event: &'a Event, openers: &'a [ObjectRef]) -> impl Iterator<Item = &'a ObjectRef> {
    openers.iter().filter(|opener| opener.kind == event.kind && event.name.matches(&opener.name))
}

fn check_same_objects(
    rounds: &Rounds,
    event: &Event,
    openers: &[ObjectRef],
    progress: &mut Progress,
    first: Timestamp,
    at: impl Fn(Timestamp) -> Option<Timestamp>,
) {
    let mut last = first;
    for opener in awaited(event, openers) {
        let counted =
            match rounds.snapshot.object(event.kind, rounds.namespace, &opener.name).filter(|it| it.id == opener.id) {
                Some(object) => event.reported_since(object).filter(|_| event.selects(object)).and_then(&at),
                None => Some(first),
            };
        if let Some(at) = counted.filter(|_| !progress.objects.contains(opener)) {
            progress.objects.insert(opener.clone());
            last = last.max(at);
        }
    }
    progress.count = progress.objects.len() as u32;
    if awaited(event, openers).all(|opener| progress.objects.contains(opener)) {
        progress.satisfied = Some(last);
    }
}

fn check_reports(rounds: &Rounds, event: &Event, progress: &mut Progress, at: impl Fn(Timestamp) -> Option<Timestamp>) {
    let mut reports: Vec<(Timestamp, &String, u64)> =
        (rounds.snapshot.objects(event.kind, rounds.namespace, &event.name))
            .filter(|(_, object)| event.selects(object) && !progress.spent.contains(&object.id))
            .filter_map(|(name, object)| Some((at(event.reported_since(object)?)?, name, object.id)))
            .collect();
    reports.sort_unstable();
    progress.count = (reports.len() as u32).min(event.needed);
    if let Some((at, ..)) = reports.get(event.needed as usize - 1) {
        progress.satisfied = Some(*at);
        progress.objects = reports
            .iter()
            .map(|(_, name, id)| ObjectRef { kind: event.kind, name: (*name).clone(), id: *id })
            .collect();
    }
}
