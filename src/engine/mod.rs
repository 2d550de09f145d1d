//! Every decision, as pure functions: no client, no runtime and no clock.
//!
//! ```text
//! spec ──compile──► Plan ─┐
//! checkpoint ─────► State ├─► decide ──► Verdict ──(writes)──► report ──► status
//! watches ─────► Snapshot ┘
//! ```
//!
//! One rule settles every doubt: when unsure, grant nothing, and let nothing stand in the way of a revocation.

pub mod access;
pub mod binding;
mod conditions;
pub mod cooldown;
pub mod decide;
mod edits;
pub mod events;
pub mod fault;
pub mod fleet;
pub mod forecast;
pub mod index;
pub mod levels;
pub mod limits;
pub mod names;
pub mod ownership;
pub mod pattern;
pub mod plan;
pub mod policy;
pub mod reach;
pub mod record;
pub mod report;
pub mod request;
pub mod restore;
pub mod rounds;
pub mod rules;
pub mod snapshot;
pub mod state;
pub mod subject;
pub mod time;
pub mod timing;
pub mod trigger;
pub mod trust;
pub mod turns;
pub mod usage;
pub mod workspace;

#[cfg(test)]
mod tests;
