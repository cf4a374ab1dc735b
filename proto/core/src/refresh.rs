//! What a network file that is fetched again may change in the one that was kept. Its host is not trusted.

use crate::internals::network::{Heads, Network, NetworkDetails};

/// Why a fetched file is no newer form of the kept one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Mismatch {
    /// Another deployment, or other terms for it.
    #[error("it names other contracts")]
    Contracts,
    /// Another chain, or another source of heads.
    #[error("it names another chain")]
    Chain,
    /// Calls would run under other rules than they did.
    #[error("it changes a fork that has begun")]
    PastFork,
}

/// Takes the name, the peers and the forks after `kept_at`, which is when `kept` was last refreshed in Unix seconds.
pub fn refreshed(kept: &Network, fetched: &Network, kept_at: u64) -> Result<Network, Mismatch> {
    if kept.chain.id != fetched.chain.id {
        return Err(Mismatch::Chain);
    }
    if kept.contracts != fetched.contracts {
        return Err(Mismatch::Contracts);
    }
    let mut network = Network { name: fetched.name.clone(), peers: fetched.peers.clone(), ..kept.clone() };
    let begun =
        |network: &Network| Vec::from_iter(network.chain.forks.iter().copied().filter(|fork| fork.time <= kept_at));
    if begun(kept) != begun(fetched) {
        return Err(Mismatch::PastFork);
    }
    network.chain.forks.clone_from(&fetched.chain.forks);
    network.chain.announced.clone_from(&fetched.chain.announced);
    match (&mut network.heads, &fetched.heads) {
        (Heads::StakeQuorum(_), Heads::StakeQuorum(_)) => {}
        (Heads::Beacon(own), Heads::Beacon(new)) if own.chain.is_same_chain(&new.chain) => {
            let spec = &own.chain;
            let has_begun = |epoch| spec.time_of(spec.first_slot_of(epoch)) <= kept_at;
            let [before, after] = [spec, &new.chain]
                .map(|spec| Vec::from_iter(spec.forks.iter().copied().filter(|fork| has_begun(fork.epoch))));
            if before != after {
                return Err(Mismatch::PastFork);
            }
            own.chain.forks.clone_from(&new.chain.forks);
        }
        _ => return Err(Mismatch::Chain),
    }
    network.version = network.oldest_format();
    Ok(network)
}

/// Also takes the checkpoint and the history root, by which the host could forge any answer.
pub fn renewed(mut network: Network, fetched: &Network) -> Network {
    match (&mut network.heads, &fetched.heads) {
        (Heads::StakeQuorum(own), Heads::StakeQuorum(new)) => own.checkpoint = new.checkpoint.clone(),
        (Heads::Beacon(own), Heads::Beacon(new)) => own.checkpoint = new.checkpoint,
        _ => return network,
    }
    network.chain.history = fetched.chain.history.or(network.chain.history);
    network
}
