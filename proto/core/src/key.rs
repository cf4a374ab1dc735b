//! Keys and signatures, on libsecp256k1.

use std::fmt;

use alloy_consensus::{SignableTransaction, Signed};
use alloy_primitives::{Address, B256, keccak256};
use bytes::Bytes;
use secp256k1::ecdsa::{RecoverableSignature, RecoveryId};
use secp256k1::{Message, SECP256K1, SecretKey};

use crate::internals::WireError;

/// A secp256k1 private key. It prints as its address.
#[derive(Clone)]
pub struct Key {
    secret: SecretKey,
    address: Address,
    /// Goes into the nonce of each signature, beside the digest and the secret.
    mark: Option<[u8; 32]>,
}

/// The key that a seed stands for. It is as secret as the seed.
pub fn seeded_key(seed: &[u8]) -> Key {
    let mut bytes = keccak256(seed);
    loop {
        match Key::from_bytes(bytes) {
            Some(key) => return key,
            None => bytes = keccak256(bytes),
        }
    }
}

/// The same key, whose signatures differ from those that it makes under any other mark.
pub fn marked_key(key: Key, mark: [u8; 32]) -> Key {
    Key { mark: Some(mark), ..key }
}

impl Key {
    /// `None` if the bytes are zero or not below the curve's order.
    pub fn from_bytes(bytes: B256) -> Option<Self> {
        let secret = SecretKey::from_byte_array(bytes.0).ok()?;
        Some(Self { secret, address: PublicKey(secret.public_key(SECP256K1)).address(), mark: None })
    }

    /// The secret itself.
    pub fn expose(&self) -> B256 {
        self.secret.secret_bytes().into()
    }

    /// The key's Ethereum address.
    pub fn address(&self) -> Address {
        self.address
    }

    /// Signs a digest.
    pub fn sign(&self, digest: B256) -> Signature {
        let message = Message::from_digest(digest.0);
        let signature = match &self.mark {
            Some(mark) => SECP256K1.sign_ecdsa_recoverable_with_noncedata(message, &self.secret, mark),
            None => SECP256K1.sign_ecdsa_recoverable(message, &self.secret),
        };
        let (recovery, mut bytes) = signature.serialize_compact();
        bytes[32] |= u8::from(recovery == RecoveryId::One) << 7;
        Signature(bytes)
    }

    /// Signs an Ethereum transaction.
    pub fn sign_transaction<T: SignableTransaction<alloy_primitives::Signature>>(&self, transaction: T) -> Signed<T> {
        let signature = self.sign(transaction.signature_hash());
        transaction.into_signed(alloy_primitives::Signature::from_erc2098(&signature.0))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({})", self.address)
    }
}

/// A secp256k1 public key. It gives both a node's address and its libp2p identity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(secp256k1::PublicKey);

impl PublicKey {
    /// Reads the SEC1 form.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        secp256k1::PublicKey::from_slice(bytes).ok().map(Self)
    }

    /// The compressed SEC1 form.
    pub fn to_bytes(self) -> [u8; 33] {
        self.0.serialize()
    }

    /// The key's Ethereum address.
    pub fn address(self) -> Address {
        Address::from_raw_public_key(&self.0.serialize_uncompressed()[1..])
    }
}

/// A recoverable signature in the compact form of EIP-2098: `r`, then `s` with the parity in its top bit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Signature(pub [u8; 64]);

impl Signature {
    /// The key that signed `digest`, if any can have.
    pub fn public_key(&self, digest: B256) -> Option<PublicKey> {
        let mut bytes = self.0;
        let recovery = RecoveryId::from_u8_masked(bytes[32] >> 7);
        bytes[32] &= 0x7f;
        let signature = RecoverableSignature::from_compact(&bytes, recovery).ok()?;
        SECP256K1.recover_ecdsa(Message::from_digest(digest.0), &signature).ok().map(PublicKey)
    }

    /// The address that signed `digest`, if any can have.
    pub fn signer(&self, digest: B256) -> Option<Address> {
        self.public_key(digest).map(PublicKey::address)
    }

    /// `r` and `vs`, as the contracts take them.
    pub fn words(&self) -> (B256, B256) {
        (B256::from_slice(&self.0[..32]), B256::from_slice(&self.0[32..]))
    }

    pub(crate) fn from_words(r: B256, vs: B256) -> Self {
        Self(r.concat_const::<32, 64>(vs).0)
    }

    pub(crate) fn from_wire(bytes: &[u8]) -> Result<Self, WireError> {
        bytes.try_into().map(Self).map_err(|_| WireError::Field("signature"))
    }

    pub(crate) fn to_wire(self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signatures_agree_with_an_independent_implementation() {
        let key = seeded_key(b"signer");
        for round in 0..16u8 {
            let digest = keccak256([round]);
            let signature = key.sign(digest);
            let by_k256 = alloy_primitives::Signature::from_erc2098(&signature.0).recover_address_from_prehash(&digest);
            assert_eq!(by_k256.unwrap(), key.address());
            assert_eq!(signature.signer(digest), Some(key.address()));
            assert_ne!(signature.signer(keccak256(digest)), Some(key.address()));
        }
    }

    #[test]
    fn a_mark_changes_the_signature_and_not_the_signer() {
        let key = seeded_key(b"signer");
        let [one, again, other] = [1, 1, 2].map(|mark| marked_key(key.clone(), [mark; 32]).sign(B256::ZERO));
        assert!(one == again && one.words().0 != other.words().0);
        assert_eq!([one.signer(B256::ZERO), other.signer(B256::ZERO)], [Some(key.address()); 2]);
    }

    #[test]
    fn impossible_keys_and_signatures_are_refused() {
        assert!(Key::from_bytes(B256::ZERO).is_none());
        assert!(Key::from_bytes(B256::repeat_byte(0xff)).is_none());
        assert_eq!(Signature([0; 64]).signer(B256::ZERO), None);
        assert_eq!(Signature([0xff; 64]).signer(B256::ZERO), None);
    }

    #[test]
    fn a_key_never_prints_its_secret() {
        let key = seeded_key(b"signer");
        assert_eq!(format!("{key:?}"), format!("Key({})", key.address()));
    }
}
