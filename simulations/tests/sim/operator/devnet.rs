//! `parp-sim devnet`.

use alloy_primitives::Address;
use anyhow::{Context, Result};
use parp_core::units::GWEI;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use parp_sim::anvil::{Anvil, funded_key};
use parp_sim::ports::reserve_port;
use serde_json::Value;

use crate::program::Folder;

#[tokio::test(flavor = "multi_thread")]
async fn it_starts_serves_and_settles_on_sigterm() -> Result<()> {
    // With a chain that outlives the devnet, the test can see what it leaves.
    let folder = Folder::new()?;
    let anvil = Anvil::start(&[]).await?;
    let line = format!("parp-sim devnet --dir net --nodes 3 --chain-rpc {}", anvil.url());
    // The user's settings for other programs must not reach its children.
    let mut devnet = folder.start(&format!("PARP_PRICE_OF=account=7gwei {line} --port {}", reserve_port()?))?;
    assert!(devnet.says("Verified read:").await?.ends_with("cost 1 gwei"));
    devnet.says("Ctrl-C").await?;
    folder.fails(&format!("{line} --port {}", reserve_port()?), 4, &["another devnet", "--dir"]).await?;

    let description: Value = serde_json::from_slice(&std::fs::read(folder.path("net/devnet.json"))?)?;
    let text = |name: &str| description[name].as_str().with_context(|| format!("no {name}"));
    let (chain, endpoint) = (Backend::new(anvil.url())?, Backend::new(text("rpc")?)?);
    let (channels, account): (Address, _) = (text("channels")?.parse()?, funded_key().address());
    assert_eq!(endpoint.balance(account).await?, chain.balance(account).await?);
    assert!(chain.balance(channels).await? > GWEI);

    let ended = devnet.terminate().await?;
    assert!(ended.code == Some(0) && ended.stdout.contains("Settled:        3 channels"), "{ended:?}");
    assert_eq!(chain.balance(channels).await?, 0);
    assert!(endpoint.chain_id().await.is_err());
    Ok(())
}
