//! Wide searches for logs: when they are bonded, and that neither nodes nor reorgs can change what they find.

use alloy_primitives::U64;
use anyhow::Result;
use parp_client::{Config, LogSearch};
use parp_node::internals::BackendReads;
use parp_sim::liar::Lie;
use parp_sim::world::until;
use serde_json::{Value, json};

use super::{Stage, word};

/// One more than the exact method reads.
const BLOCKS: u64 = 65;

impl Stage {
    /// Mines a block with a log for each of these topics.
    async fn emit_each(&self, topics: impl IntoIterator<Item = u64>) -> Result<()> {
        let first = self.world.nonce(self.user.address()).await?;
        for (nonce, topic) in (first..).zip(topics) {
            self.anvil("eth_sendRawTransactionSync", json!([self.signed(self.transaction(nonce, topic))])).await?;
        }
        self.client.until_synced().await?;
        self.world.until_indexed().await
    }

    /// How many logs there are since block `from`, and the counts of exact, bonded and unbondable searches.
    async fn search(&self, from: u64) -> Result<(usize, [u64; 3])> {
        let logs = self.same("eth_getLogs", json!([{ "address": self.store, "fromBlock": U64::from(from) }])).await?;
        Ok((logs.as_array().map_or(0, Vec::len), self.searches()?))
    }

    fn searches(&self) -> Result<[u64; 3]> {
        let counts = self.client.status()?.log_searches;
        Ok([counts.exact, counts.bonded, counts.without_second_opinion])
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_is_bonded_beyond_64_blocks_if_the_user_allows_it_and_two_nodes_can() -> Result<()> {
    let mut stage = Stage::new(3, |_| {}).await?;
    let first = stage.world.testbed.backend.head().await?.number + 1;
    let filter = stage.ask("eth_newFilter", json!([{ "topics": [(1..=99).map(word).collect::<Vec<_>>()] }])).await?;
    stage.emit_each(1..=BLOCKS).await?;
    assert_eq!(stage.search(first + 1).await?, (64, [1, 0, 0]));
    assert_eq!(stage.search(first).await?, (65, [1, 1, 0]));
    let caught_up = stage.ask("eth_getFilterChanges", json!([filter])).await?;
    assert_eq!((caught_up.as_array().map(Vec::len), stage.searches()?), (Some(65), [1, 2, 0]));

    // The index follows the new fork, also at a node that has crashed meanwhile.
    stage.world.nodes[1].crash();
    stage.world.command("anvil_reorg", json!([3, []])).await?;
    stage.world.restart(1).await?;
    stage.emit_each(71..=74).await?;
    stage.client.until_bonded().await?;
    assert_eq!(stage.search(0).await?, (66, [1, 3, 0]));

    let exact = stage.world.bonded_client(|config: &mut Config| config.logs = LogSearch::Exact).await?;
    let alone = stage.world.bonded_client(|config| config.channels = 1).await?;
    for (client, expected) in [(exact, (1, 0, 0)), (alone, (1, 0, 1))] {
        client.until_synced().await?;
        assert!(client.read("eth_getLogs", json!([{ "address": stage.store, "fromBlock": "0x0" }])).await?);
        let counts = client.status()?.log_searches;
        assert_eq!((counts.exact, counts.bonded, counts.without_second_opinion), expected);
    }
    assert_eq!(stage.client.status()?.verdicts.fraud, 0);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn two_nodes_that_agree_on_an_invented_block_get_no_log_accepted_and_are_both_slashed() -> Result<()> {
    let mut stage = Stage::new(2, |_| {}).await?;
    stage.emit_each(1..=BLOCKS).await?;
    // It has the stake to sign heads alone, and is the witness.
    stage.world.add_node(9 * parp_sim::testbed::STAKE, 1_000_000_000).await?;
    stage.world.nodes[..2].iter().for_each(|node| node.liar.tell([Lie::InventedBlock]));
    let answer = stage.ask("eth_getLogs", json!([{ "address": stage.store, "fromBlock": "0x0" }])).await;
    // Both its channels are given up, so it may have to wait for another.
    assert!(answer.is_err() || answer.is_ok_and(|logs: Value| logs.as_array().map(Vec::len) == Some(65)));
    assert_eq!(stage.client.status()?.verdicts.fraud, 2);
    for node in &stage.world.nodes[..2] {
        until("the liar is slashed", || stage.world.slash_of(node.address())).await?;
    }
    stage.client.until_served().await?;
    assert_eq!(stage.search(0).await?.0, 65);
    Ok(())
}
