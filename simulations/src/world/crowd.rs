//! What many clients do at once.

use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};
use parp_node::internals::{BackendReads, NodeParts};
use rand::Rng;
use rand::seq::IndexedRandom;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::{PATIENCE, SimClient, World};

const RETRY: Duration = Duration::from_millis(500);
/// All peers share this machine, so a crowd waits its turn where real clients would each bring their own.
const JOINING_AT_ONCE: usize = 100;
const LEAVING_AT_ONCE: usize = 250;

impl World {
    /// Starts the clients one after another over `ramp`, each told of one node at random unless it has a peer already.
    /// Returns how long each then took to its first verified answer.
    pub async fn admit(
        &self,
        clients: &mut [SimClient],
        ramp: Duration,
        random: &mut impl Rng,
    ) -> Result<Vec<Duration>> {
        let entrances: Vec<_> = self.nodes.iter().filter_map(|node| node.multiaddr().ok()).collect();
        let door = &Semaphore::new(JOINING_AT_ONCE);
        let step = ramp / u32::try_from(clients.len())?.max(1);
        let arrivals = clients.iter_mut().zip(0..).map(|(client, place)| {
            if client.config.peers.is_empty() {
                client.config.peers.extend(entrances.choose(random).cloned());
            }
            async move {
                sleep(place * step).await;
                let _place = door.acquire().await?;
                let began = Instant::now();
                client.start().await?;
                client.until_served().await.map(|()| began.elapsed())
            }
        });
        let waits = try_join_all(arrivals).await?;
        self.recorder.event(format_args!("{} clients have their first answer", clients.len()));
        Ok(waits)
    }

    /// The end of every story with a crowd: checks that each client is served at a new head, has them all close
    /// their channels, and audits.
    pub async fn wind_down(&self, clients: &mut [SimClient]) -> Result<()> {
        self.check_service(clients, PATIENCE).await?;
        self.plot_links();
        stream::iter(clients).map(Ok).try_for_each_concurrent(LEAVING_AT_ONCE, SimClient::retire).await?;
        self.recorder.event("every client has closed its channels");
        self.audit().await
    }

    /// Checks that each client is served at the chain's head, or a later one, `within` this time.
    pub async fn check_service(&self, clients: &[SimClient], within: Duration) -> Result<()> {
        let began = Instant::now();
        let head = self.testbed.backend.head().await?.number;
        let fault = async |client: &SimClient| {
            let served = timeout(within, client.until_served_at(head)).await.context("no answer came").flatten();
            served.err().map(|error| format!("{error:#}; the client is at {}", json!(client.status().ok())))
        };
        let faults: Vec<String> = join_all(clients.iter().map(fault)).await.into_iter().flatten().collect();
        let detail = format!("for all {} within {:.1} s", clients.len(), began.elapsed().as_secs_f64());
        self.recorder.check_none("service resumes", &faults, detail);
        Ok(())
    }

    fn plot_links(&self) {
        let mut links = Vec::new();
        for (index, node) in self.nodes.iter().enumerate() {
            let Ok(node) = node.get() else { continue };
            let connected: Vec<_> = node.net().presence().borrow().connected.values().flatten().copied().collect();
            let others = connected.into_iter().filter_map(|other| self.index_of(other).ok());
            links.extend(others.filter(|other| index < *other).map(|other| (index, other)));
        }
        self.recorder.plot(|plots| plots.links = links);
    }
}

impl SimClient {
    /// Tries until a paid read succeeds at block `number` or a later one.
    pub async fn until_served_at(&self, number: u64) -> Result<()> {
        self.until_block(number).await?;
        self.until_served().await
    }

    /// Tries until a paid read succeeds.
    pub async fn until_served(&self) -> Result<()> {
        let deadline = Instant::now() + 2 * PATIENCE;
        let ready = tokio::time::timeout_at(deadline, self.get()?.ready()).await;
        ready.with_context(|| format!("a client never became ready: {}", json!(self.status().ok())))??;
        loop {
            match self.read_at_head().await {
                Ok(_) => return Ok(()),
                Err(error) if Instant::now() > deadline => return Err(error),
                Err(_) => sleep(RETRY).await,
            }
        }
    }
}

/// Plays `story` while each client has `read` done about every `pause`.
pub async fn under_load<T>(
    clients: &[SimClient],
    pause: Duration,
    read: impl AsyncFn(&SimClient),
    story: impl Future<Output = T>,
) -> T {
    let readers = clients.iter().map(async |client| {
        loop {
            sleep(pause.mul_f64(rand::random_range(0.5..1.5))).await;
            read(client).await;
        }
    });
    let load = async {
        join_all(readers).await;
        std::future::pending().await
    };
    tokio::select! {
        outcome = story => outcome,
        never = load => never,
    }
}
