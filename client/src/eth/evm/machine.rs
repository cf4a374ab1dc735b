//! One call in one block, set up as geth would, and ready to be run any number of times.

use alloy_consensus::TxType;
use alloy_primitives::{Bytes, TxKind, U256};
use alloy_rpc_types_eth::state::StateOverride;
use alloy_rpc_types_eth::{BlockOverrides, TransactionRequest};
use parp_core::call::Execution;
use parp_core::chain::{Fork, Rules, UnknownRules};
use parp_core::header::Header;
use revm::context::result::{EVMError, ExecutionResult, HaltReason, InvalidTransaction, ResultAndState};
use revm::context::{BlockEnv, CfgEnv, TxEnv};
use revm::context_interface::block::BlobExcessGasAndPrice;
use revm::context_interface::either::Either;
use revm::primitives::eip2780;
use revm::primitives::eip7825::TX_GAS_LIMIT_CAP;
use revm::primitives::hardfork::SpecId;
use revm::{Context, Database, ExecuteEvm, MainBuilder, MainContext};

use super::Habits;
use super::database::{Fetcher, State};
use crate::eth::RpcError;
use crate::rules::spec;

/// The gas of one call. A call that names more runs with this much.
pub(super) const MAX_GAS: u64 = 50_000_000;
/// The memory of all a call's frames together. One frame can pay for 5 MB.
const MAX_MEMORY_BYTES: u64 = 32 << 20;

pub(super) struct Machine {
    pub(super) state: State,
    pub(super) config: CfgEnv,
    pub(super) block: BlockEnv,
    pub(super) transaction: TxEnv,
    /// The gas limit that the request named.
    pub(super) stated_gas: Option<u64>,
}

impl Machine {
    pub(super) fn new(
        mut fetcher: Fetcher,
        request: TransactionRequest,
        overrides: StateOverride,
        environment: BlockOverrides,
    ) -> Result<Self, RpcError> {
        let (chain, header) = (fetcher.chain(), fetcher.header());
        let number = environment.number.map_or(header.number, |number| number.saturating_to());
        let unknown = |cause: UnknownRules| RpcError::Execution(cause.to_string());
        let rules = chain.rules_on(header, number, environment.time.unwrap_or(header.timestamp)).map_err(unknown)?;
        let spec = spec(rules.fork).ok_or_else(|| unknown(UnknownRules::LaterFork))?;
        let stated_gas = request.gas;
        let mut transaction = transaction(request, chain.id, rules.fork)?;
        let mut block = block(header, rules, &environment);

        let mut config = CfgEnv::new_with_spec(spec).with_chain_id(chain.id);
        config.disable_nonce_check = true;
        config.disable_eip3607 = true;
        config.disable_block_gas_limit = true;
        config.tx_gas_limit_cap = Some(u64::MAX);
        config.memory_limit = MAX_MEMORY_BYTES;
        config.max_blobs_per_tx = rules.blobs.map(|blobs| blobs.max_blobs_per_tx);
        // A call that offers no fee sees a base fee of zero, as on geth, and the fee recipient need not be proven.
        if transaction.gas_price == 0 {
            block.basefee = 0;
            config.disable_fee_charge = true;
        }
        if let Some(blobs) = &mut block.blob_excess_gas_and_price
            && !transaction.blob_hashes.is_empty()
            && transaction.max_fee_per_blob_gas == 0
        {
            blobs.blob_gasprice = 0;
        }

        fetcher.expect(Execution {
            from: transaction.caller,
            to: transaction.kind.into_to(),
            value: transaction.value,
            input: transaction.data.0.clone(),
            gas: transaction.gas_limit,
            known_code: Vec::new(),
        });
        let mut state = State::new(fetcher, overrides, environment.block_hash.unwrap_or_default())?;
        // Whether a deployment pays for a new account depends on the address that this nonce gives.
        if transaction.kind.is_create() {
            transaction.nonce = state.basic(transaction.caller)?.unwrap_or_default().nonce;
        }
        Ok(Self { state, config, block, transaction, stated_gas })
    }

    /// From Amsterdam on, a transaction's limit may pass EIP-7825's cap, and what is above it pays for new state only.
    /// A call is free of that, and what stands for a real transaction is not.
    pub(super) fn cap_execution(&mut self) {
        if self.is_amsterdam() {
            self.config.tx_gas_limit_cap = Some(TX_GAS_LIMIT_CAP);
        }
    }

    pub(super) fn is_amsterdam(&self) -> bool {
        self.config.spec.is_enabled_in(SpecId::AMSTERDAM)
    }

    /// The output of the call.
    pub(super) fn call(&mut self, habits: &Habits) -> Result<Bytes, RpcError> {
        self.state.fetcher.usual_reads = habits.reads(&self.transaction);
        self.afford(self.transaction.gas_limit)?;
        let result = self.run()?.result;
        if result.is_success() {
            habits.note(&self.transaction, self.state.fetcher.reads);
        }
        self.output(result)
    }

