//! A chain, staked nodes and a light client on one machine, each a process that runs the production code.

mod demo;
mod probe;
mod process;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use alloy_primitives::Address;
use anyhow::{Context, Result, anyhow, ensure};
use futures::future::join_all;
use parp_core::internals::network::NetworkDetails;
use parp_core::key::Key;
use parp_core::network::Network;
use parp_core::units::{ETHER, GWEI, format_wei};
use parp_host::{Exit, Failure, Signals, write_atomically};
use parp_net::Multiaddr;
use parp_node::internals::BackendReads;
use parp_node::{Backend, Node};
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::demo::Demo;
use self::probe::Status;
pub(crate) use self::process::Process;
pub use self::process::exit_with_parent;
use crate::anvil::{self, Anvil};
use crate::testbed::{LISTEN, POLL_INTERVAL, STAKE, Testbed, WEBSOCKET};

const PRICE: u128 = GWEI;
const WALLET: u128 = 100 * ETHER;
/// How many channels a client keeps by default.
const CHANNELS: usize = 3;
const STEP_TIMEOUT: Duration = Duration::from_secs(90);
const ROUNDS: Duration = Duration::from_millis(250);

/// Prints a line of the story. A closed pipe must not keep the channels from being settled.
macro_rules! say {
    ($($text:tt)*) => {{
        let _ = writeln!(io::stdout(), $($text)*);
    }};
}

/// The flags of `parp-sim devnet`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to keep keys, stores, logs and devnet.json [default: a temporary folder]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The port of the client's endpoint
    #[arg(long, default_value_t = 8545, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// How many nodes to stake and run
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=32))]
    nodes: u8,
    /// How many of them sign false answers. They are the cheapest, so the client tries them first
    #[arg(long, value_name = "K", default_value_t = 0)]
    liars: u8,
    /// What the liars lie about
    #[arg(long, value_name = "WHAT", default_value = "reads", requires = "liars")]
    lie: Subject,
    /// Use this chain in place of a new anvil. anvil's account 0 must have ether on it
    #[arg(long, value_name = "URL")]
    chain_rpc: Option<String>,
    /// The built npm package, for the demo page [default: client/web/dist in this program's checkout]
    #[arg(long, value_name = "DIR", default_value = demo::BUILT_PACKAGE, hide_default_value = true)]
    web: PathBuf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Subject {
    /// Every read that has a proof
    Reads,
    /// Only wide searches for logs, in which they leave a block with a match unmarked
    Logs,
}

/// Whatever has been started so far.
struct Devnet {
    args: Args,
    dir: PathBuf,
    anvil: Option<Anvil>,
    testbed: Option<Testbed>,
    nodes: Vec<Process>,
    client: Option<Process>,
}

/// Runs the devnet until SIGINT or SIGTERM, and then settles its channels.
pub async fn run(args: Args) -> Result<(), Failure> {
    if args.liars >= args.nodes {
        let mistake = "--liars must be below --nodes, since it takes an honest node to answer and to witness";
        return Err(Exit::Input.because(mistake));
    }
    let port = args.port;
    TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .map_err(|error| Exit::Busy.because(format!("cannot use port {port}: {error}. Choose another with --port")))?;
    let mut signals = Signals::catch()?;
    let temporary = args.dir.is_none();
    let dir = match &args.dir {
        Some(dir) => std::path::absolute(dir)?,
        None => tempfile::Builder::new().prefix("parp-devnet-").tempdir()?.keep(),
    };
    let _lock = claim(&dir)?;

    let mut devnet = Devnet { args, dir, anvil: None, testbed: None, nodes: Vec::new(), client: None };
    let served = tokio::select! {
        // A terminal's Ctrl-C also ends the children, and that is no failure.
        biased;
        () = signals.next() => Ok(()),
        outcome = devnet.serve() => outcome,
    };
    let settled = tokio::select! {
        outcome = devnet.settle() => outcome.context("cannot settle the channels"),
        () = signals.next() => Err(anyhow!("interrupted again, before the channels were settled")),
    };
    if let Some(anvil) = devnet.anvil.take() {
        anvil.stop().await;
    }
    served.and(settled).map_err(|error| format!("{error:#}"))?;
    // After a failure the logs stay.
    if temporary {
        fs::remove_dir_all(&devnet.dir)?;
    }
    Ok(())
}

