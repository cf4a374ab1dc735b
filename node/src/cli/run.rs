//! `parp-node run`.

use std::convert::Infallible;
use std::future::pending;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use futures::FutureExt;
use futures::future::FusedFuture;
use parp_core::internals::prices::Prices;
use parp_core::units::parse_wei;
use parp_host::{Failure, Signals, waiting_for};
use parp_net::{Inbox, Multiaddr, RelayLimits, parse_peer};

use super::args::{BeaconArgs, NodeArgs, parse_time};
use crate::config::DEFAULT_LOG_WINDOW;
use crate::doctor::{self, Finding, Verdict};
use crate::node::Mode;
use crate::page::Page;
use crate::{CertificateFiles, Config, Node};

/// What stands before each of the node's addresses on standard output.
pub const LISTENING: &str = "listening on ";
/// What stands before the URL of the status page on standard output.
pub const STATUS_PAGE: &str = "status page at ";

#[derive(Args)]
pub(super) struct Run {
    #[command(flatten)]
    node: NodeArgs,
    #[command(flatten)]
    beacon: BeaconArgs,
    /// How often to ask the backend for its head
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = parse_time)]
    poll_interval: Duration,
    /// How many blocks to index for wide searches for logs. On mainnet each takes under 3 KB. 0 turns that off
    #[arg(long, value_name = "BLOCKS", default_value_t = DEFAULT_LOG_WINDOW)]
    log_window: u64,
    /// The port on 127.0.0.1 of the status page, /metrics and /health. With 0 the system picks one
    #[arg(long, value_name = "PORT", default_value_t = 9597)]
    pub(super) status_port: u16,
    #[command(flatten)]
    swarm: SwarmArgs,
    #[command(flatten)]
    terms: TermsArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Swarm")]
struct SwarmArgs {
    /// An address to accept connections on. Repeatable [default: QUIC and TCP on port 9595, and for browsers a
    /// WebSocket on port 9596: on 127.0.0.1, or with --tls-cert on every interface]
    #[arg(long, value_name = "MULTIADDR", value_parser = parse_peer)]
    listen: Vec<Multiaddr>,
    /// A PEM file with the certificate chain for browsers. It is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// A PEM file with that certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// An address to advertise in place of those that the node finds. A WebSocket's replaces only WebSockets. Repeatable
    #[arg(long, value_name = "MULTIADDR", value_parser = parse_peer)]
    external_address: Vec<Multiaddr>,
    /// A peer to start from, beside those in the network file. Repeatable
    #[arg(long, value_name = "MULTIADDR", value_parser = parse_peer)]
    peer: Vec<Multiaddr>,
    /// How many sessions to carry at once for nodes that cannot be dialled. 0 makes this node no relay
    #[arg(long, value_name = "N", default_value_t = RelayLimits::default().circuits)]
    relay_circuits: usize,
    /// The megabytes after which such a session is cut
    #[arg(long, value_name = "N", default_value_t = RelayLimits::default().megabytes_per_circuit)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    relay_megabytes: u32,
}

#[derive(Args)]
#[command(next_help_heading = "Terms")]
struct TermsArgs {
    /// The price of an account read. Other calls cost 1 to 10 times as much
    #[arg(long, value_name = "AMOUNT", default_value = "1gwei", value_parser = parse_price)]
    price: u64,
    /// The price of one kind of call, as in receipts=20gwei. Repeatable
    #[arg(long, value_name = "KIND=AMOUNT", value_parser = parse_price_of)]
    price_of: Vec<(String, u64)>,
    /// The smallest budget of a channel
    #[arg(long, value_name = "AMOUNT", default_value = "0.0001ether", value_parser = parse_wei)]
    min_budget: u128,
    /// Take on budgets up to this multiple of the stake, in all
    #[arg(long, value_name = "N", default_value_t = 10)]
    stake_multiple: u32,
    /// The most gas to lose in a UTC day on reports of fraud that fail
    #[arg(long, value_name = "AMOUNT", default_value = "0.025ether", value_parser = parse_wei)]
    witness_budget: u128,
}

impl Run {
    pub(super) async fn execute(self, intercept: impl FnOnce(&Config, Inbox) -> Inbox) -> Result<(), Failure> {
        let status_port = self.status_port;
        // Before the signals are caught, so that Ctrl-C ends a prompt for the password.
        let config = self.config()?;
        let mut signals = Signals::catch()?;
        tokio::select! {
            outcome = serve(config, status_port, intercept) => outcome,
            () = signals.next() => Ok(()),
        }
    }

