//! What each action costs as a whole transaction, against its target under Osaka's prices.

use alloy_consensus::{Receipt, ReceiptEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, Bloom, Log, keccak256};
use alloy_sol_types::SolCall;
use anyhow::{Context, Result, ensure};
use parp_contracts::{Version, deposits};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::channel::{Action, Consent, Parties, derive_parties};
use parp_core::internals::digest::Deployment;
use parp_core::internals::evidence::{Evidence, Exchange};
use parp_core::internals::key::seeded_key;
use parp_core::internals::limits::MAX_SEARCH_BLOCKS;
use parp_core::internals::listing::Listing;
use parp_core::internals::lookup::lookup;
use parp_core::internals::prices::Prices;
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::search::{Listed, LogFilter, Search};
use parp_core::internals::trie::{Node, list_root};
use parp_core::internals::verdict::{Verdict, judge};
use parp_core::key::Key;
use parp_core::units::{ETHER, GWEI};
use parp_node::Backend;
use parp_node::internals::operator::{self, Terms};
use parp_node::internals::{BackendReads, Sender};

use crate::anvil;
use crate::local_chain::LocalChain;

const TERMS: Terms =
    Terms { version: Version::NEWEST, min_stake: ETHER, unbonding_delay_secs: 24 * 3600, dispute_window_secs: 600 };
const BUDGET: u128 = ETHER / 100;
const SPENT: u128 = 1_234_567 * GWEI;

/// One action's gas, beside its target and the paper's figure if it has one.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Cost {
    pub action: &'static str,
    pub gas: u64,
    pub target: u64,
    pub paper: &'static str,
}

/// A fresh deployment, whose funded account owns every node.
struct Chain {
    backend: Backend,
    owner: Sender,
    deployment: Deployment,
    wallet: Key,
    local: LocalChain,
}

impl Chain {
    async fn start(local: LocalChain) -> Result<Self> {
        let backend = Backend::new(local.url())?;
        let chain_id = backend.chain_id().await?;
        let owner = Sender::new(backend.clone(), anvil::funded_key(), chain_id);
        let wallet = seeded_key(b"wallet");
        let deployment = operator::deploy(&owner, TERMS).await?;
        owner.send(Some(wallet.address()), ETHER, Default::default()).await?;
        Ok(Self { backend, owner, deployment, wallet, local })
    }

    async fn nodes<const N: usize>(&self) -> Result<[Key; N]> {
        let keys = std::array::from_fn(|number| seeded_key(&number.to_be_bytes()));
        for key in &keys {
            operator::stake(&self.owner, &self.deployment, key, ETHER).await?;
            self.owner.send(Some(key.address()), ETHER, Default::default()).await?;
        }
        Ok(keys)
    }

    async fn send(&self, from: &Key, to: Address, value: u128, input: bytes::Bytes) -> Result<u64> {
        let sender = Sender::new(self.backend.clone(), from.clone(), self.deployment.chain_id());
        Ok(sender.send(Some(to), value, input).await?.gas_used)
    }

    async fn act(&self, from: &Key, action: Action) -> Result<u64> {
        self.send(from, self.deployment.channels(), action.value(), action.input()).await
    }

    fn parties(&self, node: &Key, salt: u64) -> (Parties, Key) {
        derive_parties(&self.deployment, &self.wallet, node.address(), salt)
    }

    async fn open(&self, nodes: &[Key], salt: u64) -> Result<u64> {
        let opening = |node| {
            let parties = self.parties(node, salt).0;
            (parties, Consent::sign(&self.deployment, node, &parties, BUDGET, Prices::at_level(1), u32::MAX.into()))
        };
        self.act(&self.wallet, Action::Open(nodes.iter().map(opening).collect())).await
    }

    async fn top_up(&self, nodes: &[Key], totals: &[u128]) -> Result<u64> {
        let raise = |(node, total): (&Key, &u128)| {
            let parties = self.parties(node, 0).0;
            (parties, Consent::sign(&self.deployment, node, &parties, *total, Prices::at_level(1), u32::MAX.into()))
        };
        let raises = nodes.iter().zip(totals).map(raise).collect();
        self.act(&self.wallet, Action::TopUp(raises, BUDGET * totals.len() as u128)).await
    }

    fn request(&self, node: &Key, block_hash: B256, call: Call) -> Request {
        let (parties, session_key) = self.parties(node, 0);
        Request::sign(&self.deployment, &session_key, parties.id(), SPENT, block_hash, vec![call])
    }
}

