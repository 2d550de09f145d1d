//! `make soak`: `soak PATH_TO_SAD SECONDS SEED`.

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [sad, seconds, seed] = &arguments[..] else { panic!("usage: soak PATH_TO_SAD SECONDS SEED") };
    let sad = std::path::Path::new(sad).canonicalize().unwrap();
    eprintln!("Mixing faults for {seconds} seconds, from seed {seed}...");
    let report = testbed::soak::run(&sad, 300, seconds.parse().unwrap(), seed.parse().unwrap());
    println!("{report}");
    assert!(report.passed(), "the soak failed");
}
