//! The test cases of ethereum/execution-apis, answered by a real client through a real node.
//!
//! The specification's chain has no PARP contracts. So stake and channel are on a development chain, the node's
//! backend knows the blocks of both, and the client is told to take the specification's last block as its head.

mod backend;
mod cases;
mod replay;
mod state;

use std::path::PathBuf;
use std::sync::Arc;

use alloy_primitives::{Address, B256, U64};
use anyhow::{Context, Result};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parp_client::Error;
use parp_client::internals::{ClientParts, Eth, Opinion, Settled, Source};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::verdict::Verified;
use parp_node::Backend;
use serde_json::{Value, json};
use tokio::sync::watch;

use self::cases::{Case, Outcome};
use self::replay::History;
use super::Options;
use crate::report::Recorder;
use crate::world::World;

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let vectors = std::env::var_os("PARP_VECTORS").map_or_else(|| "../shared/vectors".into(), PathBuf::from);
    let folder = vectors.join("execution-apis/tests");
    let cases = Case::read_all(&folder).with_context(|| {
        format!("cannot read {}: set PARP_VECTORS to a folder with a checkout of execution-apis", folder.display())
    })?;
    let history = Arc::new(History::replay(&folder)?);
    let head = Header::from_fields(&history.blocks.last().context("the chain has no block")?.block.header)?;
    recorder.event(format_args!("{} blocks are executed, and give the roots in their headers", head.number));

    let mut world = World::staked(&recorder, 1, options.seed).await?;
    let backend = backend::start(history.clone(), world.testbed.backend.clone()).await?;
    world.nodes[0].config.backend = Backend::new(&backend.url)?;
    world.start_nodes().await?;
    let mut client = world.bonded_client(|config| config.channels = 1).await?;
    client.read_something_new().await?;

    let pinned = Pinned { swarm: client.get()?.source(), head: watch::Sender::new(Some(head)) };
    let eth = Eth::new(Arc::new(pinned), history.chain.clone());
    judge(&recorder, &eth, &cases).await?;
    trace_each_block(&recorder, &eth, &history).await?;
    let verdicts = client.status()?.verdicts;
    recorder.figure("signed_responses", verdicts.valid);
    recorder.check(
        "every response of the node is valid",
        verdicts.valid > 1 && verdicts.invalid + verdicts.fraud == 0,
        format_args!("{verdicts:?}"),
    );
    client.retire().await?;
    world.audit().await
}

/// Replays the cases, and gives a row to each that is not answered to the letter.
async fn judge(recorder: &Recorder, eth: &Eth, cases: &[Case]) -> Result<()> {
    let mut exact = 0;
    let mut but_for_state_root = 0;
    let mut in_form = 0;
    let mut not_offered = 0;
    let mut faults = Vec::new();
    for case in cases {
        let (outcome, why) = match case.replay(eth).await.with_context(|| case.name.clone())? {
            Outcome::Exact => {
                exact += 1;
                continue;
            }
            Outcome::ButForStateRoot => {
                but_for_state_root += 1;
                ("passes", "in all but the state root and the hashes that follow from it".into())
            }
            Outcome::InForm(difference) => {
                in_form += 1;
                ("passes", format!("the case fixes only the form: {difference}"))
            }
            Outcome::NotOffered(why) => {
                not_offered += 1;
                ("not offered", why.into())
            }
            Outcome::Differs(difference) => {
                faults.push(format!("{}: {difference}", case.name));
                ("FAILS", difference)
            }
        };
        recorder.row([("case", json!(case.name)), ("outcome", json!(outcome)), ("why", json!(why))]);
    }
    let passed = exact + but_for_state_root + in_form;
    recorder.figure("cases", cases.len());
    recorder.figure("passed", passed);
    recorder.figure("passed_to_the_letter", exact);
    recorder.figure("passed_but_for_the_state_root", but_for_state_root);
    recorder.figure("not_offered", not_offered);
    recorder.figure("failed", faults.len());
    faults.extend((exact == 0).then(|| "no case was answered".to_owned()));
    recorder.check_none("every case of an offered method passes", &faults, format_args!("{passed} cases"));
    Ok(())
}

/// The cases use none of the client's tracers. So each block's last transaction is traced, under every fork that the
/// chain has, and must use the gas that its receipt shows.
async fn trace_each_block(recorder: &Recorder, eth: &Eth, history: &History) -> Result<()> {
    let mut traced = 0;
    let mut faults = Vec::new();
    for executed in &history.blocks {
        let Some(last) = executed.block.body.transactions.last() else { continue };
        let mut totals = executed.receipts.iter().rev().map(|receipt| receipt.cumulative_gas_used());
        let gas_used = totals.next().unwrap_or_default() - totals.next().unwrap_or_default();
        let params = serde_json::value::to_raw_value(&json!([last.tx_hash(), { "tracer": "callTracer" }]))?;
        let trace = eth.call("debug_traceTransaction", Some(&params)).await;
        let trace = trace.with_context(|| format!("cannot trace block {}", executed.block.number))?;
        if serde_json::from_str::<Value>(trace.get())?["gasUsed"] != json!(U64::from(gas_used)) {
            faults.push(format!("block {}: not {gas_used} gas", executed.block.number));
        }
        traced += 1;
    }
    recorder.check_none("a trace uses the gas of its receipt", &faults, format_args!("{traced} blocks"));
    Ok(())
}

/// The client's own swarm, under a head that the scenario chooses.
struct Pinned {
    swarm: Arc<dyn Source>,
    head: watch::Sender<Option<Header>>,
}

impl Source for Pinned {
    fn latest(&self) -> BoxFuture<'_, Result<Header, Error>> {
        ready(self.head.borrow().clone().ok_or(Error::NoHead)).boxed()
    }

    fn heads(&self) -> watch::Receiver<Option<Header>> {
        self.head.subscribe()
    }

    /// The specification's fork choice makes its head final.
    fn settled(&self, latest: &Header, _: Settled) -> Option<u64> {
        Some(latest.number)
    }

    fn headers(&self, hash: B256, count: u32) -> BoxFuture<'_, Result<Vec<Header>, Error>> {
        self.swarm.headers(hash, count)
    }

    fn read<'a>(&'a self, header: &'a Header, calls: Vec<Call>) -> BoxFuture<'a, Result<Vec<Verified>, Error>> {
        self.swarm.read(header, calls)
    }

    fn consult<'a>(
        &'a self,
        header: &'a Header,
        call: Call,
        asked: &'a mut Vec<Address>,
    ) -> BoxFuture<'a, Result<Option<Opinion>, Error>> {
        self.swarm.consult(header, call, asked)
    }

    fn status(&self) -> Value {
        self.swarm.status()
    }
}
