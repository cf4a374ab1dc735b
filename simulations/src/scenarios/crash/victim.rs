//! A node or a client as a process, which is killed and then started again with the same flags.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use alloy_primitives::Address;
use anyhow::{Context, Result, ensure};
use parp_client::Status;
use parp_core::key::Key;
use parp_net::Multiaddr;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::json;

use super::POLL_INTERVAL;
use crate::devnet::Process;
use crate::ports::reserve_port;
use crate::world::{PATIENCE, until};

pub(super) struct Victim {
    pub(super) name: String,
    pub(super) address: Address,
    /// A client's endpoint.
    pub(super) endpoint: Option<Backend>,
    /// A node's backend.
    chain: Option<String>,
    args: Vec<OsString>,
    folder: PathBuf,
    lives: usize,
    /// None while it is down.
    process: Option<Process>,
    is_up: bool,
}

/// What all victims have in common.
pub(super) struct Setting<'a> {
    /// It has the network file, and gets the keys and logs.
    pub(super) folder: &'a Path,
    pub(super) peer: Multiaddr,
    pub(super) chain: &'a str,
    pub(super) budget: u128,
}

impl Victim {
    pub(super) fn node(setting: &Setting<'_>, index: usize, config: &parp_node::Config) -> Result<Self> {
        let port = reserve_port()?;
        let flags = format!(
            "node run --listen /ip4/127.0.0.1/udp/{port}/quic-v1 --listen /ip4/127.0.0.1/tcp/{port} --status-port 0 \
             --poll-interval {}ms --min-budget {}wei",
            POLL_INTERVAL.as_millis(),
            setting.budget
        );
        let node = Self::new(setting, format!("node-{index}"), &config.key, &config.data_dir, &flags)?;
        Ok(Self { chain: Some(setting.chain.into()), ..node })
    }

    pub(super) fn client(setting: &Setting<'_>, index: usize, config: &parp_client::Config) -> Result<Self> {
        let port = reserve_port()?;
        let flags = format!(
            "client serve --port {port} --channels {} --budget {}wei --daily-gas 1ether",
            config.channels, setting.budget
        );
        let client = Self::new(setting, format!("client-{index}"), &config.key, &config.data_dir, &flags)?;
        Ok(Self { endpoint: Some(Backend::new(&format!("http://127.0.0.1:{port}"))?), ..client })
    }

    fn new(setting: &Setting<'_>, name: String, key: &Key, data_dir: &Path, flags: &str) -> Result<Self> {
        let folder = setting.folder.to_owned();
        let key_file = setting.folder.join(&name).with_extension("key");
        let command = format!("{flags} --peer {}", setting.peer);
        let args = Process::peer_args(&command, key, folder.join("network.toml"), key_file, data_dir.into())?;
        Ok(Self {
            name,
            address: key.address(),
            endpoint: None,
            chain: None,
            args,
            folder,
            lives: 0,
            process: None,
            is_up: false,
        })
    }

    pub(super) fn start(&mut self) -> Result<()> {
        self.lives += 1;
        let log = self.folder.join(format!("{}.{:03}.log", self.name, self.lives));
        self.process = Some(Process::start(&self.name, log, &self.args, self.chain.as_deref())?);
        Ok(())
    }

    /// Waits until it has opened its store and its ports.
    pub(super) async fn until_up(&mut self) -> Result<()> {
        self.ensure_alive()?;
        if std::mem::replace(&mut self.is_up, true) {
            return Ok(());
        }
        let process = self.process.as_mut().context("it is down")?;
        match &self.endpoint {
            Some(endpoint) => {
                let answers = || {
                    let obituary = process.has_ended().then(|| process.obituary());
                    async move { obituary.map_or(Ok(status(endpoint).await.map(drop)), Err) }
                };
                until("a client has started", answers).await
            }
            None => tokio::time::timeout(PATIENCE, process.line()).await.context("a node hangs")?.map(drop),
        }
    }

    /// Sends SIGKILL. It fails if the process has ended by itself.
    pub(super) async fn kill(&mut self) -> Result<()> {
        self.ensure_alive()?;
        self.is_up = false;
        self.process.take().context("it is down")?.kill().await
    }

    pub(super) fn ensure_alive(&mut self) -> Result<()> {
        let process = self.process.as_mut().context("it is down")?;
        ensure!(!process.has_ended(), process.obituary());
        Ok(())
    }
}

pub(super) async fn status(endpoint: &Backend) -> Option<Status> {
    endpoint.request("parp_status", json!([])).await.ok()
}
