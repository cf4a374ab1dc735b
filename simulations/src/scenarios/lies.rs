//! Each kind of lie gets a new liar and a new client. Then a lie is told while witnesses fail.

use std::collections::VecDeque;
use std::sync::Arc;

use alloy_primitives::{Address, U256};
use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use parp_core::channel::Status;
use parp_core::internals::call::Call;
use parp_core::units::format_wei;
use parp_node::internals::NodeParts;
use serde_json::{Value, json};

use super::Options;
use crate::liar::{Lie, List, Trie};
use crate::report::Recorder;
use crate::testbed::STAKE;
use crate::world::{BadWitness, Sample, SimClient, Slash, World, until, until_true};

/// Far below the honest nodes' price, so that the liar is asked first.
const BAIT: u64 = 1;
/// So many have a log that a search is bonded.
const LOGGING_BLOCKS: usize = 65;
const THIEF: Address = Address::repeat_byte(0x7e);

/// What makes reporting hard.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Hardship {
    None,
    /// The first witness does this.
    Witness(BadWitness),
    /// Every witness stalls until the client has crashed.
    Restart,
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let mut world = World::running(&recorder, options.nodes.unwrap_or(3).max(3), options.seed).await?;
    let sample = world.sample().await?;
    let witnesses = [BadWitness::Silent, BadWitness::InLeague, BadWitness::Copying(THIEF)];
    let hard = witnesses.map(|how| (Lie::OtherValue(Trie::Account), Hardship::Witness(how)));
    let restarts = [Lie::OtherValue(Trie::Storage), Lie::HiddenLog].map(|lie| (lie, Hardship::Restart));

    let mut faults = Vec::new();
    let plain = Lie::all().into_iter().chain(Lie::IN_SUBCLAIMS).map(|lie| (lie, Hardship::None));
    for (lie, hardship) in plain.chain(hard).chain(restarts) {
        let fault =
            tell(&mut world, sample, lie, hardship).await.with_context(|| format!("{lie:?} with {hardship:?}"))?;
        faults.extend(fault.map(|fault| format!("{lie:?}: {fault}")));
    }
    for _ in 0..LOGGING_BLOCKS {
        world.testbed.funder.send(Some(sample.contract), 0, Default::default()).await?;
    }
    for lie in [Lie::UnmarkedBlock, Lie::ForgedHash] {
        let fault = tell(&mut world, sample, lie, Hardship::None).await.with_context(|| format!("{lie:?}"))?;
        faults.extend(fault.map(|fault| format!("{lie:?}: {fault}")));
    }
    mark_every_block(&mut world, sample).await?;
    recorder.check_none("each stake is shared by the rules", &faults, "20% client, 10% witness, 20% nodes, 50% burnt");
    world.audit().await
}

/// Returns what is wrong with the slash, if anything.
async fn tell(world: &mut World, sample: Sample, lie: Lie, hardship: Hardship) -> Result<Option<&'static str>> {
    if lie == Lie::FalseHop {
        // Nearer blocks are reached by their headers.
        world.command("anvil_mine", json!([128])).await?;
    }
    let script = Arc::new(Mutex::new(match hardship {
        Hardship::None => VecDeque::new(),
        Hardship::Witness(how) => [how].into(),
        Hardship::Restart => [BadWitness::InLeague; 100].into(),
    }));
    world.nodes.iter().for_each(|node| node.conduct.witness_by(script.clone()));
    let index = world.add_node(STAKE, BAIT).await?;
    let liar = world.nodes[index].address();
    world.nodes[index].liar.tell([lie]);
    let mut client = client_of(world, liar).await?;
    let channel = client.bonded()?.into_iter().find(|channel| channel.node == liar).and_then(|channel| channel.id);

    if lie.concerns(&Call::Receipt(0)) {
        // A client asks for single receipts once it knows the place.
        client.read("eth_getTransactionByHash", json!([sample.transaction])).await?;
    }
    let (method, params) = question(lie, sample);
    if method == "eth_getLogs" {
        world.until_indexed().await?;
    }
    let correct = client.read(method, params).await?;
    // A slow liar may be overtaken by an honest node, and is judged all the same.
    client.until("the verdict is Fraud", |status| status.verdicts.fraud > 0).await?;
    if hardship == Hardship::Restart {
        until_true("a witness has stalled", || script.lock().len() < 100).await?;
        client.crash();
        ensure!(world.slash_of(liar).await?.is_none(), "the liar was slashed before the restart");
        script.lock().clear();
        client.start().await?;
    }
    let slash = until("the liar is slashed", || world.slash_of(liar)).await?;
    ensure!(script.lock().is_empty(), "the bad witness was never asked");

    let closed = |state: &parp_core::channel::State| state.status == Status::Closed;
    let settled =
        world.until_channel("the budget is back", channel.context("no channel with the liar")?, closed).await?;
    until_dropped(world, &client, index).await?;
    world.nodes[index].crash();
    client.retire().await?;
    record(&world.recorder, lie, hardship, correct, &slash, settled.budget - settled.paid);
    Ok(fault_of(world, &client, &slash))
}

