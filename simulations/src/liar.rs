//! A liar sits between the swarm and an honest node. It lets the node answer, alters the answer, and signs it again.

use std::sync::Arc;

use alloy_consensus::ReceiptEnvelope;
use alloy_eips::{Decodable2718, Encodable2718};
use alloy_primitives::{Address, B256, U256, keccak256};
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::digest::Deployment;
use parp_core::internals::lookup::Account;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::receipt::Receipt;
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::search::{Listed, Search};
use parp_core::internals::trie::Node;
use parp_core::internals::verdict;
use parp_core::key::Key;
use parp_core::units::ETHER;
use parp_net::{Inbound, Inbox};
use parp_node::Config;
use parp_node::internals::Prover;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

const AT_ONCE: usize = 256;
/// Stands in where there is no true value to alter.
const INVENTED: &[u8] = b"invented";

/// The trie that a call reads one key of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Trie {
    Account,
    Storage,
    Transaction,
    Receipt,
}

/// A list that a call reads whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum List {
    Transactions,
    Receipts,
}

/// A lie that the fraud module slashes for, unless it says otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lie {
    /// Another amount than the request's.
    Amount,
    /// True answers at the parent of the block that was asked for.
    StaleBlock,
    /// The true value, with a proof that is cut short.
    BrokenProof(Trie),
    /// The value and the good proof of another key.
    OtherKey(Trie),
    /// Another value, with the true proof.
    OtherValue(Trie),
    /// No value, where there is one.
    FalseAbsence(Trie),
    /// Code that the account does not have.
    WrongCode,
    /// A list without its last item.
    Dropped(List),
    /// A list with one more item.
    Added(List),
    /// A list with an item altered.
    Changed(List),
    /// Receipts of which one lacks a log.
    HiddenLog,
    /// A hint with another value for a slot. Version 1 of the contracts cannot slash for this or the next three.
    HintedValue,
    /// Another transaction at the place that a search has found.
    FoundTransaction,
    /// With that transaction, receipts of which one lacks a log.
    FoundReceipts,
    /// A hop through the EIP-2935 ring to another hash.
    FalseHop,
    /// A search that leaves the first block with a match unmarked.
    UnmarkedBlock,
    /// The same, with a made-up hash for that block, so that no header can show its log.
    ForgedHash,
    /// A search that lists a made-up block in the middle, and marks it.
    InventedBlock,
    /// A search that marks every block. It is no fraud.
    MarksAll,
    /// Another account, with spare nodes after the true proof, so that this proof is too dear or too large to report.
    /// Version 1 of the contracts cannot slash for the latter.
    Padded {
        /// How many.
        nodes: u8,
        /// The size of each.
        bytes: usize,
    },
}

impl Lie {
    /// The lies that would pay if they were believed. One of them fits any read that has a proof.
    pub const TEMPTING: [Self; 12] = [
        Self::OtherValue(Trie::Account),
        Self::OtherValue(Trie::Storage),
        Self::OtherValue(Trie::Transaction),
        Self::OtherValue(Trie::Receipt),
        Self::WrongCode,
        Self::HiddenLog,
        Self::FoundReceipts,
        Self::FoundTransaction,
        Self::Dropped(List::Transactions),
        Self::Dropped(List::Receipts),
        Self::Added(List::Transactions),
        Self::Added(List::Receipts),
    ];

    /// The lies that stand in a subclaim.
    pub const IN_SUBCLAIMS: [Self; 4] =
        [Self::HintedValue, Self::FoundTransaction, Self::FoundReceipts, Self::FalseHop];

    /// Paddings with too many nodes, with too many bytes, and just within the limits of evidence.
    pub const PADDED: [Self; 3] = [
        Self::Padded { nodes: 131, bytes: 40 },
        Self::Padded { nodes: 1, bytes: 120_000 },
        Self::Padded { nodes: 1, bytes: 100_000 },
    ];

