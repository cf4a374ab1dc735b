//! Hands jsonrpsee's requests to [`Eth`]. Only subscriptions go through jsonrpsee's own table of methods.

use futures::{FutureExt, StreamExt, stream};
use jsonrpsee::core::SubscriptionResult;
use jsonrpsee::server::middleware::rpc::{Batch, BatchEntry, Notification, Request, RpcServiceT};
use jsonrpsee::server::{
    BatchResponseBuilder, IdProvider, MethodResponse, PendingSubscriptionSink, ResponsePayload, RpcModule,
};
use jsonrpsee::types::{ErrorObject, ErrorObjectOwned, Params, SubscriptionId};
use serde_json::value::RawValue;

use super::guard::OverSocket;
use super::{CLOSE, MAX_BATCH_BYTES, MAX_RESPONSE_BYTES, Owner, large};
use crate::eth::{Eth, RpcError, random_id};

const SUBSCRIBE: &str = "eth_subscribe";
const UNSUBSCRIBE: &str = "eth_unsubscribe";
/// Items of one batch that run at once, so that their reads share paid requests.
const PARALLEL_ITEMS: usize = 128;

#[derive(Clone)]
pub(super) struct Methods<S> {
    eth: Eth,
    owner: Option<Owner>,
    subscriptions: S,
}

impl<S> Methods<S> {
    pub(super) fn new(eth: Eth, owner: Option<Owner>, subscriptions: S) -> Self {
        Self { eth, owner, subscriptions }
    }
}

impl<S: RpcServiceT<MethodResponse = MethodResponse>> Methods<S> {
    async fn answer(self, request: Request<'_>, is_alone: bool) -> MethodResponse {
        let over_socket = request.extensions().get::<OverSocket>().is_some();
        if over_socket && matches!(request.method_name(), SUBSCRIBE | UNSUBSCRIBE) {
            return self.subscriptions.call(request).await;
        }
        let outcome = match self.owner.filter(|_| request.method == CLOSE) {
            Some(owner) => owner.close(request.params.as_deref()),
            None => self.eth.call(&request.method, request.params.as_deref()).await,
        };
        match outcome {
            Ok(result) if is_alone && !over_socket && result.get().len() >= large::LEAST_BYTES => {
                large::pack(request.id, result)
            }
            Ok(result) => {
                MethodResponse::response(request.id, ResponsePayload::success(result), MAX_RESPONSE_BYTES as usize)
            }
            Err(error) => MethodResponse::error(request.id, error_object(&error)),
        }
    }
}

impl<S> RpcServiceT for Methods<S>
where
    S: RpcServiceT<MethodResponse = MethodResponse> + Clone + Send + Sync + 'static,
{
    type MethodResponse = MethodResponse;
    type NotificationResponse = MethodResponse;
    type BatchResponse = MethodResponse;

    fn call<'a>(&self, request: Request<'a>) -> impl Future<Output = MethodResponse> + Send + 'a {
        self.clone().answer(request, true)
    }

    fn batch<'a>(&self, batch: Batch<'a>) -> impl Future<Output = MethodResponse> + Send + 'a {
        let mut items = Vec::new();
        let only_notifications =
            !batch.is_empty() && batch.iter().all(|entry| matches!(entry, Ok(BatchEntry::Notification(_))));
        for entry in batch {
            match entry {
                Ok(BatchEntry::Call(request)) => items.push(self.clone().answer(request, false).boxed()),
                Ok(BatchEntry::Notification(_)) => {}
                Err(invalid) => {
                    let (error, id) = invalid.into_parts();
                    items.push(std::future::ready(MethodResponse::error(id, error)).boxed());
                }
            }
        }
        let mut responses = stream::iter(items).buffered(PARALLEL_ITEMS).boxed();
        async move {
            if only_notifications {
                return MethodResponse::notification();
            }
            let mut joined = BatchResponseBuilder::new_with_limit(MAX_BATCH_BYTES);
            while let Some(response) = responses.next().await {
                if let Err(too_large) = joined.append(response) {
                    return too_large;
                }
            }
            MethodResponse::from_batch(joined.finish())
        }
    }

    /// A request without an id gets no answer, so nothing is bought for it.
    fn notification<'a>(&self, _: Notification<'a>) -> impl Future<Output = MethodResponse> + Send + 'a {
        std::future::ready(MethodResponse::notification())
    }
}

fn error_object(error: &RpcError) -> ErrorObjectOwned {
    ErrorObject::owned(error.code(), error.to_string(), error.data())
}

/// Subscription ids as Ethereum's libraries expect them.
#[derive(Debug)]
pub(super) struct HexIds;

impl IdProvider for HexIds {
    fn next_id(&self) -> SubscriptionId<'static> {
        random_id().into()
    }
}

pub(super) fn subscriptions(eth: Eth) -> RpcModule<Eth> {
    let mut module = RpcModule::new(eth);
    module
        .register_subscription(SUBSCRIBE, "eth_subscription", UNSUBSCRIBE, |params, pending, eth, _| async move {
            notify(&eth, params, pending).await
        })
        .expect("the module is empty and the names differ");
    module
}

async fn notify(eth: &Eth, params: Params<'static>, pending: PendingSubscriptionSink) -> SubscriptionResult {
    let params: Option<&RawValue> = params.as_str().map(serde_json::from_str).transpose()?;
    let mut subscription = match eth.subscribe(params).await {
        Ok(subscription) => subscription,
        Err(error) => {
            pending.reject(error_object(&error)).await;
            return Ok(());
        }
    };
    let sink = pending.accept().await?;
    loop {
        tokio::select! {
            () = sink.closed() => return Ok(()),
            items = subscription.next() => for item in items? {
                sink.send(item).await?;
            },
        }
    }
}
