//! RBAC's words: subjects, rules, bindings and access levels.

pub mod binding;
pub mod identity;
pub mod levels;
pub mod rules;
pub mod subject;
pub mod summary;
