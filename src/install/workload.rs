//! What runs in the cluster: the controller, and the sweeper that stands behind it.

use serde_json::{Value, json};

use super::{NAME, object, ownership::PORT, roles};
use crate::{api::HOME_NAMESPACE, engine::limits::Limit};

const SWEEPER: &str = "sad-sweeper";

pub fn objects(image: &str, team_ownership: bool, limits: &[(Limit, u64)]) -> Vec<Value> {
    let selector = json!({"matchLabels": labels("controller")});
    let budget =
        json!({"spec": {"maxUnavailable": 1, "unhealthyPodEvictionPolicy": "AlwaysAllow", "selector": selector}});
    let mut all = sweeper(image);
    all.extend([
        controller(image, &selector, team_ownership, limits),
        object("policy/v1", "PodDisruptionBudget", HOME_NAMESPACE, NAME, budget),
    ]);
    all
}

pub fn labels(component: &str) -> Value {
    json!({"app.kubernetes.io/name": NAME, "app.kubernetes.io/component": component})
}

fn controller(image: &str, selector: &Value, team_ownership: bool, limits: &[(Limit, u64)]) -> Value {
    let (mut args, listen) =
        (vec!["run", "--leader-elect", "--listen=:8080", "--log-format=json"], format!("--webhook-listen=:{PORT}"));
    let mut ports = vec![json!({"name": "metrics", "containerPort": 8080})];
    if team_ownership {
        args.extend([&listen, "--team-ownership"]);
        ports.push(json!({"name": "webhooks", "containerPort": PORT}));
    }
    let limits: Vec<String> = limits.iter().map(|(limit, value)| format!("--limit={}={value}", limit.name())).collect();
    args.extend(limits.iter().map(String::as_str));
    let mut pod = pod("controller", NAME, image, &args);
    pod["metadata"]["annotations"] = json!({"prometheus.io/scrape": "true", "prometheus.io/port": "8080"});
    pod["spec"]["topologySpreadConstraints"] = json!([{"maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": selector}]);
    let container = &mut pod["spec"]["containers"][0];
    container["ports"] = json!(ports);
    container["livenessProbe"] =
        json!({"httpGet": {"path": "/healthz", "port": "metrics"}, "periodSeconds": 10, "timeoutSeconds": 5});
    container["readinessProbe"] =
        json!({"httpGet": {"path": "/readyz", "port": "metrics"}, "periodSeconds": 5, "timeoutSeconds": 5});
    object(
        "apps/v1",
        "Deployment",
        HOME_NAMESPACE,
        NAME,
        json!({"spec": {"replicas": 2, "selector": selector, "template": pod}}),
    )
}

pub fn sweeper(image: &str) -> Vec<Value> {
    let mut pod = pod("sweeper", SWEEPER, image, &["sweep"]);
    pod["spec"]["restartPolicy"] = json!("Never");
    let spec = json!({
        "schedule": "* * * * *", "concurrencyPolicy": "Forbid", "startingDeadlineSeconds": 60,
        "successfulJobsHistoryLimit": 3, "failedJobsHistoryLimit": 3,
        "jobTemplate": {"spec": {"activeDeadlineSeconds": 120, "backoffLimit": 0, "template": pod}},
    });
    [roles::for_sweeper(SWEEPER), vec![object("batch/v1", "CronJob", HOME_NAMESPACE, SWEEPER, json!({"spec": spec}))]]
        .concat()
}

/// Meets the `restricted` Pod Security level. It has no CPU limit, since throttling would delay revocations.
fn pod(component: &str, account: &str, image: &str, args: &[&str]) -> Value {
    json!({
        "metadata": {"labels": labels(component)},
        "spec": {
            "serviceAccountName": account,
            "priorityClassName": "system-cluster-critical",
            "securityContext": {"runAsNonRoot": true, "runAsUser": 65532, "runAsGroup": 65532, "seccompProfile": {"type": "RuntimeDefault"}},
            "containers": [{
                "name": NAME, "image": image, "args": args,
                "resources": {"requests": {"cpu": "50m", "memory": "64Mi"}, "limits": {"memory": "512Mi"}},
                "securityContext": {"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}},
            }],
        },
    })
}
