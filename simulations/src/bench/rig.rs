//! What the benchmarks run on: anvil, the simulated backend and one node, each a process of its own.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use alloy_primitives::{Address, U256};
use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use parp_client::{Client, Config};
use parp_core::internals::network::NetworkDetails;
use parp_core::key::Key;
use parp_core::units::ETHER;
use parp_net::Multiaddr;
use parp_node::internals::BackendReads;
use serde_json::json;
use serde_json::value::to_raw_value;
use tempfile::TempDir;

use crate::anvil::Anvil;
use crate::devnet::Process;
use crate::ports::allow_many_sockets;
use crate::synthetic::state::{ACCOUNTS, address};
use crate::testbed::{Testbed, Timing};
use crate::world::{PATIENCE, Role};

const TIMING: Timing = Timing { max_age_secs: 60, dispute_window_secs: 600 };
const PREFIXES: usize = 250;
/// Small, so that the node's stake covers them all.
pub(super) const BUDGET: u128 = ETHER / 1_000;

pub(super) struct Rig {
    pub(super) testbed: Testbed,
    pub(super) backend: Process,
    pub(super) backend_url: String,
    pub(super) node: Process,
    pub(super) entrance: Multiaddr,
    pub(super) wallets: Vec<Key>,
    pub(super) folder: TempDir,
    _anvil: Anvil,
}

impl Rig {
    pub(super) async fn start(wallets: usize) -> Result<Self> {
        allow_many_sockets();
        let anvil = Anvil::start(&["--gas-limit", "60000000"]).await?;
        let testbed = Testbed::deploy_with(anvil.url(), 1, 0, TIMING).await?;
        let wallets =
            stream::iter(0..wallets).map(|index| testbed.wallet(index, ETHER)).buffered(16).try_collect().await?;
        let folder = tempfile::Builder::new().prefix("parp-bench-").tempdir()?;

        let deployment = testbed.network.deployment();
        let args = ["bench-backend".to_owned(), deployment.deposits().to_string(), deployment.channels().to_string()];
        let log = folder.path().join("backend.log");
        let mut backend = Process::start("the backend", log, &args.map(Into::into), Some(anvil.url()))?;
        let backend_url = backend.line().await?;
        let (node, entrance) = Process::node(&testbed, 0, folder.path(), &backend_url, "").await?;
        Ok(Self { testbed, backend, backend_url, node, entrance, wallets, folder, _anvil: anvil })
    }

    pub(super) async fn mine_every(&self, seconds: u64) -> Result<()> {
        let _: Option<bool> = self.testbed.backend.request("evm_setIntervalMining", json!([seconds])).await?;
        Ok(())
    }

    /// Starts the client of wallet number `index` in this process, and waits for its channel.
    pub(super) async fn client(&self, index: usize, configure: impl FnOnce(&mut Config)) -> Result<Client> {
        let mut config = Config::new(self.testbed.network.clone(), self.wallets[index].clone());
        config.data_dir = self.folder.path().join(format!("client-{index}"));
        // Real clients come from many networks, and a node limits what each /24 gets.
        let place = index % PREFIXES * PREFIXES + index / PREFIXES;
        (config.peers, config.listen) = (vec![self.entrance.clone()], Role::Client.listen(place));
        (config.channels, config.budget_wei) = (1, BUDGET);
        configure(&mut config);
        let client = Client::start(config).await?;
        let ready = tokio::time::timeout(2 * PATIENCE, client.ready()).await;
        ready.with_context(|| format!("a client got no channel: {}", json!(client.status())))??;
        Ok(client)
    }
}

/// The account that has gone unread for longest, and its balance.
pub(super) fn next_account() -> (Address, U256) {
    static READ: AtomicUsize = AtomicUsize::new(0);
    let number = READ.fetch_add(1, Ordering::Relaxed) % ACCOUNTS;
    (address(number), U256::from(number))
}

/// Pays for a balance that no cache has, checks it, and returns how long that took.
pub(super) async fn read(client: &Client) -> Result<Duration> {
    let began = std::time::Instant::now();
    let (account, balance) = next_account();
    let answer = client.request("eth_getBalance", Some(&to_raw_value(&(account, "latest"))?)).await?;
    ensure!(serde_json::from_str::<U256>(answer.get())? == balance, "the balance of {account} is not {answer}");
    Ok(began.elapsed())
}
