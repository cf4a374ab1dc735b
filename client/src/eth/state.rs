//! Accounts, code and storage.

use std::collections::BTreeMap;

use alloy_eips::BlockId;
use alloy_primitives::{Address, B256, Bytes, U64, U256};
use alloy_rpc_types_eth::{EIP1186AccountProofResponse, EIP1186StorageProof};
use parp_core::internals::call::Call;
use parp_core::internals::trie::Node;
use parp_core::internals::verdict::Answer;

use super::error::at_most;
use super::params::StorageKey;
use super::{Eth, RpcError};
use crate::reader::ReadError;

/// As on geth.
const MAX_KEYS: usize = 1024;

impl Eth {
    pub(super) async fn balance(&self, address: Address, block: Option<BlockId>) -> Result<U256, RpcError> {
        Ok(self.reader.account(&self.state_header(block).await?, address).await?.balance)
    }

    pub(super) async fn nonce(&self, address: Address, block: Option<BlockId>) -> Result<U64, RpcError> {
        let header = self.state_header(block).await?;
        let proven = self.reader.account(&header, address).await?.nonce;
        let pending = block.is_some_and(|block| block.is_pending());
        Ok(U64::from(if pending { self.pending_nonce(&header, address, proven).await } else { proven }))
    }

    pub(super) async fn code(&self, address: Address, block: Option<BlockId>) -> Result<Bytes, RpcError> {
        Ok(self.reader.code(&self.state_header(block).await?, address).await?.into())
    }

    pub(super) async fn storage(
        &self,
        address: Address,
        slot: StorageKey,
        block: Option<BlockId>,
    ) -> Result<B256, RpcError> {
        Ok(self.reader.slot(&self.state_header(block).await?, address, slot.key).await?.into())
    }

    pub(super) async fn storage_values(
        &self,
        slots: BTreeMap<Address, Vec<StorageKey>>,
        block: Option<BlockId>,
    ) -> Result<BTreeMap<Address, Vec<B256>>, RpcError> {
        let calls =
            slots.iter().flat_map(|(address, slots)| slots.iter().map(|slot| Call::Storage(*address, slot.key)));
        let calls = Vec::from_iter(calls);
        at_most(calls.len(), MAX_KEYS, "storage keys in a request")?;
        if calls.is_empty() {
            return Err(RpcError::params("empty request"));
        }
        let facts = self.reader.facts(&self.state_header(block).await?, &calls).await?;
        let mut values = facts.into_iter().map(|fact| fact.slot().map(B256::from));
        let of_account = |(address, slots): (Address, Vec<_>)| {
            Ok((address, values.by_ref().take(slots.len()).collect::<Result<_, _>>()?))
        };
        slots.into_iter().map(of_account).collect()
    }

    pub(super) async fn proof(
        &self,
        address: Address,
        slots: Option<Vec<StorageKey>>,
        block: Option<BlockId>,
    ) -> Result<EIP1186AccountProofResponse, RpcError> {
        let slots = slots.unwrap_or_default();
        at_most(slots.len(), MAX_KEYS, "storage keys in a proof")?;
        let calls =
            [Call::Account(address)].into_iter().chain(slots.iter().map(|slot| Call::Storage(address, slot.key)));
        let answers = self.reader.proofs(&self.state_header(block).await?, calls.collect()).await?;
        let Some((Answer::Account { account, proof }, values)) = answers.split_first() else {
            return Err(ReadError::Mismatch.into());
        };
        let storage = slots.iter().zip(values).map(|(slot, answer)| {
            let Answer::Storage { value, proof, .. } = answer else { return Err(ReadError::Mismatch) };
            let key = if slot.padded { slot.key.into() } else { U256::from_be_bytes(slot.key.0).into() };
            Ok(EIP1186StorageProof { key, value: *value, proof: nodes(proof) })
        });
        let account = account.unwrap_or_default();
        Ok(EIP1186AccountProofResponse {
            address,
            balance: account.balance,
            code_hash: account.code_hash,
            nonce: account.nonce,
            storage_hash: account.storage_root,
            account_proof: nodes(proof),
            storage_proof: storage.collect::<Result<_, _>>()?,
        })
    }
}

fn nodes(proof: &[Node]) -> Vec<Bytes> {
    proof.iter().map(|node| node.rlp().clone().into()).collect()
}
