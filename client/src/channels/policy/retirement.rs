//! When a channel is given up.

use std::time::Duration;

use crate::channels::Channel;
use crate::channels::spending::max_unanswered;

/// Transactions that a node may deny before its channel is given up. A reorg or a slow index can excuse one.
const MAX_DENIALS: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Retirement {
    #[error("all channels are to be closed")]
    Ordered,
    #[error("the node is leaving, slashed or not trusted")]
    NodeUnfit,
    #[error("its prices are above --max-price")]
    TooDear,
    #[error("its budget is low and it has been replaced")]
    Replaced,
    #[error("its budget is used up")]
    UsedUp,
    #[error("the node signed a lie")]
    Lie,
    #[error("the node sent an invalid response")]
    InvalidResponse,
    #[error("the node is out of service")]
    OutOfService,
    #[error("the node hides transactions")]
    HidesTransactions,
    #[error("the node's searches for logs are not to be relied on")]
    BadSearch,
    #[error("too much was paid without an answer")]
    Unanswered,
    #[error("the node has closed it")]
    ClosedByNode,
    #[error("it has been closed, by its node or on another device")]
    Closed,
}

impl Retirement {
    /// Whether the node must wait for its next channel. One that lies is distrusted instead.
    pub(crate) fn is_nodes_fault(self) -> bool {
        matches!(self, Self::OutOfService | Self::HidesTransactions | Self::Unanswered | Self::ClosedByNode)
    }
}

/// What a review knows beside the channel itself.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Review {
    pub(crate) wanted: usize,
    /// The nodes that are staked, not leaving and not distrusted.
    pub(crate) fit_nodes: usize,
    /// The bonded channels that are not running out.
    pub(crate) ample_channels: usize,
    /// None for a short run, which leaves a dear channel to the user's usual limit.
    pub(crate) max_price_wei: Option<u128>,
    pub(crate) abandon_after: Duration,
}

impl Review {
    pub(crate) fn of(self, channel: &Channel, is_node_fit: bool) -> Option<Retirement> {
        let is_replaced = self.ample_channels >= self.wanted.min(self.fit_nodes);
        let reasons = [
            (self.wanted == 0, Retirement::Ordered),
            (!is_node_fit, Retirement::NodeUnfit),
            (self.max_price_wei.is_some_and(|most| u128::from(channel.price_level()) > most), Retirement::TooDear),
            (channel.is_wanted() && channel.reputation().outage() > self.abandon_after, Retirement::OutOfService),
            (channel.is_wanted() && channel.is_running_out() && is_replaced, Retirement::Replaced),
        ];
        reasons
            .into_iter()
            .find_map(|(holds, why)| (holds && channel.is_kept()).then_some(why))
            .or_else(|| for_losses(channel))
    }
}

/// What its node's failures alone call for.
pub(crate) fn for_losses(channel: &Channel) -> Option<Retirement> {
    if channel.ledger().lost() > max_unanswered(channel.price_level(), channel.ledger()) / 2 {
        Some(Retirement::Unanswered)
    } else {
        (channel.reputation().denials() >= MAX_DENIALS).then_some(Retirement::HidesTransactions)
    }
}
