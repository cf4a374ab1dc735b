//! Proving the registry and other state with as few fetches as can be.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::num::NonZeroUsize;

use alloy_primitives::{Address, B256, U256, keccak256};
use alloy_trie::proof::ProofRetainer;
use alloy_trie::{HashBuilder, Nibbles};
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::call::Target;
use parp_core::internals::limits::MAX_TARGET_SLOTS;
use parp_core::internals::lookup::{Account, StateReader};
use parp_core::internals::trie::{Node, Pool, ProofError};
use parp_net::{ProofCache, SyncError};

const DEPOSITS: Address = Address::repeat_byte(0xd0);

fn trie(leaves: BTreeMap<B256, Vec<u8>>, nodes: &mut Pool) -> B256 {
    let mut builder =
        HashBuilder::default().with_proof_retainer(ProofRetainer::new(leaves.keys().map(Nibbles::unpack).collect()));
    leaves.iter().for_each(|(key, value)| builder.add_leaf(Nibbles::unpack(key), value));
    let root = builder.root();
    nodes.extend(builder.take_proof_nodes().into_inner().into_values().map(Node::new));
    root
}

/// A block whose registry has these stakes, and a record of what was asked of it.
struct Backend {
    header: Header,
    nodes: Pool,
    asked: RefCell<Vec<Target>>,
}

impl Backend {
    fn new(stakes: &[u128], balance: u64) -> Self {
        let mapped = |key: U256, slot: u8| keccak256([key.into(), B256::with_last_byte(slot)].concat());
        let mut slots = vec![(B256::with_last_byte(1), U256::from(stakes.len()))];
        for (index, stake) in stakes.iter().enumerate() {
            let node = U256::from(index + 1);
            slots.extend([(mapped(U256::from(index), 2), node), (mapped(node, 3), U256::from(*stake) << 160 | node)]);
        }
        let mut nodes = Pool::default();
        let storage_root =
            trie(slots.iter().map(|(slot, value)| (keccak256(slot), alloy_rlp::encode(value))).collect(), &mut nodes);
        let account = Account { storage_root, balance: U256::from(balance), ..Account::default() };
        let state_root = trie([(keccak256(DEPOSITS), alloy_rlp::encode(account))].into(), &mut nodes);
        let header = Header::from_fields(&alloy_consensus::Header { state_root, ..Default::default() }).unwrap();
        Self { header, nodes, asked: RefCell::default() }
    }

    async fn fetch(&self, targets: Vec<Target>) -> Result<Vec<Bytes>, Infallible> {
        assert!(targets.iter().map(|target| target.slots.len()).sum::<usize>() <= MAX_TARGET_SLOTS);
        let mut reader = StateReader::new(&self.header, &self.nodes);
        reader.cover(&targets).unwrap();
        self.asked.borrow_mut().extend(targets);
        Ok(reader.into_used().nodes().map(Node::rlp).cloned().collect())
    }

    /// The stakes that the cache proves, and how many accounts and slots it asked for.
    async fn sync(&self, cache: &ProofCache) -> (Vec<u128>, usize, usize) {
        let registry = cache.registry(&self.header, DEPOSITS, |targets| self.fetch(targets)).await.unwrap();
        let asked = self.asked.take();
        (
            registry.entries().iter().map(|entry| entry.stake).collect(),
            asked.len(),
            asked.iter().map(|target| target.slots.len()).sum(),
        )
    }
}

fn cache(nodes: usize) -> ProofCache {
    ProofCache::new(NonZeroUsize::new(nodes).unwrap())
}

#[tokio::test]
async fn the_registry_is_fetched_once_and_then_only_where_it_changed() {
    // The cache is far smaller than the registry, which must not depend on it.
    let cache = cache(4);
    let mut stakes = Vec::from_iter(1..=600);
    let first = Backend::new(&stakes, 0);
    let (proven, _, slots) = first.sync(&cache).await;
    assert_eq!(proven, stakes);
    assert!((1_201..=1_801).contains(&slots), "{slots}");
    assert_eq!(Backend::new(&stakes, 1).sync(&cache).await, (stakes.clone(), 1, 0));

    stakes[77] += 1;
    stakes.push(9);
    let (proven, _, slots) = Backend::new(&stakes, 1).sync(&cache).await;
    assert_eq!(proven, stakes);
    assert!((4..=12).contains(&slots), "{slots}");
}

#[tokio::test]
async fn a_peer_serves_the_registry_from_what_it_has_proven() {
    let backend = Backend::new(&[5, 6, 7], 0);
    let near = cache(64);
    let far = cache(64);
    backend.sync(&near).await;
    let from_near = async |targets: Vec<Target>| {
        let nodes = near.prove(&backend.header, &targets, async |_| Err("it has no backend")).await;
        nodes.map(|nodes| nodes.nodes().map(Node::rlp).cloned().collect())
    };
    assert_eq!(far.registry(&backend.header, DEPOSITS, from_near).await.unwrap().entries().len(), 3);
}

#[tokio::test]
async fn proofs_that_are_withheld_or_of_another_block_are_an_error_and_spoil_nothing() {
    let cache = cache(64);
    let old = Backend::new(&[1, 2], 0);
    let new = Backend::new(&[1, 3], 0);
    let stale = cache.registry(&new.header, DEPOSITS, |targets| old.fetch(targets)).await;
    assert!(matches!(stale, Err(SyncError::Proof(ProofError::Missing(_)))));
    let account_only = |_| new.fetch(vec![Target { account: DEPOSITS, slots: Vec::new() }]);
    assert!(matches!(
        cache.registry(&new.header, DEPOSITS, account_only).await,
        Err(SyncError::Proof(ProofError::Missing(_)))
    ));
    assert!(matches!(
        cache.registry(&new.header, DEPOSITS, async |_| Err("down")).await,
        Err(SyncError::Fetch("down"))
    ));
    assert_eq!(new.sync(&cache).await.0, [1, 3]);
}

#[test]
fn ancestry_stops_at_its_count_or_at_a_gap() {
    let child = |parent: &Header| {
        Header::from_fields(&alloy_consensus::Header {
            parent_hash: parent.hash(),
            number: parent.number + 1,
            ..Default::default()
        })
        .ok()
    };
    let chain: Vec<Header> =
        std::iter::successors(Header::from_fields(&Default::default()).ok(), child).take(6).collect();
    let cache = cache(1);
    chain.iter().filter(|header| header.number != 1).for_each(|header| cache.keep_header(header));
    let numbers = |from: usize, count| {
        cache.ancestry(chain[from].hash(), count).iter().map(|header| header.number).collect::<Vec<_>>()
    };
    assert_eq!([numbers(5, 2), numbers(5, 9), numbers(1, 9)], [vec![5, 4], vec![5, 4, 3, 2], vec![]]);
}
