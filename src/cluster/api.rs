//! Calls to the API server. Each has a deadline, and none is retried here: the caller knows how urgent it is.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use http::{Method, Request, Response, header};
use http_body_util::BodyExt;
use jiff::fmt::rfc2822::DateTimeParser;
use kube::client::Body;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::sync::Notify;

use super::{
    page::{PageMeta, PageReader},
    resource::escape,
    server_clock::ServerClock,
};
use crate::text::{clip, plain};

const JSON: &str = "application/json";
/// Long enough for a busy server to begin a page of a list, or to go on with one.
const LIST_DEADLINE: Duration = Duration::from_secs(30);
/// The most objects in a page, and the size that later pages aim for where objects turn out to be large.
const PAGE: usize = 500;
const PAGE_BYTES: usize = 16 << 20;
static DATES: DateTimeParser = DateTimeParser::new();

#[derive(Clone, Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{message}")]
    Refused { code: u16, message: String },
    #[error("cannot reach the API server at {server}: {cause}")]
    Unreachable { server: String, cause: String },
    #[error("cannot understand the API server's reply: {0}")]
    Garbled(String),
}

impl ApiError {
    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Refused { code, .. } => Some(*code),
            _ => None,
        }
    }

    pub fn is_not_found(&self) -> bool {
        self.code() == Some(404)
    }

    pub fn is_conflict(&self) -> bool {
        self.code() == Some(409)
    }

    /// Whether the object would be larger than etcd, or the API server, takes.
    pub fn is_too_large(&self) -> bool {
        let words = ["request is too large", "larger than max", "entity too large"];
        self.code() == Some(413)
            || (self.code() == Some(500) && words.iter().any(|words| self.to_string().contains(words)))
    }

    /// Whether something other than the API server's handler for that path, such as a load balancer, refused.
    pub fn is_from_elsewhere(&self) -> bool {
        matches!(self, Self::Refused { message, .. } if message.starts_with("HTTP "))
    }

    /// Reads a Kubernetes Status, or whatever a proxy sent in its place.
    pub fn refusal(code: u16, body: &[u8]) -> Self {
        let status: Value = serde_json::from_slice(body).unwrap_or_default();
        let text = String::from_utf8_lossy(body);
        let message =
            status["message"].as_str().map_or_else(|| format!("HTTP {code} {}", clip(text.trim(), 200)), str::to_owned);
        Self::Refused { code, message: plain(&clip(&message, 2_000)) }
    }
}

/// Turns "not found" into `None`. A load balancer's 404 says nothing of the object, and stays an error.
pub fn found<T>(result: Result<T, ApiError>) -> Result<Option<T>, ApiError> {
    match result {
        Err(error) if error.is_not_found() && !error.is_from_elsewhere() => Ok(None),
        other => other.map(Some),
    }
}

/// A connection to one API server. Clones share it.
#[derive(Clone)]
pub struct Api(Arc<Inner>);

struct Inner {
    config: kube::Config,
    client: Mutex<kube::Client>,
    deadline: Duration,
    /// Tells the open watches that a call has timed out.
    timeouts: Notify,
    clock: Mutex<ServerClock>,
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
    /// `deadline` bounds each call but lists and watches.
    pub fn new(mut config: kube::Config, deadline: Duration) -> Result<Self, kube::Error> {
        config.default_retry = false;
        config.connect_timeout = Some(deadline);
        // The part before the slash becomes our field manager's name.
        config
            .headers
            .push((header::USER_AGENT, header::HeaderValue::from_static(concat!("sad/", env!("CARGO_PKG_VERSION")))));
        Self::connect(config, deadline)
    }

    /// The same credentials, on connections of its own.
    pub fn separate(&self) -> Result<Self, kube::Error> {
        Self::connect(self.0.config.clone(), self.0.deadline)
    }

    fn connect(config: kube::Config, deadline: Duration) -> Result<Self, kube::Error> {
        let client = Mutex::new(kube::Client::try_from(config.clone())?);
        Ok(Self(Arc::new(Inner { config, client, deadline, timeouts: Notify::new(), clock: Mutex::default() })))
    }

