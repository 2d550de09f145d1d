//! 10,000 delegations, among 10,000 other bindings and 10,000 watched pods.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;
use testbed::RUNTIME;

use crate::{
    latency::grants,
    rig::{
        BINDINGS, DELEGATIONS, Observer, Rig, SAD, after, binding, bound, compare, delegation, median, millis, pod,
        send_all, show,
    },
};

const COUNT: usize = 10_000;

pub fn run() {
    let mut rig = Rig::start(false);
    // Returns the milliseconds that each took, and the controller's share of them.
    let add = |rig: &Rig, from: usize, to: usize| {
        let (used, began) = (
            rig.cpu(),
            send_all(&rig.admin, "POST", (from..to).map(|index| delegation(&format!("many-{index}"), &json!({})))),
        );
        let took = millis(began, rig.bindings.when_all("ADDED", "many", to));
        rig.settle();
        (took / (to - from) as f64, (rig.cpu() - used).as_secs_f64() * 1e3 / (to - from) as f64)
    };
    let (first, small) = (add(&rig, 0, 1_000), rig.peak_mib());
    let few = median(&grants(&rig, "few").0);
    let rest = add(&rig, 1_000, COUNT);
    show("Time for each of the first 1,000, and of the next 9,000", &format!("{:.2}, {:.2} ms", first.0, rest.0));
    show("The controller's processor time for each of those", &format!("{:.2}, {:.2} ms", first.1, rest.1));
    show("Peak memory with 1,000, and with 10,000", &format!("{small:.0}, {:.0} MiB", rig.peak_mib()));

    send_all(&rig.admin, "POST", (0..COUNT).map(|index| binding(&format!("other-{index}"))));
    send_all(&rig.admin, "POST", (0..COUNT).map(|index| pod(&format!("pod-{index}"))));
    rig.admin.create(&delegation("watcher", &json!({"deletionTriggers": [{"kind": "DelPod", "value": "pod-*"}]})));
    rig.bindings.when("ADDED", "watcher");
    rig.settle();
    show(
        "One grant among 1,000, and among 10,000, median",
        &format!("{few:.1}, {:.1} ms", median(&grants(&rig, "lots").0)),
    );
    let (used, running) = (rig.cpu(), rig.peak_mib());
    std::thread::sleep(Duration::from_secs(20));
    bound("Idle with 10,000: share of a core", (rig.cpu() - used).as_secs_f64() / 20.0 * 100.0, "%", 0.5);

    rig.admin.create(&delegation("overdue", &json!({"notAfter": after(3_000)})));
    rig.bindings.when("ADDED", "overdue");
    rig.settle();
    rig.controller.kill();
    std::thread::sleep(Duration::from_secs(5));
    let began = Timestamp::now();
    [DELEGATIONS, BINDINGS, "/api/v1/pods"].iter().for_each(|path| RUNTIME.block_on(rig.bare.download(path)));
    let bare = millis(began, Timestamp::now());

    let (statuses, before, launch) =
        (Observer::start(&rig.admin, DELEGATIONS), rig.bindings.total(), rig.plane.launch(SAD));
    let began = Timestamp::now();
    rig.controller = launch.spawn();
    compare(
        "Restart with 10,000: the first overdue binding gone",
        millis(began, rig.bindings.when("DELETED", "overdue")),
        bare,
        2.0,
    );
    statuses.when("MODIFIED", "overdue");
    rig.settle();
    // The overdue one has its binding deleted, its status written and its finalizer taken off.
    bound(
        "Restart with 10,000: writes for what is unchanged",
        (statuses.total() + rig.bindings.total() - before) as f64 - 3.0,
        "",
        0.0,
    );
    bound("Peak memory with 10,000 of each, running or restarting", running.max(rig.peak_mib()), "MiB", 150.0);
}
