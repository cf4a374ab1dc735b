//! `parp close`.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use alloy_primitives::map::B256Map;
use parp_core::internals::text::printable;
use parp_core::units::format_wei;
use parp_host::output::{Lines, Output, span};
use parp_host::{Exit, Failure, waiting_for};
use parp_net::runtime::now_secs;
use serde_json::json;

use super::backend::Backend;
use super::direct::{self, DirectError, Step};
use super::gas_estimate;
use super::session::{Reach, Session};
use crate::endpoint::{CLOSE, order_to_close};
use crate::{ChannelStatus, Error, Status};

const GLANCE: Duration = Duration::from_millis(200);
/// How often to say what holds the client up.
const REMINDER: Duration = Duration::from_secs(15);

const WITHOUT_HEADS: &str = "`parp close --backend URL` needs no head and no peer";

#[derive(clap::Args)]
pub(super) struct Close {
    /// Close through this execution client's JSON-RPC endpoint, with no head and no peer. It takes the dispute window
    // PARP_BACKEND is the node's, and must not turn every close on its machine into a slow one.
    #[arg(long, value_name = "URL", env = "PARP_CLOSE_BACKEND")]
    backend: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

/// A channel's budget, and what its node got of it.
struct Ended {
    budget: u128,
    paid: u128,
}

impl Close {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let closed = match &self.backend {
            Some(url) => self.through_backend(url).await?,
            None => self.through_swarm().await?,
        };
        let paid: u128 = closed.iter().map(|channel| channel.paid).sum();
        let returned = closed.iter().map(|channel| channel.budget).sum::<u128>().saturating_sub(paid);
        let by_whose_word = if self.backend.is_some() { ", by the backend's word" } else { "" };
        let text = Lines::default()
            .with("Closed", format_args!("{} channels, and none is open{by_whose_word}", closed.len()))
            .with("Paid", format_args!("{} to their nodes", format_wei(paid)))
            .with("Returned", format_args!("{} to the wallet", format_wei(returned)));
        self.output
            .print(json!({ "closed": closed.len(), "paid": paid.to_string(), "returned": returned.to_string() }), text)
    }

    async fn through_backend(&self, url: &str) -> Result<Vec<Ended>, Failure> {
        let backend = Backend::new(url).map_err(|error| Exit::Input.because(error))?;
        let network =
            self.reach.network().await?.ok_or_else(|| Exit::Input.because("--backend needs --network"))?.network;
        let mut told = Vec::new();
        let tell = |step: Step| {
            if !told.contains(&step) {
                told.push(step);
                let _ = writeln!(io::stderr(), "{}", describe(step));
            }
        };
        match direct::close(&self.reach.joining.config(network)?, &backend, tell).await {
            Ok(states) => Ok(states.iter().map(|state| Ended { budget: state.budget, paid: state.paid }).collect()),
            Err(DirectError::Client(error)) => Err(error.into()),
            Err(error @ DirectError::WrongChain { .. }) => Err(Exit::Input.because(error)),
            Err(error) => Err(Exit::Unavailable.because(error)),
        }
    }

    async fn through_swarm(&self) -> Result<Vec<Ended>, Failure> {
        let session = self.reach.open().await.inspect_err(|failure| {
            if failure.downcast_ref().is_some_and(|error| !matches!(error, Error::Store(_))) {
                let _ = writeln!(io::stderr(), "note: {WITHOUT_HEADS}");
            }
        })?;
        let closed = self.close(&session).await;
        let closed = session.end(closed).await?;
        Ok(closed.iter().map(|channel| Ended { budget: channel.budget, paid: channel.collected }).collect())
    }

    /// The channels that held money, as they ended.
    async fn close(&self, session: &Session) -> Result<Vec<ChannelStatus>, Failure> {
        let before = session.status().await?;
        let order = async {
            match session {
                Session::Own(client) => Ok(client.close_channels().await?),
                Session::Served { .. } => {
                    let key = self.reach.joining.wallet.read()?;
                    if key.address() != before.wallet {
                        let cause =
                            format!("the running client has the key of {}: give that with --key", before.wallet);
                        return Err(Exit::Input.because(cause));
                    }
                    let order = order_to_close(&before.network.deployment(), &key, now_secs());
                    session.request::<bool>(CLOSE, json!(order)).await.map(drop)
                }
            }
        };
        let what = "the channels to settle. A node that is gone takes the network's dispute window, \
                    and an opening that was not mined takes ten minutes";
        let (_, closed) = tokio::try_join!(order, waiting_for(what, follow(session, before.clone())))?;
        Ok(closed)
    }
}

fn describe(step: Step) -> String {
    match step {
        Step::Closing(node) => format!("closing the channel with {node}"),
        Step::Settling(node) => format!("settling the channel with {node}"),
        Step::Paying { cost, base_fee } => format!("its gas will cost {}", gas_estimate(cost, base_fee)),
        Step::PricedOut => {
            "the base fee is above what the wallet can pay, so the transaction waits for it to fall".into()
        }
        Step::Waiting { node, until } => format!(
            "the dispute window of the channel with {node} ends in {}. Wait, or run this again then",
            span(until.saturating_sub(now_secs()))
        ),
    }
}

async fn follow(session: &Session, mut status: Status) -> Result<Vec<ChannelStatus>, Failure> {
    let mut held = B256Map::<ChannelStatus>::default();
    let usual = Error::ChannelsClosed.to_string();
    let mut noted_at = Instant::now();
    let earlier = status.gas.last_transaction;
    let mut told_fee = None;
    loop {
        if let Some(problem) = status.problem.filter(|problem| *problem != usual && noted_at.elapsed() > REMINDER) {
            let _ = writeln!(io::stderr(), "note: {}. If that lasts, {WITHOUT_HEADS}", printable(&problem));
            noted_at = Instant::now();
        }
        for (id, channel) in status.channels.into_iter().filter_map(|channel| Some((channel.id?, channel))) {
            let was = held.get(&id).map(|known| known.state);
            if was.is_some_and(|state| state != channel.state) {
                let what = if channel.funded { "closing" } else { "settled" };
                let _ = writeln!(io::stderr(), "{what} the channel with {}", channel.node);
            }
            if was.is_some() || channel.funded {
                held.insert(id, channel);
            }
        }
        let sent = status.gas.last_transaction.filter(|sent| Some(*sent) != earlier);
        if let Some(sent) = sent.filter(|sent| told_fee.is_none_or(|told: u128| sent.base_fee / 2 > told)) {
            let left =
                if told_fee.is_none() { held.len() } else { held.values().filter(|channel| channel.funded).count() };
            let _ =
                writeln!(io::stderr(), "the gas will cost {}", gas_estimate(sent.cost * left as u128, sent.base_fee));
            told_fee = Some(sent.base_fee);
        }
        if status.settled {
            return Ok(held.into_values().collect());
        }
        tokio::time::sleep(GLANCE).await;
        status = session.status().await?;
    }
}
