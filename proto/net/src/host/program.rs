//! The frame of a program: logs, signals and the exit code.

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use tracing_subscriber::EnvFilter;

/// Why a program ends without success.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Runs a program's body with logs on standard error, filtered by `PARP_LOG` or else by `default_log`.
pub fn run_program(default_log: &str, body: impl Future<Output = Result<(), Failure>>) -> ExitCode {
    let filter = EnvFilter::try_from_env("PARP_LOG").unwrap_or_else(|_| EnvFilter::new(default_log));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(io::stderr);
    logs.with_ansi(io::stderr().is_terminal()).init();

    let outcome = tokio::runtime::Runtime::new().map_err(Failure::from).and_then(|runtime| {
        let outcome = runtime.block_on(body);
        // A long computation for a caller that has gone must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// SIGINT and SIGTERM, caught from the moment that this is made.
pub struct Signals {
    #[cfg(unix)]
    streams: [tokio::signal::unix::Signal; 2],
}

impl Signals {
    /// Starts to catch them.
    pub fn catch() -> io::Result<Self> {
        #[cfg(unix)]
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self {
            #[cfg(unix)]
            streams: [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?],
        })
    }

    /// Waits for the next one.
    pub async fn next(&mut self) {
        #[cfg(unix)]
        futures::future::select_all(self.streams.iter_mut().map(|stream| Box::pin(stream.recv()))).await;
        #[cfg(not(unix))]
        let _ = tokio::signal::ctrl_c().await;
    }
}
