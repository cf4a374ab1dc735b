//! Tricks that take money without a false answer. Each has a world of its own, and ends in what its victim has lost.

mod on_clients;
mod on_nodes;

use anyhow::{Context, Result};
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use parp_core::channel::Parties;
use parp_core::units::format_wei;
use serde_json::json;

use super::Options;
use crate::report::Recorder;
use crate::world::{SimClient, World};

/// What a trick has cost its victim, and the most that it may.
struct Loss {
    lost: u128,
    allowed: u128,
    unit: Unit,
}

#[derive(Clone, Copy)]
enum Unit {
    Wei,
    Gas,
    BackendCalls,
}

impl Unit {
    fn show(self, amount: u128) -> String {
        match self {
            Self::Wei => format_wei(amount),
            Self::Gas => format!("{amount} gas"),
            Self::BackendCalls => format!("{amount} backend calls"),
        }
    }
}

struct Trick {
    story: &'static str,
    nodes: usize,
    /// It gets a world whose nodes are staked and do not run yet.
    play: fn(World) -> LocalBoxFuture<'static, Result<Loss>>,
}

macro_rules! tricks {
    ($($play:path, $nodes:literal: $story:literal,)*) => {
        [$(Trick { story: $story, nodes: $nodes, play: |world| $play(world).boxed_local() }),*]
    };
}

const TRICKS: [Trick; 13] = tricks! {
    on_clients::swapped_advert, 3: "a node swaps its advert for a dear one before the handshake",
    on_clients::redeemed_refusals, 3: "nodes only refuse, and redeem the vouchers, while the client is killed",
    on_clients::hidden_transactions, 3: "the cheapest node denies every transaction",
    on_clients::failing_transactions, 1: "a node quotes falsely, and has each opening fail",
    on_clients::padded_proofs, 3: "liars pad their proofs",
    on_clients::short_outages, 3: "the nodes' backend is away twice, briefly",
    on_nodes::reports_that_cannot_pay, 3: "a staker reports itself, to burn the witnesses' gas",
    on_nodes::no_gas_to_dispute, 1: "a client buys from a node that has no gas",
    on_nodes::petty_stale_close, 1: "a client closes below a debt that is not worth its gas",
    on_nodes::refused_requests, 1: "a client sends 1,000 requests that are refused as pruned",
    on_nodes::free_execution, 1: "a stranger has its code run through free quotes and relays",
    on_nodes::expired_consent, 1: "a client binds with an expired, cheaper consent",
    on_nodes::free_accounts, 1: "one address asks for free proofs of many accounts",
};

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let mut audits = Vec::new();
    for Trick { story, nodes, play } in TRICKS {
        recorder.fault(story);
        let own = Recorder::new("greed", options.seed);
        match play(World::staked(&own, nodes, options.seed).await?).await {
            Ok(Loss { lost, allowed, unit }) => {
                recorder.check(story, lost <= allowed, format_args!("it took {}", unit.show(lost)));
                let [lost, allowed] = [lost, allowed].map(|amount| json!(unit.show(amount)));
                recorder.row([("trick", json!(story)), ("victim_lost", lost), ("allowed", allowed)]);
            }
            Err(error) => recorder.check(story, false, format_args!("{error:#}")),
        }
        audits.extend(own.report().checks.into_iter().map(|check| (story, check)));
    }
    let broken = audits.iter().filter(|(_, check)| !check.ok);
    let broken = Vec::from_iter(broken.map(|(story, check)| format!("{story}: {}: {}", check.name, check.detail)));
    recorder.check_none("the promises hold", &broken, format_args!("in {} checks", audits.len()));
    Ok(())
}

/// A client that has paid for a read on its one channel.
async fn customer(world: &World) -> Result<(SimClient, Parties)> {
    let client = world.bonded_client(|config| config.channels = 1).await?;
    client.read_something_new().await?;
    let parties = world.parties(client.busiest()?.id.context("a bonded channel has no id")?).await?;
    Ok((client, parties))
}
