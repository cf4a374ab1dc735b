//! Scenarios: short stories that the production code plays out, each ending in an audit of the promises.

mod audience;
mod beacon;
mod churn;
mod conformance;
mod crash;
mod dispute;
mod flood;
mod full;
mod greed;
mod history;
mod internet;
mod lies;
mod partition;
mod registry;
mod reorg;
mod swarm;
mod sybil;
mod year;

use anyhow::Result;
use futures::FutureExt;
use futures::future::LocalBoxFuture;

pub use crate::options::Options;
use crate::report::{Recorder, Report};

/// A scenario.
#[derive(Debug)]
pub struct Scenario {
    /// Its name on the command line.
    pub name: &'static str,
    /// What happens in it.
    pub story: &'static str,
    play: fn(Recorder, Options) -> LocalBoxFuture<'static, Result<()>>,
}

macro_rules! scenarios {
    ($($module:ident: $story:literal,)*) => {
        /// Every scenario.
        pub const ALL: &[Scenario] = &[$(Scenario {
            name: stringify!($module),
            story: $story,
            play: |recorder, options| $module::play(recorder, options).boxed_local(),
        }),*];
    };
}

scenarios! {
    conformance: "The test cases of ethereum/execution-apis are answered through a node and a client",
    beacon: "Clients follow a beacon chain across committees and forks, while most nodes forge heads",
    lies: "Every kind of lie is told to a client, also with witnesses that fail. Each liar is slashed",
    crash: "Real processes get SIGKILL at 200 random moments, also while opening, paying, topping up, closing and reporting",
    dispute: "Channels end in every way: stale closes, vanished and leaving nodes, low budgets, a lost store",
    greed: "Nodes, clients and strangers bend the rules for money. What each trick takes is counted",
    sybil: "5 staked nodes among 100 unstaked peers that forge, replay and withhold adverts and heads",
    flood: "A client pays a node that is flooded with free requests, junk gossip and bogus evidence",
    swarm: "100 nodes and 500 clients come up, each told of one peer. A tenth of the nodes lie",
    churn: "Nodes join, leave, hang and die under load, the first peer among them",
    partition: "The swarm splits and heals, with delay and loss on the links",
    internet: "Each program has a host of its own, behind routers and on slow links. It needs root",
    audience: "2,000 clients follow 5 nodes, and each must hear of every block",
    registry: "A newcomer joins a network of 10,000 stakes, and starts again from its store",
    history: "Nodes that prove 128 blocks of state serve any block, transaction and receipt of 200,000",
    full: "Receipts are read from the largest blocks that 60 million gas can make. It needs geth",
    reorg: "Reorgs of depth 1 to 10 undo reads, openings, top-ups, closes and slashes",
    year: "One wallet reads for a year, through lost folders and on two devices. Its gas is compared with version 1's",
}

impl Scenario {
    /// The scenario with this name.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let names = || ALL.iter().map(|scenario| scenario.name).collect::<Vec<_>>().join(", ");
        ALL.iter().find(|scenario| scenario.name == name).ok_or_else(|| format!("the scenarios are {}", names()))
    }

    /// Plays it. A story that cannot go on is a check that fails.
    pub async fn run(&self, options: Options) -> Report {
        let recorder = Recorder::new(self.name, options.seed);
        if let Err(error) = (self.play)(recorder.clone(), options).await {
            recorder.check("the story is played to its end", false, format_args!("{error:#}"));
        }
        recorder.report()
    }
}
