//! Checking one claim against a header, and the answer that it gives.

use alloy_primitives::{B256, KECCAK256_EMPTY, U256, keccak256};
use bytes::Bytes;

use crate::internals::call::{Call, Location, Target};
use crate::internals::header::Header;
use crate::internals::limits::{MAX_HEADERS, MAX_PENDING_TRANSACTIONS};
use crate::internals::lookup::{Account, Shown, decode_account, decode_slot, lookup};
use crate::internals::response::{Claim, Subclaim};
use crate::internals::search::Listed;
use crate::internals::trie::{self, Node, Pool, ProofError};
use crate::internals::{ring, text, wire};

/// What is wrong with one claim.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// Its proof shows nothing.
    #[error(transparent)]
    Proof(#[from] ProofError),
    /// Its proof shows another value.
    #[error("the proof shows another value")]
    Value,
    /// Its transactions or receipts do not make the header's root.
    #[error("the list does not match the header")]
    List,
    /// Its list of blocks does not end at the pinned one.
    #[error("the list ends at another block")]
    LastBlock,
    /// It is false or unreadable, and of a kind that never slashes.
    #[error("the claim does not match the header")]
    Uncheckable,
}

/// The answer to a call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    /// An account, or its absence.
    Account {
        /// `None` if there is no such account.
        account: Option<Account>,
        /// Its proof in the state trie.
        proof: Vec<Node>,
    },
    /// A slot, which is zero when absent.
    Storage {
        /// The account that has it.
        account: Option<Account>,
        /// The slot's value.
        value: U256,
        /// Its proof in the account's storage trie.
        proof: Vec<Node>,
    },
    /// Code, which is empty when there is none.
    Code {
        /// The account that has it.
        account: Option<Account>,
        /// The code.
        code: Bytes,
    },
    /// The transaction or receipt at an index, if the block has that many.
    Item(Option<Bytes>),
    /// Transactions, receipts or withdrawals, each as its trie holds it.
    List(Vec<Bytes>),
    /// The RLP list of the ommers.
    Ommers(Bytes),
    /// Proven parts: the state that an execution may need, or a block's receipts and then some of its transactions.
    Touched(Vec<Verified>),
    /// Where the node says that a transaction is. Nothing vouches for it.
    Located(Option<Location>),
    /// Whether the node says that its backend took a transaction, or the backend's reason. Nothing vouches for it.
    Sent(Result<(), String>),
    /// Where the node says that a transaction is, with what it has proven of that place.
    Found {
        /// Nothing vouches for it.
        place: Option<Location>,
        /// Proven ancestors of the pinned block, newest first.
        lineage: Vec<Header>,
        /// Each is true of its own block, which need not be one of those.
        parts: Vec<Verified>,
    },
    /// The way to an older block, or a part of it.
    Ancestors {
        /// Proven ancestors of the pinned block, newest first.
        lineage: Vec<Header>,
        /// If they end early, the block from which the node says that it could go on.
        next_record: Option<u64>,
    },
    /// A block that the root in the call covers.
    Historic(Header),
    /// A list of blocks of the right form. What it says of them is bonded, and not proven.
    Listed,
    /// What the node says that an account has sent. Nothing vouches for it.
    Pending {
        /// The nonce that follows those in its newest block and its pool.
        next_nonce: u64,
        /// Those of them that it could get.
        transactions: Vec<Bytes>,
    },
}

/// An answer that has passed [`check`]. There is no other way to make one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verified {
    block_hash: B256,
    call: Call,
    answer: Answer,
    /// For a call about one key. It convicts whoever has claimed another value.
    pub(crate) proof: Vec<Node>,
}

impl Verified {
    /// The block that it was checked against.
    pub fn block_hash(&self) -> B256 {
        self.block_hash
    }

    /// The question.
    pub fn call(&self) -> &Call {
        &self.call
    }

    /// The answer.
    pub fn answer(&self) -> &Answer {
        &self.answer
    }

