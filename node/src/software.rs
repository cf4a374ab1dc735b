//! Which execution or beacon client the operator runs, and which of its flags mends a fault.

use std::fmt;

use parp_core::internals::text::printable;
use serde_json::json;

use crate::{Backend, BeaconApi};

/// What a node needs of its backend or its beacon node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    Http,
    HostName,
    ProofWindow,
    Receipts,
    TransactionIndex,
    BeaconHttp,
    LightClient,
}

/// For each client, by the name that its version begins with.
const REMEDIES: &[(Need, &str, &str)] = &[
    (Need::Http, "geth", "--http --http.api eth,web3"),
    (Need::Http, "reth", "--http --http.api eth,web3"),
    (Need::Http, "Erigon", "--http --http.api eth,web3"),
    (Need::Http, "Nethermind", "--JsonRpc.Enabled true"),
    (Need::Http, "Besu", "--rpc-http-enabled --rpc-http-api ETH,WEB3"),
    (Need::HostName, "geth", "--http.vhosts"),
    (Need::HostName, "Erigon", "--http.vhosts"),
    (Need::HostName, "Besu", "--host-allowlist"),
    (Need::ProofWindow, "geth", "--history.trienode with --gcmode archive"),
    (Need::ProofWindow, "reth", "--rpc.eth-proof-window"),
    (Need::ProofWindow, "Erigon", "--prune.include-commitment-history from its first sync"),
    (Need::ProofWindow, "Nethermind", "--Pruning.PruningBoundary or --FlatDb.MinReorgDepth"),
    (Need::ProofWindow, "Besu", "--bonsai-historical-block-limit"),
    (Need::Receipts, "geth", "--history.chain all"),
    (Need::Receipts, "reth", "without --full and --minimal"),
    (Need::Receipts, "Erigon", "--prune.mode archive"),
    (Need::Receipts, "Nethermind", "--Receipt.StoreReceipts true"),
    (Need::Receipts, "Besu", "without --history-expiry-prune"),
    (Need::TransactionIndex, "geth", "--history.transactions 0"),
    (Need::TransactionIndex, "reth", "without --minimal"),
    (Need::TransactionIndex, "Nethermind", "--Receipt.TxLookupLimit 0"),
    (Need::BeaconHttp, "Prysm", "--http-port"),
    (Need::BeaconHttp, "Lighthouse", "--http"),
    (Need::BeaconHttp, "Nimbus", "--rest"),
    (Need::BeaconHttp, "Lodestar", "--rest"),
    (Need::LightClient, "Prysm", "--enable-light-client"),
    (
        Need::LightClient,
        "Lighthouse",
        "without --disable-light-client-server (older releases need --light-client-server)",
    ),
    (Need::LightClient, "Nimbus", "--light-client-data-serve"),
    (Need::LightClient, "Lodestar", "without --disableLightClientServer"),
];

/// A client's own word on its name and version, if it gives one.
#[derive(Debug, Clone, Default)]
pub(crate) struct Software(Option<String>);

impl Software {
    pub(crate) async fn of_backend(backend: &Backend) -> Self {
        Self(backend.request::<String>("web3_clientVersion", json!([])).await.ok().map(|version| printable(&version)))
    }

    pub(crate) async fn of_beacon_node(api: &BeaconApi) -> Self {
        Self(api.version().await)
    }

    /// This client's flag, or that of each client which has one.
    pub(crate) fn remedy(&self, need: Need) -> String {
        let version = self.0.as_deref().unwrap_or_default().to_lowercase();
        let all = REMEDIES.iter().filter(|(mended, ..)| *mended == need);
        let own = all.clone().find(|(_, name, _)| version.starts_with(&name.to_lowercase()));
        let shown = own.map_or_else(|| all.collect(), |own| vec![own]);
        Vec::from_iter(shown.into_iter().map(|(_, name, flags)| format!("{name} {flags}"))).join("; or ")
    }
}

impl fmt::Display for Software {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_deref().unwrap_or("an unnamed client"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_known_client_gets_its_own_flag_and_any_other_them_all() {
        let remedy = |version: &str, need| Software(Some(version.into())).remedy(need);
        assert_eq!(remedy("reth/v1.9.0-abc/x86_64", Need::ProofWindow), "reth --rpc.eth-proof-window");
        assert_eq!(remedy("Geth/v1.17.10", Need::HostName), "geth --http.vhosts");
        assert!(["Prysm", "Lodestar"].iter().all(|name| remedy("teku/v26", Need::LightClient).contains(name)));
    }
}
