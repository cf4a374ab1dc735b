//! Calls that end in every way in which a frame can.

use alloy_eips::eip7702::{Authorization, SignedAuthorization};
use alloy_primitives::{Address, Signature, U256, hex};
use alloy_rpc_types_eth::{AccessListItem, TransactionRequest};
use alloy_sol_types::{Revert, SolError};
use anyhow::Result;
use parp_core::internals::key::seeded_key;
use parp_core::key::Key;
use parp_core::units::GWEI;
use parp_sim::geth::Era;

use super::Stage;

const CALL: u8 = 0xf1;
const CALLCODE: u8 = 0xf2;
const DELEGATECALL: u8 = 0xf4;
const STATICCALL: u8 = 0xfa;

pub(super) const OWN_HEIR: &[u8] = &hex!("30ff");
const PROGRAMS: [&[u8]; 19] = [
    // Clears a slot, counts in another, reads a third, logs, and returns its caller.
    &hex!("5f5f55 6001 600154 01 600155 600254 50 602a5f5fa1 335f52 60205ff3"),
    // Logs, and reverts with its input.
    &hex!("5f5fa0 365f5f37 365ffd"),
    // Looks at a system contract, at an account that does not exist, and at the last block's hash.
    &hex!("71f90827f1c53a10cb7a02335b175320002935 31 610b0c3b 6001430340 5f52 60205ff3"),
    // Pays an account that does not exist, tries to pay more than it has, and calls a precompile.
    &hex!("5f5f5f5f6001610b0d5af1 5f5f5f5f60ff610b0d5af1 60205f60205f60025afa"),
    // Deploys a contract of one byte, one whose code is not allowed, and one that destroys itself at once.
    &hex!("6360015ff35f52 6004601c6001f0"),
    &hex!("6760ef5f5360015ff35f52 600860185ff0"),
    &hex!("6133ff5f52 436002601e6001f5"),
    // Deploys more code than it can pay for.
    &hex!("646150005ff35f52 6005601b5ff0"),
    // Destroys itself for another's sake, and for its own.
    &hex!("610b0bff"),
    OWN_HEIR,
    // An invalid instruction, an undefined one, too little and too much on the stack, and a jump to nowhere.
    &hex!("fe"),
    &hex!("0c"),
    &hex!("5f01"),
    &hex!("5b5f5f56"),
    &hex!("600556"),
    // Wants return data that is not there, too much memory, and memory that no number holds.
    &hex!("60015f5f3e"),
    &hex!("63ffffffff51"),
    &hex!("5f1951"),
    // Runs out of gas.
    &hex!("5b 6180005f2050 5f56"),
];

/// Init code that calls `contract` in each way, with a log after each call.
fn caller_of(contract: Address) -> Vec<u8> {
    let call = |(opcode, value): (u8, &[u8])| {
        [&hex!("5f5f5f5f")[..], value, &[0x73], contract.as_slice(), &hex!("62061a80"), &[opcode], &hex!("5f5fa1")]
            .concat()
    };
    [(STATICCALL, &[][..]), (CALL, &hex!("6001")), (DELEGATECALL, &[]), (CALLCODE, &hex!("6001"))].map(call).concat()
}

pub(super) fn delegator() -> Key {
    seeded_key(b"delegator")
}

pub(super) fn delegation(address: Address) -> SignedAuthorization {
    let delegation = Authorization { chain_id: U256::ZERO, address, nonce: 0 };
    let signature = Signature::from_erc2098(&delegator().sign(delegation.signature_hash()).0);
    delegation.into_signed(signature)
}

/// Deploys the programs. Each is called directly and from a deployment, and there are transactions of further types.
pub(super) async fn calls(stage: &Stage, era: Era) -> Result<Vec<TransactionRequest>> {
    let base = TransactionRequest::default().from(stage.user.address()).gas_limit(2_000_000).value(U256::from(3));
    let priced = base.clone().max_fee_per_gas(20 * GWEI).max_priority_fee_per_gas(GWEI);
    let mut contracts = Vec::new();
    let mut calls = Vec::new();
    for program in PROGRAMS {
        let contract = stage.deploy(program).await?;
        contracts.push(contract);
        // geth's prestate leaves out what such a deployment keeps, which has a test of its own.
        if (program, era) != (OWN_HEIR, Era::Amsterdam) {
            calls.push(priced.clone().create().input(caller_of(contract).into()));
        }
        calls.push(priced.clone().to(contract).gas_limit(600_000).input(Revert::from("no").abi_encode().into()));
    }
    let listed = AccessListItem { address: contracts[1], storage_keys: vec![Default::default()] };
    calls.extend([
        TransactionRequest {
            authorization_list: Some(vec![delegation(contracts[0])]),
            ..priced.clone().to(contracts[0])
        },
        priced.to(delegator().address()),
        base.clone().to(Address::repeat_byte(0x44)).gas_price(20 * GWEI),
        base.to(contracts[0]).gas_price(20 * GWEI).access_list(vec![listed].into()),
    ]);
    stage.client.until_synced().await?;
    Ok(calls)
}
