//! A request in one block, set up as geth would.

use alloy_consensus::TxType;
use alloy_primitives::{TxKind, U256};
use alloy_rpc_types_eth::{BlockOverrides, TransactionRequest};
use parp_core::header::Header;
use parp_core::internals::chain::{Chain, Fork, Rules, UnknownRules};
use revm::context::{BlockEnv, CfgEnv, TxEnv};
use revm::context_interface::block::BlobExcessGasAndPrice;
use revm::context_interface::either::Either;
use revm::primitives::eip7825::TX_GAS_LIMIT_CAP;
use revm::primitives::hardfork::SpecId;

use crate::error::Error;
use crate::rules::spec;

/// The gas of one call. A call that names more runs with this much.
pub(crate) const MAX_GAS: u64 = 50_000_000;
/// The memory of all a call's frames together. Gas runs out first: one frame can pay for 5 MB, and all for 40.
const MAX_MEMORY_BYTES: u64 = 64 << 20;

/// A block and its rules. No transaction is refused for its nonce, its sender's code or its gas limit.
#[derive(Debug, Clone)]
pub(crate) struct Scene {
    pub(crate) config: CfgEnv,
    pub(crate) block: BlockEnv,
}

impl Scene {
    pub(crate) fn new(
        chain_id: u64,
        rules: Rules,
        header: &alloy_consensus::Header,
        changes: &BlockOverrides,
    ) -> Result<Self, Error> {
        let mut config =
            CfgEnv::new_with_spec(spec(rules.fork).ok_or(UnknownRules::LaterFork)?).with_chain_id(chain_id);
        config.disable_nonce_check = true;
        config.disable_eip3607 = true;
        config.disable_block_gas_limit = true;
        config.tx_gas_limit_cap = Some(u64::MAX);
        config.memory_limit = MAX_MEMORY_BYTES;
        config.max_blobs_per_tx = rules.blobs.map(|blobs| blobs.max_blobs_per_tx);
        Ok(Self { config, block: block(header, rules, changes) })
    }

    pub(crate) fn has(&self, fork: SpecId) -> bool {
        self.config.spec.is_enabled_in(fork)
    }

    pub(crate) fn is_amsterdam(&self) -> bool {
        self.has(SpecId::AMSTERDAM)
    }

    /// From Amsterdam on, a transaction's limit may pass EIP-7825's cap, and what is above it pays for new state only.
    /// A call is free of that, and what stands for a real transaction is not.
    pub(crate) fn cap_execution(&mut self) {
        if self.is_amsterdam() {
            self.config.tx_gas_limit_cap = Some(TX_GAS_LIMIT_CAP);
        }
    }

