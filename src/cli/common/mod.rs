//! What more than one command needs, and the web page does not.

pub mod author;
pub mod connect;
pub mod interrupts;
pub mod objects;
pub mod remotes;
pub mod rollout;
pub mod scope;
pub mod serving;
