//! The key that a page pays with: given, derived from the user's signature, or made up for sessions alone.

use alloy_primitives::{Address, B256, Signature, hex};
use parp_client::Key;
use parp_core::internals::key::seeded_key;
use serde::{Deserialize, Serialize};

/// Who pays. Its JSON is stored, so it is a format.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "way", rename_all = "lowercase")]
pub(crate) enum Payer {
    /// The page has given the key.
    Given { key: B256 },
    /// The key follows from `account`'s signature. That account sends it money, and gets the rest back.
    Derived { key: B256, account: Address },
    /// `account` opens the channels itself, and the key only yields their session keys.
    Session { key: B256, account: Address },
}

impl Payer {
    /// Only a signature that comes out the same each time can stand for a key.
    pub(crate) fn of_signatures(account: Address, message: &str, signatures: [&str; 2], random: B256) -> Self {
        let read = |text: &str| Some(Signature::from_raw(&hex::decode(text).ok()?).ok()?.normalized_s());
        let [first, second] = signatures.map(read);
        let is_accounts = |signature: &Signature| signature.recover_address_from_msg(message).ok() == Some(account);
        match first.filter(|_| first == second).filter(is_accounts) {
            Some(signature) => {
                let key = seeded_key(&[b"PARP paying key", &signature.as_erc2098()[..]].concat()).expose();
                Self::Derived { key, account }
            }
            None => Self::Session { key: seeded_key(&random[..]).expose(), account },
        }
    }

    pub(crate) fn key(self) -> Option<Key> {
        let (Self::Given { key } | Self::Derived { key, .. } | Self::Session { key, .. }) = self;
        Key::from_bytes(key)
    }
}

/// An EIP-4361 sign-in. Every byte of it decides the key, so a change would cut users off from their money.
pub(crate) fn sign_in_message(origin: &str, account: Address, chain_id: u64) -> String {
    let domain = origin.split_once("://").map_or(origin, |(_, domain)| domain);
    format!(
        "{domain} wants you to sign in with your Ethereum account:\n{account}\n\n\
         Unlock the key with which this site pays for PARP reads. Whoever has this signature can spend what that key \
         holds, so give it to no other site.\n\n\
         URI: {origin}\nVersion: 1\nChain ID: {chain_id}\nNonce: parppayingkey1\nIssued At: 2026-01-01T00:00:00Z"
    )
}
