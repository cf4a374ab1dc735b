//! `parp network show`.

use std::path::PathBuf;

use parp_core::internals::fork_warning::ForkWarning;
use parp_core::internals::network::{Discovery, Heads, Network, NetworkDetails};
use parp_core::internals::text::printable;
use parp_core::units::format_wei;
use parp_host::output::{Lines, Output, span};
use parp_host::{Failure, read_network};
use parp_net::runtime::now_secs;
use serde_json::json;

use crate::NetworkStatus;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Check a network file, and show what a client that uses it would trust. It contacts nobody
    #[command(after_help = "Example:\n  parp network show network.toml")]
    Show {
        /// The network file
        file: PathBuf,
        #[command(flatten)]
        output: Output,
    },
}

impl Command {
    pub(super) fn run(self) -> Result<(), Failure> {
        let Self::Show { file, output } = self;
        let network = read_network(&file)?;
        let deployment = network.deployment();
        let contracts = &network.contracts;
        let trust = NetworkStatus::of(&network).trust;
        let (checkpoint, time, committee) = checkpoint(&network);
        let expires_at = time.saturating_add(network.checkpoint_lifetime_secs());
        let life = match expires_at.checked_sub(now_secs()) {
            Some(left) => format!("in {}", span(left)),
            None => "EXPIRED. A new client cannot join with this file: get a fresh one".into(),
        };
        let Discovery { mdns, upnp, dns } = network.discovery;
        let ways = [(mdns, "mDNS, "), (upnp, "UPnP, "), (dns, "DNS, "), (true, "the DHT")];
        let fork = network.chain.rules(u64::MAX, now_secs()).fork;
        let warning = ForkWarning::of(&network, &network.chain.announced, now_secs());
        let warnings = Vec::from_iter(warning.map(|warning| warning.to_string()));

        let text = Lines::default()
            .with("Name", printable(&network.name))
            .with("Chain", format_args!("{}, under {fork:?}", network.chain.id))
            .with("Heads", format_args!("trusted by {trust}"))
            .with("Checkpoint", checkpoint)
            .with("Expires", life)
            .with_each("Committee", committee)
            .with("Deposits", deployment.deposits())
            .with("Channels", deployment.channels())
            .with("Fraud", deployment.fraud_proofs())
            .with("Unbonding", span(contracts.unbonding_delay_secs.into()))
            .with("Disputes", span(contracts.dispute_window_secs.into()))
            .with("Discovery", String::from_iter(ways.into_iter().filter_map(|(on, name)| on.then_some(name))))
            .with_each("Peer", network.peers.iter().map(|peer| printable(peer)))
            .with_each("Peers", network.peers.is_empty().then_some("none listed: give one with --peer"))
            .with_each("Warning", &warnings);
        let mut json = json!(network);
        json["warnings"] = json!(warnings);
        json["id"] = json!(deployment.id());
        json["checkpoint_expires_at"] = expires_at.into();
        json["contracts"]["deposits"] = deployment.deposits().to_string().into();
        json["contracts"]["channels"] = deployment.channels().to_string().into();
        output.print(json, text)
    }
}

/// Which block it is, its Unix time, and the committee that the file names.
fn checkpoint(network: &Network) -> (String, u64, Vec<String>) {
    match &network.heads {
        Heads::StakeQuorum(quorum) => {
            let checkpoint = &quorum.checkpoint;
            let members = quorum.checkpoint.committee.members();
            let members = members.iter().map(|member| format!("{} with {}", member.node, format_wei(member.stake)));
            (format!("block {}, {}", checkpoint.number, checkpoint.hash), checkpoint.time, members.collect())
        }
        Heads::Beacon(beacon) => {
            let (slot, root) = (beacon.checkpoint.slot, beacon.checkpoint.root);
            (format!("beacon slot {slot}, {root}"), beacon.chain.time_of(slot), Vec::new())
        }
    }
}
