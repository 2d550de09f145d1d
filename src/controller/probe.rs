//! Finds out whether the API server really asks our authorizer. A flag says only that it could.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::reactor::Reactor;
use crate::{
    api::WORKSPACE_PREFIX,
    cluster::Api,
    engine::{decide::Permit, fault::Problem, workspace::UNOWNED},
    webhook::authorizer::{PROBE_PATH, PROBE_USER},
};

/// How long a new leader waits for the first good answer before it withdraws what the authorizer lends.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Probe {
    began: Option<Instant>,
    in_flight: bool,
    answered: bool,
}

impl Probe {
    /// Whether to ask now, and after what pause.
    fn begin(&mut self) -> Option<Duration> {
        let waited = self.began.map(|began| began.elapsed());
        self.began.get_or_insert_with(Instant::now);
        let pause = waited.map(|waited| (waited / 4).clamp(Duration::from_millis(100), Duration::from_secs(10)));
        (!std::mem::replace(&mut self.in_flight, true)).then(|| pause.unwrap_or_default())
    }

    fn finish(&mut self, answered: bool) {
        (self.in_flight, self.answered) = (false, answered);
    }
}

impl Reactor {
    /// What stands in the way of `enforcement: Authorizer`, if anything does.
    pub fn authorizer_permit(&mut self) -> Option<Permit> {
        let refused = |cause: &str| {
            Some(Permit::Refused(Problem::new(
                "NoAuthorizer",
                format!("spec.enforcement: Authorizer cannot be served, since {cause}: use Bindings"),
            )))
        };
        if !self.shared.serves_authorizer {
            return refused("the controller runs without --authorizer");
        }
        if self.probe.answered {
            return None;
        }
        if let Some(pause) = self.probe.begin() {
            let spec = json!({"user": PROBE_USER, "nonResourceAttributes": {"verb": "get", "path": PROBE_PATH}});
            self.call(ask(self.shared.api.clone(), pause, spec, PROBE_USER), |reactor, answered| {
                reactor.probe.finish(answered);
                for (uid, _) in reactor.entries.iter().filter(|(_, entry)| entry.delegation.uses_authorizer()) {
                    reactor.dirty.mark([uid], reactor.time.now);
                }
            });
        }
        match self.probe.began.get_or_insert_with(Instant::now).elapsed() < PATIENCE {
            true => Some(Permit::Unknown),
            false => refused("the API server does not ask it (see `sad authorizer-config`)"),
        }
    }

    /// Without the gates, RBAC alone would judge a workspace.
    pub fn require_gates(&mut self) -> Result<(), Problem> {
        if self.gates.answered {
            return Ok(());
        }
        if let Some(pause) = self.gates.begin() {
            let action = json!({"verb": "get", "resource": "pods", "namespace": format!("{WORKSPACE_PREFIX}probe")});
            let spec = json!({"user": PROBE_USER, "resourceAttributes": action});
            self.call(ask(self.shared.api.clone(), pause, spec, UNOWNED), |reactor, answered| {
                reactor.gates.finish(answered);
                reactor.records.unblock_workspaces();
            });
        }
        Err(Problem::new(
            "NoGates",
            "The API server has not been seen to ask about workspaces: pass --workspace-root to `sad authorizer-config` too",
        ))
    }
}

/// Whether the API server's answer to a SubjectAccessReview holds words that only we would say.
async fn ask(api: Api, pause: Duration, spec: Value, ours: &str) -> bool {
    tokio::time::sleep(pause).await;
    let review = json!({"apiVersion": "authorization.k8s.io/v1", "kind": "SubjectAccessReview", "spec": spec});
    let reply = api.create::<Value>("/apis/authorization.k8s.io/v1/subjectaccessreviews", &review).await;
    reply.is_ok_and(|reply| reply["status"]["reason"].as_str().is_some_and(|reason| reason.contains(ours)))
}
