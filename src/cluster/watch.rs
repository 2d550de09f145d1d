//! A list, then a watch, for ever.
//!
//! kube's own watcher hides when it is reconnecting, and gives a list no deadline. A decision to grant needs to know
//! whether its view is current, so this one says when it is not, and since when.

use std::{sync::Arc, time::Duration};

use http_body_util::BodyExt;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use tokio::sync::Notify;

use super::{
    Api, ApiError, Query,
    api::Listing,
    calls::MAX_OBJECT_BYTES,
    ration::{Admission, Claim, Ration},
    seal::Sealer,
    wire::Meta,
};
use crate::{
    api::Phase,
    collections::HashMap,
    engine::{common::fault::Problem, world::snapshot::Unread},
    machine::Instant,
};

/// The server ends each watch after this long. One that lasts [`GRACE`] longer has gone silent.
const LIFETIME: Duration = Duration::from_secs(10);
const GRACE: Duration = Duration::from_secs(3);
/// A resumed watch counts as current once its backlog has paused for this long, or after ten times as long.
pub const SETTLE: Duration = Duration::from_millis(250);

/// A list says that it is arriving once it has this many items, and each second.
const LONG_LIST: usize = 1_000;

/// An object as the API server sends it.
pub trait Wire: DeserializeOwned + Send {
    /// As much of it as is kept.
    type Kept: Send + 'static;

    fn meta(&self) -> &Meta;
    fn keep(self) -> Self::Kept;

    /// Comes before it is weighed, in a watch that has the key.
    fn read_seal(&mut self, _sealer: &Sealer) {}

    /// Roughly the memory that keeping it takes. `None` if it must be kept whatever that is.
    fn weight(&self) -> Option<usize> {
        None
    }

    fn claim(&self) -> Claim {
        Claim::Ordinary
    }

    /// Of a delegation.
    fn phase(&self) -> Option<Phase> {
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
    /// Everything that there is.
    Listed(Vec<T>, Moment),
    Added(T),
    Modified(T),
    /// It is gone, or has outgrown its [`Ration`].
    Deleted(T),
    /// Some of a namespace's objects are left out from here on, and why. With `None`, none is any more.
    Unread(String, Option<Unread>),
    Health(Health),
}

impl<T> Update<T> {
    pub fn map<U>(self, convert: impl Fn(T) -> U) -> Update<U> {
        match self {
            Self::Listed(items, version) => Update::Listed(items.into_iter().map(convert).collect(), version),
            Self::Added(item) => Update::Added(convert(item)),
            Self::Modified(item) => Update::Modified(convert(item)),
            Self::Deleted(item) => Update::Deleted(convert(item)),
            Self::Unread(namespace, why) => Update::Unread(namespace, why),
            Self::Health(health) => Update::Health(health),
        }
    }
}

/// Of a list: its version, which is lower than earlier ones if etcd has been restored, and when it was asked for.
#[derive(Clone, Copy)]
pub struct Moment {
    pub version: u64,
    pub asked: Instant,
}

#[derive(Debug)]
pub enum Health {
    /// Changes now arrive as they happen.
    Current,
    /// It is not current yet, but its list is arriving.
    Listing,
    /// Changes made after `since` may not have arrived.
    Broken { since: Instant, error: ApiError },
}

#[derive(Deserialize)]
struct Line<'a> {
    r#type: &'a str,
    #[serde(borrow)]
    object: &'a RawValue,
}

/// For a watch of what tenants can write.
#[derive(Clone, Default)]
pub struct Options {
    /// Has it connect afresh, which shows whether it was silent or only quiet, and report its health again.
    pub verify: Arc<Notify>,
    pub ration: Option<Arc<Ration>>,
    pub sealer: Option<Sealer>,
}

impl Options {
    fn admit<W: Wire>(&self, object: &mut W, is_new: bool) -> Admission {
        self.sealer.iter().for_each(|sealer| object.read_seal(sealer));
        self.ration.as_ref().map_or(Admission { kept: true, was_kept: true }, |ration| ration.admit(object, is_new))
    }
}

struct Watch<F> {
    api: Api,
    query: Query,
    options: Options,
    /// What has been reported as unread, by namespace.
    unread: HashMap<String, Unread>,
    deliver: F,
    /// Empty when a list is needed.
    version: String,
    current: bool,
    /// It has been broken, and etcd may have been restored meanwhile.
    was_broken: bool,
    /// When its last list or connection was answered.
    answered: Instant,
    /// When the server was last known to be telling us everything.
    heard: Instant,
}

