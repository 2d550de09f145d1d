//! Reaching an API server as kubectl would: kubeconfigs, credentials, TLS and proxies.
//!
//! kube's client reads a kubeconfig differently in many small ways, runs a login plugin three times and on the calling
//! thread, and panics on some addresses. So this is built from the libraries that it is built from.

mod credentials;
mod dial;
mod issuers;
mod kubeconfig;
mod p521;
mod plugin;
mod proxy;
mod settings;
mod tls;
pub mod web;

use std::{
    error::Error,
    sync::{Arc, Mutex},
    time::Duration,
};

use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioTimer},
};

use crate::machine::lock;
use credentials::{Credentials, Login};
use dial::Dialer;

pub use kubeconfig::Kubeconfig;
pub use settings::{Overrides, Settings};
pub use tls::provider;

type Pool = Client<HttpsConnector<Dialer>, Full<Bytes>>;
pub type BoxError = Box<dyn Error + Send + Sync>;

/// The part before the slash becomes our field manager's name.
const AGENT: HeaderValue = HeaderValue::from_static(concat!("sad/", env!("CARGO_PKG_VERSION")));

/// Connections to one API server.
pub struct Connections {
    pub settings: Arc<Settings>,
    connect_timeout: Duration,
    /// With the credentials whose certificate they present. `None` until a call needs it.
    pool: Mutex<Option<(Arc<Credentials>, Pool)>>,
}

impl Connections {
    pub fn new(settings: Arc<Settings>, connect_timeout: Duration) -> Self {
        Self { settings, connect_timeout, pool: Mutex::default() }
    }

    /// With the same credentials.
    pub fn another(&self) -> Self {
        Self::new(self.settings.clone(), self.connect_timeout)
    }

    /// If it has none that are current. That may take as long as a person takes to log in.
    pub async fn obtain_credentials(&self) -> Result<(), BoxError> {
        Ok(self.login().credentials().await.map(drop)?)
    }

    /// Calls from now on use new connections.
    pub fn close(&self) {
        *lock(&self.pool) = None;
    }

    /// The request's URI is a path and a query.
    pub async fn request(&self, mut request: Request<Full<Bytes>>) -> Result<Response<Incoming>, BoxError> {
        let credentials = self.login().credentials().await?;
        *request.uri_mut() = format!("{}{}", self.settings.server, request.uri()).parse()?;
        let headers = request.headers_mut();
        headers.extend(self.settings.headers.clone());
        headers.insert(header::USER_AGENT, AGENT);
        headers.extend(credentials.authorization.clone().map(|value| (header::AUTHORIZATION, value)));
        let response = self.pool(&credentials)?.request(request).await?;
        if response.status() == StatusCode::UNAUTHORIZED {
            self.login().doubt(&credentials);
        }
        Ok(response)
    }

    fn login(&self) -> &Login {
        &self.settings.login
    }

    fn pool(&self, credentials: &Arc<Credentials>) -> Result<Pool, BoxError> {
        let mut pool = lock(&self.pool);
        if let Some((_, pool)) = pool.as_ref().filter(|(used, _)| used.has_certificate_of(credentials)) {
            return Ok(pool.clone());
        }
        let Settings { verifier, server_name, proxy, .. } = &*self.settings;
        let config = tls::config(verifier.clone(), credentials.certificate.clone())?;
        let dialer = Dialer::new(proxy.clone(), config.clone(), self.connect_timeout);
        let mut connector = HttpsConnectorBuilder::new().with_tls_config(config).https_or_http();
        if let Some(name) = server_name {
            connector = connector.with_server_name_resolver(FixedServerNameResolver::new(name.clone()));
        }
        let fresh = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .build(connector.enable_http1().wrap_connector(dialer));
        *pool = Some((credentials.clone(), fresh.clone()));
        Ok(fresh)
    }
}
