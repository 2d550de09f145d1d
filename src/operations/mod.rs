//! What a person can read and do, with their own credentials. The commands and the web page both call these, and show
//! their words. Nothing here prints.

pub mod answer;
pub mod bookings;
pub mod explain;
pub mod extend;
mod failure;
pub mod history;
pub mod person;
pub mod policies;
pub mod remarks;
pub mod revoke;
pub mod stakes;
pub mod submit;
pub mod teams;
pub mod timeline;
pub mod view;
pub mod wording;

use std::time::{Duration, Instant};

pub use failure::{Failure, Outcome, unless_forbidden};

/// Each a label and its text. None of it is escaped, and a line with no text is not shown.
pub type Lines = Vec<(&'static str, String)>;

/// Asks until nothing is lacking, or `timeout` has passed. Returns what is still lacking then.
pub async fn poll<T>(timeout: Duration, mut lacking: impl AsyncFnMut() -> Outcome<Option<T>>) -> Outcome<Option<T>> {
    let started = Instant::now();
    loop {
        match lacking().await? {
            Some(_) if started.elapsed() < timeout => {}
            last => return Ok(last),
        }
        pause(started).await;
    }
}

/// Short at first, when the answer usually comes, and gentle on the API server after that.
async fn pause(started: Instant) {
    tokio::time::sleep((started.elapsed() / 4).clamp(Duration::from_millis(20), Duration::from_secs(1))).await;
}