/// Locks the folder, and removes an earlier run's description.
fn claim(dir: &Path) -> Result<File, Failure> {
    let unusable = |error| Exit::Input.because(format!("cannot use {}: {error}. Give another --dir", dir.display()));
    let lock = fs::create_dir_all(dir).and_then(|()| File::create(dir.join("devnet.lock"))).map_err(unusable)?;
    lock.try_lock().map_err(|_| {
        Exit::Busy.because(format!("another devnet runs in {}. Stop it, or give another --dir", dir.display()))
    })?;
    match fs::remove_file(dir.join("devnet.json")) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(unusable(error)),
        _ => Ok(lock),
    }
}

async fn step<T>(what: &str, dir: &Path, body: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(STEP_TIMEOUT, body)
        .await
        .map_err(|_| anyhow!("timed out waiting for {what}. The logs are in {}", dir.display()))?
}

impl Devnet {
    async fn serve(&mut self) -> Result<()> {
        let count = usize::from(self.args.nodes);
        let dir = self.dir.clone();
        let chain = match self.args.chain_rpc.clone() {
            Some(url) => url,
            None => self.anvil.insert(Anvil::start(&[]).await?).url().to_owned(),
        };
        let backend = Backend::new(&chain).map_err(|_| anyhow!("--chain-rpc must be an http:// or https:// URL"))?;
        let id = backend
            .chain_id()
            .await
            .map_err(|error| anyhow!("the chain at {backend:?} {error}. Start it, or leave --chain-rpc out"))?;
        say!("Chain up:       {backend:?}, chain id {id}");

        // New keys at each run, so that a folder's old stores are never taken for this chain's.
        let testbed = self.testbed.insert(Testbed::deploy(&chain, count, rand::random()).await?);
        let (network, deployment) = (testbed.network.clone(), testbed.network.deployment());
        let keys: Vec<Key> = testbed.stakers.iter().map(|staker| staker.key.clone()).collect();
        let funder = testbed.funder.clone();
        let wallet = testbed.wallet(0, WALLET).await?;
        testbed.write_network(&dir.join("network.toml"))?;
        say!(
            "Nodes staked:   {count}, with {} each, in the deposit contract {}",
            format_wei(STAKE),
            deployment.deposits()
        );

        let addresses = step("the nodes to start", &dir, self.start_nodes(&keys, &chain)).await?;
        step("the nodes to find each other", &dir, probe::adverts(&network, &addresses[0], count)).await?;
        // So that a user's own client needs nothing but the file.
        let for_browsers = step("the first node's WebSocket", &dir, self.nodes[0].address_with("/ws")).await?;
        let network = Network { peers: vec![addresses[0].to_string(), for_browsers.to_string()], ..network }.to_toml();
        write_atomically(&dir.join("network.toml"), network.as_bytes())?;
        let mut serving = JoinSet::new();
        let demo = Demo {
            built: self.args.web.clone(),
            network,
            funder,
            has_liars: self.args.liars > 0,
            setting: Default::default(),
        };
        let demo = demo.start(&mut serving).await?;
        let rpc = format!("http://127.0.0.1:{}", self.args.port);
        let endpoint = Backend::new(&rpc)?;
        let pid = self.start_client(&wallet, &addresses[0])?;
        self.await_client("the client to find the nodes", &endpoint, |status| status.nodes.len() >= count).await?;
        say!("Nodes found:    the client was told of one peer, and has proven the stake of {count}");
        let status = self
            .await_client("the channels to open", &endpoint, |status| status.bonded().count() >= CHANNELS.min(count))
            .await?;
        say!("Channels open:  {}, with budgets of {} in all", status.bonded().count(), format_wei(status.locked()));

        let account = anvil::funded_key().address();
        let liars: Vec<Address> =
            (0..count).filter(|index| self.lies(*index)).map(|index| keys[index].address()).collect();
        if liars.is_empty() {
            let balance = endpoint.balance(account).await.map_err(|error| anyhow!("the client {error}"))?;
            let cost = Status::of(&endpoint).await?.spent().saturating_sub(status.spent());
            say!(
                "Verified read:  {account} has {}. The answer and its proof cost {}",
                format_wei(balance),
                format_wei(cost)
            );
        } else {
            let bonded = status.bonded().filter(|channel| liars.contains(&channel.node)).count();
            say!(
                "Liars ready:    {}, of which {bonded} have a channel. {}, and see them slashed",
                liars.len(),
                if self.args.lie == Subject::Logs {
                    "Search for logs in over 64 blocks that have some"
                } else {
                    "Read something"
                }
            );
        }

        let node = |index: usize| json!({ "address": keys[index].address(), "multiaddr": addresses[index].to_string(), "pid": self.nodes[index].pid, "liar": self.lies(index) });
        let description = json!({
            "rpc": rpc,
            "chain_rpc": chain,
            "demo": demo,
            "network": dir.join("network.toml").to_string_lossy(),
            "deposits": deployment.deposits(),
            "channels": deployment.channels(),
            "fraud_proofs": deployment.fraud_proofs(),
            "client": { "address": wallet.address(), "pid": pid },
            "nodes": (0..count).map(node).collect::<Vec<_>>(),
        });
        write_atomically(&dir.join("devnet.json"), format!("{description:#}\n").as_bytes())?;
        suggest(&rpc, account, &dir, &demo, demo::is_built(&self.args.web));
        self.narrate(liars).await
    }

