//! Percentiles, and what the system says of a process.

use std::time::Duration;

use anyhow::{Context, Result};

/// The sample below which `percent` of them lie. With none it is zero.
pub fn percentile(samples: &[Duration], percent: usize) -> Duration {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    sorted.get((sorted.len() * percent).div_ceil(100).saturating_sub(1)).copied().unwrap_or_default()
}

/// A figure with no more decimals than a measurement here can bear.
pub fn rounded(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

/// Milliseconds, rounded.
pub fn millis(duration: Duration) -> f64 {
    rounded(duration.as_secs_f64() * 1e3)
}

/// Microseconds, rounded.
pub fn micros(duration: Duration) -> f64 {
    rounded(duration.as_secs_f64() * 1e6)
}

/// The time that a process has run for, in all its threads and in the kernel, to a hundredth of a second.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).context("measuring CPU time needs Linux")?;
    // The name before them may have spaces. `utime` and `stime` are fields 14 and 15.
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let ticks: u64 = fields.skip(11).take(2).map(str::parse::<u64>).sum::<Result<_, _>>()?;
    Ok(Duration::from_millis(10 * ticks))
}

/// A process's resident memory, in megabytes of a million bytes.
pub fn resident_mb(pid: u32) -> Result<f64> {
    memory_mb(pid, "VmRSS:")
}

/// The most that [`resident_mb`] has been.
pub fn peak_mb(pid: u32) -> Result<f64> {
    memory_mb(pid, "VmHWM:")
}

fn memory_mb(pid: u32, label: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).context("measuring memory needs Linux")?;
    let kib = status.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok());
    kib.map(|kib: f64| kib * 1024.0 / 1e6).context("the process has ended")
}

/// The messages that a peer has received, from its metrics.
#[derive(Debug, Clone, Copy)]
pub struct Traffic {
    /// Gossip, with each duplicate.
    pub gossip: u64,
    /// Requests and replies, paid and free.
    pub requests: u64,
    /// The bytes of the replies.
    pub reply_bytes: u64,
    /// DHT requests.
    pub dht: u64,
}

impl Traffic {
    /// Since the peer's start.
    pub fn of(net: &parp_net::Net) -> Self {
        let metrics = net.metrics();
        let sum = |name: &str| {
            let samples = metrics.lines().filter(|line| line.starts_with(name));
            samples.filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).sum()
        };
        Self {
            gossip: sum("libp2p_gossipsub_topic_msg_recv_counts_unfiltered_total"),
            requests: sum("parp_messages_received_total"),
            reply_bytes: sum("parp_reply_bytes_received_total"),
            dht: sum("libp2p_kad_inbound_requests_total"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_sample_of_that_rank() {
        let samples: Vec<_> = (1..=200).rev().map(Duration::from_secs).collect();
        assert_eq!([0, 50, 99, 100].map(|percent| percentile(&samples, percent).as_secs()), [1, 100, 198, 200]);
        assert_eq!(percentile(&[], 99), Duration::ZERO);
    }
}
