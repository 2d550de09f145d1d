//! A real Kubernetes control plane on loopback, and the means to run `sad` against it.
//!
//! The tests, the demo, the soak and the benchmark all start it from here. It shares no code with the product. Being
//! test code, it panics when anything goes wrong.

mod admission;
mod browser;
pub mod calendar;
mod client;
mod clock;
mod controller;
mod mailpit;
pub mod model;
pub mod node;
mod plane;
pub mod playground;
mod process;
mod proxy;
pub mod simulation;
pub mod soak;
mod terminal;
mod web;
mod webhooks;
mod website;

use std::{
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::LazyLock,
    time::{Duration, Instant},
};

pub use admission::{Admission, RELABEL, sample_binding};
pub use browser::Browser;
pub use client::{Client, Refusal, path_of};
pub use clock::{WallClock, chrony};
pub use controller::{Controller, Launch, http_get};
pub use mailpit::Mailpit;
pub use plane::{Plane, PlaneOptions};
pub use process::{Process, Run, Runner, free_port, peak_mib};
pub use proxy::{Action, Call, Proxy};
use serde_json::Value;
pub use terminal::Terminal;
pub use web::{Provider, Reply, Web, http_call};
pub use webhooks::{Authorizer, connect_from, connect_tls, secure};
pub use website::{Visit, Website};

pub const CONTROLLER_USER: &str = "system:serviceaccount:sad-system:sad";

/// Runs the clients and proxies, so that their callers need not be async.
pub static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap());

/// The top of the checkout.
pub fn root() -> &'static Path {
    static COPY: LazyLock<Option<PathBuf>> = LazyLock::new(|| Some(node::sandbox()?.join("checkout")));
    COPY.as_deref().unwrap_or(Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap())
}

/// The folder of one set of programs from `tools/assets.sh`, which builds them if need be.
pub fn assets(set: &str) -> PathBuf {
    if let Some(folder) = node::sandbox() {
        return folder.join("assets").join(if set.is_empty() { "node" } else { set });
    }
    static ONE_AT_A_TIME: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let output = Command::new(root().join("tools/assets.sh")).arg(set).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "tools/assets.sh {set} failed");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

pub fn yaml(text: &str) -> Value {
    serde_saphyr::from_str(text).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

pub fn yaml_documents(text: &str) -> Vec<Value> {
    serde_saphyr::from_multiple(text).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

/// Asks until there is an answer, for a minute at most.
#[track_caller]
pub fn wait_for<T>(what: &str, ask: impl FnMut() -> Option<T>) -> T {
    wait_up_to(Duration::from_secs(60), what, ask)
}

#[track_caller]
pub fn wait_up_to<T>(patience: Duration, what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(started.elapsed() < patience, "gave up waiting until {what}");
        std::thread::sleep((started.elapsed() / 8).clamp(Duration::from_millis(10), Duration::from_millis(100)));
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
