//! Bounds the memory of large responses, which a client can hold for as long as it does not read them.

use std::sync::Arc;

use alloy_primitives::B256;
use alloy_primitives::map::B256Map;
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::internals::limits::MAX_RESPONSE_BYTES;

const CHANNEL_BYTES: usize = 3 * MAX_RESPONSE_BYTES;
const ALL_BYTES: usize = 16 * MAX_RESPONSE_BYTES;
/// A channel that holds no more than this has a reserve to draw on, so that a few others cannot shut it out.
const MODEST_BYTES: usize = 2 << 20;
const RESERVE_BYTES: usize = 256 << 20;

/// The bytes that each channel has on their way out.
#[derive(Clone, Default)]
pub(super) struct Outbox(Arc<Mutex<B256Map<usize>>>);

/// A place in the outbox, until it is dropped.
pub(super) struct Room {
    outbox: Outbox,
    channel: B256,
    bytes: usize,
}

struct Held {
    response: Bytes,
    _room: Room,
}

impl Outbox {
    pub(super) fn reserve(&self, channel: B256, bytes: usize) -> Option<Room> {
        let mut held = self.0.lock();
        let bytes = bytes.min(MAX_RESPONSE_BYTES);
        let (own, all) = (held.get(&channel).unwrap_or(&0) + bytes, held.values().sum::<usize>() + bytes);
        let reserve = if own <= MODEST_BYTES { RESERVE_BYTES } else { 0 };
        (own <= CHANNEL_BYTES && all <= ALL_BYTES + reserve).then(|| {
            held.insert(channel, own);
            Room { outbox: self.clone(), channel, bytes }
        })
    }
}

impl Room {
    /// The same response, which keeps this room until it is written or given up.
    pub(super) fn hold(self, response: Bytes) -> Bytes {
        Bytes::from_owner(Held { response, _room: self })
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let mut held = self.outbox.0.lock();
        match held.get_mut(&self.channel) {
            Some(bytes) if *bytes > self.bytes => *bytes -= self.bytes,
            _ => drop(held.remove(&self.channel)),
        }
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.response
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unread_responses_fill_their_channels_share_and_then_the_whole() {
        let outbox = Outbox::default();
        let send = |channel| Some(outbox.reserve(B256::repeat_byte(channel), MAX_RESPONSE_BYTES)?.hold("body".into()));
        let mut unread: Vec<_> = std::iter::from_fn(|| send(0)).collect();
        assert_eq!(unread, ["body"; 3]);
        unread.extend((1..).map_while(send));
        assert_eq!(unread.len(), 16);
        let modest =
            Vec::from_iter((100..=255).map_while(|channel| outbox.reserve(B256::repeat_byte(channel), 2 << 20)));
        assert_eq!(modest.len(), 128);
        drop(modest);
        unread.swap_remove(0);
        assert!(send(0).is_some());
        drop(unread);
        assert!(outbox.0.lock().is_empty());
    }
}
