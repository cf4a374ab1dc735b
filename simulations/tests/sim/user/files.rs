//! Network, settings and key files as people save them, and the commands that need no swarm.

use anyhow::Result;
use parp_core::internals::key::seeded_key;
use parp_core::internals::network::{Heads, NetworkDetails};

use super::network;
use crate::program::Folder;

/// As Notepad saves "Unicode".
fn from_windows(text: &str) -> Vec<u8> {
    format!("\u{feff}{}", text.replace('\n', " \r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_network_file_is_shown_or_its_mistake_is() -> Result<()> {
    let (world, folder) = network(1).await?;
    let text = std::fs::read_to_string(folder.path("network.toml"))?;
    let shown = folder.json("parp network show network.toml").await?;
    let deployment = world.testbed.network.deployment();
    assert_eq!(shown["contracts"]["channels"], deployment.channels().to_string());
    folder.write("saved.toml", from_windows(&text))?;
    assert_eq!(folder.json("parp network show saved.toml").await?, shown);

    let address = deployment.fraud_proofs().to_string();
    let line = text.lines().take_while(|line| !line.contains(&address)).count() + 1;
    folder.write("wrong.toml", text.replace(&address, &address.replacen(char::is_uppercase, "a", 1)))?;
    folder.fails("parp network show wrong.toml", 2, &[&format!("wrong.toml: line {line}"), "checksum"]).await?;
    folder.write("wrong.toml", format!("colour = 1\n{text}"))?;
    folder.fails("parp network show wrong.toml", 2, &["wrong.toml: line 1", "colour"]).await?;
    folder.fails("parp network show absent.toml", 2, &["absent.toml"]).await?;

    let mut old = world.testbed.network.clone();
    old.name = "old\u{1b}[2J".into();
    if let Heads::StakeQuorum(quorum) = &mut old.heads {
        quorum.checkpoint.time = 1;
    }
    folder.write("old.toml", old.to_toml())?;
    let shown = folder.text("parp network show old.toml").await?;
    assert!(shown.contains("EXPIRED") && shown.contains("with 1 ether") && !shown.contains('\u{1b}'), "{shown}");
    folder.write_key("wallet.key", &seeded_key(b"wallet"))?;
    folder.fails("parp serve --network old.toml --key wallet.key --port 0", 2, &["fresh network file"]).await
}

#[tokio::test]
async fn a_key_is_imported_however_it_was_saved_and_never_shown() -> Result<()> {
    let folder = Folder::new()?;
    let key = seeded_key(b"imported");
    let secret = format!("{:X}", key.expose());
    folder.write("old.key", from_windows(&format!("{secret}\n")))?;
    folder.write("password", from_windows("secret\n"))?;
    folder.write("parp.toml", from_windows("password-file = 'password'\nbudget = '0.1 ether'\nchannels = 2\n"))?;
    let said = folder.text("parp init --import old.key --key keys/new.json --config parp.toml").await?;
    assert!(said.contains(&key.address().to_string()) && said.contains("0.22931632 ether"), "{said}");
    let keystore = std::fs::read_to_string(folder.path("keys/new.json"))?;
    assert!(!(said + &keystore).to_uppercase().contains(&secret));
    assert_eq!(
        parp_host::read_key(&folder.path("keys/new.json"), Some(&folder.path("password")))?.expose(),
        key.expose()
    );

    folder.write("short.key", &secret[1..])?;
    let ended = folder.run("PARP_PASSWORD=secret parp init --import short.key").await?;
    assert!(ended.code == Some(2) && ended.stderr.contains("short.key") && !ended.stderr.contains(&secret[1..9]));
    folder.fails("parp init", 2, &["PARP_PASSWORD"]).await?;
    folder.fails("parp init --budget 5", 2, &["ether, gwei or wei"]).await?;
    assert!(!folder.path("share/parp/wallet.json").exists());
    assert!(folder.text("parp completions bash").await?.contains("--daily-limit"));
    Ok(())
}
