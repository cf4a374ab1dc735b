//! The accounts and slots that a transaction should declare.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, B256, U256};
use alloy_rpc_types_eth::{AccessList, AccessListItem, AccessListResult};
use revm::context_interface::either::Either;
use revm::precompile::{PrecompileSpecId, Precompiles};
use revm::state::EvmState;

use crate::error::{Error, Stop};
use crate::machine::Machine;

/// A list changes the gas left, which can change what is touched. Nearly every call settles in two rounds.
const MAX_ROUNDS: usize = 8;

pub(crate) fn create(machine: &mut Machine) -> Result<AccessListResult, Stop> {
    machine.scene.cap_execution();
    machine.afford(machine.transaction.gas_limit);
    let mut listed: BTreeMap<Address, BTreeSet<B256>> = BTreeMap::new();
    for item in machine.transaction.access_list.iter() {
        listed.entry(item.address).or_default().extend(&item.storage_keys);
    }
    for _ in 0..MAX_ROUNDS {
        let run = machine.run()?;
        let warm = warm_anyway(machine, &run.state);
        for (address, account) in &run.state {
            if !account.storage.is_empty() || !(warm.contains(address) || account.is_created()) {
                listed.entry(*address).or_default().extend(account.storage.keys().map(|key| B256::from(*key)));
            }
        }
        let item = |(address, keys): (&Address, &BTreeSet<B256>)| AccessListItem {
            address: *address,
            storage_keys: keys.iter().copied().collect(),
        };
        let access_list = AccessList(listed.iter().map(item).collect());
        if access_list == machine.transaction.access_list {
            let gas_used = U256::from(run.result.tx_gas_used());
            let error = machine.output(run.result).err().map(|error| error.to_string());
            return Ok(AccessListResult { access_list, gas_used, error });
        }
        machine.transaction.access_list = access_list;
    }
    Err(Error::Unsettled(MAX_ROUNDS).into())
}

/// The accounts that every transaction like this one gets warm, so that listing them would only cost gas.
fn warm_anyway(machine: &Machine, state: &EvmState) -> BTreeSet<Address> {
    let transaction = &machine.transaction;
    let to = transaction.kind.into_to();
    let delegate = to.and_then(|to| state.get(&to)?.info.code.as_ref()?.eip7702_address());
    let authorities = transaction.authorization_list.iter().filter_map(|authorization| match authorization {
        Either::Left(signed) => signed.recover_authority().ok(),
        Either::Right(recovered) => recovered.authority(),
    });
    let precompiles = Precompiles::new(PrecompileSpecId::from_spec_id(machine.scene.config.spec)).addresses().copied();
    let parties = [transaction.caller, machine.scene.block.beneficiary];
    parties.into_iter().chain(to).chain(delegate).chain(authorities).chain(precompiles).collect()
}
