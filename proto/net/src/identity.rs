//! A node's serving key is its libp2p identity, so its peer id gives its address and the address its stake.

use alloy_primitives::Address;
use libp2p::PeerId;
use libp2p::identity::{self, Keypair, secp256k1};
use parp_core::key::{Key, PublicKey};

/// The peer id of a serving key.
pub fn peer_of(key: PublicKey) -> PeerId {
    let key = secp256k1::PublicKey::try_from_bytes(&key.to_bytes()).expect("both libraries know the same curve");
    identity::PublicKey::from(key).to_peer_id()
}

/// The address of a peer whose identity is a secp256k1 key. Clients have another kind.
pub fn node_of(peer: PeerId) -> Option<Address> {
    let key = identity::PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?.try_into_secp256k1().ok()?;
    PublicKey::from_bytes(&key.to_bytes()).map(PublicKey::address)
}

pub(crate) fn keypair(serving_key: Option<&Key>) -> Keypair {
    serving_key.map_or_else(Keypair::generate_ed25519, |key| {
        let secret = secp256k1::SecretKey::try_from_bytes(key.expose().0).expect("both libraries know the same curve");
        secp256k1::Keypair::from(secret).into()
    })
}

#[cfg(test)]
mod tests {
    use parp_core::internals::key::seeded_key;

    use super::*;

    #[test]
    fn only_a_serving_key_has_an_address() {
        let key = seeded_key(b"node");
        assert_eq!(node_of(keypair(Some(&key)).public().to_peer_id()), Some(key.address()));
        assert_eq!(node_of(keypair(None).public().to_peer_id()), None);
    }
}