    pub(crate) fn refutes(&self, header: &Header, claim: &Claim) -> bool {
        let shown = lookup(header, &self.call, &mut self.proof.iter()).and_then(Result::ok);
        shown.is_some_and(|shown| shown.value_hash != keccak256(&claim.value))
    }
}

/// Checks one claim against a header. Clients judge by it, and nodes run it on their own claims before they sign.
pub fn check(header: &Header, call: &Call, claim: &Claim) -> Result<Verified, Fault> {
    let mut proof = claim.proof.iter();
    let (answer, proof) = match lookup(header, call, &mut proof).transpose()? {
        Some(_) if proof.len() > 0 => return Err(ProofError::Spare.into()),
        Some(shown) if shown.value_hash != keccak256(&claim.value) => return Err(Fault::Value),
        Some(shown) => (read(call, shown, &claim.value).map_err(|_| Fault::Uncheckable)?, claim.proof.clone()),
        None => (check_whole(header, call, claim)?, Vec::new()),
    };
    if !claim.subclaims.is_empty()
        && !matches!(call, Call::Hint(_) | Call::Find(_) | Call::Ancestor { .. } | Call::Logs(_))
    {
        return Err(Fault::Uncheckable);
    }
    Ok(Verified { block_hash: header.hash(), call: call.clone(), answer, proof })
}

/// Gives a proven value its type. A failure here is the block's doing and not a lie.
fn read(call: &Call, mut shown: Shown, value: &Bytes) -> Result<Answer, ProofError> {
    let account = decode_account(shown.account.as_ref())?;
    Ok(match call {
        Call::Account(_) => Answer::Account { account, proof: shown.proof },
        Call::Storage(..) => {
            Answer::Storage { account, value: decode_slot(value)?, proof: shown.proof.split_off(shown.account_nodes) }
        }
        Call::Code(_) => Answer::Code { account, code: value.clone() },
        _ => Answer::Item((!value.is_empty()).then_some(shown.value)),
    })
}

/// Checks the claims that are not about one key of a trie.
fn check_whole(header: &Header, call: &Call, claim: &Claim) -> Result<Answer, Fault> {
    let list = |root: Option<B256>, fault| {
        // No trie holds an empty value, so such an item is false whatever the root.
        let holds = claim.items.iter().all(|item| !item.is_empty()) && root == Some(trie::list_root(&claim.items));
        if holds { Ok(Answer::List(claim.items.clone())) } else { Err(fault) }
    };
    match call {
        Call::Transactions => list(Some(header.transactions_root), Fault::List),
        Call::Receipts => list(Some(header.receipts_root), Fault::List),
        Call::Withdrawals => list(header.withdrawals_root, Fault::Uncheckable),
        Call::Ommers if keccak256(&claim.value) == header.ommers_hash => Ok(Answer::Ommers(claim.value.clone())),
        Call::Touched(_) => check_hint(header, claim).map(Answer::Touched).ok_or(Fault::Uncheckable),
        Call::Locate(_) if claim.value.is_empty() => Ok(Answer::Located(None)),
        Call::Locate(_) => Ok(Answer::Located(Some(Location::decode(&claim.value).ok_or(Fault::Uncheckable)?))),
        Call::Send(_) if claim.value.is_empty() => Ok(Answer::Sent(Ok(()))),
        Call::Send(_) => Ok(Answer::Sent(Err(text::printable(&String::from_utf8_lossy(&claim.value))))),
        Call::Search(search) => match claim.items.last().and_then(|last| Listed::decode(last)) {
            Some(last) if last.hash != header.hash() => Err(Fault::LastBlock),
            _ => {
                let is_whole = claim.items.len() == search.blocks as usize
                    && u64::from(search.blocks).saturating_sub(1) <= header.number;
                let is_readable = claim.items.iter().all(|item| Listed::decode(item).is_some());
                if is_whole && is_readable { Ok(Answer::Listed) } else { Err(Fault::Uncheckable) }
            }
        },
        _ => check_composite(header, call, claim).ok_or(Fault::Uncheckable),
    }
}