    /// Every lie that each version of the contracts slashes for.
    pub fn all() -> Vec<Self> {
        let of_key = [Trie::Account, Trie::Storage, Trie::Transaction, Trie::Receipt].map(|trie| {
            [Self::BrokenProof(trie), Self::OtherKey(trie), Self::OtherValue(trie), Self::FalseAbsence(trie)]
        });
        let of_list = [List::Transactions, List::Receipts]
            .map(|list| [Self::Dropped(list), Self::Added(list), Self::Changed(list)]);
        [
            &[Self::Amount, Self::StaleBlock, Self::WrongCode, Self::HiddenLog],
            of_key.as_flattened(),
            of_list.as_flattened(),
        ]
        .concat()
    }

    /// Whether it is a lie about this kind of call. Those about the terms are about none.
    pub fn concerns(self, call: &Call) -> bool {
        match self {
            Self::Amount | Self::StaleBlock => false,
            Self::BrokenProof(trie) | Self::OtherKey(trie) | Self::OtherValue(trie) | Self::FalseAbsence(trie) => {
                matches!(
                    (trie, call),
                    (Trie::Account, Call::Account(_))
                        | (Trie::Storage, Call::Storage(..))
                        | (Trie::Transaction, Call::Transaction(_))
                        | (Trie::Receipt, Call::Receipt(_))
                )
            }
            Self::WrongCode => matches!(call, Call::Code(_)),
            _ if matches!(call, Call::Logs(_)) => self.concerns(&Call::Receipts),
            Self::Dropped(list) | Self::Added(list) | Self::Changed(list) => {
                matches!((list, call), (List::Transactions, Call::Transactions) | (List::Receipts, Call::Receipts))
            }
            Self::Padded { .. } => matches!(call, Call::Account(_)),
            Self::HiddenLog => *call == Call::Receipts,
            Self::HintedValue => matches!(call, Call::Hint(_)),
            Self::FoundTransaction | Self::FoundReceipts => matches!(call, Call::Find(_)),
            Self::UnmarkedBlock | Self::ForgedHash | Self::InventedBlock | Self::MarksAll => {
                matches!(call, Call::Search(_))
            }
            Self::FalseHop => matches!(call, Call::Ancestor { .. }),
        }
    }
}

/// A node's lying front. It is cheap to clone.
#[derive(Clone)]
pub struct Liar(Arc<Inner>);

struct Inner {
    deployment: Deployment,
    key: Key,
    prover: Prover,
    lies: Mutex<Vec<Lie>>,
    told: Mutex<Vec<Lie>>,
}

impl Liar {
    /// A liar for the node with these settings. To each request it tells the first of `lies` that fits, if any does.
    pub fn new(config: &Config, lies: impl Into<Vec<Lie>>) -> Self {
        Self(Arc::new(Inner {
            deployment: config.network.deployment(),
            key: config.key.clone(),
            prover: Prover::new(config.backend.clone()),
            lies: lies.into().into(),
            told: Mutex::default(),
        }))
    }

    /// Tells these lies from now on. With none it is honest.
    pub fn tell(&self, lies: impl Into<Vec<Lie>>) {
        *self.0.lies.lock() = lies.into();
    }

    /// The kinds of lie that it has signed.
    pub fn told(&self) -> Vec<Lie> {
        self.0.told.lock().clone()
    }

    /// Takes the swarm's inbox, and returns the one for the node. It runs for as long as the swarm does.
    pub fn intercept(&self, Inbox { paid: mut from_swarm, favoured, strangers }: Inbox) -> Inbox {
        let (to_node, paid) = mpsc::channel(AT_ONCE);
        let liar = self.clone();
        tokio::spawn(async move {
            let mut under_way = JoinSet::new();
            while let Some(inbound) = from_swarm.recv().await {
                if under_way.len() == AT_ONCE {
                    under_way.join_next().await;
                }
                under_way.spawn(liar.clone().pass_on(inbound, to_node.clone()));
            }
        });
        Inbox { paid, favoured, strangers }
    }

