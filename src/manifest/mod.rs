//! Users' files: reading whatever `kubectl apply -f` reads, and checking our kinds in them.

mod check;
mod decode;
mod lines;
mod read;
mod schema;

pub use check::check;
pub use decode::text;
pub use read::{Document, files, read};
