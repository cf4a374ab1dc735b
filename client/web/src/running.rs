//! A running client, as the worker sees it.

use std::cell::RefCell;
use std::sync::Arc;

use alloy_primitives::{Address, B256};
use parp_client::internals::{PageClient, Subscription, Tunable};
use parp_client::{Client, RpcError};
use parp_core::internals::network::NetworkDetails;
use parp_net::runtime::Tasks;
use serde_json::json;
use serde_json::value::RawValue;
use wasm_bindgen::prelude::*;

use crate::error::{PageError, in_the_words_of_a_page};
use crate::host::{Account, Host, Lender};
use crate::keys::Payer;
use crate::refunds;
use crate::settings::Settings;

/// The client of the tab that owns the channels.
#[wasm_bindgen]
pub struct Running {
    client: PageClient,
    payer: Payer,
    wallet: Lender,
    channels_contract: Address,
}

#[wasm_bindgen]
impl Running {
    /// Opens the store, and starts to join the swarm.
    pub async fn start(settings: &Settings, payer: String, host: Host) -> Result<Self, PageError> {
        let (mut config, payer) = settings.config(&payer)?;
        config.set_entries(Arc::new(Lender::new(&host)));
        if let Payer::Session { account, .. } = payer {
            config.set_outside_wallet(Arc::new(Account { address: account, wallet: Lender::new(&host) }));
        }
        let channels_contract = config.network.deployment().channels();
        let client = PageClient(Client::start(config).await?);
        Ok(Self { client, payer, wallet: Lender::new(&host), channels_contract })
    }

    /// Answers a method.
    pub async fn request(&self, method: String, params: String) -> Result<String, PageError> {
        let result: Box<str> = self.client.0.request(&method, Some(&raw(params)?)).await?.into();
        Ok(if method == "parp_status" { in_the_words_of_a_page(&result) } else { result.into() })
    }

    /// Starts a subscription after the head, or after the block with this hash.
    pub async fn subscribe(&self, params: String, after: Option<String>) -> Result<Feed, PageError> {
        let after = after.map(|hash| hash.parse::<B256>()).transpose().map_err(PageError::input)?;
        let subscription = self.client.subscribe(Some(&raw(params)?), after).await?;
        Ok(Feed { place: subscription.place(), unread: Some(subscription).into(), reading: RefCell::default() })
    }

    /// Waits until reads would work, or would not.
    #[wasm_bindgen(js_name = untilReadinessIs)]
    pub async fn until_readiness_is(&self, is_ready: bool) -> Result<(), PageError> {
        Ok(self.client.until_readiness_is(is_ready).await?)
    }

    /// Asks the user's wallet for money when a derived key first lacks it. A second time would be nagging.
    #[wasm_bindgen(js_name = fundOnce)]
    pub async fn fund_once(&self) {
        if let Payer::Derived { account, .. } = self.payer
            && let Ok(wei) = self.client.shortfall().await
            && let Err(words) = self.wallet.send(account, self.client.0.status().wallet, wei, Default::default()).await
        {
            tracing::warn!(words, "the wallet has sent the paying key no money");
        }
    }

    /// Closes the channels, and returns once all that can be is on its way back to the user.
    pub async fn close(&self) -> Result<(), PageError> {
        let Self { client, wallet, .. } = self;
        match self.payer {
            Payer::Given { .. } => Ok(client.close_channels().await?),
            Payer::Derived { account, .. } => refunds::empty_key(client, wallet, account).await,
            Payer::Session { account, .. } => {
                refunds::close_all_of(client, wallet, account, self.channels_contract).await
            }
        }
    }

    /// Stops, and stores what was spent to the last request.
    pub async fn stop(&self) -> Result<(), PageError> {
        Ok(self.client.stop().await?)
    }
}

fn raw(json: String) -> Result<Box<RawValue>, RpcError> {
    RawValue::from_string(json).map_err(|error| RpcError::InvalidParams(error.to_string()))
}

/// A subscription. It ends when it is freed.
#[wasm_bindgen]
pub struct Feed {
    place: B256,
    unread: RefCell<Option<Subscription>>,
    reading: RefCell<Tasks<()>>,
}

#[wasm_bindgen]
impl Feed {
    /// The hash of the block after which it begins.
    pub fn place(&self) -> String {
        self.place.to_string()
    }

    /// Calls `on_step` with `{ place, items }` as it moves, and `on_end` with an error if it cannot go on.
    pub fn listen(&self, on_step: js_sys::Function, on_end: js_sys::Function) {
        let Some(mut subscription) = self.unread.take() else { return };
        self.reading.borrow_mut().spawn(async move {
            let error = loop {
                match subscription.advance().await {
                    Ok(items) => {
                        let step = format!(r#"{{"place":"{}","items":{}}}"#, subscription.place(), json!(items));
                        let _ = on_step.call1(&JsValue::NULL, &step.into());
                    }
                    Err(error) => break PageError::from(error),
                }
            };
            let _ = on_end.call1(&JsValue::NULL, &error.into());
        });
    }
}
