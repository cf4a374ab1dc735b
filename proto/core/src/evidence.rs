//! Evidence: the part of an exchange that the fraud module needs, as the input of a call to it.

use std::fmt;

use alloy_primitives::{Address, B256, Bytes as Hex, U256, keccak256};
use alloy_sol_types::abi::AbiDecoderConfig;
use alloy_sol_types::{SolCall, SolInterface};
use bytes::Bytes;
use parp_contracts::v2::fraud_proofs::{self as abi, Searches as searches};

use crate::internals::call::Call;
use crate::internals::channel::Parties;
use crate::internals::digest::{self, Deployment};
pub use crate::internals::exchange::{Exchange, Statement};
use crate::internals::key::{Key, Signature};
use crate::internals::limits::{MAX_EVIDENCE_PROOF_BYTES, MAX_EVIDENCE_PROOF_NODES};
use crate::internals::lookup::in_list;
use crate::internals::trie::{self, Node};
use crate::internals::{WireError, commitment, wire};

/// What a node is accused of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Offence {
    /// It signed for another amount than the request's.
    Amount,
    /// It answered at another block than the request's.
    Block,
    /// It signed a proof that shows nothing for the key asked.
    Proof,
    /// It signed another value than the block has.
    Value,
    /// It signed a false list of transactions or receipts.
    List,
    /// It signed that a block has no matching log, and it has.
    HiddenLog,
    /// It listed blocks that are no chain up to the pinned one.
    BrokenChain,
}

impl fmt::Display for Offence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Amount => "another amount",
            Self::Block => "another block",
            Self::Proof => "a malformed proof",
            Self::Value => "a false value",
            Self::List => "a false list",
            Self::HiddenLog => "a hidden log",
            Self::BrokenChain => "a broken chain",
        })
    }
}

/// Why a response is Invalid.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    /// The node did not sign this response to this request on this channel.
    #[error("it is not signed by the node for this request")]
    Signature,
    /// There are more or fewer claims than calls.
    #[error("it has not one claim for each call")]
    ClaimCount,
    /// A claim is false, and the evidence would not fit a transaction.
    #[error("it is false, and too large to prove so")]
    TooLarge,
    /// A claim is false or unreadable in a way that the fraud module does not check.
    #[error("it is false in a way that the contract cannot check")]
    Uncheckable,
}

/// An accusation. Only one from [`crate::internals::verdict::judge`] is sure to slash.
#[derive(Debug, Clone)]
pub struct Evidence {
    offence: Offence,
    response_hash: B256,
    exchange: abi::Exchange,
    exhibit: Exhibit,
}

#[derive(Debug, Clone)]
pub(crate) enum Exhibit {
    Terms,
    Proof { header: Bytes, claim: abi::Claim, proof: Vec<Hex> },
    Value { header: Bytes, claim: Revealed, proof_hash: B256, true_proof: Vec<Hex> },
    List { header: Bytes, claim: Revealed, difference: abi::Difference },
    HiddenLog { search: Box<searches::Search>, header: Bytes, listed: searches::Listed, log: searches::Sighting },
    BrokenChain { search: Box<searches::Search>, header: Bytes, listed: searches::Listed, previous: searches::Listed },
    LastBlock { search: Box<searches::Search>, last: searches::Listed },
}

#[derive(Debug, Clone)]
pub(crate) enum Revealed {
    Claim(abi::Claim),
    Subclaim(abi::Claim),
}

impl Evidence {
    /// Accuses the node of another amount or block.
    pub fn of_terms(exchange: &Exchange, offence: Offence) -> Self {
        Self::new(exchange, offence, Exhibit::Terms)
    }

    /// Accuses the node of the claim at `index`.
    ///
    /// # Panics
    /// If the exchange has no statement at `index`.
    pub fn of_proof(exchange: &Exchange, offence: Offence, index: usize) -> Self {
        let statement = exchange.statement(index);
        let claim = exchange.reveal(statement);
        let proof = to_abi(&statement.claim.proof);
        Self::new(exchange, offence, Exhibit::Proof { header: statement.header.raw().clone(), claim, proof })
    }

