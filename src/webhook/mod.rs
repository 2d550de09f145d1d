//! The webhooks: team ownership, the authorizer, and the workspace gates. Each is off until it is switched on.
//!
//! Every replica serves them, from a [`mirror`] of its own, on a thread of their own: no burst of work in the
//! controller delays an answer, and no flood of requests delays a revocation.

mod admission;
pub mod authorizer;
pub mod certificates;
mod mirror;
mod registration;
mod server;

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use crate::controller::Shared;
use mirror::Mirror;

pub struct Settings {
    pub team_ownership: bool,
    /// The folder that `sad authorizer-config` wrote.
    pub authorizer: Option<PathBuf>,
    /// A folder with `tls.crt` and `tls.key`. Without one, certificates are made.
    pub certificates: Option<PathBuf>,
    pub certificate_lifetime: Duration,
}

/// What every request is answered from.
struct Service {
    shared: Shared,
    settings: Settings,
    mirror: Mutex<Mirror>,
    certificate: Arc<certificates::Current>,
}

impl Service {
    fn mirror(&self) -> MutexGuard<'_, Mirror> {
        self.mirror.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Serves until the process ends. The error says which file is unusable.
pub fn start(shared: &Shared, settings: Settings, listener: std::net::TcpListener) -> Result<(), String> {
    let certificate = Arc::new(certificates::Current::default());
    if let Some(folder) = &settings.certificates {
        certificate.set(&certificates::read(folder)?, &shared.metrics)?;
    }
    let acceptor = server::acceptor(certificate.clone(), &settings)?;
    let failed = |error: &dyn std::error::Error| format!("cannot serve the webhooks: {error}");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|error| failed(&error))?;
    let (listener, api) = {
        let _inside = runtime.enter();
        (tokio::net::TcpListener::from_std(listener).map_err(|error| failed(&error))?, shared.api.separate())
    };
    shared.metrics.set_webhooks_ready(false);
    let service = Arc::new(Service {
        shared: Shared { api, ..shared.clone() },
        settings,
        mirror: Mutex::new(Mirror::new(&shared.home, shared.limits)),
        certificate,
    });
    let serve = async move {
        tokio::spawn(mirror::keep_current(service.clone()));
        tokio::spawn(registration::keep_certified(service.clone()));
        server::serve(service, listener, acceptor).await;
    };
    std::thread::Builder::new()
        .name("webhooks".into())
        .spawn(move || runtime.block_on(serve))
        .map_err(|error| failed(&error))?;
    Ok(())
}
