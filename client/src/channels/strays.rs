//! Ends an outside wallet's channels whose session keys this store does not have: another device's, or a lost store's.
//!
//! A node releases a channel only to its session key, so these go through the dispute window.

use std::time::Duration;

use alloy_primitives::map::B256Map;
use parp_core::internals::channel::{Action, Parties, State, Status};
use parp_core::internals::text::printable;
use parp_net::runtime::{Instant, now_secs, timeout};

use super::Manager;
use super::approvals::PATIENCE_TURNS;
use super::policy::closing::can_settle;
use crate::Error;
use crate::host::OutsideWallet;

const TICK: Duration = Duration::from_secs(1);

impl Manager {
    /// Returns once none of these is proven to hold money. They may be anyone's guess.
    pub(crate) async fn close_strays(&self, wallet: &dyn OutsideWallet, strays: &[Parties]) -> Result<(), Error> {
        let net = self.peers.net();
        let patience = PATIENCE_TURNS * self.config.tuning.mining_timeout;
        let mut sent = B256Map::<(Action, Instant)>::default();
        let mut heads = self.heads.subscribe();
        loop {
            if let Ok(header) = self.heads.fresh()
                && let Ok(states) = self.search().states(&header, strays).await
            {
                if states.iter().all(|state| matches!(state.status, Status::None | Status::Closed)) {
                    return Ok(());
                }
                let registry = net.directory().registry().unwrap_or_default();
                for (parties, state) in strays.iter().zip(states) {
                    let is_slashed = registry.get(parties.node).is_some_and(|entry| entry.slashed);
                    let Some(action) = next_step(*parties, state, is_slashed, now_secs().max(header.timestamp)) else {
                        continue;
                    };
                    if !sent.get(&parties.id()).is_some_and(|(last, at)| *last == action && at.elapsed() < patience) {
                        let outcome = wallet.send(net.deployment().channels(), 0, action.input()).await;
                        outcome.map_err(|words| Error::WalletDeclined(printable(&words)))?;
                        sent.insert(parties.id(), (action, Instant::now()));
                    }
                }
            }
            let _ = timeout(TICK, heads.changed()).await;
        }
    }
}

/// Nothing is known of what was signed, and the node can show it during the window.
fn next_step(parties: Parties, state: State, is_slashed: bool, now_secs: u64) -> Option<Action> {
    if can_settle(state, is_slashed, now_secs) {
        Some(Action::Settle(parties))
    } else {
        (state.status == Status::Open).then_some(Action::StartClose(parties, 0))
    }
}
