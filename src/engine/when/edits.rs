//! Carries a delegation's state over to a spec that is new or has changed.

use jiff::{SignedDuration, Timestamp};

use super::{
    asked::arming,
    events::start_records,
    rounds::{Rounds, complete},
    state::{Basis, Stage, State},
};
use crate::engine::{
    spec::plan::Delegation,
    time::{Length, SECOND, Time, plus, whole_second},
};

/// Does nothing, and returns `None`, if the state already rests on this spec's timing. Otherwise returns the time from which
/// events may have happened that the records do not show.
///
/// `witness` is when the window of a binding was due that was written just before a crash, ahead of its status.
/// `approved` is when a request got its last approval, which is when its spec takes effect.
pub fn rebase(
    rounds: &Rounds,
    delegation: &Delegation,
    state: &mut State,
    witness: Option<Timestamp>,
    approved: Option<Timestamp>,
) -> Option<Timestamp> {
    let timing = rounds.timing;
    if let Some(basis) = state.basis.as_mut() {
        // An edit that leaves the timing alone moves no window, whenever it claims to have been made.
        let same_spec = basis.spec == delegation.fingerprint;
        if same_spec && basis.timing.is_empty() && !matches!(state.stage, Stage::Completed { .. }) {
            basis.timing = timing.fingerprint();
        }
        if same_spec || basis.timing == timing.fingerprint() {
            basis.spec.clone_from(&delegation.fingerprint);
            return None;
        }
    }
    let basis = Basis {
        spec: delegation.fingerprint.clone(),
        openers: timing.openers.fingerprint(),
        timing: timing.fingerprint(),
        rounds: timing.rounds,
        not_after: timing.not_after,
    };
    // Whoever may write the object may write its stamps too. No edit predates its creation, or the window that we saw open.
    let known = state.window().map_or(delegation.created, |window| window.start);
    let edited = approved.unwrap_or(delegation.written).max(known).min(rounds.now);
    // Timestamps in the cluster are whole seconds. An object from the second of an edit may predate it.
    let after_edit = plus(whole_second(edited), SECOND);
    let Some(old) = state.basis.replace(basis.clone()) else {
        let is_new = state.stage == Stage::New;
        let armed = if is_new { first_arming(rounds, delegation, witness) } else { edited };
        state.round = 1;
        start_records(rounds, state, |_| if is_new { delegation.created } else { after_edit });
        rounds.arm(state, arming(delegation, timing, armed), true);
        return Some(armed);
    };
    let (opened, old_window) = (state.last_due.is_some(), state.window().map(|window| window.start));
    let edited =
        finish_under(&old, old.openers == basis.openers, state, rounds.now).map_or(edited, |end| end.max(edited));
    match &state.stage {
        &Stage::Completed { cut_short } => {
            // Only `notAfter` could have ended that window, so its round starts afresh.
            state.last_due = state.last_due.filter(|_| !cut_short);
            rounds.arm(state, edited, cut_short);
            if matches!(state.stage, Stage::Completed { .. }) {
                complete(state, cut_short);
                return Some(edited);
            }
        }
        &Stage::Waiting { armed } => {
            let moved = armed > edited || timing.not_before.is_some_and(|first| first > armed);
            if moved || old.openers != basis.openers || !timing.allows_round(state.round) {
                // A request has only a first round, which may join a window.
                rounds.arm(state, arming(delegation, timing, edited), delegation.spec.policy.is_some());
            }
        }
        Stage::Open(window) => {
            if !timing.allows_round(state.round) || timing.not_before.is_some_and(|first| first > edited) {
                rounds.arm(state, edited, false);
            } else if rounds.end(window.due, state).is_some_and(|end| end <= edited) {
                // Access lasted until the edit, so the next round is not armed any earlier.
                rounds.close(state, edited);
            }
        }
        Stage::New | Stage::Unarmed | Stage::Revoked | Stage::Denied { .. } => {}
    }
    if delegation.spec.policy.is_some()
        && opened
        && (state.window().is_none() || old_window != state.window().map(|window| window.start))
    {
        // A request has one window, and no edit restarts it.
        state.round = 2;
        complete(state, false);
    }
    let due = state.window().map(|window| window.due);
    if !matches!(state.stage, Stage::Completed { .. }) {
        start_records(rounds, state, |closes| due.filter(|_| closes).unwrap_or(after_edit));
    }
    Some(edited)
}

fn first_arming(rounds: &Rounds, delegation: &Delegation, witness: Option<Timestamp>) -> Timestamp {
    let born = delegation.born.min(rounds.now);
    let immediate = rounds.timing.openers.times().all(|time| *time == Time::After(Length::default()));
    witness.filter(|_| immediate).map_or(born, |due| due.clamp(born, plus(born, SignedDuration::from_secs(2))))
}

/// Ends the window that the old spec has ended by now, so that an edit that nobody saw cannot reopen it. Returns when
/// that was. The time of such an edit is no guide: the API server records none for one that only removes a field.
fn finish_under(old: &Basis, same_openers: bool, state: &mut State, now: Timestamp) -> Option<Timestamp> {
    let foreseen = state.next_end.take().filter(|_| same_openers && matches!(state.stage, Stage::Waiting { .. }));
    let end = state.window().map_or(foreseen, |window| window.end).filter(|end| *end <= now);
    if let Some(end) = end {
        if old.not_after == Some(end) {
            complete(state, true);
            return Some(end);
        }
        state.round += 1;
        state.clear_counts();
        state.stage = Stage::Waiting { armed: end };
    }
    let spent = old.rounds.is_some_and(|rounds| state.round > rounds) || old.not_after.is_some_and(|last| last <= now);
    if spent && matches!(state.stage, Stage::Waiting { .. }) {
        complete(state, false);
    }
    end
}
