//! One change at a time.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;

use crate::rig::{Observer, Rig, after, binding, bound, compare, delegation, median, millis, pod, quantile};

const SAMPLES: usize = 200;
/// Lets the status, the finalizer and the Event of the last sample land.
const GAP: Duration = Duration::from_millis(50);

/// Times of a `now` delegation and of a bare binding, taken in turn.
pub fn grants(rig: &Rig, prefix: &str) -> (Vec<f64>, Vec<f64>) {
    let timed = |client, object| {
        std::thread::sleep(GAP);
        rig.time_create(client, &object)
    };
    let pair = |index| {
        (
            timed(&rig.admin, delegation(&format!("{prefix}{index}"), &json!({}))),
            timed(&rig.bare, binding(&format!("bare{prefix}{index}"))),
        )
    };
    (0..SAMPLES).map(pair).unzip()
}

pub fn run() {
    let rig = Rig::start(false);
    grants(&rig, "warm");
    let (ours, bare) = grants(&rig, "now");
    let bare_create = median(&bare);
    compare("A `now` delegation to its binding, median", median(&ours), bare_create, 2.0);
    let bare_delete = |index| {
        let (name, ()) = (format!("barenow{index}"), std::thread::sleep(GAP));
        let sent = Timestamp::now();
        rig.bare.delete(&binding(&name));
        millis(sent, rig.bindings.when("DELETED", &name))
    };
    let bare_delete = median(&(0..SAMPLES).map(bare_delete).collect::<Vec<_>>());

    let first = after(5_000);
    let due = |index: usize, closing: bool| first + GAP * (2 * index as u32 + 1 + 41 * u32::from(closing));
    for index in 0..SAMPLES {
        rig.admin.create(&delegation(
            &format!("due{index}"),
            &json!({"notBefore": due(index, false), "notAfter": due(index, true)}),
        ));
    }
    let late = |change: &str| {
        (0..SAMPLES)
            .map(|index| millis(due(index, change == "DELETED"), rig.bindings.when(change, &format!("due{index}"))))
            .collect::<Vec<_>>()
    };
    let (opened, closed) = (late("ADDED"), late("DELETED"));

    let pods = Observer::start(&rig.admin, "/api/v1/pods");
    for name in (0..SAMPLES).map(|index| format!("event{index}")) {
        rig.admin.create(&delegation(&name, &json!({"triggers": [{"kind": "AddPod", "value": name}], "deletionTriggers": [{"kind": "DelPod", "value": name}]})));
    }
    rig.settle();
    let react = |change: &str| {
        let sample = |name: String| {
            std::thread::sleep(GAP);
            if change == "ADDED" {
                drop(rig.admin.create(&pod(&name)))
            } else {
                rig.admin.delete(&pod(&name))
            }
            millis(pods.when(change, &name), rig.bindings.when(change, &name))
        };
        (0..SAMPLES).map(|index| sample(format!("event{index}"))).collect::<Vec<_>>()
    };
    let (added, deleted) = (react("ADDED"), react("DELETED"));
    compare("A due time to the grant, median", median(&opened), bare_create, 2.0);
    compare("A due time to the revocation, median", median(&closed), bare_delete, 2.0);
    compare("An event to the grant, median", median(&added), bare_create, 2.0);
    compare("An event to the revocation, median", median(&deleted), bare_delete, 2.0);
    bound(
        "The worst p99 of those four",
        [opened, closed, added, deleted].iter().map(|it| quantile(it, 0.99)).fold(0.0, f64::max),
        "ms",
        50.0,
    );
}
