//! `parp serve`.

use std::convert::Infallible;
use std::io::{self, Write};
use std::mem::discriminant;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parp_core::internals::text::printable;
use parp_core::units::format_wei;
use parp_host::output::{Lines, Output};
use parp_host::{Failure, Signals};
use parp_net::{Multiaddr, parse_peer};
use serde_json::json;
use tokio::time::sleep;

use super::args::{DEFAULT_PORT, Funding, Joining};
use super::network_source::NetworkSource;
use crate::{ChannelState, ChannelStatus, Client, Config, Endpoint, EndpointConfig, Error, Status};

/// How long a problem must last to be worth a warning. Joining passes through several.
const GRACE: Duration = Duration::from_secs(3);
/// How often a wait that goes on is mentioned again.
const REMINDER: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);
const REFRESH_INTERVAL: Duration = Duration::from_secs(6 * 3_600);
const RESTART_PATIENCE: Duration = Duration::from_secs(30);
const GLANCE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(super) struct Serve {
    /// The network file, or an https URL from which it is kept fresh
    #[arg(long, value_name = "FILE")]
    network: PathBuf,
    /// The endpoint's port on 127.0.0.1. With 0, any that is free
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    /// A web page that may use the endpoint, such as `https://app.example`. Wallet extensions and localhost always may
    #[arg(long, value_name = "ORIGIN")]
    allow_origin: Vec<String>,
    /// Let other clients follow the head through this one. Repeatable
    #[arg(long, value_name = "MULTIADDR", value_parser = parse_peer)]
    listen: Vec<Multiaddr>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    joining: Joining,
    #[command(flatten)]
    funding: Funding,
}

impl Serve {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let mut source = NetworkSource::load(&self.network).await?;
        let config = Config {
            listen: self.listen.clone(),
            channels: self.funding.channels.into(),
            budget_wei: self.funding.budget_wei(),
            ..source.config(&self.joining)?
        };
        let mut signals = Signals::catch()?;
        let mut settings = EndpointConfig { port: self.port, allowed_origins: self.allow_origin.clone() };
        let mut patience = Duration::ZERO;
        let client = loop {
            let (client, endpoint) = start(source.apply_to(config.clone()), &settings, patience).await?;
            settings.port = endpoint.address().port();
            let url = format!("http://{}", endpoint.address());
            source = tokio::select! {
                Err(failure) = narrate(&client, &url, &self.output) => return Err(failure),
                never = warn_of_forks(&client) => match never {},
                newer = self.newer_network(&source, &client) => newer?,
                () = signals.next() => break client,
            };
            step("Restarting", "with the network file as it is now");
            drop(endpoint);
            client.stop().await?;
            patience = RESTART_PATIENCE;
        };
        let holds_money = |channel: &&ChannelStatus| channel.funded || channel.state == ChannelState::Unbonded;
        let open = client.status().channels.iter().filter(holds_money).count();
        client.stop().await?;
        if open > 0 {
            step("Stopped", &format!("open channels: {open}. The next run uses them, and `parp close` ends them"));
        }
        Ok(())
    }

    /// Waits until the client fails, or needs a new start for a fork or a checkpoint that its URL has brought.
    async fn newer_network(&self, source: &NetworkSource, client: &Client) -> Result<NetworkSource, Failure> {
        loop {
            let has_expired = tokio::select! {
                error = client.failure() => match error {
                    Error::CheckpointExpired { .. } if source.is_url => true,
                    error => return Err(error.into()),
                },
                () = sleep(REFRESH_INTERVAL), if source.is_url => false,
            };
            let newer = NetworkSource::load(&self.network).await?;
            let running = &source.network;
            if has_expired || (&newer.network.chain, &newer.network.heads) != (&running.chain, &running.heads) {
                return Ok(newer);
            }
        }
    }
}

/// An earlier client of this process may hold the store and the port for a moment.
async fn start(config: Config, settings: &EndpointConfig, patience: Duration) -> Result<(Client, Endpoint), Failure> {
    let began = Instant::now();
    let client = loop {
        match Client::start(config.clone()).await {
            Err(Error::Store(_) | Error::Swarm(_)) if began.elapsed() < patience => sleep(GLANCE).await,
            outcome => break outcome?,
        }
    };
    loop {
        match client.serve(settings.clone()).await {
            Err(_) if began.elapsed() < patience => sleep(GLANCE).await,
            outcome => return Ok((client, outcome?)),
        }
    }
}

fn step(label: &str, what: &str) {
    // A closed terminal is no reason to stop serving.
    let _ = write!(io::stderr(), "{}", Lines::default().with(label, what));
}

