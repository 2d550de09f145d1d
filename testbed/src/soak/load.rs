//! The soak's delegations, and what happens to them besides faults.

use std::{
    collections::BTreeSet,
    sync::RwLock,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::Client;

const PODS: &str = "/api/v1/namespaces/soak/pods";

/// One delegation in this many has a namespace to itself, named as it is.
const APART: usize = 30;

fn namespace(index: usize) -> String {
    if index % APART == 3 { format!("d{index}") } else { "soak".into() }
}

fn delegations(index: usize) -> String {
    format!("/apis/authz.sad/v1alpha1/namespaces/{}/subjectaccessdelegations", namespace(index))
}

/// Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// Waits, then holds, again and again from `Life::first`.
    Periodic { wait: u64, length: u64 },
    /// Holds from the start of each minute.
    Cron { length: u64 },
    /// Holds while its pod exists, up to a cap.
    Pod { cap: u64 },
}

#[derive(Clone, Copy, Debug)]
pub struct Life {
    pub shape: Shape,
    /// `notBefore` and `notAfter`, in Unix seconds.
    pub first: u64,
    pub last: u64,
}

/// Delegation `N` is named `dN`, lends to the user `dN`, and may watch the pods `dN-*`.
pub struct Load {
    pub lives: Vec<Life>,
}

impl Load {
    pub fn create(admin: &Client, count: usize, seconds: u64, random: &mut fastrand::Rng) -> Self {
        let shape = |index: usize| match index % 6 {
            0 => Shape::Cron { length: random.u64(5..50) },
            1 | 2 => Shape::Pod { cap: random.u64(5..30) },
            _ => Shape::Periodic { wait: random.u64(0..15), length: random.u64(2..15) },
        };
        let mut lives = Vec::new();
        for name in (0..count).map(namespace).collect::<BTreeSet<_>>() {
            admin.create(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}}));
        }
        for (index, shape) in (0..count).map(shape).enumerate() {
            // The model counts rounds from `notBefore`, which holds only if the delegation is created before then.
            let first = Timestamp::now().as_second() as u64 + 5;
            lives.push(Life { shape, first, last: first + seconds });
            let (name, date) = (format!("d{index}"), |at: u64| Timestamp::from_second(at as i64).unwrap());
            let mut spec = match shape {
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
                "destinationSubjects": [{"kind": "User", "name": name}], "notBefore": date(first), "notAfter": date(first + seconds),
            });
            spec.as_object_mut().unwrap().extend(common.as_object().unwrap().clone());
            let created = admin.must("POST", &delegations(index), &json!({"apiVersion": "authz.sad/v1alpha1", "kind": "SubjectAccessDelegation", "metadata": {"name": name}, "spec": spec}));
            let created: Timestamp = created["metadata"]["creationTimestamp"].as_str().unwrap().parse().unwrap();
            assert!(
                created < date(first),
                "the API server took 4 seconds to accept a delegation: it is too busy for a soak"
            );
        }
        Self { lives }
    }

    /// Adds and deletes pods, and now and then revokes or deletes a delegation. The audit log says which calls landed.
    pub fn churn(&self, admin: &Client, until: Instant, killing: &RwLock<()>, mut random: fastrand::Rng) {
        let mut pods: Vec<Option<String>> = vec![None; self.lives.len()];
        for step in (0..).take_while(|_| Instant::now() < until) {
            std::thread::sleep(Duration::from_millis(50));
            let index = random.usize(0..self.lives.len());
            let delegation = format!("{}/d{index}", delegations(index));
            let Life { shape, first, .. } = self.lives[index];
            let armed = Timestamp::now().as_second() as u64 >= first;
            // An API server that is killed can store a write and not log it.
            let _alive = killing.read().unwrap();
            let _ = match (random.u16(0..400), shape, pods[index].clone()) {
                (0, ..) => admin.call("PATCH", &delegation, &json!({"spec": {"revoked": true}})),
                (1, ..) => admin.call("DELETE", &delegation, &Value::Null),
                (_, Shape::Pod { .. }, Some(pod)) => {
                    admin.call("DELETE", &format!("{PODS}/{pod}"), &Value::Null).inspect(|_| pods[index] = None)
                }
                (_, Shape::Pod { .. }, None) if armed => {
                    let name = format!("d{index}-{step}");
                    let pod = json!({"metadata": {"name": name}, "spec": {"containers": [{"name": "main", "image": "none"}]}});
                    admin.call("POST", PODS, &pod).inspect(|_| pods[index] = Some(name))
                }
                _ => continue,
            };
        }
    }

    pub fn delete_a_namespace(&self, admin: &Client, random: &mut fastrand::Rng) {
        let name = namespace(random.usize(0..self.lives.len() / APART) * APART + 3);
        let _ = admin.call("DELETE", &format!("/api/v1/namespaces/{name}"), &Value::Null);
    }

    /// Whether a binding gives one of its users anything, whatever its name and labels say.
    pub fn lends_through(&self, binding: &Value) -> bool {
        let index = |subject: &Value| subject["name"].as_str()?.strip_prefix('d')?.parse::<usize>().ok();
        binding["subjects"].as_array().into_iter().flatten().filter_map(index).any(|index| index < self.lives.len())
    }

    pub fn is_over(&self, admin: &Client) -> bool {
        admin
            .list("/apis/authz.sad/v1alpha1/subjectaccessdelegations")
            .iter()
            .all(|delegation| ["Completed", "Revoked"].iter().any(|phase| delegation["status"]["phase"] == *phase))
    }
}
