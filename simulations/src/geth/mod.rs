//! A real geth with its default settings and no peers. This process is its consensus client.

mod engine;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{U64, U128, hex};
use anyhow::{Context, Result, ensure};
use parp_core::units::ETHER;
use parp_net::runtime::now_secs;
use parp_node::Backend;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::sync::Mutex;
use tokio::task::JoinSet;

use self::engine::Engine;
use crate::anvil::{TETHER, funded_key};
use crate::ports::reserve_port;
use crate::wait::until;

/// `scripts/geth` builds the same.
const VERSION: &str = "1.17.10";
const CHAIN_ID: u64 = 31_337;
const GAS_LIMIT: u64 = 60_000_000;
/// No test runs for so long, so the fork comes only when a test moves the chain's time.
const DISTANT_SECS: u64 = 3_600;
const GLANCE: Duration = Duration::from_millis(25);

/// The rules that a chain starts with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Era {
    /// Osaka, with Amsterdam scheduled: see [`Geth::enter_amsterdam`].
    Osaka,
    /// Amsterdam.
    Amsterdam,
}

/// A chain on loopback that mines when a transaction waits. It ends when this is dropped, or this process dies.
pub struct Geth {
    url: String,
    engine: Arc<Mutex<Engine>>,
    _mining: JoinSet<()>,
    _child: Child,
    _folder: TempDir,
}

/// The geth that `PARP_GETH` names, or else the one that `scripts/geth` has built.
pub fn program() -> Option<PathBuf> {
    let built = || Some(dirs::cache_dir()?.join(format!("parp/geth-{VERSION}/geth"))).filter(|path| path.is_file());
    std::env::var_os("PARP_GETH").map(PathBuf::from).or_else(built)
}

impl Geth {
    /// Starts `program` with a new chain, on which anvil's account 0 has ether.
    pub async fn start(program: &Path, era: Era) -> Result<Self> {
        Self::start_with(program, era, "").await
    }

    /// Like [`Self::start`], with further flags.
    pub async fn start_with(program: &Path, era: Era, flags: &str) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("parp-geth-").tempdir()?;
        let amsterdam_time = if era == Era::Amsterdam { 0 } else { now_secs() + DISTANT_SECS };
        let secret: [u8; 32] = rand::random();
        fs::write(folder.path().join("jwt"), hex::encode(secret))?;
        // No flag stops it from listening for peers.
        fs::write(folder.path().join("geth.toml"), "[Node.P2P]\nListenAddr = ''\n")?;
        fs::write(folder.path().join("genesis.json"), genesis(program, amsterdam_time).await?.to_string())?;
        run(Command::new(program).args(["init", "--datadir", ".", "genesis.json"]).current_dir(&folder)).await?;

        let (port, engine_port) = (reserve_port()?, reserve_port()?);
        let flags = format!(
            "--config geth.toml --datadir . --networkid {CHAIN_ID} --syncmode full --cache 128 --ipcdisable \
             --nodiscover --maxpeers 0 --nat none --netrestrict 127.0.0.0/8 --authrpc.port {engine_port} \
             --authrpc.jwtsecret jwt --http --http.port {port} --http.api eth,web3,txpool,debug {flags}"
        );
        let mut command = Command::new("sh");
        command.args(["-c", TETHER, "sh"]).arg(program).args(flags.split_whitespace()).current_dir(&folder);
        command.process_group(0).kill_on_drop(true).stdin(Stdio::piped()).stdout(Stdio::null());
        let child = command.stderr(fs::File::create(folder.path().join("log"))?).spawn()?;

        let url = format!("http://127.0.0.1:{port}");
        let mut engine = Engine::new(Backend::new(&url)?, engine_port, secret, amsterdam_time)?;
        let answers = until("geth answers", || async { Ok(engine.is_up().await.then_some(())) }).await;
        answers.with_context(|| fs::read_to_string(folder.path().join("log")).unwrap_or_default())?;
        engine.mine().await?;

        let engine = Arc::new(Mutex::new(engine));
        let mut mining = JoinSet::new();
        mining.spawn(mine_on_demand(engine.clone()));
        Ok(Self { url, engine, _mining: mining, _child: child, _folder: folder })
    }

    /// Its JSON-RPC endpoint.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Mines a block this many seconds later than it would be.
    pub async fn warp(&self, seconds: u64) -> Result<()> {
        let mut engine = self.engine.lock().await;
        engine.skip(seconds);
        engine.mine().await
    }

    /// Mines the first block of Amsterdam.
    pub async fn enter_amsterdam(&self) -> Result<()> {
        self.warp(DISTANT_SECS).await
    }

    /// Stops or resumes mining on demand.
    pub async fn hold_blocks(&self, holds: bool) {
        self.engine.lock().await.holds_blocks = holds;
    }

    /// Goes back to block `number` as after a crash, and mines nothing until [`Self::catch_up`].
    pub async fn fall_back(&self, number: u64) -> Result<()> {
        self.engine.lock().await.fall_back(number).await
    }

    /// Imports the blocks again that [`Self::fall_back`] has lost.
    pub async fn catch_up(&self) -> Result<()> {
        self.engine.lock().await.catch_up().await
    }
}

async fn mine_on_demand(engine: Arc<Mutex<Engine>>) {
    loop {
        if let Err(error) = engine.lock().await.mine_if_asked().await {
            tracing::warn!(%error, "geth has mined no block");
        }
        tokio::time::sleep(GLANCE).await;
    }
}

/// geth's own development genesis, which has the system contracts, less the forks that it is ahead by.
async fn genesis(program: &Path, amsterdam_time: u64) -> Result<Value> {
    let mut genesis: Value = serde_json::from_slice(&run(Command::new(program).args(["--dev", "dumpgenesis"])).await?)?;
    let config = genesis["config"].as_object_mut().context("the genesis has no config")?;
    config.remove("bogotaTime");
    config.extend([("chainId".into(), json!(CHAIN_ID)), ("amsterdamTime".into(), json!(amsterdam_time))]);
    genesis["gasLimit"] = json!(U64::from(GAS_LIMIT));
    genesis["timestamp"] = json!(U64::from(now_secs() - 1));
    genesis["alloc"][funded_key().address().to_string()] = json!({ "balance": U128::from(10_000 * ETHER) });
    Ok(genesis)
}

async fn run(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.stdin(Stdio::null()).output().await.context("cannot start geth")?;
    ensure!(output.status.success(), "geth failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}
