//! A list, then a watch, for ever.
//!
//! kube's own watcher hides when it is reconnecting, and gives a list no deadline. A decision to grant needs to know
//! whether its view is current, so this one says when it is not, and since when.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use http_body_util::BodyExt;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use tokio::sync::Notify;

use super::{
    Api, ApiError, Query,
    ration::{Admission, Ration},
    wire::Meta,
};
use crate::engine::fault::Problem;

/// The server ends each watch after this long. One that lasts [`GRACE`] longer has gone silent.
const LIFETIME: Duration = Duration::from_secs(10);
const GRACE: Duration = Duration::from_secs(3);
/// A resumed watch counts as current once its backlog has paused for this long, or after ten times as long.
pub const SETTLE: Duration = Duration::from_millis(250);

/// An object as the API server sends it.
pub trait Wire: DeserializeOwned + Send {
    /// As much of it as is kept.
    type Kept: Send + 'static;

    fn meta(&self) -> &Meta;
    fn keep(self) -> Self::Kept;

    /// Roughly the memory that keeping it takes. `None` if it must be kept whatever that is.
    fn weight(&self) -> Option<usize> {
        None
    }

    /// The limit that it is past wherever it stands, if there is one.
    fn excess(&self) -> Option<Problem> {
        None
    }

    /// Drops all but what is needed to report `problem`. False if this kind has nowhere to report one.
    fn set_aside(&mut self, _problem: Problem) -> bool {
        false
    }
}

pub enum Update<T> {
    /// Everything that there is, and the version of that list.
    Listed(Vec<T>, u64),
    Added(T),
    Modified(T),
    /// It is gone, or has outgrown its [`Ration`].
    Deleted(T),
    /// Some of a namespace's objects are left out from here on, and why. With `None`, none is any more.
    Unread(String, Option<Problem>),
    Health(Health),
}

impl<T> Update<T> {
    pub fn map<U>(self, convert: impl Fn(T) -> U) -> Update<U> {
        match self {
            Self::Listed(items, version) => Update::Listed(items.into_iter().map(convert).collect(), version),
            Self::Added(item) => Update::Added(convert(item)),
            Self::Modified(item) => Update::Modified(convert(item)),
            Self::Deleted(item) => Update::Deleted(convert(item)),
            Self::Unread(namespace, problem) => Update::Unread(namespace, problem),
            Self::Health(health) => Update::Health(health),
        }
    }
}

#[derive(Debug)]
pub enum Health {
    /// Changes now arrive as they happen.
    Current,
    /// Changes made after `since` may not have arrived.
    Broken { since: Instant, error: ApiError },
}

#[derive(Deserialize)]
struct Line<'a> {
    r#type: &'a str,
    #[serde(borrow)]
    object: &'a RawValue,
}

struct Watch<F> {
    api: Api,
    query: Query,
    prod: Arc<Notify>,
    ration: Option<Arc<Ration>>,
    /// The namespaces that have been reported as unread.
    unread: HashSet<String>,
    deliver: F,
    /// Empty when a list is needed.
    version: String,
    current: bool,
    /// When the server was last known to be telling us everything.
    heard: Instant,
}

/// Runs until it is dropped.
pub async fn watch<W: Wire>(api: Api, query: Query, deliver: impl FnMut(Update<W::Kept>) + Send) {
    watch_tenants::<W>(api, query, Arc::default(), None, deliver).await;
}

/// The same, keeping to a ration. When it is prodded it connects afresh, which shows whether it was silent or only
/// quiet, and reports its health again.
pub async fn watch_tenants<W: Wire>(
    api: Api,
    query: Query,
    prod: Arc<Notify>,
    ration: Option<Arc<Ration>>,
    deliver: impl FnMut(Update<W::Kept>) + Send,
) {
    // An earlier watch with the same ration may have reported some.
    let (unread, version) = (ration.iter().flat_map(|it| it.all_unread().into_keys()).collect(), String::new());
    let mut watch = Watch { api, query, prod, ration, unread, deliver, version, current: false, heard: Instant::now() };
    let mut pause = Duration::ZERO;
    loop {
        let started = Instant::now();
        let result = if watch.version.is_empty() { watch.list::<W>().await } else { watch.follow::<W>().await };
        if let Err(error) = result {
            // 410: the server no longer has our version. 404: the kind was deleted, and may come back afresh. And a
            // watch that was silent to its end may be so again, whereas a list is always answered or fails.
            if matches!(error.code(), Some(410 | 404))
                || started.elapsed() >= LIFETIME + GRACE
                || matches!(error, ApiError::Garbled(_))
                || error.to_string().contains("Too large resource version")
            {
                watch.version.clear();
            }
            watch.current = false;
            (watch.deliver)(Update::Health(Health::Broken { since: watch.heard, error }));
            pause = if started.elapsed() > LIFETIME / 2 { Duration::ZERO } else { pause };
            pause = (pause * 2).clamp(Duration::from_millis(50), Duration::from_secs(1));
            tokio::time::sleep(pause).await;
        }
    }
}

