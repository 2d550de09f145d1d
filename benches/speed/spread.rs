//! One delegation across a thousand namespaces.

use jiff::Timestamp;
use serde_json::json;

use crate::rig::{Rig, binding, compare, delegation, median, millis, namespace, send_all};

const COUNT: usize = 1_000;

pub fn run() {
    let rig = Rig::start(false);
    let names = || (0..COUNT).map(|index| format!("team-{index}"));
    send_all(&rig.admin, "POST", names().map(|name| namespace(&name)));
    rig.settle();
    let mut times: [Vec<f64>; 4] = Default::default();
    for round in 0..5 {
        let (bare, ours) = (format!("bare{round}"), format!("wide{round}"));
        let wide = delegation(&ours, &json!({"namespaces": ["team-*"]}));
        for (slot, (method, change)) in [("POST", "ADDED"), ("DELETE", "DELETED")].into_iter().enumerate() {
            let bindings = names().map(|name| {
                let mut binding = binding(&bare);
                binding["metadata"]["namespace"] = name.into();
                binding
            });
            let began = send_all(&rig.bare, method, bindings);
            times[slot].push(millis(began, rig.bindings.when_all(change, &bare, COUNT)));
            let began = Timestamp::now();
            send_all(&rig.admin, method, [wide.clone()].into_iter());
            times[slot + 2].push(millis(began, rig.bindings.when_all(change, &ours, COUNT)));
            rig.settle();
        }
    }
    let [bare_creates, bare_deletes, grants, revocations] = times.map(|times| median(&times));
    compare("One delegation in 1,000 namespaces: the last binding", grants, bare_creates, 1.5);
    compare("It is deleted: the last binding gone", revocations, bare_deletes, 1.5);
}
