//! The fields that a simulated block has before its calls run.

use alloy_consensus::Header;
use alloy_eips::eip1559::{BaseFeeParams, INITIAL_BASE_FEE};
use alloy_primitives::{B256, U256};
use parp_core::internals::chain::Fork;

use super::outline::Outline;
use crate::error::Error;

/// The next block's base fee must fit 64 bits too.
const MAX_BASE_FEE: u64 = u64::MAX / 2;

pub(super) fn open(outline: &Outline, parent: &Header, parent_hash: B256, validates: bool) -> Result<Header, Error> {
    let Outline { number, timestamp, rules, ref fields, .. } = *outline;
    let difficulty = if rules.fork >= Fork::Paris { U256::ZERO } else { parent.difficulty };
    if difficulty.is_zero() && fields.difficulty.is_some() {
        return Err(Error::request(format_args!("block {number}: difficulty override is not allowed after the merge")));
    }
    let base_fee = match fields.base_fee {
        Some(fee) => fee.saturating_to(),
        None if validates => parent.next_block_base_fee(BaseFeeParams::ethereum()).unwrap_or(INITIAL_BASE_FEE),
        // So that a call need not name a fee.
        None => 0,
    };
    if base_fee > MAX_BASE_FEE {
        return Err(Error::request(format_args!("block {number}: the base fee may be at most {MAX_BASE_FEE}")));
    }
    Ok(Header {
        parent_hash,
        number,
        timestamp,
        beneficiary: fields.coinbase.unwrap_or(parent.beneficiary),
        difficulty: fields.difficulty.unwrap_or(difficulty),
        gas_limit: fields.gas_limit.unwrap_or(parent.gas_limit),
        mix_hash: fields.random.unwrap_or_default(),
        base_fee_per_gas: (rules.fork >= Fork::London).then_some(base_fee),
        excess_blob_gas: rules.blobs.map(|blobs| parent.next_block_excess_blob_gas(blobs).unwrap_or_default()),
        parent_beacon_block_root: (rules.fork >= Fork::Cancun).then(|| fields.beacon_root.unwrap_or_default()),
        block_access_list_hash: (rules.fork >= Fork::Amsterdam).then_some(B256::ZERO),
        slot_number: parent.slot_number.map(|slot| slot.saturating_add(1)),
        state_root: B256::ZERO,
        ..Header::default()
    })
}