/// `paper` is the paper's figure for the first of them.
fn costs<const N: usize>(paper: &'static str, figures: [(&'static str, u64, u64); N]) -> Vec<Cost> {
    let papers = [paper].into_iter().chain(std::iter::repeat(""));
    figures.into_iter().zip(papers).map(|((action, gas, target), paper)| Cost { action, gas, target, paper }).collect()
}

/// Deploying, registering and topping up.
pub async fn depositing(on: LocalChain) -> Result<Vec<Cost>> {
    let chain = Chain::start(on).await?;
    // The block before the head has the deployment, and nothing else.
    let deployment = chain.backend.header(chain.backend.head().await?.parent_hash).await?.gas_used;
    let [first, second] = [b"1", b"2"].map(|seed| seeded_key(seed));
    let register =
        async |key| operator::stake(&chain.owner, &chain.deployment, key, ETHER).await.map(|mined| mined.gas_used);
    let top_up = deposits::topUpCall { node: first.address() }.abi_encode().into();
    let mut all = costs("", [("Deploy", deployment, 7_000_000)]);
    all.extend(costs(
        "45,238 with no registry",
        [
            ("Register the first node", register(&first).await?, 130_000),
            ("Register a later node", register(&second).await?, 130_000),
            (
                "Top up a stake",
                chain.owner.send(Some(chain.deployment.deposits()), ETHER, top_up).await?.gas_used,
                45_000,
            ),
        ],
    ));
    Ok(all)
}

/// Opening one channel, and several.
pub async fn opening(on: LocalChain) -> Result<Vec<Cost>> {
    let chain = Chain::start(on).await?;
    let nodes = chain.nodes::<3>().await?;
    let one = chain.open(&nodes[..1], 0).await?;
    let two = chain.open(&nodes[..2], 1).await?;
    let three = chain.open(&nodes, 2).await?;
    Ok(costs("196,183", [("Open", one, 65_000), ("Open: each further channel", (two - one).max(three - two), 40_000)]))
}

/// Topping up one channel, and several.
pub async fn topping_up(on: LocalChain) -> Result<Vec<Cost>> {
    let chain = Chain::start(on).await?;
    let nodes = chain.nodes::<3>().await?;
    chain.open(&nodes, 0).await?;
    let one = chain.top_up(&nodes, &[2 * BUDGET]).await?;
    let two = chain.top_up(&nodes, &[3 * BUDGET, 2 * BUDGET]).await?;
    let three = chain.top_up(&nodes, &[4 * BUDGET, 3 * BUDGET, 2 * BUDGET]).await?;
    let further = (two - one).max(three - two);
    Ok(costs("", [("Top up a channel", one, 55_000), ("Top up: each further channel", further, 30_000)]))
}

/// Each way to close.
pub async fn closing(on: LocalChain) -> Result<Vec<Cost>> {
    let chain = Chain::start(on).await?;
    let nodes = chain.nodes::<3>().await?;
    chain.open(&nodes, 0).await?;
    let [closed, released, abandoned] = nodes.each_ref().map(|node| chain.parties(node, 0).0);

    let voucher = *chain.request(&nodes[0], B256::repeat_byte(1), Call::Ommers).voucher();
    let by_node = chain.act(&nodes[0], Action::CloseByNode(closed, Some(voucher))).await?;
    let release = nodes[1].sign(chain.deployment.release(released.id(), SPENT));
    let by_release = chain.act(&chain.wallet, Action::CloseByRelease(released, SPENT, release)).await?;
    let start = chain.act(&chain.wallet, Action::StartClose(abandoned, SPENT)).await?;
    chain.local.warp(TERMS.dispute_window_secs.into()).await?;
    let settle = chain.act(&chain.wallet, Action::Settle(abandoned)).await?;
    Ok(costs(
        "197,246",
        [
            ("Close by the node", by_node, 60_000),
            ("Close by the client, with a release", by_release, 110_000),
            ("Close by the client alone, and settle", start + settle, 110_000),
        ],
    ))
}

/// Slashing for a false account, whose true `proof` at `header` is given.
pub async fn proving_fraud(on: LocalChain, header: Header, account: Address, proof: Vec<Node>) -> Result<Vec<Cost>> {
    let call = Call::Account(account);
    // The proof is sound and the value is not, so the contract has to walk all of it.
    let shown = lookup(&header, &call, &mut proof.iter()).context("an account has a proof")??;
    let lie = Claim { value: "another account".into(), ..shown.into() };
    let convict = |deployment: &Deployment, exchange: &Exchange| match judge(deployment, exchange, &[]) {
        Verdict::Fraud(evidence) => Some(*evidence),
        _ => None,
    };
    let gas = slash_twice(on, &header, call, lie, convict).await?;
    Ok(costs(
        "762,508",
        [
            ("Fraud proof, which creates the burn account", gas[0], 250_000),
            ("Fraud proof, a later one", gas[1], 250_000),
        ],
    ))
}

