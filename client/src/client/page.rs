//! What a page needs of its client beyond the stable API.

use alloy_consensus::{TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, U256};
use parp_core::channel::Parties;
use parp_core::internals::fees::Market;
use serde_json::value::RawValue;

use super::Client;
use crate::channels::gas::MAX_QUOTED_TIP;
use crate::eth::Subscription;
use crate::{Error, RpcError};

/// A running client, which its page shares among tasks.
pub struct PageClient(pub Client);

impl PageClient {
    /// Starts a subscription from the parameters of `eth_subscribe`: after the head, or after a block of an earlier one.
    pub async fn subscribe(&self, params: Option<&RawValue>, after: Option<B256>) -> Result<Subscription, RpcError> {
        self.0.eth.subscribe_after(params, after).await
    }

    /// Waits until reads would work, or would not.
    pub async fn until_readiness_is(&self, is_ready: bool) -> Result<(), Error> {
        self.0.until(|| self.0.monitor.readiness().is_ok() == is_ready).await
    }

    /// Waits until the key cannot fund a channel, and gives the wei that it lacks for all of them.
    pub async fn shortfall(&self) -> Result<u128, Error> {
        let config = &self.0.manager.config;
        let lack = || match self.0.channels.progress().obstacle {
            Some(Error::Unfunded { balance, needed, .. }) => {
                // The gas counts twice, since fees may rise before the money has come.
                let each = needed + needed.saturating_sub(config.budget_wei);
                Some(each.saturating_mul(config.channels as u128).saturating_sub(balance))
            }
            _ => None,
        };
        loop {
            self.0.until(|| lack().is_some()).await?;
            if let Some(wei) = lack() {
                return Ok(wei);
            }
        }
    }

    /// Like [`Client::close_channels`], but it fails if an outside wallet's user says no.
    pub async fn close_channels(&self) -> Result<(), Error> {
        let channels = &self.0.channels;
        channels.close_all();
        self.0.until(|| channels.is_settled() || channels.progress().declined.is_some()).await?;
        channels.progress().declined.map_or(Ok(()), Err)
    }

    /// Has the outside wallet end these channels too, and waits until their budgets are back.
    pub async fn close_strays(&self, strays: &[Parties]) -> Result<(), Error> {
        let manager = &self.0.manager;
        let Some(wallet) = &manager.config.outside_wallet else { return Ok(()) };
        tokio::select! {
            outcome = manager.close_strays(&**wallet, strays) => outcome,
            error = self.0.failure() => Err(error),
        }
    }

    /// A signed transaction that sends all of the key's ether to `to`. None if that is not worth the gas.
    pub async fn withdrawal(&self, to: Address, gas_limit: u64) -> Result<Option<Vec<u8>>, Error> {
        let manager = &self.0.manager;
        let key = &manager.config.key;
        let header = manager.heads.latest().await?;
        let account = manager.peers.account(&header, key.address()).await?;
        // What is offered and not charged stays behind, so the offer is modest.
        let base_fee = Market::at(&header, 0).base_fee;
        let tip = (base_fee / 8).clamp(MAX_QUOTED_TIP / 20, MAX_QUOTED_TIP);
        let max_fee = base_fee * 3 / 2 + tip;
        let value = account.balance.saturating_sub(U256::from(max_fee) * U256::from(gas_limit));
        let transaction = TxEip1559 {
            chain_id: manager.config.network.chain.id,
            nonce: account.nonce,
            gas_limit,
            max_fee_per_gas: max_fee,
            max_priority_fee_per_gas: tip,
            to: to.into(),
            value,
            ..Default::default()
        };
        Ok((!value.is_zero()).then(|| TxEnvelope::from(key.sign_transaction(transaction)).encoded_2718()))
    }

    /// [`Client::stop`], for a client that others still hold.
    pub async fn stop(&self) -> Result<(), Error> {
        self.0.halt().await
    }
}
