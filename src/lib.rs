//! Subject Access Delegation: a Kubernetes controller that lends one subject's RBAC rights to others when time or
//! cluster events say so, and takes them back.
//!
//! The product's interfaces are its resources and its command line. The library exposes only the program's entry point.

mod api;
mod cli;
mod cluster;
mod connection;
mod controller;
mod digest;
mod engine;
mod import;
mod install;
mod manifest;
mod text;
mod webhook;

pub use cli::main;
