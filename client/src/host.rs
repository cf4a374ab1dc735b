//! What a page lends its client: a place for the store, and perhaps the user's own wallet.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;

use alloy_primitives::Address;
use bytes::Bytes;
use futures::future::BoxFuture;

/// Texts under keys, which outlast the page. An error is a text for the user.
pub trait Entries: Debug + Send + Sync {
    /// All of them.
    fn load(&self) -> BoxFuture<'_, Result<Vec<(String, String)>, String>>;

    /// Sets some and removes those without a text, all or none. It ends once that would outlast a crash.
    fn write(&self, changes: Vec<(String, Option<String>)>) -> BoxFuture<'_, Result<(), String>>;
}

/// A wallet whose key the client does not have. It funds the channels and gets the refunds, and its user approves each
/// transaction. The client's own key then only yields session keys.
pub trait OutsideWallet: Debug + Send + Sync + RefUnwindSafe {
    /// The account.
    fn address(&self) -> Address;

    /// Asks it to send a transaction. An error has the wallet's words for why it has not.
    fn send(&self, to: Address, wei: u128, input: Bytes) -> BoxFuture<'static, Result<(), String>>;
}
