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
mod gitops;
mod guard;
mod guides;
mod import;
mod install;
mod kubeconfigs;
mod leadership;
mod levels;
mod limits;
mod monitoring;
mod mutators;
mod outages;
mod ownership;
mod reach;
mod record;
mod requests;
mod restores;
mod scene;
mod slowness;
mod stretching;
mod timing;
mod unguarded;
mod workspaces;
