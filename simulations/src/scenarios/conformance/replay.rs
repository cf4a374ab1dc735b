//! Executes the specification's chain from its genesis, since its files hold neither receipts nor past state.
//! Each block must give the roots in its header.

use std::fs;
use std::path::Path;

use alloy_consensus::proofs::calculate_receipt_root;
use alloy_consensus::transaction::SignerRecoverable;
use alloy_consensus::{Block, Eip658Value, Header, Receipt, ReceiptEnvelope, TxEnvelope};
use alloy_eips::{eip2935, eip4788, eip7002, eip7251};
use alloy_primitives::{Address, B256, Bytes, U256};
use alloy_rlp::Decodable;
use anyhow::{Context as _, Result, anyhow, ensure};
use parp_core::internals::chain::{Activation, Chain, Fork};
use parp_core::units::ETHER;
use parp_evm::{spec, transaction_env};
use revm::context::{BlockEnv, CfgEnv};
use revm::context_interface::block::BlobExcessGasAndPrice;
use revm::handler::MainnetContext;
use revm::{Context, ExecuteEvm, MainBuilder, MainContext, MainnetEvm, SystemCallEvm};
use serde_json::Value;

use super::state::State;

/// Each fork's key in a genesis file. One that changes no rule here repeats the fork before it, for the fork id.
const FORKS: [(&str, Fork); 19] = [
    ("homesteadBlock", Fork::Homestead),
    ("eip150Block", Fork::TangerineWhistle),
    ("eip158Block", Fork::SpuriousDragon),
    ("byzantiumBlock", Fork::Byzantium),
    ("constantinopleBlock", Fork::Petersburg),
    ("petersburgBlock", Fork::Petersburg),
    ("istanbulBlock", Fork::Istanbul),
    ("muirGlacierBlock", Fork::Istanbul),
    ("berlinBlock", Fork::Berlin),
    ("londonBlock", Fork::London),
    ("arrowGlacierBlock", Fork::London),
    ("grayGlacierBlock", Fork::London),
    ("mergeNetsplitBlock", Fork::Paris),
    ("shanghaiTime", Fork::Shanghai),
    ("cancunTime", Fork::Cancun),
    ("pragueTime", Fork::Prague),
    ("osakaTime", Fork::Osaka),
    ("bpo1Time", Fork::Bpo1),
    ("bpo2Time", Fork::Bpo2),
];

/// What an archive node knows of a chain.
pub(super) struct History {
    pub(super) chain: Chain,
    /// By number.
    pub(super) blocks: Vec<Executed>,
}

pub(super) struct Executed {
    pub(super) hash: B256,
    pub(super) block: Block<TxEnvelope>,
    pub(super) receipts: Vec<ReceiptEnvelope>,
    /// After the block.
    pub(super) state: State,
}

impl History {
    pub(super) fn replay(folder: &Path) -> Result<Self> {
        let genesis: Value = serde_json::from_slice(&fs::read(folder.join("genesis.json"))?)?;
        let chain = chain(&genesis["config"]).context("the genesis file has no fork schedule")?;
        let mut blocks = vec![first_block(&genesis)?];
        let mut rlp = &fs::read(folder.join("chain.rlp"))?[..];
        while let (false, Some(parent)) = (rlp.is_empty(), blocks.last()) {
            let executed = execute(&chain, parent, Block::decode(&mut rlp)?);
            blocks.push(executed.with_context(|| format!("cannot execute block {}", blocks.len()))?);
        }
        Ok(Self { chain, blocks })
    }
}

fn chain(config: &Value) -> Option<Chain> {
    let activation = |(key, fork): (&str, Fork)| {
        let at = config[key].as_u64()?;
        let (block, time) = if key.ends_with("Time") { (0, at) } else { (at, 0) };
        Some(Activation { fork, block, time, blobs: None })
    };
    Some(Chain::new(config["chainId"].as_u64()?, FORKS.into_iter().filter_map(activation).collect()))
}

fn first_block(genesis: &Value) -> Result<Executed> {
    let state = State { accounts: serde_json::from_value(genesis["alloc"].clone())?, block_hashes: Vec::new() };
    let number = |name: &str| serde_json::from_value::<U256>(genesis[name].clone());
    let header = Header {
        state_root: state.root(),
        difficulty: number("difficulty")?,
        gas_limit: number("gasLimit")?.saturating_to(),
        timestamp: number("timestamp")?.saturating_to(),
        extra_data: serde_json::from_value(genesis["extraData"].clone())?,
        ..Header::default()
    };
    Ok(Executed { hash: header.hash_slow(), block: Block::uncle(header), receipts: Vec::new(), state })
}

