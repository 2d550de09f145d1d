//! The commands that read files, and need no cluster.

use serde_json::{Value, json};
use testbed::Runner;

use crate::scene::SAD;

const ROTA: &str = include_str!("../../examples/on-call-rota.yaml");
const SCHEDULE: &str = "schedule - --from 2027-03-20 --count 2";

fn sad() -> Runner {
    Runner::new(SAD).env("TZ", "Asia/Tokyo")
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let object = testbed::yaml(ROTA);
    let other = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "é😀"}});
    let utf16 = |bom: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{bom}{ROTA}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let forms: Vec<Vec<u8>> = vec![
        ROTA.into(),
        format!("\u{feff}{ROTA}").into(),
        ROTA.replace('\n', "\r\n").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        serde_json::to_string_pretty(&object).unwrap().replace("  ", "\t").into(),
        format!("{}\n{object}", other.to_string().replace('😀', "\\ud83d\\ude00")).into(),
        json!({"apiVersion": "v1", "kind": "List", "items": [other, object]}).to_string().into(),
        format!("---\n# nothing\n---\n{other}\n---\n{ROTA}\n---\napiVersion: v1\nkind: ConfigMap\ndata: {{80: a, on: ~}}\n...\n").into(),
    ];
    let expected = json!([
        {"start": "2027-03-20T00:00:00Z", "end": "2027-03-22T09:00:00Z"},
        {"start": "2027-03-26T18:00:00Z", "end": "2027-03-29T08:00:00Z"},
    ]);
    for form in forms {
        assert_eq!(sad().feed("validate -", &form).ok(), "SubjectAccessDelegation weekend-on-call is valid\n");
        assert_eq!(
            serde_json::from_str::<Value>(&sad().feed(&format!("{SCHEDULE} -o json"), &form).ok()).unwrap(),
            expected
        );
    }
}

#[test]
fn every_fault_is_reported_with_its_line_field_and_cure() {
    let broken = ROTA
        .replace("timeZone", "timezone")
        .replace("0 18 * * FRI", "0 25 * * FRI")
        .replace("kind: Group", "kind: Grop")
        .replace("Weekend on-call rota", "[\"\\e[2J\"]");
    let line = |words: &str| 1 + broken.lines().position(|line| line.contains(words)).unwrap();
    let listed = format!(
        "apiVersion: v1\nkind: List\nitems:\n-\n{}",
        broken.lines().map(|line| format!("  {line}\n")).collect::<String>()
    );
    for (text, shift) in
        [(broken.clone(), 0), (listed, 4), (format!("apiVersion: v1\nkind: Pod\n---\n---\n{broken}"), 4)]
    {
        let report = sad().feed("validate -", text.as_bytes()).refused("Found 4 errors");
        for (words, message) in [
            ("timezone", "spec.timezone: is not a field: did you mean timeZone?"),
            ("0 25", "spec.triggers[0].value: \"0 25 * * FRI\" is not a Cron schedule"),
            ("Grop", "spec.destinationSubjects[0].kind: \"Grop\" is not allowed here: did you mean Group?"),
            ("reason", "spec.reason: "),
        ] {
            assert!(
                report.contains(&format!("<stdin>:{}: error: {message}", line(words) + shift)),
                "{message}\n{report}"
            );
        }
        assert!(!report.contains('\u{1b}'));
    }
}

