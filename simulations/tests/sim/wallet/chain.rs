//! Blocks, transactions, receipts, logs, state and fees.

use alloy_consensus::{TxEip1559, TxEip2930, TxEip4844, TxEip4844WithSidecar, TxEip7702, TxLegacy};
use alloy_eips::Encodable2718;
use alloy_eips::eip2930::{AccessList, AccessListItem};
use alloy_eips::eip4844::{Blob, Bytes48, kzg_to_versioned_hash};
use alloy_eips::eip7594::{BlobTransactionSidecarEip7594, CELLS_PER_EXT_BLOB};
use alloy_eips::eip7702::{Authorization, SignedAuthorization};
use alloy_primitives::{Address, B256, Bytes, Signature, TxKind, U64, U256, keccak256};
use anyhow::{Context, Result};
use parp_core::internals::key::seeded_key;
use parp_core::key::Key;
use parp_core::units::GWEI;
use parp_sim::anvil::funded_key;
use serde_json::{Value, json};

use super::{Stage, number, word};

/// A new account's delegation to the store.
fn delegation(stage: &Stage, key: &Key) -> SignedAuthorization {
    let authorization = Authorization { chain_id: U256::ZERO, address: stage.store, nonce: 0 };
    let signature = Signature::from_erc2098(&key.sign(authorization.signature_hash()).0);
    authorization.into_signed(signature)
}

/// The user's call of the store, in a transaction that also delegates `key`'s account to it.
pub(super) fn delegating(stage: &Stage, nonce: u64, key: &Key) -> Bytes {
    let plain = stage.transaction(nonce, 4);
    stage.signed(TxEip7702 {
        chain_id: plain.chain_id,
        nonce,
        gas_limit: plain.gas_limit,
        max_fee_per_gas: plain.max_fee_per_gas,
        max_priority_fee_per_gas: 4 * GWEI,
        to: stage.store,
        input: plain.input,
        authorization_list: vec![delegation(stage, key)],
        ..TxEip7702::default()
    })
}

/// The same call with a blob of zeros, whose commitment and proofs are all the point at infinity.
fn with_blob(key: &Key, plain: TxEip1559) -> Bytes {
    let infinity = Bytes48::right_padding_from(&[0xc0]);
    let tx = TxEip4844 {
        chain_id: plain.chain_id,
        nonce: plain.nonce,
        gas_limit: plain.gas_limit,
        max_fee_per_gas: plain.max_fee_per_gas,
        max_priority_fee_per_gas: 3 * GWEI,
        to: plain.to.into_to().unwrap_or_default(),
        input: plain.input,
        blob_versioned_hashes: vec![kzg_to_versioned_hash(infinity.as_slice())],
        max_fee_per_blob_gas: GWEI,
        ..TxEip4844::default()
    };
    let sidecar =
        BlobTransactionSidecarEip7594::new(vec![Blob::ZERO], vec![infinity], vec![infinity; CELLS_PER_EXT_BLOB]);
    key.sign_transaction(TxEip4844WithSidecar { tx, sidecar }).encoded_2718().into()
}