    /// A call that offers no fee pays none, as on geth, and the fee recipient need not be proven.
    pub(crate) fn waive_unnamed_fees(&mut self, call: &TxEnv) {
        if call.gas_price == 0 && call.gas_priority_fee.unwrap_or_default() == 0 {
            self.config.disable_base_fee = true;
            self.config.disable_fee_charge = call.max_fee_per_blob_gas == 0 || call.blob_hashes.is_empty();
        }
        if let Some(blobs) = &mut self.block.blob_excess_gas_and_price
            && !call.blob_hashes.is_empty()
            && call.max_fee_per_blob_gas == 0
        {
            blobs.blob_gasprice = 0;
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Environment {
    pub(crate) scene: Scene,
    pub(crate) transaction: TxEnv,
    /// The gas limit that the request named.
    pub(crate) stated_gas: Option<u64>,
}

impl Environment {
    pub(crate) fn new(
        chain: &Chain,
        header: &Header,
        request: TransactionRequest,
        changes: &BlockOverrides,
    ) -> Result<Self, Error> {
        let number = changes.number.map_or(header.number, |number| number.saturating_to());
        let rules = chain.rules_on(header, number, changes.time.unwrap_or(header.timestamp))?;
        let mut scene = Scene::new(chain.id, rules, header, changes)?;
        let stated_gas = request.gas;
        let transaction = transaction(request, chain.id, rules.fork)?;
        scene.waive_unnamed_fees(&transaction);
        // Such a call also sees a base fee of zero.
        if transaction.gas_price == 0 {
            scene.block.basefee = 0;
        }
        Ok(Self { scene, transaction, stated_gas })
    }
}

pub(crate) fn transaction(request: TransactionRequest, chain_id: u64, fork: Fork) -> Result<TxEnv, Error> {
    let data = request.input.try_into_unique_input();
    let data = data.map_err(|_| Error::request(r#"both "data" and "input" are set and not equal"#))?;
    let dynamic = request.max_fee_per_gas.is_some() || request.max_priority_fee_per_gas.is_some();
    if dynamic && request.gas_price.is_some() {
        return Err(Error::request("both gasPrice and (maxFeePerGas or maxPriorityFeePerGas) specified"));
    }
    if let Some(stated) = request.chain_id.filter(|stated| *stated != chain_id) {
        return Err(Error::request(format_args!("chainId does not match node's (have={stated}, want={chain_id})")));
    }
    let blob_hashes = request.blob_versioned_hashes.unwrap_or_default();
    let authorizations = request.authorization_list.unwrap_or_default();
    let access_list = request.access_list.unwrap_or_default();
    // The fields decide the type: tools send a `type` that does not fit them, or none.
    let kind = if !authorizations.is_empty() {
        TxType::Eip7702
    } else if !blob_hashes.is_empty() {
        TxType::Eip4844
    } else if dynamic && fork >= Fork::London {
        TxType::Eip1559
    } else if fork >= Fork::Berlin {
        TxType::Eip2930
    } else {
        TxType::Legacy
    };
    let to = request.to.unwrap_or(TxKind::Create);
    if to.is_create() && matches!(kind, TxType::Eip4844 | TxType::Eip7702) {
        return Err(Error::request("a transaction with blobs or authorizations cannot create a contract"));
    }
    let tip = request.max_priority_fee_per_gas.or(request.gas_price).unwrap_or_default();
    Ok(TxEnv {
        tx_type: kind.into(),
        caller: request.from.unwrap_or_default(),
        gas_limit: request.gas.map_or(MAX_GAS, |gas| gas.min(MAX_GAS)),
        gas_price: request.gas_price.or(request.max_fee_per_gas).unwrap_or_default(),
        gas_priority_fee: kind.is_dynamic_fee().then_some(tip),
        kind: to,
        value: request.value.unwrap_or_default(),
        data: data.unwrap_or_default(),
        nonce: 0,
        chain_id: Some(chain_id),
        access_list,
        blob_hashes,
        max_fee_per_blob_gas: request.max_fee_per_blob_gas.unwrap_or_default(),
        authorization_list: authorizations.into_iter().map(Either::Left).collect(),
    })
}

fn block(header: &alloy_consensus::Header, rules: Rules, changes: &BlockOverrides) -> BlockEnv {
    let blobs = rules.blobs.map(|blobs| {
        let excess_blob_gas = header.excess_blob_gas.unwrap_or_default();
        let price = changes.blob_base_fee.map(|fee| fee.saturating_to());
        BlobExcessGasAndPrice {
            excess_blob_gas,
            blob_gasprice: price.unwrap_or_else(|| blobs.calc_blob_fee(excess_blob_gas)),
        }
    });
    BlockEnv {
        number: changes.number.unwrap_or(U256::from(header.number)),
        beneficiary: changes.coinbase.unwrap_or(header.beneficiary),
        timestamp: U256::from(changes.time.unwrap_or(header.timestamp)),
        gas_limit: changes.gas_limit.unwrap_or(header.gas_limit),
        basefee: changes.base_fee.map(|fee| fee.saturating_to()).or(header.base_fee_per_gas).unwrap_or_default(),
        difficulty: changes.difficulty.unwrap_or(header.difficulty),
        prevrandao: Some(changes.random.unwrap_or(header.mix_hash)),
        blob_excess_gas_and_price: blobs,
        slot_num: header.slot_number.unwrap_or_default(),
    }
}
