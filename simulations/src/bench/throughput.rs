//! One client with 64 callers: what a paid read costs, and what merging reads gains.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::future::try_join_all;
use parp_client::Client;
use parp_client::internals::Tunable;

use super::rig::{Rig, read};
use super::{Sheet, steps};
use crate::measure::{cpu_time, micros, rounded};

const CALLERS: usize = 64;
/// A shared machine changes its speed from one second to the next. So rounds are short, and ratios are taken within each.
const ROUNDS: u32 = 50;
const STRETCH: Duration = Duration::from_millis(400);

struct Round {
    single: Stretch,
    floor: Duration,
    merged: Stretch,
}

/// A time of reading without pause. Its times are for one read.
struct Stretch {
    client_cpu: Duration,
    node_cpu: Duration,
    elapsed: Duration,
    reads_per_request: f64,
}

impl Stretch {
    fn cpu(&self) -> Duration {
        self.client_cpu + self.node_cpu
    }
}

pub(super) async fn measure(rig: &Rig, sheet: &Sheet, wallets: [usize; 2]) -> Result<()> {
    let single = Arc::new(rig.client(wallets[0], |config| config.tuning().merges_reads = false).await?);
    let merging = Arc::new(rig.client(wallets[1], |_| {}).await?);
    let floor = steps::floor()?;
    for client in [&single, &merging] {
        keep_reading(client, sheet.span(Duration::from_secs(1))).await?;
    }
    let mut rounds = Vec::new();
    for _ in 0..sheet.count(ROUNDS) {
        rounds.push(Round {
            single: stretch(rig, &single).await?,
            floor: floor(),
            merged: stretch(rig, &merging).await?,
        });
    }
    let median = |of: fn(&Round) -> f64| {
        let mut values = Vec::from_iter(rounds.iter().map(of));
        values.sort_by(f64::total_cmp);
        rounded(values[values.len() / 2])
    };

    sheet.figure("floor_us", median(|round| micros(round.floor)));
    sheet.figure("read_cpu_us", median(|round| micros(round.single.cpu())));
    sheet.figure("read_client_cpu_us", median(|round| micros(round.single.client_cpu)));
    sheet.figure("read_node_cpu_us", median(|round| micros(round.single.node_cpu)));
    sheet.figure("reads_a_second", median(|round| round.single.elapsed.as_secs_f64().recip()).round());
    sheet.figure("merged_read_cpu_us", median(|round| micros(round.merged.cpu())));
    sheet.figure("merged_read_client_cpu_us", median(|round| micros(round.merged.client_cpu)));
    sheet.figure("merged_read_node_cpu_us", median(|round| micros(round.merged.node_cpu)));
    sheet.figure("merged_reads_a_second", median(|round| round.merged.elapsed.as_secs_f64().recip()).round());
    sheet.figure("merged_reads_a_request", median(|round| round.merged.reads_per_request));

    sheet.at_most("reads in a request, unmerged", median(|round| round.single.reads_per_request), 1.0, "");
    let floors = median(|round| round.single.cpu().div_duration_f64(round.floor));
    sheet.at_most("CPU for a paid read, in floors", floors, 1.8, "7.8 ms without transport");
    let gain = median(|round| round.single.cpu().div_duration_f64(round.merged.cpu()));
    sheet.at_least("gain in CPU for a read by merging", gain, 3.0, "");
    Ok(())
}

async fn stretch(rig: &Rig, client: &Arc<Client>) -> Result<Stretch> {
    let requests = client.status().verdicts.valid;
    let client_cpu = cpu_time(std::process::id())?;
    let node_cpu = cpu_time(rig.node.pid)?;
    let began = Instant::now();
    let reads = keep_reading(client, STRETCH).await?;
    Ok(Stretch {
        elapsed: began.elapsed() / reads,
        client_cpu: (cpu_time(std::process::id())? - client_cpu) / reads,
        node_cpu: (cpu_time(rig.node.pid)? - node_cpu) / reads,
        reads_per_request: f64::from(reads) / (client.status().verdicts.valid - requests) as f64,
    })
}

/// Returns how many reads the callers made.
async fn keep_reading(client: &Arc<Client>, span: Duration) -> Result<u32> {
    let end = Instant::now() + span;
    let caller = |client: Arc<Client>| async move {
        let mut reads = 0;
        while reads == 0 || Instant::now() < end {
            read(&client).await?;
            reads += 1;
        }
        anyhow::Ok(reads)
    };
    try_join_all((0..CALLERS).map(|_| tokio::spawn(caller(client.clone())))).await?.into_iter().sum()
}
