//! Serves `/healthz`, `/readyz` and `/metrics`.

use std::{convert::Infallible, sync::Arc, time::Duration};

use http::{Response, StatusCode, header};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, sync::Semaphore};

use super::{metrics::Metrics, pulse::Pulse};

const CONNECTIONS: usize = 256;
const DEADLINE: Duration = Duration::from_secs(5);

/// It runs on the backstop's thread, so it answers while the loop is stuck, and says so.
pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>, pulse: Arc<Pulse>) {
    let slots = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (metrics, pulse) = (metrics.clone(), pulse.clone());
        tokio::spawn(async move {
            let service = service_fn(|request| {
                std::future::ready(Ok::<_, Infallible>(answer(request.uri().path(), &metrics, &pulse)))
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(16_384)
                .serve_connection(TokioIo::new(stream), service);
            // A client that is slow or goes away concerns nobody else.
            let _ = tokio::time::timeout(DEADLINE, connection).await;
            drop(slot);
        });
    }
}

fn answer(path: &str, metrics: &Metrics, pulse: &Pulse) -> Response<String> {
    let (status, body) = match path {
        "/healthz" | "/readyz" if pulse.vitals().stuck => {
            (StatusCode::SERVICE_UNAVAILABLE, "the loop is stuck\n".into())
        }
        "/readyz" if !metrics.is_ready() => {
            (StatusCode::SERVICE_UNAVAILABLE, "the view of the cluster is not current\n".into())
        }
        "/healthz" | "/readyz" => (StatusCode::OK, "ok\n".into()),
        "/metrics" => {
            metrics.encode().map_or((StatusCode::INTERNAL_SERVER_ERROR, String::new()), |text| (StatusCode::OK, text))
        }
        _ => (StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    response
}