/// What a receipt is filled with. Zero bytes cost a quarter.
#[derive(Debug, Clone, Copy)]
pub enum Logs {
    /// Those of tokens.
    Transfers,
    /// Every topic and all data is a hash.
    Hashes,
}

/// Slashing for the last log of a receipt of 8 KB in a block of 1,000, given the dearest filter and the longest list.
pub async fn proving_hidden_log(on: LocalChain, logs: Logs) -> Result<Vec<Cost>> {
    let term = |number: u32| keccak256(number.to_be_bytes());
    let address = |number| Address::from_word(term(number));
    let log = |number| match logs {
        Logs::Transfers if number > 0 => {
            let topics = vec![term(0), address(number).into_word(), address(!number).into_word()];
            Log::new_unchecked(address(number), topics, B256::left_padding_from(&term(number)[..12]).into())
        }
        _ => Log::new_unchecked(address(number), vec![term(number); 4], term(!number).into()),
    };
    let receipt = |logs: Vec<Log>| {
        let receipt = Receipt { status: true.into(), cumulative_gas_used: 30_000_000, logs };
        bytes::Bytes::from(ReceiptEnvelope::Eip1559(receipt.into()).encoded_2718())
    };
    let mut receipts = vec![receipt(Vec::new()); 1_000];
    let mut lengths = (1..100).map(|count| receipt((0..count).rev().map(log).collect()));
    receipts[500] = lengths.find(|receipt| receipt.len() >= 8 << 10).context("no receipt is that long")?;
    let blocks = MAX_SEARCH_BLOCKS;
    // As on mainnet, hardly a byte of it is zero.
    let header = Header::from_fields(&alloy_consensus::Header {
        parent_hash: term(1),
        beneficiary: address(2),
        state_root: term(3),
        receipts_root: list_root(&receipts),
        logs_bloom: Bloom::repeat_byte(0xff),
        number: blocks.into(),
        mix_hash: term(4),
        base_fee_per_gas: Some(GWEI as u64),
        withdrawals_root: Some(term(5)),
        blob_gas_used: Some(1 << 20),
        excess_blob_gas: Some(1 << 20),
        parent_beacon_block_root: Some(term(6)),
        requests_hash: Some(term(7)),
        ..Default::default()
    })?;
    let filter = LogFilter::new((0..1_000).map(address), [2, 2, 4, 4].map(|count| (0..count).map(term).collect()));
    let hashes = (1..blocks).map(term).chain([header.hash()]);
    let lie = Claim::of_list(Listed::encode_all(hashes.map(|hash| Listed { hash, is_marked: false })));
    let convict =
        |_: &_, exchange: &Exchange| Listing::of(exchange, 0)?.hidden_log(blocks as usize - 1, &header, &receipts);
    let gas = slash_twice(on, &header, Call::Search(Search { blocks, filter }), lie, convict).await?;
    let cost = match logs {
        Logs::Transfers => ("Fraud proof of a hidden log", gas[0], 500_000),
        // Its calldata alone costs more than that target. This is what clients allow for when they weigh a stake.
        Logs::Hashes => ("The same, with no zero byte in the logs", gas[0], 550_000),
    };
    Ok(costs("", [cost]))
}

/// Has two nodes sign the same lie, and returns the gas of each slash.
async fn slash_twice(
    on: LocalChain,
    header: &Header,
    call: Call,
    lie: Claim,
    convict: impl Fn(&Deployment, &Exchange) -> Option<Evidence>,
) -> Result<Vec<u64>> {
    let chain = Chain::start(on).await?;
    let [witness, liars @ ..] = chain.nodes::<3>().await?;
    let deployment = &chain.deployment;
    let mut gas = Vec::new();
    for liar in &liars {
        let (parties, session_key) = chain.parties(liar, 0);
        let request = chain.request(liar, header.hash(), call.clone());
        let response = Response::sign(deployment, liar, &request, SPENT, header.hash(), vec![lie.clone()]);
        let exchange = Exchange { parties, header: header.clone(), request, response };
        let evidence = convict(deployment, &exchange).context("the lie gives no evidence")?;
        let report = evidence.report(deployment, &session_key, witness.address());
        gas.push(chain.send(&witness, deployment.fraud_proofs(), 0, report).await?);
        ensure!(
            chain.backend.view(deployment.deposits(), deposits::isSlashedCall { node: liar.address() }).await?,
            "the liar was not slashed"
        );
    }
    Ok(gas)
}
