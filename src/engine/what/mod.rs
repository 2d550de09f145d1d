//! What an open window lends, to whom, and where.

pub mod bindings;
pub mod fleet;
pub mod loan;
pub mod preview;
