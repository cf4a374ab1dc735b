//! An execution client for sizes that anvil cannot reach. It follows anvil, which runs the contracts, and shows its
//! accounts in a state trie of mainnet's depth. Between anvil's blocks it can have any number of its own.

mod chain;
pub(crate) mod state;
mod view;

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::map::AddressSet;
use alloy_primitives::{Address, U64, U256};
use alloy_rpc_types_eth::{EIP1186AccountProofResponse, TransactionReceipt};
use anyhow::Result;
use futures::future::try_join_all;
use parking_lot::RwLock;
use parp_core::header::Header;
use parp_core::internals::lookup::Account;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::json;
use tokio::task::JoinSet;

pub use self::chain::Body;
use self::chain::Chain;
use self::state::{ACCOUNTS, State};
pub use self::view::{Retention, View};
use crate::world::gateway;

const POLL: Duration = Duration::from_millis(100);

/// The chain. It stops following anvil when it is dropped.
pub struct Synthetic {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
}

struct Shared {
    /// Behind a cache.
    anvil: Backend,
    contracts: Vec<Address>,
    chain: RwLock<Chain>,
}

/// Prints its URL, and serves until anvil at `url` has gone.
pub async fn serve_for_benchmarks(url: &str, contracts: Vec<Address>) -> Result<()> {
    let mut synthetic = Synthetic::start(url, contracts, ACCOUNTS).await?;
    let view = synthetic.view(Retention::default()).await?;
    println!("{}", view.url());
    synthetic.tasks.join_next().await;
    anyhow::bail!("anvil has gone")
}

impl Synthetic {
    /// Follows anvil at `url`. `contracts` are its accounts that have storage, and `accounts` how many more to make up.
    pub async fn start(url: &str, contracts: Vec<Address>, accounts: usize) -> Result<Self> {
        let anvil = Backend::new(url)?;
        let mut tasks = JoinSet::new();
        let cached = Backend::new(&gateway::start(url, &mut tasks).await?)?;
        let shared = Arc::new(Shared { anvil: cached, contracts, chain: Chain::new(State::new(accounts))?.into() });
        shared.follow(&anvil).await?;
        let follower = shared.clone();
        tasks.spawn(async move {
            while follower.follow(&anvil).await.is_ok() {
                tokio::time::sleep(POLL).await;
            }
        });
        Ok(Self { shared, tasks })
    }

    /// A backend on loopback that keeps this much of the chain.
    pub async fn view(&self, retention: Retention) -> Result<View> {
        View::start(self.shared.clone(), retention).await
    }

    /// The newest block's number.
    pub fn head(&self) -> u64 {
        self.shared.chain.read().head()
    }

    /// A block's header.
    pub fn header(&self, number: u64) -> Result<Header> {
        Ok(Header::from_fields(&self.shared.chain.read().header(number))?)
    }

    /// Adds blocks up to number `last`, which has a true EIP-2935 ring.
    pub fn grow_to(&self, last: u64, mut body_of: impl FnMut(u64) -> Option<Arc<Body>>) {
        let mut chain = self.shared.chain.write();
        for number in chain.head() + 1..=last {
            if number == last {
                let shown = chain.state(number).1.shown.clone();
                chain.set_state(shown, Vec::new());
            }
            chain.add(body_of(number));
        }
    }
}

impl Shared {
    /// Adds a block if anvil has a new head.
    async fn follow(&self, anvil: &Backend) -> Result<()> {
        let shown = anvil.head().await?;
        let last = self.chain.read().state(u64::MAX).1;
        if shown == last.shown {
            return Ok(());
        }
        let mut changed: AddressSet = self.contracts.iter().copied().collect();
        for number in (last.shown.number + 1..=shown.number).map(U64::from) {
            let receipts: Vec<TransactionReceipt> = anvil.request("eth_getBlockReceipts", json!([number])).await?;
            changed.extend(receipts.iter().flat_map(|receipt| [Some(receipt.from), receipt.to]).flatten());
        }
        let accounts = try_join_all(changed.into_iter().map(|address| self.account(anvil, address, &shown))).await?;
        let mut chain = self.chain.write();
        chain.set_state(shown, accounts);
        chain.add(None);
        Ok(())
    }

    async fn account(&self, anvil: &Backend, address: Address, at: &Header) -> Result<(Address, Account)> {
        let at = json!({ "blockHash": at.hash() });
        let (nonce, balance): (U64, U256) = tokio::try_join!(
            anvil.request("eth_getTransactionCount", json!([address, at])),
            anvil.request("eth_getBalance", json!([address, at])),
        )?;
        let mut account = Account { nonce: nonce.to(), balance, ..Account::default() };
        if self.contracts.contains(&address) {
            let proof: EIP1186AccountProofResponse = anvil.request("eth_getProof", json!([address, [], at])).await?;
            (account.storage_root, account.code_hash) = (proof.storage_hash, proof.code_hash);
        }
        Ok((address, account))
    }
}
