//! Each scenario at a small size, through the program.

use std::io::Write;
use std::process::Command;

use serde_json::Value;

/// The report of `parp-sim run ARGS --json`.
fn run(args: &str) -> Value {
    report_of(&format!("run {args}"))
}

fn report_of(args: &str) -> Value {
    let mut command = Command::new(env!("CARGO_BIN_EXE_parp-sim"));
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    let output = command.args(args.split(' ')).arg("--json").output().expect("the program starts");
    println!("{}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).expect("it prints one JSON object");
    assert_eq!(report["ok"], output.status.success());
    report
}

/// The report of a run in which everything held.
fn holds(args: &str) -> Value {
    let report = run(args);
    assert_eq!(report["ok"], true, "{:#}", report["checks"]);
    report
}

#[test]
fn every_benchmark_runs_to_its_end() {
    let report = report_of("bench --brief");
    let checks = report["checks"].as_array().unwrap();
    assert!(checks.last().unwrap()["name"].as_str().unwrap().contains("ten times the clients"), "{checks:#?}");
    // Sizes and counts hold on any machine, which times do not.
    for name in ["request overhead, bytes", "response overhead, bytes", "reads in a request, unmerged"] {
        assert!(checks.iter().any(|check| check["name"] == name && check["ok"] == true), "{name}: {checks:#?}");
    }
}

#[test]
fn crash() {
    let report = holds("crash --kills 20");
    assert_eq!(report["rows"].as_array().unwrap().len(), 9, "a kill in each kind of moment, on both versions");
}

#[test]
fn lies() {
    let report = holds("lies");
    let rows = report["rows"].as_array().unwrap();
    assert!(rows.len() > parp_sim::liar::Lie::all().len());
    assert!(rows.iter().all(|row| row["answer_correct"] == true && row["gas"].as_u64() > Some(21_000)), "{rows:?}");
}

#[test]
fn conformance() {
    if crate::vectors::folder().is_none() {
        return;
    }
    let report = holds("conformance");
    let figures = &report["figures"];
    let rows = report["rows"].as_array().unwrap();
    assert!(figures["passed_to_the_letter"].as_u64() >= Some(148), "{figures}");
    assert!(figures["passed"].as_u64() >= Some(212), "{figures}");
    assert_eq!(figures["cases"], figures["passed_to_the_letter"].as_u64().unwrap() + rows.len() as u64);
}

#[test]
fn dispute() {
    holds("dispute");
}

#[test]
fn greed() {
    assert_eq!(holds("greed")["rows"].as_array().unwrap().len(), 13);
}

#[test]
fn sybil() {
    holds("sybil --nodes 3 --clients 12 --block-time 2");
}

#[test]
fn flood() {
    holds("flood --clients 6 --block-time 2");
}

#[test]
fn swarm() {
    holds("swarm --nodes 6 --clients 8 --block-time 2");
}

#[test]
fn churn() {
    // How long a read takes is for a run on a quiet machine to say.
    let report = run("churn --nodes 7 --clients 6 --block-time 2");
    let checks = report["checks"].as_array().unwrap();
    assert!(
        checks.len() > 5 && checks.iter().all(|check| check["ok"] == true || check["name"] == "no read takes 3 s"),
        "{report:#}"
    );
}

#[test]
fn partition() {
    let report = holds("partition --nodes 6 --clients 6 --block-time 2");
    assert!(["datagrams_lost", "datagrams_cut"].iter().all(|name| report["figures"][name].as_u64() > Some(0)));
}

#[test]
fn reorg() {
    holds("reorg --clients 2");
}

#[test]
fn year() {
    assert_eq!(holds("year")["rows"].as_array().unwrap().len(), 2);
}

#[test]
fn beacon() {
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("beacon.html");
    let report = holds(&format!("beacon --report {}", page.display()));
    assert!(report["figures"]["forged_heads_refused"].as_u64() >= Some(6), "{report}");
    let page = std::fs::read_to_string(page).unwrap();
    assert!(page.contains("<td>most nodes forge heads<td>") && page.contains("<svg"), "{page}");
}

#[test]
fn a_report_that_cannot_be_written_is_refused_before_the_run() {
    let folder = tempfile::tempdir().unwrap();
    for (path, words) in [(folder.path().to_owned(), "not a folder"), (folder.path().join("a/b.html"), "not found")] {
        let output =
            Command::new(env!("CARGO_BIN_EXE_parp-sim")).args(["run", "lies", "--report"]).arg(path).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && output.stdout.is_empty() && error.contains(words), "{error}");
    }
}

#[test]
fn audience() {
    holds("audience --clients 60 --block-time 2");
}

#[test]
fn registry() {
    holds("registry --nodes 1000");
}

#[test]
fn history() {
    assert_eq!(holds("history --blocks 20000")["checks"].as_array().unwrap().len(), 3);
}

#[test]
fn full() {
    if crate::geth::program().is_none() {
        return;
    }
    // Times and memory are for a release build on a quiet machine to say.
    let report = run("full");
    let checks = report["checks"].as_array().unwrap();
    let is_measured =
        |check: &Value| ["in time", "MB"].iter().any(|end| check["name"].as_str().unwrap().ends_with(end));
    assert!(checks.len() == 9 && checks.iter().all(|check| check["ok"] == true || is_measured(check)), "{checks:#?}");
}

#[test]
fn internet() {
    let report = run("internet");
    let checks = report["checks"].as_array().unwrap();
    if let Some(needs) = checks[0]["detail"].as_str().filter(|detail| detail.starts_with("this scenario needs")) {
        // The harness would swallow `eprintln!` in a test that passes.
        return writeln!(std::io::stderr(), "SKIPPED scenarios::internet: {needs}").unwrap();
    }
    // What depends on time is for a run on a quiet machine to say.
    let is_timed =
        |check: &Value| ["in time", "bought once"].iter().any(|end| check["name"].as_str().unwrap().ends_with(end));
    assert!(checks.len() == 8 && checks.iter().all(|check| check["ok"] == true || is_timed(check)), "{checks:#?}");
}
