//! ENS names, resolved by verified calls.

use std::fmt;

use alloy_eips::BlockId;
use alloy_primitives::{Address, B256, Bytes, address, keccak256};
use alloy_sol_types::{SolCall, SolError, sol};
use parp_host::{Exit, Failure};
use serde_json::json;

use super::session::{Refusal, Session};

/// ENSIP-23's way in, which also knows wildcards and later registries.
const UNIVERSAL_RESOLVER: Address = address!("0xeEeEEEeE14D718C2B47D9923Deab1335E144EeEe");
/// For blocks and chains without that.
const REGISTRY: Address = address!("0x00000000000C2E074eC69A0dFb2997BA6C7d2e1e");
const MAX_NAME_BYTES: usize = 255;

sol! {
    function resolve(bytes name, bytes data) returns (bytes result, address by);
    function resolver(bytes32 node) returns (address);
    function addr(bytes32 node) returns (address);
    error OffchainLookup(address sender, string[] urls, bytes callData, bytes4 callback, bytes extraData);
}

/// A name in its normal form.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Name(String);

impl Name {
    /// ENSIP-15 for ASCII. Beyond that a look-alike could pass for another name, so it is refused.
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        let name = text.trim().to_ascii_lowercase();
        let is_label = |label: &str| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-$".contains(&byte);
            !label.is_empty() && label.trim_start_matches('_').bytes().all(is_plain) && label.get(2..4) != Some("--")
        };
        if !name.is_ascii() {
            Err("only names in ASCII are resolved: give the address")
        } else if name.len() > MAX_NAME_BYTES || !name.split('.').all(is_label) {
            Err("an ENS name has letters, digits and hyphens between its dots, as in vitalik.eth")
        } else {
            Ok(Self(name))
        }
    }

    /// EIP-137's namehash.
    fn node(&self) -> B256 {
        self.0.rsplit('.').fold(B256::ZERO, |parent, label| keccak256([parent, keccak256(label)].concat()))
    }

    fn in_dns_form(&self) -> Bytes {
        self.0.split('.').chain([""]).flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes())).collect()
    }

    /// The address that it had at `block`.
    pub(super) async fn resolve(&self, session: &Session, block: BlockId) -> Result<Address, Failure> {
        let none = |why: &str| Exit::Failed.because(format!("{self} has no address: {why}"));
        let call = async |to: Address, input: Vec<u8>| -> Result<Bytes, Failure> {
            match session.exchange("eth_call", json!([{ "to": to, "input": Bytes::from(input) }, block])).await? {
                Ok(output) => Ok(serde_json::from_value(output)?),
                Err(Refusal { data: Some(data), .. }) if data.starts_with(&OffchainLookup::SELECTOR) => {
                    Err(none("a server off the chain keeps it, and its answers have no proof here"))
                }
                Err(refusal) if refusal.is_revert() => Err(none("it has no resolver that knows one")),
                Err(refusal) => Err(session.failure_of(refusal).await),
            }
        };
        let question = addrCall { node: self.node() }.abi_encode();
        let universal = resolveCall { name: self.in_dns_form(), data: question.clone().into() };
        // A call to an account without code returns nothing.
        let answer = match call(UNIVERSAL_RESOLVER, universal.abi_encode()).await? {
            output if !output.is_empty() => {
                resolveCall::abi_decode_returns(&output).map(|it| it.result).unwrap_or_default()
            }
            _ => {
                let output = call(REGISTRY, resolverCall { node: self.node() }.abi_encode()).await?;
                let resolver = resolverCall::abi_decode_returns(&output).map_err(|_| none("this chain has no ENS"))?;
                if resolver.is_zero() { Bytes::new() } else { call(resolver, question).await? }
            }
        };
        let address = addrCall::abi_decode_returns_validate(&answer).ok().filter(|address| !address.is_zero());
        address.ok_or_else(|| none("it is not registered, or none is set"))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use alloy_primitives::b256;

    use super::*;

    #[test]
    fn a_name_is_read_in_any_case_and_hashed_as_the_standard_says() {
        let name = Name::parse(" Foo.ETH ").unwrap();
        assert_eq!(name.node(), b256!("0xde9b09fd7c5f901e23a3f19fecc54828e9c848539801e86591bd9801b019f84f"));
        assert_eq!(&name.in_dns_form()[..], b"\x03foo\x03eth\0");
        assert!(Name::parse("_a-1.$b.eth").is_ok());
        for text in ["a..eth", ".eth", "a_b.eth", "xn--a.eth", "v\u{456}talik.eth", "a b.eth", &"a".repeat(256)] {
            assert!(Name::parse(text).is_err(), "{text}");
        }
    }
}