    /// Sets the gas limit to `gas`. If the request named none, it is at most what the sender can pay for.
    pub(super) fn afford(&mut self, gas: u64) -> Result<(), RpcError> {
        self.transaction.gas_limit = if self.stated_gas.is_some() { gas } else { gas.min(self.allowance()?) };
        Ok(())
    }

    /// The gas that the sender can pay for. It is unlimited for a sender who can pay for no transaction at all,
    /// so that the run fails for want of funds and not of gas.
    pub(super) fn allowance(&mut self) -> Result<u64, RpcError> {
        let TxEnv { caller, value, gas_price, max_fee_per_blob_gas, ref blob_hashes, .. } = self.transaction;
        if gas_price == 0 {
            return Ok(u64::MAX);
        }
        let blob_gas = blob_hashes.len() as u64 * alloy_eips::eip4844::DATA_GAS_PER_BLOB;
        let balance = self.state.basic(caller)?.unwrap_or_default().balance;
        let left =
            balance.saturating_sub(value).saturating_sub(U256::from(max_fee_per_blob_gas) * U256::from(blob_gas));
        let gas = (left / U256::from(gas_price)).saturating_to();
        let cheapest = if self.is_amsterdam() { eip2780::TX_BASE_COST } else { super::estimate::TRANSFER_GAS };
        Ok(if gas < cheapest { u64::MAX } else { gas })
    }

    /// Runs the transaction, and changes no state.
    pub(super) fn run(&mut self) -> Result<ResultAndState, Failure> {
        let context = Context::mainnet().with_db(&mut self.state).with_cfg(self.config.clone());
        context.with_block(self.block.clone()).build_mainnet().transact(self.transaction.clone())
    }

    /// The output of a run that succeeded, and the error of one that did not.
    pub(super) fn output(&self, result: ExecutionResult) -> Result<Bytes, RpcError> {
        let words = match result {
            ExecutionResult::Success { output, .. } => return Ok(output.into_data()),
            ExecutionResult::Revert { output, .. } => return Err(RpcError::Reverted(output)),
            ExecutionResult::Halt { reason, .. } => match reason {
                HaltReason::OutOfGas(_) if self.transaction.gas_limit == MAX_GAS => {
                    format!("out of gas: a call may use at most {MAX_GAS} gas")
                }
                HaltReason::OutOfGas(_) => "out of gas".into(),
                HaltReason::OutOfFunds => "insufficient funds for transfer".into(),
                HaltReason::OpcodeNotFound | HaltReason::InvalidFEOpcode | HaltReason::NotActivated => {
                    "invalid opcode".into()
                }
                reason => reason.to_string(),
            },
        };
        Err(RpcError::Execution(words))
    }
}

/// Why a transaction could not be run.
pub(super) type Failure = EVMError<RpcError>;

#[doc(hidden)]
impl From<Failure> for RpcError {
    fn from(failure: Failure) -> Self {
        let invalid = match failure {
            EVMError::Database(error) => return error,
            EVMError::Transaction(invalid) => invalid,
            other => return Self::Execution(other.to_string()),
        };
        Self::Execution(match invalid {
            InvalidTransaction::LackOfFundForMaxFee { fee, balance } => {
                format!("insufficient funds for gas * price + value: have {balance} want {fee}")
            }
            InvalidTransaction::CallGasCostMoreThanGasLimit { initial_gas: want, gas_limit }
            | InvalidTransaction::GasFloorMoreThanGasLimit { gas_floor: want, gas_limit } => {
                format!("intrinsic gas too low: have {gas_limit}, want {want}")
            }
            InvalidTransaction::GasPriceLessThanBasefee => "max fee per gas less than block base fee".into(),
            InvalidTransaction::PriorityFeeGreaterThanMaxFee => {
                "max priority fee per gas higher than max fee per gas".into()
            }
            other => other.to_string(),
        })
    }
}

fn transaction(request: TransactionRequest, chain_id: u64, fork: Fork) -> Result<TxEnv, RpcError> {
    let data = request.input.try_into_unique_input();
    let data = data.map_err(|_| RpcError::params(r#"both "data" and "input" are set and not equal"#))?;
    let dynamic = request.max_fee_per_gas.is_some() || request.max_priority_fee_per_gas.is_some();
    if dynamic && request.gas_price.is_some() {
        return Err(RpcError::params("both gasPrice and (maxFeePerGas or maxPriorityFeePerGas) specified"));
    }
    if let Some(stated) = request.chain_id.filter(|stated| *stated != chain_id) {
        return Err(RpcError::params(format_args!("chainId does not match node's (have={stated}, want={chain_id})")));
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
        return Err(RpcError::params("a transaction with blobs or authorizations cannot create a contract"));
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

fn block(header: &Header, rules: Rules, changes: &BlockOverrides) -> BlockEnv {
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
        ..BlockEnv::default()
    }
}
