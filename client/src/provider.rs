//! alloy's interface, over a transport that is a function call.

use std::time::Duration;

use alloy_json_rpc::{ErrorPayload, RequestPacket, Response, ResponsePacket, ResponsePayload, SerializedRequest};
use alloy_provider::RootProvider;
use alloy_rpc_client::RpcClient;
use alloy_transport::TransportFut;
use futures::future::join_all;

use crate::Client;
use crate::eth::{Eth, json};

/// alloy would poll a local node four times as often, and each poll for a receipt is paid for.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

impl Client {
    /// The same methods as [`Self::request`], as an alloy provider with no port. It keeps the client running.
    ///
    /// For signing and filling in transactions, pass it to `ProviderBuilder::connect_provider`.
    pub fn provider(&self) -> RootProvider {
        provider(self.eth.clone(), self.tasks.clone())
    }
}

/// A provider that holds on to `keep` for as long as it lives.
fn provider(eth: Eth, keep: impl Clone + Send + Sync + 'static) -> RootProvider {
    let transport = tower::service_fn(move |packet| -> TransportFut<'static> {
        let eth = eth.clone();
        let keep = keep.clone();
        Box::pin(async move {
            let _keep = keep;
            Ok(match packet {
                RequestPacket::Single(request) => ResponsePacket::Single(answer(&eth, &request).await),
                RequestPacket::Batch(requests) => {
                    ResponsePacket::Batch(join_all(requests.iter().map(|request| answer(&eth, request))).await)
                }
            })
        })
    });
    RootProvider::new(RpcClient::new(transport, true).with_poll_interval(POLL_INTERVAL))
}

async fn answer(eth: &Eth, request: &SerializedRequest) -> Response {
    let payload = match eth.call(request.method(), request.params()).await {
        Ok(result) => ResponsePayload::Success(result),
        Err(error) => ResponsePayload::Failure(ErrorPayload {
            code: error.code().into(),
            message: error.to_string().into(),
            data: error.data().and_then(|data| json(data).ok()),
        }),
    };
    Response { id: request.id().clone(), payload }
}
