//! Gathers what an operator sees of a node. Nothing here changes a channel or sends a transaction.

pub(crate) mod health;
pub(crate) mod overview;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use alloy_primitives::Address;
use parp_core::internals::call::Call;
use parp_core::internals::prices::Pricing;
use parp_core::internals::text::printable;
use parp_net::Reachability;
use parp_net::runtime::now_secs;

use self::health::{Health, Standing};
use self::overview::{BackendView, BeaconView, ChannelView, Earnings, IndexView, Overview, Run, Stake, Wei};
use crate::channels::{Channel, Channels};
use crate::index::LogIndex;
use crate::proof_window::ALL_BLOCKS;
use crate::service::RequestCounts;

/// A node may have 100,000 channels. The totals count them all.
const LISTED_CHANNELS: usize = 100;

pub(crate) struct Monitor {
    pub(crate) health: Health,
    pub(crate) channels: Arc<Channels>,
    pub(crate) requests: Arc<RequestCounts>,
    pub(crate) index: Option<Arc<LogIndex>>,
}

impl Monitor {
    pub(crate) async fn overview(&self) -> Overview {
        let Health { config, heads, .. } = &self.health;
        let balances = self.health.readiness.reserve.read().await;
        let (entry, head) = (heads.own_entry(), heads.head());
        let stake = entry.map_or(0, |entry| entry.stake);
        let mut channels = self.channels.select(|_, channel| channel.is_unsettled().then_some(*channel));
        channels.sort_by_key(|channel| (std::cmp::Reverse(channel.ledger.served), channel.parties.wallet));
        Overview {
            node: config.key.address(),
            network: printable(&config.network.name),
            data_dir: config.data_dir.to_string_lossy().into(),
            run: self.run(),
            stake: Stake {
                standing: Standing::of(entry),
                amount: Wei(stake),
                owner: entry.map(|entry| entry.owner),
                unbonded_at: entry.and_then(|entry| entry.unbonded_at),
            },
            earnings: Earnings {
                collected: Wei(self.channels.collected()),
                owed: Wei(channels.iter().map(Channel::owed).sum()),
                rewards: balances.map(|balances| Wei(balances.rewards)),
            },
            gas: balances.map(|balances| Wei(balances.gas)),
            backend: BackendView {
                origin: format!("{:?}", config.backend),
                head: head.number,
                head_time: head.timestamp,
                proof_window: Some(self.health.proof_window.borrow().unwrap_or_default())
                    .filter(|blocks| *blocks < ALL_BLOCKS),
            },
            beacon: self.beacon(),
            log_index: self.index.as_ref().map(|index| {
                let wanted = index.window.min(head.number + 1);
                IndexView { blocks: index.covered.load(Ordering::Relaxed).min(wanted), wanted }
            }),
            clients: channels.iter().map(|channel| channel.parties.wallet).collect::<HashSet<_>>().len(),
            open_channels: channels.len(),
            locked: Wei(channels.iter().map(|channel| channel.chain.budget).sum()),
            locked_limit: Wei(stake.saturating_mul(config.stake_multiple.into())),
            channels: channels.iter().take(LISTED_CHANNELS).map(ChannelView::of).collect(),
            warnings: self.health.troubles(balances).iter().map(ToString::to_string).collect(),
        }
    }

    fn run(&self) -> Option<Run> {
        let presence = self.health.net.presence().borrow().clone();
        Some(Run {
            uptime_secs: self.health.running_since?.elapsed().as_secs(),
            refusal: self.health.readiness.check().err().map(|cause| cause.to_string()),
            answered: self.requests.answered.load(Ordering::Relaxed),
            refused: self.requests.refused.load(Ordering::Relaxed),
            price: Wei(self.health.config.prices.of(&[Call::Account(Address::ZERO)])),
            peers: presence.connected.len(),
            reachable: (presence.reachability != Reachability::Unknown)
                .then_some(presence.reachability == Reachability::Public),
            reached: match presence.reachability {
                _ if !self.health.config.external_addresses.is_empty() => "at the given addresses",
                Reachability::Public => "directly",
                Reachability::Relayed => "through relays, and directly where a hole can be punched",
                Reachability::Private => "not at all",
                Reachability::Unknown => "not tested yet",
            }
            .into(),
            addresses: crate::advertiser::addresses(&self.health.config.external_addresses, &presence)
                .iter()
                .map(|address| printable(&address.to_string()))
                .collect(),
        })
    }

    pub(crate) fn beacon(&self) -> Option<BeaconView> {
        let beacon = self.health.net.directory().beacon().filter(|_| self.health.running_since.is_some())?;
        Some(BeaconView {
            origin: self.health.config.beacon.as_ref().map(|api| format!("{api:?}")),
            update_age_secs: self.health.beacon.record().newest_update_at.map(|time| now_secs().saturating_sub(time)),
            head_age_secs: beacon.head_age_secs(),
        })
    }
}
