//! The store as texts under keys, for a browser.
//!
//! | Key | Text |
//! | --- | --- |
//! | `ledger` | All that is small, as the JSON of [`Ledger`] |
//! | `anchor`, `registry/HASH`, `landmark/HASH` | Hex |
//! | `case/NODE/PART` | Hex of a lie's `header`, `request`, `response` and `evidence` |

use std::collections::BTreeMap;

use alloy_primitives::{Address, B256, hex, keccak256};
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::beacon::Anchor;
use parp_core::internals::channel::Consent;
use parp_core::internals::digest::Deployment;
use parp_core::internals::evidence::{Evidence, Exchange};
use parp_core::internals::ledger::DailyTotal;
use parp_core::internals::request::Request;
use parp_core::internals::response::Response;
use parp_core::internals::text::from_toml;
use serde::{Deserialize, Serialize};

use super::records::{Change, ChannelRow, PastSpending, Saved, SavedAllowance, SavedGas, SavedSpending};
use crate::config::Identity;

const VERSION: u32 = 1;
const LEDGER: &str = "ledger";
const ANCHOR: &str = "anchor";
const REGISTRY: &str = "registry/";
const LANDMARKS: &str = "landmark/";
const CASE_PARTS: [&str; 4] = ["header", "request", "response", "evidence"];

/// New texts by their keys. None removes one.
type Writes = Vec<(String, Option<String>)>;
/// A UTC day's number, and its wei.
type Daily = (u64, u128);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Unreadable {
    #[error("it has format version {0}, and this release reads up to {VERSION}. Upgrade @parp/client")]
    Newer(u32),
    #[error("its entry {0:?} is damaged")]
    Damaged(String),
}

/// Its fields are the format, so they are apart from the client's own types.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Ledger {
    version: u32,
    /// In TOML.
    checkpoint: Option<String>,
    recovered: bool,
    since_secs: u64,
    spent_today: Daily,
    spent_before: u128,
    spent_on_last_day: Daily,
    /// By channel: the most that was signed, and how far that is counted.
    allowances: BTreeMap<B256, (u128, u128)>,
    gas_spent: Daily,
    gas_wasted: Daily,
    gas_in_all: u128,
    channels: Vec<StoredChannel>,
    first_salts: BTreeMap<Address, u64>,
    distrusted_until: BTreeMap<Address, u64>,
    /// By accused: the channel's salt, and the hash of the request.
    cases: BTreeMap<Address, (u64, B256)>,
    peers: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct StoredChannel {
    node: Address,
    salt: u64,
    /// In hex.
    consent: Option<String>,
    spent: u128,
    lost: u128,
    retired: bool,
}

impl Ledger {
    pub(super) fn read(
        entries: BTreeMap<String, String>,
        deployment: &Deployment,
        identity: &Identity,
        now_secs: u64,
    ) -> Result<(Self, Saved), Unreadable> {
        let mut ledger = match entries.get(LEDGER) {
            Some(json) => Self::parse(json)?,
            None => Self { version: VERSION, since_secs: now_secs, ..Self::default() },
        };
        ledger.distrusted_until.retain(|_, until| *until > now_secs);
        let all = |prefix| entries.iter().filter(move |(key, _)| key.starts_with(prefix));
        let case = |(&node, &(salt, _))| {
            let parties = identity.channel(deployment, node, salt).0;
            let [header, request, response, evidence] = case_keys(node).map(|key| entries.get(&key));
            let exchange = Exchange {
                parties,
                header: Header::decode(&bytes(header?)?).ok()?,
                request: Request::decode(bytes(request?)?).ok()?,
                response: Response::decode(bytes(response?)?, parties.id()).ok()?.ok()?,
            };
            Some((exchange, optional(evidence, |text| Evidence::decode(&bytes(text)?).ok())?))
        };
        let landmark = |(key, text): (&String, &String)| {
            Header::decode(&bytes(text)?).ok().filter(|header| *key == format!("{LANDMARKS}{}", header.hash()))
        };
        let anchor = optional(entries.get(ANCHOR), |text| Anchor::decode(bytes(text)?).ok());
        let checkpoint = optional(ledger.checkpoint.as_ref(), |text| from_toml(text).ok());
        let saved = Saved {
            checkpoint: checkpoint.ok_or_else(|| damaged(LEDGER))?,
            anchor: anchor.ok_or_else(|| damaged(ANCHOR))?,
            recovered: ledger.recovered,
            spending: ledger.spending(),
            gas: SavedGas {
                spent: total(ledger.gas_spent),
                wasted: total(ledger.gas_wasted),
                in_all: ledger.gas_in_all,
            },
            channels: ledger
                .channels
                .iter()
                .map(StoredChannel::row)
                .collect::<Option<_>>()
                .ok_or_else(|| damaged(LEDGER))?,
            first_salts: ledger.first_salts.clone().into_iter().collect(),
            distrusted: ledger.distrusted_until.clone().into_iter().collect(),
            cases: ledger.cases.iter().map(case).collect::<Option<_>>().ok_or_else(|| damaged("case"))?,
            // What is damaged among these can be found or proven again.
            peers: ledger.peers.iter().filter_map(|peer| peer.parse().ok()).collect(),
            registry: all(REGISTRY).filter_map(|(_, text)| bytes(text)).collect(),
            landmarks: all(LANDMARKS).filter_map(landmark).collect(),
        };
        Ok((ledger, saved))
    }

