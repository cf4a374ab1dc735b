//! A network whose heads come from the beacon chain, from its founding to a client's read.

use anyhow::{Result, bail};
use parp_core::network::Heads;
use parp_net::host::read_network;
use parp_sim::anvil::free_port;
use parp_sim::beacon::MockBeacon;
use parp_sim::world::until;

use super::{RUN, RunningClient, RunningNode, Site};

#[tokio::test(flavor = "multi_thread")]
async fn a_beacon_network_is_founded_renewed_and_read() -> Result<()> {
    let Site { folder, testbed, anvil: _anvil } = Site::new().await?;
    let (beacon, other) =
        tokio::try_join!(MockBeacon::start(testbed.backend.clone(), 0), MockBeacon::start(testbed.backend.clone(), 1))?;
    let (flag, wrong_flag) = (format!("--beacon-url {}", beacon.url), format!("--beacon-url {}", other.url));
    let renew = "parp-node checkpoint --network network.toml";
    for command in [RUN, renew] {
        folder.fails(&format!("{command} {flag}"), 2, &["stake quorum", "Leave out --beacon-url"]).await?;
    }

    std::fs::remove_file(folder.path("network.toml"))?;
    let contracts = testbed.network.deployment().fraud_proofs();
    let deploy =
        format!("parp-node deploy --config node.toml --owner-key owner.key --name ours --contracts {contracts}");
    let nobody = format!("--beacon-url http://user:secret@127.0.0.1:{}", free_port()?);
    folder.fails(&format!("{deploy} {nobody}"), 3, &["beacon node at http://127.0.0.1", "unreachable"]).await?;
    let founded = folder.json(&format!("{deploy} {flag} --max-head-age 90s")).await?;

    folder.fails(renew, 2, &["give --beacon-url"]).await?;
    folder.fails(&format!("{renew} --beacon-url ws://127.0.0.1"), 2, &["not an http"]).await?;
    for command in [RUN, renew] {
        folder.fails(&format!("{command} {wrong_flag}"), 2, &["on another chain"]).await?;
    }
    let renewed = until("a later checkpoint is written", || async {
        let slot = folder.json(&format!("{renew} {flag}")).await?["checkpoint"]["slot"].as_u64();
        Ok(slot.filter(|slot| Some(*slot) > founded["checkpoint"]["slot"].as_u64()))
    })
    .await?;
    let Heads::Beacon(settings) = read_network(&folder.path("network.toml"))?.heads else { bail!("it has a quorum") };
    assert_eq!((settings.checkpoint.slot, settings.max_age_secs.get(), &settings.chain), (renewed, 90, &beacon.spec));

    let node = RunningNode::start(&folder, &format!("{RUN} {flag}")).await?;
    RunningClient::start(&folder, &node.address).await?.read(0..2).await
}
