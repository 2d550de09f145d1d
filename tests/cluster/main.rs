//! The real `sad` against a real control plane. Access is proved by asking the API server's authorizer.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]

mod authorizer;
mod backstop;
mod bindings;
mod clock;
mod commands;
mod delays;
mod edits;
mod events;
mod examples;
mod faults;
mod files;
mod fleet;
mod guard;
mod guides;
mod import;
mod install;
mod leadership;
mod levels;
mod limits;
mod monitoring;
mod outages;
mod ownership;
mod reach;
mod record;
mod requests;
mod scene;
mod stretching;
mod timing;
mod unguarded;
mod workspaces;