/// Runs until it is dropped.
pub async fn watch<W: Wire>(api: Api, query: Query, deliver: impl FnMut(Update<W::Kept>) + Send) {
    watch_with::<W>(api, query, Options::default(), deliver).await;
}

pub async fn watch_with<W: Wire>(
    api: Api,
    query: Query,
    options: Options,
    deliver: impl FnMut(Update<W::Kept>) + Send,
) {
    // An earlier watch with the same ration may have reported some.
    let unread = options.ration.as_ref().map(|it| it.all_unread()).unwrap_or_default();
    let (version, heard) = (String::new(), Instant::now());
    let mut watch = Watch {
        api,
        query,
        options,
        unread,
        deliver,
        version,
        current: false,
        was_broken: false,
        answered: heard,
        heard,
    };
    let mut pause = Duration::ZERO;
    loop {
        let started = Instant::now();
        let result = if watch.version.is_empty() { watch.list::<W>().await } else { watch.follow::<W>().await };
        if let Err(error) = result {
            let garbled = matches!(error, ApiError::Garbled(_));
            if needs_list(&error, started.elapsed()) {
                watch.version.clear();
            }
            (watch.current, watch.was_broken) = (false, true);
            let asked = error.retry_after().unwrap_or_default();
            (watch.deliver)(Update::Health(Health::Broken { since: watch.heard, error }));
            pause = if started.elapsed() > LIFETIME / 2 { Duration::ZERO } else { pause };
            pause = (pause * 2).clamp(Duration::from_millis(50), Duration::from_secs(1));
            // What is garbled is usually garbled again, and reading it costs this thread as much as it did.
            tokio::time::sleep(pause.max(asked).max(if garbled { started.elapsed().min(LIFETIME) * 4 } else { pause }))
                .await;
        }
    }
}

/// Whether a watch that has failed after `lasted` cannot go on from its version.
fn needs_list(error: &ApiError, lasted: Duration) -> bool {
    // 410: the server no longer has our version. 404: the kind was deleted, and may come back afresh.
    matches!(error.code(), Some(410 | 404))
        // One that was silent to its end may be so again, whereas a list is always answered or fails.
        || lasted >= LIFETIME + GRACE
        || matches!(error, ApiError::Garbled(_))
        || error.to_string().contains("Too large resource version")
        // No API server was running, as none is while etcd is restored. By now its version may have passed ours again.
        || matches!(error.code(), Some(502 | 503))
        || error.to_string().contains("Connection refused")
}

impl<F> Watch<F> {
    async fn list<W: Wire>(&mut self) -> Result<(), ApiError>
    where
        F: FnMut(Update<W::Kept>),
    {
        let started = Instant::now();
        let (ration, mut items) = (self.options.ration.clone(), Vec::new());
        ration.iter().for_each(|ration| ration.begin_list());
        let (mut told, deliver) = (started, &mut self.deliver);
        let take = |listing: Listing<W>| {
            let Listing::Item(mut object) = listing else {
                ration.iter().for_each(|ration| ration.begin_list());
                return items.clear();
            };
            let kept = self.options.admit(&mut object, true).kept;
            items.extend(kept.then(|| object.keep()));
            if told.elapsed() > Duration::from_secs(1) || (kept && items.len() == LONG_LIST) {
                told = Instant::now();
                deliver(Update::Health(Health::Listing));
            }
        };
        let listed = self.api.list_each(&self.query, take).await;
        if listed.as_ref().is_err_and(ApiError::is_not_found) && self.query.path.contains(crate::api::GROUP) {
            // A kind of ours whose CRD is gone has no objects.
            (self.deliver)(Update::Listed(Vec::new(), Moment { version: u64::MAX, asked: started }));
        }
        let version = listed?;
        ration.iter().for_each(|ration| ration.end_list());
        let unread = ration.map(|ration| ration.all_unread()).unwrap_or_default();
        let before = std::mem::replace(&mut self.unread, unread.clone());
        for (namespace, why) in unread {
            (self.deliver)(Update::Unread(namespace, Some(why)));
        }
        (self.deliver)(Update::Listed(items, Moment { version: version.parse().unwrap_or_default(), asked: started }));
        for namespace in before.into_keys().filter(|namespace| !self.unread.contains_key(namespace)) {
            (self.deliver)(Update::Unread(namespace, None));
        }
        (self.deliver)(Update::Health(Health::Current));
        (self.version, self.current, self.was_broken, self.heard) = (version, true, false, started);
        self.answered = Instant::now();
        Ok(())
    }

