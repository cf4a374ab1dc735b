//! The browser's WebSocket as a stream of bytes.
//!
//! `libp2p-websocket-websys` waits for a timer of 100 ms at each flush, leaves a reader waiting when the socket closes,
//! and drops a connection with 1 MiB unread, which is less than one answer.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, Read};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use futures::future::{BoxFuture, Pending, poll_fn};
use futures::{AsyncRead, AsyncWrite, FutureExt};
use js_sys::{ArrayBuffer, Uint8Array};
use libp2p::core::transport::{DialOpts, ListenerId, TransportEvent};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, Transport, TransportError};
use parp_core::internals::limits::MAX_RESPONSE_BYTES;
use send_wrapper::SendWrapper;
use wasm_bindgen::JsCast;
use wasm_bindgen::closure::Closure;
use web_sys::{BinaryType, MessageEvent, WebSocket};

use crate::addresses::websocket_url;

/// A page cannot slow a sender down. yamux's windows keep an honest peer far below this, in either direction.
const MAX_BUFFERED_BYTES: usize = 2 * MAX_RESPONSE_BYTES;

pub(super) struct Dialer {
    pub(super) resolves_names: bool,
}

impl Transport for Dialer {
    type Output = Socket;
    type Error = io::Error;
    type ListenerUpgrade = Pending<io::Result<Socket>>;
    type Dial = BoxFuture<'static, io::Result<Socket>>;

    fn listen_on(&mut self, _: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        Err(TransportError::MultiaddrNotSupported(address))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(&mut self, address: Multiaddr, options: DialOpts) -> Result<Self::Dial, TransportError<io::Error>> {
        let is_name = !matches!(address.iter().next(), Some(Protocol::Ip4(_) | Protocol::Ip6(_)));
        // The other role is for punching holes.
        let is_possible = options.role.is_dialer() && (self.resolves_names || !is_name);
        let url = websocket_url(&address).filter(|_| is_possible);
        Ok(Socket::open(url.ok_or(TransportError::MultiaddrNotSupported(address))?).boxed())
    }

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Poll::Pending
    }
}

/// libp2p wants it to be `Send`, and there is one thread.
pub(super) struct Socket(SendWrapper<Parts>);

struct Parts {
    socket: WebSocket,
    inbox: Rc<RefCell<Inbox>>,
    _on_event: Closure<dyn FnMut(MessageEvent)>,
}

#[derive(Default)]
struct Inbox {
    bytes: VecDeque<u8>,
    has_ended: bool,
    reader: Option<Waker>,
}

impl Inbox {
    fn on_event(&mut self, event: &MessageEvent) {
        match (event.type_().as_str(), event.data().dyn_into::<ArrayBuffer>()) {
            ("open", _) => {}
            ("message", Ok(data))
                if !self.has_ended && data.byte_length() as usize <= MAX_BUFFERED_BYTES - self.bytes.len() =>
            {
                self.bytes.extend(Uint8Array::new(&data).to_vec());
            }
            _ => self.has_ended = true,
        }
        self.reader.take().into_iter().for_each(Waker::wake);
    }
}

impl Socket {
    async fn open(url: String) -> io::Result<Self> {
        let socket = Self::new(&url)?;
        poll_fn(|task| match socket.0.inbox.borrow_mut() {
            // Browsers keep the cause from scripts.
            inbox if inbox.has_ended => {
                Poll::Ready(Err(io::Error::other("it is down, or its certificate is not valid")))
            }
            _ if socket.0.socket.ready_state() == WebSocket::OPEN => Poll::Ready(Ok(())),
            mut inbox => {
                inbox.reader = Some(task.waker().clone());
                Poll::Pending
            }
        })
        .await?;
        Ok(socket)
    }

    fn new(url: &str) -> io::Result<Self> {
        let socket = WebSocket::new(url).map_err(|_| io::Error::other("the browser does not allow this address"))?;
        socket.set_binary_type(BinaryType::Arraybuffer);
        let inbox = Rc::new(RefCell::new(Inbox::default()));
        let filled = inbox.clone();
        let on_event = Closure::<dyn FnMut(MessageEvent)>::new(move |event| filled.borrow_mut().on_event(&event));
        set_handler(&socket, Some(on_event.as_ref().unchecked_ref()));
        Ok(Self(SendWrapper::new(Parts { socket, inbox, _on_event: on_event })))
    }
}

fn set_handler(socket: &WebSocket, handler: Option<&js_sys::Function>) {
    socket.set_onopen(handler);
    socket.set_onmessage(handler);
    socket.set_onerror(handler);
    socket.set_onclose(handler);
}

impl Drop for Parts {
    fn drop(&mut self) {
        set_handler(&self.socket, None);
        let _ = self.socket.close();
    }
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, task: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut inbox = self.0.inbox.borrow_mut();
        if inbox.bytes.is_empty() && !inbox.has_ended {
            inbox.reader = Some(task.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(inbox.bytes.read(buffer))
    }
}

/// The browser sends what it is given by itself, and before it closes.
impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let socket = &self.0.socket;
        let has_room = socket.buffered_amount() as usize <= MAX_BUFFERED_BYTES;
        let is_sent = socket.ready_state() == WebSocket::OPEN && has_room && socket.send_with_u8_array(bytes).is_ok();
        Poll::Ready(if is_sent { Ok(bytes.len()) } else { Err(io::ErrorKind::BrokenPipe.into()) })
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let _ = self.0.socket.close();
        Poll::Ready(Ok(()))
    }
}
