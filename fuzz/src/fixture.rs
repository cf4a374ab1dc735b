//! One channel, one small block with a true claim for each kind of call, and one beacon chain.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use alloy_primitives::{Address, B256, keccak256};
use alloy_trie::proof::ProofRetainer;
use alloy_trie::{HashBuilder, Nibbles};
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::beacon::synthetic::Chain;
use parp_core::internals::beacon::{Bootstrap, Follower, Settings, Update};
use parp_core::internals::call::{Call, Execution, Location, Target};
use parp_core::internals::channel::{Consent, Parties, derive_parties};
use parp_core::internals::digest::Deployment;
use parp_core::internals::evidence::Exchange;
use parp_core::internals::free::{Draft, FreeReply, FreeRequest};
use parp_core::internals::key::seeded_key;
use parp_core::internals::lookup::{Account, lookup};
use parp_core::internals::presets::Preset;
use parp_core::internals::prices::Prices;
use parp_core::internals::refusal::Standing;
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::trie::{self, Node, Pool};
use parp_core::internals::verdict::{self, Verified};
use parp_core::key::Key;

pub(crate) const CONTRACT: Address = Address::repeat_byte(1);
pub(crate) const SLOT: B256 = B256::with_last_byte(1);
const AMOUNT: u128 = 1_000;
const CODE: &[u8] = b"code";
const NO_OMMERS: &[u8] = &[0xc0];
/// A slot of mainnet's Fulu, a little after the start of a period.
const CHECKPOINT_SLOT: u64 = 1_700 * 8_192 + 32;

pub(crate) static FIXTURE: LazyLock<Fixture> = LazyLock::new(Fixture::new);

pub(crate) struct Fixture {
    pub(crate) deployment: Deployment,
    pub(crate) node: Key,
    pub(crate) session: Key,
    pub(crate) parties: Parties,
    pub(crate) header: Header,
    /// A request for each call, and the true claim.
    pub(crate) cases: Vec<(Request, Claim)>,
    /// The true lists, as another node would give them.
    pub(crate) lists: Vec<Verified>,
    /// Each free request, with a reply that goes with it.
    pub(crate) free: Vec<(FreeRequest, FreeReply)>,
    pub(crate) beacon: Beacon,
}

pub(crate) struct Beacon {
    pub(crate) settings: Settings,
    pub(crate) bootstrap: Bootstrap,
    pub(crate) follower: Follower,
    pub(crate) update: Update,
}

impl Fixture {
    fn new() -> Self {
        let (deployment, node) = (Deployment::new(1, Address::ZERO), seeded_key(b"node"));
        let (parties, session) = derive_parties(&deployment, &seeded_key(b"wallet"), node.address(), 0);
        let (header, claims) = block();
        let request = |call| Request::sign(&deployment, &session, parties.id(), AMOUNT, header.hash(), vec![call]);
        let lists = claims.iter().filter(|(call, _)| matches!(call, Call::Transactions | Call::Receipts));
        let lists = lists.map(|(call, claim)| verdict::check(&header, call, claim).unwrap()).collect();
        let cases: Vec<_> = claims.into_iter().map(|(call, claim)| (request(call), claim)).collect();

        let (beacon, signature) = (Beacon::new(), node.sign(SLOT));
        let consent = Box::new(Consent::sign(&deployment, &node, &parties, AMOUNT, Prices::at_level(1), 1));
        let standing = Standing { served: 1, voucher: *cases[0].0.voucher() };
        let draft = Draft { from: CONTRACT, to: CONTRACT, value: 1, input: CODE.into() };
        let free = vec![
            (FreeRequest::Hello, FreeReply::Greeting { attestations: vec![CODE.into()], adverts: vec![CODE.into()] }),
            (FreeRequest::Headers(header.hash(), 2), FreeReply::Headers(vec![header.clone()])),
            (FreeRequest::Proofs(header.hash(), targets()), FreeReply::Nodes(cases[0].1.proof.clone())),
            (FreeRequest::Bootstrap(SLOT), FreeReply::Bootstrap(beacon.bootstrap.clone().into())),
            (FreeRequest::Committee(1), FreeReply::Update(beacon.update.clone().into())),
            (FreeRequest::Handshake(parties, AMOUNT), FreeReply::Consent(consent.clone())),
            (FreeRequest::Adopt(parties, signature), FreeReply::Adoption(consent.clone(), Some(standing.into()))),
            (FreeRequest::Bind(parties, consent), FreeReply::Done),
            (FreeRequest::Close(parties, signature), FreeReply::Release(Some(standing.into()), signature)),
            (FreeRequest::Quote(draft), FreeReply::Fees { gas: 1, tip: 1 }),
            (FreeRequest::Relay(CODE.into()), FreeReply::Done),
        ];
        Self { deployment, node, session, parties, header, cases, lists, free, beacon }
    }

