//! A peer with no stake and no client, which sends a node whatever a story wants.

use anyhow::Result;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::refusal::Refusal;
use parp_core::internals::request::Request;
use parp_core::internals::response::Response;
use parp_net::{AskError, Net, PeerId};
use tokio::task::JoinSet;

use super::SimNode;

/// A new identity on loopback, connected to one node.
pub struct Stranger {
    net: Net,
    node: PeerId,
    _tasks: JoinSet<()>,
}

impl Stranger {
    /// Connects to `node`.
    pub async fn at(node: &SimNode) -> Result<Self> {
        let config = parp_net::Config::new(node.config.network.deployment());
        let mut tasks = JoinSet::new();
        let (net, _) = Net::start(config, &mut tasks).await?;
        let node = net.dial(node.multiaddr()?).await.map_err(anyhow::Error::msg)?;
        Ok(Self { net, node, _tasks: tasks })
    }

    /// Sends a free request.
    pub async fn ask(&self, request: FreeRequest) -> Result<FreeReply, AskError> {
        self.net.ask(self.node, &request).await
    }

    /// Sends a free request that must be refused, in these words.
    pub async fn is_refused(&self, request: FreeRequest, words: &str) -> Result<()> {
        let reply = self.ask(request).await;
        anyhow::ensure!(
            reply.as_ref().is_err_and(|error| error.to_string().contains(words)),
            "{reply:?}, not {words:?}"
        );
        Ok(())
    }

    /// Sends a paid request.
    pub async fn pay(&self, request: &Request) -> Result<Result<Response, Refusal>> {
        Ok(Response::decode(self.net.pay(self.node, request.encode()).await?, request.voucher().channel)?)
    }
}
