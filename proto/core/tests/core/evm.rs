//! The committed bytecode, deployed on revm.

use alloy_primitives::aliases::U96;
use alloy_primitives::{Address, B256, TxKind, U256, keccak256};
use alloy_sol_types::SolCall;
use parp_contracts::{Version, deposits, fraud_proofs};
use parp_core::internals::lookup::Account;
use parp_core::internals::trie::Pool;
use parp_core::key::Key;
use parp_core::units::ETHER;
use revm::context::TxEnv;
use revm::context::result::ExecutionResult;
use revm::database::InMemoryDB;
use revm::handler::{MainnetContext, MainnetEvm};
use revm::state::AccountInfo;
use revm::{Context, DatabaseRef, ExecuteCommitEvm, ExecuteEvm, MainBuilder, MainContext};

use crate::fixture::{CAST, CHAIN_ID, DEPLOYER};
use crate::tries::{self, Entries};

pub(crate) const OWNER: Address = Address::repeat_byte(0xaa);
pub(crate) const UNBONDING_DELAY: u64 = 7_200;
pub(crate) const DISPUTE_WINDOW: u64 = 600;
pub(crate) const START: u64 = 1_000_000;

pub(crate) struct Evm(MainnetEvm<MainnetContext<InMemoryDB>>);

impl Evm {
    /// The contracts, with the fixture's node staked.
    pub(crate) fn new() -> Self {
        Self::of(Version::NEWEST)
    }

    pub(crate) fn of(version: Version) -> Self {
        let mut db = InMemoryDB::default();
        for rich in [OWNER, CAST.wallet.address()] {
            db.insert_account_info(rich, AccountInfo::from_balance(U256::from(u128::MAX)));
        }
        let context = Context::mainnet()
            .with_db(db)
            .modify_cfg_chained(|cfg| (cfg.chain_id, cfg.disable_nonce_check) = (CHAIN_ID, true));
        let mut evm = Self(context.build_mainnet());
        evm.set_time(START);
        let code = version.deployment_code(&fraud_proofs::constructorCall {
            minStake: U96::from(ETHER),
            unbondingDelay: UNBONDING_DELAY as u32,
            disputeWindow: DISPUTE_WINDOW as u32,
            split: fraud_proofs::Split { client: 2_000, witness: 1_000, nodes: 2_000 },
        });
        outcome(evm.0.transact_commit(transaction(DEPLOYER, TxKind::Create, 0, &code)).unwrap()).unwrap();
        evm.register(&CAST.node, ETHER);
        evm
    }

    pub(crate) fn set_time(&mut self, time: u64) {
        self.0.ctx.block.timestamp = U256::from(time);
    }

    pub(crate) fn register(&mut self, node: &Key, stake: u128) {
        let (r, vs) = node.sign(CAST.deployment.ownership(OWNER)).words();
        let call = deposits::registerCall { node: node.address(), consent: deposits::Signature { r, vs } };
        self.send(OWNER, CAST.deployment.deposits(), stake, &call.abi_encode()).unwrap();
    }

    /// The output, or the name of the contract's error.
    pub(crate) fn send(
        &mut self,
        from: Address,
        to: Address,
        value: u128,
        input: &[u8],
    ) -> Result<Vec<u8>, &'static str> {
        outcome(self.0.transact_commit(transaction(from, to.into(), value, input)).unwrap())
    }

    /// Like [`Self::send`], and changes nothing.
    pub(crate) fn simulate(&mut self, to: Address, input: &[u8]) -> Result<Vec<u8>, &'static str> {
        outcome(self.0.transact(transaction(OWNER, to.into(), 0, input)).unwrap().result)
    }

    fn db(&self) -> &InMemoryDB {
        &self.0.ctx.journaled_state.database
    }

    pub(crate) fn slot(&self, account: Address, slot: B256) -> U256 {
        self.db().storage_ref(account, slot.into()).unwrap()
    }

    pub(crate) fn code(&self, account: Address) -> Vec<u8> {
        let hash = self.db().basic_ref(account).unwrap().unwrap().code_hash;
        self.db().code_by_hash_ref(hash).unwrap().original_bytes().into()
    }

    /// An account's storage root, and all the nodes under it.
    pub(crate) fn snapshot(&self, address: Address) -> (Account, Pool) {
        let slots = self.db().cache.accounts[&address].storage.iter().filter(|(_, value)| !value.is_zero());
        let storage: Entries =
            slots.map(|(slot, value)| (keccak256(B256::from(*slot)).to_vec(), alloy_rlp::encode(value))).collect();
        let account = Account { storage_root: tries::prove(&storage, &[]).0, ..Account::default() };
        (account, storage.keys().flat_map(|key| tries::prove(&storage, key).1).collect())
    }
}

fn transaction(caller: Address, kind: TxKind, value: u128, input: &[u8]) -> TxEnv {
    let value = U256::from(value);
    let data = input.to_vec().into();
    TxEnv { caller, kind, value, data, gas_limit: 1 << 24, chain_id: Some(CHAIN_ID), ..TxEnv::default() }
}

/// A halt, or a revert that is none of the contracts' errors, is a bug in them.
fn outcome(result: ExecutionResult) -> Result<Vec<u8>, &'static str> {
    match &result {
        ExecutionResult::Success { output, .. } => Ok(output.data().to_vec()),
        _ => Err(result
            .output()
            .and_then(|data| parp_contracts::explain_revert(data))
            .unwrap_or_else(|| panic!("{result:?}"))),
    }
}