#[test]
fn input_past_a_limit_or_unreadable_is_refused_and_the_cause_is_named() {
    let bomb: String =
        (1..12).map(|level| format!("a{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(9))).collect();
    let cases: [(Vec<u8>, &str); 9] = [
        (vec![b'#'; (8 << 20) + 1], "limit of 8 MiB"),
        ("[".repeat(1_000_000).into(), "limit of 100 levels"),
        (format!("{}1{}", "{\"a\":".repeat(120), "}".repeat(120)).into(), "limit of 100 levels"),
        ("- ".repeat(100_000).into(), "limit of 100 levels"),
        (format!("a0: &a0 [x]\n{bomb}").into(), "aliases"),
        (format!("a: &a {}\nb: [{}]", "x".repeat(100_000), "*a,".repeat(10_000)).into(), "limit of 32 MiB"),
        (b"kind: a\nname: caf\xe9\n".into(), "<stdin>:2: holds a byte that is not UTF-8"),
        (b"kind: a\nkind: b\n".into(), "<stdin>:2: is not valid YAML"),
        (b"just some words".into(), "every Kubernetes object has"),
    ];
    for (input, cause) in cases {
        sad().feed("validate -", &input).refused(cause);
        sad().feed("schedule -", &input).refused(cause);
    }
    sad().run("validate no-such-file.yaml").refused("no-such-file.yaml: cannot be read");
}

#[test]
fn the_schedule_is_drawn_in_the_delegations_zone() {
    let drawn = sad().feed(SCHEDULE, ROTA.as_bytes()).ok();
    assert!(drawn.contains("Fri 2027-03-26 18:00 GMT  to  Mon 2027-03-29 09:00 BST  2d 14h"), "{drawn}");
    assert!(drawn.contains(&format!("Mon 22 Mar  {}{}\n", "█".repeat(18), "·".repeat(30))), "{drawn}");
    assert!(drawn.lines().all(|line| line.chars().count() <= 80));
}

#[test]
fn an_end_that_an_event_decides_is_null() {
    let windows: Value = serde_json::from_str(
        &sad().run("schedule examples/until-job-ends.yaml --from 2027-01-04T10:00:00Z -o json").ok(),
    )
    .unwrap();
    assert_eq!(windows, json!([{"start": "2027-01-04T10:00:00Z", "end": null}]));
    let by_event = sad().run("schedule examples/node-not-ready.yaml -o json");
    assert!(by_event.stdout.trim() == "[]" && by_event.stderr.contains("cannot be foreseen"), "{by_event:?}");
}

#[test]
fn wrong_usage_exits_with_2_and_every_help_has_an_example() {
    for usage in ["", "validate", "nonsense", "schedule examples/contractor.yaml --from soon", "run --log-level loud"] {
        assert_eq!(sad().run(usage).code, 2, "{usage}");
    }
    let help = sad().run("--help").ok();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<&str> = listed
        .filter(|line| !line.starts_with("   "))
        .filter_map(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .collect();
    assert!(commands.contains(&"sweep"));
    for command in commands {
        assert!(
            sad().run(&format!("{command} --help")).ok().contains(&format!("Example:\n  sad {command}")),
            "{command}"
        );
    }
}

#[test]
fn run_takes_the_flags_of_the_go_controller() {
    let flags = "--kube-config /no/such/file --master-url https://127.0.0.1:1 --in-cluster-config=false --worker-threads 2 --log-file /dev/null --log-level 2";
    sad().run(&format!("run {flags}")).refused("cannot use the kubeconfig");
    sad().run("run --in-cluster-config").refused("no cluster is configured");
}

#[test]
fn a_space_that_only_looks_like_one_is_named() {
    let manifest = std::fs::read_to_string(testbed::root().join("examples/contractor.yaml")).unwrap();
    let validate = |text: String| testbed::Runner::new(SAD).feed("validate -", text.as_bytes());
    for (plain, odd) in
        [("kind: Subj", "kind:\u{a0}Subj"), ("\n  triggers:", "\n\u{a0}\u{a0}triggers:"), ("{kind: ", "{kind:\u{a0}")]
    {
        let run = validate(manifest.replacen(plain, odd, 1));
        assert!(run.code == 1 && format!("{}{}", run.stdout, run.stderr).contains("a non-breaking space"), "{run:?}");
    }
    validate(format!("# Note:\u{a0}a comment\n{manifest}")).ok();
}
