//! Whether a window is open.

pub mod asked;
pub mod conditions;
pub mod cooldown;
pub mod edits;
pub mod events;
pub mod forecast;
pub mod restore;
pub mod rounds;
pub mod state;
pub mod superseded;
