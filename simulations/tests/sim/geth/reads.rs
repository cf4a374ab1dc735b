//! A wallet gets geth's own answers on both sides of the fork.

use alloy_consensus::{TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, Bytes, U64, U256, hex};
use anyhow::{Context, Result, ensure};
use parp_core::internals::chain::Fork;
use parp_core::key::Key;
use parp_core::units::{ETHER, GWEI};
use parp_node::internals::BackendReads;
use parp_sim::geth::Era;
use parp_sim::world::{SimClient, World, until};
use serde_json::{Value, json};

/// `mstore(0, slotnum()); return(0, 32)`
const SLOTNUM: &str = "0x4b5f5260205ff3";
/// Deploys `sstore(calldataload(0), 1); pop(balance(0xb0b))`.
const WRITER: [u8; 19] = hex!("69 60015f3555 610b0b3150 5f52 600a 6016 f3 00");
/// Reverts unless it has more gas to execute with than EIP-7825 gives a transaction.
const GLUTTON: &str = "0x5a630100000010600d575f5ffd5b00";

struct Stage {
    world: World,
    client: SimClient,
    user: Key,
    writer: Address,
}

impl Stage {
    async fn same(&self, method: &'static str, params: Value) -> Result<()> {
        let is_same = self.client.read(method, params.clone()).await?;
        ensure!(is_same, "{:?}", self.world.observations.lock().last_fault());
        Ok(())
    }

    /// Both refuse, or both give one answer.
    async fn same_or_refused(&self, method: &'static str, params: Value) -> Result<bool> {
        if self.world.testbed.backend.request::<Value>(method, params.clone()).await.is_ok() {
            return self.same(method, params).await.map(|()| true);
        }
        ensure!(self.client.call(method, params.clone()).await.is_err(), "geth refuses {method} {params}");
        Ok(false)
    }

    /// The client's estimate, which must be within 2% of geth's.
    async fn estimate(&self, request: Value) -> Result<u64> {
        let ours = serde_json::from_value::<U64>(self.client.call("eth_estimateGas", request.clone()).await?)?.to();
        let theirs = self.world.testbed.backend.request::<U64>("eth_estimateGas", request.clone()).await?.to::<u64>();
        ensure!(theirs.abs_diff(ours) * 50 <= theirs, "{ours} gas to {}, where geth says {theirs}", request[0]["to"]);
        Ok(ours)
    }

    /// Estimates and sends each kind of transaction through the client, all in one block and each with its own tip.
    async fn use_a_wallet(&self, round: u8) -> Result<()> {
        let from = self.user.address();
        let chain = &self.world.testbed.backend;
        let transactions: [(Option<Address>, u8, Bytes); 6] = [
            (Some(Address::repeat_byte(0x70 + round)), 1, Bytes::new()),
            (Some(self.world.testbed.funder.address()), 1, Bytes::new()),
            (Some(from), 0, Bytes::new()),
            (Some(self.writer), 0, vec![round + 1; 32].into()),
            (Some(from), 0, vec![0xab; 30_000].into()),
            (None, 0, hex!("6150005ff3").into()),
        ];
        self.client.until_synced().await?;
        self.world.hold_blocks().await?;
        let first: U64 = chain.request("eth_getTransactionCount", json!([from, "latest"])).await?;
        let mut hashes = Vec::new();
        for (nonce, (to, value, input)) in (first.to::<u64>()..).zip(transactions) {
            let request = json!([{ "from": from, "to": to, "value": U64::from(value), "data": input }, "latest"]);
            let ours = self.estimate(request.clone()).await?;
            if to.is_some() {
                self.same("eth_createAccessList", request).await?;
            }
            let transaction = TxEip1559 {
                chain_id: self.world.testbed.network.chain.id,
                nonce,
                gas_limit: ours,
                max_fee_per_gas: 20 * GWEI,
                max_priority_fee_per_gas: u128::from(nonce % 7 + 1) * GWEI,
                to: to.into(),
                value: U256::from(value),
                input,
                ..TxEip1559::default()
            };
            let raw = Bytes::from(TxEnvelope::from(self.user.sign_transaction(transaction)).encoded_2718());
            hashes.push(self.client.call("eth_sendRawTransaction", json!([raw])).await?);
        }
        self.world.release_blocks().await?;
        for hash in hashes {
            let receipt = || async {
                Ok(Some(self.client.call("eth_getTransactionReceipt", json!([hash])).await?).filter(Value::is_object))
            };
            assert_eq!(until("it is mined", receipt).await?["status"], "0x1");
            self.same("eth_getTransactionReceipt", json!([hash])).await?;
        }
        self.client.until_synced().await?;
        self.same("eth_getBlockByNumber", json!(["latest", true])).await?;
        self.same("eth_getBlockReceipts", json!(["latest"])).await?;
        self.same("eth_getLogs", json!([{ "fromBlock": "0x1" }])).await?;
        self.same("eth_feeHistory", json!(["0x2", "latest", [0, 10, 50, 90, 100]])).await?;
        // The address that this sender's first nonce would create has code already.
        let deployment = json!([{ "from": self.world.testbed.funder.address(), "data": "0x60016000f3" }, "latest"]);
        self.estimate(deployment).await?;
        self.same("eth_call", json!([{ "data": GLUTTON }, "latest"])).await?;
        ensure!(!self.same_or_refused("eth_estimateGas", json!([{ "data": GLUTTON }, "latest"])).await?);
        Ok(())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wallet_gets_geths_answers_across_the_fork_with_no_restart() -> Result<()> {
    let Some(world) = super::world(Era::Osaka, 2).await? else { return Ok(()) };
    let forks = &world.testbed.network.chain.forks;
    let fork_time = forks.iter().find(|entry| entry.fork == Fork::Amsterdam).context("it has no date")?.time;
    let user = world.testbed.wallet(9, 10 * ETHER).await?;
    let writer = world.testbed.funder.send(None, 0, WRITER.to_vec().into()).await?.contract.context("no contract")?;
    let client = world.bonded_client(|config| config.channels = 2).await?;
    // This one's file is from before the fork had a date.
    let undated = world.bonded_client(|config| {
        config.channels = 1;
        config.network.chain.forks.retain(|entry| entry.fork != Fork::Amsterdam);
    });
    let undated = undated.await?;
    let mut stage = Stage { world, client, user, writer };
    let slot_at = |block: &str, time: u64| json!([{ "data": SLOTNUM }, block, {}, { "time": U64::from(time) }]);

    stage.use_a_wallet(0).await?;
    assert!(!stage.same_or_refused("eth_call", slot_at("latest", fork_time - 1)).await?);
    assert!(stage.same_or_refused("eth_call", slot_at("latest", fork_time)).await?);

    stage.world.geth()?.enter_amsterdam().await?;
    stage.use_a_wallet(1).await?;
    stage.same("eth_call", json!([{ "data": SLOTNUM }, "latest"])).await?;
    assert!(!stage.same_or_refused("eth_call", json!([{ "data": SLOTNUM }, "0x2"])).await?);
    assert!(!stage.same_or_refused("eth_call", slot_at("latest", fork_time - 1)).await?);

    let mut dated = std::mem::replace(&mut stage.client, undated);
    stage.use_a_wallet(2).await?;
    tokio::try_join!(dated.retire(), stage.client.retire()).map(drop)
}
