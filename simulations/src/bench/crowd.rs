//! More and more clients on one node.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::U256;
use anyhow::Result;
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};
use parp_client::Client;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::json;
use tokio::time::{Instant, sleep_until};

use super::Sheet;
use super::rig::{Rig, next_account, read};
use crate::measure::{cpu_time, micros, millis, percentile, resident_mb, rounded};

/// The paper's crowds, and the time between each client's requests.
const SMALL: [usize; 3] = [1, 10, 20];
const SMALL_PERIOD: Duration = Duration::from_millis(500);
const LARGE_PERIOD: Duration = Duration::from_secs(1);
/// More would run into the limit on what a node does for all strangers together, and some would wait for minutes.
const JOINING_AT_ONCE: usize = 64;

/// What the node did for a crowd.
struct Served {
    latencies: Vec<Duration>,
    refusals: Vec<String>,
    node_cpu: Duration,
    backend_cpu: Duration,
    node_mb: f64,
}

/// The crowd grows until it has all of `wallets`.
pub(super) async fn measure(rig: &Rig, sheet: &Sheet, wallets: Range<usize>) -> Result<()> {
    let most = wallets.len();
    let mut clients = Vec::new();
    let mut grow_to = async |count: usize| {
        rig.mine_every(2).await?;
        let newcomers = wallets.clone().take(count).skip(clients.len()).map(|index| join(rig, index));
        let joined: Vec<Client> = stream::iter(newcomers).buffer_unordered(JOINING_AT_ONCE).try_collect().await?;
        clients.extend(joined.into_iter().map(Arc::new));
        rig.mine_every(12).await?;
        sheet.progress(format_args!("{count} clients have a channel"));
        anyhow::Ok(clients.clone())
    };

    for count in SMALL.into_iter().filter(|count| *count <= most / 10) {
        let span = sheet.span(Duration::from_secs(12));
        let served = serve(rig, &grow_to(count).await?, span, SMALL_PERIOD).await?;
        let bare_cpu = serve_bare(rig, count, span).await?;
        let percent = |cpu: Duration| rounded(100.0 * cpu.div_duration_f64(span));
        sheet.figure(format!("bare_backend_cpu_percent_at_{count}"), percent(bare_cpu));
        sheet.figure(format!("backend_and_node_cpu_percent_at_{count}"), percent(served.backend_cpu + served.node_cpu));
        sheet.figure(format!("node_mb_at_{count}"), rounded(served.node_mb));
    }

    let span = sheet.span(Duration::from_secs(36));
    let tenth = serve(rig, &grow_to(most / 10).await?, span, LARGE_PERIOD).await?;
    let all = serve(rig, &grow_to(most).await?, span, LARGE_PERIOD).await?;
    let per_request = |served: &Served| served.node_cpu / served.latencies.len().max(1) as u32;
    sheet.figure(format!("node_cpu_us_a_request_at_{}", most / 10), micros(per_request(&tenth)));
    sheet.figure(format!("node_cpu_us_a_request_at_{most}"), micros(per_request(&all)));
    sheet.figure(format!("node_mb_at_{}", most / 10), rounded(tenth.node_mb));
    sheet.figure(format!("requests_at_{most}"), all.latencies.len());
    sheet.figure(format!("p50_ms_at_{most}"), millis(percentile(&all.latencies, 50)));
    all.refusals.first().inspect(|first| sheet.progress(format_args!("the first refusal: {first}")));
    sheet.at_most(format!("requests refused at {most} clients"), all.refusals.len() as f64, 0.0, "20 clients");
    sheet.at_most(format!("p99 at {most} clients, ms"), millis(percentile(&all.latencies, 99)), 250.0, "");
    sheet.at_most(format!("node memory at {most} clients, MB"), rounded(all.node_mb), 300.0, "");
    let growth = 100.0 * (per_request(&all).div_duration_f64(per_request(&tenth)) - 1.0);
    sheet.at_most("growth of the node's CPU a request for ten times the clients, %", rounded(growth), 25.0, "");
    Ok(())
}

/// Until it has paid once, a client shares the strangers' limits with those who are yet to join.
async fn join(rig: &Rig, index: usize) -> Result<Client> {
    let client = rig.client(index, |_| {}).await?;
    read(&client).await?;
    Ok(client)
}

async fn serve(rig: &Rig, clients: &[Arc<Client>], span: Duration, period: Duration) -> Result<Served> {
    let (node_cpu, backend_cpu) = (cpu_time(rig.node.pid)?, cpu_time(rig.backend.pid)?);
    let callers = clients.iter().cloned().zip(schedules(clients.len(), span, period)).map(|(client, schedule)| {
        tokio::spawn(async move {
            let mut outcomes = Vec::new();
            for due in schedule {
                sleep_until(due).await;
                // From when it was due, so that a slow answer also counts against the requests that it delays.
                outcomes.push(read(&client).await.map(|_| due.elapsed()).map_err(|error| format!("{error:#}")));
            }
            outcomes
        })
    });
    let outcomes: Vec<_> = try_join_all(callers).await?.into_iter().flatten().collect();
    Ok(Served {
        node_cpu: cpu_time(rig.node.pid)? - node_cpu,
        backend_cpu: cpu_time(rig.backend.pid)? - backend_cpu,
        node_mb: resident_mb(rig.node.pid)?,
        latencies: outcomes.iter().flatten().copied().collect(),
        refusals: outcomes.into_iter().filter_map(Result::err).collect(),
    })
}

/// The backend's CPU for the same reads, unproven and straight from it. The node idles beside it.
async fn serve_bare(rig: &Rig, callers: usize, span: Duration) -> Result<Duration> {
    let backend = Backend::new(&rig.backend_url)?;
    let cpu = cpu_time(rig.backend.pid)?;
    let caller = async |schedule: Vec<Instant>| {
        for due in schedule {
            sleep_until(due).await;
            backend.request::<U256>("eth_getBalance", json!([next_account().0, "latest"])).await?;
        }
        anyhow::Ok(())
    };
    join_all(schedules(callers, span, SMALL_PERIOD).map(caller)).await.into_iter().collect::<Result<()>>()?;
    Ok(cpu_time(rig.backend.pid)? - cpu)
}

/// When each caller's requests are due. Callers start at random within the first period.
fn schedules(callers: usize, span: Duration, period: Duration) -> impl Iterator<Item = Vec<Instant>> {
    let began = Instant::now();
    let count = span.div_duration_f64(period).ceil() as u32;
    (0..callers).map(move |_| {
        let first = began + period.mul_f64(rand::random());
        (0..count).map(|number| first + number * period).collect()
    })
}
