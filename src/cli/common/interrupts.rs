//! Ctrl-C and its like, for a command that must tidy up before it stops.

use futures::Stream;
use tokio::signal::unix::{SignalKind, signal};

use crate::cli::Outcome;

/// One item for each SIGINT, SIGTERM or SIGHUP. From this call on, none of them ends the process by itself.
pub fn listen() -> Outcome<impl Stream<Item = ()> + Unpin> {
    let mut streams = Vec::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let mut signals = signal(kind).map_err(|error| format!("cannot handle signals: {error}"))?;
        streams.push(futures::stream::poll_fn(move |task| signals.poll_recv(task)));
    }
    Ok(futures::stream::select_all(streams))
}
