//! A thousand changes at once.

use serde_json::json;

use crate::rig::{Rig, after, binding, bound, compare, delegation, median, millis, pod, quantile, send_all, show};

const COUNT: usize = 1_000;

fn names(prefix: &str) -> impl Iterator<Item = String> {
    (0..COUNT).map(move |index| format!("{prefix}-{index}"))
}

pub fn run() {
    let rig = Rig::start(false);
    let mut times: [Vec<f64>; 4] = Default::default();
    for round in 0..3 {
        let (bare, ours) = (format!("bare{round}"), format!("burst{round}"));
        for (slot, (method, change)) in [("POST", "ADDED"), ("DELETE", "DELETED")].into_iter().enumerate() {
            let began = send_all(&rig.bare, method, names(&bare).map(|name| binding(&name)));
            times[slot].push(millis(began, rig.bindings.when_all(change, &bare, COUNT)));
        }
        let end = after(20_000);
        let began = send_all(&rig.admin, "POST", names(&ours).map(|name| delegation(&name, &json!({"notAfter": end}))));
        times[2].push(millis(began, rig.bindings.when_all("ADDED", &ours, COUNT)));
        times[3].push(millis(end, rig.bindings.when_all("DELETED", &ours, COUNT)));
        rig.settle();
        if round == 0 {
            bound("Peak memory with 1,000 delegations", rig.peak_mib(), "MiB", 30.0);
        }
        send_all(&rig.admin, "DELETE", names(&ours).map(|name| delegation(&name, &json!({}))));
    }
    let [bare_creates, bare_deletes, creates, closes] = times.map(|times| median(&times));
    compare("1,000 delegations created at once: the last binding", creates, bare_creates, 3.0);
    compare("1,000 windows close at once: the last binding gone", closes, bare_deletes, 1.3);

    closing_amid(&rig, "amid 1,000 grants", "grants", || {
        send_all(&rig.admin, "POST", names("load").map(|name| delegation(&name, &json!({}))));
    });
    rig.admin.create(&delegation(
        "watcher",
        &json!({"deletionTriggers": [{"kind": "DelPod", "value": "*", "replicas": 10_000}]}),
    ));
    closing_amid(&rig, "amid churning pods", "churn", || {
        for method in ["POST", "DELETE"] {
            send_all(&rig.admin, method, names("churn").map(|name| pod(&name)));
        }
    });
}

/// Twenty windows close in the first second of some load.
fn closing_amid(rig: &Rig, measure: &str, prefix: &str, load: impl FnOnce()) {
    rig.settle();
    let first = after(3_000);
    let due = |index: u32| first + std::time::Duration::from_millis(200 + 40 * u64::from(index));
    (0..20).for_each(|index| {
        drop(rig.admin.create(&delegation(&format!("{prefix}{index}"), &json!({"notAfter": due(index)}))))
    });
    std::thread::sleep(jiff::Timestamp::now().duration_until(first).unsigned_abs());
    load();
    let late: Vec<f64> =
        (0..20).map(|index| millis(due(index), rig.bindings.when("DELETED", &format!("{prefix}{index}")))).collect();
    show(
        &format!("A window closes {measure}: median, latest"),
        &format!("{:.0}, {:.0} ms", median(&late), quantile(&late, 1.0)),
    );
}