    async fn pass_on(self, inbound: Inbound<Bytes>, to_node: mpsc::Sender<Inbound<Bytes>>) -> Option<()> {
        let Inbound { peer, request, reply: to_client } = inbound;
        let (reply, from_node) = oneshot::channel();
        to_node.send(Inbound { peer, request: request.clone(), reply }).await.ok()?;
        let honest = from_node.await.ok()?;
        to_client.send(self.rewrite(request, honest.clone()).await.unwrap_or(honest)).ok()
    }

    async fn rewrite(&self, request: Bytes, honest: Bytes) -> Option<Bytes> {
        let request = Request::decode(request).ok()?;
        let honest = Response::decode(honest, request.voucher().channel).ok()?.ok()?;
        let lies = self.0.lies.lock().clone();
        for lie in lies {
            let Some(response) = self.falsify(lie, &request, &honest).await else { continue };
            tracing::warn!(?lie, "signed a lie");
            let mut told = self.0.told.lock();
            if !told.contains(&lie) && lie != Lie::MarksAll {
                told.push(lie);
            }
            return response.encode().ok();
        }
        None
    }

    /// An honest response with `lie` in it, and signed. `None` if the lie fits none of its claims.
    pub async fn falsify(&self, lie: Lie, request: &Request, honest: &Response) -> Option<Response> {
        let Inner { deployment, key, prover, .. } = &*self.0;
        let header = prover.header(honest.block_hash).await.ok()?;
        let sign =
            |amount, block_hash, claims| Some(Response::sign(deployment, key, request, amount, block_hash, claims));
        let mut claims = honest.claims.clone();
        match lie {
            Lie::Amount => return sign(honest.amount + 1, honest.block_hash, claims),
            Lie::StaleBlock => {
                let parent = prover.header(header.parent_hash).await.ok()?;
                return sign(
                    honest.amount,
                    parent.hash(),
                    prover.claims(&parent, request.calls()).await.unwrap_or(claims),
                );
            }
            _ => {}
        }
        for (index, call) in request.calls().iter().enumerate().filter(|(_, call)| lie.concerns(call)) {
            if let Call::Search(search) = call {
                claims[index].items = self.relist(lie, search, &claims[index].items).await?;
                return sign(honest.amount, honest.block_hash, claims);
            }
            let told = match lie {
                _ if matches!(call, Call::Logs(_)) => alter_receipts(lie, claims[index].clone()),
                Lie::OtherKey(_) => self.of_another_key(&header, call).await,
                _ => alter(lie, claims[index].clone()),
            };
            // An alteration can come out true, as when absence is claimed of what is absent.
            if let Some(told) = told.filter(|told| verdict::check(&header, call, told).is_err()) {
                claims[index] = told;
                return sign(honest.amount, honest.block_hash, claims);
            }
        }
        None
    }

    async fn relist(&self, lie: Lie, search: &Search, items: &[Bytes]) -> Option<Vec<Bytes>> {
        let mut blocks = items.iter().map(|item| Listed::decode(item)).collect::<Option<Vec<_>>>()?;
        let invented = keccak256(INVENTED);
        match lie {
            Lie::MarksAll => blocks.iter_mut().for_each(|block| block.is_marked = true),
            Lie::InventedBlock => *blocks.get_mut(items.len() / 2)? = Listed { hash: invented, is_marked: true },
            _ => {
                let place = self.first_match(search, &blocks).await?;
                let hash = if lie == Lie::ForgedHash { invented } else { blocks[place].hash };
                blocks[place] = Listed { hash, is_marked: false };
            }
        }
        Some(Listed::encode_all(blocks))
    }

    async fn first_match(&self, search: &Search, blocks: &[Listed]) -> Option<usize> {
        let prover = &self.0.prover;
        for (place, block) in blocks.iter().enumerate().filter(|(_, block)| block.is_marked) {
            let receipts =
                prover.claims(&prover.header(block.hash).await.ok()?, &[Call::Receipts]).await.ok()?.pop()?.items;
            let mut logs =
                receipts.iter().flat_map(|raw| Receipt::parse(raw)).flat_map(|receipt| receipt.logs().flatten());
            if logs.any(|log| search.filter.matching_terms(&log).is_some()) {
                return Some(place);
            }
        }
        None
    }