    /// Accuses the node of the value that it claimed at `index`, given the true proof. Version 1 does not take it.
    ///
    /// # Panics
    /// If the exchange has no statement at `index`.
    pub fn of_value(exchange: &Exchange, index: usize, true_proof: &[Node]) -> Self {
        let statement = exchange.statement(index);
        let exhibit = Exhibit::Value {
            header: statement.header.raw().clone(),
            claim: reveal(exchange, statement),
            proof_hash: statement.claim.proof_hash(),
            true_proof: to_abi(true_proof),
        };
        Self::new(exchange, Offence::Value, exhibit)
    }

    /// Accuses the node of item `item` of the list that it claimed at `index`, given the true proof of that item.
    ///
    /// # Panics
    /// If the exchange has no statement at `index`.
    pub fn of_list(exchange: &Exchange, index: usize, item: u32, true_proof: &[Node]) -> Self {
        let statement = exchange.statement(index);
        let claim = statement.claim;
        let claimed = claim.items.get(item as usize);
        let difference = abi::Difference {
            proofHash: claim.proof_hash(),
            index: item,
            itemHash: claimed.map(keccak256).unwrap_or_default(),
            itemPath: claimed.map(|_| commitment::path(claim.item_hashes(), item as usize)).unwrap_or_default(),
            trueProof: to_abi(true_proof),
        };
        let header = statement.header.raw().clone();
        Self::new(exchange, Offence::List, Exhibit::List { header, claim: reveal(exchange, statement), difference })
    }

    /// Shows the differing item that has the smallest true proof.
    pub(crate) fn of_false_list(exchange: &Exchange, index: usize, truth: &[Bytes]) -> Result<Self, Invalid> {
        let claimed = &exchange.statement(index).claim.items;
        let differs = |item: &u32| claimed.get(*item as usize) != truth.get(*item as usize);
        let differing = (0..claimed.len().max(truth.len()) as u32).filter(differs);
        let root = trie::list_root(truth);
        // The absence of an added item may end at any node of the true trie.
        let nodes = if claimed.len() > truth.len() {
            trie::list_nodes(truth, 0..truth.len() as u32)
        } else {
            trie::list_nodes(truth, differing.clone())
        };
        let (item, proof) = differing
            .filter_map(|item| Some((item, in_list(root, item, &mut &nodes).ok()?.proof)))
            .min_by_key(|(_, proof)| (!fits(proof), calldata_bytes(proof)))
            .ok_or(Invalid::Uncheckable)?;
        if fits(&proof) { Ok(Self::of_list(exchange, index, item, &proof)) } else { Err(Invalid::TooLarge) }
    }

    pub(crate) fn new(exchange: &Exchange, offence: Offence, exhibit: Exhibit) -> Self {
        let Exchange { parties, request, response, .. } = exchange;
        let statement =
            |amount, block_hash, root| abi::Statement { amount: U256::from(amount), blockHash: block_hash, root };
        let calls = commitment::root(request.calls().iter().map(Call::content));
        let exchange = abi::Exchange {
            parties: abi::Parties {
                wallet: parties.wallet,
                sessionKey: parties.session_key,
                node: parties.node,
                salt: parties.salt,
            },
            request: statement(request.voucher().amount, request.block_hash(), calls),
            response: statement(response.amount, response.block_hash, response.claims_root()),
            signature: signature_to_abi(response.signature),
        };
        Self { offence, response_hash: response.hash(request), exchange, exhibit }
    }

    /// What the node is accused of.
    pub fn offence(&self) -> Offence {
        self.offence
    }

    /// The hash of the signed response. Its witnesses are the nodes closest to it in the DHT.
    pub fn hash(&self) -> B256 {
        self.response_hash
    }

