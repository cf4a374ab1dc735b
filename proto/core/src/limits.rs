//! The protocol's limits. A message beyond one is malformed.

/// A paid request. It fits a transaction with six blobs and their proofs.
pub const MAX_REQUEST_BYTES: usize = 1 << 20;
/// A paid response. It fits the receipts of a block that spends 100 million gas on log data.
pub const MAX_RESPONSE_BYTES: usize = 16 << 20;
/// A free request. It fits the largest evidence.
pub const MAX_FREE_REQUEST_BYTES: usize = 132 << 10;
/// A free reply. It fits the proofs of [`MAX_TARGET_SLOTS`] slots that share no node.
pub const MAX_FREE_REPLY_BYTES: usize = 4 << 20;
/// A gossip message or a DHT record.
pub const MAX_GOSSIP_BYTES: usize = 8 << 10;

/// Calls in one request.
pub const MAX_CALLS: usize = 256;
/// Trie nodes in one message, and references to them.
pub const MAX_NODES: usize = 1 << 15;
/// List items in one response.
pub const MAX_ITEMS: usize = 1 << 16;
/// Subclaims in one response: those of 16 full hints.
pub const MAX_SUBCLAIMS: usize = 16 * (2 * MAX_TARGETS + MAX_TARGET_SLOTS);
/// The trie nodes in all their proofs, each counted as often as it is used.
pub const MAX_SUBCLAIM_NODES: usize = 1 << 17;
/// The bytes of those. A subclaim's block may be made up, with nodes of any size.
pub const MAX_SUBCLAIM_PROOF_BYTES: usize = 64 << 20;
/// Hops toward an older block in one call. They span more than the 14 days that a network file lasts.
pub const MAX_HOPS: u32 = 16;
/// Blocks whose receipts a search for a transaction names as known.
pub const MAX_KNOWN_RECEIPTS: usize = 8;
/// Signed transactions of one account in an answer about what is pending. geth's pool queues as many.
pub const MAX_PENDING_TRANSACTIONS: usize = 64;
/// Blocks in one search for logs.
pub const MAX_SEARCH_BLOCKS: u32 = MAX_ITEMS as u32;
/// Its addresses, and also its topics in each position, as on geth.
pub const MAX_SEARCH_TERMS: usize = 1_000;
/// The depths of the Merkle trees over those lists, summed. It bounds the gas that evidence takes.
pub const MAX_SEARCH_PATHS: usize = 16;
/// Roots of groups of block hashes in one reply.
pub const MAX_GROUP_ROOTS: usize = 1 << 14;
/// Records of the EIP-2935 contract in one reply.
pub const MAX_RING_RECORDS: usize = 64;
/// Accounts in a hint or in a request for free proofs.
pub const MAX_TARGETS: usize = 128;
/// Storage slots in a hint or in a request for free proofs.
pub const MAX_TARGET_SLOTS: usize = 512;
/// Hints of one call. They hold all the accounts that 50 million gas can touch.
pub const MAX_HINT_PAGES: u32 = 160;
/// Hashes of known code in a request for a hint.
pub const MAX_KNOWN_CODE: usize = 32;

/// A raw block header. Today's have about 650 bytes.
pub const MAX_HEADER_BYTES: usize = 4 << 10;
/// Headers in one reply.
pub const MAX_HEADERS: u32 = 128;
/// Addresses in an advert.
pub const MAX_ADDRESSES: usize = 16;
/// Adverts, and also attestations, in the reply to a hello.
pub const MAX_GREETING_ITEMS: usize = 64;
/// A bootstrap or an update of the beacon chain. A committee takes 24,624 bytes of it.
pub const MAX_BEACON_BYTES: usize = 32 << 10;
/// Hashes in one of its branches. Today's have 11 at most.
pub const MAX_BEACON_BRANCH: usize = 16;
/// Characters that are kept of a peer's explanation.
pub const MAX_DETAIL_CHARS: usize = 400;

/// The bytes of the one proof in evidence. The fraud module has the same limit.
pub const MAX_EVIDENCE_PROOF_BYTES: usize = 110_000;
/// The nodes of the one proof in evidence: two walks of 65 at most. The fraud module has the same limit.
pub const MAX_EVIDENCE_PROOF_NODES: usize = 130;

/// How far a clock may be wrong either way, in seconds.
pub const CLOCK_SKEW_SECS: u64 = 60;
/// Addresses and topics in the filter of a call for one block's logs, which is sent anew for each block.
pub const MAX_LOGS_TERMS: usize = 64;