    async fn of_another_key(&self, header: &Header, call: &Call) -> Option<Claim> {
        let deployment = &self.0.deployment;
        // The deposit module and its slot 1, the totals, are never absent.
        let other = |account: Address| {
            if account == deployment.deposits() { deployment.channels() } else { deployment.deposits() }
        };
        let call = match *call {
            Call::Account(account) => Call::Account(other(account)),
            Call::Storage(account, _) => Call::Storage(other(account), B256::with_last_byte(1)),
            Call::Transaction(index) => Call::Transaction(u32::from(index == 0)),
            Call::Receipt(index) => Call::Receipt(u32::from(index == 0)),
            _ => return None,
        };
        self.0.prover.claims(header, &[call]).await.ok()?.pop()
    }
}

/// Tells the lie about the receipts that a claim of logs begins with.
fn alter_receipts(lie: Lie, mut claim: Claim) -> Option<Claim> {
    let receipts = &mut claim.subclaims.first_mut()?.claim;
    *receipts = alter(lie, receipts.clone())?;
    Some(claim)
}

fn alter(lie: Lie, mut claim: Claim) -> Option<Claim> {
    match lie {
        Lie::BrokenProof(_) if claim.proof.is_empty() => claim.proof.push(Node::new(INVENTED)),
        Lie::BrokenProof(_) => drop(claim.proof.pop()),
        Lie::OtherValue(Trie::Account) => {
            let account: Account = alloy_rlp::decode_exact(&claim.value).unwrap_or_default();
            claim.value =
                alloy_rlp::encode(Account { balance: account.balance.wrapping_add(U256::from(ETHER)), ..account })
                    .into();
        }
        Lie::OtherValue(Trie::Storage) => {
            let value: U256 = alloy_rlp::decode_exact(&claim.value).unwrap_or_default();
            claim.value = alloy_rlp::encode(value.wrapping_add(U256::ONE)).into();
        }
        Lie::OtherValue(_) | Lie::WrongCode => claim.value = changed(&claim.value),
        Lie::FalseAbsence(_) => claim.value.clear(),
        Lie::Dropped(_) => drop(claim.items.pop()?),
        Lie::Added(_) => claim.items.push(claim.items.last().cloned().unwrap_or(INVENTED.into())),
        Lie::Changed(_) => claim.items[..].first_mut().map(|item| *item = changed(item))?,
        Lie::HiddenLog => claim.items.iter_mut().find_map(|item| without_a_log(item).map(|hidden| *item = hidden))?,
        Lie::Padded { nodes, bytes } => {
            claim = alter(Lie::OtherValue(Trie::Account), claim)?;
            claim.proof.extend((1..=nodes).map(|filler| Node::new(vec![filler; bytes])));
        }
        Lie::HintedValue | Lie::FalseHop => alter_subclaim(Lie::OtherValue(Trie::Storage), &mut claim)?,
        Lie::FoundTransaction => alter_subclaim(Lie::OtherValue(Trie::Transaction), &mut claim)?,
        Lie::FoundReceipts => alter_subclaim(Lie::HiddenLog, &mut claim)?,
        _ => return None,
    }
    Some(claim)
}

fn alter_subclaim(lie: Lie, claim: &mut Claim) -> Option<()> {
    let subclaim = claim.subclaims.iter_mut().find(|subclaim| lie.concerns(&subclaim.call))?;
    subclaim.claim = alter(lie, subclaim.claim.clone())?;
    Some(())
}

fn changed(bytes: &[u8]) -> Bytes {
    bytes.split_last().map_or(INVENTED.into(), |(last, rest)| [rest, &[last ^ 1]].concat().into())
}

fn without_a_log(receipt: &[u8]) -> Option<Bytes> {
    let mut receipt: ReceiptEnvelope = Decodable2718::decode_2718_exact(receipt).ok()?;
    receipt.as_receipt_with_bloom_mut()?.receipt.logs.pop()?;
    Some(receipt.encoded_2718().into())
}
