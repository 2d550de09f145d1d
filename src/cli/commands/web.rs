//! `sad web`

use std::{sync::Arc, time::Duration};

use tokio::net::TcpListener;

use crate::{
    cli::{
        Connection, Failure, Outcome,
        common::serving::{bind, told_to_stop},
        logging::LogFlags,
        output,
    },
    connection::Connections,
    operations::person::whoami,
    text::{plain, quoted},
    web::{self, Login, Mode},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Serve a web page to ask, approve and see who holds what
#[derive(clap::Args)]
#[command(
    after_help = "It acts only with its reader's credentials.\n\nExample:\n  sad web\n  sad web --behind-proxy --listen :8080 --host sad.example.com"
)]
pub struct Args {
    /// Where to listen. Without --behind-proxy it must be loopback [default: 127.0.0.1, on a free port]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Use each request's own `Authorization: Bearer`, and never the kubeconfig's or the pod's credentials
    #[arg(long, requires = "listen")]
    behind_proxy: bool,
    /// Answer only under this name; may be repeated [default: any]
    #[arg(long = "host", value_name = "NAME", requires = "behind_proxy", value_parser = host)]
    hosts: Vec<String>,
    #[command(flatten)]
    log: LogFlags,
}

fn host(text: &str) -> Result<String, String> {
    let authority = text.parse::<http::uri::Authority>().map_err(|_| "write a name, such as sad.example.com")?;
    Ok(authority.host().into())
}

pub async fn run(args: &Args, connection: &Connection) -> Outcome {
    let (told_to_stop, address) = (told_to_stop()?, args.listen.as_deref().unwrap_or("127.0.0.1:0"));
    let listen =
        async || Outcome::Ok(TcpListener::from_std(bind("--listen", address).await?).map_err(|it| it.to_string())?);
    if args.behind_proxy {
        let connections = Arc::new(Connections::new(Arc::new(connection.without_credentials()?), CONNECT_TIMEOUT));
        let _log = args.log.start()?;
        web::run(Mode::BehindProxy { connections, hosts: args.hosts.clone() }, listen().await?, told_to_stop).await;
        return Ok(());
    }
    let resolved: Vec<_> = tokio::net::lookup_host(address).await.into_iter().flatten().collect();
    if resolved.is_empty() || resolved.iter().any(|it| !it.ip().is_loopback()) {
        return Err(Failure::Usage(format!(
            "--listen: {} is not loopback, and this page would have your credentials: write one such as 127.0.0.1:8080, or pass --behind-proxy",
            quoted(address)
        )));
    }
    let (api, listener) = (connection.open().await?, listen().await?);
    let person = whoami(&api).await?;
    output::note(&format!(
        "Serving as {}, until Ctrl-C. Each link works once, and then another is printed.",
        plain(&person.name)
    ));
    let (_log, login) =
        (args.log.start()?, Login::start(listener.local_addr().map_err(|it| it.to_string())?, output::print)?);
    // Nobody could log in without the link.
    if output::failure().is_some() {
        return Err(Failure::Reported);
    }
    web::run(Mode::Local { api, login }, listener, told_to_stop).await;
    Ok(())
}
