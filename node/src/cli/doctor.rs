//! `parp-node doctor`.

use clap::Args;
use parp_host::{Failure, waiting_for};
use serde_json::json;

use super::Output;
use super::output::Lines;
use super::run::Run;
use crate::control::{Order, Remote};
use crate::doctor::{self, Finding, Subject, Verdict};

#[derive(Args)]
pub(super) struct Doctor {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    run: Run,
}

impl Doctor {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let status_port = self.run.status_port;
        let config = self.run.config()?;
        let mut findings = waiting_for("the backend and the beacon node", doctor::examine(&config)).await;
        let is_running = match Remote::of(&config.data_dir)? {
            Some(remote) => remote.order(Order::Status).await?.is_some(),
            None => false,
        };
        if is_running {
            findings.push(Subject::Ports.ok("the running node has them"));
        } else {
            findings.extend(doctor::ports(&config.listen, status_port));
        }

        let line = |lines: Lines, Finding { subject, verdict, text, .. }: &Finding| {
            let verdict = match verdict {
                Verdict::Ok => "ok",
                Verdict::Warning => "WARNING",
                Verdict::Fault => "FAULT",
            };
            lines.with(&format!("{subject:?}"), format_args!("{verdict:9}{text}"))
        };
        let first_fault = findings.iter().find_map(|finding| Some((finding.exit?, &finding.text)));
        let json = json!({ "ok": first_fault.is_none(), "findings": findings });
        self.output.print(json, findings.iter().fold(Lines::default(), line))?;
        first_fault.map_or(Ok(()), |(exit, text)| Err(exit.because(text.as_str())))
    }
}
