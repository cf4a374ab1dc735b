//! Recorded mainnet answers, given again from their raw bytes. `PARP_VECTORS` names the folder that has them.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use alloy_consensus::{EMPTY_ROOT_HASH, Receipt, ReceiptEnvelope, TxType};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U256, address};
use alloy_rlp::{Decodable, PayloadView};
use alloy_rpc_types_eth::{Block, EIP1186AccountProofResponse, TransactionReceipt};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::chain::{Activation, Chain, Fork};
use parp_core::internals::digest::Deployment;
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::trie::Node;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::fake::{Contents, World, hex};

const USDC: Address = address!("a0b86991c6218b36c1d19d4a2e9eb0ce3606eb48");
const WETH: Address = address!("c02aaa39b223fe8d0a0e5c4f27ead9083c756cc2");

fn vectors() -> Option<PathBuf> {
    let named = std::env::var_os("PARP_VECTORS").map(PathBuf::from);
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folder = root.join(named.as_deref().unwrap_or(Path::new("../shared/vectors")));
    if named.is_none() && !folder.is_dir() {
        // Not `eprintln!`, which the harness hides when a test passes.
        writeln!(std::io::stderr(), "SKIPPED {}: set PARP_VECTORS", std::thread::current().name()?).unwrap();
        return None;
    }
    Some(folder)
}

/// The files of a folder whose names begin so.
fn files(folder: &Path, prefix: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix)).map(|entry| entry.path()).collect()
}

/// A file's JSON, or the result in it if it is a whole response.
fn load(path: &Path) -> Value {
    let value: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    value.get("result").cloned().unwrap_or(value)
}

fn typed<T: DeserializeOwned>(value: &Value) -> T {
    T::deserialize(value).unwrap()
}

fn mainnet() -> World {
    let times = [(Fork::Shanghai, 1_681_338_455), (Fork::Cancun, 1_710_338_135), (Fork::Prague, 1_746_612_311)];
    let forks = times.map(|(fork, time)| Activation { fork, block: 0, time, blobs: None });
    World::of(Chain::new(1, forks.into()))
}

/// Asserts that `ours` has every field of the record, with the same value.
fn assert_covers(ours: &Value, recorded: &Value, at: &str) {
    match recorded {
        // The total difficulty has no proof, and the author is one client's name for the miner.
        Value::Object(fields) => fields
            .iter()
            .filter(|(name, _)| !matches!(name.as_str(), "totalDifficulty" | "author"))
            .for_each(|(name, field)| assert_covers(&ours[name], field, &format!("{at}.{name}"))),
        Value::Array(items) => {
            assert_eq!(ours.as_array().map(Vec::len), Some(items.len()), "{at}");
            items
                .iter()
                .enumerate()
                .for_each(|(index, item)| assert_covers(&ours[index], item, &format!("{at}[{index}]")));
        }
        _ => assert_eq!(ours, recorded, "{at}"),
    }
}

fn items(mut list: &[u8]) -> Vec<&[u8]> {
    let Ok(PayloadView::List(items)) = alloy_rlp::Header::decode_raw(&mut list) else { panic!("not a list") };
    items
}

#[tokio::test]
async fn blocks_of_every_fork_read_as_recorded() {
    let Some(folder) = vectors() else { return };
    let paths = files(&folder.join("nimbus"), "").into_iter().filter(|path| path.extension() == Some("json".as_ref()));
    let (mut blocks, mut transactions) = (0, 0);
    for recorded in paths.map(|path| load(&path)).filter(|value| value["transactions"].is_array()) {
        let world = mainnet();
        let block = typed::<Block>(&recorded);
        let contents = Contents {
            transactions: block.transactions.txns().map(|each| each.inner.encoded_2718().into()).collect(),
            withdrawals: block.withdrawals.iter().flatten().map(|each| alloy_rlp::encode(each).into()).collect(),
            ..Contents::default()
        };
        world.add(&Header::from_fields(&block.header.inner).unwrap(), contents);
        let name = hex(block.header.number);
        assert_covers(&world.get("eth_getBlockByHash", json!([block.header.hash, true])).await, &recorded, &name);
        blocks += 1;
        for (index, each) in recorded["transactions"].as_array().unwrap().iter().enumerate() {
            let ours = world.get("eth_getTransactionByBlockNumberAndIndex", json!([name, hex(index as u64)])).await;
            assert_covers(&ours, each, &format!("{name}[{index}]"));
            transactions += 1;
        }
    }
    assert_eq!((blocks, transactions), (22, 2977));
}

/// Asserts that a block's raw header gives all the fields of the record that are not about its body.
fn assert_header(recorded: &Value) {
    let header = Header::from_fields(&typed::<alloy_consensus::Header>(recorded)).unwrap();
    let mut fields = recorded.as_object().unwrap().clone();
    fields.retain(|name, _| !matches!(name.as_str(), "size" | "transactions" | "uncles" | "withdrawals"));
    assert_covers(&json!(crate::eth::decode::header(&header)), &fields.into(), &hex(header.number));
}