    pub fn server(&self) -> String {
        self.0.config.cluster_url.to_string().trim_end_matches('/').to_owned()
    }

    pub fn clock(&self) -> ServerClock {
        *self.0.clock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn default_namespace(&self) -> &str {
        &self.0.config.default_namespace
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, ApiError> {
        found(self.call(Method::GET, path, JSON, Vec::new()).await)
    }

    /// Never fetches more than the object's metadata.
    pub async fn get_metadata<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, ApiError> {
        let request = Request::get(path).header(header::ACCEPT, Query::default().metadata_only(true).accept(false));
        found(self.exchange(request, Vec::new(), self.0.deadline).await)
    }

    pub async fn create<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, ApiError> {
        self.call(Method::POST, path, JSON, encode(body)?).await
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
        self.call(Method::PATCH, path, "application/json-patch+json", encode(&operations)?).await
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
        found(self.call(Method::DELETE, path, JSON, encode(&options)?).await)
    }

    /// Every item, each converted as it arrives, and the version to watch from.
    pub async fn list_with<W: DeserializeOwned, T>(
        &self,
        query: &Query,
        convert: impl Fn(W) -> T,
    ) -> Result<(Vec<T>, String), ApiError> {
        let mut items = Vec::new();
        let version = self.list_each(query, |item| items.push(convert(item))).await?;
        Ok((items, version))
    }

    /// Hands over each item as it arrives, and returns the version to watch from.
    pub async fn list_each<W: DeserializeOwned>(
        &self,
        query: &Query,
        mut take: impl FnMut(W),
    ) -> Result<String, ApiError> {
        let (mut token, mut limit) = (String::new(), PAGE);
        loop {
            let path = format!("{}?limit={limit}&continue={}{}", query.path, escape(&token), query.filter);
            let (meta, size) =
                self.page(Request::get(path).header(header::ACCEPT, query.accept(true)), &mut take).await?;
            if meta.r#continue.is_empty() {
                return Ok(meta.resource_version);
            }
            (token, limit) = (meta.r#continue, (limit * PAGE_BYTES / size.max(1)).clamp(10, PAGE));
        }
    }

    /// Reads one page, and says how many bytes it was. It may take as long as it likes while it keeps arriving.
    async fn page<W: DeserializeOwned>(
        &self,
        request: http::request::Builder,
        take: &mut impl FnMut(W),
    ) -> Result<(PageMeta, usize), ApiError> {
        let (deadline, garbled) =
            (LIST_DEADLINE.min(self.0.deadline * 4), |cause: String| ApiError::Garbled(plain(&cause)));
        let mut body = self.answered_within(deadline, self.send(request, Vec::new())).await?.into_body();
        let (mut reader, mut size) = (PageReader::default(), 0);
        loop {
            let next = async { body.frame().await.transpose().map_err(|error| self.unreachable(&error)) };
            let Some(frame) = self.answered_within(deadline, next).await? else { break };
            let Ok(data) = frame.into_data() else { continue };
            size += data.len();
            reader.feed(&data, take).map_err(garbled)?;
        }
        Ok((reader.finish(take).map_err(garbled)?, size))
    }

    pub async fn list<W: DeserializeOwned>(&self, query: &Query) -> Result<Vec<W>, ApiError> {
        Ok(self.list_with(query, |item| item).await?.0)
    }

    /// Opens a watch that the server ends after `seconds`.
    pub(super) async fn watch(&self, query: &Query, version: &str, seconds: u64) -> Result<Body, ApiError> {
        let Query { path, filter, .. } = query;
        let path = format!(
            "{path}?watch=true&allowWatchBookmarks=true&timeoutSeconds={seconds}&resourceVersion={}{filter}",
            escape(version)
        );
        let request = Request::get(path).header(header::ACCEPT, query.accept(false));
        self.within(self.0.deadline, async { Ok(self.send(request, Vec::new()).await?.into_body()) }).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        content: &str,
        body: Vec<u8>,
    ) -> Result<T, ApiError> {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::CONTENT_TYPE, content)
            .header(header::ACCEPT, JSON);
        self.exchange(request, body, self.0.deadline).await
    }

    async fn exchange<T: DeserializeOwned>(
        &self,
        request: http::request::Builder,
        body: Vec<u8>,
        deadline: Duration,
    ) -> Result<T, ApiError> {
        let bytes = self.answered_within(deadline, async { self.read(self.send(request, body).await?).await }).await?;
        serde_json::from_slice(&bytes).map_err(|error| ApiError::Garbled(plain(&error.to_string())))
    }

    /// As [`Self::within`], and the watches hear of a call that gets no answer.
    async fn answered_within<T>(
        &self,
        deadline: Duration,
        call: impl Future<Output = Result<T, ApiError>>,
    ) -> Result<T, ApiError> {
        let started = Instant::now();
        let result = self.within(deadline, call).await;
        if result.is_err() && started.elapsed() >= deadline {
            self.0.timeouts.notify_waiters();
        }
        result
    }

    async fn send(&self, request: http::request::Builder, body: Vec<u8>) -> Result<Response<Body>, ApiError> {
        let request = request.body(Body::from(body)).map_err(|error| self.unreachable(&error))?;
        let client = self.0.client.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let sent = Instant::now();
        let response = client.send(request).await.map_err(|error| self.unreachable(&error))?;
        if let Some(date) = response.headers().get(header::DATE).and_then(|date| DATES.parse_timestamp(date).ok()) {
            self.0.clock.lock().unwrap_or_else(PoisonError::into_inner).note(sent, Instant::now(), date);
        }
        match response.status() {
            status if status.is_success() => Ok(response),
            status => Err(ApiError::refusal(status.as_u16(), &self.read(response).await?)),
        }
    }

    async fn read(&self, response: Response<Body>) -> Result<hyper::body::Bytes, ApiError> {
        Ok(response.into_body().collect().await.map_err(|error| self.unreachable(&error))?.to_bytes())
    }

    pub(super) async fn within<T>(
        &self,
        deadline: Duration,
        call: impl Future<Output = Result<T, ApiError>>,
    ) -> Result<T, ApiError> {
        tokio::time::timeout(deadline, call).await.unwrap_or_else(|_| {
            // When one connection has gone dead the idle ones probably have too, and each would cost a deadline.
            let inner = self.0.clone();
            let renew = move || {
                if let Ok(fresh) = kube::Client::try_from(inner.config.clone()) {
                    *inner.client.lock().unwrap_or_else(PoisonError::into_inner) = fresh;
                }
            };
            // Making a client runs its credentials' command, if it has one, and that may block.
            let auth = &self.0.config.auth_info;
            if auth.exec.is_some() || auth.auth_provider.is_some() {
                drop(tokio::task::spawn_blocking(renew))
            } else {
                renew()
            }
            Err(ApiError::Unreachable {
                server: self.server(),
                cause: format!("no answer in {} seconds", deadline.as_secs()),
            })
        })
    }

    /// Resolves when a call next times out. Whatever silenced that call may have silenced the watches too.
    pub(super) async fn timed_out(&self) -> ApiError {
        self.0.timeouts.notified().await;
        ApiError::Unreachable { server: self.server(), cause: "another call got no answer".into() }
    }

    pub(super) fn unreachable(&self, error: &(dyn std::error::Error + 'static)) -> ApiError {
        let root = std::iter::successors(Some(error), |error| error.source()).take(16).last().unwrap_or(error);
        ApiError::Unreachable { server: self.server(), cause: plain(&root.to_string()) }
    }
}

fn encode(body: &impl Serialize) -> Result<Vec<u8>, ApiError> {
    serde_json::to_vec(body).map_err(|error| ApiError::Garbled(error.to_string()))
}
