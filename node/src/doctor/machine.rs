//! The clock and the ports.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::time::UNIX_EPOCH;

use parp_core::internals::units::span;
use parp_host::Exit;
use parp_net::runtime::now_secs;
use parp_net::{Multiaddr, Protocol};

use super::{Finding, Subject};
use crate::Config;

/// Peers drop what is dated more than 10 s ahead of their own clock.
const MAX_SKEW_SECS: u64 = 5;
const ADVICE: &str = "Synchronise it, as with `timedatectl set-ntp true`";

/// Compares the clock with the backend's, and with the chain's, which also tells when both are on one machine.
pub(super) async fn clock(config: &Config) -> Option<Finding> {
    let before = now_secs();
    let (date, head) = tokio::join!(config.backend.clock(), config.backend.head_in_any_fork());
    let date = date.and_then(|date| date.duration_since(UNIX_EPOCH).ok()).map(|since| since.as_secs());
    Some(judge_clock(before..=now_secs(), date, head.ok()?.header.timestamp))
}

fn judge_clock(asked: std::ops::RangeInclusive<u64>, backend_time: Option<u64>, block_time: u64) -> Finding {
    let (before, now) = asked.into_inner();
    let skew = backend_time.map_or(0, |time| time.abs_diff(time.clamp(before, now.max(before))));
    if skew > MAX_SKEW_SECS {
        let text = format!("the clock and the backend's differ by {}. {ADVICE}, on both machines", span(skew));
        Subject::Clock.fault(Exit::Failed, text)
    } else if block_time > now + MAX_SKEW_SECS {
        let ahead = span(block_time - now);
        Subject::Clock.warning(format_args!("the clock is {ahead} behind the newest block's time. {ADVICE}"))
    } else {
        Subject::Clock.ok("it agrees with the backend's, and no block is from its future")
    }
}

/// Binds each port for a moment. Only other nodes can tell whether it is reachable, which `status` then shows.
pub(crate) fn ports(listen: &[Multiaddr], status_port: u16) -> Vec<Finding> {
    let page = TcpListener::bind((Ipv4Addr::LOCALHOST, status_port)).map(drop);
    // A node does without IPv6 where the machine has none.
    let is_optional =
        |address: &&Multiaddr| listen.len() > 1 && address.iter().next() == Some(Ipv6Addr::UNSPECIFIED.into());
    let tried = listen
        .iter()
        .filter(|address| !is_optional(address))
        .map(|address| (address.to_string(), "--listen", bind(address)));
    let faults =
        tried.chain([(format!("port {status_port}"), "--status-port", page)]).filter_map(|(place, flag, outcome)| {
            let text =
                format!("cannot use {place}: {}. Stop what has it, or choose another with {flag}", outcome.err()?);
            Some(Subject::Ports.fault(Exit::Busy, text))
        });
    let faults = Vec::from_iter(faults);
    if faults.is_empty() { vec![Subject::Ports.ok("they are free")] } else { faults }
}

fn bind(address: &Multiaddr) -> io::Result<()> {
    let mut parts = address.iter();
    let ip: IpAddr = match parts.next() {
        Some(Protocol::Ip4(ip)) => ip.into(),
        Some(Protocol::Ip6(ip)) => ip.into(),
        _ => return Err(io::Error::other("it begins with no IP address")),
    };
    match parts.next() {
        Some(Protocol::Tcp(port)) => TcpListener::bind(SocketAddr::new(ip, port)).map(drop),
        Some(Protocol::Udp(port)) => UdpSocket::bind(SocketAddr::new(ip, port)).map(drop),
        _ => Err(io::Error::other("it has no TCP or UDP port")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::Verdict;

    #[test]
    fn a_slow_reply_or_an_old_block_is_no_wrong_clock() {
        let verdict = |backend_time, block_time| judge_clock(100..=107, backend_time, block_time).verdict;
        assert_eq!([verdict(Some(100), 3), verdict(Some(112), 112), verdict(None, 0)], [Verdict::Ok; 3]);
        assert_eq!([verdict(Some(94), 90), verdict(Some(113), 90)], [Verdict::Fault; 2]);
        assert_eq!(verdict(Some(105), 113), Verdict::Warning);
    }
}
