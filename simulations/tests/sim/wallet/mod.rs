//! What a wallet sees: a real client's endpoint, through real nodes, beside the anvil that they serve.

mod backends;
mod calls;
mod chain;
mod following;
mod library;
mod pending;
mod receipts;
mod searches;

use alloy_consensus::{SignableTransaction, TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, Bytes, Signature, U256, hex};
use alloy_provider::{Provider, ProviderBuilder, RootProvider};
use anyhow::{Context, Result, ensure};
use parp_client::{Config, Endpoint, EndpointConfig};
use parp_core::internals::text::says_already_known;
use parp_core::key::Key;
use parp_core::units::{ETHER, GWEI};
use parp_node::BackendError;
use parp_node::internals::BackendReads;
use parp_sim::report::Recorder;
use parp_sim::world::{SimClient, World, difference, until};
use serde_json::{Value, json};

/// Without input it returns `sload(sload(0))`, a slot that is found only by running. With a word it stores that
/// in slot 1, and logs it as a topic.
const STORE: [u8; 24] = hex!("36600d57 5f5454 5f5260205ff3 5b 5f35 80600155 5f5fa1 00");
/// Makes slot 0 point to slot 5, which holds 42.
const STORE_SLOTS: [u8; 9] = hex!("60055f55 602a600555");

struct Stage {
    world: World,
    client: SimClient,
    endpoint: Endpoint,
    parp: RootProvider,
    /// A funded key that the client does not use.
    user: Key,
    store: Address,
}

impl Stage {
    async fn new(nodes: usize, configure: impl FnOnce(&mut Config)) -> Result<Self> {
        Self::on(World::running(&Recorder::new("wallet", 0), nodes, 0).await?, configure).await
    }

    /// For a test that needs KZG, as this request does. anvil loads the setup at its first use, and answers nobody
    /// meanwhile. On a busy machine nodes would take that for an outage, so they start afterwards.
    async fn after_loading_kzg(nodes: usize, method: &'static str, params: Value) -> Result<Self> {
        let mut world = World::staked(&Recorder::new("wallet", 0), nodes, 0).await?;
        let load = || async {
            match world.testbed.backend.request::<Value>(method, params.clone()).await {
                Err(BackendError::Unreachable(_)) => Ok(None),
                Err(BackendError::Refused { message, .. }) if says_already_known(&message) => Ok(Some(())),
                outcome => Ok(outcome.map(|_| Some(()))?),
            }
        };
        until("anvil has loaded its KZG setup", load).await?;
        world.start_nodes().await?;
        Self::on(world, |_| {}).await
    }

    async fn on(world: World, configure: impl FnOnce(&mut Config)) -> Result<Self> {
        let user = world.testbed.wallet(1000, ETHER).await?;
        let store = deploy(&world, &STORE_SLOTS, &STORE).await?;
        let client = world.bonded_client(|config| {
            config.channels = world.nodes.len();
            configure(config);
        });
        let client = client.await?;
        client.until_synced().await?;
        let endpoint = client.get()?.serve(EndpointConfig::default()).await?;
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let parp = ProviderBuilder::default().connect_reqwest(http, format!("http://{}", endpoint.address()).parse()?);
        Ok(Self { world, client, endpoint, parp, user, store })
    }

    async fn ask(&self, method: &'static str, params: Value) -> Result<Value> {
        self.parp
            .raw_request(method.into(), &params)
            .await
            .with_context(|| format!("{method} {:.300}", params.to_string()))
    }

    /// The code, message and data of the error that a request must end in.
    async fn refusal(&self, method: &'static str, params: Value) -> Result<(i64, String, Option<Bytes>)> {
        let error = self.parp.raw_request::<_, Value>(method.into(), &params).await.err();
        let error = error.as_ref().and_then(|error| error.as_error_resp());
        let error = error.with_context(|| format!("{method} {params} is not refused"))?;
        Ok((error.code, error.message.to_string(), error.as_revert_data()))
    }

    async fn anvil(&self, method: &'static str, params: Value) -> Result<Value> {
        self.world.testbed.backend.request(method, params).await.with_context(|| format!("{method} on anvil"))
    }

    /// The answer, which must be anvil's too.
    async fn same(&self, method: &'static str, params: Value) -> Result<Value> {
        let ours = self.ask(method, params.clone()).await?;
        let truth = self.anvil(method, params.clone()).await?;
        let difference = difference(&ours, &truth);
        ensure!(difference.is_none(), "{method} {params}: {}", difference.unwrap_or_default());
        Ok(ours)
    }

    /// How many paid requests have been answered.
    fn round_trips(&self) -> Result<u64> {
        Ok(self.client.status()?.verdicts.valid)
    }

    /// The user's call that has the store log `topic`.
    fn transaction(&self, nonce: u64, topic: u64) -> TxEip1559 {
        TxEip1559 {
            chain_id: self.world.testbed.network.chain.id,
            nonce,
            gas_limit: 200_000,
            max_fee_per_gas: 20 * GWEI,
            max_priority_fee_per_gas: GWEI,
            to: self.store.into(),
            input: word(topic).into(),
            ..TxEip1559::default()
        }
    }

    fn signed<T: SignableTransaction<Signature>>(&self, transaction: T) -> Bytes
    where
        TxEnvelope: From<alloy_consensus::Signed<T>>,
    {
        TxEnvelope::from(self.user.sign_transaction(transaction)).encoded_2718().into()
    }

    /// Has the store log `topic` in a new block, without the client's help.
    async fn emit(&self, topic: u64) -> Result<()> {
        self.world.testbed.sender(&self.user).send(Some(self.store), 0, word(topic).to_vec().into()).await?;
        Ok(())
    }

    async fn mine(&self) -> Result<()> {
        self.world.command("evm_mine", json!([])).await?;
        self.client.until_synced().await
    }
}

/// Runs `setup`, and leaves `code` at a new address.
async fn deploy(world: &World, setup: &[u8], code: &[u8]) -> Result<Address> {
    let (length, start) = (u8::try_from(code.len())?, u8::try_from(setup.len() + 9)?);
    let copy_and_return = [0x60, length, 0x80, 0x60, start, 0x5f, 0x39, 0x5f, 0xf3];
    let mined = world.testbed.funder.send(None, 0, [setup, &copy_and_return, code].concat().into()).await?;
    mined.contract.context("nothing was deployed")
}

fn word(number: u64) -> B256 {
    U256::from(number).into()
}

fn number(quantity: &Value) -> Result<u64> {
    Ok(serde_json::from_value::<U256>(quantity.clone())?.saturating_to())
}
