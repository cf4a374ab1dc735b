//! From a mainnet checkpoint to a USDC balance. A real client gets the recorded beacon objects from a peer over
//! libp2p, and its `eth_call` runs on the recorded proofs at the head that it arrives at.

use std::num::NonZeroU32;
use std::path::Path;
use std::sync::Arc;

use alloy_primitives::{Address, B256, Bytes, keccak256};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parp_client::internals::{Eth, Opinion, Settled, Source};
use parp_client::{Client, Error};
use parp_core::header::Header;
use parp_core::internals::beacon::{BeaconHeader, Settings, Update, api, merkle};
use parp_core::internals::call::{Call, Target};
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::key::seeded_key;
use parp_core::internals::lookup::lookup;
use parp_core::internals::network::{Contracts, FORMAT_VERSION, Heads, Network, NetworkDetails};
use parp_core::internals::presets::Preset;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::response::Claim;
use parp_core::internals::trie::{Node, Pool};
use parp_core::internals::verdict::{self, Verified};
use parp_net::Net;
use parp_sim::world::until;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tree_hash::{TreeHash, merkle_root, mix_in_length};

use super::recorded::{self, Recorded, Ssz, mainnet, typed};

const BLOCK: u64 = 22_432_262;

#[tokio::test]
async fn a_checkpoint_leads_to_the_recorded_balance() {
    let Some(recorded) = Recorded::load(&["eth_call_electra/"]) else { return };
    let folder = recorded::folder().unwrap();
    let case = folder.join("colibri/eth_call_electra");
    let state = State::load(&folder, &case);
    let bootstrap = &recorded.bootstraps[0];
    let committee = recorded.updates.last().unwrap().object.clone();

    // The record is older than any checkpoint or head may be.
    let ageless =
        Settings { max_age_secs: NonZeroU32::MAX, checkpoint_lifetime_secs: NonZeroU32::MAX, ..bootstrap.settings() };
    let network = Network {
        version: FORMAT_VERSION,
        name: "recorded".into(),
        peers: Vec::new(),
        chain: Preset::mainnet().chain,
        contracts: Contracts {
            version: Default::default(),
            fraud_proofs: Address::ZERO,
            unbonding_delay_secs: 0,
            dispute_window_secs: 0,
        },
        discovery: Default::default(),
        heads: Heads::Beacon(ageless),
    };
    // The record has the raw header of the head, and of no finalized block.
    let replies = [
        (
            FreeRequest::Bootstrap(typed(&bootstrap.facts["blockRoot"])),
            FreeReply::Bootstrap(bootstrap.object.clone().into()),
        ),
        (FreeRequest::Committee(1421), FreeReply::Update(committee.into())),
        (
            FreeRequest::Hello,
            FreeReply::Greeting { attestations: vec![signed_head(&case).encode()], adverts: Vec::new() },
        ),
        (FreeRequest::Headers(state.header.hash(), 1), FreeReply::Headers(vec![state.header.clone()])),
    ];
    let mut tasks = JoinSet::new();
    let data_dir = tempfile::tempdir().unwrap();
    let peer = serve(&network, replies.into(), &mut tasks).await;
    let mut config = parp_client::Config::new(network.clone(), seeded_key(b"reader"));
    (config.peers, config.data_dir, config.channels) = (peer.addresses(), data_dir.path().into(), 0);
    let client = Client::start(config).await.unwrap();
    let head = until("the client has a head", || ready(Ok(client.status().head))).await.unwrap();
    assert_eq!((head.number, head.hash), (BLOCK, state.header.hash()));
    let finalized = serde_json::value::to_raw_value(&("finalized", false)).unwrap();
    let unknown = client.request("eth_getBlockByNumber", Some(&finalized)).await;
    assert!(matches!(unknown, Err(parp_client::RpcError::NoFinalizedBlock)), "{unknown:?}");

    // The record has no proof of the zero address, so the token calls itself.
    let test = recorded::json(&case.join("test.json"));
    let call = &test["params"][0];
    let params = json!([{ "from": call["to"], "to": call["to"], "data": call["data"] }, { "blockHash": head.hash }]);
    let params = serde_json::value::to_raw_value(&params).unwrap();
    let result = Eth::new(Arc::new(state), network.chain).call("eth_call", Some(&params)).await.unwrap();
    assert_eq!(result.get(), test["expected_result"].to_string());
}

