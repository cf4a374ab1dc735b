//! Gives a block's receipts, and proves in the same answer the transactions whose hashes their logs need.

use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::limits::MAX_RESPONSE_BYTES;
use parp_core::internals::receipt::Receipt;
use parp_core::internals::refusal::Refusal;
use parp_core::internals::response::{Claim, Subclaim};
use parp_core::internals::search::LogFilter;

use super::Prover;

/// With more matches, a client buys the block's whole list of transactions.
const MAX_TRANSACTIONS: usize = 32;
/// Of their proofs together.
const TRANSACTION_BYTES: usize = 512 << 10;

impl Prover {
    pub(super) async fn logs(&self, header: &Header, filter: &LogFilter) -> Result<Claim, Refusal> {
        let receipts = self.list(header, &Call::Receipts).await?;
        let filter = filter.clone();
        let mut matches = receipts.work(move |all| matching(all, &filter)).await?;
        if matches.len() > MAX_TRANSACTIONS || receipts.bytes() > MAX_RESPONSE_BYTES / 2 {
            matches.clear();
        }
        let part = |call, claim| Subclaim { header: header.clone(), call, claim };
        let mut subclaims = vec![part(Call::Receipts, Claim::of_list(receipts.items.clone()))];
        let mut bytes = 0;
        for call in matches.into_iter().map(Call::Transaction) {
            // The receipts alone are an answer.
            let Ok(claim) = self.item(header, &call).await else { break };
            bytes += claim.proof.iter().map(|node| node.rlp().len()).sum::<usize>();
            if bytes > TRANSACTION_BYTES {
                break;
            }
            subclaims.push(part(call, claim));
        }
        Ok(Claim { subclaims, ..Claim::default() })
    }
}

/// The indices of the receipts that have a matching log.
fn matching(receipts: &[Bytes], filter: &LogFilter) -> Vec<u32> {
    let has_match = |raw: &Bytes| {
        Receipt::parse(raw)
            .is_ok_and(|receipt| receipt.logs().flatten().any(|log| filter.matching_terms(&log).is_some()))
    };
    (0..).zip(receipts).filter_map(|(index, raw)| has_match(raw).then_some(index)).collect()
}
