//! A node that a scenario can start, crash, and make misbehave.

use std::path::Path;

use alloy_primitives::Address;
use anyhow::{Context, Result};
use parp_core::internals::network::NetworkDetails;
use parp_core::key::Key;
use parp_host::StoreError;
use parp_net::Multiaddr;
use parp_node::internals::NodeParts;
use parp_node::{Config, Error, Node};

use super::{Conduct, until};
use crate::liar::Liar;
use crate::testbed::Testbed;

/// A staked node. It is honest until its liar or its conduct is told otherwise.
pub struct SimNode {
    /// The settings for its next start.
    pub config: Config,
    /// The key that staked it.
    pub owner: Key,
    /// Alters its paid responses.
    pub liar: Liar,
    /// Alters how it takes requests.
    pub conduct: Conduct,
    running: Option<Node>,
}

impl SimNode {
    pub(super) fn new(testbed: &Testbed, index: usize, folder: &Path) -> Self {
        let config = testbed.node_config(index, &folder.join(format!("node-{index}")));
        let conduct = Conduct::new(testbed.sender(&config.key), &testbed.network.deployment());
        Self {
            liar: Liar::new(&config, []),
            conduct,
            config,
            owner: testbed.stakers[index].owner.clone(),
            running: None,
        }
    }

    /// Its serving key's address.
    pub fn address(&self) -> Address {
        self.config.key.address()
    }

    /// Starts it from its store.
    pub async fn start(&mut self) -> Result<()> {
        let start = || async {
            let intercept = |inbox, _: &_| self.liar.intercept(self.conduct.intercept(inbox));
            match parp_node::internals::start_with(self.config.clone(), intercept).await {
                // The tasks of a crashed run let go of the store as the runtime gets to them.
                Err(Error::Store(StoreError::Locked(_))) => Ok(None),
                outcome => Ok(Some(outcome?)),
            }
        };
        self.running = Some(until("a node's store is free", start).await?);
        Ok(())
    }

    /// Stops it without warning.
    pub fn crash(&mut self) {
        self.running = None;
    }

    /// The running node.
    pub fn get(&self) -> Result<&Node> {
        self.running.as_ref().with_context(|| format!("node {} is not running", self.address()))
    }

    /// An address at which it can be reached.
    pub fn multiaddr(&self) -> Result<Multiaddr> {
        let node = self.get()?;
        let outside =
            self.config.external_addresses.first().and_then(|address| address.clone().with_p2p(node.net().peer()).ok());
        outside.or(node.addresses().pop()).context("a node listens nowhere")
    }
}
