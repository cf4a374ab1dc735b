//! A paid request, whose one signature is also the voucher.

use alloy_primitives::{Address, B256};
use bytes::Bytes;

use crate::internals::call::Call;
use crate::internals::digest::{self, Deployment};
use crate::internals::key::{Key, Signature};
use crate::internals::limits::{MAX_CALLS, MAX_REQUEST_BYTES};
use crate::internals::wire::{self, FEW_FIELDS, pb};
use crate::internals::{WireError, commitment};

/// The session key's word that a channel owes its node `amount` in all. The node can redeem it on chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Voucher {
    /// The channel's id.
    pub channel: B256,
    /// Cumulative wei.
    pub amount: u128,
    /// The hash of the request that it paid for.
    pub request: B256,
    /// The session key's signature of the other three.
    pub signature: Signature,
}

impl Voucher {
    /// Whether `session_key` signed it.
    pub fn is_signed_by(&self, deployment: &Deployment, session_key: Address) -> bool {
        self.signature.signer(deployment.voucher(self.hash())) == Some(session_key)
    }

    /// Whether this key signed it under the mark that it has now. Nobody else can give a signature another `r`.
    pub fn bears_mark_of(&self, deployment: &Deployment, session_key: &Key) -> bool {
        session_key.sign(deployment.voucher(self.hash())).words().0 == self.signature.words().0
    }

    pub(crate) fn hash(&self) -> B256 {
        digest::voucher_hash(self.channel, self.amount, self.request)
    }
}

/// Calls about one block, and the payment for them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    voucher: Voucher,
    block_hash: B256,
    calls: Vec<Call>,
    takes_packed_items: bool,
}

impl Request {
    /// Signs a request that raises the channel's total to `amount`.
    pub fn sign(
        deployment: &Deployment,
        session_key: &Key,
        channel: B256,
        amount: u128,
        block_hash: B256,
        calls: Vec<Call>,
    ) -> Self {
        let request = request_hash(block_hash, &calls);
        let signature = session_key.sign(deployment.voucher(digest::voucher_hash(channel, amount, request)));
        Self { voucher: Voucher { channel, amount, request, signature }, block_hash, calls, takes_packed_items: true }
    }

    /// The payment.
    pub fn voucher(&self) -> &Voucher {
        &self.voucher
    }

    /// The block that the node must answer at.
    pub fn block_hash(&self) -> B256 {
        self.block_hash
    }

    /// The calls.
    pub fn calls(&self) -> &[Call] {
        &self.calls
    }

    /// Whether its sender reads [`crate::internals::response::Response::encode_packed`]. The first release does not.
    pub fn takes_packed_items(&self) -> bool {
        self.takes_packed_items
    }

    /// The wire form.
    pub fn encode(&self) -> Bytes {
        wire::encode(&pb::Request {
            channel: wire::copy(self.voucher.channel),
            amount: wire::wei(self.voucher.amount),
            block_hash: wire::copy(self.block_hash),
            calls: self.calls.iter().map(Call::to_wire).collect(),
            signature: self.voucher.signature.to_wire(),
            takes_packed_items: self.takes_packed_items,
        })
    }

    /// Reads the wire form. The signature is not checked: only the channel says whose it must be.
    pub fn decode(bytes: Bytes) -> Result<Self, WireError> {
        let message: pb::Request = wire::decode(bytes, MAX_REQUEST_BYTES, MAX_CALLS + FEW_FIELDS)?;
        wire::at_most(message.calls.len(), MAX_CALLS, "calls")?;
        wire::required(message.calls.first(), "calls")?;
        let block_hash = wire::hash(&message.block_hash)?;
        let calls = message.calls.into_iter().map(Call::from_wire).collect::<Result<Vec<_>, _>>()?;
        let voucher = Voucher {
            channel: wire::hash(&message.channel)?,
            amount: wire::amount(&message.amount)?,
            request: request_hash(block_hash, &calls),
            signature: Signature::from_wire(&message.signature)?,
        };
        Ok(Self { voucher, block_hash, calls, takes_packed_items: message.takes_packed_items })
    }
}

fn request_hash(block_hash: B256, calls: &[Call]) -> B256 {
    digest::hash_words(&[block_hash, commitment::root(calls.iter().map(Call::content))])
}
