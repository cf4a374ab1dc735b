//! What can be asked about a call: its output, its gas, its access list and its trace.

use alloy_primitives::Bytes;
use alloy_rpc_types_eth::state::StateOverride;
use alloy_rpc_types_eth::{AccessListResult, BlockOverrides, TransactionRequest};
use parp_core::header::Header;
use parp_core::internals::call::Execution;
use parp_core::internals::chain::Chain;

use crate::attempt::Attempt;
use crate::environment::Environment;
use crate::error::{Error, Stop};
use crate::machine::Machine;
use crate::overrides::Overrides;
use crate::state::State;
use crate::trace::{Trace, Tracer};
use crate::{access_list, estimate};

/// One request at one block.
#[derive(Debug)]
pub struct MessageCall {
    environment: Environment,
    overrides: Overrides,
    head: u64,
}

impl MessageCall {
    /// Checks the request, and reads no state.
    pub fn new(
        chain: &Chain,
        header: &Header,
        request: TransactionRequest,
        accounts: StateOverride,
        block: BlockOverrides,
    ) -> Result<Self, Error> {
        let environment = Environment::new(chain, header, request, &block)?;
        let overrides = Overrides::new(environment.scene.config.spec, accounts, block.block_hash)?;
        Ok(Self { environment, overrides, head: header.number })
    }

    /// The call that a client has told a node of.
    pub(crate) fn of_execution(chain: &Chain, header: &Header, execution: &Execution) -> Result<Self, Error> {
        let request = TransactionRequest {
            from: Some(execution.from),
            to: Some(execution.to.into()),
            value: Some(execution.value),
            input: Bytes(execution.input.clone()).into(),
            gas: Some(execution.gas).filter(|gas| *gas > 0),
            ..TransactionRequest::default()
        };
        let accounts = match &execution.overrides[..] {
            [] => StateOverride::default(),
            json => serde_json::from_slice(json).map_err(Error::request)?,
        };
        Self::new(chain, header, request, accounts, BlockOverrides::default())
    }

    /// The call as a node is told of it, for a hint.
    pub fn execution(&self) -> Execution {
        let call = &self.environment.transaction;
        Execution {
            from: call.caller,
            to: call.kind.into_to(),
            value: call.value,
            input: call.data.0.clone(),
            gas: call.gas_limit,
            overrides: self.overrides.to_json(),
            ..Execution::default()
        }
    }

    /// Whether it names a gas price, and so reads the accounts that pay and get the fee.
    pub fn pays_fees(&self) -> bool {
        self.environment.transaction.gas_price > 0
    }

    /// As `eth_call`.
    pub fn output(&self, state: &mut dyn State) -> Attempt<Bytes> {
        self.attempt(state, self.pays_fees(), |machine| machine.call())
    }

    /// As `eth_estimateGas`.
    pub fn gas(&self, state: &mut dyn State) -> Attempt<u64> {
        self.attempt(state, self.pays_fees(), estimate::estimate)
    }

    /// As `eth_createAccessList`.
    pub fn access_list(&self, state: &mut dyn State) -> Attempt<AccessListResult> {
        self.attempt(state, self.pays_fees(), access_list::create)
    }

    /// As `debug_traceCall`.
    pub fn trace(&self, state: &mut dyn State, tracer: Tracer) -> Attempt<Trace> {
        let reads_beneficiary = self.pays_fees() || matches!(tracer, Tracer::Prestate(_));
        self.attempt(state, reads_beneficiary, |machine| machine.trace(tracer))
    }

    fn attempt<T>(
        &self,
        known: &mut dyn State,
        reads_beneficiary: bool,
        job: impl FnOnce(&mut Machine) -> Result<T, Stop>,
    ) -> Attempt<T> {
        Attempt::of(known, self.head, |state| {
            state.apply(&self.overrides);
            // The node runs without fees, so its hint lacks this account. A run's first miss is bought with the hint.
            if reads_beneficiary {
                state.account(self.environment.scene.block.beneficiary);
            }
            job(&mut Machine::new(state, self.environment.clone()))
        })
    }
}

#[cfg(test)]
mod tests {
    use alloy_primitives::{Address, B256, U256, hex};
    use parp_core::internals::chain::Fork;
    use parp_core::internals::lookup::Account;

    use super::*;
    use crate::Need;

    /// Every account is absent, and each known slot holds its key plus one.
    struct Slots(Vec<u8>);

    impl State for Slots {
        fn account(&mut self, _: Address) -> Option<Option<Account>> {
            Some(None)
        }

        fn code(&mut self, _: Address) -> Option<Bytes> {
            None
        }

        fn slot(&mut self, _: Address, key: B256) -> Option<U256> {
            self.0.contains(&key[31]).then(|| U256::from(key[31] + 1))
        }

        fn block_hash(&mut self, _: u64) -> Option<B256> {
            None
        }
    }

    #[test]
    fn a_run_gives_all_that_it_misses_and_an_outcome_only_when_that_is_nothing() {
        let contract = Address::repeat_byte(0xc0);
        // `sload(7); sload(7); return(sload(sload(3)))`
        let code = hex!("600754 600754 600354 54 5f52 6020 5ff3");
        let overrides = alloy_rpc_types_eth::state::StateOverridesBuilder::default().with_code(contract, code).build();
        let header = Header::from_fields(&Default::default()).unwrap();
        let request = TransactionRequest::default().to(contract);
        let simulation =
            MessageCall::new(&Chain::always(1, Fork::Osaka), &header, request, overrides, Default::default());
        let simulation = simulation.unwrap();
        let with = |known: &[u8]| simulation.output(&mut Slots(known.into())).outcome.map_err(|missing| missing.needs);
        let slots =
            |keys: &[u8]| Vec::from_iter(keys.iter().map(|key| Need::Slot(contract, B256::with_last_byte(*key))));

        assert_eq!(with(&[]), Err(slots(&[7, 3, 0])));
        assert_eq!(with(&[7, 3, 0]), Err(slots(&[4])));
        assert_eq!(with(&[7, 3, 4]), Ok(Ok(B256::with_last_byte(5).into())));
    }
}
