//! Stands between a controller and the real API server, and makes calls go wrong.

use std::{
    io,
    sync::{Arc, Mutex},
};

use futures::StreamExt;
use http::{Request, Response, header};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    body::{Bytes, Frame, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::{net::TcpListener, sync::watch, task::JoinSet};

use crate::{Client, Plane, RUNTIME};

#[derive(Clone, Debug)]
pub struct Call {
    pub method: String,
    /// With its query.
    pub path: String,
    pub accept: String,
}

impl Call {
    pub fn is_write(&self) -> bool {
        self.method != "GET"
    }

    pub fn is_watch(&self) -> bool {
        self.path.contains("watch=true")
    }

    pub fn is_binding_write(&self) -> bool {
        self.is_write() && self.path.contains("rolebindings")
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Pass,
    /// Answers with this status, and the API server never hears of the call.
    Refuse(u16),
    /// Answers 404 as a load balancer with no backend does.
    Misroute,
    /// Answers with this status and this JSON, as a gateway with words of its own does.
    Answer(u16, &'static str),
    /// Answers 429 with `Retry-After: 1`.
    Throttle,
    /// Makes the call, and takes this many seconds to pass on its reply, a little at a time.
    Trickle(u32),
    /// Never answers, and the API server never hears of the call. An open watch is silent while the rule stands.
    Hang,
    /// Holds the call back while the rule stands, then makes it even if the caller has hung up. An open watch is silent.
    Hold,
    /// Makes the call, then drops the connection.
    LoseReply,
    /// Makes the call, and never answers. An open watch goes silent for good.
    Swallow,
    /// Ends a watch as the API server does when its version is too old.
    Expire,
}

type Rule = Box<dyn FnMut(&Call) -> Action + Send>;
type Reply = Response<UnsyncBoxBody<Bytes, io::Error>>;

struct Shared {
    upstream: Client,
    rule: Mutex<Rule>,
    /// Each call that has been dealt with.
    calls: Mutex<Vec<(Call, Action)>>,
    /// Tells the open watches that the rule has changed.
    changes: watch::Sender<()>,
}

pub struct Proxy {
    pub url: String,
    shared: Arc<Shared>,
    _server: JoinSet<()>,
}

impl Proxy {
    /// Makes its calls as the controller's service account.
    pub fn start(plane: &Plane) -> Self {
        let upstream = plane.client(&plane.token("sad-system", "sad"));
        let shared = Arc::new(Shared {
            upstream,
            rule: Mutex::new(Box::new(|_| Action::Pass)),
            calls: Mutex::default(),
            changes: watch::Sender::new(()),
        });
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (mut server, state) = (JoinSet::new(), shared.clone());
        let accept =
            async move {
                let mut connections = JoinSet::new();
                while let Ok((stream, _)) = listener.accept().await {
                    let state = state.clone();
                    stream.set_nodelay(true).unwrap();
                    connections.spawn(http1::Builder::new().serve_connection(
                        TokioIo::new(stream),
                        service_fn(move |request| relay(state.clone(), request)),
                    ));
                    while connections.try_join_next().is_some() {}
                }
            };
        server.spawn_on(accept, RUNTIME.handle());
        Self { url, shared, _server: server }
    }

    /// The rule is asked about each new call, and about each watch that is open now.
    pub fn rule(&self, rule: impl FnMut(&Call) -> Action + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
        self.shared.changes.send_replace(());
    }

    /// Does `action` to the calls that `applies` picks, and passes the rest.
    pub fn on(&self, action: Action, applies: impl Fn(&Call) -> bool + Send + 'static) {
        self.rule(move |call| if applies(call) { action } else { Action::Pass });
    }

    pub fn heal(&self) {
        self.rule(|_| Action::Pass);
    }

    pub fn calls(&self) -> Vec<(Call, Action)> {
        self.shared.calls.lock().unwrap().clone()
    }

    pub fn count(&self, action: Action) -> usize {
        self.shared.calls.lock().unwrap().iter().filter(|(_, done)| *done == action).count()
    }
}

impl Shared {
    fn judge(&self, call: &Call) -> Action {
        self.rule.lock().unwrap()(call)
    }

    fn note(&self, call: &Call, action: Action) {
        self.calls.lock().unwrap().push((call.clone(), action));
    }
}

fn status(code: u16) -> serde_json::Value {
    json!({"kind": "Status", "apiVersion": "v1", "status": "Failure", "code": code, "message": format!("the proxy says {code}")})
}

fn expired() -> Bytes {
    format!("{}\n", json!({"type": "ERROR", "object": status(410)})).into()
}

fn whole(code: u16, body: Bytes) -> Reply {
    let body = Full::new(body).map_err(io::Error::other).boxed_unsync();
    Response::builder().status(code).header(header::CONTENT_TYPE, "application/json").body(body).unwrap()
}

async fn relay(shared: Arc<Shared>, request: Request<Incoming>) -> io::Result<Reply> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
    let accept = head.headers.get(header::ACCEPT).map(|value| value.to_str().unwrap().into()).unwrap_or_default();
    let call = Call { method: head.method.to_string(), path: head.uri.to_string(), accept };
    let changes = shared.changes.subscribe();
    let action = shared.judge(&call);
    let answer = answer(shared, Request::from_parts(head, body), call, action, changes);
    if action == Action::Hold { tokio::spawn(answer).await? } else { answer.await }
}

async fn answer(
    shared: Arc<Shared>,
    mut request: Request<Bytes>,
    call: Call,
    mut action: Action,
    mut changes: watch::Receiver<()>,
) -> io::Result<Reply> {
    while action == Action::Hold {
        shared.note(&call, action);
        changes.changed().await.map_err(io::Error::other)?;
        action = shared.judge(&call);
    }
    if matches!(
        action,
        Action::Refuse(_) | Action::Answer(..) | Action::Throttle | Action::Misroute | Action::Expire | Action::Hang
    ) {
        shared.note(&call, action);
        return match action {
            Action::Refuse(code) => Ok(whole(code, status(code).to_string().into())),
            Action::Answer(code, body) => Ok(whole(code, body.into())),
            Action::Throttle => {
                let mut reply = whole(429, status(429).to_string().into());
                reply.headers_mut().insert(header::RETRY_AFTER, 1.into());
                Ok(reply)
            }
            Action::Misroute => Ok(whole(404, "default backend".into())),
            Action::Expire => Ok(whole(200, expired())),
            _ => std::future::pending().await,
        };
    }
    request.headers_mut().remove(header::HOST);
    let reply = shared.upstream.inner.send(request.map(|body| body.to_vec().into())).await.map_err(io::Error::other)?;
    shared.note(&call, action);
    let (head, body) = reply.into_parts();
    match action {
        Action::LoseReply => Err(io::Error::other("lost")),
        Action::Swallow => std::future::pending().await,
        Action::Trickle(seconds) => {
            let bytes = body.collect().await.map_err(io::Error::other)?.to_bytes();
            let pieces: Vec<Bytes> =
                bytes.chunks(bytes.len().div_ceil(seconds as usize)).map(Bytes::copy_from_slice).collect();
            let frames = futures::stream::iter(pieces).then(async |piece| {
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                Ok(Frame::data(piece))
            });
            Ok(Response::from_parts(head, StreamBody::new(frames.boxed()).boxed_unsync()))
        }
        _ if !call.is_watch() => Ok(Response::from_parts(head, body.map_err(io::Error::other).boxed_unsync())),
        _ => {
            let frames = futures::stream::unfold(Some((shared, call, body, changes)), next_frame);
            Ok(Response::from_parts(head, StreamBody::new(frames.boxed()).boxed_unsync()))
        }
    }
}

type OpenWatch = (Arc<Shared>, Call, kube::client::Body, watch::Receiver<()>);

async fn next_frame(open: Option<OpenWatch>) -> Option<(io::Result<Frame<Bytes>>, Option<OpenWatch>)> {
    let (shared, call, mut body, mut changes) = open?;
    let mut action = Action::Pass;
    loop {
        action = tokio::select! {
            biased;
            _ = changes.changed() => shared.judge(&call),
            frame = body.frame(), if action == Action::Pass => {
                return Some((frame?.map_err(io::Error::other), Some((shared, call, body, changes))));
            }
        };
        if action != Action::Pass {
            shared.note(&call, action);
        }
        match action {
            Action::Pass | Action::Hang | Action::Hold => {}
            Action::Expire => return Some((Ok(Frame::data(expired())), None)),
            Action::Swallow => std::future::pending().await,
            _ => return Some((Err(io::Error::other("cut")), None)),
        }
    }
}
