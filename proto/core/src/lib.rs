//! PARP's wire format, proofs, verdicts and channel accounting.
//!
//! Nothing here does I/O or reads a clock: the caller passes the bytes and the time.

pub mod advert;
pub mod beacon;
pub mod call;
pub mod chain;
pub mod channel;
mod commitment;
pub mod digest;
pub mod evidence;
pub mod free;
pub mod header;
pub mod key;
pub mod ledger;
pub mod limits;
pub mod lookup;
pub mod network;
pub mod presets;
pub mod quorum;
pub mod refusal;
pub mod registry;
pub mod request;
pub mod response;
#[doc(hidden)]
pub mod text;
pub mod trie;
pub mod units;
pub mod verdict;
mod wire;

pub use text::TextError;
pub use wire::WireError;
