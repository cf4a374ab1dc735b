//! Which nodes a peer looks for. It draws them from the registry itself, so that no other peer chooses for it.

use alloy_primitives::{Address, B256, keccak256};
use parp_core::internals::registry::{Entry, Registry};

/// How many nodes a peer looks for, whatever the size of the network.
pub const SAMPLE: usize = 32;

/// The nodes with the lowest lots.
#[derive(Debug, Default)]
pub struct Draw {
    /// Each with the stake that it stands for: its own, and that of its like which were not drawn.
    nodes: Vec<(Address, f64)>,
}

/// A secret that orders the nodes for one run.
#[derive(Debug, Clone, Copy)]
pub struct Lottery(pub B256);

impl Lottery {
    /// An active node's lot. The chance to have the lowest goes by stake, so splitting a stake gains nothing.
    pub fn lot(self, entry: &Entry) -> f64 {
        let bits = keccak256([&self.0[..], &entry.node[..]].concat());
        let uniform = (u64::from_be_bytes(std::array::from_fn(|place| bits[place])) as f64 + 1.0) / 2f64.powi(64);
        -uniform.ln() / entry.stake as f64
    }

    pub(crate) fn draw(self, registry: &Registry, own: Option<Address>) -> Draw {
        let others = registry.active().filter(|entry| Some(entry.node) != own);
        let mut lots = Vec::from_iter(others.map(|entry| (self.lot(entry), entry)));
        lots.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        let threshold = lots.get(SAMPLE).map_or(f64::INFINITY, |(lot, _)| *lot);
        // Its stake over its chance to be drawn.
        let weight = |stake: f64| stake / -(-stake * threshold).exp_m1();
        Draw { nodes: lots.iter().take(SAMPLE).map(|(_, entry)| (entry.node, weight(entry.stake as f64))).collect() }
    }
}

impl Draw {
    /// Lowest lot first.
    pub fn nodes(&self) -> impl Iterator<Item = Address> {
        self.nodes.iter().map(|(node, _)| *node)
    }

    /// An estimate of the share of the network's stake whose nodes pass `is_found`.
    pub fn share(&self, is_found: impl Fn(Address) -> bool) -> f64 {
        let all: f64 = self.nodes.iter().map(|(_, weight)| weight).sum();
        let missing: f64 = self.nodes.iter().filter(|(node, _)| !is_found(*node)).map(|(_, weight)| weight).sum();
        if missing > 0.0 { 1.0 - missing / all } else { 1.0 }
    }

    /// The share that is worth looking for. Of a large network's nodes some are always down.
    pub fn goal(&self) -> f64 {
        if self.nodes.len() < SAMPLE { 1.0 } else { 0.75 }
    }
}

#[cfg(test)]
mod tests {
    use alloy_primitives::U256;

    use super::*;

    #[test]
    fn a_tenth_of_the_stake_never_passes_for_half_however_it_is_split() {
        for parts in [1, 5, 100] {
            let entry = |number: u128| Entry {
                node: Address::from_word(U256::from(number).into()),
                owner: Address::ZERO,
                stake: if number < parts { 100 / parts } else { 1 },
                unbonded_at: None,
                slashed: false,
            };
            let registry: Registry = (0..parts + 900).map(entry).collect();
            let share =
                |seed| Lottery(B256::repeat_byte(seed)).draw(&registry, None).share(|node| node < entry(parts).node);
            let shares = Vec::from_iter((0..60).map(share));
            let mean = shares.iter().sum::<f64>() / 60.0;
            assert!(shares.iter().all(|share| *share < 0.5) && (0.07..0.13).contains(&mean), "{parts}: {shares:?}");
        }
    }
}
