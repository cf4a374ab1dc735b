//! A beacon chain whose keys follow from a seed, for tests, simulations and the fuzzers' first inputs.

use std::collections::BTreeMap;

use alloy_primitives::{B256, FixedBytes, U256, keccak256};
use blst::min_pk::SecretKey;

use super::committee::{self, CIPHERSUITE};
use super::merkle::{self, BLOCK_HASH, PAYLOAD_PLACE, Places};
use super::{BeaconHeader, COMMITTEE_SIZE, Checkpoint, Fork, Rejection, Spec, api};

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
    places: Places,
    state: Tree,
}

impl Block {
    /// This block as a checkpoint.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint { slot: self.header.beacon.slot, root: self.header.beacon.root() }
    }

    /// Its header as an object of Gloas holds it, with zeros before a branch of an earlier fork.
    fn in_gloas_form(&self, spec: &Spec, depth: usize) -> Result<api::Header, Rejection> {
        let api::Header { beacon, execution, execution_branch } = &self.header;
        let api::Execution::Payload(payload) = execution else { return Ok(self.header.clone()) };
        let inner = merkle::branch(&payload.leaves(spec.fork_of(beacon.slot)?), BLOCK_HASH);
        let padding = vec![B256::ZERO; depth - inner.len() - execution_branch.len()];
        let execution_branch = [padding, inner, execution_branch.clone()].concat();
        Ok(api::Header { beacon: *beacon, execution: api::Execution::Hash(payload.block_hash), execution_branch })
    }
}

impl Chain {
    /// Chains with different seeds share no key.
    pub fn new(spec: Spec, seed: u64) -> Self {
        Self { spec, seed, committees: BTreeMap::new() }
    }

    /// A block in `slot` that holds the execution block `hash`.
    pub fn propose(&mut self, slot: u64, hash: B256, finalized: Option<&Block>) -> Result<Block, Rejection> {
        let fork = self.spec.fork_of(slot)?;
        let period = self.spec.period_of(slot);
        let places = self.spec.places_at(slot)?;
        let finalized = finalized.map(|block| match fork {
            Fork::Gloas => block.in_gloas_form(&self.spec, merkle::depth(places.block_hash)),
            _ => Ok(block.header.clone()),
        });
        let finalized = finalized.transpose()?;
        let mut committee = |period| committee::root(&self.committee(period).keys()).ok_or(Rejection::CommitteeKey);
        let fields = vec![
            (places.finalized_root, finalized.as_ref().map_or(B256::ZERO, |header| header.beacon.root())),
            (places.current_committee, committee(period)?),
            (places.next_committee, committee(period + 1)?),
        ];
        let state = Tree { slot, fields };

        let payload = api::Payload { block_hash: hash, timestamp: self.spec.time_of(slot), ..Default::default() };
        let (place, leaf, execution) = match fork {
            Fork::Gloas => (places.block_hash, hash, api::Execution::Hash(hash)),
            _ => (PAYLOAD_PLACE, merkle::root(&payload.leaves(fork)), api::Execution::Payload(payload.into())),
        };
        let body = Tree { slot, fields: vec![(place, leaf)] };
        let beacon = BeaconHeader { slot, state_root: state.node(1), body_root: body.node(1), ..Default::default() };
        let header = api::Header { beacon, execution, execution_branch: body.branch(place) };
        Ok(Block { header, finalized, places, state })
    }

    /// The bootstrap of a block.
    pub fn bootstrap(&mut self, block: &Block) -> api::Bootstrap {
        api::Bootstrap {
            header: block.header.clone(),
            current_sync_committee: self.committee(self.spec.period_of(block.header.beacon.slot)),
            current_sync_committee_branch: block.state.branch(block.places.current_committee),
        }
    }

    /// A whole update, signed in the slot after the block's by the first `signers` members, one at least.
    pub fn sign(&mut self, block: &Block, signers: usize) -> Result<api::Update, Rejection> {
        let slot = block.header.beacon.slot;
        let signers = signers.clamp(1, COMMITTEE_SIZE);
        let message = self.spec.signing_root(block.header.beacon.root(), slot + 1)?;
        // The sum of signatures is the signature of the sum of the keys.
        let signature =
            self.sum_of_keys(self.spec.period_of(slot + 1), 0..signers).sign(&message[..], CIPHERSUITE, &[]);
        let mut bits = FixedBytes::ZERO;
        (0..signers).for_each(|place| bits[place / 8] |= 1 << (place % 8));
        Ok(api::Update {
            attested_header: block.header.clone(),
            next_sync_committee: Some(self.committee(self.spec.period_of(slot) + 1)),
            next_sync_committee_branch: block.state.branch(block.places.next_committee),
            finalized_header: Some(block.finalized.clone().unwrap_or_default()),
            finality_branch: block.state.branch(block.places.finalized_root),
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

/// A Merkle tree with some fields at their generalized indices. All that is off their paths follows from the slot.
#[derive(Debug, Clone)]
struct Tree {
    slot: u64,
    fields: Vec<(u64, B256)>,
}

impl Tree {
    fn node(&self, place: u64) -> B256 {
        let is_below = |field: u64| field >> merkle::depth(field).saturating_sub(merkle::depth(place)) == place;
        match self.fields.iter().find(|(field, _)| is_below(*field)) {
            Some(&(field, value)) if field == place => value,
            Some(_) => merkle::root(&[self.node(2 * place), self.node(2 * place + 1)]),
            None => keccak256([self.slot, place].map(u64::to_be_bytes).as_flattened()),
        }
    }

    fn branch(&self, place: u64) -> Vec<B256> {
        (0..merkle::depth(place)).map(|level| self.node((place >> level) ^ 1)).collect()
    }
}
