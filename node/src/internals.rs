//! What `parp-node` and the project's simulations need beyond the stable API.

use std::sync::atomic::Ordering;

use alloy_json_rpc::RpcRecv;
use alloy_primitives::{Address, B256};
use alloy_sol_types::SolCall;
use parp_core::channel::State;
use parp_core::header::Header;
use parp_core::internals::request::Voucher;
use parp_net::{Inbox, Net};
use serde_json::Value;

#[cfg(feature = "cli")]
pub use crate::cli::{LISTENING, STATUS_PAGE, main, main_with};
use crate::node::Mode;
pub use crate::prover::Prover;
pub use crate::sender::{Mined, Sender};
use crate::{Backend, BackendError, Config, Error, Node};

/// What an operator does on chain.
pub mod operator {
    pub use crate::operator::{Profile, Terms, checkpoint, deploy, history_root, network, stake};
}

/// Like [`Node::start`], with something between the swarm and the node.
pub async fn start_with(config: Config, intercept: impl FnOnce(Inbox, &Net) -> Inbox) -> Result<Node, Error> {
    Node::open(config, Mode::Serving, intercept).await
}

/// The parts of a running node.
pub trait NodeParts {
    /// Its place in the swarm.
    fn net(&self) -> &Net;

    /// The best voucher that it holds for a channel.
    fn best_voucher(&self, channel: B256) -> Option<Voucher>;

    /// Whether it has recorded the EIP-2935 ring of a block.
    fn has_ring_record(&self, number: u64) -> bool;

    /// Whether its index of logs, if it keeps one, has been through the whole window.
    fn has_indexed_logs(&self) -> bool;
}

impl NodeParts for Node {
    fn net(&self) -> &Net {
        &self.monitor.health.net
    }

    fn best_voucher(&self, channel: B256) -> Option<Voucher> {
        self.monitor.channels.get(channel)?.ledger.best
    }

    fn has_ring_record(&self, number: u64) -> bool {
        self.history.records_in(number..number + 1).is_some()
    }

    fn has_indexed_logs(&self) -> bool {
        self.monitor.index.as_ref().is_none_or(|index| index.covered.load(Ordering::Relaxed) == u64::MAX)
    }
}

/// Makes these methods of [`Backend`] callable from other crates.
macro_rules! backend_reads {
    ($(fn $name:ident$(<$generic:ident: $bound:ident>)?($($argument:ident: $kind:ty),*) -> $value:ty;)*) => {
        /// What a node reads from its backend.
        #[expect(async_fn_in_trait, missing_docs, reason = "each is the backend's own method of that name")]
        pub trait BackendReads {
            $(async fn $name$(<$generic: $bound>)?(&self, $($argument: $kind),*) -> Result<$value, BackendError>;)*
        }

        impl BackendReads for Backend {
            $(async fn $name$(<$generic: $bound>)?(&self, $($argument: $kind),*) -> Result<$value, BackendError> {
                Backend::$name(self, $($argument),*).await
            })*
        }
    };
}

backend_reads! {
    fn request<T: RpcRecv>(method: &'static str, params: Value) -> T;
    fn chain_id() -> u64;
    fn head() -> Header;
    fn header(hash: B256) -> Header;
    fn balance(account: Address) -> u128;
    fn view<C: SolCall>(contract: Address, call: C) -> C::Return;
    fn channels(contract: Address, ids: &[B256]) -> Vec<State>;
}
