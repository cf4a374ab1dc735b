//! What a fork's rules charge for the wallet's own transactions.

use parp_core::header::Header;
use parp_core::internals::chain::Chain;
use parp_core::internals::gas::{GasCosts, Probe};
use revm::context::{CfgEnv, TxEnv};
use revm::primitives::eip7825::TX_GAS_LIMIT_CAP;
use revm::primitives::hardfork::SpecId;

use crate::environment::Scene;
use crate::overlay::Overlay;
use crate::rules::spec;
use crate::state::Empty;

const NEWEST: SpecId = SpecId::AMSTERDAM;

/// The costs at `header`. Under unknown rules they are the newest known, and the nodes' quotes do the rest.
pub fn gas_costs(chain: &Chain, header: &Header) -> GasCosts {
    let rules = chain.rules_on(header, header.number, header.timestamp);
    gas_costs_under(rules.ok().and_then(|rules| spec(rules.fork)).unwrap_or(NEWEST))
}

/// The costs to plan with before a chain is known.
pub fn newest_gas_costs() -> GasCosts {
    gas_costs_under(NEWEST)
}

fn gas_costs_under(spec: SpecId) -> GasCosts {
    let scene = Scene { config: CfgEnv::new_with_spec(spec), block: Default::default() };
    let run = |Probe { to, input }| {
        let transaction =
            TxEnv { kind: to.into(), data: input.into(), gas_limit: TX_GAS_LIMIT_CAP, ..TxEnv::default() };
        let outcome = Overlay::new(&mut Empty, 0).transact(&scene, transaction);
        outcome.expect("a probe is valid in every fork").result.tx_gas_used()
    };
    GasCosts::measured(GasCosts::probes().map(run))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_room_for_a_hostile_payee_follows_the_forks_prices() {
        let room = |spec| gas_costs_under(spec).hostile_payee();
        assert!((72_100..80_000).contains(&room(SpecId::OSAKA)), "{}", room(SpecId::OSAKA));
        assert!((184_000..220_000).contains(&room(SpecId::AMSTERDAM)), "{}", room(SpecId::AMSTERDAM));
        assert!((0..=NEWEST as u8).filter_map(SpecId::try_from_u8).all(|spec| room(spec) > 70_000));
    }
}
