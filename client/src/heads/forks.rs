//! The forks that nodes say are scheduled. Nothing proves that, so it only ever leads to a warning.

use std::collections::BTreeMap;

use parp_core::internals::schedule::AnnouncedFork;
use parp_net::Directory;

pub(super) fn advertised(directory: &Directory) -> Vec<AnnouncedFork> {
    let registry = directory.registry().unwrap_or_default();
    let words = registry
        .active()
        .filter_map(|entry| Some((directory.advert(entry.node)?.offer().last_fork.clone(), entry.stake)));
    widely_named(words)
}

/// Those that a third of the stake names. Nodes of earlier releases name none, so a majority may never do so.
fn widely_named(words_and_stakes: impl Iterator<Item = (Option<AnnouncedFork>, u128)>) -> Vec<AnnouncedFork> {
    let mut stakes = BTreeMap::<_, u128>::new();
    words_and_stakes.for_each(|(fork, stake)| *stakes.entry(fork).or_default() += stake);
    let total: u128 = stakes.values().sum();
    stakes.into_iter().filter(|(_, stake)| 3 * stake >= total).filter_map(|(fork, _)| fork).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_stake_raises_no_alarm() {
        let fork = |name| AnnouncedFork::new(name, 5);
        let named = widely_named([(fork("heze"), 2), (fork("scare"), 3), (None, 5), (fork("heze"), 2)].into_iter());
        assert_eq!(named, Vec::from_iter(fork("heze")));
    }
}
