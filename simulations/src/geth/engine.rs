//! Has geth build and import blocks, through the Engine API.

use std::time::Duration;

use alloy_primitives::{Address, B256, U64};
use anyhow::{Result, bail, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine as _};
use hmac::{Hmac, Mac};
use parp_net::runtime::now_secs;
use parp_node::internals::BackendReads;
use parp_node::{Backend, BackendError};
use serde_json::{Value, json};

/// geth builds a block in the background, and gives an empty one until then.
const BUILDING: [Duration; 3] = [Duration::from_millis(40), Duration::from_millis(200), Duration::from_secs(1)];
const FEE_RECIPIENT: Address = Address::repeat_byte(0xc0);

pub(super) struct Engine {
    chain: Backend,
    http: reqwest::Client,
    url: String,
    secret: [u8; 32],
    amsterdam_time: u64,
    /// From block 1 on.
    blocks: Vec<Block>,
    /// How far the chain's time is ahead of the clock.
    skipped_secs: u64,
    pub(super) holds_blocks: bool,
}

#[derive(Clone)]
struct Block {
    time: u64,
    payload: Value,
    requests: Value,
}

impl Engine {
    pub(super) fn new(chain: Backend, port: u16, secret: [u8; 32], amsterdam_time: u64) -> Result<Self> {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let url = format!("http://127.0.0.1:{port}");
        Ok(Self { chain, http, url, secret, amsterdam_time, blocks: Vec::new(), skipped_secs: 0, holds_blocks: false })
    }

    pub(super) async fn is_up(&self) -> bool {
        self.call("eth_chainId", json!([])).await.is_ok() && self.chain.chain_id().await.is_ok()
    }

    pub(super) async fn mine_if_asked(&mut self) -> Result<()> {
        if !self.holds_blocks && self.has_pending().await? { self.mine().await } else { Ok(()) }
    }

    /// Blocks are a second apart at least, so a busy chain is ahead already.
    pub(super) fn skip(&mut self, seconds: u64) {
        let ahead = self.blocks.last().map_or(0, |block| block.time.saturating_sub(now_secs()));
        self.skipped_secs = self.skipped_secs.max(ahead) + seconds;
    }

    /// Mines a block with what the pool offers.
    pub(super) async fn mine(&mut self) -> Result<()> {
        let has_pending = self.has_pending().await?;
        let mut patience = BUILDING.into_iter().peekable();
        while let Some(building) = patience.next() {
            let block = self.build(if has_pending { building } else { Duration::ZERO }).await?;
            if !has_pending || block.payload["transactions"] != json!([]) || patience.peek().is_none() {
                self.import(&block).await?;
                self.blocks.push(block);
                break;
            }
        }
        Ok(())
    }

    pub(super) async fn fall_back(&mut self, number: u64) -> Result<()> {
        self.holds_blocks = true;
        match self.chain.request::<Value>("debug_setHead", json!([U64::from(number)])).await {
            Ok(_) | Err(BackendError::Missing) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn catch_up(&mut self) -> Result<()> {
        for block in &self.blocks[self.chain.head().await?.number as usize..] {
            self.import(block).await?;
        }
        self.holds_blocks = false;
        Ok(())
    }

    async fn has_pending(&self) -> Result<bool> {
        Ok(self.chain.request::<Value>("txpool_status", json!([])).await?["pending"] != "0x0")
    }

    async fn build(&self, building: Duration) -> Result<Block> {
        let parent = self.chain.head().await?;
        let time = (now_secs() + self.skipped_secs).max(parent.timestamp + 1);
        let mut attributes = json!({
            "timestamp": U64::from(time),
            "prevRandao": B256::new(rand::random()),
            "suggestedFeeRecipient": FEE_RECIPIENT,
            "withdrawals": [],
            "parentBeaconBlockRoot": B256::ZERO,
        });
        if time >= self.amsterdam_time {
            attributes["slotNumber"] = json!(U64::from(parent.number + 1_000));
            attributes["targetGasLimit"] = json!(U64::from(parent.gas_limit));
        }
        let id = self.choose(json!(parent.hash()), time, attributes).await?["payloadId"].take();
        tokio::time::sleep(building).await;
        let mut built = self.call(&self.method("getPayload", 5, time), json!([id])).await?;
        Ok(Block { time, payload: built["executionPayload"].take(), requests: built["executionRequests"].take() })
    }

    async fn import(&self, Block { time, payload, requests }: &Block) -> Result<()> {
        let verdict =
            self.call(&self.method("newPayload", 4, *time), json!([payload, [], B256::ZERO, requests])).await?;
        ensure!(verdict["status"] == "VALID", "geth refuses its own block: {verdict}");
        self.choose(payload["blockHash"].clone(), *time, Value::Null).await.map(drop)
    }

    async fn choose(&self, head: Value, time: u64, attributes: Value) -> Result<Value> {
        let choice = json!({ "headBlockHash": head, "safeBlockHash": B256::ZERO, "finalizedBlockHash": B256::ZERO });
        self.call(&self.method("forkchoiceUpdated", 3, time), json!([choice, attributes])).await
    }

    /// Amsterdam has the next version of each method.
    fn method(&self, name: &str, osaka_version: u8, time: u64) -> String {
        format!("engine_{name}V{}", osaka_version + u8::from(time >= self.amsterdam_time))
    }

    async fn call(&self, method: &str, params: Value) -> Result<Value> {
        let part = |value: Value| BASE64_URL_SAFE_NO_PAD.encode(value.to_string());
        let claims =
            format!("{}.{}", part(json!({ "alg": "HS256", "typ": "JWT" })), part(json!({ "iat": now_secs() })));
        let seal = Hmac::<sha2::Sha256>::new_from_slice(&self.secret)?.chain_update(&claims).finalize().into_bytes();
        let token = format!("{claims}.{}", BASE64_URL_SAFE_NO_PAD.encode(seal));
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }).to_string();
        let request = self.http.post(&self.url).bearer_auth(token).header("content-type", "application/json");
        let mut reply: Value = serde_json::from_slice(&request.body(body).send().await?.bytes().await?)?;
        match reply.get("error") {
            Some(error) => bail!("{method}: {error}"),
            None => Ok(reply["result"].take()),
        }
    }
}