#[test]
fn blocks_that_were_recorded_without_their_transactions_give_their_headers() {
    let Some(folder) = vectors() else { return };
    let cases = files(&folder.join("colibri"), "eth_");
    let mut paths = Vec::from_iter(cases.iter().flat_map(|case| files(case, "eth_getBlockByNumber")));
    paths.push(folder.join("helios/tests/testdata/rpc/block.json"));
    assert_eq!(paths.len(), 12);
    paths.iter().for_each(|path| assert_header(&load(path)));
}

#[tokio::test]
async fn raw_blocks_give_receipts_that_add_up_to_their_headers() {
    let Some(folder) = vectors() else { return };
    let paths = files(&folder.join("portal-spec-tests/tests/mainnet/history/block_data"), "block-data");
    assert_eq!(paths.len(), 12);
    for path in paths {
        let text = fs::read_to_string(path).unwrap();
        let field =
            |name| text.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse::<Bytes>().unwrap();
        let header = Header::decode(&field("header:")).unwrap();
        let body = field("body:");
        let receipts = field("receipts:");
        let body = items(&body);
        let unwrapped = |item: &[u8]| Bytes::decode(&mut &*item).unwrap_or_else(|_| Bytes::copy_from_slice(item)).0;
        let with_bloom = |item: &[u8]| {
            let [mut kind, mut status, mut gas, mut logs] = items(item)[..] else { panic!("not a receipt") };
            let receipt = Receipt::<alloy_primitives::Log> {
                status: Decodable::decode(&mut status).unwrap(),
                cumulative_gas_used: u64::decode(&mut gas).unwrap(),
                logs: Vec::decode(&mut logs).unwrap(),
            };
            ReceiptEnvelope::from_typed(TxType::decode(&mut kind).unwrap(), receipt).encoded_2718().into()
        };
        let contents = Contents {
            transactions: items(body[0]).into_iter().map(unwrapped).collect(),
            ommers: body[1].to_vec().into(),
            withdrawals: body.get(2).map_or_else(Vec::new, |list| items(list).into_iter().map(unwrapped).collect()),
            receipts: items(&receipts).into_iter().map(with_bloom).collect(),
            ..Contents::default()
        };
        let world = mainnet();
        world.add(&header, contents);

        let block: Block = typed(&world.get("eth_getBlockByNumber", json!(["latest", true])).await);
        let payload_length = header.raw().len() + body.concat().len();
        assert_eq!(
            block.header.size,
            Some(U256::from(alloy_rlp::Header { list: true, payload_length }.length_with_payload()))
        );
        let ommer = world.get("eth_getUncleByBlockNumberAndIndex", json!(["latest", "0x0"])).await;
        assert_eq!(ommer["hash"], json!(block.uncles.first()));

        let receipts: Vec<TransactionReceipt> = typed(&world.get("eth_getBlockReceipts", json!(["latest"])).await);
        assert_eq!(receipts.iter().map(|receipt| receipt.gas_used).sum::<u64>(), header.gas_used);
        let blob_gas: u64 = receipts.iter().filter_map(|receipt| receipt.blob_gas_used).sum();
        assert_eq!(blob_gas, header.blob_gas_used.unwrap_or_default());
        assert!(receipts.iter().all(|receipt| receipt.blob_gas_used.is_some() == receipt.blob_gas_price.is_some()));
        let logs = Vec::from_iter(receipts.iter().flat_map(|receipt| receipt.logs()));
        assert_eq!(world.get("eth_getLogs", json!([{}])).await, json!(logs));
    }
}

