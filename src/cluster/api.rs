//! The verbs of the API server. See [`super::calls`] for their deadlines.

use std::{sync::Arc, time::Duration};

use http::Method;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    ApiError,
    calls::{Call, Line},
    error::is_about,
    found,
    page::{PageMeta, PageReader},
    resource::escape,
    server_clock::ServerClock,
};
use crate::{api::API_VERSION, connection::Settings, text::plain};

const JSON: &str = "application/json";
/// The API server gives a list a minute. A page is asked for a second time after a third of that.
const LIST_DEADLINE: Duration = Duration::from_secs(60);
/// The most objects in a page, and the size that later pages aim for where objects turn out to be large.
const PAGE: usize = 500;
const PAGE_BYTES: usize = 16 << 20;
/// What an item is counted as besides its text, since even an empty one takes memory.
const ITEM_BYTES: usize = 500;
/// A remote cluster is not trusted to end a list.
const REMOTE_LIST_BYTES: usize = 256 << 20;

/// A connection to one API server. Clones share it.
#[derive(Clone)]
pub struct Api {
    pub(super) line: Arc<Line>,
    patience: Duration,
    most_listed: usize,
}

/// What a list hands over as it goes.
pub enum Listing<W> {
    Item(W),
    /// What came before is void: the server has forgotten that version, and the list begins again.
    Restart,
}

/// What to list or watch.
#[derive(Clone, Debug, Default)]
pub struct Query {
    pub path: String,
    /// Such as `&labelSelector=a`.
    pub filter: String,
    pub metadata_only: bool,
}

impl Query {
    pub fn new(path: String) -> Self {
        Self { path, ..Self::default() }
    }

    pub fn labelled(self, selector: &str) -> Self {
        Self { filter: format!("{}&labelSelector={}", self.filter, escape(selector)), ..self }
    }

    pub fn named(self, name: &str) -> Self {
        Self { filter: format!("{}&fieldSelector={}", self.filter, escape(&format!("metadata.name={name}"))), ..self }
    }

    pub fn metadata_only(self, metadata_only: bool) -> Self {
        Self { metadata_only, ..self }
    }

    /// There is no fallback to whole objects, so a Secret's data is never sent.
    fn accept(&self, list: bool) -> &'static str {
        match (self.metadata_only, list) {
            (false, _) => JSON,
            (true, true) => "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1",
            (true, false) => "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1",
        }
    }
}

impl Api {
    /// After `patience` a read is given up, and a write is sent a second time.
    pub fn new(settings: Settings, patience: Duration) -> Self {
        Self { line: Arc::new(Line::new(Arc::new(settings), patience)), patience, most_listed: usize::MAX }
    }

    pub fn remote(settings: Settings, patience: Duration) -> Self {
        Self { most_listed: REMOTE_LIST_BYTES, ..Self::new(settings, patience) }
    }

    /// For a list that should hold one object.
    pub(super) fn expecting_little(&self) -> Self {
        Self { most_listed: 1 << 20, ..self.clone() }
    }

    /// The same credentials, on connections of its own.
    pub fn separate(&self) -> Self {
        Self { line: Arc::new(Line::new(self.line.transport.settings.clone(), self.patience)), ..*self }
    }

    pub fn with_patience(&self, patience: Duration) -> Self {
        Self { patience, ..self.clone() }
    }

    pub fn server(&self) -> String {
        self.line.transport.settings.server.clone()
    }

    pub fn clock(&self) -> ServerClock {
        self.line.clock()
    }

    /// How many writes of one class to have in flight now, if `usual` are enough while none is slow.
    pub fn slots(&self, usual: usize) -> usize {
        self.line.slots(usual)
    }

    pub fn default_namespace(&self) -> &str {
        &self.line.transport.settings.namespace
    }

