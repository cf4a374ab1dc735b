//! Each mistake gets one message that names the fix, and an exit code of its kind.

use std::net::{TcpListener, UdpSocket};

use anyhow::Result;
use parp_core::internals::key::seeded_key;
use parp_sim::anvil::Anvil;
use parp_sim::ports::reserve_port;

use super::{RUN, RunningClient, RunningNode, Site, serve};
use crate::program::Folder;

#[tokio::test(flavor = "multi_thread")]
async fn a_backend_that_will_not_do() -> Result<()> {
    let Site { folder, anvil, .. } = Site::new().await?;
    let (other_chain, empty_chain) = tokio::try_join!(Anvil::start(&["--chain-id", "5"]), Anvil::start(&[]))?;
    let gone = anvil.url().replace("://", "://user:secret@");
    anvil.stop().await;
    for command in [RUN, "parp-node status --config node.toml", "parp-node checkpoint --config node.toml"] {
        let with = |backend: &str| format!("PARP_BACKEND={backend} {command}");
        folder.fails(&with(&gone), 3, &["at http://127.0.0.1:", "unreachable", "--backend"]).await?;
        folder.fails(&with(other_chain.url()), 2, &["on chain 5", "on chain 31337", "--backend"]).await?;
        folder.fails(&with(empty_chain.url()), 3, &["no PARP contract", "--network"]).await?;
        folder.fails(&with("ws://127.0.0.1"), 2, &["not an http://", "--backend"]).await?;
    }
    assert!(!folder.text(&format!("PARP_BACKEND={gone} parp-node run --help")).await?.contains("secret"));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_without_ether() -> Result<()> {
    let site = Site::new().await?;
    let folder = &site.folder;
    let poor = seeded_key(b"poor");
    let node = RunningNode::start(folder, RUN).await?;
    folder.write_key("wallet.key", &poor)?;
    let advice =
        folder.start(&serve(&node.address, reserve_port()?))?.says(&format!("{} has 0 wei", poor.address())).await?;
    assert!(advice.contains("Send ether"), "{advice}");

    folder.write_key("new.key", &seeded_key(b"new"))?;
    let stake = "parp-node stake --config node.toml --key new.key --owner-key wallet.key --amount 1ether";
    folder.fails(stake, 5, &[&poor.address().to_string(), "has 0 wei", "Send it ether"]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn no_reachable_peer() -> Result<()> {
    let site = Site::new().await?;
    let gone = format!("/ip4/127.0.0.1/tcp/{}", reserve_port()?);
    for line in [serve(&gone, reserve_port()?), format!("{RUN} --peer {gone}")] {
        let advice = site.folder.start(&line)?.says("no peer is reachable").await?;
        assert!(advice.contains(&gone) && advice.contains("--peer"), "{advice}");
    }
    let alone = "parp serve --network network.toml --key wallet.key --port 0";
    site.folder.fails(alone, 2, &["no peer to start from", "--peer"]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_port() -> Result<()> {
    let site = Site::new().await?;
    let tcp = TcpListener::bind("127.0.0.1:0")?;
    let udp = UdpSocket::bind("127.0.0.1:0")?;
    let tcp = tcp.local_addr()?.port();
    let udp = udp.local_addr()?.port();
    for (line, port, flag) in [
        (format!("{RUN} --listen /ip4/127.0.0.1/tcp/{tcp}"), tcp, "--listen"),
        (format!("{RUN} --listen /ip4/127.0.0.1/udp/{udp}/quic-v1"), udp, "--listen"),
        (format!("{RUN} --status-port {tcp}"), tcp, "--status-port"),
        (serve(&format!("/ip4/127.0.0.1/tcp/{tcp}"), tcp), tcp, "--port"),
        (format!("parp-sim devnet --port {tcp}"), tcp, "--port"),
    ] {
        site.folder.fails(&line, 4, &[&port.to_string(), flag]).await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_process_on_a_data_folder_or_a_nodes_port() -> Result<()> {
    let site = Site::new().await?;
    let listen = format!("--listen /ip4/127.0.0.1/tcp/{}", reserve_port()?);
    let node = RunningNode::start(&site.folder, &format!("{RUN} {listen}")).await?;
    let client = RunningClient::start(&site.folder, &node.address).await?;
    for line in [RUN.into(), serve(&node.address, reserve_port()?)] {
        site.folder.fails(&line, 4, &["in use by another process", "--data-dir"]).await?;
    }
    // libp2p shares its TCP ports with whoever else asks to.
    site.folder.fails(&format!("{RUN} {listen} --data-dir other"), 4, &["--listen"]).await?;
    client.read(0..1).await?;
    assert_eq!(site.folder.json("parp-node status --config node.toml").await?["run"]["answered"], 1);
    Ok(())
}

#[tokio::test]
async fn flags_come_from_the_command_line_then_the_environment_then_a_file() -> Result<()> {
    let folder = Folder::new()?;
    let keys = ["flag", "variable", "file"].map(|name| (name, seeded_key(name.as_bytes())));
    keys.iter().try_for_each(|(name, key)| folder.write_key(name, key))?;
    folder.write("my.toml", "key = 'file'\r\njson = true\r\n")?;
    let lines = [
        "PARP_KEY=variable parp-node key show --config my.toml --key flag",
        "PARP_KEY=variable parp-node key show --config my.toml",
        "PARP_JSON=1 PARP_NODE_CONFIG=my.toml parp-node key show",
    ];
    for (line, (_, key)) in lines.into_iter().zip(keys) {
        let shown: serde_json::Value = serde_json::from_str(&folder.text(line).await?)?;
        assert_eq!(shown["address"], serde_json::json!(key.address()), "{line}");
    }

    folder.write("my.toml", "\nprise = '1gwei'\n")?;
    for command in ["parp-node run", "parp-sim devnet"] {
        folder
            .fails(&format!("{command} --config my.toml"), 2, &["my.toml: line 2", "`prise` is an unknown key"])
            .await?;
        folder.fails(&format!("{command} --config gone.toml"), 2, &["gone.toml"]).await?;
    }
    folder.fails("parp-node key show --key gone.key", 2, &["gone.key"]).await
}

#[tokio::test]
async fn the_programs_explain_themselves() -> Result<()> {
    let folder = Folder::new()?;
    for (program, flag) in [("parp-node", "--stake-multiple"), ("parp-sim", "--liars")] {
        let help = folder.text(&format!("{program} --help")).await?;
        assert!(help.contains(&format!("Examples:\n  {program} ")) && help.contains("Exit codes"), "{help}");
        assert_eq!(
            folder.text(&format!("{program} --version")).await?,
            format!("{program} {}\n", env!("CARGO_PKG_VERSION"))
        );
        assert!(folder.text(&format!("{program} completions bash")).await?.contains(flag));
    }
    Ok(())
}