/// Types 0 to 4 with their type as nonce and topic, then a deployment, and one that runs out of gas.
fn transactions(stage: &Stage) -> [Bytes; 7] {
    let chain_id = stage.world.testbed.network.chain.id;
    let to = stage.store.into();
    let gas_limit = 200_000;
    let gas_price = 5 * GWEI;
    let value = U256::from(7);
    let access_list = AccessList(vec![AccessListItem { address: stage.store, storage_keys: vec![word(1)] }]);
    [
        stage.signed(TxLegacy {
            chain_id: Some(chain_id),
            nonce: 0,
            gas_price,
            gas_limit,
            to,
            value,
            input: word(0).into(),
        }),
        stage.signed(TxEip2930 {
            chain_id,
            nonce: 1,
            gas_price,
            gas_limit,
            to,
            value,
            access_list,
            input: word(1).into(),
        }),
        stage.signed(stage.transaction(2, 2)),
        with_blob(&stage.user, stage.transaction(3, 3)),
        delegating(stage, 4, &seeded_key(b"delegator")),
        stage.signed(TxEip1559 { to: TxKind::Create, ..stage.transaction(5, 0) }),
        stage.signed(TxEip1559 { gas_limit: 22_000, ..stage.transaction(6, 6) }),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_of_every_type_read_as_on_anvil_by_every_route() -> Result<()> {
    let never_due = TxEip1559 {
        chain_id: 31337,
        nonce: 1000,
        gas_limit: 21_000,
        max_fee_per_gas: 20 * GWEI,
        ..TxEip1559::default()
    };
    let stage =
        Stage::after_loading_kzg(2, "eth_sendRawTransaction", json!([with_blob(&funded_key(), never_due)])).await?;
    let user = stage.user.address();
    stage.world.command("evm_setAutomine", json!([false])).await?;
    let mut hashes = Vec::new();
    for raw in transactions(&stage) {
        let hash = stage.ask("eth_sendRawTransaction", json!([raw])).await?;
        let pending = stage.ask("eth_getTransactionByHash", json!([hash])).await?;
        assert_eq!((&pending["hash"], &pending["blockHash"]), (&hash, &Value::Null));
        assert_eq!(stage.ask("eth_getTransactionReceipt", json!([hash])).await?, Value::Null);
        hashes.push(hash);
    }
    assert_eq!(stage.same("eth_getTransactionCount", json!([user, "pending"])).await?, "0x7");
    assert_eq!(stage.same("eth_getTransactionCount", json!([user, "latest"])).await?, "0x0");
    stage.mine().await?;

    let block = stage.same("eth_getBlockByNumber", json!(["latest", false])).await?;
    let (height, hash) = (&block["number"], &block["hash"]);
    assert_eq!(block["transactions"], json!(hashes));
    // Before the whole lists are in the cache, so that single items are proven.
    for (index, transaction) in hashes.iter().enumerate().rev() {
        let receipt = stage.same("eth_getTransactionReceipt", json!([transaction])).await?;
        assert_eq!(number(&receipt["type"])?, [0, 1, 2, 3, 4, 2, 2][index]);
        assert_eq!((receipt["contractAddress"].is_string(), receipt["status"] == "0x0"), (index == 5, index == 6));
        stage.same("eth_getTransactionByHash", json!([transaction])).await?;
    }
    for index in (0..=hashes.len()).map(U64::from) {
        stage.same("eth_getTransactionByBlockNumberAndIndex", json!([height, index])).await?;
        stage.same("eth_getTransactionByBlockHashAndIndex", json!([hash, index])).await?;
    }
    let store = stage.store;
    let emitted = json!([[word(1), word(3)]]);
    for (method, params) in [
        ("eth_getBlockByNumber", json!([height, true])),
        ("eth_getBlockByNumber", json!(["earliest", true])),
        ("eth_getBlockByNumber", json!(["0xffffff", true])),
        ("eth_getBlockByHash", json!([hash, true])),
        ("eth_getBlockByHash", json!([word(1), false])),
        ("eth_getBlockReceipts", json!([height])),
        ("eth_getBlockReceipts", json!([hash])),
        ("eth_getBlockTransactionCountByNumber", json!([height])),
        ("eth_getBlockTransactionCountByHash", json!([hash])),
        ("eth_getUncleCountByBlockNumber", json!([height])),
        ("eth_getUncleCountByBlockHash", json!([hash])),
        ("eth_getUncleByBlockNumberAndIndex", json!([height, "0x0"])),
        ("eth_getUncleByBlockHashAndIndex", json!([hash, "0x0"])),
        ("eth_getTransactionByHash", json!([word(1)])),
        ("eth_getTransactionReceipt", json!([word(1)])),
        ("eth_getLogs", json!([{ "fromBlock": "earliest" }])),
        ("eth_getLogs", json!([{ "blockHash": hash, "address": [store, user] }])),
        ("eth_getLogs", json!([{ "fromBlock": "0x1", "address": user }])),
        ("eth_blockNumber", json!([])),
        ("eth_blobBaseFee", json!([])),
        ("eth_chainId", json!([])),
        ("eth_syncing", json!([])),
        ("net_version", json!([])),
        ("net_listening", json!([])),
    ] {
        stage.same(method, params).await?;
    }
    let logs = stage.same("eth_getLogs", json!([{ "address": store, "topics": emitted }])).await?;
    assert_eq!(logs.as_array().map(Vec::len), Some(2));
    fees_follow_from_the_blocks(&stage).await?;
    assert_eq!(stage.ask("eth_accounts", json!([])).await?, json!([]));
    assert_eq!(stage.ask("web3_clientVersion", json!([])).await?, concat!("parp/v", env!("CARGO_PKG_VERSION")));

    let (code, message, _) =
        stage.refusal("eth_sendRawTransaction", json!([stage.signed(stage.transaction(0, 9))])).await?;
    assert_eq!((code, message.as_str()), (-32000, "nonce too low"));
    Ok(())
}

/// A suggested tip is each client's own choice, so it is checked against what the newest blocks paid.
async fn fees_follow_from_the_blocks(stage: &Stage) -> Result<()> {
    let params = json!(["0x2", "latest", [0, 50, 100]]);
    let ours = stage.ask("eth_feeHistory", params.clone()).await?;
    let truth = stage.anvil("eth_feeHistory", params).await?;
    for field in ["oldestBlock", "baseFeePerGas", "gasUsedRatio", "reward", "baseFeePerBlobGas"] {
        assert_eq!(ours[field], truth[field], "{field}");
    }
    let base_fee = stage.ask("eth_baseFee", json!([])).await?;
    assert_eq!(base_fee, truth["baseFeePerGas"][2]);
    let tip = number(&stage.ask("eth_maxPriorityFeePerGas", json!([])).await?)?;
    assert!((GWEI..=5 * GWEI).contains(&tip.into()), "{tip}");
    assert_eq!(number(&stage.ask("eth_gasPrice", json!([])).await?)?, number(&base_fee)? + tip);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn state_reads_as_on_anvil_however_its_block_is_named() -> Result<()> {
    let stage = Stage::new(1, |_| {}).await?;
    let user = stage.user.address();
    let store = stage.store;
    let nobody = Address::from_word(keccak256("nobody"));
    stage.emit(8).await?;
    let old = stage.anvil("eth_getBlockByNumber", json!(["latest", false])).await?;
    stage.emit(9).await?;
    stage.client.until_synced().await?;

    let (height, hash) = (&old["number"], &old["hash"]);
    let older = [json!(height), json!(hash), json!({ "blockNumber": height }), json!({ "blockHash": hash })];
    for (block, stored) in
        older.map(|block| (block, 8)).into_iter().chain([(json!("latest"), 9), (json!("pending"), 9)])
    {
        assert_eq!(stage.same("eth_getStorageAt", json!([store, "0x1", block])).await?, json!(word(stored)));
        for account in [user, store, nobody] {
            for method in ["eth_getBalance", "eth_getTransactionCount", "eth_getCode"] {
                stage.same(method, json!([account, block])).await?;
            }
            stage.same("eth_getStorageAt", json!([account, B256::repeat_byte(7), block])).await?;
        }
    }
    for block in [height, &json!("latest")] {
        stage.same("eth_getProof", json!([store, [word(1), word(5), word(6)], block])).await?;
        stage.same("eth_getProof", json!([user, [], block])).await?;
    }

    // anvil wants the block named.
    for (method, params) in [
        ("eth_getBalance", vec![json!(user)]),
        ("eth_getTransactionCount", vec![json!(user)]),
        ("eth_getCode", vec![json!(store)]),
        ("eth_getStorageAt", vec![json!(store), json!("0x1")]),
        ("eth_getProof", vec![json!(store), json!([word(1)])]),
        ("eth_call", vec![json!({ "to": store })]),
    ] {
        let named = stage.same(method, json!([&params[..], &[json!("latest")]].concat())).await?;
        assert_eq!(stage.ask(method, json!(params)).await?, named, "{method}");
    }
    let values = stage.ask("eth_getStorageValues", json!([{ store.to_string(): ["0x5", "0x1"] }])).await?;
    assert_eq!(values[format!("{store:#x}")], json!([word(42), word(9)]));

    // The network file sets these depths, and anvil has its own.
    let head = stage.client.status()?.head.context("there is no head")?.number;
    for (tag, height) in [("safe", head - 2), ("finalized", head.saturating_sub(12))] {
        let truth = stage.anvil("eth_getBlockByNumber", json!([U64::from(height), false])).await?;
        assert_eq!(stage.ask("eth_getBlockByNumber", json!([tag, false])).await?["hash"], truth["hash"]);
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_daily_limit_stops_paid_reads_and_outlasts_a_crash() -> Result<()> {
    let mut stage = Stage::new(1, |config| config.daily_limit_wei = 3 * GWEI).await?;
    let read = |account: u8| json!([Address::repeat_byte(account), "latest"]);
    for account in 1..=3 {
        stage.same("eth_getBalance", read(account)).await?;
    }
    let (code, message, _) = stage.refusal("eth_getBalance", read(4)).await?;
    assert!(code == -32000 && message.contains("limit of 3 gwei") && message.contains("--daily-limit"), "{message}");
    stage.same("eth_getBalance", read(1)).await?;
    stage.same("eth_blockNumber", json!([])).await?;
    assert_eq!((stage.round_trips()?, stage.client.status()?.spent_today), (3, 3 * GWEI));

    drop((stage.endpoint, stage.parp));
    stage.client.crash();
    stage.client.start().await?;
    stage.client.until_bonded().await?;
    let error = stage.client.call("eth_getBalance", read(5)).await.err().context("the limit was forgotten")?;
    assert!(format!("{error:#}").contains("limit of 3 gwei"), "{error:#}");
    Ok(())
}
