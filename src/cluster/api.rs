//! The verbs of the API server. See [`super::calls`] for their deadlines.

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, Method};
use http_body_util::BodyExt;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{
    ApiError,
    calls::{Call, Caller},
    error::is_about,
    found,
    page::{PageMeta, PageReader},
    resource::escape,
    server_clock::ServerClock,
    transport::{Bearer, Body, Transport},
};
use crate::{
    api::API_VERSION,
    connection::{Connections, Settings},
    text::plain,
};

const JSON: &str = "application/json";
const JSON_PATCH: &str = "application/json-patch+json";
/// Before this Kubernetes, a status that is replaced without the object's labels may take them from whoever applied them,
/// who then cannot remove them. A patch does not, and costs more.
const KEEPS_OWNERS: u32 = 37;
/// The API server gives a list a minute. Meanwhile a page is asked for again, in case its connection is dead.
const LIST_DEADLINE: Duration = Duration::from_secs(60);
const LIST_RETRY: Duration = Duration::from_secs(10);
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
    pub(super) caller: Arc<Caller>,
    patience: Duration,
    most_listed: usize,
    minor_version: Arc<OnceCell<u32>>,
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
        Self::through(Box::new(Connections::new(Arc::new(settings), patience)), patience)
    }

    /// For whoever `authorization` stands for. `connections` must have no credentials of their own.
    pub fn for_bearer(connections: Arc<Connections>, authorization: HeaderValue, patience: Duration) -> Self {
        Self::through(Box::new(Bearer { connections, authorization }), patience)
    }

    pub fn through(transport: Box<dyn Transport>, patience: Duration) -> Self {
        Self {
            caller: Arc::new(Caller::new(transport)),
            patience,
            most_listed: usize::MAX,
            minor_version: Arc::default(),
        }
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
        Self { caller: Arc::new(Caller::new(self.caller.transport.separate())), ..self.clone() }
    }

    pub fn with_patience(&self, patience: Duration) -> Self {
        Self { patience, ..self.clone() }
    }

    pub fn server(&self) -> String {
        self.caller.transport.server().into()
    }

    pub fn clock(&self) -> ServerClock {
        self.caller.clock()
    }

    /// How many writes of one class to have in flight now, if `usual` are enough while none is slow.
    pub fn slots(&self, usual: usize) -> usize {
        self.caller.slots(usual)
    }

    pub fn default_namespace(&self) -> &str {
        self.caller.transport.default_namespace()
    }

    /// Each call does this first, outside its deadline.
    pub async fn log_in(&self) -> Result<(), ApiError> {
        self.caller.log_in().await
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
        // An older CRD would otherwise drop a field that it does not know, and only warn.
        let joint = if path.contains('?') { '&' } else { '?' };
        let path =
            if body["apiVersion"] == API_VERSION { &format!("{path}{joint}fieldValidation=Strict") } else { path };
        self.exchange(Call { repeatable, ..write(Method::POST, path, JSON, encode(body)?) }).await
    }

    pub async fn replace<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, ApiError> {
        self.call(Method::PUT, path, JSON, encode(body)?).await
    }

    /// Replaces the status of one of our objects. `object` has the status, and the name, UID and version to hold to.
    pub async fn replace_status<T: DeserializeOwned>(&self, path: &str, object: &Value) -> Result<T, ApiError> {
        let path = format!("{path}/status");
        if self.minor_version().await.is_ok_and(|minor| minor >= KEEPS_OWNERS) {
            return self.replace(&path, object).await;
        }
        let set = |field: &str| json!({"op": "add", "path": field, "value": object.pointer(field)});
        let operations = ["/metadata/uid", "/metadata/resourceVersion", "/status"].map(set);
        match self.call(Method::PATCH, &path, JSON_PATCH, encode(&operations)?).await {
            // The roles may still be those of the first release.
            Err(error) if error.code() == Some(403) => self.replace(&path, object).await,
            other => other,
        }
    }

    /// Of Kubernetes, such as 30. It is asked for once.
    pub async fn minor_version(&self) -> Result<u32, ApiError> {
        let ask = async || {
            let version = self.get::<Value>("/version").await?.unwrap_or_default();
            // A provider may write `30+`.
            Ok(version["minor"].as_str().and_then(|minor| minor.trim_end_matches('+').parse().ok()).unwrap_or_default())
        };
        self.minor_version.get_or_try_init(ask).await.copied()
    }

    /// A JSON merge patch. A `metadata.resourceVersion` or `metadata.uid` in it is a precondition.
    pub async fn merge<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, ApiError> {
        self.call(Method::PATCH, path, "application/merge-patch+json", encode(body)?).await
    }

    /// A JSON patch. The API server applies it again if the object changes meanwhile, so writes that its `test`s do not
    /// look at cannot keep it out. One that fails a test is refused with 422.
    pub async fn patch<T: DeserializeOwned>(&self, path: &str, operations: &[Value]) -> Result<T, ApiError> {
        // A second would fail its tests because the first had been made, and its caller would make the edit again.
        let call = write(Method::PATCH, path, JSON_PATCH, encode(&operations)?);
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

    /// Puts the spec of a SubjectAccessReview to the authorizer, and returns its status.
    pub async fn review(&self, spec: Value) -> Result<Value, ApiError> {
        let review = json!({"apiVersion": "authorization.k8s.io/v1", "kind": "SubjectAccessReview", "spec": spec});
        Ok(self.create::<Value>("/apis/authorization.k8s.io/v1/subjectaccessreviews", &review).await?["status"].clone())
    }

    /// The reply is the object if it lingers, or a Status. `None` if it did not exist.
    pub async fn delete(&self, path: &str, preconditions: Value) -> Result<Option<Value>, ApiError> {
        let options = json!({"preconditions": preconditions, "propagationPolicy": "Background"});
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
        let (caller, garbled) = (&*self.caller, |cause: String| ApiError::Garbled(plain(&cause)));
        let either = || async {
            let again = async {
                tokio::time::sleep(LIST_RETRY).await;
                loop {
                    caller.transport.reconnect();
                    if let Ok(body) = tokio::time::timeout(LIST_RETRY, caller.send(call)).await {
                        return body;
                    }
                }
            };
            tokio::select! { biased; body = caller.send(call) => body, body = again => body }
        };
        let mut body = caller.retrying(call, || caller.answered_within(LIST_DEADLINE, either())).await?;
        let (mut reader, mut size) = (PageReader::default(), 0);
        loop {
            let next = async { body.frame().await.transpose().map_err(|error| caller.unreachable(&error)) };
            let Some(frame) = caller.answered_within(LIST_DEADLINE / 3, next).await? else { break };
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
    pub(super) async fn watch(&self, query: &Query, version: &str, seconds: u64) -> Result<Body, ApiError> {
        let Query { path, filter, .. } = query;
        let path = format!(
            "{path}?watch=true&allowWatchBookmarks=true&timeoutSeconds={seconds}&resourceVersion={}{filter}",
            escape(version)
        );
        let call = Call::get(path, query.accept(false));
        // Until it is open, its caller takes it for current. So even logging in has a deadline here.
        self.caller.within(self.patience, self.caller.send(&call)).await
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
        let bytes = Box::pin(self.caller.exchange(&call, self.patience)).await?;
        serde_json::from_slice(&bytes).map_err(|error| ApiError::Garbled(plain(&error.to_string())))
    }
}

fn write(method: Method, path: &str, content: &'static str, body: Vec<u8>) -> Call {
    Call { method, path: path.into(), accept: JSON, content, body: body.into(), repeatable: true }
}

fn encode(body: &impl Serialize) -> Result<Vec<u8>, ApiError> {
    serde_json::to_vec(body).map_err(|error| ApiError::Garbled(error.to_string()))
}
