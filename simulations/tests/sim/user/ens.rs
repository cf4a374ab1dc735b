//! `parp balance` with a name. The contracts are stand-ins at the real ones' addresses.

use alloy_primitives::{Address, B256, Bytes, address, b256, hex};
use alloy_sol_types::SolValue;
use anyhow::Result;
use parp_client::EndpointConfig;
use parp_core::units::ETHER;
use serde_json::{Value, json};

use super::network;

const REGISTRY: Address = address!("0x00000000000C2E074eC69A0dFb2997BA6C7d2e1e");
const UNIVERSAL_RESOLVER: Address = address!("0xeEeEEEeE14D718C2B47D9923Deab1335E144EeEe");
const FOO_ETH: B256 = b256!("0xde9b09fd7c5f901e23a3f19fecc54828e9c848539801e86591bd9801b019f84f");
/// `return sload(calldataload(4))`
const LOOK_UP: [u8; 10] = hex!("600435 54 5f52 60205ff3");
const RETURN: u8 = 0xf3;
const REVERT: u8 = 0xfd;

/// Code that ends every call with `data`.
fn always(ending: u8, data: &[u8]) -> Bytes {
    [&[0x60, data.len() as u8, 0x80, 0x60, 9, 0x5f, 0x39, 0x5f, ending], data].concat().into()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_is_resolved_by_verified_calls_or_the_reason_is_given() -> Result<()> {
    let (world, folder) = network(1).await?;
    let client = world.bonded_client(|config| config.channels = 1).await?;
    let endpoint = client.get()?.serve(EndpointConfig::default()).await?;
    let balance = |name: &str| format!("parp balance {name} --port {}", endpoint.address().port());
    let set = async |changes: &[(&'static str, Value)]| {
        for (method, params) in changes {
            world.command(method, params.clone()).await?;
        }
        world.command("anvil_mine", json!([1])).await?;
        client.until_synced().await
    };
    folder.fails(&balance("foo.eth"), 1, &["this chain has no ENS"]).await?;
    folder.fails(&balance("f\u{43e}o.eth"), 2, &["ASCII"]).await?;

    let [resolver, first, second] = [0xa1, 0xa2, 0xa3].map(Address::repeat_byte);
    world.testbed.funder.send(Some(first), 2 * ETHER, Default::default()).await?;
    for (contract, answer) in [(REGISTRY, resolver), (resolver, first)] {
        let code = ("anvil_setCode", json!([contract, Bytes::from(LOOK_UP)]));
        set(&[code, ("anvil_setStorageAt", json!([contract, FOO_ETH, answer.into_word()]))]).await?;
    }
    assert_eq!(folder.text(&balance("Foo.eth")).await?.trim(), format!("2 ether at {first}"));
    folder.fails(&balance("bar.eth"), 1, &["bar.eth has no address", "not registered"]).await?;

    let universally =
        async |ending, data: &[u8]| set(&[("anvil_setCode", json!([UNIVERSAL_RESOLVER, always(ending, data)]))]).await;
    universally(RETURN, &(Bytes::from(second.abi_encode()), resolver).abi_encode_params()).await?;
    assert_eq!(
        folder.json(&balance("foo.eth")).await?,
        json!({ "name": "foo.eth", "address": second, "balance": "0" })
    );
    universally(REVERT, &hex!("556f1830")).await?;
    folder.fails(&balance("foo.eth"), 1, &["off the chain", "no proof"]).await?;
    universally(REVERT, &hex!("77209fe8")).await?;
    folder.fails(&balance("foo.eth"), 1, &["no resolver"]).await
}
