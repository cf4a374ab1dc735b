//! The options of `createProvider`, checked.

use alloy_primitives::{Address, B256};
use parp_client::internals::{MAX_CHANNELS, parse_budget};
use parp_client::{Config, Key, LogSearch, Network};
use parp_contracts::Version;
use parp_core::internals::key::seeded_key;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::text::{parse_address, parse_hex};
use parp_core::units::parse_wei;
use parp_net::parse_peer;
use serde::Deserialize;
use serde_json::json;
use wasm_bindgen::prelude::*;

use crate::error::PageError;
use crate::keys::{Payer, sign_in_message};

/// Amounts have their unit, as on the command line.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Options {
    channels: Option<f64>,
    budget: Option<String>,
    max_price: Option<String>,
    daily_limit: Option<String>,
    daily_gas: Option<String>,
    logs: Option<String>,
    #[serde(default)]
    peers: Vec<String>,
}

/// All of a client's settings but its key.
#[wasm_bindgen]
pub struct Settings(Config);

#[wasm_bindgen]
impl Settings {
    /// Takes the network file as it was saved.
    #[wasm_bindgen(constructor)]
    pub fn new(network: &[u8], options: &str) -> Result<Self, PageError> {
        let network = Network::parse(network).map_err(|error| bad("network", error))?;
        let options: Options = serde_json::from_str(options).map_err(PageError::input)?;
        let mut config = Config::new(network, seeded_key(b"replaced at the start"));
        if let Some(count) = options.channels {
            let known = (1..=MAX_CHANNELS).find(|known| f64::from(*known) == count);
            config.channels = known.ok_or_else(|| bad("channels", format!("give 1 to {MAX_CHANNELS}")))?.into();
        }
        if let Some(text) = options.budget {
            config.budget_wei = parse_budget(&text).map_err(|error| bad("budget", error))?;
        }
        let limits = [
            ("maxPrice", options.max_price, &mut config.max_price_wei),
            ("dailyLimit", options.daily_limit, &mut config.daily_limit_wei),
            ("dailyGas", options.daily_gas, &mut config.daily_gas_wei),
        ];
        for (name, text, wei) in limits {
            *wei = text.map_or(Ok(*wei), |text| parse_wei(&text)).map_err(|error| bad(name, error))?;
        }
        config.logs = match options.logs.as_deref() {
            None | Some("bonded") => LogSearch::Bonded,
            Some("exact") => LogSearch::Exact,
            Some(_) => return Err(bad("logs", "give \"bonded\" or \"exact\"")),
        };
        let peers = options.peers.iter().map(|peer| parse_peer(peer)).collect::<Result<_, _>>();
        config.peers = peers.map_err(|error| bad("peers", error))?;
        Ok(Self(config))
    }

    /// In hex.
    #[wasm_bindgen(js_name = chainId)]
    pub fn chain_id(&self) -> String {
        format!("{:#x}", self.0.network.chain.id)
    }

    /// The name under which this account's payer is kept. As the sign-in, it is the same on every network of a chain.
    #[wasm_bindgen(js_name = payerName)]
    pub fn payer_name(&self, account: &str) -> Result<String, PageError> {
        Ok(format!("{}-{:x}", self.0.network.chain.id, address(account)?))
    }

    /// The payer with this key.
    #[wasm_bindgen(js_name = payerOfKey)]
    pub fn payer_of_key(key: &str) -> Result<String, PageError> {
        let key = parse_hex::<32>(key.trim()).map_err(|_| bad("key", "give 64 hex digits"))?;
        Key::from_bytes(key).ok_or_else(|| bad("key", "it is no private key"))?;
        Ok(json!(Payer::Given { key }).to_string())
    }

    /// What the user's wallet is to sign twice.
    #[wasm_bindgen(js_name = signInMessage)]
    pub fn sign_in_message(&self, origin: &str, account: &str) -> Result<String, PageError> {
        Ok(sign_in_message(origin, address(account)?, self.0.network.chain.id))
    }

    /// The payer for a wallet that has signed like this. It takes 32 random bytes.
    #[wasm_bindgen(js_name = payerOfSignatures)]
    pub fn payer_of_signatures(
        account: &str,
        message: &str,
        first: &str,
        second: &str,
        random: &[u8],
    ) -> Result<String, PageError> {
        let random = B256::try_from(random).map_err(PageError::failed)?;
        Ok(json!(Payer::of_signatures(address(account)?, message, [first, second], random)).to_string())
    }

    /// The name of this payer's store on this network.
    #[wasm_bindgen(js_name = storeName)]
    pub fn store_name(&self, payer: &str) -> Result<String, PageError> {
        Ok(format!("{:x}-{:x}", self.0.network.deployment().id(), self.config(payer)?.0.key.address()))
    }
}

impl Settings {
    pub(crate) fn config(&self, payer: &str) -> Result<(Config, Payer), PageError> {
        let damaged = || PageError::failed("the stored key is damaged. Clear this site's data");
        let payer: Payer = serde_json::from_str(payer).map_err(|_| damaged())?;
        if matches!(payer, Payer::Session { .. }) && self.0.network.deployment().version() == Version::V1 {
            let why = "it yields no key, and version 1 of the contracts could not find its channels again. Give a key";
            return Err(bad("wallet", why));
        }
        let mut config = self.0.clone();
        config.key = payer.key().ok_or_else(damaged)?;
        Ok((config, payer))
    }
}

fn address(account: &str) -> Result<Address, PageError> {
    parse_address(account).map_err(|_| bad("wallet", "its account is no address"))
}

fn bad(option: &str, cause: impl std::fmt::Display) -> PageError {
    PageError::input(format_args!("the option `{option}` cannot be used: {cause}"))
}
