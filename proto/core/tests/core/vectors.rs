//! Recorded chain data, which is too large for the repository. `PARP_VECTORS` names its folder.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use alloy_primitives::{Address, B256, Bytes, U256};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::lookup::Account;
use parp_core::internals::response::Claim;
use parp_core::internals::trie::Node;
use serde_json::Value;

/// `None` without the folder. A file that is missing from the folder is a failure.
pub(crate) fn load(name: &str) -> Option<Value> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let named = std::env::var_os("PARP_VECTORS").map(PathBuf::from);
    let folder = root.join(named.as_deref().unwrap_or(Path::new("../shared/vectors")));
    if named.is_none() && !folder.is_dir() {
        // The harness would swallow `eprintln!` in a test that passes.
        let line = format!("SKIPPED {}: set PARP_VECTORS to a folder with {name}\n", std::thread::current().name()?);
        std::io::stderr().write_all(line.as_bytes()).unwrap();
        return None;
    }
    let path = folder.join(name);
    let bytes = std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    Some(serde_json::from_slice(&bytes).unwrap())
}

pub(crate) fn parse<T: FromStr<Err: std::fmt::Debug>>(value: &Value) -> T {
    value.as_str().unwrap().parse().unwrap()
}

pub(crate) fn nodes(proof: &Value) -> Vec<Node> {
    proof.as_array().unwrap().iter().map(|node| Node::new(parse::<Bytes>(node))).collect()
}

/// A call about a mainnet block, and the true claim for it.
pub(crate) struct Recorded {
    pub(crate) header: Header,
    pub(crate) call: Call,
    pub(crate) claim: Claim,
}

/// Every account and slot. The values come from the stated fields, and not from the proofs.
pub(crate) fn mainnet() -> Option<Vec<Recorded>> {
    let mut all = Vec::new();
    for entry in load("mainnet-proofs.json")?.as_array().unwrap() {
        let header = Header::decode(&parse::<Bytes>(&entry["headerRlp"])).unwrap();
        assert_eq!(header.hash(), parse::<B256>(&entry["blockHash"]));
        assert_eq!(header.number, entry["blockNumber"]);
        let (address, account_proof): (Address, _) = (parse(&entry["address"]), nodes(&entry["accountProof"]));
        let mut add = |call, of: &Value, value: Vec<u8>, proof| {
            let value = if of["exists"] == true { value.into() } else { Default::default() };
            all.push(Recorded { header: header.clone(), call, claim: Claim { value, proof, ..Claim::default() } });
        };
        let account = Account {
            nonce: parse::<U256>(&entry["nonce"]).to(),
            balance: parse(&entry["balance"]),
            storage_root: parse(&entry["storageHash"]),
            code_hash: parse(&entry["codeHash"]),
        };
        add(Call::Account(address), entry, alloy_rlp::encode(account), account_proof.clone());
        for slot in entry["storageProof"].as_array().unwrap() {
            let proof = [account_proof.clone(), nodes(&slot["proof"])].concat();
            add(
                Call::Storage(address, parse(&slot["key"])),
                slot,
                alloy_rlp::encode(parse::<U256>(&slot["value"])),
                proof,
            );
        }
    }
    assert_eq!(all.len(), 29 + 19);
    Some(all)
}

/// Keys that are absent. A slot's proof is put behind that of its account at the same block.
pub(crate) fn exclusions() -> Option<Vec<Recorded>> {
    let (mainnet, derived) = (mainnet()?, load("mainnet-exclusions-derived.json")?);
    let exclusion = |entry: &Value| {
        let mut at_block = mainnet.iter().filter(|recorded| recorded.header.number == entry["blockNumber"]);
        let (recorded, call, before) = if entry["trie"] == "state" {
            (at_block.next().unwrap(), Call::Account(parse(&entry["key"])), Vec::new())
        } else {
            let owner = parse(&entry["storageOf"]);
            let recorded = at_block.find(|recorded| recorded.call == Call::Account(owner)).unwrap();
            (recorded, Call::Storage(owner, parse(&entry["key"])), recorded.claim.proof.clone())
        };
        let claim = Claim { proof: [before, nodes(&entry["proof"])].concat(), ..Claim::default() };
        Recorded { header: recorded.header.clone(), call, claim }
    };
    let all: Vec<_> = derived.as_array().unwrap().iter().map(exclusion).collect();
    assert_eq!(all.len(), 6);
    Some(all)
}

pub(crate) fn everything() -> Option<Vec<Recorded>> {
    Some(mainnet()?.into_iter().chain(exclusions()?).collect())
}
