//! Each scenario at a small size, through the program.

use std::process::Command;

use parking_lot::Mutex;
use serde_json::Value;

/// Each fills two cores by itself.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

/// Runs `parp-sim run ARGS --json`, and returns the report of a run in which everything held.
fn holds(args: &str) -> Value {
    let _turn = ONE_AT_A_TIME.lock();
    let mut command = Command::new(env!("CARGO_BIN_EXE_parp-sim"));
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    let output = command.arg("run").args(args.split(' ')).arg("--json").output().expect("the program starts");
    let (report, progress) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_str(&report).unwrap_or_else(|error| panic!("{error}\n{progress}"));
    assert!(output.status.success() && report["ok"] == true, "{progress}\n{:#}", report["checks"]);
    report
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
    let (figures, rows) = (&report["figures"], report["rows"].as_array().unwrap());
    assert!(figures["passed_to_the_letter"].as_u64() >= Some(108), "{figures}");
    assert_eq!(figures["cases"], figures["passed_to_the_letter"].as_u64().unwrap() + rows.len() as u64);
}

#[test]
fn dispute() {
    holds("dispute");
}
