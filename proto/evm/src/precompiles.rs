//! A fork's precompiles, where overrides have left them.

use std::collections::BTreeMap;
use std::sync::Arc;

use alloy_primitives::Address;
use alloy_primitives::map::AddressSet;
use alloy_rpc_types_eth::state::StateOverride;
use revm::context::{Cfg, ContextTr};
use revm::handler::{EthPrecompiles, PrecompileProvider};
use revm::interpreter::{CallInputs, InterpreterResult};
use revm::primitives::hardfork::SpecId;

use crate::error::Error;

/// For each address that has changed, the usual address of the precompile that is now there, if one is.
#[derive(Debug, Clone, Default)]
pub(crate) struct Moves(Arc<BTreeMap<Address, Option<Address>>>);

impl Moves {
    /// As on geth, any override of a precompile's account makes it an ordinary one.
    pub(crate) fn new(spec: SpecId, overrides: &StateOverride) -> Result<Self, Error> {
        let usual = EthPrecompiles::new(spec);
        let mut moves = BTreeMap::new();
        // In order, so that of two moves to one address the same one wins each time.
        for (address, account) in BTreeMap::from_iter(overrides) {
            if usual.contains(address) {
                moves.insert(*address, None);
            }
            let Some(destination) = account.move_precompile_to else { continue };
            if !usual.contains(address) {
                return Err(Error::Failed(format!("account {address} is not a precompile")));
            }
            if overrides.contains_key(&destination) {
                return Err(Error::Failed(format!("account {destination} is already overridden")));
            }
            moves.insert(destination, Some(*address));
        }
        Ok(Self(moves.into()))
    }
}

pub(crate) struct Precompiles {
    usual: EthPrecompiles,
    moves: Moves,
}

impl Precompiles {
    pub(crate) fn new(spec: SpecId, moves: Moves) -> Self {
        Self { usual: EthPrecompiles::new(spec), moves }
    }
}

impl<C: ContextTr> PrecompileProvider<C> for Precompiles {
    type Output = InterpreterResult;

    fn set_spec(&mut self, spec: <C::Cfg as Cfg>::Spec) -> bool {
        PrecompileProvider::<C>::set_spec(&mut self.usual, spec)
    }

    fn run(&mut self, context: &mut C, inputs: &CallInputs) -> Result<Option<InterpreterResult>, String> {
        match self.moves.0.get(&inputs.bytecode_address) {
            None => self.usual.run(context, inputs),
            Some(None) => Ok(None),
            Some(Some(usual)) => self.usual.run(context, &CallInputs { bytecode_address: *usual, ..inputs.clone() }),
        }
    }

    /// A move changes no price: the usual addresses stay warm, and only they.
    fn warm_addresses(&self) -> &AddressSet {
        self.usual.warm_addresses()
    }

    fn contains(&self, address: &Address) -> bool {
        self.moves.0.get(address).map_or_else(|| self.usual.contains(address), Option::is_some)
    }
}
