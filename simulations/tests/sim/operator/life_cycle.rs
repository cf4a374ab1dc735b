//! An operator's whole life, as docs/operator.md tells it.

use alloy_primitives::{Address, B256};
use alloy_rpc_types_eth::TransactionReceipt;
use anyhow::{Context, Result};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Prices;
use parp_core::units::{ETHER, GWEI};
use parp_host::read_network;
use parp_node::Backend;
use parp_node::internals::{BackendReads, Sender};
use parp_sim::anvil::{Anvil, funded_key};
use parp_sim::liar::Lie;
use parp_sim::testbed::STAKE;
use parp_sim::world::until;
use serde_json::{Value, json};

use super::{LOCAL, RUN, RunningClient, RunningNode, Site, world};
use crate::program::{Folder, wei};

const NODE: &str = "--config node.toml";
const OWNER: &str = "--config node.toml --owner-key owner.json --owner-password-file password";

fn address(value: &Value) -> Result<Address> {
    Ok(value.as_str().context("no address")?.parse()?)
}

async fn gas_of(chain: &Backend, transaction: &Value) -> Result<u128> {
    let receipt: TransactionReceipt = chain.request("eth_getTransactionReceipt", json!([transaction])).await?;
    Ok(u128::from(receipt.gas_used) * receipt.effective_gas_price)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backend_without_old_headers_founds_a_network_without_a_history_root() -> Result<()> {
    let folder = Folder::new()?;
    let anvil = Anvil::start(&["--number", "1000"]).await?;
    folder.write_key("node.key", &parp_core::internals::key::seeded_key(b"node"))?;
    folder.write_key("owner.key", &funded_key())?;
    folder.write("node.toml", format!("network = 'network.toml'\nkey = 'node.key'\nbackend = '{}'", anvil.url()))?;
    for command in ["deploy --owner-key owner.key --name ours", "checkpoint"] {
        let ended = folder.run(&format!("parp-node {command} {NODE}")).await?;
        assert!(ended.code == Some(0) && ended.stderr.contains("lacks old headers"), "{ended:?}");
        assert_eq!(read_network(&folder.path("network.toml"))?.chain.history, None);
    }
    folder.fails(&format!("parp-node checkpoint {NODE} --history always"), 3, &["lacks old headers"]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn from_an_empty_folder_to_withdrawn_earnings() -> Result<()> {
    let folder = Folder::new()?;
    let anvil = Anvil::start(&[]).await?;
    let chain = Backend::new(anvil.url())?;
    let funder = Sender::new(chain.clone(), funded_key(), chain.chain_id().await?);
    folder.write("password", "a long password\n")?;
    let shared = "network = 'network.toml'\nkey = 'node.json'\npassword-file = 'password'";
    folder.write("node.toml", format!("{shared}\nbackend = '{}'\n{LOCAL}", anvil.url()))?;

    let node = address(&folder.json(&format!("parp-node key new {NODE}")).await?["address"])?;
    let owner = address(&folder.json(&format!("parp-node key new {NODE} --key owner.json")).await?["address"])?;
    let deploy = format!("parp-node deploy {OWNER} --name ours --min-stake 2ether --gas 0.1ether --unbonding-delay 2h");
    folder.fails(&deploy, 5, &[&owner.to_string(), "needs 2.1 ether"]).await?;
    funder.send(Some(owner), 3 * ETHER, Default::default()).await?;
    let deployed = folder.json(&deploy).await?;
    folder.fails(&deploy, 2, &["network.toml", "exists"]).await?;
    assert_eq!(chain.balance(node).await?, ETHER / 10);

    // A run that was cut short before it wrote the file is taken up again, and spends nothing more.
    let staked = chain.balance(owner).await?;
    std::fs::remove_file(folder.path("network.toml"))?;
    let resumed = folder.json(&format!("{deploy} --contracts {}", address(&deployed["fraud_proofs"])?)).await?;
    assert_eq!((&resumed["deposits"], chain.balance(owner).await?), (&deployed["deposits"], staked));
    assert_eq!(read_network(&folder.path("network.toml"))?.contracts.unbonding_delay_secs, 7_200);

    // The owner's key is elsewhere while the node earns.
    std::fs::rename(folder.path("owner.json"), folder.path("safe"))?;
    let running = RunningNode::start(&folder, &format!("{RUN} --price 2gwei --price-of account=3gwei")).await?;
    let wallet = parp_core::internals::key::seeded_key(b"wallet");
    funder.send(Some(wallet.address()), ETHER, Default::default()).await?;
    folder.write_key("wallet.key", &wallet)?;
    let client = RunningClient::start(&folder, &running.address).await?;
    client.read(0..5).await?;

    let status = folder.json(&format!("parp-node status {NODE}")).await?;
    assert_eq!((wei(&status["earnings"]["owed"])?, wei(&status["stake"]["amount"])?), (15 * GWEI, 2 * ETHER));
    assert_eq!(
        (&status["run"]["answered"], &status["clients"], &status["warnings"]),
        (&json!(5), &json!(1), &json!([]))
    );
    assert_eq!(wei(&status["run"]["price"])?, 3 * GWEI);
    assert!(
        folder.text(&format!("parp-node status {NODE}")).await?.contains("0 wei paid to the owner, and 15 gwei in")
    );
    let thrifty = folder.json(&format!("parp-node redeem {NODE}")).await?;
    assert_eq!((wei(&thrifty["redeemed"])?, wei(&thrifty["owed"])?), (0, 15 * GWEI));
    assert_eq!(wei(&folder.json(&format!("parp-node redeem {NODE} --all")).await?["redeemed"])?, 15 * GWEI);
    assert_eq!(chain.balance(owner).await?, staked + 15 * GWEI);

    // The same commands work on the store of a node that has stopped.
    client.read(5..7).await?;
    assert_eq!(client.program.terminate().await?.code, Some(0));
    assert_eq!(running.program.terminate().await?.code, Some(0));
    let status = folder.json(&format!("parp-node status {NODE}")).await?;
    assert_eq!((&status["run"], wei(&status["earnings"]["owed"])?), (&Value::Null, 6 * GWEI));
    let closed = folder.json(&format!("parp-node redeem {NODE} --close")).await?;
    assert_eq!((wei(&closed["redeemed"])?, &closed["channels"]), (6 * GWEI, &json!(0)));
    assert_eq!(chain.balance(owner).await?, staked + 21 * GWEI);

    std::fs::rename(folder.path("safe"), folder.path("owner.json"))?;
    let (leave, withdraw) = (format!("parp-node leave {OWNER}"), format!("parp-node withdraw {OWNER}"));
    folder.fails(&withdraw, 1, &["is active", "parp-node leave"]).await?;
    folder.fails(&leave, 2, &["for good", "2 h", "--yes"]).await?;
    let left = folder.json(&format!("{leave} --yes")).await?;
    folder.fails(&withdraw, 1, &["is leaving", "free in"]).await?;
    chain.request::<Value>("evm_increaseTime", json!([7_200])).await?;
    chain.request::<Value>("evm_mine", json!([])).await?;
    let withdrawn = folder.json(&withdraw).await?;
    let gas = gas_of(&chain, &left["transaction"]).await? + gas_of(&chain, &withdrawn["transactions"][0]).await?;
    assert_eq!(chain.balance(owner).await?, staked + 21 * GWEI + 2 * ETHER - gas);

    let status = folder.json(&format!("parp-node status {NODE}")).await?;
    assert_eq!(
        (&status["stake"]["standing"], wei(&status["earnings"]["collected"])?),
        (&json!("withdrawn"), 21 * GWEI)
    );
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_stakes_from_another_machine_and_enters_the_checkpoint() -> Result<()> {
    let Site { folder, testbed, anvil: _anvil } = Site::new().await?;
    let owner = testbed.wallet(1, 4 * ETHER).await?;
    folder.write_key("stranger.key", &owner)?;
    let new = folder.json("PARP_PASSWORD=secret parp-node key new --key new.json").await?;
    let node = address(&new["address"])?;
    let mut running = folder.start(&format!("PARP_PASSWORD=secret {RUN} --key new.json"))?;
    running.says("no proven stake").await?;
    running.says("little gas").await?;

    let consent = async |owner: Address| {
        let line = format!("PARP_PASSWORD=secret parp-node key consent {NODE} --key new.json --owner {owner}");
        anyhow::Ok(folder.json(&line).await?["consent"].as_str().context("no consent")?.to_owned())
    };
    let stake = format!("parp-node stake {NODE} --node {node} --owner-key stranger.key");
    let good = consent(owner.address()).await?;
    let for_another = consent(Address::from_word(B256::repeat_byte(1))).await?;
    folder.fails(&format!("{stake} --amount 1ether --consent {for_another}"), 2, &["has not consented"]).await?;
    folder.fails(&format!("{stake} --amount 0.5ether --consent {good}"), 2, &["least stake is 1 ether"]).await?;
    folder.fails(&format!("{stake} --amount 1 --consent {good}"), 2, &["--amount", "ether, gwei or wei"]).await?;
    folder.text(&format!("{stake} --amount 1ether --gas 0.1ether --consent {good}")).await?;
    folder.fails(&format!("{stake} --amount 1ether --consent {good}"), 2, &["staked already", "--top-up"]).await?;
    assert_eq!(wei(&folder.json(&format!("{stake} --amount 0.5ether --top-up")).await?["stake"])?, 3 * ETHER / 2);
    let not_the_owner = format!("parp-node leave {NODE} --node {node} --owner-key owner.key --yes");
    folder.fails(&not_the_owner, 2, &["belongs to", &owner.address().to_string()]).await?;

    // The running node sees its stake. Asking it takes no password.
    let untroubled = || async {
        let status = folder.json(&format!("parp-node status {NODE} --key new.json")).await?;
        Ok((status["stake"]["standing"] == "active" && status["warnings"] == json!([])).then_some(()))
    };
    until("the node has no warning left", untroubled).await?;

    let written = folder.json(&format!("parp-node checkpoint {NODE}")).await?;
    let checkpoint = &written["checkpoint"];
    assert_eq!(
        (&checkpoint["committee"], &checkpoint["hash"]),
        (&json!(2), &json!(testbed.backend.head().await?.hash()))
    );
    let file = read_network(&folder.path("network.toml"))?;
    assert_eq!(file.contracts, testbed.network.contracts);
    assert!(file.to_toml().contains(&node.to_string()));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn rewards_and_refused_payouts_are_withdrawn_while_the_stake_stays() -> Result<()> {
    let folder = Folder::new()?;
    let mut world = world(3).await?;
    world.nodes[2].config.prices = Prices::at_level(1);
    world.nodes[2].liar.tell(Lie::TEMPTING);
    world.start_nodes().await?;
    world.bonded_client(|_| {}).await?.read_something_new().await?;
    until("the liar is slashed", || world.slash_of(world.nodes[2].address())).await?;

    // An account that is delegated to a contract with no way to receive ether refuses it.
    let node = world.nodes[0].address();
    let owner = &world.nodes[0].owner;
    let heir = Address::repeat_byte(7);
    let delegation = format!("0xef0100{:x}", world.testbed.network.deployment().deposits());
    world.command("anvil_setCode", json!([owner.address(), delegation])).await?;
    world.command("evm_mine", json!([])).await?;
    world.testbed.write_network(&folder.path("network.toml"))?;
    folder.write_key("owner.key", owner)?;
    let withdraw = format!(
        "parp-node withdraw --network network.toml --backend {:?} --node {node} --owner-key owner.key --refused-to {heir}",
        world.testbed.backend
    );
    let withdrawn = folder.json(&withdraw).await?;
    // A fifth of the liar's stake is shared by the two others.
    assert_eq!((wei(&withdrawn["stake"])?, wei(&withdrawn["rewards"])?), (0, STAKE / 10));
    assert_eq!((world.balance(heir).await?, world.testbed.stake_of(node).await?), (STAKE / 10, STAKE));
    folder.fails(&withdraw, 1, &["nothing to withdraw"]).await
}
