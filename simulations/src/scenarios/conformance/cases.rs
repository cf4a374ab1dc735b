//! The `.io` files: `>>` begins a request, `<<` its response and `//` a comment.

use std::fs;
use std::mem::discriminant;
use std::path::Path;

use alloy_consensus::Header;
use alloy_primitives::{B256, hex};
use anyhow::{Context, Result, ensure};
use parp_client::RpcError;
use parp_client::internals::Eth;
use serde_json::{Value, json};

/// By how a method's name begins. Any other method that the client lacks is a failure.
const NOT_OFFERED: [(&str, &str); 4] = [
    ("debug_traceBlock", "the client traces one transaction at a time"),
    ("testing_", "it builds blocks, for testing an execution client"),
    ("txpool_", "a mempool has no proof"),
    ("eth_capabilities", "it describes an execution client's own storage"),
];
const OPCODE_LOGGER: &str = "it names no tracer, and the client has only callTracer and prestateTracer";

pub(super) struct Case {
    pub(super) name: String,
    /// Whether the file says that only the form of a result is checked, as with estimates.
    form_only: bool,
    exchanges: Vec<(Value, Value)>,
}

pub(super) enum Outcome {
    Exact,
    /// A simulation that has all but the state root, and the hashes that follow from it.
    ButForStateRoot,
    InForm(String),
    NotOffered(&'static str),
    Differs(String),
}

impl Case {
    /// The cases in the folder of each method, by name.
    pub(super) fn read_all(folder: &Path) -> Result<Vec<Self>> {
        let mut cases = Vec::new();
        for method in fs::read_dir(folder)? {
            let method = method?.path();
            for file in method.is_dir().then(|| fs::read_dir(&method)).transpose()?.into_iter().flatten() {
                let path = file?.path();
                if path.extension() == Some("io".as_ref()) {
                    let name = path.strip_prefix(folder)?.with_extension("").display().to_string();
                    cases.push(Self::parse(&name, &fs::read_to_string(&path)?).context(name)?);
                }
            }
        }
        cases.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(cases)
    }

    fn parse(name: &str, text: &str) -> Result<Self> {
        let marked = |mark| text.lines().filter_map(move |line| line.strip_prefix(mark));
        let messages = |mark| marked(mark).map(serde_json::from_str).collect::<Result<Vec<Value>, _>>();
        let (requests, responses) = (messages(">>")?, messages("<<")?);
        ensure!(!requests.is_empty() && requests.len() == responses.len(), "each request needs one response");
        Ok(Self {
            name: name.into(),
            form_only: marked("//").any(|comment| comment.trim_start().starts_with("speconly")),
            exchanges: requests.into_iter().zip(responses).collect(),
        })
    }