    pub(super) fn config(self) -> Result<Config, Failure> {
        let with = |prices: Prices, (kind, wei): &(String, u64)| prices.with(kind, *wei).unwrap_or(prices);
        let certificate =
            self.swarm.tls_cert.zip(self.swarm.tls_key).map(|(chain, key)| CertificateFiles::new(chain, key));
        Ok(Config {
            beacon: self.beacon.api()?,
            log_window_blocks: self.log_window,
            listen: if self.swarm.listen.is_empty() {
                usual_addresses(certificate.is_some())
            } else {
                self.swarm.listen
            },
            certificate,
            external_addresses: self.swarm.external_address,
            peers: self.swarm.peer,
            relay_circuits: self.swarm.relay_circuits,
            relay_circuit_megabytes: self.swarm.relay_megabytes,
            prices: self.terms.price_of.iter().fold(Prices::at_level(self.terms.price), with),
            min_budget_wei: self.terms.min_budget,
            stake_multiple: self.terms.stake_multiple,
            witness_budget_wei: self.terms.witness_budget,
            poll_interval: self.poll_interval,
            ..self.node.config()?
        })
    }
}

fn usual_addresses(has_certificate: bool) -> Vec<Multiaddr> {
    let for_programs =
        ["/ip4/0.0.0.0/udp/9595/quic-v1", "/ip4/0.0.0.0/tcp/9595", "/ip6/::/udp/9595/quic-v1", "/ip6/::/tcp/9595"];
    let for_browsers: &[&str] = match has_certificate {
        true => &["/ip4/0.0.0.0/tcp/9596/tls/ws", "/ip6/::/tcp/9596/tls/ws"],
        false => &["/ip4/127.0.0.1/tcp/9596/ws"],
    };
    for_programs.iter().chain(for_browsers).filter_map(|address| address.parse().ok()).collect()
}

async fn serve(
    config: Config,
    status_port: u16,
    intercept: impl FnOnce(&Config, Inbox) -> Inbox,
) -> Result<(), Failure> {
    let mut checks = std::pin::pin!(warn_of_faults(&config).fuse());
    let start =
        waiting_for("the backend", Node::open(config.clone(), Mode::Serving, |inbox, _| intercept(&config, inbox)));
    // Channels must be guarded, so the start waits for no check. If it fails, they tell which flag mends it.
    let started = tokio::select! {
        started = start => started,
        never = checks.as_mut().then(|()| pending::<Infallible>()) => match never {},
    };
    if started.is_err() && !checks.is_terminated() {
        checks.as_mut().await;
    }
    let mut node = started?;
    let page = Page::bind(&node, &config.data_dir, status_port).await?;
    let status = node.status();
    tracing::info!(
        node = %status.address,
        backend = ?config.backend,
        head = status.head.number,
        channels = status.channels.len(),
        "started"
    );
    // A node serves on when nobody reads its output.
    let _ = writeln!(io::stdout(), "{STATUS_PAGE}http://{}", page.address());
    for address in node.addresses() {
        let _ = writeln!(io::stdout(), "{LISTENING}{address}");
    }
    tokio::select! {
        error = node.failure() => Err(error.into()),
        never = page.serve() => match never {},
        never = checks.then(|()| pending::<Infallible>()) => match never {},
    }
}

/// The checks of `doctor`. A port that is in use stops the start by itself.
async fn warn_of_faults(config: &Config) {
    for Finding { subject, verdict, text, .. } in doctor::examine(config).await {
        if verdict != Verdict::Ok && !subject.is_watched() {
            tracing::warn!(check = ?subject, "{text}");
        }
    }
}

fn parse_price(text: &str) -> Result<u64, Failure> {
    Ok(parse_wei(text)?.try_into().map_err(|_| "a price must be below 18 ether")?)
}

fn parse_price_of(text: &str) -> Result<(String, u64), Failure> {
    match text.split_once('=').map(|(kind, amount)| (kind.trim().to_lowercase(), amount)) {
        Some((kind, amount)) if Prices::kinds().any(|known| known == kind) => Ok((kind, parse_price(amount)?)),
        _ => Err(format!("write KIND=AMOUNT, where KIND is one of {}", Prices::kinds().collect::<Vec<_>>().join(", "))
            .into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_price_needs_its_kind_and_its_unit() {
        assert_eq!(parse_price_of("Receipts=7 wei").unwrap(), ("receipts".into(), 7));
        assert!(
            ["receipts", "logs=1wei", "code=1", "code=20ether"].into_iter().all(|text| parse_price_of(text).is_err())
        );
    }
}
