//! A network file that comes from a URL, whose host may turn against the user.

use alloy_primitives::Address;
use anyhow::{Context, Result};
use parp_core::internals::key::seeded_key;
use parp_core::internals::network::{Checkpoint, Heads, Network};
use parp_core::internals::quorum::{Committee, Member};
use parp_host::read_network;
use parp_net::runtime::now_secs;

use super::network;
use crate::web_host::WebHost;

const FIRST: &str = "all of the network file is taken on the word of";
const RENEWED: &str = "has taken a new one on the word";

fn with_checkpoint(network: &Network, change: impl FnOnce(&mut Checkpoint)) -> Network {
    let mut network = network.clone();
    if let Heads::StakeQuorum(quorum) = &mut network.heads {
        change(&mut quorum.checkpoint);
    }
    network
}

#[tokio::test(flavor = "multi_thread")]
async fn its_checkpoint_counts_only_once_the_stores_own_has_expired() -> Result<()> {
    let (_world, folder) = network(1).await?;
    let honest = read_network(&folder.path("network.toml"))?;
    let mut host = WebHost::start().await?;
    folder.write_key("wallet.key", &seeded_key(b"wallet"))?;
    folder.write("parp.toml", format!("network = '{}'\nkey = 'wallet.key'\nport = 0\n", host.url))?;
    let nodes = format!("{} parp nodes --config ./parp.toml", host.trust());
    // It succeeds only with a head that the true committee has signed.
    let warnings = async |flags: &str| {
        let ended = folder.run(&format!("{nodes} {flags}")).await?;
        assert_eq!(ended.code, Some(0), "{ended:?}");
        anyhow::Ok(ended.stderr)
    };

    host.folder.write("network.toml", "<html>")?;
    folder.fails(&nodes, 2, &["the network file at https://127.0.0.1", "line 1"]).await?;
    host.folder.write("network.toml", honest.to_toml())?;
    folder.fails("parp nodes --config parp.toml", 3, &["the network file at https://127.0.0.1"]).await?;
    folder.fails(&format!("{nodes} --network http://0.0.0.0:9/network.toml"), 2, &["https://"]).await?;
    assert!(warnings("").await?.contains(FIRST));
    let kept = std::fs::read_dir(folder.path("share/parp/networks"))?.next().context("nothing is kept")??.path();

    let forged = with_checkpoint(&Network { name: "renamed".into(), ..honest.clone() }, |checkpoint| {
        checkpoint.time = now_secs() + 600;
        checkpoint.committee = Committee::new(vec![Member { node: Address::repeat_byte(6), stake: 1 }]).unwrap();
    });
    host.folder.write("network.toml", forged.to_toml())?;
    assert!(!warnings("").await?.contains("on the word"));
    assert_eq!(read_network(&kept)?, Network { name: "renamed".into(), ..honest.clone() });

    let mut elsewhere = honest.clone();
    elsewhere.contracts.fraud_proofs = Address::repeat_byte(6);
    host.folder.write("network.toml", elsewhere.to_toml())?;
    assert!(warnings("").await?.contains("it names other contracts"));

    // As after a long time away: the kept checkpoint is too old, and this store has none of its own.
    std::fs::write(&kept, with_checkpoint(&honest, |checkpoint| checkpoint.time = 1).to_toml())?;
    host.folder.write("network.toml", honest.to_toml())?;
    assert!(warnings("--data-dir new").await?.contains(RENEWED));
    host.folder.write("network.toml", forged.to_toml())?;
    assert!(!warnings("--data-dir new").await?.contains(RENEWED));

    std::fs::write(&kept, honest.to_toml())?;
    host.stop().await?;
    assert!(warnings("").await?.contains("the kept network file stays in use"));
    Ok(())
}
