//! PARP's wire format, proofs, verdicts and channel accounting.
//!
//! Nothing here does I/O or reads a clock: the caller passes the bytes and the time.
//!
//! The documented items are those that `parp-client` and `parp-node` take and give, and they are stable. The Rust
//! form of the protocol is hidden, since it grows with each new kind of message. What is stable there is the wire.

#[doc(hidden)]
pub mod advert;
#[doc(hidden)]
pub mod beacon;
#[doc(hidden)]
pub mod call;
#[doc(hidden)]
pub mod chain;
pub mod channel;
mod commitment;
#[doc(hidden)]
pub mod digest;
#[doc(hidden)]
pub mod evidence;
#[doc(hidden)]
pub mod fees;
#[doc(hidden)]
pub mod free;
#[doc(hidden)]
pub mod gas;
pub mod header;
pub mod key;
#[doc(hidden)]
pub mod ledger;
#[doc(hidden)]
pub mod limits;
#[doc(hidden)]
pub mod lookup;
pub mod network;
#[doc(hidden)]
pub mod presets;
#[doc(hidden)]
pub mod quorum;
#[doc(hidden)]
pub mod refusal;
pub mod registry;
#[doc(hidden)]
pub mod request;
#[doc(hidden)]
pub mod response;
#[doc(hidden)]
pub mod schedule;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod trie;
pub mod units;
#[doc(hidden)]
pub mod verdict;
mod wire;

#[doc(inline)]
pub use call::Prices;
#[doc(inline)]
pub use text::TextError;
#[doc(hidden)]
pub use wire::WireError;
