//! Opens a stream to a server, directly or through a proxy.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures::future::BoxFuture;
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::{
    client::legacy::connect::{
        Connected, Connection, HttpConnector,
        proxy::{SocksV5, Tunnel},
    },
    rt::TokioIo,
};
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tower_service::Service;

use super::{BoxError, proxy::Proxy};

#[derive(Clone)]
pub struct Dialer {
    tcp: HttpConnector,
    proxy: Option<(Proxy, HttpsConnector<HttpConnector>)>,
}

pub struct Stream {
    inner: MaybeHttpsStream<TokioIo<TcpStream>>,
    /// It leads to a proxy that is sent each request whole.
    forwards: bool,
}

impl Dialer {
    pub fn new(proxy: Option<Proxy>, tls: ClientConfig, timeout: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(timeout));
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        Self { proxy: proxy.map(|proxy| (proxy, (tcp.clone(), tls).into())), tcp }
    }

    async fn dial(mut self, server: Uri) -> Result<Stream, BoxError> {
        let plain = |stream| Stream { inner: MaybeHttpsStream::Http(stream), forwards: false };
        let Some((proxy, mut connector)) = self.proxy else { return Ok(plain(self.tcp.call(server).await?)) };
        let (secure, host) = (server.scheme_str() == Some("https"), server.host().unwrap_or_default());
        let port = server.port_u16().unwrap_or(if secure { 443 } else { 80 });
        let target: Uri = format!("http://{host}:{port}").parse()?;
        if proxy.is_socks() {
            let (host, port) = (proxy.uri().host().unwrap_or_default(), proxy.uri().port_u16().unwrap_or(1080));
            let mut socks = SocksV5::new(format!("http://{host}:{port}").parse()?, self.tcp);
            if let Some((user, password)) = proxy.socks_login() {
                socks = socks.with_auth(user.into(), password.into());
            }
            Ok(plain(socks.call(target).await.map_err(|error| failed(&error))?))
        } else if secure {
            let mut tunnel = Tunnel::new(proxy.uri().clone(), connector);
            if let Some(authorization) = proxy.authorization() {
                tunnel = tunnel.with_auth(authorization);
            }
            let inner = tunnel.call(target).await.map_err(|error| failed(&error))?;
            Ok(Stream { inner, forwards: false })
        } else {
            Ok(Stream { inner: connector.call(proxy.uri().clone()).await?, forwards: true })
        }
    }
}

fn failed(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |error| error.source()).take(16).last().unwrap_or(error);
    format!("its proxy failed: {root}")
}

impl Service<Uri> for Dialer {
    type Response = Stream;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Stream, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, server: Uri) -> Self::Future {
        Box::pin(self.clone().dial(server))
    }
}

impl Connection for Stream {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.forwards)
    }
}

impl Read for Stream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: ReadBufCursor<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(cx, buffer)
    }
}

impl Write for Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
