//! Loopback ports for programs that are told theirs before they start, or that come back on the same one.
//!
//! Binding port 0 and letting go will not do: the system may give that number to another before it is used.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpSocket;

/// Below those that the system hands out.
const PORTS: Range<u16> = 10_000..20_000;
/// A port is claimed by holding the UDP port this far above it, which other processes see and no crash leaves behind.
const CLAIM_OFFSET: u16 = 10_000;
const DRAWS: usize = 100;

static CLAIMS: Mutex<Vec<UdpSocket>> = Mutex::new(Vec::new());

/// A port that is free for TCP and UDP. No other call, in any process, gives it again while this process runs.
pub fn reserve_port() -> Result<u16> {
    allow_many_sockets();
    let mut drawn = (0..DRAWS).map(|_| rand::random_range(PORTS));
    let (port, claim) = drawn.find_map(|port| Some((port, claim(port).ok()?))).context("no loopback port is free")?;
    CLAIMS.lock().push(claim);
    Ok(port)
}

fn claim(port: u16) -> io::Result<UdpSocket> {
    let claim = UdpSocket::bind((Ipv4Addr::LOCALHOST, port + CLAIM_OFFSET))?;
    UdpSocket::bind((Ipv4Addr::LOCALHOST, port))?;
    // It never listens, so the copy that a starting child holds for a moment keeps no server from the port.
    let probe = TcpSocket::new_v4()?;
    probe.set_reuseaddr(true)?;
    probe.bind((Ipv4Addr::LOCALHOST, port).into())?;
    Ok(claim)
}

/// Each peer has a socket, a store and its connections to the backend, and the usual soft limit is 1,024.
pub fn allow_many_sockets() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If it fails, the run fails later with the system's own words.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn no_port_is_given_twice() {
        // So many that draws alone would all but surely repeat one.
        let ports: BTreeSet<u16> = (0..500).map(|_| reserve_port().unwrap()).collect();
        assert_eq!(ports.len(), 500);
    }

    #[test]
    fn a_port_that_another_program_uses_is_passed_over() {
        // Out of the range, so that nothing draws it meanwhile.
        let port = (PORTS.start - 100..PORTS.start).find(|&port| claim(port).is_ok()).unwrap();
        let address = (Ipv4Addr::LOCALHOST, port);
        assert!(TcpListener::bind(address).is_ok_and(|_listener| claim(port).is_err()));
        assert!(UdpSocket::bind(address).is_ok_and(|_socket| claim(port).is_err()));
        assert!(claim(port).is_ok());
    }
}
