//! Starts the swarm's tasks.

use std::io;
use std::net::Ipv6Addr;
use std::sync::Arc;

use libp2p::Multiaddr;
use parp_core::key::Key;
use tokio::sync::{mpsc, watch};

use crate::addresses::{AddressPolicy, suits_this_platform};
use crate::driver::{Command, Driver, Unchecked};
use crate::runtime::Tasks;
use crate::{Config, Directory, Inbox, Net, Trust, feed, join};

/// Why the swarm did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// An address is taken, or is not one of this machine's.
    #[error("cannot listen on {address}: {cause}. Choose another address or port with --listen")]
    Listen {
        /// The address.
        address: Multiaddr,
        /// What the system said.
        cause: String,
    },
    /// mDNS or the system's DNS settings are not usable.
    #[error("cannot set up the network: {0}. Check the [discovery] part of the network file")]
    Setup(#[from] io::Error),
}

impl Net {
    /// Listens, and joins the swarm. It runs until `tasks` is dropped.
    pub async fn start(config: Config, tasks: &mut Tasks<()>) -> Result<(Self, Inbox), StartError> {
        Self::start_trusting(config, None, tasks).await
    }

    /// Like [`Self::start`], for a peer that follows heads from its first message on.
    pub async fn start_trusting(
        config: Config,
        trust: Option<Trust>,
        tasks: &mut Tasks<()>,
    ) -> Result<(Self, Inbox), StartError> {
        let directory = Arc::new(Directory::new(
            config.serving_key.as_ref().map(Key::address),
            trust,
            AddressPolicy::new(&config.seeds),
        ));
        let presence = watch::Sender::default();
        let (mut driver, ends) = Driver::new(&config, directory.clone(), presence.clone())?;
        for address in &config.listen {
            match driver.listen(address).await {
                // Not every machine has IPv6.
                Err(cause)
                    if config.listen.len() > 1 && address.iter().next() == Some(Ipv6Addr::UNSPECIFIED.into()) =>
                {
                    tracing::info!(%address, cause, "cannot listen on IPv6");
                }
                outcome => outcome.map_err(|cause| StartError::Listen { address: address.clone(), cause })?,
            }
        }
        let net = Self::new(driver.peer(), config.deployment, directory, presence, ends.link);
        tasks.spawn(driver.run());
        tasks.spawn(check_messages(net.clone(), ends.unchecked));
        let mut seeds = [config.seeds, config.remembered].concat();
        seeds.sort();
        seeds.dedup();
        seeds.retain(|seed| net.directory().policy.is_seed(seed) || net.directory().policy.allows(seed));
        // If none suits, the failed dials tell the user why.
        if seeds.iter().any(suits_this_platform) {
            seeds.retain(suits_this_platform);
        }
        tasks.spawn(join::run(net.clone(), seeds));
        tasks.spawn(feed::run(net.clone()));
        Ok((net, ends.inbox))
    }
}

/// Checks adverts and heads off the swarm's task, since each has a signature.
async fn check_messages(net: Net, mut unchecked: mpsc::Receiver<Unchecked>) {
    while let Some(message) = unchecked.recv().await {
        let admission = net.admit(message.topic, message.bytes.clone()).await.ok();
        net.command(Command::Checked(message, admission)).await;
    }
}
