//! A registry far larger than the nodes that run: what it costs a newcomer, and a client that starts again.

use alloy_primitives::{Address, B256, U256, keccak256};
use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use parp_client::internals::ClientParts;
use parp_core::internals::network::NetworkDetails;
use parp_node::internals::BackendReads;
use serde_json::json;
use tokio::time::Instant;

use super::Options;
use crate::measure::{Traffic, rounded};
use crate::report::Recorder;
use crate::world::{SimClient, World};

const RUNNING: usize = 3;
/// A start from the store needs heads, accounts and channels, and nothing that grows with the registry.
const RESTART_REQUESTS: u64 = 60;

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let stakes = options.nodes.unwrap_or(10_000).max(1_000);
    let mut world = World::staked(&recorder, RUNNING, options.seed).await?;
    plant(&world, stakes).await?;
    recorder.event(format_args!("the registry has {stakes} stakes"));
    world.start_nodes().await?;

    let mut client = world.new_client().await?;
    let entries = |client: &SimClient| {
        anyhow::Ok(client.get()?.net().directory().registry().map_or(0, |registry| registry.entries().len()))
    };
    let began = Instant::now();
    client.start().await?;
    client.until_served().await?;
    recorder.figure("newcomer_first_read_s", rounded(began.elapsed().as_secs_f64()));
    let proven = entries(&client)?;
    recorder.check("a newcomer's first read waits only for a sample", proven < 200, format_args!("{proven} entries"));
    while entries(&client)? < stakes {
        let heard = Traffic::of(client.get()?.net()).requests;
        let goes_on = || async {
            Ok((entries(&client)? == stakes || Traffic::of(client.get()?.net()).requests > heard).then_some(()))
        };
        crate::wait::until("the proof of the registry goes on", goes_on).await?;
        anyhow::ensure!(began.elapsed() < 10 * crate::wait::PATIENCE, "the registry was never proven");
    }
    recorder.figure("whole_registry_s", rounded(began.elapsed().as_secs_f64()));
    client.until_bonded().await?;
    client.stop().await?;

    let began = Instant::now();
    client.start().await?;
    client.until_served().await?;
    recorder.figure("restart_first_read_s", rounded(began.elapsed().as_secs_f64()));
    let requests = Traffic::of(client.get()?.net()).requests;
    let is_cheap = entries(&client)? == stakes && requests < RESTART_REQUESTS;
    recorder.check("a restart has the whole registry from the store", is_cheap, format_args!("{requests} messages"));
    client.retire().await
}

/// Writes entries of one wei each into the deposit module's storage, as `register` would.
async fn plant(world: &World, stakes: usize) -> Result<()> {
    let deposits = world.testbed.network.deployment().deposits();
    let word = |number: usize| B256::from(U256::from(number));
    let slot = |key: B256, map: usize| keccak256([key, word(map)].concat());
    let totals: U256 = world.testbed.backend.request("eth_getStorageAt", json!([deposits, word(1), "latest"])).await?;
    let entries = (RUNNING..stakes).flat_map(|index| {
        let node = Address::from_word(keccak256(word(index))).into_word();
        [(slot(word(index), 2), node), (slot(node, 3), B256::from(U256::ONE << 160) | node)]
    });
    let writes = entries.chain([(word(1), B256::from(totals + U256::from(stakes - RUNNING)))]);
    let write = |(slot, value)| world.command("anvil_setStorageAt", json!([deposits, slot, value]));
    stream::iter(writes).map(write).buffer_unordered(16).try_collect::<()>().await?;
    world.mine().await
}
