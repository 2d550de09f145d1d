//! Talking to the API server: calls with deadlines, watches, and the wire form of what they carry.

mod api;
pub mod bindings;
mod calls;
pub mod delegations;
mod error;
pub mod events;
mod marks;
mod page;
pub mod ration;
pub mod records;
pub mod remote;
pub mod resource;
pub mod seal;
pub mod server_clock;
pub mod watch;
pub mod wire;

pub use api::{Api, Query};
pub use calls::WRITE_DEADLINE;
pub use error::{ApiError, found};