    /// The node signs these claims for the request.
    pub(crate) fn exchange(&self, request: &Request, claims: Vec<Claim>) -> Exchange {
        let response = Response::sign(&self.deployment, &self.node, request, AMOUNT, self.header.hash(), claims);
        Exchange { parties: self.parties, header: self.header.clone(), request: request.clone(), response }
    }
}

impl Beacon {
    fn new() -> Self {
        let spec = Preset::mainnet().beacon;
        let mut chain = Chain::new(spec.clone(), 0);
        let [start, finalized] = [0, 32].map(|later| chain.propose(CHECKPOINT_SLOT + later, SLOT, None).unwrap());
        let head = chain.propose(CHECKPOINT_SLOT + 100, SLOT, Some(&finalized)).unwrap();
        let update = chain.sign(&head, 400).unwrap().reduce(&spec).unwrap();
        let bootstrap = chain.bootstrap(&start).reduce(&spec).unwrap();
        let settings = Settings::new(spec, start.checkpoint());
        Self { follower: Follower::new(settings.clone(), &bootstrap).unwrap(), settings, bootstrap, update }
    }
}

fn targets() -> Vec<Target> {
    vec![Target { account: CONTRACT, slots: vec![SLOT] }]
}

fn block() -> (Header, Vec<(Call, Claim)>) {
    // The short items make nodes that are inlined in their parents.
    let items: Vec<Bytes> = [1, 2, 40, 50, 3].map(|length| vec![7; length].into()).into();
    let mut pool = trie::list_nodes(&items, 0..5);
    let slots = (1..9).map(|slot| (keccak256(B256::with_last_byte(slot)), alloy_rlp::encode(slot)));
    let (storage_root, code_hash) = (build(slots.collect(), &mut pool), keccak256(CODE));
    let account = alloy_rlp::encode(Account { storage_root, code_hash, ..Account::default() });
    let accounts = (1..20).map(|byte| (keccak256(Address::repeat_byte(byte)), account.clone()));
    let (state_root, list_root) = (build(accounts.collect(), &mut pool), trie::list_root(&items));
    let header = Header::from_fields(&alloy_consensus::Header {
        state_root,
        transactions_root: list_root,
        receipts_root: list_root,
        withdrawals_root: Some(list_root),
        ommers_hash: keccak256(NO_OMMERS),
        base_fee_per_gas: Some(1),
        ..Default::default()
    })
    .unwrap();

    let proven = |call: Call| {
        let shown = lookup(&header, &call, &mut &pool).unwrap().unwrap();
        let value = if shown.value_hash == code_hash { CODE.into() } else { shown.value };
        (call, Claim { value, proof: shown.proof, ..Claim::default() })
    };
    let provable = [
        Call::Storage(CONTRACT, SLOT),
        Call::Storage(CONTRACT, B256::ZERO),
        Call::Account(CONTRACT),
        Call::Account(Address::ZERO),
        Call::Code(CONTRACT),
        Call::Transaction(1),
        Call::Receipt(3),
        Call::Receipt(300),
    ];
    let mut claims = Vec::from(provable.map(proven));
    let hint = Claim {
        value: Target::encode_list(&targets()),
        proof: claims[0].1.proof.clone(),
        items: vec![CODE.into()],
        ..Claim::default()
    };
    claims.extend(
        [Call::Transactions, Call::Receipts, Call::Withdrawals].map(|call| (call, Claim::of_list(items.clone()))),
    );
    claims.extend([
        (Call::Ommers, Claim::of_value(NO_OMMERS)),
        (Call::Touched(Execution { to: Some(CONTRACT), known_code: vec![SLOT], ..Default::default() }.encode()), hint),
        (Call::Locate(SLOT), Claim::of_value(Location { number: 1, index: 2 }.encode())),
        (Call::Send(CODE.into()), Claim::default()),
    ]);
    (header, claims)
}

/// Puts every node of the trie into `pool`, and returns its root.
fn build(leaves: BTreeMap<B256, Vec<u8>>, pool: &mut Pool) -> B256 {
    let retainer = ProofRetainer::new(leaves.keys().map(Nibbles::unpack).collect());
    let mut builder = HashBuilder::default().with_proof_retainer(retainer);
    leaves.iter().for_each(|(key, value)| builder.add_leaf(Nibbles::unpack(key), value));
    let root = builder.root();
    pool.extend(builder.take_proof_nodes().values().map(|node| Node::new(node.clone())));
    root
}
