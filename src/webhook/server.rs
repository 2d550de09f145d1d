//! TLS and HTTP for the webhooks. Whatever is malformed, too large or too slow gets an error, which allows nothing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use http::{Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use hyper::{
    body::{Body, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tokio_rustls::TlsAcceptor;

use super::{
    Service, Settings, admission,
    authorizer::{self, GATES_PATH, LENDER_PATH},
    certificates::{Current, provider},
};
use crate::install::ownership;

/// An admission review holds two objects of up to 3 MiB each.
const MAX_BODY: usize = 7 << 20;
/// Bodies up to this size are read freely. Larger ones share [`LARGE_BODIES`] slots, which bounds our memory.
const SMALL_BODY: usize = 64 << 10;
const LARGE_BODIES: usize = 8;
const CONNECTIONS: usize = 1_024;
/// For a new connection to send its first request's headers, and for any request to send its body.
const DEADLINE: Duration = Duration::from_secs(2);
/// Longer than the API server keeps a connection idle, so that it is never closed under a request.
const IDLE: Duration = Duration::from_secs(120);

pub fn acceptor(certificate: Arc<Current>, settings: &Settings) -> Result<TlsAcceptor, String> {
    let provider = Arc::new(provider());
    let verifier = match &settings.authorizer {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(folder) => {
            let path = folder.join("ca.crt");
            let unusable = |error: &dyn std::fmt::Display| {
                format!("cannot use {}: {error}. `sad authorizer-config` writes it", path.display())
            };
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(
                CertificateDer::pem_file_iter(&path).map_err(|error| unusable(&error))?.flatten(),
            );
            let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider.clone());
            // Admission requests come with no certificate. They are kept from the authorizer in `answer`.
            (if settings.team_ownership { verifier.allow_unauthenticated() } else { verifier })
                .build()
                .map_err(|error| unusable(&error))?
        }
    };
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    Ok(Arc::new(builder.with_client_cert_verifier(verifier).with_cert_resolver(certificate)).into())
}

pub async fn serve(service: Arc<Service>, listener: TcpListener, acceptor: TlsAcceptor) {
    let (slots, large) = (Arc::new(Semaphore::new(CONNECTIONS)), Arc::new(Semaphore::new(LARGE_BODIES)));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (service, acceptor, large) = (service.clone(), acceptor.clone(), large.clone());
        tokio::spawn(async move {
            converse(&service, &acceptor, stream, &large).await;
            drop(slot);
        });
    }
}

async fn converse(service: &Service, acceptor: &TlsAcceptor, stream: TcpStream, large: &Semaphore) -> Option<()> {
    let asked = AtomicBool::new(false);
    let conversation = async {
        stream.set_nodelay(true).ok()?;
        let stream = acceptor.accept(stream).await.ok()?;
        let certified = stream.get_ref().1.peer_certificates().is_some();
        let handler = service_fn(|request| {
            asked.store(true, Ordering::Relaxed);
            answer(service, request, certified, large)
        });
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE)
            .max_buf_size(SMALL_BODY)
            .serve_connection(TokioIo::new(stream), handler)
            .await
            .ok()
    };
    let silence = async {
        tokio::time::sleep(DEADLINE).await;
        if asked.load(Ordering::Relaxed) {
            std::future::pending::<()>().await;
        }
    };
    tokio::select! {
        ended = conversation => ended,
        () = silence => None,
    }
}

/// An error drops the connection with no answer.
async fn answer(
    service: &Service,
    request: Request<Incoming>,
    certified: bool,
    large: &Semaphore,
) -> Result<Response<String>, &'static str> {
    let path = request.uri().path();
    let webhook = match &service.settings {
        Settings { authorizer: Some(_), .. } if path.ends_with(LENDER_PATH) => "lender",
        Settings { authorizer: Some(_), .. } if path.ends_with(GATES_PATH) => "workspaces",
        Settings { team_ownership: true, .. } if path.ends_with(ownership::PATH) => "ownership",
        _ => return Ok(plain(StatusCode::NOT_FOUND)),
    };
    if webhook != "ownership" && !certified {
        return Err("only the API server may ask");
    }
    let read = async {
        let size = request.body().size_hint().upper().map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        if request.method() != Method::POST || size.is_some_and(|size| size > MAX_BODY) {
            return Err(if request.method() == Method::POST {
                StatusCode::PAYLOAD_TOO_LARGE
            } else {
                StatusCode::METHOD_NOT_ALLOWED
            });
        }
        let slot = if size.is_none_or(|size| size > SMALL_BODY) { large.acquire().await.ok() } else { None };
        let body =
            Limited::new(request.into_body(), MAX_BODY).collect().await.map_err(|_| StatusCode::PAYLOAD_TOO_LARGE)?;
        Ok((body.to_bytes(), slot))
    };
    let decided = async {
        let (body, _slot) = tokio::time::timeout(DEADLINE, read).await.map_err(|_| StatusCode::REQUEST_TIMEOUT)??;
        let began = Instant::now();
        let decided = match webhook {
            "ownership" => admission::review(service, &body).await,
            _ => authorizer::review(service, &body, webhook == "workspaces"),
        };
        service.shared.metrics.decision_time.observe(began.elapsed().as_secs_f64());
        decided.ok_or(StatusCode::BAD_REQUEST)
    };
    let decided = decided.await;
    service.shared.metrics.decided(webhook, decided.as_ref().map_or("malformed", |(decision, _)| decision));
    Ok(decided.map_or_else(plain, |(_, reply)| {
        let mut response = Response::new(reply.to_string());
        response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static("application/json"));
        response
    }))
}

fn plain(status: StatusCode) -> Response<String> {
    let mut response = Response::new(format!("{status}\n"));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONNECTION, header::HeaderValue::from_static("close"));
    response
}
