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

/// What a stream carried. A refusal to read is a value and not an error, because libp2p reports
/// an inbound stream's error without saying whose it was.
#[derive(Debug)]
pub(crate) enum Frame {
    Message(Bytes, Option<OwnedSemaphorePermit>),
    Oversized,
    NoRoom,
}

impl From<Bytes> for Frame {
    fn from(bytes: Bytes) -> Self {
        Self::Message(bytes, None)
    }
}

#[derive(Clone)]
pub(crate) struct Codec {
    max_request: usize,
    max_response: usize,
    room: Arc<Semaphore>,
}

impl Codec {
    pub(crate) fn new(max_request: usize, max_response: usize) -> Self {
        Self { max_request, max_response, room: Arc::new(Semaphore::new(LARGE_REQUESTS_BYTES)) }
    }
}

impl request_response::Codec for Codec {
    type Protocol = StreamProtocol;
    type Request = Frame;
    type Response = Frame;

    async fn read_request<T: AsyncRead + Unpin + Send>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Frame> {
        read(io, self.max_request, Some(&self.room)).await
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Frame> {
        read(io, self.max_response, None).await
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

async fn read(io: &mut (impl AsyncRead + Unpin), limit: usize, room: Option<&Arc<Semaphore>>) -> io::Result<Frame> {
    let mut prefix = [0; 4];
    io.read_exact(&mut prefix).await?;
    let length = u32::from_be_bytes(prefix);
    if length as usize > limit {
        return Ok(Frame::Oversized);
    }
    let room = room.filter(|_| length as usize > SMALL_BYTES);
    let Ok(permit) = room.map(|room| room.clone().try_acquire_many_owned(length)).transpose() else {
        return Ok(Frame::NoRoom);
    };
    let mut message = vec![0; length as usize];
    io.read_exact(&mut message).await?;
    Ok(Frame::Message(message.into(), permit))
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

    use super::*;

    fn framed(length: usize) -> Cursor<Vec<u8>> {
        Cursor::new([&(length as u32).to_be_bytes()[..], &vec![7; length]].concat())
    }

    #[tokio::test]
    async fn an_oversized_message_is_refused_on_its_prefix() {
        let mut stream = framed(11);
        assert!(matches!(read(&mut stream, 10, None).await, Ok(Frame::Oversized)));
        assert_eq!(stream.position(), 4);
    }

    #[tokio::test]
    async fn large_requests_share_a_budget_and_small_ones_always_fit() {
        let (large, room) = (SMALL_BYTES + 1, Arc::new(Semaphore::new(SMALL_BYTES + 1)));
        let held = read(&mut framed(large), large, Some(&room)).await.unwrap();
        assert!(matches!(read(&mut framed(large), large, Some(&room)).await, Ok(Frame::NoRoom)));
        assert!(matches!(read(&mut framed(SMALL_BYTES), large, Some(&room)).await, Ok(Frame::Message(..))));
        drop(held);
        assert!(matches!(read(&mut framed(large), large, Some(&room)).await, Ok(Frame::Message(..))));
    }
}
