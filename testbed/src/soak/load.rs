//! The soak's delegations, and what happens to them besides faults.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::Client;

const DELEGATIONS: &str = "/apis/authz.sad/v1alpha1/namespaces/soak/subjectaccessdelegations";
const PODS: &str = "/api/v1/namespaces/soak/pods";

/// Times are in seconds.
#[derive(Clone, Copy)]
pub enum Shape {
    /// Waits, then holds, again and again from `Load::first`.
    Periodic { wait: u64, length: u64 },
    /// Holds from the start of each minute.
    Cron { length: u64 },
    /// Holds while its pod exists, up to a cap.
    Pod { cap: u64 },
}

/// Delegation `N` is named `dN`, lends to the user `dN`, and may watch the pods `dN-*`.
pub struct Load {
    pub shapes: Vec<Shape>,
    /// `notBefore` and `notAfter` of them all, in Unix seconds.
    pub first: u64,
    pub last: u64,
}

impl Load {
    pub fn create(admin: &Client, count: usize, seconds: u64, random: &mut fastrand::Rng) -> Self {
        let first = Timestamp::now().as_second() as u64 + 5;
        let shape = |index: usize| match index % 6 {
            0 => Shape::Cron { length: random.u64(5..50) },
            1 | 2 => Shape::Pod { cap: random.u64(5..30) },
            _ => Shape::Periodic { wait: random.u64(0..15), length: random.u64(2..15) },
        };
        let load = Self { shapes: (0..count).map(shape).collect(), first, last: first + seconds };
        admin.create(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "soak"}}));
        for (index, shape) in load.shapes.iter().enumerate() {
            let (name, date) = (format!("d{index}"), |at: u64| Timestamp::from_second(at as i64).unwrap());
            let mut spec = match *shape {
                Shape::Periodic { wait, length } => {
                    json!({"triggers": [{"kind": "Time", "value": wait}], "deletionTime": length})
                }
                Shape::Cron { length } => {
                    json!({"triggers": [{"kind": "Cron", "value": "* * * * *"}], "deletionTime": length})
                }
                Shape::Pod { cap } => json!({
                    "triggers": [{"kind": "AddPod", "value": format!("{name}-*")}], "maxDuration": cap,
                    "deletionTriggers": [{"kind": "DelPod", "sameObject": true}],
                }),
            };
            let common = json!({
                "originSubject": {"kind": "ClusterRole", "name": "view"}, "clusterWide": index % 5 == 0, "repeat": "forever",
                "destinationSubjects": [{"kind": "User", "name": name}], "notBefore": date(load.first), "notAfter": date(load.last),
            });
            spec.as_object_mut().unwrap().extend(common.as_object().unwrap().clone());
            admin.must("POST", DELEGATIONS, &json!({"apiVersion": "authz.sad/v1alpha1", "kind": "SubjectAccessDelegation", "metadata": {"name": name}, "spec": spec}));
        }
        load
    }

    /// Adds and deletes pods, and now and then revokes or deletes a delegation. The audit log says which calls landed.
    pub fn churn(&self, admin: &Client, until: Instant, mut random: fastrand::Rng) {
        let mut pods: Vec<Option<String>> = vec![None; self.shapes.len()];
        for step in (0..).take_while(|_| Instant::now() < until) {
            std::thread::sleep(Duration::from_millis(50));
            let index = random.usize(0..self.shapes.len());
            let delegation = format!("{DELEGATIONS}/d{index}");
            let _ = match (random.u16(0..400), self.shapes[index], pods[index].clone()) {
                (0, ..) => admin.call("PATCH", &delegation, &json!({"spec": {"revoked": true}})),
                (1, ..) => admin.call("DELETE", &delegation, &Value::Null),
                (_, Shape::Pod { .. }, Some(pod)) => {
                    admin.call("DELETE", &format!("{PODS}/{pod}"), &Value::Null).inspect(|_| pods[index] = None)
                }
                (_, Shape::Pod { .. }, None) => {
                    let name = format!("d{index}-{step}");
                    let pod = json!({"metadata": {"name": name}, "spec": {"containers": [{"name": "main", "image": "none"}]}});
                    admin.call("POST", PODS, &pod).inspect(|_| pods[index] = Some(name))
                }
                _ => continue,
            };
        }
    }

    pub fn is_over(&self, admin: &Client) -> bool {
        admin
            .list(DELEGATIONS)
            .iter()
            .all(|delegation| ["Completed", "Revoked"].iter().any(|phase| delegation["status"]["phase"] == *phase))
    }
}