    /// Each call does this first, outside its deadline.
    pub async fn log_in(&self) -> Result<(), ApiError> {
        self.line.log_in().await
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, ApiError> {
        found(self.exchange(Call::get(path.into(), JSON)).await)
    }

    /// Never fetches more than the object's metadata.
    pub async fn get_metadata<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, ApiError> {
        found(self.exchange(Call::get(path.into(), Query::default().metadata_only(true).accept(false))).await)
    }

    pub async fn create<T: DeserializeOwned>(&self, path: &str, body: &Value) -> Result<T, ApiError> {
        // Whoever makes one of ours would take "already exists" for a failure, while it lends.
        let repeatable = body["metadata"]["generateName"].is_null() && body["apiVersion"] != API_VERSION;
        self.exchange(Call { repeatable, ..write(Method::POST, path, JSON, encode(body)?) }).await
    }

    pub async fn replace<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, ApiError> {
        self.call(Method::PUT, path, JSON, encode(body)?).await
    }

    /// A JSON merge patch. A `metadata.resourceVersion` or `metadata.uid` in it is a precondition.
    pub async fn merge<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, ApiError> {
        self.call(Method::PATCH, path, "application/merge-patch+json", encode(body)?).await
    }

    /// A JSON patch. The API server applies it again if the object changes meanwhile, so writes that its `test`s do not
    /// look at cannot keep it out. One that fails a test is refused with 422.
    pub async fn patch<T: DeserializeOwned>(&self, path: &str, operations: &[Value]) -> Result<T, ApiError> {
        // A second would fail its tests because the first had been made, and its caller would make the edit again.
        let call = write(Method::PATCH, path, "application/json-patch+json", encode(&operations)?);
        self.exchange(Call { repeatable: false, ..call }).await
    }

    /// A server-side apply that takes over any field in conflict.
    pub async fn apply<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, ApiError> {
        self.call(
            Method::PATCH,
            &format!("{path}?fieldManager=sad&force=true"),
            "application/apply-patch+yaml",
            encode(body)?,
        )
        .await
    }

    /// The reply is the object if it lingers, or a Status. `None` if it did not exist.
    pub async fn delete(&self, path: &str, preconditions: Value) -> Result<Option<Value>, ApiError> {
        let options = serde_json::json!({"preconditions": preconditions, "propagationPolicy": "Background"});
        let names_it = |reply: &Value| {
            let name = reply["metadata"]["name"].as_str();
            is_about(reply, path) || name.is_some_and(|name| path.ends_with(&format!("/{}", escape(name))))
        };
        match found(self.call(Method::DELETE, path, JSON, encode(&options)?).await)? {
            Some(reply) if !names_it(&reply) => Err(ApiError::Garbled("it is not about what was deleted".into())),
            reply => Ok(reply),
        }
    }

    /// Every item, each converted as it arrives, and the version to watch from.
    pub async fn list_with<W: DeserializeOwned, T>(
        &self,
        query: &Query,
        convert: impl Fn(W) -> T,
    ) -> Result<(Vec<T>, String), ApiError> {
        self.list_some(query, |item| Some(convert(item))).await
    }

    /// The same, of the items that `convert` keeps.
    pub async fn list_some<W: DeserializeOwned, T>(
        &self,
        query: &Query,
        convert: impl Fn(W) -> Option<T>,
    ) -> Result<(Vec<T>, String), ApiError> {
        let mut items = Vec::new();
        let take = |listing| match listing {
            Listing::Item(item) => items.extend(convert(item)),
            Listing::Restart => items.clear(),
        };
        let version = self.list_each(query, take).await?;
        Ok((items, version))
    }

    /// Hands over each item as it arrives, and returns the version to watch from.
    pub async fn list_each<W: DeserializeOwned>(
        &self,
        query: &Query,
        mut take: impl FnMut(Listing<W>),
    ) -> Result<String, ApiError> {
        let (mut token, mut limit, mut room) = (String::new(), PAGE, self.most_listed);
        loop {
            let path = format!("{}?limit={limit}&continue={}{}", query.path, escape(&token), query.filter);
            let call = Call::get(path, query.accept(true));
            let (meta, size) = match self.page(&call, room, &mut |item| take(Listing::Item(item))).await {
                // As client-go does: pages would only expire again, so it is read in one piece.
                Err(error) if error.code() == Some(410) && !token.is_empty() && limit > 0 => {
                    take(Listing::Restart);
                    (token, limit) = (String::new(), 0);
                    continue;
                }
                other => other?,
            };
            if meta.resource_version.is_empty() || (!token.is_empty() && meta.r#continue == token) {
                return Err(ApiError::Garbled("its list has no version, or no end".into()));
            } else if meta.r#continue.is_empty() {
                return Ok(meta.resource_version);
            }
            room = room.saturating_sub(size.max(1 << 16));
            (token, limit) = (meta.r#continue, (limit * PAGE_BYTES / size.max(1)).clamp(limit.min(10), PAGE));
        }
    }

    /// Reads one page, and says how many bytes it was. It may take as long as it likes while it keeps arriving.
    async fn page<W: DeserializeOwned>(
        &self,
        call: &Call,
        room: usize,
        take: &mut impl FnMut(W),
    ) -> Result<(PageMeta, usize), ApiError> {
        let (line, garbled) = (&*self.line, |cause: String| ApiError::Garbled(plain(&cause)));
        let either = || async {
            let again = async {
                tokio::time::sleep(LIST_DEADLINE / 3).await;
                line.transport.reconnect();
                line.send(call).await
            };
            tokio::select! { body = line.send(call) => body, body = again => body }
        };
        let mut body = line.retrying(call, || line.answered_within(LIST_DEADLINE, either())).await?;
        let (mut reader, mut size) = (PageReader::default(), 0);
        loop {
            let next = async { body.frame().await.transpose().map_err(|error| line.unreachable(&error)) };
            let Some(frame) = line.answered_within(LIST_DEADLINE / 3, next).await? else { break };
            let Ok(data) = frame.into_data() else { continue };
            size += data.len();
            if size > room {
                return Err(garbled(format!("its list is past the limit of {} MiB", self.most_listed >> 20)));
            }
            let mut take = |item| {
                size += ITEM_BYTES;
                take(item);
            };
            reader.feed(&data, &mut take).map_err(garbled)?;
        }
        Ok((reader.finish(take).map_err(garbled)?, size))
    }

    pub async fn list<W: DeserializeOwned>(&self, query: &Query) -> Result<Vec<W>, ApiError> {
        Ok(self.list_with(query, |item| item).await?.0)
    }

    /// The version that a list would have now.
    pub(super) async fn version(&self, query: &Query) -> Result<u64, ApiError> {
        let accept = Query::default().metadata_only(true).accept(true);
        let list: Value = self.exchange(Call::get(format!("{}?limit=1{}", query.path, query.filter), accept)).await?;
        Ok(list["metadata"]["resourceVersion"].as_str().and_then(|version| version.parse().ok()).unwrap_or_default())
    }

    /// Opens a watch that the server ends after `seconds`.
    pub(super) async fn watch(&self, query: &Query, version: &str, seconds: u64) -> Result<Incoming, ApiError> {
        let Query { path, filter, .. } = query;
        let path = format!(
            "{path}?watch=true&allowWatchBookmarks=true&timeoutSeconds={seconds}&resourceVersion={}{filter}",
            escape(version)
        );
        let call = Call::get(path, query.accept(false));
        // Until it is open, its caller takes it for current. So even logging in has a deadline here.
        self.line.within(self.patience, self.line.send(&call)).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        content: &'static str,
        body: Vec<u8>,
    ) -> Result<T, ApiError> {
        self.exchange(write(method, path, content, body)).await
    }

    async fn exchange<T: DeserializeOwned>(&self, call: Call) -> Result<T, ApiError> {
        let bytes = Box::pin(self.line.exchange(&call, self.patience)).await?;
        serde_json::from_slice(&bytes).map_err(|error| ApiError::Garbled(plain(&error.to_string())))
    }
}

fn write(method: Method, path: &str, content: &'static str, body: Vec<u8>) -> Call {
    Call { method, path: path.into(), accept: JSON, content, body: body.into(), repeatable: true }
}

fn encode(body: &impl Serialize) -> Result<Vec<u8>, ApiError> {
    serde_json::to_vec(body).map_err(|error| ApiError::Garbled(error.to_string()))
}
