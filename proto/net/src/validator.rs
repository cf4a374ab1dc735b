//! Checks adverts and heads off the swarm's task, since each has a signature.

use bytes::Bytes;
use libp2p::PeerId;
use libp2p::gossipsub::MessageId;
use parp_core::WireError;
use parp_core::advert::Advert;
use parp_core::quorum::Attestation;
use tokio::sync::mpsc;

use crate::Net;
use crate::behaviour::Topic;
use crate::directory::Admission;
use crate::driver::Command;

/// A gossip message or a DHT record that is neither kept nor forwarded yet.
pub(crate) struct Unchecked {
    pub(crate) source: PeerId,
    /// A record has none.
    pub(crate) id: Option<MessageId>,
    pub(crate) topic: Topic,
    pub(crate) bytes: Bytes,
}

pub(crate) async fn run(net: Net, mut unchecked: mpsc::Receiver<Unchecked>) {
    while let Some(Unchecked { source, id, topic, bytes }) = unchecked.recv().await {
        let admission = admit(&net, topic, bytes).await.ok();
        net.command(Command::Checked { source, id, admission }).await;
    }
}

pub(crate) async fn admit(net: &Net, topic: Topic, bytes: Bytes) -> Result<Admission, WireError> {
    match topic {
        Topic::Heads => match net.directory().beacon() {
            Some(beacon) => beacon.admit(bytes),
            None => Ok(net.directory().admit_attestation(&Attestation::decode(net.deployment(), bytes)?)),
        },
        Topic::Adverts => {
            let advert = Advert::decode(net.deployment(), &bytes)?;
            let admission = net.directory().admit_advert(&advert);
            if admission == Admission::New {
                net.command(Command::Route(advert)).await;
            }
            Ok(admission)
        }
    }
}
