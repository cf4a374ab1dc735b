//! Running a node, mostly through the real programs.

mod backend;
mod bad_input;
mod beacon;
mod beacon_faults;
mod devnet;
mod doctor;
mod forks;
mod life_cycle;
mod page;
mod proxy;
mod stores;
mod stuck;
mod terms;
mod windows;

use anyhow::{Context, Result};
use parp_core::internals::network::NetworkDetails;
use parp_node::Backend;
use parp_node::internals::{BackendReads, LISTENING, STATUS_PAGE};
use parp_sim::anvil::Anvil;
use parp_sim::beacon::{MockBeacon, Plan};
use parp_sim::ports::reserve_port;
use parp_sim::report::Recorder;
use parp_sim::testbed::Testbed;
use parp_sim::world::{World, until};
use serde_json::{Value, json};

use crate::program::{Folder, Program};

/// Keeps a node on loopback, and quick to see blocks.
const LOCAL: &str = "listen = ['/ip4/127.0.0.1/udp/0/quic-v1']\nstatus-port = 0\npoll-interval = '50ms'\n";
const RUN: &str = "parp-node run --config node.toml";

/// A network with one staked node, and a folder with network.toml, node.key, owner.key, node.toml and a funded wallet.key.
struct Site {
    folder: Folder,
    testbed: Testbed,
    anvil: Anvil,
}

impl Site {
    async fn new() -> Result<Self> {
        let folder = Folder::new()?;
        let anvil = Anvil::start(&[]).await?;
        let testbed = Testbed::deploy(anvil.url(), 1, 0).await?;
        testbed.write_network(&folder.path("network.toml"))?;
        folder.write_key("node.key", &testbed.stakers[0].key)?;
        folder.write_key("owner.key", &testbed.stakers[0].owner)?;
        folder.write_key("wallet.key", &testbed.wallet(0, parp_core::units::ETHER).await?)?;
        let shared =
            format!("network = 'network.toml'\nkey = 'node.key'\ndata-dir = 'node'\nbackend = '{}'", anvil.url());
        folder.write("node.toml", format!("{shared}\n{LOCAL}"))?;
        Ok(Self { folder, testbed, anvil })
    }
}

impl Site {
    /// Makes it a network whose heads come from a new beacon node, and go stale after `max_age`.
    async fn with_beacon(&self, plan: Plan, max_age: &str) -> Result<MockBeacon> {
        let beacon = MockBeacon::start_with(self.testbed.backend.clone(), 0, plan).await?;
        let settings = std::fs::read_to_string(self.folder.path("node.toml"))?;
        self.folder.write("node.toml", format!("{settings}beacon-url = '{}'\n", beacon.url))?;
        std::fs::remove_file(self.folder.path("network.toml"))?;
        let contracts = self.testbed.network.deployment().fraud_proofs();
        let flags = format!("--owner-key owner.key --name ours --contracts {contracts} --max-head-age {max_age}");
        self.folder.text(&format!("parp-node deploy --config node.toml {flags}")).await?;
        Ok(beacon)
    }
}

struct RunningNode {
    program: Program,
    address: String,
    page: String,
}

impl RunningNode {
    async fn start(folder: &Folder, line: &str) -> Result<Self> {
        let mut program = folder.start(line)?;
        Ok(Self { address: program.says(LISTENING).await?, page: program.says(STATUS_PAGE).await?, program })
    }

    /// The status and the text of a reply of its page.
    async fn get(&self, path: &str) -> Result<(u16, String)> {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let reply = http.get(format!("{}{path}", self.page)).send().await?;
        Ok((reply.status().as_u16(), reply.text().await?))
    }

    /// Waits until `/health` has this status and these words.
    async fn until_health(&self, status: u16, words: &str) -> Result<()> {
        let is_awaited = |(found, text): &(u16, String)| *found == status && text.contains(words);
        let waited =
            until("its health changes", || async { Ok(Some(self.get("/health").await?).filter(is_awaited)) }).await;
        let last = self.get("/health").await?;
        waited.map(drop).with_context(|| format!("it is {last:?}, and not {status} with {words:?}"))
    }
}

struct RunningClient {
    program: Program,
    endpoint: Backend,
}

/// `parp serve` with wallet.key, and its store in the folder `client`.
fn serve(peer: &str, port: u16) -> String {
    format!(
        "parp serve --network network.toml --key wallet.key --data-dir client --channels 1 --peer {peer} --port {port}"
    )
}

impl RunningClient {
    /// Returns once it has a channel.
    async fn start(folder: &Folder, peer: &str) -> Result<Self> {
        let port = reserve_port()?;
        let program = folder.start(&serve(peer, port))?;
        let client = Self { program, endpoint: Backend::new(&format!("http://127.0.0.1:{port}"))? };
        until("the client is ready", || async {
            Ok(client.status().await.ok().filter(|status| status["problem"].is_null()))
        })
        .await?;
        Ok(client)
    }

    async fn status(&self) -> Result<Value> {
        Ok(self.endpoint.request("parp_status", json!([])).await?)
    }

    /// Pays for the balances of accounts that are named by these numbers.
    async fn read(&self, accounts: std::ops::Range<u8>) -> Result<()> {
        for account in accounts {
            self.endpoint.balance(alloy_primitives::Address::repeat_byte(account + 0x40)).await?;
        }
        Ok(())
    }
}

/// Staked nodes that will run in this process.
async fn world(nodes: usize) -> Result<World> {
    World::staked(&Recorder::new("test", 0), nodes, 0).await
}
