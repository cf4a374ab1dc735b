//! What only the wallet key's holder may order. Extensions, local pages and the machine's other users can all
//! reach the endpoint, and none of them should be able to make it spend gas and stop serving.

use std::sync::Arc;

use alloy_primitives::{Address, B256, B512, keccak256};
use parp_core::internals::digest::Deployment;
use parp_core::key::{Key, Signature};
use parp_net::runtime::now_secs;
use serde_json::value::RawValue;

use crate::channels::Channels;
use crate::eth::{RpcError, json};

/// Closes every channel, and opens no more.
pub(crate) const CLOSE: &str = "parp_close";
/// How long an order is good for, in seconds. Both ends have the same clock.
const LIFETIME: u64 = 30;

/// Unix seconds, and the wallet key's signature.
type Order = (u64, B512);

/// Takes orders for a running client.
#[derive(Clone)]
pub(crate) struct Owner {
    pub(super) deployment: Deployment,
    pub(super) wallet: Address,
    pub(super) channels: Arc<Channels>,
}

impl Owner {
    pub(super) fn close(&self, params: Option<&RawValue>) -> Result<Box<RawValue>, RpcError> {
        let order = params.and_then(|params| serde_json::from_str(params.get()).ok());
        if order.and_then(|order| signer(&self.deployment, order, now_secs())) != Some(self.wallet) {
            return Err(RpcError::InvalidParams("only the wallet key can close the channels: use `parp close`".into()));
        }
        self.channels.close_all();
        json(&true)
    }
}

/// The parameters of [`CLOSE`].
pub(crate) fn order_to_close(deployment: &Deployment, key: &Key, time: u64) -> Order {
    (time, key.sign(digest(deployment, time)).0.into())
}

fn signer(deployment: &Deployment, (time, signature): Order, now: u64) -> Option<Address> {
    Signature(signature.0).signer(digest(deployment, time)).filter(|_| now.abs_diff(time) <= LIFETIME)
}

/// Neither a transaction nor a message that a wallet would sign for a page begins like this.
fn digest(deployment: &Deployment, time: u64) -> B256 {
    keccak256([b"PARP: close every channel", &deployment.id()[..], &time.to_be_bytes()].concat())
}

#[cfg(test)]
mod tests {
    use parp_core::internals::key::seeded_key;

    use super::*;

    #[test]
    fn an_order_holds_for_one_network_and_a_short_time() {
        let [here, elsewhere] = [1, 2].map(|id| Deployment::new(id, Address::ZERO));
        let key = seeded_key(b"wallet");
        let order = order_to_close(&here, &key, 1000);
        let wallet = Some(key.address());
        assert_eq!(signer(&here, order, 1000 + LIFETIME), wallet);
        assert_ne!(signer(&here, order, 1001 + LIFETIME), wallet);
        assert_ne!(signer(&here, order, 999 - LIFETIME), wallet);
        assert_ne!(signer(&here, (2000, order.1), 2000), wallet);
        assert_ne!(signer(&elsewhere, order, 1000), wallet);
    }
}