/// Tells each step until the client is ready, and from then on when it stops and starts being so.
async fn narrate(client: &Client, url: &str, output: &Output) -> Result<(), Failure> {
    let status = client.status();
    step("Wallet", &status.wallet.to_string());
    step("Status page", url);
    step("Joining", &printable(&status.network.name));
    let mut steps_told = 0;
    let mut trouble = Trouble::default();
    loop {
        let readiness = client.monitor.readiness();
        let status = client.status();
        for (label, what) in steps(&status).skip(steps_told) {
            step(label, &what);
            steps_told += 1;
        }
        match readiness {
            Ok(()) => break welcome(&status, url, output)?,
            Err(problem) => trouble.tell(problem),
        }
        sleep(GLANCE).await;
    }
    trouble = Trouble::default();
    loop {
        sleep(GLANCE).await;
        match client.monitor.readiness() {
            Ok(()) if std::mem::take(&mut trouble).told.is_some() => step("Ready", "again"),
            Ok(()) => {}
            Err(problem) => trouble.tell(problem),
        }
    }
}

/// Tells of a fork that the client cannot follow as soon as it is known, and again each day.
async fn warn_of_forks(client: &Client) -> Infallible {
    loop {
        let warnings = client.status().warnings;
        warnings.iter().for_each(|warning| step("Warning", warning));
        sleep(if warnings.is_empty() { GRACE } else { DAY }).await;
    }
}

/// The steps of a start that are done, in their order.
fn steps(status: &Status) -> impl Iterator<Item = (&'static str, String)> {
    let head = status.head.as_ref().map(|head| format!("block {}, trusted by {}", head.number, status.network.trust));
    let cheapest = status.nodes.iter().map(|node| node.price).min();
    let nodes = cheapest
        .map(|price| format!("{} with proven stake so far, from {} a read", status.nodes.len(), format_wei(price)));
    let consented =
        status.channels.iter().filter(|channel| channel.id.is_some() && channel.state != ChannelState::Idle);
    let (count, budget) = consented.fold((0, 0), |(count, budget), channel| (count + 1, budget + channel.budget));
    let channels =
        (count > 0).then(|| format!("{count} with {} in all, waiting for the chain's proof", format_wei(budget)));
    let gas = status.gas.last_transaction.map(|sent| super::gas_estimate(sent.cost, sent.base_fee));
    [("Head", head), ("Nodes", nodes), ("Channels", channels), ("Gas", gas)]
        .into_iter()
        .map_while(|(label, what)| Some((label, what?)))
}

fn welcome(status: &Status, url: &str, output: &Output) -> Result<(), Failure> {
    let network = &status.network;
    let socket = url.replacen("http", "ws", 1);
    let fields = Lines::default()
        .with("Name", format_args!("{} (PARP)", printable(&network.name)))
        .with("RPC URL", url)
        .with("WebSocket", &socket)
        .with("Chain id", network.chain_id)
        .with("Currency", "ETH");
    let json = json!({ "rpc": url, "websocket": socket, "chain_id": network.chain_id, "wallet": status.wallet });
    output.print(json, format_args!("\nReady. Add this network to your wallet:\n{fields}"))
}

/// A time in which the client cannot serve.
#[derive(Default)]
struct Trouble {
    /// Since when nothing has been said.
    quiet_since: Option<Instant>,
    told: Option<Error>,
}

impl Trouble {
    fn tell(&mut self, problem: Error) {
        match problem {
            _ if !self.is_news(&problem, Instant::now()) => {}
            Error::Unfunded { .. } => step("Funds", &format!("waiting. {problem}")),
            _ => step("Not ready", &problem.to_string()),
        }
    }

    fn is_news(&mut self, problem: &Error, now: Instant) -> bool {
        let wait = match (&self.told, problem) {
            (Some(Error::ChannelsClosed), Error::ChannelsClosed)
            | (Some(Error::ClosedElsewhere), Error::ClosedElsewhere) => Duration::MAX,
            (Some(Error::Unfunded { balance: old, .. }), Error::Unfunded { balance, .. }) if old != balance => {
                Duration::ZERO
            }
            (Some(told), _) if discriminant(told) == discriminant(problem) => REMINDER,
            (_, Error::Unfunded { .. } | Error::ChannelsClosed | Error::ClosedElsewhere) => Duration::ZERO,
            // An opening takes a block or two.
            (_, Error::NoChannel) => REMINDER,
            _ => GRACE,
        };
        let is_news = now - *self.quiet_since.get_or_insert(now) >= wait;
        if is_news {
            *self = Self { quiet_since: Some(now), told: Some(problem.clone()) };
        }
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_problem_is_told_once_it_lasts_and_again_when_it_changes() {
        let unfunded = |balance| Error::Unfunded { address: Default::default(), balance, needed: 9 };
        let mut trouble = Trouble::default();
        let began = Instant::now();
        let story = [
            (0, Error::NoHead, false),
            (3, Error::NoHead, true),
            (9, Error::NoHead, false),
            (63, Error::NoHead, true),
            (64, unfunded(0), true),
            (65, unfunded(0), false),
            (66, unfunded(1), true),
            (80, Error::NoChannel, false),
            (81, Error::ChannelsClosed, true),
            (999, Error::ChannelsClosed, false),
        ];
        for (secs, problem, is_news) in story {
            assert_eq!(trouble.is_news(&problem, began + Duration::from_secs(secs)), is_news, "at {secs} s");
        }
    }
}
