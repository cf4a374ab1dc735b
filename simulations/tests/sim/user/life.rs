//! From the first key to the last channel.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use alloy_primitives::Address;
use anyhow::Result;
use parp_core::channel::Status;
use parp_core::internals::key::seeded_key;
use parp_core::units::{ETHER, GWEI};
use parp_node::Backend;
use parp_node::internals::BackendReads;
use parp_sim::world::{PATIENCE, World, until};
use serde_json::{Value, json};

use super::{network, port_of};
use crate::program::wei;

const PASSWORD: &str = "PARP_PASSWORD=correct-horse";

/// The channels that hold money, and the wei that nodes have collected.
async fn on_chain(world: &World) -> Result<(usize, u128)> {
    let channels = world.testbed.channels().await?;
    let open = channels.iter().filter(|(_, state)| state.status != Status::Closed).count();
    Ok((open, channels.iter().map(|(_, state)| state.paid).sum()))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_user_funds_a_key_reads_and_gets_the_rest_back() -> Result<()> {
    let (world, folder) = network(3).await?;
    let friend = world.testbed.wallet(0, 3 * ETHER / 2).await?.address();
    folder.fails("parp serve --network network.toml --port 0", 2, &["no key", "parp init"]).await?;
    let made = folder.json(&format!("{PASSWORD} parp init")).await?;
    let wallet: Address = serde_json::from_value(made["address"].clone())?;
    assert_eq!(folder.path("share/parp/wallet.json").metadata()?.permissions().mode() & 0o777, 0o600);
    folder.fails(&format!("{PASSWORD} parp init"), 2, &["never overwritten"]).await?;

    let mut serve =
        folder.start(&format!("{PASSWORD} PARP_LOG=parp=trace parp serve --network network.toml --port 0"))?;
    let url = serve.says("Status page:").await?;
    let at = format!("--port {}", port_of(&url));
    assert!(serve.says("Funds:").await?.contains(&format!("{wallet} has 0 wei")));
    folder.fails(&format!("parp balance {friend} {at}"), 3, &["Send ether"]).await?;
    world.testbed.funder.send(Some(wallet), wei(&made["fund"])?, Default::default()).await?;
    assert_eq!(serve.says("RPC URL:").await?.trim(), url.trim());
    assert_eq!(serve.says("Chain id:").await?.trim(), "31337");

    assert_eq!(folder.text(&format!("parp balance {friend} {at}")).await?, "1.5 ether\n");
    assert_eq!(folder.json(&format!("parp balance {friend} --block 1 {at}")).await?["balance"], "0");
    assert_eq!(folder.text(&format!("parp rpc eth_chainId {at}")).await?, "0x7a69\n");
    assert_eq!(folder.json(&format!("parp rpc eth_getBlockByNumber 0x1 false {at}")).await?["number"], "0x1");
    folder.fails(&format!("parp rpc eth_mine {at}"), 2, &["does not exist", "-32601"]).await?;
    folder.fails(&format!("parp rpc eth_call {{\"data\":\"0x60015ffd\"}} {at}"), 1, &["reverted", "data 0x00"]).await?;
    let nodes = folder.text(&format!("parp nodes {at}")).await?;
    assert!(world.nodes.iter().all(|node| nodes.contains(&format!("{}  1 ether  1 gwei", node.address()))), "{nodes}");
    let channels = || async {
        let channels = folder.text(&format!("parp channels {at}")).await?;
        Ok((channels.matches("bonded  0.01 ether").count() == 3 && !channels.contains("unbonded")).then_some(()))
    };
    until("three channels are listed as bonded", channels).await?;
    let evidence = folder.json(&format!("parp evidence {at}")).await?;
    assert!(evidence["verdicts"]["valid"].as_u64() >= Some(2) && evidence["evidence"] == json!([]), "{evidence}");

    // Whoever can reach the endpoint, as a page on localhost can, still needs the key.
    let stranger = seeded_key(b"stranger");
    folder.write_key("stranger.key", &stranger)?;
    let endpoint = Backend::new(&url)?;
    let forged = alloy_primitives::B512::from(stranger.sign(Default::default()).0);
    for params in [json!([]), json!([parp_net::runtime::now_secs(), forged])] {
        let refusal = endpoint.request::<Value>("parp_close", params).await.unwrap_err();
        assert!(refusal.to_string().contains("only the wallet key"), "{refusal}");
    }
    folder.fails(&format!("parp close --key stranger.key {at}"), 2, &["another key", &wallet.to_string()]).await?;
    folder.fails(&format!("PARP_PASSWORD=wrong parp close {at}"), 2, &["wrong password"]).await?;
    folder.fails(&format!("{PASSWORD} parp nodes --network network.toml --port 0"), 4, &["give its --port"]).await?;
    assert_eq!(on_chain(&world).await?, (3, 0));

    let closed = folder.json(&format!("{PASSWORD} parp close {at}")).await?;
    let paid = wei(&closed["paid"])?;
    assert!(paid >= 2 * GWEI && closed["closed"] == 3, "{closed}");
    assert_eq!((on_chain(&world).await?, wei(&closed["returned"])?), ((0, paid), 3 * ETHER / 100 - paid));
    folder.fails(&format!("parp balance {} {at}", stranger.address()), 3, &["channels are closed"]).await?;

    let ended = serve.terminate().await?;
    let key = parp_host::read_key(&folder.path("share/parp/wallet.json"), Some(&password_file(&folder)?))?;
    let said = ended.stdout + &ended.stderr;
    assert!(!said.contains("correct-horse") && !said.contains(&format!("{:x}", key.expose())));
    let places = ["Joining:", "Head:", "Nodes:", "Funds:", "Channels:"].map(|step| said.find(step));
    assert!(ended.code == Some(0) && places[0].is_some() && places.is_sorted(), "{said}");
    Ok(())
}

fn password_file(folder: &crate::program::Folder) -> Result<std::path::PathBuf> {
    folder.write("password", "correct-horse\n").map(|()| folder.path("password"))
}

#[tokio::test(flavor = "multi_thread")]
async fn without_serve_commands_use_the_open_channels_and_open_none() -> Result<()> {
    let (world, folder) = network(2).await?;
    let key = world.testbed.wallet(0, ETHER).await?;
    folder.write_key("wallet.key", &key)?;
    folder.write("parp.toml", "network = 'network.toml'\nkey = 'wallet.key'\nport = 0\nchannels = 1\n")?;
    let parp = |command: &str| format!("parp {command} --config parp.toml");
    let balance = format!("balance {}", world.nodes[0].address());

    folder.fails("parp nodes --port 0", 3, &["no `parp serve`", "--network"]).await?;
    // anvil would answer, with nothing verified.
    let anvil = format!("{:?}", world.testbed.backend);
    folder.fails(&format!("parp {balance} --port {}", port_of(&anvil)), 3, &["no `parp serve`"]).await?;
    folder.fails(&parp(&format!("serve --port {}", port_of(&anvil))), 4, &["in use"]).await?;
    assert_eq!(folder.json(&parp("nodes")).await?["nodes"].as_array().map(Vec::len), Some(2));
    folder.fails(&parp(&balance), 3, &["parp serve"]).await?;
    assert_eq!(world.balance(key.address()).await?, ETHER);

    let mut serve = folder.start(&parp("serve --budget 0.002ether --json"))?;
    let url = serve.says("Status page:").await?;
    serve.says("\"websocket\"").await?;
    let mut other = world.testbed.network.clone();
    other.chain.id += 1;
    folder.write("other.toml", other.to_toml())?;
    folder
        .fails(&format!("parp {balance} --network other.toml --port {}", port_of(&url)), 2, &["another network"])
        .await?;
    let ended = serve.terminate().await?;
    assert_eq!(serde_json::from_str::<Value>(&ended.stdout)?["rpc"], url.trim());
    assert!(ended.stderr.contains("open channels: 1"), "{ended:?}");

    assert_eq!(folder.text(&parp(&balance)).await?, "1 ether\n");
    let channels = folder.json(&parp("channels")).await?;
    assert_eq!((&channels["channels"][0]["state"], wei(&channels["spent_today"])?), (&json!("bonded"), GWEI));
    assert!(wei(&channels["spent_in_all"])? == GWEI && channels["budgets_last_secs"].as_u64() > Some(0), "{channels}");
    let text = folder.text(&parp("channels")).await?;
    assert!(text.contains("1 gwei for reads, ") && text.contains("at the present rate"), "{text}");
    assert_eq!(on_chain(&world).await?, (1, 0));

    // The key alone is enough.
    std::fs::remove_dir_all(folder.path("share"))?;
    folder.text(&parp("close")).await?;
    assert_eq!(on_chain(&world).await?, (0, GWEI));
    assert_eq!(folder.json(&parp("close")).await?, json!({ "closed": 0, "paid": "0", "returned": "0" }));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_example_of_the_library_reads_a_balance() -> Result<()> {
    let example = Path::new(env!("CARGO_BIN_EXE_parp-sim")).with_file_name("examples/balance");
    if !example.is_file() {
        return Ok(writeln!(std::io::stderr(), "SKIPPED the example: `cargo test --workspace` builds it")?);
    }
    let (world, folder) = network(1).await?;
    let key = world.testbed.wallet(0, ETHER).await?;
    folder.write_key("wallet.key", &key)?;
    let mut command = tokio::process::Command::new(example);
    command.args(["network.toml", "wallet.key"]).current_dir(folder.path("")).kill_on_drop(true);
    let output = command.env("HOME", folder.path("")).env_remove("XDG_DATA_HOME").output();
    let output = tokio::time::timeout(PATIENCE, output).await??;
    let expected = format!("{} has {} wei\n", key.address(), world.balance(key.address()).await?);
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected, "{output:?}");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_close_that_waits_for_a_node_that_is_gone_can_be_taken_up_again() -> Result<()> {
    let (mut world, folder) = network(3).await?;
    folder.write_key("wallet.key", &world.testbed.wallet(0, ETHER).await?)?;
    let parp = |command: &str| format!("parp {command} --network network.toml --key wallet.key --port 0");
    let mut serve = folder.start(&parp("serve"))?;
    serve.says("RPC URL:").await?;
    serve.terminate().await?;
    world.nodes[2].crash();

    let mut close = folder.start(&parp("close"))?;
    close.says("dispute window").await?;
    let statuses = || async {
        let channels = world.testbed.channels().await?;
        let count = |status| channels.iter().filter(|(_, state)| state.status == status).count();
        Ok(((count(Status::Closed), count(Status::Closing)) == (2, 1)).then_some(()))
    };
    until("two channels are closed, and one is in its dispute window", statuses).await?;
    close.terminate().await?;
    world.warp(world.testbed.network.contracts.dispute_window_secs.into()).await?;
    folder.text(&parp("close")).await?;
    assert_eq!(on_chain(&world).await?, (0, 0));
    Ok(())
}