    pub(super) async fn replay(&self, eth: &Eth) -> Result<Outcome> {
        let mut outcome = Outcome::Exact;
        for (request, response) in &self.exchanges {
            let method = request["method"].as_str().context("a request has no method")?;
            let params = request.get("params").map(serde_json::value::to_raw_value).transpose()?;
            let answer = match eth.call(method, params.as_deref()).await {
                Ok(result) => json!({ "result": result }),
                Err(RpcError::InvalidParams(words)) if words.starts_with("this tracer is not offered") => {
                    ensure!(request["params"][1]["tracer"].is_null(), "a tracer is refused: {words}");
                    return Ok(Outcome::NotOffered(OPCODE_LOGGER));
                }
                Err(error) => match NOT_OFFERED.iter().find(|(prefix, _)| method.starts_with(prefix)) {
                    Some((_, why)) if matches!(error, RpcError::UnknownMethod(_)) => {
                        return Ok(Outcome::NotOffered(why));
                    }
                    _ => {
                        json!({ "error": { "code": error.code(), "message": error.to_string(), "data": error.data() } })
                    }
                },
            };
            let (ours, mut expected) = (essence(&answer), essence(response));
            if let Some(blocks) = expected.get_mut("result").filter(|_| method == "eth_simulateV1") {
                *blocks = without_state_roots(blocks)?;
                outcome = Outcome::ButForStateRoot;
            }
            match mismatch(&ours, &expected, Value::eq) {
                None => {}
                Some(difference) if self.form_only && mismatch(&ours, &expected, same_form).is_none() => {
                    outcome = Outcome::InForm(difference);
                }
                Some(difference) => return Ok(Outcome::Differs(format!("{difference} {}", answer["error"]))),
            }
        }
        Ok(outcome)
    }
}

/// What a response promises. The wording of an error is each client's own, but for a revert's, which tools read.
fn essence(response: &Value) -> Value {
    match response.get("error") {
        Some(error) if error["code"] == 3 => json!({ "error": [3, error["message"], error["data"]] }),
        Some(error) => json!({ "error": [error["code"]] }),
        None => json!({ "result": response["result"] }),
    }
}

/// Simulated blocks as they would be if each state root were zero. Each hash is computed anew, and put wherever the
/// recorded one stands: in the next header, in logs and transactions, and in what a call has returned.
fn without_state_roots(recorded: &Value) -> Result<Value> {
    let mut blocks = recorded.clone();
    for index in 0..recorded.as_array().map_or(0, Vec::len) {
        blocks[index]["stateRoot"] = json!(B256::ZERO);
        let old: B256 = serde_json::from_value(blocks[index]["hash"].clone())?;
        let new = serde_json::from_value::<Header>(blocks[index].clone())?.hash_slow();
        blocks = serde_json::from_str(&blocks.to_string().replace(&hex::encode(old), &hex::encode(new)))?;
    }
    Ok(blocks)
}

fn same_form(ours: &Value, expected: &Value) -> bool {
    discriminant(ours) == discriminant(expected)
}

/// The first place where either has what the other lacks, or two plain values are not `alike`.
fn mismatch(ours: &Value, expected: &Value, alike: fn(&Value, &Value) -> bool) -> Option<String> {
    match (ours, expected) {
        (Value::Object(ours), Value::Object(expected)) => expected.keys().chain(ours.keys()).find_map(|name| {
            match (ours.get(name), expected.get(name)) {
                (Some(ours), Some(expected)) => mismatch(ours, expected, alike),
                (None, _) => Some(" is missing".into()),
                (_, None) => Some(" is not expected".into()),
            }
            .map(|within| format!(".{name}{within}"))
        }),
        (Value::Array(ours), Value::Array(expected)) if ours.len() != expected.len() => {
            Some(format!(" has {} items, not {}", ours.len(), expected.len()))
        }
        (Value::Array(ours), Value::Array(expected)) => {
            ours.iter().zip(expected).enumerate().find_map(|(index, (ours, expected))| {
                mismatch(ours, expected, alike).map(|within| format!("[{index}]{within}"))
            })
        }
        // Go writes a ratio of zero without a point.
        (Value::Number(a), Value::Number(b)) if a.as_f64() == b.as_f64() => None,
        _ => {
            (!alike(ours, expected)).then(|| format!(" is {:.80}, not {:.80}", ours.to_string(), expected.to_string()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_may_lack_add_and_change_nothing() {
        let expected = json!({ "a": [{ "b": "0x1" }], "c": null });
        let differences = [
            (json!({ "a": [{ "b": "0x1" }] }), ".c is missing"),
            (json!({ "a": [{ "b": "0x1", "d": null }], "c": null }), ".a[0].d is not expected"),
            (json!({ "a": [], "c": null }), ".a has 0 items, not 1"),
            (json!({ "a": [{ "b": 1 }], "c": null }), r#".a[0].b is 1, not "0x1""#),
        ];
        for (ours, difference) in differences {
            assert_eq!(mismatch(&ours, &expected, Value::eq).as_deref(), Some(difference));
            assert_eq!(mismatch(&ours, &expected, same_form).as_deref(), Some(difference));
        }
        let other_value = json!({ "a": [{ "b": "0x2" }], "c": null });
        assert!(mismatch(&other_value, &expected, Value::eq).is_some());
        assert!(mismatch(&other_value, &expected, same_form).is_none());
    }
}
