//! PARP's wire format, proofs, verdicts and channel accounting.
//!
//! Nothing here does I/O or reads a clock: the caller passes the bytes and the time.
//!
//! The items listed here are those that `parp-client` and `parp-node` take and give, and they are stable.

#[doc(inline)]
pub use self::internals::{prices::Prices, text::TextError};

/// Channels as the contract knows them.
pub mod channel {
    #[doc(inline)]
    pub use crate::internals::channel::{MAX_BUDGET, Parties, State, Status};
}

/// Block headers.
pub mod header {
    #[doc(inline)]
    pub use crate::internals::header::Header;
}

/// Keys and signatures.
pub mod key {
    #[doc(inline)]
    pub use crate::internals::key::{Key, PublicKey, Signature};
}

/// The network file.
pub mod network {
    #[doc(inline)]
    pub use crate::internals::network::{FORMAT_VERSION, Network};
}

/// The registry of nodes.
pub mod registry {
    #[doc(inline)]
    pub use crate::internals::registry::Entry;
}

/// Amounts of ether, and their text.
pub mod units {
    #[doc(inline)]
    pub use crate::internals::units::{AmountError, ETHER, GWEI, format_wei, parse_wei};
}

/// The Rust form of the protocol, for this workspace alone. It grows with each new kind of message, and what is
/// stable there is the wire.
#[doc(hidden)]
#[path = "."]
pub mod internals {
    pub mod advert;
    pub mod answer;
    pub mod beacon;
    pub mod call;
    pub mod chain;
    pub mod channel;
    mod commitment;
    pub mod digest;
    pub mod evidence;
    mod exchange;
    pub mod fees;
    pub mod fork_warning;
    pub mod free;
    pub mod gas;
    pub mod header;
    pub mod history;
    pub mod key;
    pub mod ledger;
    pub mod limits;
    pub mod listing;
    pub mod lookup;
    pub mod network;
    mod packing;
    pub mod presets;
    pub mod prices;
    pub mod quorum;
    pub mod receipt;
    pub mod refresh;
    pub mod refusal;
    pub mod registry;
    pub mod request;
    pub mod response;
    mod response_wire;
    pub mod ring;
    mod rlp;
    pub mod schedule;
    pub mod search;
    pub mod text;
    pub mod trie;
    pub mod units;
    pub mod verdict;
    mod wire;

    pub use self::wire::WireError;
}
