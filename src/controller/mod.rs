//! The controller: the I/O around the engine.
//!
//! A replica is either a standby, in which only the [`backstop`] works, or the leader, which runs a [`reactor`]. Each term
//! of leadership starts a new reactor from fresh lists, so nothing is ever granted from what an earlier term believed.

mod agenda;
mod audit;
pub mod backstop;
pub mod clock;
mod cooldowns;
mod copies;
mod entry;
mod errand;
mod fleet;
mod guard;
mod ingest;
mod judge;
mod lease;
pub mod metrics;
pub mod ntp;
mod outbox;
mod probe;
mod pulse;
mod quarantine;
mod reactor;
mod records;
mod reporting;
mod reread;
mod server;
mod sightings;
pub mod site;
mod sources;
mod status;
pub mod sweeper;
mod turnstile;
mod workspaces;
mod writes;

use std::{pin::pin, sync::Arc, time::Duration};

use futures::FutureExt;
use tracing::{info, warn};

use crate::{
    cluster::{Api, ApiError, seal::Sealer},
    engine::limits::Limits,
};
use clock::Clock;
use lease::{Elector, Mandate};
use metrics::Metrics;
use pulse::{Pulse, Role};
use quarantine::Quarantine;
use reactor::Reactor;

/// Without its key the controller can judge nothing. After this many tries, a second apart, it takes everything back.
const KEYLESS_PATIENCE: u32 = 20;

/// What every part of a replica shares.
#[derive(Clone)]
pub struct Shared {
    pub api: Api,
    /// The controller's own namespace.
    pub home: Arc<str>,
    pub clock: Arc<Clock>,
    pub metrics: Arc<Metrics>,
    pub pulse: Arc<Pulse>,
    pub limits: Limits,
    pub allow_unguarded: bool,
    pub allow_unsafe_kubeconfigs: bool,
    pub serves_authorizer: bool,
    pub workspace_root: Option<Arc<str>>,
}

/// Runs until `stop` resolves. With `lease`, leads only while it holds a Lease of that duration.
pub async fn run(shared: Shared, lease: Option<Duration>, stop: impl Future<Output = ()>) -> Result<(), ApiError> {
    let mut stop = pin!(stop.fuse());
    let mut elector = lease.map(|duration| Elector::new(&shared, duration)).transpose()?;
    loop {
        let mandate = match &mut elector {
            None => Mandate::unlimited(),
            Some(elector) => tokio::select! {
                () = &mut stop => return Ok(()),
                mandate = elector.acquire() => mandate,
            },
        };
        shared.metrics.leader.set(1);
        shared.pulse.set_term(elector.clone().map(|elector| (elector, mandate.clone())));
        let lead = async {
            let sealer = tokio::select! {
                () = &mut stop => return,
                sealer = obtain_sealer(&shared) => sealer,
            };
            let (ledger, quarantine) =
                tokio::join!(crate::install::ledger::load(&shared.api, &shared.home), Quarantine::load(&shared));
            let (ledger, quarantine) = (ledger.ok().and_then(|(ledger, _)| ledger), quarantine.unwrap_or_default().0);
            Reactor::new(shared.clone(), mandate.clone(), sealer, ledger, quarantine).run(&mut stop).await;
        };
        let Some(elector) = &mut elector else {
            lead.await;
            return Ok(());
        };
        let stopped = tokio::select! {
            () = lead => true,
            () = elector.hold(&mandate) => false,
        };
        mandate.end();
        shared.pulse.set_term(None);
        shared.pulse.set_role(Role::StandingBy);
        shared.metrics.step_down();
        if stopped || futures::future::FusedFuture::is_terminated(&*stop) {
            elector.release().await;
            return Ok(());
        }
        info!("no longer the leader: standing by");
    }
}

pub async fn read_sealer(shared: &Shared) -> Result<Sealer, ApiError> {
    match Sealer::obtain(&shared.api, &shared.home).await {
        // With no guard there is nothing for a seal to protect, and no later controller will believe this one.
        Err(error) if shared.allow_unguarded && matches!(error.code(), Some(403 | 404)) => Ok(Sealer::new("")),
        other => other,
    }
}

async fn obtain_sealer(shared: &Shared) -> Sealer {
    let (mut reported, mut refusals) = (String::new(), 0);
    loop {
        match read_sealer(shared).await {
            Ok(sealer) => return sealer,
            Err(error) => {
                let cure = if matches!(error.code(), Some(403 | 404)) { ". Run `sad install`" } else { "" };
                let message = format!("cannot start yet: {error}{cure}");
                if message != reported {
                    warn!("{message}");
                }
                reported = message;
                shared.metrics.error("start");
                refusals = if matches!(error, ApiError::Unreachable { .. }) { 0 } else { refusals + 1 };
                if refusals >= KEYLESS_PATIENCE {
                    sweeper::remove_everything(shared, "the controller cannot read its key").await;
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}
