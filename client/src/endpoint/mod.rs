//! The local JSON-RPC endpoint: HTTP, WebSocket and the status page on one loopback port.

mod guard;
mod large;
mod methods;
mod owner;
mod page;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use jsonrpsee::server::middleware::rpc::RpcServiceBuilder;
use jsonrpsee::server::{BatchRequestConfig, Server, ServerConfig, ServerHandle};

use self::guard::{Guard, Origins};
use self::methods::{HexIds, Methods};
pub(crate) use self::owner::{CLOSE, Owner, order_to_close};
use crate::Client;
use crate::eth::Eth;
use crate::status::Monitor;

/// As on geth. A transaction with six blobs takes 1.6 MB.
const MAX_BODY_BYTES: u32 = 5 << 20;
/// One message on a WebSocket, as on geth.
const MAX_MESSAGE_BYTES: u32 = 32 << 20;
/// The responses of a batch together. geth has 25 MB.
const MAX_BATCH_BYTES: usize = 32 << 20;
/// One response on a WebSocket. It fits the logs of any block that a node can send, so none is paid for in vain.
const MAX_RESPONSE_BYTES: u32 = 320 << 20;
const MAX_BATCH: u32 = 1000;
/// WebSockets, and HTTP requests under way.
const MAX_CONNECTIONS: u32 = 1024;
/// Messages that wait for a slow WebSocket before their senders wait too.
const SOCKET_QUEUE: u32 = 64;

/// Where the endpoint listens, and for whom. Start from [`Default::default`].
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct EndpointConfig {
    /// The port on 127.0.0.1. Zero takes any that is free.
    pub port: u16,
    /// Web origins to serve beside wallet extensions and pages on localhost, such as `https://app.example`.
    pub allowed_origins: Vec<String>,
}

/// Why the endpoint did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EndpointError {
    /// Another program has the port.
    #[error("port {0} is in use: stop the program that has it, or choose another with --port")]
    PortInUse(u16),
    /// The system refused the port for another reason.
    #[error("cannot listen on port {port} ({cause}): choose another with --port")]
    Listen {
        /// The port that was asked for.
        port: u16,
        /// What the system said.
        cause: io::Error,
    },
    /// An allowed origin is not one that a browser would ever send.
    #[error("{0:?} is not a web origin: write a scheme and a host and no path, as in https://app.example")]
    Origin(String),
}

/// A running endpoint. It stops when dropped.
pub struct Endpoint {
    address: SocketAddr,
    _server: ServerHandle,
}

impl Client {
    /// Serves the same methods as [`Self::request`] and the status page on a loopback port, for as long as the endpoint
    /// is kept.
    pub async fn serve(&self, config: EndpointConfig) -> Result<Endpoint, EndpointError> {
        Endpoint::start(self.eth.clone(), Some(self.monitor.clone()), config).await
    }
}

impl Endpoint {
    async fn start(eth: Eth, monitor: Option<Arc<Monitor>>, config: EndpointConfig) -> Result<Self, EndpointError> {
        let owner = monitor.as_ref().map(|monitor| Owner {
            deployment: monitor.net.deployment().clone(),
            wallet: monitor.config.key.address(),
            channels: monitor.channels.clone(),
        });
        let origins = Origins::new(&config.allowed_origins)?;
        let limits = ServerConfig::builder()
            // jsonrpsee has one limit for both. The guard holds HTTP to its own.
            .max_request_body_size(MAX_MESSAGE_BYTES)
            .max_response_body_size(MAX_RESPONSE_BYTES)
            .set_batch_request_config(BatchRequestConfig::Limit(MAX_BATCH))
            .max_connections(MAX_CONNECTIONS)
            .set_message_buffer_capacity(SOCKET_QUEUE)
            .set_id_provider(HexIds)
            .build();
        let subscriptions = methods::subscriptions(eth.clone());
        let port = config.port;
        let refused = |cause: io::Error| match cause.kind() {
            io::ErrorKind::AddrInUse => EndpointError::PortInUse(port),
            _ => EndpointError::Listen { port, cause },
        };
        let server = Server::builder()
            .set_config(limits)
            .set_http_middleware(
                tower::ServiceBuilder::new().layer_fn(move |inner| Guard::new(origins.clone(), monitor.clone(), inner)),
            )
            .set_rpc_middleware(
                RpcServiceBuilder::new().layer_fn(move |inner| Methods::new(eth.clone(), owner.clone(), inner)),
            )
            .build((Ipv4Addr::LOCALHOST, port))
            .await
            .map_err(refused)?;
        Ok(Self { address: server.local_addr().map_err(refused)?, _server: server.start(subscriptions) })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
