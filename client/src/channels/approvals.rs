//! Has an outside wallet send the transactions, one at a time. Its user may take minutes, or say no.

use parp_core::internals::channel::Action;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::text::printable;
use parp_net::runtime::{Instant, spawn};
use tokio::sync::oneshot::{self, error::TryRecvError};

use super::policy::effect::has_had_effect;
use super::{Channels, Event};
use crate::host::OutsideWallet;
use crate::{Config, Error};

/// Mining timeouts after which the user is asked again. The wallet chooses the fee, and only it can raise it.
pub(super) const PATIENCE_TURNS: u32 = 5;

pub(super) struct Approvals<'a> {
    wallet: &'a dyn OutsideWallet,
    config: &'a Config,
    channels: &'a Channels,
    last: Option<(Action, Stage)>,
}

enum Stage {
    Asked(oneshot::Receiver<Result<(), String>>),
    Sent(Instant),
}

impl<'a> Approvals<'a> {
    pub(super) fn new(wallet: &'a dyn OutsideWallet, config: &'a Config, channels: &'a Channels) -> Self {
        Self { wallet, config, channels, last: None }
    }

    pub(super) fn ask(&mut self, action: Action) {
        let sending = self.wallet.send(self.config.network.deployment().channels(), action.value(), action.input());
        self.last = Some((action, Stage::Asked(spawn(sending))));
    }

    /// Sees the last transaction through, and says whether the next must wait.
    pub(super) fn is_waiting(&mut self) -> bool {
        let channels = self.channels;
        if let Some((action, stage)) = &mut self.last {
            let is_over = match stage {
                _ if has_had_effect(action, |parties| channels.get(parties.id()).map(|one| one.on_chain())) => true,
                Stage::Sent(at) => at.elapsed() > PATIENCE_TURNS * self.config.tuning.mining_timeout,
                Stage::Asked(outcome) => match outcome.try_recv() {
                    Err(TryRecvError::Empty) => false,
                    Ok(Ok(())) | Err(TryRecvError::Closed) => {
                        *stage = Stage::Sent(Instant::now());
                        false
                    }
                    Ok(Err(words)) => {
                        note_refusal(channels, &words);
                        true
                    }
                },
            };
            self.last.take_if(|_| is_over);
        }
        self.last.is_some() || channels.progress().declined.is_some()
    }
}

fn note_refusal(channels: &Channels, words: &str) {
    let why = Error::WalletDeclined(printable(words));
    channels.apply_to_all(&Event::NonceUsed);
    channels.report(|progress| {
        progress.obstacle = Some(why.clone());
        progress.declined = Some(why);
    });
    channels.wake();
}
