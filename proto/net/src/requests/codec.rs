//! Framing: four bytes of big-endian length, then the message.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::progress::{BYTES_PER_SECOND, time_for};
use crate::runtime::timeout;

/// Requests above this size share one budget, so that many streams cannot each hold a large buffer.
const SMALL_REQUEST_BYTES: usize = 4 << 10;
const LARGE_REQUESTS_BYTES: usize = 32 << 20;
/// One connection can hold no more of that budget than this many requests of the largest size.
const REQUESTS_PER_CONNECTION: usize = 2;
/// What must arrive in any ten seconds. It is also what is set aside for a reply on the word of its prefix.
const PACED_BYTES: usize = 10 * BYTES_PER_SECOND;
/// A reader tells of its progress in steps of up to half of this.
const WRITTEN_BYTES: usize = 512 << 10;
const COPIED_BYTES: usize = 16 << 10;

/// The memory that large requests may take: that of all connections, and then that of one.
#[derive(Debug, Clone)]
pub(super) struct Budget(Vec<Arc<Semaphore>>);

/// A large request, which holds its part of a [`Budget`] for as long as any of its bytes are in use.
struct Held {
    message: Vec<u8>,
    permits: Vec<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.message
    }
}

impl Budget {
    pub(super) fn new() -> Self {
        Self(vec![Semaphore::new(LARGE_REQUESTS_BYTES).into()])
    }

    /// One connection's share of this budget.
    pub(super) fn share(&self, max_request: usize) -> Self {
        Self([&self.0[..], &[Semaphore::new(REQUESTS_PER_CONNECTION * max_request).into()]].concat())
    }

    fn take(&self, bytes: usize) -> Option<Vec<OwnedSemaphorePermit>> {
        self.0.iter().map(|budget| budget.clone().try_acquire_many_owned(bytes as u32).ok()).collect()
    }
}

pub(super) async fn read_length(io: &mut (impl AsyncRead + Unpin)) -> io::Result<usize> {
    let mut prefix = [0; 4];
    io.read_exact(&mut prefix).await?;
    Ok(u32::from_be_bytes(prefix) as usize)
}

/// `None` if the budget has no room for it. It is then skipped, so that the stream can go on.
pub(super) async fn read_request(
    io: &mut (impl AsyncRead + Unpin),
    length: usize,
    budget: &Budget,
) -> io::Result<Option<Bytes>> {
    let mut held = Held { message: Vec::new(), permits: Vec::new() };
    read_more(io, &mut held.message, length.min(SMALL_REQUEST_BYTES)).await?;
    while let more @ 1.. = next_part(&held.message, length) {
        let Some(permits) = budget.take(more) else {
            let left = length - held.message.len();
            drop(held);
            return futures::io::copy(io.take(left as u64), &mut futures::io::sink()).await.map(|_| None);
        };
        held.permits.extend(permits);
        read_more(io, &mut held.message, more).await?;
    }
    Ok(Some(Bytes::from_owner(held)))
}

/// Reads at the slowest pace or faster, and tells `on_bytes` of each part.
pub(super) async fn read_reply(
    io: &mut (impl AsyncRead + Unpin),
    length: usize,
    on_bytes: impl Fn(usize),
) -> io::Result<Bytes> {
    let mut message = Vec::new();
    while message.len() < length {
        let mut filled = message.len();
        let goal = length.min(filled + PACED_BYTES);
        if message.capacity() < goal {
            message.reserve_exact(next_part(&message, length).max(goal - filled));
        }
        message.resize(goal, 0);
        let stretch = async {
            while filled < goal {
                match io.read(&mut message[filled..]).await? {
                    0 => return Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
                    count => {
                        filled += count;
                        on_bytes(count);
                    }
                }
            }
            Ok(())
        };
        timeout(time_for(PACED_BYTES), stretch).await.map_err(|_| io::ErrorKind::TimedOut)??;
    }
    Ok(message.into())
}

/// A buffer doubles as it fills, so a peer holds no more than twice what it has really sent.
fn next_part(message: &[u8], length: usize) -> usize {
    message.len().min(length - message.len())
}

async fn read_more(io: &mut (impl AsyncRead + Unpin), message: &mut Vec<u8>, count: usize) -> io::Result<()> {
    let filled = message.len();
    message.reserve_exact(count);
    message.resize(filled + count, 0);
    io.read_exact(&mut message[filled..]).await
}

pub(super) async fn write(io: &mut (impl AsyncWrite + Unpin), message: &[u8]) -> io::Result<()> {
    let length = u32::try_from(message.len()).map_err(io::Error::other)?;
    // One write, so that a small message is one packet. A large one is not copied.
    let (first, rest) = message.split_at(message.len().min(COPIED_BYTES));
    let first = [&length.to_be_bytes(), first].concat();
    for part in std::iter::once(&first[..]).chain(rest.chunks(WRITTEN_BYTES)) {
        let send = async {
            io.write_all(part).await?;
            io.flush().await
        };
        timeout(time_for(WRITTEN_BYTES), send).await.map_err(|_| io::ErrorKind::TimedOut)??;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use futures::io::Cursor;
    use futures::{FutureExt, TryStreamExt, stream};

    use super::*;

    const LARGEST: usize = 1 << 20;

    async fn receive(connection: &Budget, length: usize) -> Option<Bytes> {
        let mut stream = Cursor::new(vec![7; length + 1]);
        let request = read_request(&mut stream, length, connection).await.unwrap();
        assert_eq!(stream.position(), length as u64, "the next message must start where this one ends");
        request
    }

    #[tokio::test]
    async fn large_requests_share_a_budget_and_small_ones_always_fit() {
        let all = Budget::new();
        let mut held = Vec::new();
        while let Some(request) = receive(&all.share(LARGEST), LARGEST).await {
            held.push(request);
        }
        assert_eq!(held.len(), LARGE_REQUESTS_BYTES / LARGEST);
        assert!(receive(&all.share(LARGEST), SMALL_REQUEST_BYTES).await.is_some());
        held.pop();
        assert!(receive(&all.share(LARGEST), LARGEST).await.unwrap() == vec![7; LARGEST]);
    }

    #[tokio::test]
    async fn one_connection_cannot_take_the_budget_of_the_others() {
        let all = Budget::new();
        let (greedy, other) = (all.share(LARGEST), all.share(LARGEST));
        let _held = [receive(&greedy, LARGEST).await.unwrap(), receive(&greedy, LARGEST).await.unwrap()];
        assert!(receive(&greedy, LARGEST).await.is_none());
        assert!(receive(&other, LARGEST).await.is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_may_take_minutes_but_may_not_trickle() {
        for (bytes_per_second, arrives) in [(17_000, true), (15_000, false)] {
            let second = async |()| {
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
                io::Result::Ok(Some((vec![7; bytes_per_second / 10], ())))
            };
            let mut link = Box::pin(stream::try_unfold((), second)).into_async_read();
            assert_eq!(read_reply(&mut link, 4 << 20, drop).await.is_ok(), arrives);
        }
    }

    #[test]
    fn a_promise_of_many_bytes_holds_none() {
        let budget = Budget::new();
        let mut stalled = stream::pending::<io::Result<Bytes>>().into_async_read();
        let mut reading = Box::pin(read_request(&mut stalled, LARGEST, &budget));
        assert!(reading.as_mut().now_or_never().is_none());
        assert_eq!(budget.0[0].available_permits(), LARGE_REQUESTS_BYTES);
    }
}
