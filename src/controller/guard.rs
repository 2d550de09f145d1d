//! Keeps watch on the guard.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use tracing::{error, info, warn};

use super::{Shared, reactor::Reactor, site::SiteId, sources::Source};
use crate::{
    cluster::{watch::Update, wire::Stored},
    engine::{
        plan::Uid,
        trust::{Guard, Ledger},
    },
    install::ledger::{self, Inspection},
};

/// Two watches keep no order between them. So a new spec is accepted only if the guard was also read directly, no
/// more than this long before the spec was seen.
const FRESH: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct GuardWatch {
    pub state: Guard,
    inspection: Inspection,
    ledger: Option<Arc<Ledger>>,
    /// A new ledger applies only to objects listed after it was written. These are the lists that it waits for.
    incoming: Option<(Ledger, Vec<Source>)>,
    establishing: bool,
    /// When the last direct read that found the guard unchanged was sent.
    confirmed: Option<Instant>,
    /// Those that wait for the direct read in flight.
    unconfirmed: HashSet<Uid>,
}

impl GuardWatch {
    pub fn new(ledger: Option<Ledger>, waived: bool) -> Self {
        Self {
            state: if waived { Guard::Waived } else { Guard::Unknown },
            ledger: ledger.map(Arc::new),
            ..Self::default()
        }
    }

    pub fn confirms(&self, seen: Instant) -> bool {
        self.confirmed.is_some_and(|sent| sent + FRESH >= seen)
    }
}

impl Reactor {
    pub fn on_guard(&mut self, _: &SiteId, source: Source, update: Update<Stored>) {
        let (kind, inspection) = (source.resource(), &mut self.guard.inspection);
        match update {
            Update::Listed(items, _) => {
                inspection.remove(kind, None);
                items.iter().for_each(|stored| inspection.set(kind, stored));
            }
            Update::Added(stored) | Update::Modified(stored) => inspection.set(kind, &stored),
            Update::Deleted(stored) => inspection.remove(kind, Some(&stored.metadata.name)),
            Update::Unread(..) | Update::Health(_) => {}
        }
        self.review_guard();
    }

    pub fn on_relisted(&mut self, source: Source) {
        let is_last = |(_, awaited): &mut (Ledger, Vec<Source>)| {
            awaited.retain(|other| *other != source);
            awaited.is_empty()
        };
        if let Some((ledger, _)) = self.guard.incoming.take_if(is_last) {
            self.guard.ledger = Some(Arc::new(ledger));
            self.review_guard();
        }
    }

    fn review_guard(&mut self) {
        if !self.hub.sources.is_listed(Source::GuardPolicies) || !self.hub.sources.is_listed(Source::GuardBindings) {
            return;
        }
        let guard = &self.guard;
        match (guard.inspection.flaw(), guard.ledger.clone().filter(|ledger| ledger.epoch == guard.inspection.epoch()))
        {
            (Some(flaw), _) => self.set_guard(Guard::Away(flaw)),
            (None, Some(ledger)) => self.set_guard(Guard::Standing(ledger)),
            (None, None) => {
                if matches!(guard.state, Guard::Standing(_)) {
                    self.set_guard(Guard::Away("the guard has just changed, and may not be in force yet".into()));
                }
                self.establish_ledger();
            }
        }
    }

    fn set_guard(&mut self, state: Guard) {
        if state == self.guard.state {
            return;
        }
        match &state {
            Guard::Away(why) => error!("nothing new is granted, since {why}. Run `sad install` to restore the guard"),
            _ => info!("the guard is in force"),
        }
        self.shared.metrics.guard_missing.set(matches!(state, Guard::Away(_)).into());
        (self.guard.state, self.guard.confirmed) = (state, None);
        self.dirty_all();
    }

    fn establish_ledger(&mut self) {
        if self.guard.incoming.is_some() || std::mem::replace(&mut self.guard.establishing, true) {
            return;
        }
        let (shared, sealer) = (self.shared.clone(), self.sealer.clone());
        let call = async move {
            tokio::time::sleep(RETRY).await;
            ledger::establish(&shared.api, &shared.home, &sealer, None).await
        };
        self.call(call, |reactor, result| {
            reactor.guard.establishing = false;
            match result {
                Ok(ledger) => reactor.guard.incoming = Some((ledger, reactor.watch_our_kinds())),
                Err(error) => {
                    reactor.set_guard(Guard::Away(error.to_string()));
                    reactor.review_guard();
                }
            }
        });
    }

    /// Reads the guard directly, and then decides the object again.
    pub fn confirm_guard(&mut self, uid: &Uid) {
        let Guard::Standing(ledger) = &self.guard.state else { return };
        let (Shared { api, metrics, .. }, ledger) = (self.shared.clone(), ledger.clone());
        let in_flight = !self.guard.unconfirmed.is_empty();
        self.guard.unconfirmed.insert(uid.clone());
        if in_flight {
            return;
        }
        let call = async move {
            let sent = Instant::now();
            match Inspection::read(&api, true).await {
                Ok(found) if found.epoch() == ledger.epoch => return Some((sent, ledger)),
                Ok(_) => {}
                Err(error) => {
                    metrics.error("watch");
                    warn!("new specs wait, since the guard cannot be read: {error}");
                    tokio::time::sleep(RETRY * 3).await;
                }
            }
            tokio::time::sleep(RETRY).await;
            None
        };
        self.call(call, |reactor, result| {
            if let Some((sent, _)) = result
                .filter(|(_, ledger)| matches!(&reactor.guard.state, Guard::Standing(now) if now.epoch == ledger.epoch))
            {
                reactor.guard.confirmed = Some(sent);
            }
            for uid in std::mem::take(&mut reactor.guard.unconfirmed) {
                reactor.records.mark_dirty(&uid);
                reactor.mark_dirty(&uid);
            }
        });
    }
}
