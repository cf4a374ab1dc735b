//! Finds a wallet's channels on chain from its key alone: salts count up for each node, and a used slot is never zero.

use alloy_primitives::Address;
use parp_core::call::Target;
use parp_core::channel::{Parties, State, Status};
use parp_core::header::Header;
use parp_core::limits::MAX_TARGET_SLOTS;
use parp_core::lookup::StateReader;
use parp_core::registry::Registry;

use super::{Channel, wallet};
use crate::Error;
use crate::context::Context;
use crate::store::ChannelRow;

/// Nodes that one step of recovery searches, so that a large registry does not hold up the rest.
const NODES_AT_ONCE: usize = 128;

/// Proves the state of channels.
pub(super) async fn states(
    context: &Context,
    header: &Header,
    channels: impl Iterator<Item = &Parties>,
) -> Result<Vec<State>, Error> {
    let contract = context.deployment().channels();
    let mut states = Vec::new();
    for slots in channels.map(Parties::slot).collect::<Vec<_>>().chunks(MAX_TARGET_SLOTS) {
        let nodes = context.peers.prove(header, &[Target { account: contract, slots: slots.to_vec() }]).await?;
        let mut reader = StateReader::new(header, &nodes);
        let account = reader.account(contract)?;
        for slot in slots {
            states.push(State::from_slot(reader.slot(&account, *slot)?));
        }
    }
    Ok(states)
}

/// The first unused channel with each node. Unsettled ones on the way that the book lacks go into it, to be closed.
pub(super) async fn next_unused(
    context: &Context,
    header: &Header,
    nodes: Vec<Address>,
) -> Result<Vec<Parties>, Error> {
    let derive = |node, salt| Parties::derive(context.deployment(), &context.config.key, node, salt).0;
    let first_salts = context.store.first_salts(nodes).await?;
    let mut probes: Vec<Parties> = first_salts.into_iter().map(|(node, salt)| derive(node, salt)).collect();
    let mut unused = Vec::new();
    while !probes.is_empty() {
        let found = states(context, header, probes.iter()).await?;
        for (parties, state) in std::mem::take(&mut probes).into_iter().zip(found) {
            if state.status == Status::None {
                unused.push(parties);
                continue;
            }
            if state.status != Status::Closed && context.book.get(parties.id()).is_none() {
                tracing::info!(node = %parties.node, "found a channel that the store does not know, and will recover its budget");
                let row = ChannelRow {
                    node: parties.node,
                    salt: parties.salt,
                    consent: None,
                    spent: state.paid,
                    lost: 0,
                    retired: true,
                };
                context.store.add_channel(row.clone()).await?;
                context.book.add(Channel::new(&context.config, &row));
            }
            probes.push(derive(parties.node, parties.salt + 1));
        }
    }
    Ok(unused)
}

/// A search of every node that ever registered, for channels that the store does not know. A new store needs one, in
/// case it replaces one that was lost. So does an order to close, since the key may have run with another store.
pub(super) struct Recovery {
    /// How many of the registry's entries are searched. `None` once all are.
    searched: Option<usize>,
    to_close: bool,
}

impl Recovery {
    pub(super) fn new(recovered: bool) -> Self {
        Self { searched: (!recovered).then_some(0), to_close: false }
    }

    pub(super) fn is_done(&self) -> bool {
        self.searched.is_none()
    }

    pub(super) async fn advance(
        &mut self,
        context: &Context,
        header: &Header,
        registry: &Registry,
    ) -> Result<(), Error> {
        if context.book.wanted() == 0 && !self.to_close {
            *self = Self { searched: Some(0), to_close: true };
        }
        let Some(searched) = self.searched else { return Ok(()) };
        // A wallet that never sent a transaction has no channels.
        if searched > 0 || wallet::account(context, header).await?.nonce > 0 {
            let nodes = registry.entries().iter().skip(searched).take(NODES_AT_ONCE).map(|entry| entry.node);
            next_unused(context, header, nodes.collect()).await?;
            if searched + NODES_AT_ONCE < registry.entries().len() {
                self.searched = Some(searched + NODES_AT_ONCE);
                return Ok(());
            }
        }
        context.store.mark_recovered().await?;
        self.searched = None;
        if self.to_close {
            context.book.set_searched_to_close();
        }
        Ok(())
    }
}