/// Checks the claims that are made of headers and subclaims.
fn check_composite(header: &Header, call: &Call, claim: &Claim) -> Option<Answer> {
    let part = |Subclaim { header, call, claim }: &Subclaim| check(header, call, claim).ok();
    let parts = claim.subclaims.iter().map(part).collect::<Option<Vec<_>>>()?;
    let number = || claim.value[..].try_into().ok().map(u64::from_be_bytes);
    let has_value = !claim.value.is_empty();
    match call {
        Call::Hint(_) => parts.iter().all(|part| part.block_hash == header.hash()).then_some(Answer::Touched(parts)),
        Call::Logs(_) => {
            let is_here = parts.iter().all(|part| part.block_hash == header.hash());
            (is_here && parts.first()?.call == Call::Receipts).then_some(Answer::Touched(parts))
        }
        Call::Find(_) => {
            let place = if has_value { Some(Location::decode(&claim.value)?) } else { None };
            Some(Answer::Found { place, lineage: check_lineage(header, &claim.items, &parts)?, parts })
        }
        Call::Ancestor { number: wanted, .. } => {
            let lineage = check_lineage(header, &claim.items, &parts)?;
            let next_record = if has_value { Some(number()?) } else { None };
            lineage.iter().all(|step| step.number >= *wanted).then_some(Answer::Ancestors { lineage, next_record })
        }
        Call::Historic { number, root } => {
            let [raw] = &claim.items[..] else { return None };
            let block = Header::decode(raw).ok()?;
            let path = wire::hashes(&claim.value).ok().filter(|path| path.len() <= u32::BITS as usize)?;
            (block.number == *number && root.covers(&block, &path)).then_some(Answer::Historic(block))
        }
        Call::Pending(_) if claim.items.len() <= MAX_PENDING_TRANSACTIONS => {
            Some(Answer::Pending { next_nonce: number()?, transactions: claim.items.clone() })
        }
        _ => None,
    }
}

/// Reads headers of which each is the parent of the one before it, or is in that one's ring as `parts` show it.
fn check_lineage(pinned: &Header, items: &[Bytes], parts: &[Verified]) -> Option<Vec<Header>> {
    if items.len() > MAX_HEADERS as usize {
        return None;
    }
    let lineage = items.iter().map(|raw| Header::decode(raw).ok()).collect::<Option<Vec<_>>>()?;
    let is_in_ring = |later: &Header, earlier: &Header| {
        let hash = U256::from_be_bytes(earlier.hash().0);
        let call = ring::hash_of(earlier.number);
        let mut reads = parts.iter().filter(|part| part.block_hash == later.hash() && part.call == call);
        earlier.number < later.number
            && reads.any(|part| matches!(part.answer, Answer::Storage { value, .. } if value == hash))
    };
    let mut steps = std::iter::once(pinned).chain(&lineage).zip(&lineage);
    steps.all(|(later, earlier)| later.follows(earlier) || is_in_ring(later, earlier)).then_some(lineage)
}

fn check_hint(header: &Header, claim: &Claim) -> Option<Vec<Verified>> {
    let pool: Pool = claim.proof.iter().cloned().collect();
    let code: Vec<(B256, &Bytes)> = claim.item_hashes().zip(&claim.items).collect();
    let mut answers = Vec::new();
    for Target { account, slots } in Target::decode_list(claim.value.clone()).ok()? {
        let slots = slots.into_iter().map(|slot| Call::Storage(account, slot));
        for call in [Call::Account(account), Call::Code(account)].into_iter().chain(slots) {
            let shown = lookup(header, &call, &mut &pool)?.ok()?;
            let value = match (&call, code.iter().find(|(hash, _)| *hash == shown.value_hash)) {
                (Call::Code(_), Some((_, code))) => (*code).clone(),
                (Call::Code(_), None) if shown.value_hash != KECCAK256_EMPTY => continue,
                _ => shown.value.clone(),
            };
            let proof = shown.proof.clone();
            let answer = read(&call, shown, &value).ok()?;
            answers.push(Verified { block_hash: header.hash(), call, answer, proof });
        }
    }
    Some(answers)
}