    /// The input of the call that slashes and rewards `witness`. Whoever sends it, the reward goes there.
    pub fn report(&self, deployment: &Deployment, session_key: &Key, witness: Address) -> Bytes {
        let signature = signature_to_abi(session_key.sign(deployment.report(self.response_hash, witness)));
        self.input(abi::Report { witness, signature })
    }

    /// The form for a store: a report that names no witness.
    pub fn encode(&self) -> Bytes {
        self.input(abi::Report { witness: Address::ZERO, signature: abi::Signature { r: B256::ZERO, vs: B256::ZERO } })
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, WireError> {
        wire::required(Self::from_input(bytes), "evidence").map(|(evidence, _)| evidence)
    }

    fn input(&self, report: abi::Report) -> Bytes {
        let exchange = self.exchange.clone();
        match self.exhibit.clone() {
            Exhibit::Terms => abi::slashForTermsCall { exchange, report }.abi_encode(),
            Exhibit::Proof { header, claim, proof } => {
                abi::slashForProofCall { exchange, report, header: header.into(), claim, proof }.abi_encode()
            }
            Exhibit::Value { header, claim, proof_hash, true_proof } => match claim {
                Revealed::Claim(claim) => {
                    abi::slashForValueCall::new((exchange, report, header.into(), claim, proof_hash, true_proof))
                        .abi_encode()
                }
                Revealed::Subclaim(claim) => abi::slashForSubclaimValueCall::new((
                    exchange,
                    report,
                    header.into(),
                    claim,
                    proof_hash,
                    true_proof,
                ))
                .abi_encode(),
            },
            Exhibit::List { header, claim: Revealed::Claim(claim), difference } => {
                abi::slashForListCall { exchange, report, header: header.into(), claim, difference }.abi_encode()
            }
            Exhibit::List { header, claim: Revealed::Subclaim(claim), difference } => {
                abi::slashForSubclaimListCall { exchange, report, header: header.into(), claim, difference }
                    .abi_encode()
            }
            Exhibit::HiddenLog { search, header, listed, log } => {
                abi::slashForHiddenLogCall::new((exchange, report, *search, header.into(), listed, log)).abi_encode()
            }
            Exhibit::BrokenChain { search, header, listed, previous } => {
                abi::slashForBrokenChainCall::new((exchange, report, *search, header.into(), listed, previous))
                    .abi_encode()
            }
            Exhibit::LastBlock { search, last } => {
                abi::slashForLastBlockCall { exchange, report, search: *search, last }.abi_encode()
            }
        }
        .into()
    }

    /// Takes only the canonical encoding. Other offsets could make a small input decode to a huge value, and gaps
    /// would cost gas.
    fn from_input(input: &[u8]) -> Option<(Self, abi::Report)> {
        use abi::FraudProofsCalls as Calls;
        let call = Calls::abi_decode_with_config(input, AbiDecoderConfig::new().strict(true)).ok()?;
        let value =
            |Hex(header), claim, proof_hash, true_proof| Exhibit::Value { header, claim, proof_hash, true_proof };
        let list = |Hex(header), claim, difference| Exhibit::List { header, claim, difference };
        let (exchange, report, offence, exhibit) = match call {
            Calls::slashForTerms(call) => {
                let is_amount = call.exchange.request.amount != call.exchange.response.amount;
                (call.exchange, call.report, if is_amount { Offence::Amount } else { Offence::Block }, Exhibit::Terms)
            }
            Calls::slashForProof(abi::slashForProofCall { exchange, report, header, claim, proof }) => {
                (exchange, report, Offence::Proof, Exhibit::Proof { header: header.0, claim, proof })
            }
            Calls::slashForValue(call) => {
                let exhibit = value(call.header, Revealed::Claim(call.claim), call.proofHash, call.trueProof);
                (call.exchange, call.report, Offence::Value, exhibit)
            }
            Calls::slashForSubclaimValue(call) => {
                let exhibit = value(call.header, Revealed::Subclaim(call.claim), call.proofHash, call.trueProof);
                (call.exchange, call.report, Offence::Value, exhibit)
            }
            Calls::slashForList(call) => (
                call.exchange,
                call.report,
                Offence::List,
                list(call.header, Revealed::Claim(call.claim), call.difference),
            ),
            Calls::slashForSubclaimList(call) => {
                let exhibit = list(call.header, Revealed::Subclaim(call.claim), call.difference);
                (call.exchange, call.report, Offence::List, exhibit)
            }
            Calls::slashForHiddenLog(abi::slashForHiddenLogCall { exchange, report, search, header, listed, log }) => {
                let exhibit = Exhibit::HiddenLog { search: search.into(), header: header.0, listed, log };
                (exchange, report, Offence::HiddenLog, exhibit)
            }
            Calls::slashForBrokenChain(call) => {
                let abi::slashForBrokenChainCall { exchange, report, search, header, listed, previous } = call;
                let exhibit = Exhibit::BrokenChain { search: search.into(), header: header.0, listed, previous };
                (exchange, report, Offence::BrokenChain, exhibit)
            }
            Calls::slashForLastBlock(abi::slashForLastBlockCall { exchange, report, search, last }) => {
                (exchange, report, Offence::BrokenChain, Exhibit::LastBlock { search: search.into(), last })
            }
            _ => return None,
        };
        Some((Self { offence, response_hash: hash_of_response(&exchange)?, exchange, exhibit }, report))
    }
}

fn hash_of_response(abi::Exchange { parties, request, response, .. }: &abi::Exchange) -> Option<B256> {
    let parties =
        Parties { wallet: parties.wallet, session_key: parties.sessionKey, node: parties.node, salt: parties.salt };
    let request_hash = digest::hash_words(&[request.blockHash, request.root]);
    let voucher = digest::voucher_hash(parties.id(), request.amount.try_into().ok()?, request_hash);
    Some(digest::response_hash(voucher, response.amount.try_into().ok()?, response.blockHash, response.root))
}

/// A stranger's report, as far as a witness can check it before it asks its backend.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Accusation {
    /// The node, which did sign the response in the report.
    pub accused: Address,
    /// Who is to be rewarded.
    pub witness: Address,
    /// The call to send, encoded anew.
    pub input: Bytes,
}

