//! Every command of the manuals, word for word in a shell. Only addresses and ports are this test's own.

use std::collections::BTreeSet;

use alloy_primitives::Address;
use anyhow::{Context, Result, ensure};
use parp_core::units::ETHER;
use parp_node::Backend;
use parp_node::internals::{BackendReads, LISTENING, Sender};
use parp_sim::anvil::funded_key;
use parp_sim::beacon::MockBeacon;
use parp_sim::geth::Era;
use parp_sim::local_chain::LocalChain;
use parp_sim::ports::reserve_port;

use crate::program::{Folder, Program};
use crate::web_host::WebHost;

const PAGES: [&str; 2] = [include_str!("../../../docs/operator.md"), include_str!("../../../docs/wallet.md")];

/// The pages' shell blocks, and which of them have run.
struct Manual {
    blocks: Vec<&'static str>,
    done: BTreeSet<usize>,
    /// What stands in for the pages' placeholders.
    words: Vec<(&'static str, String)>,
}

/// One person's folder and shell.
struct Reader {
    folder: Folder,
    exports: String,
}

impl Reader {
    /// The variables answer prompts, and keep the programs on loopback and on ports of their own.
    fn new(variables: &str) -> Result<Self> {
        Ok(Self { folder: Folder::new()?, exports: format!("export {variables}\n") })
    }

    async fn address_of(&self, keystore: &str) -> Result<Address> {
        Ok(serde_json::from_value(
            self.folder.json(&format!("parp-node key show --key {keystore}")).await?["address"].take(),
        )?)
    }

