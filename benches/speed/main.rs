//! `make bench`: the release build against a real control plane, timed from outside, beside a bare client.
//! docs/performance.md gives the method. Name parts to run only those: `make bench ONLY="latency bursts"`.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a benchmark fails by panicking")]

mod bursts;
mod latency;
mod noisy;
mod quiet;
mod rig;
mod scale;
mod spread;
mod webhooks;

fn main() {
    let only: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let parts: &[(&str, fn())] = &[
        ("latency", latency::run),
        ("bursts", bursts::run),
        ("noisy", noisy::run),
        ("quiet", quiet::run),
        ("scale", scale::run),
        ("spread", spread::run),
        ("ownership", webhooks::ownership),
        ("authorizer", webhooks::authorizer),
    ];
    println!("{:<58} {:>10} {:>10} {:>7}  Target", "Measure", "sad", "Bare", "Ratio");
    for (_, run) in parts.iter().filter(|(name, _)| only.is_empty() || only.iter().any(|wanted| wanted == name)) {
        run();
    }
}