/// It cannot be slashed for that, and loses its channel.
async fn mark_every_block(world: &mut World, sample: Sample) -> Result<()> {
    let index = world.add_node(STAKE, BAIT).await?;
    let node = world.nodes[index].address();
    world.nodes[index].liar.tell([Lie::MarksAll]);
    let mut client = client_of(world, node).await?;
    world.until_indexed().await?;
    let (method, params) = question(Lie::MarksAll, sample);
    let correct = client.read(method, params).await?;
    let is_dropped =
        client.bonded()?.iter().all(|channel| channel.node != node) && client.status()?.verdicts.fraud == 0;
    world.recorder.check("a node that marks every block is dropped", correct && is_dropped, "and keeps its stake");
    client.retire().await
}

/// A client that chooses once the swarm knows the liar.
async fn client_of(world: &World, liar: Address) -> Result<SimClient> {
    let entrance = world.nodes[0].get()?.net().directory();
    until_true("the liar has advertised", || entrance.advert(liar).is_some()).await?;
    let client = world.bonded_client(|config| config.channels = 2).await?;
    client.until_synced().await?;
    Ok(client)
}

/// A method that the client answers with the kind of call that the lie is about.
fn question(lie: Lie, Sample { contract, block_hash, transaction }: Sample) -> (&'static str, Value) {
    match lie {
        Lie::BrokenProof(trie) | Lie::OtherKey(trie) | Lie::OtherValue(trie) | Lie::FalseAbsence(trie) => match trie {
            Trie::Account => ("eth_getTransactionCount", json!([contract, "latest"])),
            Trie::Storage => ("eth_getStorageAt", json!([contract, "0x0", "latest"])),
            Trie::Transaction => ("eth_getTransactionByBlockHashAndIndex", json!([block_hash, "0x0"])),
            Trie::Receipt => ("eth_getTransactionReceipt", json!([transaction])),
        },
        Lie::Dropped(list) | Lie::Added(list) | Lie::Changed(list) => match list {
            List::Transactions => ("eth_getBlockByHash", json!([block_hash, true])),
            List::Receipts => ("eth_getBlockReceipts", json!([block_hash])),
        },
        Lie::HiddenLog => ("eth_getLogs", json!([{ "blockHash": block_hash }])),
        Lie::HintedValue => {
            // It returns slot 0.
            let code = json!({ contract.to_string(): { "code": "0x5f545f5260205ff3" } });
            ("eth_call", json!([{ "to": contract }, "latest", code]))
        }
        Lie::FoundTransaction => ("eth_getTransactionByHash", json!([transaction])),
        Lie::FoundReceipts => ("eth_getTransactionReceipt", json!([transaction])),
        Lie::FalseHop => ("eth_getBlockTransactionCountByHash", json!([block_hash])),
        Lie::UnmarkedBlock | Lie::ForgedHash | Lie::InventedBlock | Lie::MarksAll => {
            ("eth_getLogs", json!([{ "address": contract, "fromBlock": "0x0" }]))
        }
        Lie::WrongCode => ("eth_getCode", json!([contract, "latest"])),
        Lie::Amount | Lie::StaleBlock | Lie::Padded { .. } => ("eth_getBalance", json!([contract, "latest"])),
    }
}

async fn until_dropped(world: &World, client: &SimClient, index: usize) -> Result<()> {
    let liar = world.nodes[index].address();
    let peer = world.nodes[index].get()?.net().peer();
    client.until("the client forgets the liar", |status| status.nodes.iter().all(|node| node.address != liar)).await?;
    for net in world.nodes.iter().filter_map(|node| Some(node.get().ok()?.net())) {
        let dropped = || async {
            Ok((!net.routing_table().await.contains(&peer) && net.directory().advert(liar).is_none()).then_some(()))
        };
        until("every node drops the liar", dropped).await?;
    }
    Ok(())
}

fn fault_of(world: &World, client: &SimClient, Slash { event, .. }: &Slash) -> Option<&'static str> {
    let shares = [event.toClient, event.toWitness, event.toNodes, event.burnt];
    if event.client != client.address() {
        Some("another client was paid")
    } else if event.witness == event.node || world.index_of(event.witness).is_err() {
        Some("the witness's share went astray")
    } else {
        (shares != [20, 10, 20, 50].map(|percent| U256::from(STAKE / 100 * percent))).then_some("the shares are wrong")
    }
}

fn record(recorder: &Recorder, lie: Lie, hardship: Hardship, correct: bool, slash: &Slash, refund: u128) {
    let wei = |amount: U256| json!(format_wei(amount.saturating_to()));
    let hardship = match hardship {
        Hardship::None => "",
        Hardship::Witness(BadWitness::Silent) => ", silent witness",
        Hardship::Witness(BadWitness::InLeague) => ", witness in league",
        Hardship::Witness(BadWitness::Copying(_)) => ", copying witness",
        Hardship::Restart => ", client restarts",
    };
    recorder.event(format_args!("{lie:?}{hardship}: slashed"));
    recorder.row([
        ("lie", json!(format!("{lie:?}{hardship}"))),
        ("answer_correct", json!(correct)),
        ("liar_slashed", json!(true)),
        ("client", wei(slash.event.toClient)),
        ("witness", wei(slash.event.toWitness)),
        ("nodes", wei(slash.event.toNodes)),
        ("burnt", wei(slash.event.burnt)),
        ("budget_back", json!(format_wei(refund))),
        ("gas", json!(slash.gas)),
    ]);
}
