//! A channel's parties, and a small block with the true claim for every kind of call.

use std::sync::LazyLock;

use alloy_primitives::{Address, B256, U256, keccak256};
use bytes::Bytes;
use parp_contracts::Version;
use parp_core::channel::Parties;
use parp_core::header::Header;
use parp_core::internals::call::{Call, Execution, Find, Location, Target};
use parp_core::internals::channel::derive_parties;
use parp_core::internals::digest::Deployment;
use parp_core::internals::evidence::Exchange;
use parp_core::internals::key::seeded_key;
use parp_core::internals::lookup::Account;
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response, Subclaim};
use parp_core::internals::trie::Node;
use parp_core::internals::verdict::{self, Verified};
use parp_core::key::Key;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::tries::{self, Entries};

pub(crate) const CHAIN_ID: u64 = 1337;
pub(crate) const DEPLOYER: Address = Address::repeat_byte(0xde);
pub(crate) const AMOUNT: u128 = 1_000;

pub(crate) struct Cast {
    pub(crate) deployment: Deployment,
    pub(crate) node: Key,
    pub(crate) wallet: Key,
    pub(crate) session: Key,
    pub(crate) parties: Parties,
}

pub(crate) static CAST: LazyLock<Cast> = LazyLock::new(|| {
    let deployment = Deployment::new(CHAIN_ID, DEPLOYER.create(0)).with_version(Version::NEWEST);
    let (node, wallet) = (seeded_key(b"node"), seeded_key(b"wallet"));
    let (parties, session) = derive_parties(&deployment, &wallet, node.address(), 0);
    Cast { deployment, node, wallet, session, parties }
});

pub(crate) fn request(amount: u128, block_hash: B256, calls: Vec<Call>) -> Request {
    Request::sign(&CAST.deployment, &CAST.session, CAST.parties.id(), amount, block_hash, calls)
}

/// The node signs these claims on the request's terms.
pub(crate) fn exchange(header: &Header, calls: Vec<Call>, claims: Vec<Claim>) -> Exchange {
    let request = request(AMOUNT, header.hash(), calls);
    let response = Response::sign(&CAST.deployment, &CAST.node, &request, AMOUNT, header.hash(), claims);
    Exchange { parties: CAST.parties, header: header.clone(), request, response }
}

pub(crate) fn on_terms(mut exchange: Exchange, amount: u128, block_hash: B256) -> Exchange {
    let claims = exchange.response.claims;
    exchange.response = Response::sign(&CAST.deployment, &CAST.node, &exchange.request, amount, block_hash, claims);
    exchange
}

pub(crate) fn header(fields: alloy_consensus::Header) -> Header {
    Header::from_fields(&fields).unwrap()
}

pub(crate) fn claim(value: impl Into<Bytes>, proof: Vec<Node>) -> Claim {
    Claim { value: value.into(), proof, ..Claim::default() }
}

pub(crate) fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

pub(crate) fn random_bytes(rng: &mut StdRng, lengths: std::ops::Range<usize>) -> Vec<u8> {
    (0..rng.random_range(lengths)).map(|_| rng.random()).collect()
}

/// Changes the bytes in one small way.
pub(crate) fn mutate(rng: &mut StdRng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let at = rng.random_range(0..bytes.len().max(1));
    match rng.random_range(0..5) {
        _ if bytes.is_empty() => bytes.push(rng.random()),
        0 => bytes.truncate(at),
        1 => bytes.insert(at, rng.random()),
        2 => drop(bytes.remove(at)),
        3 => bytes[at] ^= 1 << rng.random_range(0..8),
        _ => bytes[at] ^= rng.random_range(1..=0xff),
    }
    bytes
}

pub(crate) const CONTRACT: Address = Address::repeat_byte(1);
pub(crate) const NOBODY: Address = Address::repeat_byte(0xee);
pub(crate) const SLOT: B256 = B256::with_last_byte(1);
pub(crate) const CODE: &[u8] = b"some code";
const OMMERS: &[u8] = &[0xc0];

pub(crate) struct Block {
    pub(crate) header: Header,
    pub(crate) contract: Account,
    /// It stands for the transactions, reversed for the receipts, and cut to one for the withdrawals.
    items: Vec<Bytes>,
    state: Entries,
    storage: Entries,
}

impl Block {
    pub(crate) fn new() -> Self {
        Self::with_items((1..=5).map(|byte| vec![byte; 40].into()).collect())
    }

    pub(crate) fn with_items(items: Vec<Bytes>) -> Self {
        let slot = |byte: u8| (keccak256(B256::with_last_byte(byte)).to_vec(), alloy_rlp::encode(byte + 41));
        let storage: Entries = (1..=9).map(slot).collect();
        let storage_root = tries::prove(&storage, &[]).0;
        let code_hash = keccak256(CODE);
        let contract = Account { nonce: 1, balance: U256::from(7), storage_root, code_hash };
        let account = |byte: u8| {
            let account = if byte == 1 { contract } else { Account { nonce: byte.into(), ..Account::default() } };
            (keccak256(Address::repeat_byte(byte)).to_vec(), alloy_rlp::encode(account))
        };
        let state = (1..=20).map(account).collect();
        let mut block = Self { header: header(Default::default()), contract, items, state, storage };
        let root = |call| tries::prove(&tries::of_items(&block.list(&call)), &[]).0;
        block.header = header(alloy_consensus::Header {
            state_root: tries::prove(&block.state, &[]).0,
            transactions_root: root(Call::Transactions),
            receipts_root: root(Call::Receipts),
            base_fee_per_gas: Some(1),
            withdrawals_root: Some(root(Call::Withdrawals)),
            ommers_hash: keccak256(OMMERS),
            ..Default::default()
        });
        block
    }