    /// The version is read first, so that a newer store does not pass for a damaged one.
    fn parse(json: &str) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        match serde_json::from_str(json) {
            Ok(Versioned { version }) if version > VERSION => Err(Unreadable::Newer(version)),
            _ => serde_json::from_str(json).map_err(|_| damaged(LEDGER)),
        }
    }

    fn spending(&self) -> SavedSpending {
        let allowance = |(&channel, &(signed_at_most, counted))| SavedAllowance { channel, signed_at_most, counted };
        SavedSpending {
            total: total(self.spent_today),
            past: PastSpending {
                since_secs: self.since_secs,
                wei: self.spent_before,
                last_day: total(self.spent_on_last_day),
            },
            allowances: self.allowances.iter().map(allowance).collect(),
        }
    }

    /// Takes a change, and gives the writes that store it.
    pub(super) fn apply(&mut self, change: Change) -> Writes {
        let mut writes = Writes::new();
        let mut put = |key: String, bytes: Option<&[u8]>| writes.push((key, bytes.map(hex::encode)));
        match change {
            Change::Checkpoint(checkpoint) => self.checkpoint = Some(checkpoint.encode()),
            Change::Anchor(anchor) => put(ANCHOR.into(), Some(&anchor.encode())),
            Change::Landmark(header) => put(format!("{LANDMARKS}{}", header.hash()), Some(header.raw())),
            Change::Peers(peers) => self.peers = peers.iter().map(ToString::to_string).collect(),
            Change::Registry { added, removed } => {
                removed.iter().for_each(|hash| put(format!("{REGISTRY}{hash}"), None));
                added.iter().for_each(|node| put(format!("{REGISTRY}{}", node.hash()), Some(node.rlp())));
            }
            Change::Recovered => self.recovered = true,
            Change::Channel(row) => {
                let ChannelRow { node, salt, consent, spent, lost, retired } = *row;
                let consent = consent.map(|consent| hex::encode(consent.encode()));
                self.remove_channel(node, salt);
                self.channels.push(StoredChannel { node, salt, consent, spent, lost, retired });
            }
            Change::Amounts(rows, spending) => self.set_amounts(&rows, spending),
            Change::ChannelEnded { parties, was_opened } => {
                if was_opened {
                    let first = self.first_salts.entry(parties.node).or_default();
                    *first = (*first).max(parties.salt + 1);
                }
                self.remove_channel(parties.node, parties.salt);
            }
            Change::Gas(SavedGas { spent, wasted, in_all }) => {
                self.gas_spent = daily(spent);
                self.gas_wasted = daily(wasted);
                self.gas_in_all = in_all;
            }
            Change::Distrusted { node, until } => drop(self.distrusted_until.insert(node, until)),
            Change::Case(lie, response, evidence) => {
                self.cases.insert(lie.parties.node, mark_of(&lie));
                let evidence = evidence.map(|evidence| evidence.encode());
                let parts = [Some(lie.header.raw().clone()), Some(lie.request.encode()), Some(response), evidence];
                case_keys(lie.parties.node).into_iter().zip(parts).for_each(|(key, part)| put(key, part.as_deref()));
            }
            Change::Evidence(lie, evidence) if self.has_case(&lie) => {
                let [.., key] = case_keys(lie.parties.node);
                put(key, Some(&evidence.encode()));
            }
            Change::CaseEnded(lie) if self.has_case(&lie) => {
                self.cases.remove(&lie.parties.node);
                case_keys(lie.parties.node).into_iter().for_each(|key| put(key, None));
            }
            Change::Evidence(..) | Change::CaseEnded(_) => {}
        }
        writes.push((LEDGER.into(), Some(serde_json::to_string(self).expect("its maps have keys that are text"))));
        writes
    }

    fn set_amounts(&mut self, rows: &[ChannelRow], SavedSpending { total, past, allowances }: SavedSpending) {
        for stored in &mut self.channels {
            if let Some(row) = rows.iter().find(|row| (row.node, row.salt) == (stored.node, stored.salt)) {
                stored.spent = row.spent;
                stored.lost = row.lost;
                stored.retired = row.retired;
            }
        }
        self.spent_today = daily(total);
        self.spent_before = past.wei;
        self.spent_on_last_day = daily(past.last_day);
        self.allowances = allowances.iter().map(|one| (one.channel, (one.signed_at_most, one.counted))).collect();
    }

    fn remove_channel(&mut self, node: Address, salt: u64) {
        self.channels.retain(|stored| (stored.node, stored.salt) != (node, salt));
    }

    fn has_case(&self, lie: &Exchange) -> bool {
        self.cases.get(&lie.parties.node) == Some(&mark_of(lie))
    }
}

impl StoredChannel {
    fn row(&self) -> Option<ChannelRow> {
        let Self { node, salt, spent, lost, retired, .. } = *self;
        let consent = optional(self.consent.as_ref(), |text| Consent::decode(bytes(text)?).ok())?;
        Some(ChannelRow { node, salt, consent, spent, lost, retired })
    }
}

fn case_keys(node: Address) -> [String; 4] {
    CASE_PARTS.map(|part| format!("case/{node:#x}/{part}"))
}

fn mark_of(lie: &Exchange) -> (u64, B256) {
    (lie.parties.salt, keccak256(lie.request.encode()))
}

fn daily(total: DailyTotal) -> Daily {
    (total.day, total.wei)
}

fn total((day, wei): Daily) -> DailyTotal {
    DailyTotal { day, wei }
}

fn bytes(text: &str) -> Option<Bytes> {
    hex::decode(text).ok().map(Bytes::from)
}

/// Reads a text that may be absent. `None` if it is there and cannot be read.
fn optional<T>(text: Option<&String>, read: impl FnOnce(&str) -> Option<T>) -> Option<Option<T>> {
    text.map_or(Some(None), |text| read(text).map(Some))
}

fn damaged(key: &str) -> Unreadable {
    Unreadable::Damaged(key.into())
}