    fn get_network_file(&self, founder: &Self) -> Result<()> {
        self.folder.write("network.toml", std::fs::read(founder.folder.path("network.toml"))?)
    }
}

impl Manual {
    fn new(pages: &[&'static str]) -> Self {
        let blocks =
            pages.iter().flat_map(|page| page.split("```sh\n").skip(1)).filter_map(|rest| rest.split("```").next());
        Self { blocks: blocks.collect(), done: BTreeSet::new(), words: Vec::new() }
    }

    /// Starts the first block that has `words`.
    fn start(&mut self, reader: &mut Reader, words: &str) -> Result<Program> {
        let place = self.blocks.iter().position(|block| block.contains(words)).context(words.to_owned())?;
        self.done.insert(place);
        let block = self.words.iter().fold(self.blocks[place].to_owned(), |block, (from, to)| block.replace(from, to));
        let program = reader.folder.start_script(&format!("{}{block}", reader.exports));
        reader.exports.extend(block.split_inclusive('\n').filter(|line| line.starts_with("export ")));
        program
    }

    async fn run(&mut self, reader: &mut Reader, words: &str) -> Result<String> {
        let ended = self.start(reader, words)?.end().await?;
        ensure!(ended.code == Some(0), "{words}: {ended:?}");
        Ok(ended.stdout)
    }

    fn ensure_all_have_run(&self) -> Result<()> {
        let left = (0..self.blocks.len()).filter(|place| !self.done.contains(place));
        let left = Vec::from_iter(left.map(|place| self.blocks[place]));
        ensure!(left.is_empty(), "these blocks have not run: {left:#?}");
        Ok(())
    }

    /// A folder with the settings and both keys, whose owner has ether.
    async fn operator(&mut self, funder: &Sender, listen: &str) -> Result<Reader> {
        let mut reader = Reader::new(&format!("PARP_LISTEN={listen} PARP_STATUS_PORT=0 PARP_YES=true"))?;
        self.run(&mut reader, "cat > node.toml").await?;
        self.run(&mut reader, "key new").await?;
        funder.send(Some(reader.address_of("owner.json").await?), 2 * ETHER, Default::default()).await?;
        Ok(reader)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_command_of_the_manuals_works() -> Result<()> {
    let chain = LocalChain::anvil().await?;
    let mut manual = Manual::new(&PAGES);
    let backend = Backend::new(chain.url())?;
    let funder = Sender::new(backend.clone(), funded_key(), backend.chain_id().await?);
    let entrance = format!("/ip4/127.0.0.1/udp/{}/quic-v1", reserve_port()?);
    let anywhere = "/ip4/127.0.0.1/udp/0/quic-v1";
    manual.words =
        vec![("http://127.0.0.1:8545", chain.url().into()), ("/ip4/192.0.2.1/udp/9595/quic-v1", entrance.clone())];

    let mut founder = manual.operator(&funder, &entrance).await?;
    manual.run(&mut founder, "parp-node deploy").await?;
    assert!(manual.run(&mut founder, "parp-node history").await?.contains("give the file's root"));
    let mut first = manual.start(&mut founder, "parp-node run")?;
    first.says(LISTENING).await?;

    let mut user = Reader::new(&format!("PARP_PASSWORD=secret PARP_PORT={}", reserve_port()?))?;
    user.get_network_file(&founder)?;
    let mut serve = manual.start(&mut user, "parp init")?;
    funder.send(Some(serve.says("Wallet:").await?.trim().parse()?), ETHER, Default::default()).await?;
    serve.says("RPC URL:").await?;
    manual.run(&mut user, "parp evidence").await?;
    let channels = user.folder.start_script(&format!("{}parp channels", user.exports))?.end().await?.stdout;
    assert!(channels.contains("came back") && !channels.contains("idle"), "{channels}");
    drop(serve);
    manual.run(&mut founder, "parp-node status").await?;

    let mut second = manual.operator(&funder, anywhere).await?;
    second.get_network_file(&founder)?;
    manual.run(&mut second, "parp-node stake --owner-key").await?;

    let mut third = manual.operator(&funder, anywhere).await?;
    third.get_network_file(&founder)?;
    manual.words.push(("OWNER_ADDRESS", third.address_of("owner.json").await?.to_string()));
    let printed = manual.run(&mut third, "key consent").await?;
    let flags = printed.lines().last().unwrap_or_default().trim().to_owned();
    manual.words.push(("--node NODE_ADDRESS --consent CONSENT", flags));
    manual.run(&mut third, "--consent CONSENT").await?;

    manual.run(&mut user, "--backend http").await?;
    manual.run(&mut founder, "parp-node leave").await?;
    chain.warp(14 * 86_400).await?;
    assert!(manual.run(&mut founder, "parp-node withdraw").await?.contains("1 ether"));

    manual.ensure_all_have_run()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_founders_guide_works_on_geth_and_a_beacon_node() -> Result<()> {
    let Some(chain) = crate::geth::start(Era::Amsterdam).await? else { return Ok(()) };
    let backend = Backend::new(chain.url())?;
    let funder = Sender::new(backend.clone(), funded_key(), backend.chain_id().await?);
    let (beacon, host) = tokio::try_join!(MockBeacon::start(backend, 0), WebHost::start())?;
    let entrance = format!("/ip4/127.0.0.1/udp/{}/quic-v1", reserve_port()?);
    let mut manual = Manual::new(&[include_str!("../../../docs/founding.md")]);
    manual.words = vec![
        ("http://127.0.0.1:8545", chain.url().into()),
        ("http://127.0.0.1:3500", beacon.url.clone()),
        // This chain is none of the public ones, whose forks the programs know.
        ("--discovery dns", "--fork amsterdam".into()),
        ("/ip4/192.0.2.1/udp/9595/quic-v1", entrance.clone()),
        ("/var/www/html/network.toml", host.folder.path("network.toml").display().to_string()),
        ("https://parp.example/network.toml", host.url.clone()),
    ];

    let mut founder = Reader::new(&format!("PARP_LISTEN={entrance} PARP_STATUS_PORT=0"))?;
    manual.run(&mut founder, "key new").await?;
    funder.send(Some(founder.address_of("owner.json").await?), ETHER / 4, Default::default()).await?;
    manual.run(&mut founder, "parp-node deploy").await?;
    let mut node = manual.start(&mut founder, "parp-node run")?;
    node.says(LISTENING).await?;
    manual.run(&mut founder, "parp-node checkpoint").await?;

    let mut user = Reader::new(&format!("PARP_PASSWORD=secret PARP_PORT={} {}", reserve_port()?, host.trust()))?;
    let mut serve = manual.start(&mut user, "parp init")?;
    funder.send(Some(serve.says("Wallet:").await?.trim().parse()?), ETHER, Default::default()).await?;
    serve.says("RPC URL:").await?;
    let read = format!("{}parp balance {}", user.exports, founder.address_of("node.json").await?);
    let ended = user.folder.start_script(&read)?.end().await?;
    assert_eq!(ended.stdout.trim(), "0.05 ether", "{ended:?}");
    manual.ensure_all_have_run()
}

#[test]
fn the_manuals_network_files_are_read() {
    let examples = include_str!("../../../docs/network-file.md").split("```toml").skip(1);
    let examples = Vec::from_iter(examples.filter_map(|rest| rest.split("```").next()));
    let [common, quorum, beacon] = examples[..] else { panic!("there are {} examples", examples.len()) };
    for heads in [quorum, beacon] {
        let parse = |text: &str| parp_core::network::Network::parse(text.as_bytes());
        let text = format!("{common}{heads}");
        let shouted = text.replace("\"osaka\"", "\"Osaka\"").replace("\"fulu\"", "\"FULU\"");
        assert_ne!(shouted, text);
        assert_eq!(parse(&shouted).unwrap(), parse(&text).unwrap());
        assert!(parse(&text.replace("\"osaka\"", "\"Osakka\"")).unwrap_err().cause.contains("osakka"));
    }
}