/// A peer that knows only these replies.
async fn serve(network: &Network, replies: Vec<(FreeRequest, FreeReply)>, tasks: &mut JoinSet<()>) -> Net {
    let config = parp_net::Config {
        serving_key: Some(seeded_key(b"relay")),
        listen: vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()],
        discovery: network.discovery,
        ..parp_net::Config::new(network.deployment())
    };
    let (net, mut inbox) = Net::start(config, tasks).await.unwrap();
    tasks.spawn(async move {
        while let Some(inbound) = inbox.strangers.recv().await {
            let reply =
                replies.iter().find(|(request, _)| *request == inbound.request).map(|(_, reply)| reply.encode());
            let _ = inbound.reply.send(reply.unwrap_or_else(|| Refusal::from(Reason::Unavailable).encode()));
        }
    });
    net
}

/// The optimistic update that a beacon node would make of the two recorded blocks: the second signs the first.
fn signed_head(case: &Path) -> Update {
    let read = |name| std::fs::read(case.join(format!("eth_v2_beacon_blocks_{name}.ssz"))).unwrap();
    let (parent, child) = (read("0x5ffcd747195840a9dd5f2670a71e82f47872931df47b31c2f6eda2bc030494d0"), read("head"));
    let ((beacon, body), (child, child_body)) = (block(&parent), block(&child));
    let (execution, fields) = body_fields(body);
    let beacon = BeaconHeader { body_root: merkle::root(&fields), ..beacon };
    assert_eq!(beacon.root(), child.parent_root);
    let update = api::Update {
        attested_header: api::Header {
            beacon,
            execution: api::Execution::Payload(execution.into()),
            execution_branch: merkle::branch(&fields, merkle::PAYLOAD),
        },
        next_sync_committee: None,
        next_sync_committee_branch: Vec::new(),
        finalized_header: None,
        finality_branch: Vec::new(),
        // It follows the reveal, the vote, the graffiti and five offsets.
        sync_aggregate: Ssz::new(&child_body[96 + 72 + 32 + 5 * 4..]).aggregate(),
        signature_slot: child.slot,
    };
    update.reduce(&mainnet()).unwrap()
}

/// A signed block's header without its body's root, and its body.
fn block(signed: &[u8]) -> (BeaconHeader, &[u8]) {
    let message = &signed[Ssz::new(signed).offset()..];
    let mut ssz = Ssz::new(message);
    let slot = ssz.number();
    let proposer_index = ssz.number();
    let parent_root = ssz.fixed();
    let state_root = ssz.fixed();
    (BeaconHeader { slot, proposer_index, parent_root, state_root, body_root: B256::ZERO }, &message[ssz.offset()..])
}

/// The payload's header, and the roots of the fields of an Electra body. The lists that this block leaves empty
/// are taken to be, and its root shows that they are.
fn body_fields(body: &[u8]) -> (api::Payload, Vec<B256>) {
    let mut ssz = Ssz::new(body);
    let reveal = packed(ssz.take(96));
    let vote = fields(ssz.take(72), &[32, 8, 32]);
    let graffiti = ssz.fixed();
    let mut offsets = Vec::from_iter((0..5).map(|_| ssz.offset()));
    let aggregate = fields(ssz.take(160), &[64, 96]);
    offsets.extend((0..4).map(|_| ssz.offset()));
    let parts = ssz.parts(&offsets);
    let attestations = list(Ssz::new(parts[2]).list().into_iter().map(attestation), 8);
    let payload = payload(parts[5]);
    let empty = |limit| list([], limit);
    let payload_root = merkle::root(&payload.leaves(parp_core::internals::beacon::Fork::Electra));
    let commitments = list(parts[7].chunks(48).map(packed), 4096);
    let requests = merkle::root(&[8192, 16, 2].map(empty));
    let before = [reveal, vote, graffiti, empty(16), empty(1), attestations, empty(16), empty(16), aggregate];
    (payload, [&before[..], &[payload_root, empty(16), commitments, requests]].concat())
}

fn payload(bytes: &[u8]) -> api::Payload {
    let mut ssz = Ssz::new(bytes);
    let (payload, extra_data) = ssz.payload();
    let offsets = [extra_data, ssz.offset(), ssz.offset()];
    let parts = ssz.parts(&offsets);
    let transaction = |bytes| mix_in_length(&merkle_root(bytes, 1 << 25), bytes.len());
    api::Payload {
        extra_data: parts[0].to_vec().into(),
        transactions_root: list(Ssz::new(parts[1]).list().into_iter().map(transaction), 1 << 20),
        withdrawals_root: list(parts[2].chunks(44).map(|withdrawal| fields(withdrawal, &[8, 8, 20, 8])), 16),
        blob_gas_used: ssz.number(),
        excess_blob_gas: ssz.number(),
        ..payload
    }
}