impl Accusation {
    /// `None` unless it is a call to slash and nothing more, with a response that the accused signed.
    pub fn read(deployment: &Deployment, report: &[u8]) -> Option<Self> {
        let (evidence, report) = Evidence::from_input(report)?;
        let abi::Exchange { parties, signature, .. } = &evidence.exchange;
        let signer = Signature::from_words(signature.r, signature.vs).signer(deployment.response(evidence.hash()))?;
        (signer == parties.node).then(|| Self {
            accused: signer,
            witness: report.witness,
            input: evidence.input(report),
        })
    }
}

/// Whether the fraud module takes a proof of this size.
pub(crate) fn fits(proof: &[Node]) -> bool {
    proof.len() <= MAX_EVIDENCE_PROOF_NODES
        && proof.iter().map(|node| node.rlp().len()).sum::<usize>() <= MAX_EVIDENCE_PROOF_BYTES
}

/// What a proof adds to a transaction: each node has an offset and a length, and fills whole words.
pub(crate) fn calldata_bytes(proof: &[Node]) -> usize {
    proof.iter().map(|node| 64 + node.rlp().len().next_multiple_of(32)).sum()
}

fn reveal(exchange: &Exchange, statement: Statement<'_>) -> Revealed {
    let claim = exchange.reveal(statement);
    if statement.is_subclaim { Revealed::Subclaim(claim) } else { Revealed::Claim(claim) }
}

pub(crate) fn to_abi(proof: &[Node]) -> Vec<Hex> {
    proof.iter().map(|node| node.rlp().clone().into()).collect()
}

fn signature_to_abi(signature: Signature) -> abi::Signature {
    let (r, vs) = signature.words();
    abi::Signature { r, vs }
}
