//! Judging a response. The verdict is Fraud exactly when the fraud module would slash for it.

use alloy_primitives::{B256, KECCAK256_EMPTY, U256, keccak256};
use bytes::Bytes;
use parp_contracts::Version;

use crate::internals::call::{Call, Location, Target};
use crate::internals::digest::Deployment;
pub use crate::internals::evidence::Invalid;
use crate::internals::evidence::{Evidence, Exchange, Offence, calldata_bytes, fits};
use crate::internals::header::Header;
use crate::internals::lookup::{Account, Shown, decode_account, decode_slot, lookup};
use crate::internals::response::Claim;
use crate::internals::text;
use crate::internals::trie::{self, Node, Pool, ProofError};

/// More than the proof of any account or slot on mainnet. A liar's own proof is looked past only if it is larger.
const MODEST_PROOF_BYTES: usize = 10 << 10;

/// What a client makes of a response.
#[derive(Debug)]
pub enum Verdict {
    /// Every check passes: one answer for each call.
    Valid(Vec<Verified>),
    /// It is no answer, and nobody can be slashed for it.
    Invalid(Invalid),
    /// The node signed a lie that the fraud module can check.
    Fraud(Box<Evidence>),
    /// The claim for this call fails, and only the true answer can convict. Judge again with [`truths_wanted`].
    Undecided(Call),
}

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
    /// Proven accounts, slots and code that an execution may need.
    Touched(Vec<Verified>),
    /// Where the node says that a transaction is. Nothing vouches for it.
    Located(Option<Location>),
    /// Whether the node says that its backend took a transaction, or the backend's reason. Nothing vouches for it.
    Sent(Result<(), String>),
}

/// An answer that has passed [`check`]. There is no other way to make one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verified {
    block_hash: B256,
    call: Call,
    answer: Answer,
    /// For a call about one key. It convicts whoever has claimed another value.
    proof: Vec<Node>,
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

    fn refutes(&self, header: &Header, claim: &Claim) -> bool {
        let shown = lookup(header, &self.call, &mut self.proof.iter()).and_then(Result::ok);
        shown.is_some_and(|shown| shown.value_hash != keccak256(&claim.value))
    }
}

/// Judges an exchange. `truths` are verified answers from other nodes, for [`Verdict::Undecided`].
pub fn judge(deployment: &Deployment, exchange: &Exchange, truths: &[Verified]) -> Verdict {
    let Exchange { parties, header, request, response } = exchange;
    let signer = response.signature.signer(deployment.response(response.hash(request)));
    if signer != Some(parties.node)
        || request.voucher().channel != parties.id()
        || request.block_hash() != header.hash()
    {
        return Verdict::Invalid(Invalid::Signature);
    }
    if response.amount != request.voucher().amount {
        return Verdict::Fraud(Evidence::of_terms(exchange, Offence::Amount).into());
    }
    if response.block_hash != request.block_hash() {
        return Verdict::Fraud(Evidence::of_terms(exchange, Offence::Block).into());
    }

    // One provable lie convicts, whatever else is wrong, so every claim is looked at.
    let mut answers = Vec::with_capacity(response.claims.len());
    let mut invalid = (response.claims.len() != request.calls().len()).then_some(Invalid::ClaimCount);
    let mut undecided = None;
    let mut charges = Vec::new();
    for (index, (call, claim)) in request.calls().iter().zip(&response.claims).enumerate() {
        let fault = match check(header, call, claim) {
            Ok(answer) => {
                answers.push(answer);
                continue;
            }
            Err(fault) => fault,
        };
        let truth = truths.iter().find(|truth| truth.block_hash == header.hash() && truth.call == *call);
        if truth.is_none() && truth_may_help(deployment, fault) {
            undecided.get_or_insert(call);
        }
        let why = match (fault, truth) {
            (Fault::List, Some(Verified { answer: Answer::List(items), .. })) => {
                match Evidence::of_false_list(exchange, index, items) {
                    Ok(evidence) => return Verdict::Fraud(evidence.into()),
                    Err(why) => why,
                }
            }
            (Fault::List | Fault::Uncheckable, _) => Invalid::Uncheckable,
            (Fault::Proof(_) | Fault::Value, _) => {
                let offence = if fault == Fault::Value { Offence::Value } else { Offence::Proof };
                charges.push(Charge { index, proof: &claim.proof, own_offence: Some(offence) });
                let refuting = truth.filter(|truth| truth_may_help(deployment, fault) && truth.refutes(header, claim));
                charges.extend(refuting.map(|truth| Charge { index, proof: &truth.proof, own_offence: None }));
                Invalid::TooLarge
            }
        };
        invalid.get_or_insert(why);
    }
    // Evidence is built once, since that hashes the whole response.
    let cheapest = charges.iter().filter(|charge| fits(charge.proof)).min_by_key(|charge| calldata_bytes(charge.proof));
    match (cheapest, undecided, invalid) {
        (Some(charge), ..) => Verdict::Fraud(charge.evidence(exchange).into()),
        (None, Some(call), _) => Verdict::Undecided(call.clone()),
        (None, None, Some(why)) => Verdict::Invalid(why),
        (None, None, None) => Verdict::Valid(answers),
    }
}

/// One way to convict for the claim at `index`.
struct Charge<'a> {
    index: usize,
    proof: &'a [Node],
    /// What the proof shows, if it is the node's own.
    own_offence: Option<Offence>,
}

impl Charge<'_> {
    fn evidence(&self, exchange: &Exchange) -> Evidence {
        match self.own_offence {
            Some(offence) => Evidence::of_proof(exchange, offence, self.index),
            None => Evidence::of_value(exchange, self.index, self.proof),
        }
    }
}

/// A sound proof of another value is the true proof already.
fn truth_may_help(deployment: &Deployment, fault: Fault) -> bool {
    fault == Fault::List || matches!(fault, Fault::Proof(_)) && deployment.version() >= Version::V2
}

/// The calls whose true answers may convict a node that has signed `exchange`, or do so for much less gas.
pub fn truths_wanted(deployment: &Deployment, exchange: &Exchange) -> Vec<Call> {
    let Exchange { header, request, response, .. } = exchange;
    if (response.amount, response.block_hash) != (request.voucher().amount, request.block_hash()) {
        return Vec::new();
    }
    let mut wanted = Vec::new();
    for (call, claim) in request.calls().iter().zip(&response.claims) {
        match check(header, call, claim) {
            Err(Fault::Proof(_) | Fault::Value)
                if fits(&claim.proof) && calldata_bytes(&claim.proof) <= MODEST_PROOF_BYTES =>
            {
                return Vec::new();
            }
            Err(fault) if truth_may_help(deployment, fault) && !wanted.contains(call) => wanted.push(call.clone()),
            _ => {}
        }
    }
    wanted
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
        _ => Err(Fault::Uncheckable),
    }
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