fn attestation(bytes: &[u8]) -> B256 {
    type Attesters = ssz_types::BitList<ssz_types::typenum::U131072>;
    let mut ssz = Ssz::new(bytes);
    let attesters = Attesters::from_bytes(bytes[ssz.offset()..].into()).unwrap().tree_hash_root();
    let [slot, index, block] = [8, 8, 32].map(|length| packed(ssz.take(length)));
    let [source, target] = [40, 40].map(|length| fields(ssz.take(length), &[8, 32]));
    merkle::root(&[
        attesters,
        merkle::root(&[slot, index, block, source, target]),
        packed(ssz.take(96)),
        packed(ssz.take(8)),
    ])
}

fn packed(bytes: &[u8]) -> B256 {
    merkle_root(bytes, 0)
}

/// The root of a container of plain fields with these lengths.
fn fields(bytes: &[u8], lengths: &[usize]) -> B256 {
    let mut ssz = Ssz::new(bytes);
    merkle::root(&Vec::from_iter(lengths.iter().map(|length| packed(ssz.take(*length)))))
}

fn list(roots: impl IntoIterator<Item = B256>, limit: usize) -> B256 {
    let bytes: Vec<u8> = roots.into_iter().flat_map(|root| root.0).collect();
    mix_in_length(&merkle_root(&bytes, limit), bytes.len() / 32)
}

/// The recorded proofs and code, in place of the paid nodes that mainnet does not have.
struct State {
    header: Header,
    nodes: Pool,
    code: Vec<Vec<u8>>,
}

impl State {
    fn load(folder: &Path, case: &Path) -> Self {
        let proofs: Vec<Value> = typed(&recorded::json(&folder.join("mainnet-proofs.json")));
        let entries = Vec::from_iter(proofs.iter().filter(|entry| entry["blockNumber"] == BLOCK));
        let slots =
            entries.iter().flat_map(|entry| entry["storageProof"].as_array().unwrap()).map(|slot| &slot["proof"]);
        let nodes = slots.chain(entries.iter().map(|entry| &entry["accountProof"])).flat_map(typed::<Vec<Bytes>>);
        let files = std::fs::read_dir(case).unwrap().map(Result::unwrap);
        let code = files.filter(|file| file.file_name().to_string_lossy().starts_with("code_"));
        Self {
            header: Header::decode(&typed::<Bytes>(&entries[0]["headerRlp"])).unwrap(),
            nodes: nodes.map(Node::new).collect(),
            code: code.map(|file| std::fs::read(file.path()).unwrap()).collect(),
        }
    }

    fn answer(&self, header: &Header, call: &Call) -> Verified {
        let claim = match lookup(header, call, &mut &self.nodes) {
            Some(shown) => {
                let shown = shown.unwrap_or_else(|_| panic!("the record has no proof of {call:?}"));
                let code = self.code.iter().find(|code| keccak256(code) == shown.value_hash);
                Claim { value: code.cloned().map_or(shown.value, Into::into), proof: shown.proof, ..Claim::default() }
            }
            None => Claim::of_value(Target::encode_list(&[])),
        };
        verdict::check(header, call, &claim).unwrap()
    }
}

impl Source for State {
    fn latest(&self) -> BoxFuture<'_, Result<Header, Error>> {
        ready(Ok(self.header.clone())).boxed()
    }

    fn heads(&self) -> watch::Receiver<Option<Header>> {
        watch::channel(Some(self.header.clone())).1
    }

    fn settled(&self, _: &Header, _: Settled) -> Option<u64> {
        None
    }

    fn headers(&self, hash: B256, _: u32) -> BoxFuture<'_, Result<Vec<Header>, Error>> {
        ready(Ok(Vec::from_iter((hash == self.header.hash()).then(|| self.header.clone())))).boxed()
    }

    fn read<'a>(&'a self, header: &'a Header, calls: Vec<Call>) -> BoxFuture<'a, Result<Vec<Verified>, Error>> {
        ready(Ok(calls.iter().map(|call| self.answer(header, call)).collect())).boxed()
    }

    fn consult<'a>(
        &'a self,
        _: &'a Header,
        _: Call,
        _: &'a mut Vec<Address>,
    ) -> BoxFuture<'a, Result<Option<Opinion>, Error>> {
        ready(Ok(None)).boxed()
    }

    fn status(&self) -> Value {
        Value::Null
    }
}
