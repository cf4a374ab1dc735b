//! Everything that is signed, as EIP-712 digests bound to one deployment.

use std::sync::LazyLock;

use alloy_primitives::{Address, B256, Keccak256, U256, keccak256};
use alloy_sol_types::eip712_domain;
use parp_contracts::{Contract, Version};

macro_rules! type_hashes {
    ($($name:ident = $text:expr;)*) => { $(static $name: LazyLock<B256> = LazyLock::new(|| keccak256($text));)* };
}

type_hashes! {
    OWNERSHIP = "Ownership(address owner)";
    ADVERT = "Advert(bytes offer)";
    HEAD = "Head(bytes32 blockHash,uint256 timeMs)";
    CONSENT = "Consent(bytes32 channel,uint256 budget,bytes32 prices,uint256 expiry)";
    VOUCHER = "Voucher(bytes32 channel,uint256 amount,bytes32 request)";
    ADOPT = "Adopt(bytes32 channel)";
    CLOSE = "Close(bytes32 channel)";
    RELEASE = "Release(bytes32 channel,uint256 amount)";
    RESPONSE = "Response(Voucher request,uint256 amount,bytes32 blockHash,bytes32 claims)\
                Voucher(bytes32 channel,uint256 amount,bytes32 request)";
    REPORT = "Report(bytes32 response,address witness)";
}

/// One set of PARP contracts on one chain. A signature for one deployment means nothing in another.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Deployment {
    chain_id: u64,
    version: Version,
    deposits: Domain,
    channels: Domain,
    fraud_proofs: Domain,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Domain {
    contract: Address,
    separator: B256,
}

impl Domain {
    fn new(chain_id: u64, contract: Address) -> Self {
        let domain = eip712_domain! { name: "PARP", version: "1", chain_id: chain_id, verifying_contract: contract, };
        Self { contract, separator: domain.separator() }
    }

    fn digest(&self, struct_hash: B256) -> B256 {
        hash_parts(&[&[0x19, 0x01], self.separator.as_slice(), struct_hash.as_slice()])
    }
}

impl Deployment {
    /// The deployment of version 1 whose fraud module is at `fraud_proofs`.
    pub fn new(chain_id: u64, fraud_proofs: Address) -> Self {
        let domain = |contract: Contract| Domain::new(chain_id, contract.address(fraud_proofs));
        Self {
            chain_id,
            version: Version::V1,
            deposits: domain(Contract::Deposits),
            channels: domain(Contract::Channels),
            fraud_proofs: domain(Contract::FraudProofs),
        }
    }

    /// The same addresses and digests, in another version of the contracts.
    pub fn with_version(self, version: Version) -> Self {
        Self { version, ..self }
    }

    /// The version of the contracts.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The network's id, which protocol names, topics and stores carry.
    pub fn id(&self) -> B256 {
        self.fraud_proofs.separator
    }

    /// The chain's id.
    pub fn chain_id(&self) -> u64 {
        self.chain_id
    }

    /// The address of the deposit module.
    pub fn deposits(&self) -> Address {
        self.deposits.contract
    }

    /// The address of the channel module.
    pub fn channels(&self) -> Address {
        self.channels.contract
    }

    /// The address of the fraud module.
    pub fn fraud_proofs(&self) -> Address {
        self.fraud_proofs.contract
    }

    /// Whether `address` is one of the three contracts.
    pub fn has(&self, address: Address) -> bool {
        [self.deposits(), self.channels(), self.fraud_proofs()].contains(&address)
    }

    /// What a serving key signs to accept its owner.
    pub fn ownership(&self, owner: Address) -> B256 {
        self.deposits.digest(hash_words(&[*OWNERSHIP, owner.into_word()]))
    }

    /// What a session key signs to ask a node for a channel's consent and best voucher.
    pub fn adopt(&self, channel: B256) -> B256 {
        self.channels.digest(hash_words(&[*ADOPT, channel]))
    }

    /// What a session key signs to ask a node for a release.
    pub fn close(&self, channel: B256) -> B256 {
        self.channels.digest(hash_words(&[*CLOSE, channel]))
    }

    /// What a node signs to let the wallet close at once.
    pub fn release(&self, channel: B256, amount: u128) -> B256 {
        self.channels.digest(hash_words(&[*RELEASE, channel, word(amount)]))
    }

    pub(crate) fn advert(&self, offer: &[u8]) -> B256 {
        self.deposits.digest(hash_words(&[*ADVERT, keccak256(offer)]))
    }

    pub(crate) fn head(&self, block_hash: B256, time_ms: u64) -> B256 {
        self.deposits.digest(hash_words(&[*HEAD, block_hash, word(time_ms)]))
    }

    pub(crate) fn consent(&self, channel: B256, budget: u128, prices: B256, expiry: u64) -> B256 {
        self.channels.digest(hash_words(&[*CONSENT, channel, word(budget), prices, word(expiry)]))
    }

    pub(crate) fn voucher(&self, voucher_hash: B256) -> B256 {
        self.channels.digest(voucher_hash)
    }

    pub(crate) fn response(&self, response_hash: B256) -> B256 {
        self.fraud_proofs.digest(response_hash)
    }

    pub(crate) fn report(&self, response_hash: B256, witness: Address) -> B256 {
        self.fraud_proofs.digest(hash_words(&[*REPORT, response_hash, witness.into_word()]))
    }
}

pub(crate) fn voucher_hash(channel: B256, amount: u128, request: B256) -> B256 {
    hash_words(&[*VOUCHER, channel, word(amount), request])
}

pub(crate) fn response_hash(voucher_hash: B256, amount: u128, block_hash: B256, claims: B256) -> B256 {
    hash_words(&[*RESPONSE, voucher_hash, word(amount), block_hash, claims])
}

pub(crate) fn word(value: impl Into<u128>) -> B256 {
    U256::from(value.into()).into()
}

pub(crate) fn hash_words<'a>(words: impl IntoIterator<Item = &'a B256>) -> B256 {
    let mut hasher = Keccak256::new();
    words.into_iter().for_each(|word| hasher.update(word));
    hasher.finalize()
}

pub(crate) fn hash_parts(parts: &[&[u8]]) -> B256 {
    let mut hasher = Keccak256::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}
