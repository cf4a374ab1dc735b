//! A network that the operator's own commands have founded, and its programs with their default flags.

use std::path::Path;

use alloy_primitives::{Address, U256};
use anyhow::{Context, Result, bail, ensure};
use parp_core::internals::key::seeded_key;
use parp_core::key::Key;
use parp_core::units::ETHER;
use parp_host::write_atomically;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Child;

use super::hosts::Host;
use crate::anvil;
use crate::wait::until;

const RPC_PORT: u16 = 8545;
const STATUS_PORT: u16 = 9597;

pub(super) struct Programs {
    _anvil: Child,
    chain: Host,
    folder: TempDir,
}

/// A node or a client. It ends when this is dropped.
pub(super) struct Peer<'a> {
    pub(super) host: &'a Host,
    _child: Child,
}

impl Programs {
    /// Stakes `nodes` nodes on a new chain. The network file names `seed` as its only peer.
    pub(super) async fn found(chain: Host, nodes: usize, seed: &Host) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("parp-sim-").tempdir()?;
        let flags = "--silent --hardfork osaka --host 0.0.0.0 --gas-limit 300000000".split(' ');
        let anvil = chain.start(anvil::program()?, flags, &folder.path().join("anvil.log"))?;
        let programs = Self { _anvil: anvil, chain, folder };
        until("anvil answers", || async { Ok(programs.chain("eth_chainId", json!([])).await.ok()) }).await?;

        programs.write_key("owner", &anvil::funded_key())?;
        let peers = format!("--peer /ip4/{0}/udp/9595/quic-v1 --peer /ip4/{0}/tcp/9595", seed.ip);
        for index in 0..nodes {
            programs.write_key(&format!("node{index}"), &seeded_key(&index.to_be_bytes()))?;
            let verb =
                if index == 0 { format!("deploy --name internet --max-head-age 20s {peers}") } else { "stake".into() };
            programs
                .operate(&format!("{verb} --key node{index}.key --owner-key owner.key --gas 1ether --amount 1ether"))
                .await?;
        }
        programs.operate("checkpoint").await?;
        programs.chain("evm_setIntervalMining", json!([2])).await?;
        Ok(programs)
    }

    pub(super) fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub(super) async fn chain(&self, method: &str, params: Value) -> Result<Value> {
        rpc(&self.chain, method, params).await
    }

    /// Writes a copy of the network file that has no peers and one way of discovery, and gives its name.
    pub(super) fn file_with(&self, way: &str) -> Result<String> {
        let mut network = parp_host::read_network(&self.folder().join("network.toml"))?;
        network.peers.clear();
        network.discovery.mdns = way == "mdns";
        network.discovery.dns = way == "dns";
        let name = format!("{way}.toml");
        parp_host::write_network(&self.folder().join(&name), &network)?;
        Ok(name)
    }

    pub(super) fn node<'a>(&self, index: usize, host: &'a Host, file: &str, flags: &str) -> Result<Peer<'a>> {
        let name = format!("node{index}");
        let backend = &self.chain.ip;
        let line = format!(
            "node run --backend http://{backend}:{RPC_PORT} --network {file} --key {name}.key --data-dir {name} {flags}"
        );
        Ok(Peer { host, _child: self.start(host, &name, &line)? })
    }

    pub(super) async fn client<'a>(&self, name: &str, host: &'a Host, file: &str, flags: &str) -> Result<Peer<'a>> {
        let key = seeded_key(name.as_bytes());
        self.write_key(name, &key)?;
        let gift = json!({ "from": anvil::funded_key().address(), "to": key.address(), "value": U256::from(ETHER) });
        self.chain("eth_sendTransaction", json!([gift])).await?;
        let line = format!("client serve --network {file} --key {name}.key --data-dir {name} {flags}");
        Ok(Peer { host, _child: self.start(host, name, &line)? })
    }

    /// Waits until a client has paid for a true answer at the chain's present head.
    pub(super) async fn until_served(&self, client: &Peer<'_>) -> Result<()> {
        let block = self.chain("eth_blockNumber", json!([])).await?;
        let read = || async {
            let balance =
                client.call("eth_getBalance", json!([Address::from(rand::random::<[u8; 20]>()), block])).await;
            Ok(balance.ok().filter(|balance| balance == "0x0").map(drop))
        };
        let served = until("a client is served", read).await;
        let status = if served.is_ok() { None } else { client.call("parp_status", json!([])).await.ok() };
        served.with_context(|| format!("the client is at {}", json!(status)))
    }

    /// Its name server is its own loopback, where only a story starts one. `ip netns exec` keeps that mount private.
    fn start(&self, host: &Host, name: &str, line: &str) -> Result<Child> {
        std::fs::write(self.folder().join("resolv.conf"), "nameserver 127.0.0.1\n")?;
        let own = std::env::current_exe()?;
        let prefix = [
            "-ec",
            r#"mount --bind resolv.conf /etc/resolv.conf; exec "$@""#,
            "sh",
            own.to_str().context("the program's path is no text")?,
        ];
        host.start("sh", prefix.into_iter().chain(line.split_whitespace()), &self.folder().join(format!("{name}.log")))
    }

    async fn operate(&self, command: &str) -> Result<()> {
        let mut child = self.start(&self.chain, "operator", &format!("node {command} --network network.toml"))?;
        // Waiting would close it, which ends the child.
        let _tether = child.stdin.take();
        let has_worked = child.wait().await?.success();
        ensure!(has_worked, "{command}: {}", std::fs::read_to_string(self.folder().join("operator.log"))?);
        Ok(())
    }

    fn write_key(&self, name: &str, key: &Key) -> Result<()> {
        Ok(write_atomically(&self.folder().join(format!("{name}.key")), key.expose().to_string().as_bytes())?)
    }
}

impl Peer<'_> {
    pub(super) async fn call(&self, method: &str, params: Value) -> Result<Value> {
        rpc(self.host, method, params).await
    }

    /// The part of a node's status that is about its run, once that passes `condition`.
    pub(super) async fn until_run(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Result<Value> {
        let look = || async {
            let Ok(status) = self.host.http(STATUS_PORT, "/status", None).await else { return Ok(None) };
            Ok(Some(serde_json::from_str::<Value>(&status)?["run"].take()).filter(&condition))
        };
        until(what, look).await
    }

    pub(super) async fn metrics(&self) -> Result<String> {
        self.host.http(STATUS_PORT, "/metrics", None).await
    }
}

async fn rpc(host: &Host, method: &str, params: Value) -> Result<Value> {
    let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
    let mut reply: Value = serde_json::from_str(&host.http(RPC_PORT, "/", Some(request.to_string())).await?)?;
    if let Some(error) = reply.get("error") {
        bail!("{method}: {}", error["message"]);
    }
    Ok(reply["result"].take())
}
