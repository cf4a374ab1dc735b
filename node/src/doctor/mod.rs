//! Tries all that a node depends on, and says for each fault what mends it.

mod backend;
mod beacon;
mod machine;

use std::fmt::Display;

use parp_core::internals::fork_warning::ForkWarning;
use parp_host::Exit;
use parp_net::runtime::now_secs;
use serde::Serialize;

pub(crate) use self::machine::ports;
use crate::certificate::Served;
use crate::{Config, forks};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Subject {
    Backend,
    Proofs,
    History,
    Beacon,
    Forks,
    Clock,
    Ports,
    Certificate,
    Gas,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Verdict {
    Ok,
    /// The node can earn, and something limits it or will.
    Warning,
    Fault,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Finding {
    pub(crate) subject: Subject,
    pub(crate) verdict: Verdict,
    pub(crate) text: String,
    /// What a fault ends `doctor` with.
    #[serde(skip)]
    pub(crate) exit: Option<Exit>,
}

impl Subject {
    /// Whether a running node goes on watching it, and warns by itself.
    pub(crate) fn is_watched(self) -> bool {
        matches!(self, Self::Proofs | Self::Forks | Self::Certificate | Self::Gas)
    }

    pub(crate) fn ok(self, text: impl Display) -> Finding {
        Finding { subject: self, verdict: Verdict::Ok, text: text.to_string(), exit: None }
    }

    fn warning(self, text: impl Display) -> Finding {
        Finding { verdict: Verdict::Warning, ..self.ok(text) }
    }

    fn fault(self, exit: Exit, text: impl Display) -> Finding {
        Finding { verdict: Verdict::Fault, exit: Some(exit), ..self.ok(text) }
    }
}

/// All but the [`ports`], which a node that starts is about to take. It changes nothing, and sends no transaction.
pub(crate) async fn examine(config: &Config) -> Vec<Finding> {
    let (backend, beacon, forks, clock) =
        tokio::join!(backend::examine(config), beacon::examine(config), next_fork(config), machine::clock(config));
    backend.into_iter().chain(beacon).chain(forks).chain(clock).chain(certificate(config)).collect()
}

fn certificate(config: &Config) -> Option<Finding> {
    Some(match Served::load(config.certificate.as_ref(), &config.listen).transpose()? {
        Ok(_) => Subject::Certificate.ok("it can be read, and its key fits"),
        Err(error) => Subject::Certificate.fault(Exit::Input, error),
    })
}

async fn next_fork(config: &Config) -> Option<Finding> {
    let scheduled = forks::scheduled(&config.network, &config.backend, config.beacon.as_ref()).await.ok()?;
    Some(match ForkWarning::of(&config.network, &scheduled, now_secs()) {
        Some(warning) if warning.has_begun() => Subject::Forks.fault(Exit::Failed, warning),
        Some(warning) => Subject::Forks.warning(warning),
        None => Subject::Forks.ok("none is scheduled that this release cannot follow"),
    })
}