    /// The liars come last, so that the peer that everyone starts from is honest.
    fn lies(&self, index: usize) -> bool {
        index >= usize::from(self.args.nodes - self.args.liars)
    }

    fn data_dir(&self, key: &Key) -> PathBuf {
        self.dir.join("data").join(format!("{:#x}", key.address()))
    }

    /// Writes a peer's key, and returns a command line with the flags that nodes and clients share.
    fn command(&self, command: &str, file: &str, key: &Key) -> Result<Vec<OsString>> {
        let network = self.dir.join("network.toml");
        let key_file = self.dir.join(format!("{file}.key"));
        Process::peer_args(command, key, network, key_file, self.data_dir(key))
    }

    /// Starts each node with the first as its one peer, and returns an address of each.
    async fn start_nodes(&mut self, keys: &[Key], chain: &str) -> Result<Vec<Multiaddr>> {
        self.start_node(&keys[0], chain, None)?;
        let mut addresses = vec![self.nodes[0].address().await?];
        for key in &keys[1..] {
            self.start_node(key, chain, Some(&addresses[0]))?;
        }
        for node in &mut self.nodes[1..] {
            addresses.push(node.address().await?);
        }
        Ok(addresses)
    }

    fn start_node(&mut self, key: &Key, chain: &str, peer: Option<&Multiaddr>) -> Result<()> {
        let index = self.nodes.len();
        let liar = if self.args.lie == Subject::Logs { "log-hider" } else { "liar" };
        let (role, price) = if self.lies(index) { (liar, PRICE / 2) } else { ("node", PRICE) };
        let poll_ms = POLL_INTERVAL.as_millis();
        let mut command = format!("{role} run --poll-interval {poll_ms}ms --price {price}wei --status-port 0");
        command.extend(LISTEN.iter().chain([&WEBSOCKET]).map(|address| format!(" --listen {address}")));
        command.extend(peer.map(|peer| format!(" --peer {peer}")));
        let name = format!("node-{index}");
        let args = self.command(&command, &name, key)?;
        self.nodes.push(Process::start(&name, self.dir.join(format!("{name}.log")), &args, Some(chain))?);
        Ok(())
    }

