//! Simulations, traces and the heaviest calls give geth's own results, in few paid requests.

mod heavy;
mod programs;
mod simulation;
mod traces;

use alloy_primitives::{Address, Bytes};
use alloy_provider::{Provider, ProviderBuilder, RootProvider};
use anyhow::{Context, Result, ensure};
use parp_core::key::Key;
use parp_core::units::ETHER;
use parp_sim::geth::Era;
use parp_sim::world::{SimClient, World, difference};
use serde_json::{Value, json};

struct Stage {
    world: World,
    client: SimClient,
    geth: RootProvider,
    user: Key,
}

impl Stage {
    async fn new(era: Era) -> Result<Option<Self>> {
        let Some(world) = super::world(era, 1).await? else { return Ok(None) };
        let user = world.testbed.wallet(9, 100 * ETHER).await?;
        let client = world.bonded_client(|config| config.channels = 1).await?;
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let geth = ProviderBuilder::default().connect_reqwest(http, world.geth()?.url().parse()?);
        Ok(Some(Self { world, client, geth, user }))
    }

    /// Leaves `code` at a new address, with 5 wei and a 7 in slot 0.
    async fn deploy(&self, code: &[u8]) -> Result<Address> {
        let copy_and_return =
            [0x60, 7, 0x5f, 0x55, 0x60, u8::try_from(code.len())?, 0x80, 0x60, 13, 0x5f, 0x39, 0x5f, 0xf3];
        let input = Bytes::from([&copy_and_return, code].concat());
        self.world.testbed.funder.send(None, 5, input.into()).await?.contract.context("nothing was deployed")
    }

    async fn geth(&self, method: &'static str, params: &Value) -> Result<Value> {
        self.geth.raw_request(method.into(), params).await.with_context(|| format!("{method} {params}"))
    }

    /// The client's answer, and how many paid requests it took.
    async fn ask(&self, method: &'static str, params: &Value) -> Result<(Value, u64)> {
        let before = self.client.status()?.verdicts.valid;
        let answer = self.client.call(method, params.clone()).await.with_context(|| params.to_string())?;
        Ok((answer, self.client.status()?.verdicts.valid - before))
    }

    /// How many paid requests it took to give geth's answer.
    async fn same(&self, method: &'static str, params: Value) -> Result<u64> {
        let (ours, requests) = self.ask(method, &params).await?;
        equal(&ours, &self.geth(method, &params).await?).with_context(|| format!("{method} {params}"))?;
        Ok(requests)
    }
}

fn equal(ours: &Value, geths: &Value) -> Result<()> {
    let lacking = difference(ours, geths).map(|difference| format!("ours{difference}"));
    let place = lacking.or_else(|| difference(geths, ours).map(|difference| format!("geth's{difference}")));
    ensure!(ours == geths, "{}\nours:   {ours}\ngeth's: {geths}", place.unwrap_or_default());
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_forks_are_geths_before_and_after_amsterdam() -> Result<()> {
    let Some(stage) = Stage::new(Era::Osaka).await? else { return Ok(()) };
    stage.same("eth_config", json!([])).await?;
    stage.world.geth()?.enter_amsterdam().await?;
    stage.client.until_synced().await?;
    stage.same("eth_config", json!([])).await.map(drop)
}
