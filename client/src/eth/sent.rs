//! Sending transactions, and what is pending. Of a mempool the client believes only what is signed.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use alloy_consensus::transaction::Recovered;
use alloy_consensus::{Transaction as _, TxEip4844Variant, TxEnvelope};
use alloy_eips::{Decodable2718, Encodable2718};
use alloy_primitives::{Address, B256, Bytes};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::limits::MAX_REQUEST_BYTES;
use parp_core::internals::text::says_already_known;
use parp_core::internals::verdict::Answer;
use parp_net::runtime::Instant;

use super::error::at_most;
use super::places::{MAX_CONSULTED, OPINIONS, Wanted};
use super::{Eth, RpcError, decode};

/// What a paid request has room for beside its voucher.
const MAX_TRANSACTION_BYTES: usize = MAX_REQUEST_BYTES - 1024;
const MAX_SENT: usize = 1024;
const MAX_SENT_BYTES: usize = 2 << 20;
/// How long a transaction counts if no node can say whether its pool still has it.
const LIFETIME: Duration = Duration::from_secs(30 * 60);
/// How long it counts even if the nodes that are asked do not have it.
const SPREADING_TIME: Duration = Duration::from_secs(6);
/// How long a sender waits for the second node, once the first has taken the transaction.
const SECOND_WAIT: Duration = Duration::from_secs(2);

/// The transactions that nodes took from this client, oldest first.
#[derive(Default)]
pub(super) struct Sent(VecDeque<(Instant, Recovered<TxEnvelope>)>);

impl Sent {
    pub(super) fn get(&self, hash: B256) -> Option<Recovered<TxEnvelope>> {
        self.live().find(|sent| *sent.tx_hash() == hash).cloned()
    }

    /// The nonces of `sender` from `proven` on, each with whether it is so new that a pool may yet have to hear of it.
    fn nonces(&self, sender: Address, proven: u64) -> Vec<(u64, bool)> {
        let own = self
            .0
            .iter()
            .filter(|(since, sent)| since.elapsed() < LIFETIME && sent.signer() == sender && sent.nonce() >= proven);
        own.map(|(since, sent)| (sent.nonce(), since.elapsed() < SPREADING_TIME)).collect()
    }

    fn live(&self) -> impl Iterator<Item = &Recovered<TxEnvelope>> {
        self.0.iter().filter(|(since, _)| since.elapsed() < LIFETIME).map(|(_, sent)| sent)
    }

    fn insert(&mut self, new: Recovered<TxEnvelope>) {
        self.0.retain(|(_, old)| (old.signer(), old.nonce()) != (new.signer(), new.nonce()));
        self.0.push_back((Instant::now(), new));
        let mut bytes: usize = self.0.iter().map(|(_, sent)| sent.encode_2718_len()).sum();
        while (self.0.len() > MAX_SENT || bytes > MAX_SENT_BYTES)
            && let Some((_, oldest)) = self.0.pop_front()
        {
            bytes -= oldest.encode_2718_len();
        }
    }
}

impl Eth {
    pub(super) async fn send(&self, raw: Bytes) -> Result<B256, RpcError> {
        at_most(raw.len(), MAX_TRANSACTION_BYTES, "bytes in a transaction")?;
        let transaction = read(&raw)?;
        let hash = *transaction.tx_hash();
        let head = self.reader.latest().await?;
        let source = self.reader.source();
        let call = Call::Send(raw.0);
        let mut asked = Vec::new();
        let mut refusals = Vec::new();
        let mut failure = None;
        for _ in 0..MAX_CONSULTED {
            let reply = match source.consult(&head, call.clone(), &mut asked).await {
                Ok(reply) => reply,
                Err(error) => {
                    failure = Some(error);
                    continue;
                }
            };
            let Some(Answer::Sent(outcome)) = reply.as_ref().map(|opinion| opinion.reply.answer()) else { break };
            // A node that failed, or was overtaken for being slow, may have passed the transaction on all the same.
            let unheard = asked.len() > refusals.len() + 1;
            match outcome {
                Err(reason) if !(unheard && self.has_arrived(&head, hash, reason).await) => {
                    refusals.push(reason.clone());
                }
                _ => {
                    self.sent.lock().insert(transaction);
                    if refusals.is_empty() {
                        // The first node may be lying. The second's answer does not matter: it may have it already.
                        let _ = parp_net::runtime::timeout(SECOND_WAIT, source.consult(&head, call, &mut asked)).await;
                    }
                    return Ok(hash);
                }
            }
            if refusals.len() == OPINIONS {
                break;
            }
        }
        let refusal = refusals.into_iter().next().map(RpcError::NotAccepted);
        Err(refusal.or(failure.map(RpcError::from)).unwrap_or(RpcError::NobodyToAsk))
    }

    /// The first nonce from `proven` on that no signed transaction in a node's pool or newer blocks has.
    pub(super) async fn pending_nonce(&self, head: &Header, sender: Address, proven: u64) -> u64 {
        let own = self.sent.lock().nonces(sender, proven);
        let mut used = BTreeSet::new();
        let mut highest = None;
        let mut asked = Vec::new();
        for _ in 0..OPINIONS {
            let Ok(Some(opinion)) = self.reader.consult(head, Call::Pending(sender), &mut asked).await else { break };
            let Answer::Pending { next_nonce, transactions } = opinion.reply.answer() else { break };
            let signed = transactions.iter().filter_map(|raw| read(raw).ok());
            let chain = Some(self.reader.chain().id);
            used.extend(
                signed.filter(|sent| (sent.signer(), sent.chain_id()) == (sender, chain)).map(|sent| sent.nonce()),
            );
            highest = highest.max(Some(*next_nonce));
            // One node alone could have a wallet replace what it has sent.
            if own.iter().all(|(nonce, is_new)| *is_new || nonce < next_nonce) {
                break;
            }
        }
        let is_kept = |(nonce, is_new): &(u64, bool)| *is_new || highest.is_none_or(|next| *nonce < next);
        used.extend(own.into_iter().filter(is_kept).map(|(nonce, _)| nonce));
        (proven..u64::MAX).find(|nonce| !used.contains(nonce)).unwrap_or(u64::MAX)
    }

    /// Whether a refusal comes from the transaction itself being in the pool, or in a block.
    async fn has_arrived(&self, head: &Header, hash: B256, refusal: &str) -> bool {
        says_already_known(refusal)
            || self.find(head, hash, Wanted::Transaction).await.is_ok_and(|found| found.is_some())
    }
}

/// Reads a transaction as it is sent, and gives it as a block would hold it: without its blobs.
fn read(raw: &[u8]) -> Result<Recovered<TxEnvelope>, RpcError> {
    let transaction = match TxEnvelope::decode_2718_exact(raw) {
        Ok(TxEnvelope::Eip4844(signed)) => {
            TxEnvelope::Eip4844(signed.map(|blob| TxEip4844Variant::TxEip4844(blob.into())))
        }
        Ok(transaction) => transaction,
        Err(error) => return Err(RpcError::params(format_args!("failed to decode signed transaction: {error}"))),
    };
    let sender = decode::sender(&transaction).ok_or_else(|| RpcError::params("invalid sender"))?;
    Ok(Recovered::new_unchecked(transaction, sender))
}
