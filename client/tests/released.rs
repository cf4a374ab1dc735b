//! Names every item that a release has made public, so that moving one fails to compile.
//!
//! `cargo semver-checks` cannot see items that are re-exported from another crate. The node's are in its own tests.

#![expect(unused_imports, reason = "naming them is the check")]

use std::error::Error as StdError;
use std::path::PathBuf;

use parp_client::{
    BadPeer, CaseStatus, ChannelState, ChannelStatus, Client, Config, Endpoint, EndpointConfig, EndpointError, Error,
    FileError, HeadStatus, Key, Multiaddr, Network, NetworkStatus, NodeStatus, ReadError, RpcError, Spent, StartError,
    Status, StoreError, Trust, VerdictCounts,
};
use parp_contracts::{Contract, channels, deployment_code, deposits, explain_revert, fraud_proofs};
use parp_core::channel::{MAX_BUDGET, Parties, State, Status as ChainStatus};
use parp_core::header::Header;
use parp_core::key::{PublicKey, Signature};
use parp_core::network::FORMAT_VERSION;
use parp_core::registry::Entry;
use parp_core::units::{AmountError, ETHER, GWEI, format_wei, parse_wei};
use parp_core::{Prices, TextError};

fn boxed(error: impl StdError + Send + Sync + 'static) -> Box<dyn StdError> {
    error.into()
}

#[test]
fn the_errors_of_other_crates_keep_their_variants_and_name_their_cause() {
    let _: fn(FileError) -> _ = boxed;
    let _: fn(BadPeer) -> _ = boxed;
    let path = || PathBuf::from("here");
    let errors = [
        boxed(StoreError::Locked(path())),
        boxed(StoreError::Newer { path: path(), found: 2, known: 1 }),
        boxed(StoreError::Foreign { path: path(), address: alloy_primitives::Address::ZERO }),
        boxed(StoreError::Damaged { path: path(), cause: String::new() }),
        boxed(StoreError::Full(path())),
        boxed(StoreError::Io { path: path(), cause: String::new() }),
        boxed(StartError::Listen { address: Multiaddr::empty(), cause: "here".into() }),
        boxed(StartError::Setup(std::io::Error::other("here"))),
    ];
    for error in errors {
        assert!(error.to_string().contains("here"), "{error}");
    }
}

const _: fn(Network, Key) -> (parp_core::network::Network, parp_core::key::Key) = |network, key| (network, key);
