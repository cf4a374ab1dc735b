//! The frame of a program: logs, progress, signals and the exit code.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use tokio::time::{Instant, interval_at};
use tracing_subscriber::EnvFilter;

use crate::{Exit, Failure};

/// A wait is worth a word once it has lasted this long, and then again and again.
const FIRST_PROGRESS: Duration = Duration::from_secs(2);
const NEXT_PROGRESS: Duration = Duration::from_secs(15);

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
            Exit::of(&*error).into()
        }
    }
}

/// Awaits `work`. While that takes long, standard error says that the program is waiting for `what`.
pub async fn waiting_for<T>(what: &str, work: impl Future<Output = T>) -> T {
    let began = Instant::now();
    let mut work = std::pin::pin!(work);
    let mut ticks = interval_at(began + FIRST_PROGRESS, NEXT_PROGRESS);
    loop {
        tokio::select! {
            outcome = &mut work => return outcome,
            _ = ticks.tick() => drop(writeln!(io::stderr(), "waiting for {what} ({} s)", began.elapsed().as_secs())),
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
