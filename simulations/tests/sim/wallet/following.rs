//! Filters and subscriptions, while a node dies and the chain reorganises.

use alloy_primitives::U64;
use anyhow::{Context, Result, ensure};
use parp_sim::world::{PATIENCE, difference};
use serde_json::{Value, json};
use soketto::handshake::{Client, ServerResponse};
use tokio::net::TcpStream;
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

use super::{Stage, number};

/// A WebSocket with one subscription.
struct Subscription {
    _sender: soketto::Sender<Compat<TcpStream>>,
    receiver: soketto::Receiver<Compat<TcpStream>>,
}

impl Subscription {
    async fn new(stage: &Stage, params: Value) -> Result<Self> {
        let mut client = Client::new(TcpStream::connect(stage.endpoint.address()).await?.compat(), "localhost", "/");
        ensure!(matches!(client.handshake().await?, ServerResponse::Accepted { .. }), "the socket is refused");
        let (mut sender, receiver) = client.into_builder().finish();
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": "eth_subscribe", "params": params });
        sender.send_text(request.to_string()).await?;
        sender.flush().await?;
        let mut subscription = Self { _sender: sender, receiver };
        let reply = subscription.message().await?;
        ensure!(reply["result"].is_string(), "{reply}");
        Ok(subscription)
    }

    async fn message(&mut self) -> Result<Value> {
        let mut text = Vec::new();
        tokio::time::timeout(PATIENCE, self.receiver.receive_data(&mut text)).await.context("nothing came")??;
        Ok(serde_json::from_slice(&text)?)
    }

    async fn next(&mut self) -> Result<Value> {
        Ok(self.message().await?["params"]["result"].take())
    }
}

/// Both ways to follow the store's logs, and both ways to follow blocks.
struct Followers {
    log_filter: Value,
    block_filter: Value,
    logs: Subscription,
    heads: Subscription,
}

impl Followers {
    /// Each must tell of exactly the `removed` logs, and then of anvil's chain from block `from` on.
    async fn expect(&mut self, stage: &Stage, removed: &[Value], from: u64) -> Result<Vec<Value>> {
        stage.client.until_synced().await?;
        let filter = json!({ "address": stage.store, "fromBlock": U64::from(from) });
        let added: Vec<Value> = serde_json::from_value(stage.anvil("eth_getLogs", json!([filter])).await?)?;
        let mut expected = Vec::from_iter(removed.iter().rev().cloned());
        expected.iter_mut().for_each(|log| log["removed"] = true.into());
        expected.extend(added.clone());
        let polled = stage.ask("eth_getFilterChanges", json!([self.log_filter])).await?;
        assert_eq!(difference(&polled, &json!(expected)), None);
        for log in &expected {
            assert_eq!(difference(&self.logs.next().await?, log), None);
        }

        let mut hashes = Vec::new();
        for height in from..=number(&stage.anvil("eth_blockNumber", json!([])).await?)? {
            let hash = stage.anvil("eth_getBlockByNumber", json!([U64::from(height), false])).await?["hash"].take();
            assert_eq!(self.heads.next().await?["hash"], hash, "block {height}");
            hashes.push(hash);
        }
        assert_eq!(stage.ask("eth_getFilterChanges", json!([self.block_filter])).await?, json!(hashes));
        Ok(added)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_missed_or_repeated_across_a_failover_and_a_reorg() -> Result<()> {
    let mut stage = Stage::new(3, |_| {}).await?;
    let first = number(&stage.ask("eth_blockNumber", json!([])).await?)? + 1;
    let filter = json!({ "address": stage.store, "fromBlock": U64::from(first) });
    let mut followers = Followers {
        log_filter: stage.ask("eth_newFilter", json!([filter])).await?,
        block_filter: stage.ask("eth_newBlockFilter", json!([])).await?,
        logs: Subscription::new(&stage, json!(["logs", { "address": stage.store }])).await?,
        heads: Subscription::new(&stage, json!(["newHeads"])).await?,
    };
    stage.emit(1).await?;
    assert_eq!(followers.expect(&stage, &[], first).await?.len(), 1);

    let serving = stage.world.index_of(stage.client.busiest()?.node)?;
    stage.world.nodes[serving].crash();
    stage.emit(2).await?;
    stage.emit(3).await?;
    let doomed = followers.expect(&stage, &[], first + 1).await?;
    assert_eq!(doomed.len(), 2);

    // The new branch has another log in its second block.
    let other = stage.signed(stage.transaction(1, 4));
    stage.world.command("anvil_reorg", json!([2, [[other, 1]]])).await?;
    assert_eq!(followers.expect(&stage, &doomed, first + 1).await?.len(), 1);
    stage.emit(5).await?;
    assert_eq!(followers.expect(&stage, &[], first + 3).await?.len(), 1);

    let all = stage.ask("eth_getFilterLogs", json!([followers.log_filter])).await?;
    assert_eq!((all.as_array().map(Vec::len), &all), (Some(3), &stage.same("eth_getLogs", json!([filter])).await?));
    assert_eq!(stage.ask("eth_uninstallFilter", json!([followers.log_filter])).await?, true);
    assert_eq!(stage.refusal("eth_getFilterChanges", json!([followers.log_filter])).await?.0, -32000);
    Ok(())
}