fn execute(chain: &Chain, parent: &Executed, block: Block<TxEnvelope>) -> Result<Executed> {
    let header = &block.header;
    let mut state = parent.state.clone();
    ensure!(header.parent_hash == parent.hash, "it does not follow the block before it");
    state.block_hashes.push(parent.hash);
    let fork = chain.rules(header.number, header.timestamp).fork;
    let system_call = |state: &mut State, since: Fork, contract: Address, input: &[u8]| {
        if fork >= since {
            let run = evm(chain, header, state)?.system_call(contract, Bytes::copy_from_slice(input));
            state.commit(run.map_err(|error| anyhow!("{error}"))?.state);
        }
        anyhow::Ok(())
    };
    let beacon_root = header.parent_beacon_block_root.unwrap_or_default();
    system_call(&mut state, Fork::Cancun, eip4788::BEACON_ROOTS_ADDRESS, beacon_root.as_slice())?;
    system_call(&mut state, Fork::Prague, eip2935::HISTORY_STORAGE_ADDRESS, parent.hash.as_slice())?;

    let mut receipts = Vec::new();
    let mut cumulative_gas_used = 0;
    for transaction in &block.body.transactions {
        let environment = transaction_env(transaction, transaction.recover_signer_unchecked()?);
        let run = evm(chain, header, &mut state)?.transact(environment);
        let run = run.map_err(|error| anyhow!("{error}"))?;
        state.commit(run.state);
        cumulative_gas_used += run.result.tx_gas_used();
        let status =
            if fork >= Fork::Byzantium { run.result.is_success().into() } else { Eip658Value::PostState(state.root()) };
        let receipt = Receipt { status, cumulative_gas_used, logs: run.result.into_logs() };
        receipts.push(ReceiptEnvelope::from_typed(transaction.tx_type(), receipt));
    }

    system_call(&mut state, Fork::Prague, eip7002::WITHDRAWAL_REQUEST_PREDEPLOY_ADDRESS, &[])?;
    system_call(&mut state, Fork::Prague, eip7251::CONSOLIDATION_REQUEST_PREDEPLOY_ADDRESS, &[])?;
    reward(&mut state, fork, &block);
    ensure!(calculate_receipt_root(&receipts) == header.receipts_root, "the receipts are not those of its header");
    ensure!(state.root() == header.state_root, "the state is not that of its header");
    Ok(Executed { hash: header.hash_slow(), block, receipts, state })
}

/// Pays miners, or stakers who withdraw.
fn reward(state: &mut State, fork: Fork, Block { header, body }: &Block<TxEnvelope>) {
    let ether = [(Fork::Paris, 0), (Fork::Petersburg, 2), (Fork::Byzantium, 3)];
    let reward = ETHER * ether.into_iter().find(|(since, _)| fork >= *since).map_or(5, |(_, ether)| ether);
    state.credit(header.beneficiary, U256::from(reward + reward / 32 * body.ommers.len() as u128));
    for ommer in &body.ommers {
        let eighths = (ommer.number + 8).saturating_sub(header.number);
        state.credit(ommer.beneficiary, U256::from(reward / 8 * u128::from(eighths)));
    }
    for withdrawal in body.withdrawals.iter().flatten() {
        state.credit(withdrawal.address, withdrawal.amount_wei());
    }
}

fn evm<'a>(chain: &Chain, header: &Header, state: &'a mut State) -> Result<MainnetEvm<MainnetContext<&'a mut State>>> {
    let rules = chain.rules(header.number, header.timestamp);
    let blobs = header.excess_blob_gas.zip(rules.blobs).map(|(excess_blob_gas, blobs)| BlobExcessGasAndPrice {
        excess_blob_gas,
        blob_gasprice: blobs.calc_blob_fee(excess_blob_gas),
    });
    let block = BlockEnv {
        number: U256::from(header.number),
        beneficiary: header.beneficiary,
        timestamp: U256::from(header.timestamp),
        gas_limit: header.gas_limit,
        basefee: header.base_fee_per_gas.unwrap_or_default(),
        difficulty: header.difficulty,
        prevrandao: Some(header.mix_hash),
        blob_excess_gas_and_price: blobs,
        ..BlockEnv::default()
    };
    let config = CfgEnv::new_with_spec(spec(rules.fork).context("the fork is unknown")?).with_chain_id(chain.id);
    Ok(Context::mainnet().with_db(state).with_cfg(config).with_block(block).build_mainnet())
}
