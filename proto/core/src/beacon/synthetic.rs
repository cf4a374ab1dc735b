//! A beacon chain whose keys follow from a seed, for tests, simulations and the fuzzers' first inputs.

use std::collections::BTreeMap;

use alloy_primitives::{B256, FixedBytes, U256, keccak256};
use blst::min_pk::SecretKey;

use super::committee::{self, CIPHERSUITE};
use super::merkle::{self, BODY_DEPTH, CURRENT_COMMITTEE, FINALIZED_CHECKPOINT, NEXT_COMMITTEE, PAYLOAD};
use super::{BeaconHeader, COMMITTEE_SIZE, Checkpoint, Rejection, Spec, api};

/// Proposes blocks, and signs them with real BLS.
#[derive(Debug)]
pub struct Chain {
    spec: Spec,
    seed: u64,
    committees: BTreeMap<u64, api::Committee>,
}

/// A block of a [`Chain`], with the fields of its state.
#[derive(Debug, Clone)]
pub struct Block {
    /// The block as the API has it.
    pub header: api::Header,
    finalized: Option<api::Header>,
    state: Vec<B256>,
}

impl Block {
    /// This block as a checkpoint.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint { slot: self.header.beacon.slot, root: self.header.beacon.root() }
    }
}

impl Chain {
    /// Chains with different seeds share no key.
    pub fn new(spec: Spec, seed: u64) -> Self {
        Self { spec, seed, committees: BTreeMap::new() }
    }

    /// A block in `slot` that holds the execution block `hash`.
    pub fn propose(&mut self, slot: u64, hash: B256, finalized: Option<&Block>) -> Result<Block, Rejection> {
        let (fork, period) = (self.spec.fork_of(slot)?, self.spec.period_of(slot));
        let finalized = finalized.map(|block| block.header.clone());
        let mut state = filler(slot, 1 << fork.state_depth());
        let finalized_root = finalized.as_ref().map_or(B256::ZERO, |header| header.beacon.root());
        state[FINALIZED_CHECKPOINT] = merkle::root(&[B256::ZERO, finalized_root]);
        for (field, period) in [(CURRENT_COMMITTEE, period), (NEXT_COMMITTEE, period + 1)] {
            state[field] = committee::root(&self.committee(period).keys()).ok_or(Rejection::CommitteeKey)?;
        }
        let execution = api::Payload { block_hash: hash, timestamp: self.spec.time_of(slot), ..Default::default() };
        let mut body = filler(slot, 1 << BODY_DEPTH);
        body[PAYLOAD] = merkle::root(&execution.leaves(fork));
        let (state_root, body_root) = (merkle::root(&state), merkle::root(&body));
        let beacon = BeaconHeader { slot, state_root, body_root, ..Default::default() };
        let header = api::Header { beacon, execution, execution_branch: merkle::branch(&body, PAYLOAD) };
        Ok(Block { header, finalized, state })
    }

    /// The bootstrap of a block.
    pub fn bootstrap(&mut self, block: &Block) -> api::Bootstrap {
        api::Bootstrap {
            header: block.header.clone(),
            current_sync_committee: self.committee(self.spec.period_of(block.header.beacon.slot)),
            current_sync_committee_branch: merkle::branch(&block.state, CURRENT_COMMITTEE),
        }
    }

    /// A whole update, signed in the slot after the block's by the first `signers` members, one at least.
    pub fn sign(&mut self, block: &Block, signers: usize) -> Result<api::Update, Rejection> {
        let (slot, signers) = (block.header.beacon.slot, signers.clamp(1, COMMITTEE_SIZE));
        let message = self.spec.signing_root(block.header.beacon.root(), slot + 1)?;
        // The sum of signatures is the signature of the sum of the keys.
        let signature =
            self.sum_of_keys(self.spec.period_of(slot + 1), 0..signers).sign(&message[..], CIPHERSUITE, &[]);
        let mut bits = FixedBytes::ZERO;
        (0..signers).for_each(|place| bits[place / 8] |= 1 << (place % 8));
        Ok(api::Update {
            attested_header: block.header.clone(),
            next_sync_committee: Some(self.committee(self.spec.period_of(slot) + 1)),
            next_sync_committee_branch: merkle::branch(&block.state, NEXT_COMMITTEE),
            finalized_header: Some(block.finalized.clone().unwrap_or_default()),
            finality_branch: [vec![B256::ZERO], merkle::branch(&block.state, FINALIZED_CHECKPOINT)].concat(),
            sync_aggregate: api::Aggregate {
                sync_committee_bits: bits,
                sync_committee_signature: signature.compress().into(),
            },
            signature_slot: slot + 1,
        })
    }

    fn committee(&mut self, period: u64) -> api::Committee {
        if let Some(known) = self.committees.get(&period) {
            return known.clone();
        }
        let public = |members| self.sum_of_keys(period, members).sk_to_pk().compress().into();
        let committee = api::Committee {
            pubkeys: (0..COMMITTEE_SIZE).map(|place| public(place..place + 1)).collect(),
            aggregate_pubkey: public(0..COMMITTEE_SIZE),
        };
        self.committees.entry(period).or_insert(committee).clone()
    }

    fn sum_of_keys(&self, period: u64, members: std::ops::Range<usize>) -> SecretKey {
        // Short enough that 512 of them stay below the group's order.
        let key = |place: usize| {
            U256::from_be_slice(
                &keccak256([self.seed, period, place as u64].map(u64::to_be_bytes).as_flattened())[..30],
            )
        };
        SecretKey::from_bytes(&members.map(key).sum::<U256>().to_be_bytes::<32>()).expect("it is below the order")
    }
}

fn filler(slot: u64, fields: u64) -> Vec<B256> {
    (0..fields).map(|field| keccak256([slot, field].map(u64::to_be_bytes).as_flattened())).collect()
}
