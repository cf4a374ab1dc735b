//! The worker's store and the user's wallet, as the client takes them.

use std::fmt;
use std::panic::AssertUnwindSafe;

use alloy_primitives::{Address, Bytes, U256};
use futures::FutureExt;
use futures::future::BoxFuture;
use js_sys::Promise;
use parp_client::internals::{Entries, OutsideWallet};
use send_wrapper::SendWrapper;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

#[wasm_bindgen(typescript_custom_section)]
const HOST: &str = "
export interface Host {
  load(): Promise<string>;
  write(changes: string): Promise<void>;
  askWallet(method: string, params: string): Promise<string>;
}";

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(typescript_type = "Host")]
    #[derive(Clone)]
    pub type Host;

    #[wasm_bindgen(method)]
    fn load(this: &Host) -> Promise;

    #[wasm_bindgen(method)]
    fn write(this: &Host, changes: &str) -> Promise;

    #[wasm_bindgen(method, js_name = askWallet)]
    fn ask_wallet(this: &Host, method: &str, params: &str) -> Promise;
}

/// The client wants it to be `Send`, and there is one thread. A panic ends the worker.
pub(crate) struct Lender(AssertUnwindSafe<SendWrapper<Host>>);

impl Lender {
    pub(crate) fn new(host: &Host) -> Self {
        Self(AssertUnwindSafe(SendWrapper::new(host.clone())))
    }

    /// Puts a request to the user's wallet.
    pub(crate) fn ask<T: DeserializeOwned + 'static>(
        &self,
        method: &str,
        params: Value,
    ) -> BoxFuture<'static, Result<T, String>> {
        parsed(self.0.ask_wallet(method, &params.to_string()))
    }

    /// Has the user's wallet send a transaction from `from`.
    pub(crate) fn send(
        &self,
        from: Address,
        to: Address,
        wei: u128,
        data: Bytes,
    ) -> BoxFuture<'static, Result<(), String>> {
        let transaction = json!({ "from": from, "to": to, "value": U256::from(wei), "data": data });
        self.ask::<Value>("eth_sendTransaction", json!([transaction])).map(|outcome| outcome.map(drop)).boxed()
    }
}

impl fmt::Debug for Lender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Lender")
    }
}

impl Entries for Lender {
    fn load(&self) -> BoxFuture<'_, Result<Vec<(String, String)>, String>> {
        parsed(self.0.load())
    }

    fn write(&self, changes: Vec<(String, Option<String>)>) -> BoxFuture<'_, Result<(), String>> {
        let writing = JsFuture::from(self.0.write(&json!(changes).to_string()));
        SendWrapper::new(async { writing.await.map(drop).map_err(words_of) }).boxed()
    }
}

/// An account of the user's wallet.
#[derive(Debug)]
pub(crate) struct Account {
    pub(crate) address: Address,
    pub(crate) wallet: Lender,
}

impl OutsideWallet for Account {
    fn address(&self) -> Address {
        self.address
    }

    fn send(
        &self,
        to: Address,
        wei: u128,
        input: alloy_primitives::bytes::Bytes,
    ) -> BoxFuture<'static, Result<(), String>> {
        self.wallet.send(self.address, to, wei, input.into())
    }
}

fn parsed<T: DeserializeOwned + 'static>(text: Promise) -> BoxFuture<'static, Result<T, String>> {
    let reading = async {
        let text = JsFuture::from(text).await.map_err(words_of)?.as_string().unwrap_or_default();
        serde_json::from_str(&text).map_err(|error| format!("the reply cannot be read: {error}"))
    };
    SendWrapper::new(reading).boxed()
}

fn words_of(error: JsValue) -> String {
    let message = js_sys::Reflect::get(&error, &"message".into()).ok().and_then(|message| message.as_string());
    message.unwrap_or_else(|| "no reason was given".into())
}