impl<F> Watch<F> {
    async fn list<W: Wire>(&mut self) -> Result<(), ApiError>
    where
        F: FnMut(Update<W::Kept>),
    {
        let started = Instant::now();
        let (ration, mut items) = (self.ration.clone(), Vec::new());
        ration.iter().for_each(|ration| ration.begin_list());
        let take = |mut object: W| {
            let kept = ration.as_ref().is_none_or(|ration| ration.admit(&mut object, true).kept);
            items.extend(kept.then(|| object.keep()));
        };
        let listed = self.api.list_each(&self.query, take).await;
        if listed.as_ref().is_err_and(ApiError::is_not_found) && self.query.path.contains(crate::api::GROUP) {
            // A kind of ours whose CRD is gone has no objects.
            (self.deliver)(Update::Listed(Vec::new(), u64::MAX));
        }
        let version = listed?;
        ration.iter().for_each(|ration| ration.end_list());
        let unread = ration.map(|ration| ration.all_unread()).unwrap_or_default();
        let before = std::mem::replace(&mut self.unread, unread.keys().cloned().collect());
        unread.into_iter().for_each(|(namespace, problem)| (self.deliver)(Update::Unread(namespace, Some(problem))));
        (self.deliver)(Update::Listed(items, version.parse().unwrap_or_default()));
        before.difference(&self.unread).for_each(|namespace| (self.deliver)(Update::Unread(namespace.clone(), None)));
        (self.deliver)(Update::Health(Health::Current));
        (self.version, self.current, self.heard) = (version, true, started);
        Ok(())
    }

    async fn follow<W: Wire>(&mut self) -> Result<(), ApiError>
    where
        F: FnMut(Update<W::Kept>),
    {
        let (api, opened) = (self.api.clone(), Instant::now());
        let mut body = api.watch(&self.query, &self.version, LIFETIME.as_secs()).await?;
        let (mut buffer, answered) = (Vec::new(), Instant::now());
        let read = async {
            loop {
                let settling =
                    async { tokio::time::sleep(SETTLE.min((SETTLE * 10).saturating_sub(answered.elapsed()))).await };
                let frame = tokio::select! {
                    biased;
                    () = settling, if !self.current => {
                        self.current = true;
                        (self.deliver)(Update::Health(Health::Current));
                        continue;
                    }
                    () = self.prod.notified(), if self.current => {
                        self.current = false;
                        return Ok(true);
                    }
                    frame = body.frame() => frame,
                };
                let Some(frame) = frame else { return Ok(false) };
                let Ok(data) = frame.map_err(|error| api.unreachable(&error))?.into_data() else { continue };
                for piece in data.split_inclusive(|byte| *byte == b'\n') {
                    buffer.extend_from_slice(piece);
                    if piece.ends_with(b"\n") {
                        self.take::<W>(&buffer)?;
                        buffer.clear();
                        buffer.shrink_to(1 << 16);
                    }
                }
                if self.current && opened.elapsed() < LIFETIME + GRACE {
                    self.heard = Instant::now();
                }
            }
        };
        let prodded = tokio::select! {
            result = api.within(LIFETIME + GRACE, read) => result?,
            error = api.timed_out() => return Err(error),
        };
        if prodded {
            return Ok(());
        }
        // A watch that ends early was ended by a server that is stopping. One that ends late was not being read.
        if !(LIFETIME / 2..LIFETIME + GRACE).contains(&opened.elapsed()) {
            return Err(ApiError::Unreachable { server: api.server(), cause: "the watch was cut off".into() });
        }
        self.heard = Instant::now();
        Ok(())
    }

    fn take<W: Wire>(&mut self, line: &[u8]) -> Result<(), ApiError>
    where
        F: FnMut(Update<W::Kept>),
    {
        let garbled = |error: serde_json::Error| ApiError::Garbled(error.to_string());
        let Line { r#type, object } = serde_json::from_slice(line).map_err(garbled)?;
        if r#type == "ERROR" {
            let status: serde_json::Value = serde_json::from_str(object.get()).map_err(garbled)?;
            let code = status["code"].as_u64().and_then(|code| code.try_into().ok()).unwrap_or(500);
            return Err(ApiError::refusal(code, object.get().as_bytes()));
        }
        if r#type == "BOOKMARK" {
            let bookmark: super::wire::Bare = serde_json::from_str(object.get()).map_err(garbled)?;
            self.version = bookmark.metadata.resource_version;
            return Ok(());
        }
        let mut object: W = serde_json::from_str(object.get()).map_err(garbled)?;
        self.version.clone_from(&object.meta().resource_version);
        let (exists, is_new, namespace) = (r#type != "DELETED", r#type == "ADDED", object.meta().namespace.clone());
        let Admission { kept, was_kept } = match &self.ration {
            None => Admission { kept: exists, was_kept: true },
            Some(ration) if exists => ration.admit(&mut object, is_new),
            Some(ration) => Admission { kept: false, was_kept: ration.release(object.meta()) },
        };
        // Nobody is told of a change to what is left out, or let back in, without knowing that something is.
        let unread = self.ration.as_ref().and_then(|ration| ration.unread(&namespace));
        if unread.is_some() && self.unread.insert(namespace.clone()) {
            (self.deliver)(Update::Unread(namespace.clone(), unread.clone()));
        }
        match (kept, was_kept) {
            (true, _) if is_new => (self.deliver)(Update::Added(object.keep())),
            (true, _) => (self.deliver)(Update::Modified(object.keep())),
            (false, true) => (self.deliver)(Update::Deleted(object.keep())),
            (false, false) => {}
        }
        if unread.is_none() && self.unread.remove(&namespace) {
            (self.deliver)(Update::Unread(namespace, None));
        }
        Ok(())
    }
}
