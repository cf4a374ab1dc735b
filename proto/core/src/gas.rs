//! Gas figures that follow the chain's prices. Forks reprice, so they are measured by running three small probes.

use alloy_primitives::{Address, hex};
use bytes::Bytes;

use crate::internals::limits::MAX_EVIDENCE_PROOF_BYTES;

/// What the contracts give a payee to accept ether.
const PAYEE_ALLOWANCE: u64 = 50_000;
/// Enough that the calldata's floor price, and not the transaction's own, decides what it costs.
const PROBE_BYTES: usize = 4_096;
/// No chain has a precompile or code there.
const NOBODY: Address = Address::repeat_byte(0x9a);

/// A transaction whose gas is measured. It needs no state, and any sender will do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Probe {
    /// `None` creates a contract.
    pub to: Option<Address>,
    /// Its calldata, or the code that creates.
    pub input: Bytes,
}

/// What a chain charges for the things that PARP's transactions do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GasCosts {
    /// A whole transaction that creates an account.
    new_account: u64,
    new_slot: u64,
    calldata_byte: u64,
}

impl GasCosts {
    /// An empty creation, a creation that fills a slot, and a call with nothing but data.
    pub fn probes() -> [Probe; 3] {
        [
            Probe { to: None, input: Bytes::from_static(&hex!("00")) },
            Probe { to: None, input: Bytes::from_static(&hex!("6001 6000 55")) },
            Probe { to: Some(NOBODY), input: vec![1; PROBE_BYTES].into() },
        ]
    }

    /// From the gas that each of the [`Self::probes`] takes.
    pub fn measured(gas: [u64; 3]) -> Self {
        // No block has that much, and sums of such figures cannot overflow.
        let [creation, with_slot, data] = gas.map(|gas| gas.min(u32::MAX.into()));
        Self {
            new_account: creation,
            new_slot: with_slot.saturating_sub(creation),
            calldata_byte: data.div_ceil(PROBE_BYTES as u64),
        }
    }

    /// The most that one payee can add to a transaction beyond its simulation. A contract can tell the two apart,
    /// and then burn its allowance and make the payer store what it is owed. Or it can vanish, and be created again.
    pub fn hostile_payee(self) -> u64 {
        // A frame keeps a 64th back, and the quarter covers the event.
        (PAYEE_ALLOWANCE * 64 / 63 + self.new_slot * 5 / 4).max(self.new_account)
    }

    /// More than it takes to open this many channels in one transaction.
    pub fn opening(self, channels: usize) -> u64 {
        let half = self.hostile_payee() / 2;
        half.saturating_add((half + self.new_slot).saturating_mul(channels as u64))
    }

    /// More than it takes to top up this many channels in one transaction, which fills no new slot.
    pub fn topping_up(self, channels: usize) -> u64 {
        (self.hostile_payee() / 2).saturating_mul(1 + channels as u64)
    }

    /// More than it takes to redeem, dispute, close or settle a channel, if those who are paid behave.
    pub fn closing(self) -> u64 {
        self.hostile_payee()
    }

    /// More than it takes to slash with this much evidence, whatever the four who are paid do.
    pub fn slashing(self, bytes: usize) -> u64 {
        (2 * self.calldata_byte).saturating_mul(bytes as u64).saturating_add(5 * self.hostile_payee())
    }

    /// What a wallet sets aside for a channel: its slot, and three transactions to open, close and settle it. Each
    /// of those takes less than a payee can waste.
    pub fn channel_reserve(self) -> u64 {
        self.new_slot + 3 * self.hostile_payee()
    }

    /// What a node's key should be able to pay for: the largest fraud proof, and some closes.
    pub fn node_reserve(self) -> u64 {
        MAX_EVIDENCE_PROOF_BYTES as u64 * self.calldata_byte + 4 * self.hostile_payee()
    }
}
