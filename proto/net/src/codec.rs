//! Framing: four bytes of big-endian length, then the message.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Requests above this size share one budget, so that many streams cannot each hold a large buffer.
const SMALL_BYTES: usize = 4 << 10;
const LARGE_REQUESTS_BYTES: usize = 32 << 20;
/// One connection can hold no more of that budget than this many requests of the largest size.
const REQUESTS_PER_CONNECTION: usize = 2;

/// What a stream carried. A refusal to read is a value and not an error, because libp2p reports
/// an inbound stream's error without saying whose it was.
#[derive(Debug)]
pub(crate) enum Frame {
    Message(Bytes, Room),
    Oversized,
    NoRoom,
}

impl From<Bytes> for Frame {
    fn from(bytes: Bytes) -> Self {
        Self::Message(bytes, Room::default())
    }
}

/// A large request's part of the memory that is set aside for them. Dropping it gives that back.
#[derive(Debug, Default)]
pub struct Room(Vec<OwnedSemaphorePermit>);

pub(crate) struct Codec {
    max_request: usize,
    max_response: usize,
    /// The budget of all connections, and then that of this one.
    budgets: Vec<Arc<Semaphore>>,
}

impl Codec {
    pub(crate) fn new(max_request: usize, max_response: usize) -> Self {
        Self { max_request, max_response, budgets: vec![Semaphore::new(LARGE_REQUESTS_BYTES).into()] }
    }
}

/// libp2p clones its codec for each connection, and that clone for each stream.
impl Clone for Codec {
    fn clone(&self) -> Self {
        let mut budgets = self.budgets.clone();
        budgets.resize_with(2, || Semaphore::new(REQUESTS_PER_CONNECTION * self.max_request).into());
        Self { budgets, ..*self }
    }
}

impl request_response::Codec for Codec {
    type Protocol = StreamProtocol;
    type Request = Frame;
    type Response = Frame;

    async fn read_request<T: AsyncRead + Unpin + Send>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Frame> {
        read(io, self.max_request, &self.budgets).await
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Frame> {
        read(io, self.max_response, &[]).await
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        frame: Frame,
    ) -> io::Result<()> {
        write(io, frame).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        frame: Frame,
    ) -> io::Result<()> {
        write(io, frame).await
    }
}

async fn read(io: &mut (impl AsyncRead + Unpin), limit: usize, budgets: &[Arc<Semaphore>]) -> io::Result<Frame> {
    let mut prefix = [0; 4];
    io.read_exact(&mut prefix).await?;
    let length = u32::from_be_bytes(prefix) as usize;
    if length > limit {
        return Ok(Frame::Oversized);
    }
    // The buffer doubles as it fills, so a peer holds no more than twice what it has really sent.
    let (mut message, mut room) = (Vec::new(), Room::default());
    while message.len() < length {
        let (filled, size) = (message.len(), length.min(SMALL_BYTES.max(2 * message.len())));
        for budget in budgets.iter().filter(|_| filled > 0) {
            match budget.clone().try_acquire_many_owned((size - filled) as u32) {
                Ok(permit) => room.0.push(permit),
                Err(_) => return Ok(Frame::NoRoom),
            }
        }
        message.reserve_exact(size - filled);
        message.resize(size, 0);
        io.read_exact(&mut message[filled..]).await?;
    }
    Ok(Frame::Message(message.into(), room))
}

async fn write(io: &mut (impl AsyncWrite + Unpin), frame: Frame) -> io::Result<()> {
    let Frame::Message(message, _) = frame else { return Err(io::ErrorKind::InvalidInput.into()) };
    let length = u32::try_from(message.len()).map_err(io::Error::other)?;
    // One write, so that a small message is one packet.
    io.write_all(&[&length.to_be_bytes(), &message[..]].concat()).await
}

#[cfg(test)]
mod tests {
    use futures::io::Cursor;
    use futures::{FutureExt, StreamExt, TryStreamExt, stream};

    use super::*;

    fn framed(length: usize) -> Cursor<Vec<u8>> {
        Cursor::new([&(length as u32).to_be_bytes()[..], &vec![7; length]].concat())
    }

    #[tokio::test]
    async fn an_oversized_message_is_refused_on_its_prefix() {
        let mut stream = framed(11);
        assert!(matches!(read(&mut stream, 10, &[]).await, Ok(Frame::Oversized)));
        assert_eq!(stream.position(), 4);
    }

    const LARGEST: usize = 1 << 20;

    async fn receive(connection: &Codec, length: usize) -> Frame {
        read(&mut framed(length), LARGEST, &connection.clone().budgets).await.unwrap()
    }

    #[tokio::test]
    async fn large_requests_share_a_budget_and_small_ones_always_fit() {
        let (root, mut held) = (Codec::new(LARGEST, 0), Vec::new());
        while let frame @ Frame::Message(..) = receive(&root.clone(), LARGEST).await {
            held.push(frame);
        }
        assert_eq!(held.len(), LARGE_REQUESTS_BYTES / LARGEST);
        assert!(matches!(receive(&root.clone(), SMALL_BYTES).await, Frame::Message(..)));
        held.pop();
        assert!(matches!(receive(&root.clone(), LARGEST).await, Frame::Message(bytes, _) if bytes == vec![7; LARGEST]));
    }

    #[tokio::test]
    async fn one_connection_cannot_take_the_budget_of_the_others() {
        let root = Codec::new(LARGEST, 0);
        let (greedy, other) = (root.clone(), root.clone());
        let _held = [receive(&greedy, LARGEST).await, receive(&greedy, LARGEST).await];
        assert!(matches!(receive(&greedy, LARGEST).await, Frame::NoRoom));
        assert!(matches!(receive(&other, LARGEST).await, Frame::Message(..)));
    }

    #[test]
    fn a_promise_of_many_bytes_holds_none() {
        let codec = Codec::new(LARGEST, 0).clone();
        let prefix = stream::iter([io::Result::Ok((LARGEST as u32).to_be_bytes())]);
        let mut stalled = prefix.chain(stream::pending()).into_async_read();
        let mut reading = Box::pin(read(&mut stalled, LARGEST, &codec.budgets));
        assert!(reading.as_mut().now_or_never().is_none());
        assert_eq!(codec.budgets[0].available_permits(), LARGE_REQUESTS_BYTES);
    }
}