/// The record has this block's receipts and not its transactions, so only what receipts prove is compared.
#[test]
fn gas_and_log_numbers_follow_from_the_receipts() {
    let Some(folder) = vectors() else { return };
    let folder = folder.join("helios/tests/testdata/rpc");
    let header = Header::from_fields(&typed::<Block>(&load(&folder.join("block.json"))).header.inner).unwrap();
    let recorded: Vec<TransactionReceipt> = typed(&load(&folder.join("receipts.json")));
    let raw = recorded.iter().map(|receipt| receipt.inner.clone().map_logs(|log| log.inner).encoded_2718().into());
    let raw = Vec::from_iter(raw);
    assert_eq!(parp_core::internals::trie::list_root(&raw), header.receipts_root);

    let key = super::fake::sender();
    let deployment = Deployment::new(1, Address::ZERO);
    let request = Request::sign(&deployment, &key, B256::ZERO, 1, header.hash(), vec![Call::Receipts]);
    let response = Response::sign(&deployment, &key, &request, 1, header.hash(), vec![Claim::of_list(raw.clone())]);
    let [plain, packed] = [response.encode(), response.encode_packed()].map(Result::unwrap);
    println!("{} bytes of receipts travel as {}", plain.len(), packed.len());
    assert!(plain.len() > 135_000 && packed.len() < 25_000);
    assert_eq!(Response::decode(packed, B256::ZERO), Ok(Ok(response)));

    let place =
        |log: &alloy_rpc_types_eth::Log| (log.inner.clone(), log.block_hash, log.transaction_index, log.log_index);
    for (outcome, recorded) in crate::eth::decode::outcomes(&raw).map(Result::unwrap).zip(&recorded) {
        assert_eq!(outcome.gas_used, recorded.gas_used);
        assert!(outcome.logs(&header, |_| true).iter().map(place).eq(recorded.logs().iter().map(place)));
        assert!(
            recorded.blob_gas_used.is_none()
                || recorded.blob_gas_price == crate::eth::decode::blob_fee(mainnet().eth.reader.chain(), &header)
        );
    }
}

/// A chain whose head is this block, with all the proofs that were recorded at it.
fn state_at(folder: &Path, number: u64, code: Vec<bytes::Bytes>) -> World {
    let all = load(&folder.join("mainnet-proofs.json"));
    let entries = Vec::from_iter(all.as_array().unwrap().iter().filter(|entry| entry["blockNumber"] == number));
    let mut nodes = Vec::<Bytes>::new();
    for entry in &entries {
        let slots = entry["storageProof"].as_array().unwrap().iter().map(|slot| &slot["proof"]);
        nodes.extend(slots.chain([&entry["accountProof"]]).flat_map(typed::<Vec<Bytes>>));
    }
    let state = std::sync::Arc::new(nodes.into_iter().map(Node::new).collect());
    let world = mainnet();
    world.add(
        &Header::decode(&typed::<Bytes>(&entries[0]["headerRlp"])).unwrap(),
        Contents { state, code, ..Contents::default() },
    );
    world
}

#[tokio::test]
async fn every_recorded_proof_is_given_again() {
    let Some(folder) = vectors() else { return };
    let all: Vec<Value> = typed(&load(&folder.join("mainnet-proofs.json")));
    assert_eq!(all.len(), 29);
    for entry in all {
        let slots: Vec<Value> = typed(&entry["storageProof"]);
        let params = json!([entry["address"], Vec::from_iter(slots.iter().map(|slot| &slot["key"]))]);
        let ours = state_at(&folder, typed(&entry["blockNumber"]), Vec::new()).get("eth_getProof", params).await;
        let (ours, mut recorded): (EIP1186AccountProofResponse, EIP1186AccountProofResponse) =
            (typed(&ours), typed(&entry));
        if entry["exists"] == false {
            (recorded.code_hash, recorded.storage_hash) = (KECCAK256_EMPTY, EMPTY_ROOT_HASH);
        }
        assert_eq!(ours, recorded);
    }
}

#[tokio::test]
async fn calls_through_a_proxy_give_their_recorded_results() {
    let Some(folder) = vectors() else { return };
    let colibri = folder.join("colibri");
    let code =
        Vec::from_iter(files(&colibri.join("eth_call1"), "code_").iter().map(|path| fs::read(path).unwrap().into()));
    let case = load(&colibri.join("eth_call_electra/test.json"));
    let recorded = |name| load(&files(&colibri.join(name), "eth_call_")[0]);
    // The records have no proof of the zero address, so the token calls itself.
    let request = json!([{ "from": USDC, "to": USDC, "data": case["params"][0]["data"] }, "latest"]);
    let cases = [
        (22_196_273, recorded("eth_call1")),
        (22_196_300, recorded("eth_call3")),
        (22_432_262, case["expected_result"].clone()),
    ];
    for (number, result) in cases {
        assert_eq!(state_at(&folder, number, code.clone()).get("eth_call", request.clone()).await, result, "{number}");
    }
}

#[tokio::test]
async fn a_deposit_of_ether_runs_on_the_recorded_state() {
    let Some(folder) = vectors() else { return };
    let code = files(&folder.join("colibri/simulate_weth"), "code_")
        .iter()
        .map(|path| fs::read(path).unwrap().into())
        .collect();
    let world = state_at(&folder, 23_663_488, code);
    let request = json!([{ "from": "0x3610bad33aac567d2c5fb03e47eec5c2172fd42a", "to": WETH, "value": "0x1", "data": "0xd0e30db0" }]);
    let result = world.get("eth_createAccessList", request).await;
    let key = result["accessList"][0]["storageKeys"][0].as_str().unwrap();
    assert!(key.starts_with("0x0242ace4aee0b852") && result["error"].is_null(), "{result}");
}