    async fn follow<W: Wire>(&mut self) -> Result<(), ApiError>
    where
        F: FnMut(Update<W::Kept>),
    {
        // The API server takes a watch from a version that it has not reached, and is silent until it has.
        if self.was_broken && self.api.version(&self.query).await? < self.version.parse().unwrap_or_default() {
            return Err(gone_backward());
        }
        let was_broken = std::mem::take(&mut self.was_broken);
        let (api, opened) = (self.api.clone(), Instant::now());
        let mut body = api.watch(&self.query, &self.version, LIFETIME.as_secs()).await?;
        // After a restore its version can pass ours again, and nothing then tells its history from the one that we know.
        if was_broken && api.caller.was_absent_since(self.answered) {
            self.version.clear();
            return Ok(());
        }
        let (mut buffer, answered) = (Vec::new(), Instant::now());
        self.answered = answered;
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
                    () = self.options.verify.notified(), if self.current => {
                        self.current = false;
                        return Ok(true);
                    }
                    frame = body.frame() => frame,
                };
                let Some(frame) = frame else { return Ok(false) };
                let Ok(data) = frame.map_err(|error| api.caller.unreachable(&error))?.into_data() else { continue };
                for piece in data.split_inclusive(|byte| *byte == b'\n') {
                    buffer.extend_from_slice(piece);
                    if buffer.len() > MAX_OBJECT_BYTES {
                        return Err(ApiError::Garbled("its watch holds something larger than any object".into()));
                    } else if piece.ends_with(b"\n") {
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
        let to_verify = tokio::select! {
        biased;
                   result = api.caller.within(LIFETIME + GRACE, read) => result?,
                   // Whatever silenced that call may have silenced this too.
                   () = api.caller.silences.notified() => return Err(api.caller.silent("another call got no answer".into())),
               };
        if to_verify {
            return Ok(());
        }
        // A watch that ends early was ended by a server that is stopping. One that ends late was not being read.
        if !(LIFETIME / 2..LIFETIME + GRACE).contains(&opened.elapsed()) {
            return Err(api.caller.silent("the watch was cut off".into()));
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
            let retry_after = status["details"]["retryAfterSeconds"].as_u64().map(|it| Duration::from_secs(it.min(30)));
            return Err(ApiError::refusal(code, object.get().as_bytes(), "", retry_after));
        }
        if r#type == "BOOKMARK" {
            let bookmark: super::wire::Bare = serde_json::from_str(object.get()).map_err(garbled)?;
            self.version = bookmark.metadata.resource_version;
            return Ok(());
        }
        let mut object: W = serde_json::from_str(object.get()).map_err(garbled)?;
        if object.meta().version() < self.version.parse().unwrap_or_default() {
            return Err(gone_backward());
        }
        self.version.clone_from(&object.meta().resource_version);
        let (exists, is_new, namespace) = (r#type != "DELETED", r#type == "ADDED", object.meta().namespace.clone());
        let Admission { kept, was_kept } = match &self.options.ration {
            _ if exists => self.options.admit(&mut object, is_new),
            None => Admission { kept: false, was_kept: true },
            Some(ration) => Admission { kept: false, was_kept: ration.release(&object) },
        };
        // Nobody is told of a change to what is left out, or let back in, without knowing that something is.
        let unread = self.options.ration.as_ref().and_then(|ration| ration.unread(&namespace));
        if let Some(why) = &unread
            && self.unread.get(&namespace).is_none_or(|told| told.denied_under != why.denied_under)
        {
            self.unread.insert(namespace.clone(), why.clone());
            (self.deliver)(Update::Unread(namespace.clone(), unread.clone()));
        }
        match (kept, was_kept) {
            (true, _) if is_new => (self.deliver)(Update::Added(object.keep())),
            (true, _) => (self.deliver)(Update::Modified(object.keep())),
            (false, true) => (self.deliver)(Update::Deleted(object.keep())),
            (false, false) => {}
        }
        if unread.is_none() && self.unread.remove(&namespace).is_some() {
            (self.deliver)(Update::Unread(namespace, None));
        }
        Ok(())
    }
}

fn gone_backward() -> ApiError {
    let message = "its resource version has gone backward, as it does when etcd is restored".into();
    ApiError::Refused { code: 410, message, gone: false, retry_after: None }
}
