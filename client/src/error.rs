//! What can go wrong for a client.

use std::sync::Arc;

use alloy_primitives::Address;
use parp_core::internals::trie::ProofError;
use parp_core::units::format_wei;
#[cfg(not(target_family = "wasm"))]
pub use parp_host::StoreError;

/// Why a client cannot start, or cannot answer. It never answers with what it could not verify.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is nowhere to start from.
    #[error("no peer to start from: give one with --peer, or list some in the network file")]
    NoSeeds,
    /// No peer is connected.
    #[error("no peer is reachable ({0}). Check the address, or give another with --peer")]
    NoPeer(String),
    /// Peers are connected, and no head has had a quorum yet.
    #[error("no trusted head yet: more than half of the committee's stake must sign one")]
    NoHead,
    /// The checkpoint is served, and no recent head that its committees have signed.
    #[error(
        "no trusted head yet: the newest verified beacon block is {age_secs} s old. If this lasts, check the clock, or give another --peer"
    )]
    NoBeaconHead {
        /// The age of the newest verified block.
        age_secs: u64,
    },
    /// Peers were asked for the beacon checkpoint's committee, and none gave it. The text has the last one's reason.
    #[error(
        "no peer can serve the network file's checkpoint ({0}). Get a fresh network file from a source that you trust, or renew this one from your own beacon node with `parp-node checkpoint`"
    )]
    CheckpointUnserved(String),
    /// The chain has gone on to a fork that this release does not know.
    #[error("the chain is in a fork that this release cannot follow. Upgrade PARP")]
    UnknownFork,
    /// The network file cannot lead to the head any more. The text says why.
    #[error("the network file is too old: {0}. Get a newer network file from a source that you trust")]
    OutdatedNetworkFile(String),
    /// Heads arrive more than a minute before or after the time at which they were signed.
    #[error("{}", if *lead_secs < 0 {
        format!("this machine's clock is wrong: it is {} s behind the network's. Set it", -lead_secs)
    } else {
        format!("heads arrive {lead_secs} s late: this machine's clock is wrong, or the nodes are behind. Check the clock")
    })]
    WrongClock {
        /// How far the clock seems ahead. Negative if it is behind.
        lead_secs: i64,
    },
    /// The newest trusted head is too old to pass for the latest.
    #[error("the newest trusted head, block {number}, was last confirmed {age_secs} s ago: this client may be cut off")]
    StaleHead {
        /// The head's number.
        number: u64,
        /// Its age.
        age_secs: u64,
    },
    /// The committee that this client knows may have withdrawn its stake.
    #[error(
        "the newest checkpoint is {} old and can no longer be trusted. Get a fresh network file from a source that you trust, or renew this one from your own node with `parp-node checkpoint`",
        if *age_secs < 7200 { format!("{age_secs} s") } else { format!("{} hours", age_secs / 3600) }
    )]
    CheckpointExpired {
        /// Its age.
        age_secs: u64,
    },
    /// The wallet cannot fund a channel.
    #[error(
        "{address} has {} and needs {} to open a channel or top one up. Send ether to it, or lower --budget",
        format_wei(*balance), format_wei(*needed)
    )]
    Unfunded {
        /// The wallet.
        address: Address,
        /// Its proven balance, in wei.
        balance: u128,
        /// One budget and the gas to open and close it, in wei.
        needed: u128,
    },
    /// The wallet cannot pay for the transaction that closes a channel.
    #[error("{address} has {} and needs {} for gas. Send ether to it, or wait for fees to fall", format_wei(*balance), format_wei(*needed))]
    NoGas {
        /// The wallet.
        address: Address,
        /// Its proven balance, in wei.
        balance: u128,
        /// The most that the transaction may cost, in wei.
        needed: u128,
    },
    /// A transaction waits, since its gas would pass the day's limit.
    #[error(
        "topping up, opening or closing a channel waits, since its gas would pass today's limit of {}. It goes on when fees fall or at 00:00 UTC, or raise --daily-gas",
        format_wei(*limit)
    )]
    GasLimit {
        /// The limit, in wei.
        limit: u128,
    },
    /// Every node that was found is too dear, or is not trusted.
    #[error("no trusted node sells at {} a read or less. Raise --max-price, or wait for more nodes", format_wei(*max_price))]
    NoNode {
        /// The highest price, in wei.
        max_price: u128,
    },
    /// No node with a stake has been found.
    #[error(
        "no staked node is found at block {head}. If the chain is further than that, the nodes' backends are behind"
    )]
    NoStakedNode {
        /// The number of the trusted head.
        head: u64,
    },
    /// The nodes that would do otherwise prove too few blocks to serve this client's head.
    #[error("no node proves state {blocks} blocks back, where this client's head is. Wait for more nodes")]
    NarrowProofWindows {
        /// The proof window that is needed.
        blocks: u64,
    },
    /// No channel is ready yet.
    #[error("no channel is open yet: try again in a moment")]
    NoChannel,
    /// No channel is open, and this client was told to open none.
    #[error("the channels are closed. A new start of `parp serve` opens others")]
    ChannelsClosed,
    /// Another device with the same key has closed all channels, so this client opens none.
    #[error("the channels were closed on another device that has this key. A new start of `parp serve` opens others")]
    ClosedElsewhere,
    /// The user's own wallet, in a page, has not sent a transaction. The text has its words.
    #[error("the wallet has not sent the transaction ({0})")]
    WalletDeclined(String),
    /// The day's spending limit is reached.
    #[error("today's spending limit of {} is reached. It starts anew at 00:00 UTC, or raise --daily-limit", format_wei(*limit))]
    SpendingLimit {
        /// The limit, in wei.
        limit: u128,
    },
    /// The block exists, and the nodes no longer have what it takes to prove this.
    #[error("block {number} exists, but the nodes cannot prove its data any more: it is outside their proof window")]
    Pruned {
        /// The block's number.
        number: u64,
    },
    /// No peer gave a verified answer. The text has each one's reason.
    #[error("no node gave a verified answer ({0})")]
    Unanswered(String),
    /// Too many reads are waiting.
    #[error("too many reads are waiting: try again in a moment")]
    Busy,
    /// The store cannot be used.
    #[error(transparent)]
    Store(Arc<StoreError>),
    /// The swarm did not start.
    #[error(transparent)]
    Swarm(Arc<parp_net::StartError>),
    /// The network file has a peer that is no address.
    #[error(transparent)]
    Peer(#[from] parp_net::BadPeer),
}

impl Error {
    pub(crate) fn unproven(error: ProofError) -> Self {
        Self::Unanswered(error.to_string())
    }
}

/// Why a store cannot be used.
#[cfg(target_family = "wasm")]
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Limits on money must outlast a run, so a client does not start without a store.
    #[error("the client was given no store")]
    Unavailable,
    /// The page's storage has failed, or holds what this release cannot read. The text says which.
    #[error("the store cannot be used: {0}")]
    Entries(String),
}
