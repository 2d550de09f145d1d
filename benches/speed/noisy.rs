//! One namespace does its worst within the limits, while another's windows close.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    time::Duration,
};

use jiff::Timestamp;
use serde_json::{Value, json};
use testbed::{RUNTIME, eventually, path_of};

use crate::rig::{Rig, after, binding, bound, delegation, median, millis, namespace, pod, quantile, send_all, show};

/// How many bindings each of the wide delegations has.
const WIDE: usize = 4_800;
/// How many of the neighbour's windows close, and how many of its delegations are revoked, and how far apart.
const SAMPLES: u32 = 60;
const SPACING: Duration = Duration::from_millis(170);
/// Each edits without a pause. On two cores, more than one saturate the API server, and a bare client is as late as we are.
const EDITORS: usize = 1;

fn noisy(mut object: Value) -> Value {
    object["metadata"]["namespace"] = json!("noisy");
    object
}

/// Gives the service account `holder` that many different roles, for a delegation to copy.
fn holdings(holder: &str, count: usize) -> impl Iterator<Item = Value> {
    (0..count).map(move |index| {
        let mut held = noisy(binding(&format!("held-{holder}-{index}")));
        (held["roleRef"]["name"], held["subjects"]) =
            (json!(format!("role-{index}")), json!([{"kind": "ServiceAccount", "name": holder}]));
        held
    })
}

fn copying(holder: &str, name: &str, mut overlay: Value) -> Value {
    overlay["originSubject"] = json!({"kind": "ServiceAccount", "name": holder});
    noisy(delegation(name, &overlay))
}

/// The specs that take longest to decide, each in its own way.
fn costliest() -> Vec<Value> {
    let expressions: Vec<String> = (0..256).map(|index| format!("/a{{900}}{index}/")).collect();
    let scan = |index: usize| {
        let selector = json!({"matchExpressions": [{"key": "app", "operator": "NotIn", "values": vec!["x"; 60]}]});
        json!({"kind": "UpdatePod", "value": "*", "selector": selector, "condition": {"type": format!("c{index}")}})
    };
    let crons = |minute: usize| {
        (0..24).map(|hour| json!({"kind": "Cron", "value": format!("{minute} {hour} 29 2 *")})).collect::<Vec<_>>()
    };
    let overlays = [
        json!({"excludeNamespaces": expressions}),
        json!({"deletionTriggers": (0..32).map(scan).collect::<Vec<_>>()}),
        json!({"triggers": crons(0), "deletionTriggers": crons(1)}),
    ];
    (0..30).map(|index| noisy(delegation(&format!("costly-{index}"), &overlays[index % 3]))).collect()
}

/// Fills each of the namespace's totals of memory until something is turned away.
fn fill(rig: &Rig) {
    let people = |prefix: usize, count: usize, length: usize| {
        (0..count)
            .map(|index| json!({"kind": "User", "name": format!("{prefix}-{index:0>length$}")}))
            .collect::<Vec<_>>()
    };
    send_all(&rig.admin, "POST", holdings("few", 20));
    let crowded = (0..12).map(|index| {
        copying("few", &format!("crowded-{index}"), json!({"destinationSubjects": people(index, 256, 500)}))
    });
    send_all(&rig.admin, "POST", crowded);
    let values = json!({"key": "a", "operator": "In", "values": vec!["v"; 256]});
    let large =
        json!({"triggers": [{"kind": "AddPod", "value": "none", "selector": {"matchExpressions": vec![values; 32]}}]});
    send_all(&rig.admin, "POST", (0..100).map(|index| noisy(delegation(&format!("large-{index}"), &large))));
    let packed = (0..25).map(|index| {
        let mut packed = noisy(binding(&format!("packed-{index}")));
        packed["subjects"] = json!(people(index, 4_000, 8));
        packed
    });
    send_all(&rig.admin, "POST", packed);
    for limit in ["namespace-loan-bytes", "namespace-spec-bytes", "namespace-object-bytes"] {
        rig.controller.wait_for_log(limit);
    }
}

