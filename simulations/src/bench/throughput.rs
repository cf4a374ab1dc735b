//! One client with 64 callers: what a paid read costs, and what merging reads gains.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::future::try_join_all;
use parp_client::Client;
use parp_client::internals::Tunable;

use super::rig::{Rig, read};
use super::{Sheet, steps};
use crate::measure::{cpu_time, micros, percentile, rounded};

const CALLERS: usize = 64;
/// The floor is measured between them, so that both see the same machine.
const ROUNDS: usize = 5;

/// Its times are for one read.
struct Round {
    floor: Duration,
    client_cpu: Duration,
    node_cpu: Duration,
    elapsed: Duration,
    reads_per_request: f64,
}

pub(super) async fn measure(rig: &Rig, sheet: &Sheet, wallets: [usize; 2]) -> Result<()> {
    let single =
        rounds(rig, sheet, rig.client(wallets[0], |config| config.tuning().merges_reads = false).await?).await?;
    let merged = rounds(rig, sheet, rig.client(wallets[1], |_| {}).await?).await?;
    let median = |rounds: &[Round], of: fn(&Round) -> Duration| percentile(&Vec::from_iter(rounds.iter().map(of)), 50);

    let floor = median(&single, |round| round.floor);
    let cpu = median(&single, |round| round.client_cpu + round.node_cpu);
    sheet.figure("floor_us", micros(floor));
    sheet.figure("read_cpu_us", micros(cpu));
    sheet.figure("read_client_cpu_us", micros(median(&single, |round| round.client_cpu)));
    sheet.figure("read_node_cpu_us", micros(median(&single, |round| round.node_cpu)));
    sheet.at_most("reads in a request, unmerged", rounded(single[0].reads_per_request), 1.0, "");
    sheet.at_most(
        "CPU for a paid read, in floors",
        rounded(cpu.div_duration_f64(floor)),
        1.8,
        "7.8 ms without transport",
    );

    let [alone, together] = [&single, &merged].map(|rounds| 1.0 / median(rounds, |round| round.elapsed).as_secs_f64());
    sheet.figure("reads_a_second", alone.round());
    sheet.figure("merged_reads_a_second", together.round());
    sheet.figure("merged_reads_a_request", rounded(merged[0].reads_per_request));
    let merged_cpu = median(&merged, |round| round.client_cpu + round.node_cpu);
    sheet.figure("merged_read_cpu_us", micros(merged_cpu));
    sheet.figure("merged_read_client_cpu_us", micros(median(&merged, |round| round.client_cpu)));
    sheet.figure("merged_read_node_cpu_us", micros(median(&merged, |round| round.node_cpu)));
    // In floors, since the machine may have changed its speed between the two.
    let merged_floors = merged_cpu.div_duration_f64(median(&merged, |round| round.floor));
    sheet.at_least("gain in CPU for a read by merging", rounded(cpu.div_duration_f64(floor) / merged_floors), 3.0, "");
    Ok(())
}

async fn rounds(rig: &Rig, sheet: &Sheet, client: Client) -> Result<Vec<Round>> {
    let client = Arc::new(client);
    let mut rounds = Vec::new();
    let span = sheet.span(Duration::from_secs(3));
    keep_reading(&client, span / 3).await?;
    for _ in 0..ROUNDS {
        let floor = steps::floor()?;
        let requests = client.status().verdicts.valid;
        let client_cpu = cpu_time(std::process::id())?;
        let node_cpu = cpu_time(rig.node.pid)?;
        let began = Instant::now();
        let reads = keep_reading(&client, span).await?;
        rounds.push(Round {
            floor,
            elapsed: began.elapsed() / reads,
            client_cpu: (cpu_time(std::process::id())? - client_cpu) / reads,
            node_cpu: (cpu_time(rig.node.pid)? - node_cpu) / reads,
            reads_per_request: f64::from(reads) / (client.status().verdicts.valid - requests) as f64,
        });
    }
    Ok(rounds)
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