    /// Each kind of call, and each provable kind also for something absent.
    pub(crate) fn calls() -> Vec<Call> {
        let execution = Execution { to: Some(CONTRACT), gas: 50_000, ..Execution::default() };
        vec![
            Call::Account(CONTRACT),
            Call::Account(NOBODY),
            Call::Storage(CONTRACT, SLOT),
            Call::Storage(CONTRACT, B256::ZERO),
            Call::Storage(NOBODY, SLOT),
            Call::Code(CONTRACT),
            Call::Code(NOBODY),
            Call::Transaction(0),
            Call::Transaction(300),
            Call::Receipt(1),
            Call::Receipt(u32::MAX),
            Call::Transactions,
            Call::Receipts,
            Call::Withdrawals,
            Call::Ommers,
            Call::Touched(execution.encode()),
            Call::Locate(B256::repeat_byte(9)),
            Call::Send(Bytes::from_static(b"a transaction")),
        ]
    }

    pub(crate) fn list(&self, call: &Call) -> Vec<Bytes> {
        match call {
            Call::Transaction(_) | Call::Transactions => self.items.clone(),
            Call::Receipt(_) | Call::Receipts => self.items.iter().rev().cloned().collect(),
            _ => self.items.iter().take(1).cloned().collect(),
        }
    }

    pub(crate) fn claim(&self, call: &Call) -> Claim {
        let of = |entries: &Entries, key: &[u8]| {
            claim(entries.get(key).cloned().unwrap_or_default(), tries::prove(entries, key).1)
        };
        let account = |address: &Address| of(&self.state, keccak256(address).as_slice());
        match call {
            Call::Account(address) => account(address),
            Call::Storage(CONTRACT, slot) => {
                let slot = of(&self.storage, keccak256(slot).as_slice());
                claim(slot.value, [account(&CONTRACT).proof, slot.proof].concat())
            }
            Call::Code(CONTRACT) => claim(CODE, account(&CONTRACT).proof),
            Call::Storage(address, _) | Call::Code(address) => claim("", account(address).proof),
            Call::Transaction(index) | Call::Receipt(index) => {
                of(&tries::of_items(&self.list(call)), &alloy_rlp::encode(index))
            }
            Call::Transactions | Call::Receipts | Call::Withdrawals => Claim::of_list(self.list(call)),
            Call::Ommers => Claim::of_value(OMMERS),
            Call::Touched(_) => Claim {
                value: Target::encode_list(&[Target { account: CONTRACT, slots: vec![SLOT] }]),
                proof: self.claim(&Call::Storage(CONTRACT, SLOT)).proof,
                items: vec![CODE.into()],
                ..Claim::default()
            },
            Call::Locate(_) => Claim::of_value(Location { number: 3, index: 4 }.encode()),
            Call::Send(_) => Claim::default(),
            Call::Hint(_) => {
                let calls = [Call::Code(CONTRACT), Call::Storage(CONTRACT, SLOT), Call::Account(NOBODY)];
                Claim { subclaims: calls.map(|call| self.subclaim(call)).into(), ..Claim::default() }
            }
            Call::Find(_) => Claim {
                subclaims: [Call::Transaction(2), Call::Receipts].map(|call| self.subclaim(call)).into(),
                ..Claim::of_value(Location { number: 0, index: 2 }.encode())
            },
            Call::Logs(_) => Claim {
                subclaims: [Call::Receipts, Call::Transaction(2)].map(|call| self.subclaim(call)).into(),
                ..Claim::default()
            },
            Call::Pending(_) => Claim { value: vec![0; 8].into(), ..Claim::of_list(self.items.clone()) },
            Call::Ancestor { .. } | Call::Historic { .. } | Call::Search(_) => panic!("the block has no past"),
        }
    }

    pub(crate) fn subclaim(&self, call: Call) -> Subclaim {
        Subclaim { header: self.header.clone(), claim: self.claim(&call), call }
    }

    /// The kinds that the first release lacks, as far as one block can answer them.
    pub(crate) fn later_calls() -> Vec<Call> {
        let find = Find { hash: SLOT, wants_receipts: true, known_receipts: vec![B256::ZERO; 2] };
        vec![
            Call::Hint(Execution::default().encode()),
            Call::Find(find),
            Call::Pending(NOBODY),
            Call::Logs(Default::default()),
        ]
    }

    pub(crate) fn honest(&self, calls: Vec<Call>) -> Exchange {
        let claims = calls.iter().map(|call| self.claim(call)).collect();
        exchange(&self.header, calls, claims)
    }

    /// The true answer to a call, as another node would give it.
    pub(crate) fn truth(&self, call: &Call) -> Verified {
        verdict::check(&self.header, call, &self.claim(call)).unwrap()
    }

    /// The true lists, and then the other true answers.
    pub(crate) fn truths(&self) -> Vec<Verified> {
        [Call::Transactions, Call::Receipts].iter().chain(&Self::calls()).map(|call| self.truth(call)).collect()
    }
}