pub fn run() {
    let rig = Rig::start(false);
    rig.admin.create(&namespace("noisy"));
    send_all(
        &rig.admin,
        "POST",
        holdings("many", WIDE).chain((0..1_000).map(|index| noisy(pod(&format!("pod-{index}"))))),
    );
    let (ending, mut edited) = (copying("many", "ending", json!({})), costliest());
    edited.push(copying("many", "standing", json!({})));
    send_all(&rig.admin, "POST", edited.iter().chain([&ending]).cloned());
    ["ending", "standing"].iter().for_each(|name| _ = rig.bindings.when_all("ADDED", name, WIDE));
    fill(&rig);

    let (start, samples) = (after(15_000), || 0..SAMPLES);
    let due = |index: u32| start + SPACING * index;
    let timed = samples().map(|index| delegation(&format!("timed{index}"), &json!({"notAfter": due(index)})));
    let revoked: Vec<Value> = samples().map(|index| delegation(&format!("revoked{index}"), &json!({}))).collect();
    let bare: Vec<Value> = samples().map(|index| binding(&format!("bare{index}"))).collect();
    send_all(&rig.admin, "POST", timed.chain(revoked.clone()).chain(bare.clone()));
    samples().for_each(|index| _ = rig.bindings.when("ADDED", &format!("revoked{index}")));

    let (stop, edits) = (AtomicBool::new(false), AtomicUsize::new(0));
    let wait_until =
        |at: Timestamp| std::thread::sleep(Timestamp::now().duration_until(at).try_into().unwrap_or_default());
    wait_until(start - Duration::from_secs(1));
    let sent: Vec<Timestamp> = std::thread::scope(|scope| {
        for _ in 0..EDITORS {
            scope.spawn(|| {
                while !stop.load(Ordering::Relaxed) && Timestamp::now() < due(SAMPLES * 2) {
                    let round = edits.fetch_add(1, Ordering::Relaxed);
                    // Every fourth is of the widest, and each comes with a change that the triggers watch.
                    let target = if round % 4 == 0 { edited.len() - 1 } else { round % edited.len() };
                    rig.admin.patch(&edited[target], &json!({"spec": {"reason": round.to_string()}}));
                    rig.admin
                        .patch(&noisy(pod("pod-0")), &json!({"metadata": {"labels": {"round": round.to_string()}}}));
                }
            });
        }
        scope.spawn(|| {
            for (index, each) in samples().zip(&bare) {
                wait_until(due(index) + SPACING / 4);
                let (client, path) = (rig.bare.clone(), path_of(each).1);
                RUNTIME.spawn(async move { client.send("DELETE", &path, &Value::Null).await.unwrap() });
            }
        });
        wait_until(start);
        rig.admin.patch(&ending, &json!({"spec": {"revoked": true}}));
        let sent = samples().zip(&revoked).map(|(index, each)| {
            wait_until(due(index) + SPACING / 2);
            rig.admin.patch(each, &json!({"spec": {"revoked": true}}));
            Timestamp::now()
        });
        let sent = sent.collect();
        stop.store(true, Ordering::Relaxed);
        sent
    });
    let late = |name: &str, from: &dyn Fn(u32) -> Timestamp| -> Vec<f64> {
        samples().map(|index| millis(from(index), rig.bindings.when("DELETED", &format!("{name}{index}")))).collect()
    };
    for (measure, late) in [
        ("a window closes", late("timed", &due)),
        ("a revocation follows its edit", late("revoked", &|index| sent[index as usize])),
    ] {
        bound(&format!("Noisy neighbour: {measure}, median"), median(&late), "ms", 100.0);
        bound(&format!("Noisy neighbour: {measure}, latest"), quantile(&late, 1.0), "ms", 500.0);
    }
    let bare = late("bare", &|index| due(index) + SPACING / 4);
    let bare = format!("{:.0}, {:.0} ms", median(&bare), quantile(&bare, 1.0));
    show("Noisy neighbour: a bare client's delete: median, latest", &bare);
    let own = millis(start, rig.bindings.when_all("DELETED", "ending", WIDE));
    show(
        "Noisy neighbour: its edits, and its own 4,800 revocations",
        &format!("{}, {:.1} s", edits.into_inner(), own / 1e3),
    );
    eventually("the controller is well", || rig.controller.is_ready());
    bound("Noisy neighbour: peak memory", rig.peak_mib(), "MiB", 256.0);
}
