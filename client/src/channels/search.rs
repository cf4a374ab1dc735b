//! Finds a wallet's channels on chain from its key alone: salts count up for each node, and a used slot is never zero.

use alloy_primitives::Address;
use parp_core::header::Header;
use parp_core::internals::call::Target;
use parp_core::internals::channel::{Parties, State, Status};
use parp_core::internals::limits::MAX_TARGET_SLOTS;
use parp_core::internals::lookup::StateReader;
use parp_core::internals::registry::Registry;

use super::Channels;
use crate::peers::Peers;
use crate::store::ChannelRow;
use crate::{Config, Error};

/// Nodes that one step of a search covers, so that a large registry does not hold up the rest.
const NODES_AT_ONCE: usize = 128;

#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub(super) config: &'a Config,
    pub(super) peers: &'a Peers,
    pub(super) channels: &'a Channels,
}

impl Search<'_> {
    /// Proves the state of channels.
    pub(super) async fn states(self, header: &Header, channels: &[Parties]) -> Result<Vec<State>, Error> {
        let contract = self.peers.net().deployment().channels();
        let mut states = Vec::new();
        for some in channels.chunks(MAX_TARGET_SLOTS) {
            let slots = Vec::from_iter(some.iter().map(Parties::slot));
            let nodes = self.peers.prove(header, &[Target { account: contract, slots: slots.clone() }]).await?;
            let mut reader = StateReader::new(header, &nodes);
            let account = reader.account(contract).map_err(Error::unproven)?;
            for slot in slots {
                states.push(State::from_slot(reader.slot(&account, slot).map_err(Error::unproven)?));
            }
        }
        Ok(states)
    }

    /// The first unused channel with each node. Unsettled ones on the way that are not known are added, to be adopted.
    pub(super) async fn next_unused(self, header: &Header, nodes: &[Address]) -> Result<Vec<Parties>, Error> {
        let identity = self.config.identity();
        let derive = |node, salt| identity.channel(self.peers.net().deployment(), node, salt).0;
        let mut probes = Vec::from_iter(nodes.iter().map(|node| derive(*node, self.channels.first_salt(*node))));
        let mut unused = Vec::new();
        while !probes.is_empty() {
            let found = self.states(header, &probes).await?;
            for (parties, state) in std::mem::take(&mut probes).into_iter().zip(found) {
                let Parties { node, salt, .. } = parties;
                if state.status == Status::None {
                    unused.push(parties);
                    continue;
                }
                if state.status != Status::Closed && self.channels.get(parties.id()).is_none() {
                    tracing::info!(%node, "found a channel that the store does not know");
                    let retired = state.status == Status::Closing;
                    self.channels
                        .add(ChannelRow { node, salt, consent: None, spent: state.paid, lost: 0, retired })
                        .await?;
                }
                probes.push(derive(node, salt + 1));
            }
        }
        Ok(unused)
    }

    /// One step of a search of every node that ever registered, from entry `first` on. Returns where to go on.
    pub(super) async fn continue_from(
        self,
        first: usize,
        header: &Header,
        registry: &Registry,
    ) -> Result<Option<usize>, Error> {
        let nodes = Vec::from_iter(registry.entries().iter().skip(first).take(NODES_AT_ONCE).map(|entry| entry.node));
        self.next_unused(header, &nodes).await?;
        Ok(Some(first + NODES_AT_ONCE).filter(|next| *next < registry.entries().len()))
    }
}