    fn start_client(&mut self, wallet: &Key, peer: &Multiaddr) -> Result<u32> {
        let args = self.command(&format!("client serve --peer {peer} --port {}", self.args.port), "client", wallet)?;
        Ok(self.client.insert(Process::start("the client", self.dir.join("client.log"), &args, None)?).pid)
    }

    async fn await_client(
        &mut self,
        what: &str,
        endpoint: &Backend,
        ready: impl Fn(&Status) -> bool,
    ) -> Result<Status> {
        let wait = async {
            loop {
                for process in self.client.iter_mut().chain(&mut self.nodes) {
                    ensure!(!process.has_ended(), process.obituary());
                }
                match Status::of(endpoint).await {
                    Ok(status) if ready(&status) => return Ok(status),
                    _ => sleep(probe::PAUSE).await,
                }
            }
        };
        step(what, &self.dir, wait).await
    }

    /// Tells of each slash and each process that ends, for ever.
    async fn narrate(&mut self, mut liars: Vec<Address>) -> Result<()> {
        let testbed = self.testbed.as_ref().context("nothing is deployed")?;
        let mut running: Vec<&mut Process> = self.nodes.iter_mut().chain(&mut self.client).collect();
        loop {
            sleep(ROUNDS).await;
            for process in running.extract_if(.., |process| process.has_ended()) {
                say!("Going on:       {}", process.obituary());
            }
            for liar in liars.clone() {
                if testbed.stake_of(liar).await.is_ok_and(|stake| stake == 0) {
                    say!("Liar slashed:   {liar} signed a false answer, and has lost its {}", format_wei(STAKE));
                    liars.retain(|other| *other != liar);
                }
            }
        }
    }

    /// Stops the client and then the nodes, and has each node close its channels.
    ///
    /// A node does that in this process, from its store, so one that has died or hangs is paid like the others.
    async fn settle(&mut self) -> Result<()> {
        let Some(client) = &mut self.client else {
            join_all(self.nodes.iter_mut().map(Process::stop)).await;
            return Ok(());
        };
        client.stop().await;
        join_all(self.nodes.iter_mut().map(Process::stop)).await;

        let testbed = self.testbed.as_ref().context("nothing is deployed")?;
        let close = async |index: usize| {
            let mut config = testbed.node_config(index, &self.data_dir(&testbed.stakers[index].key));
            config.listen.clear();
            Node::start(config).await?.close_channels().await
        };
        let settling = async {
            join_all((0..testbed.stakers.len()).map(close)).await.into_iter().collect::<Result<(), _>>()?;
            testbed.close_unclaimed().await?;
            testbed.channels().await
        };
        let channels = step("the chain", &self.dir, settling).await?;
        let (budgets, paid) =
            channels.iter().fold((0, 0), |(budgets, paid), (_, state)| (budgets + state.budget, paid + state.paid));
        say!(
            "\nSettled:        {} channels. The nodes earned {}, and {} went back",
            channels.len(),
            format_wei(paid),
            format_wei(budgets - paid)
        );
        Ok(())
    }
}

fn suggest(rpc: &str, account: Address, dir: &Path, demo: &str, is_built: bool) {
    let curl = |method: &str, params: &str| {
        say!(
            r#"  curl {rpc} -H 'content-type: application/json' -d '{{"jsonrpc":"2.0","id":1,"method":"{method}","params":[{params}]}}'"#
        );
    };
    say!("\nPoint any wallet or tool at {rpc}, or try:\n");
    say!("  cast balance {account} --rpc-url {rpc}");
    curl("eth_getBalance", &format!(r#""{account}","latest""#));
    curl("parp_status", "");
    say!("\nA light client in a web page: {demo}");
    if !is_built {
        say!("It needs the npm package: {}.", demo::HOW_TO_BUILD);
    }
    say!("\nThe logs, the network file and devnet.json are in {}", dir.display());
    say!("Ctrl-C settles every channel and stops.");
}
