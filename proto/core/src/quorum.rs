//! Heads by stake quorum: a block counts once more than half of the committee's stake signs it or a descendant.

use std::collections::BTreeMap;

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::internals::digest::Deployment;
use crate::internals::header::Header;
use crate::internals::key::{Key, Signature};
use crate::internals::limits::MAX_GOSSIP_BYTES;
use crate::internals::wire::{self, FEW_FIELDS, pb};
use crate::internals::{WireError, text, units};

/// How many of the largest stakes make the committee.
pub const COMMITTEE_SIZE: usize = 16;

/// How far a vote is followed back from the quorum's height, and a fork in search of common ground.
const REACH: u64 = 256;

/// A node's signed word that this header was its head at this time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attestation {
    signer: Address,
    header: Header,
    time_ms: u64,
    signature: Signature,
}

impl Attestation {
    /// Signs `header` as the head at `time_ms`.
    pub fn sign(deployment: &Deployment, key: &Key, header: Header, time_ms: u64) -> Self {
        Self { signer: key.address(), signature: key.sign(deployment.head(header.hash(), time_ms)), header, time_ms }
    }

    /// Reads the wire form, and recovers who signed it.
    pub fn decode(deployment: &Deployment, bytes: Bytes) -> Result<Self, WireError> {
        let message: pb::Attestation = wire::decode(bytes, MAX_GOSSIP_BYTES, FEW_FIELDS)?;
        let header = Header::decode(&message.header)?;
        let signature = Signature::from_wire(&message.signature)?;
        let signer = wire::required(signature.signer(deployment.head(header.hash(), message.time_ms)), "signature")?;
        Ok(Self { signer, header, time_ms: message.time_ms, signature })
    }

    /// The wire form.
    pub fn encode(&self) -> Bytes {
        wire::encode(&pb::Attestation {
            header: self.header.raw().clone(),
            time_ms: self.time_ms,
            signature: self.signature.to_wire(),
        })
    }

    /// The serving key that signed.
    pub fn signer(&self) -> Address {
        self.signer
    }

    /// Its head.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// When, in Unix milliseconds.
    pub fn time_ms(&self) -> u64 {
        self.time_ms
    }
}

/// A member of the committee.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// Its serving key.
    #[serde(with = "text::address")]
    pub node: Address,
    /// Its weight, in wei.
    #[serde(with = "units::wei")]
    pub stake: u128,
}

/// The nodes whose signatures decide the head.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Member>")]
pub struct Committee(Vec<Member>);

/// The newest block that has a quorum, or what is missing to tell.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The head, and the newest time at or after which more than half of the stake signed for it.
    pub head: Option<(Header, u64)>,
    /// Headers that could raise the head, each with a member that should have it.
    pub wanted: Vec<(B256, Address)>,
}

impl Committee {
    /// `None` unless there are 1 to [`COMMITTEE_SIZE`] members, all different and with a possible stake.
    pub fn new(members: Vec<Member>) -> Option<Self> {
        let sound = |(place, member): (usize, &Member)| {
            (1..1 << 96).contains(&member.stake) && members[..place].iter().all(|other| other.node != member.node)
        };
        ((1..=COMMITTEE_SIZE).contains(&members.len()) && members.iter().enumerate().all(sound))
            .then_some(Self(members))
    }

    /// The members, largest stake first.
    pub fn members(&self) -> &[Member] {
        &self.0
    }

    /// Whether `node` is a member.
    pub fn has(&self, node: Address) -> bool {
        self.0.iter().any(|member| member.node == node)
    }

    /// Counts each member's newest attestation. `header` looks an ancestor up by its hash.
    pub fn tally<'a>(
        &self,
        newest: impl Fn(Address) -> Option<&'a Attestation>,
        header: impl Fn(B256) -> Option<Header>,
    ) -> Tally {
        let votes: Vec<Vote<'_>> =
            self.0.iter().filter_map(|member| Some((member.stake, newest(member.node)?))).collect();
        let mut tally = Tally::default();
        let Some(height) = self.majority_reaches(&votes, |vote| vote.header.number) else { return tally };

        // Votes flow from the highest block down to its parent, until they meet in a majority.
        let mut frontier = BTreeMap::<_, (Header, Vec<Vote<'_>>)>::new();
        let add = |frontier: &mut BTreeMap<_, (Header, Vec<_>)>, block: &Header, votes: &[_]| {
            frontier
                .entry((block.number, block.hash()))
                .or_insert_with(|| (block.clone(), Vec::new()))
                .1
                .extend_from_slice(votes);
        };
        for vote in votes.iter().filter(|(_, vote)| vote.header.number <= height.saturating_add(REACH)) {
            add(&mut frontier, &vote.1.header, &[*vote]);
        }
        while let Some((_, (block, votes))) = frontier.pop_last() {
            if let Some(time_ms) = self.majority_reaches(&votes, |vote| vote.time_ms) {
                tally.head = Some((block, time_ms));
                break;
            }
            if block.number <= height.saturating_sub(REACH) {
                break;
            }
            match header(block.parent_hash) {
                Some(parent) if block.follows(&parent) => add(&mut frontier, &parent, &votes),
                Some(_) => {}
                None => tally.wanted.push((block.parent_hash, votes[0].1.signer)),
            }
        }
        tally
    }

    /// The highest value that votes with more than half of the committee's stake all reach.
    fn majority_reaches(&self, votes: &[Vote<'_>], value: impl Fn(&Attestation) -> u64) -> Option<u64> {
        let total: u128 = self.0.iter().map(|member| member.stake).sum();
        let reaching =
            |bar: u64| votes.iter().filter(|(_, vote)| value(vote) >= bar).map(|(stake, _)| stake).sum::<u128>();
        votes.iter().map(|(_, vote)| value(vote)).filter(|bar| 2 * reaching(*bar) > total).max()
    }
}

type Vote<'a> = (u128, &'a Attestation);

impl TryFrom<Vec<Member>> for Committee {
    type Error = &'static str;

    fn try_from(members: Vec<Member>) -> Result<Self, Self::Error> {
        Self::new(members).ok_or("a committee has 1 to 16 different nodes, each with a stake")
    }
}
