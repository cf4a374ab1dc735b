//! The flags of `parp-sim run`.

/// How to run a scenario.
#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Options {
    /// Decides the keys and the random choices. Timing still varies from run to run
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
    /// How many processes to kill, in `crash`
    #[arg(long, value_name = "N", default_value_t = 200)]
    pub kills: usize,
    /// How many nodes, where the story allows a choice
    #[arg(long, value_name = "N")]
    pub nodes: Option<usize>,
    /// How many clients, where the story allows a choice
    #[arg(long, value_name = "M")]
    pub clients: Option<usize>,
    /// How long the chain is, where the story allows a choice
    #[arg(long, value_name = "N")]
    pub blocks: Option<u64>,
    /// Seconds between blocks, where the chain mines on a timer
    #[arg(long, value_name = "SECONDS", default_value_t = 12, value_parser = clap::value_parser!(u32).range(1..=60))]
    pub block_time: u32,
}
