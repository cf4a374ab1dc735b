//! A node's signed answer to a search for logs, and the evidence that later reads can make of it.

use bytes::Bytes;
use parp_contracts::v2::fraud_proofs::{self as abi, Searches as searches};

use crate::internals::call::Call;
use crate::internals::commitment;
use crate::internals::evidence::{Evidence, Exchange, Exhibit, Offence, Statement, calldata_bytes, fits, to_abi};
use crate::internals::header::Header;
use crate::internals::lookup::in_list;
use crate::internals::receipt::Receipt;
use crate::internals::search::{Listed, POSITIONS, Search};
use crate::internals::trie::{self, Node};

/// The claim for a search, in its exchange. Whether it is true shows only when its blocks are read.
#[derive(Debug, Clone, Copy)]
pub struct Listing<'a> {
    exchange: &'a Exchange,
    statement: Statement<'a>,
    search: &'a Search,
}

/// A log, and how the contract is to match it.
#[derive(Debug, Clone, Copy, Default)]
pub struct LogPlace {
    /// Its receipt's index in the block.
    pub receipt: u32,
    /// Its index in that receipt.
    pub log: u32,
    /// The index of its term in each position of the filter.
    pub terms: [usize; POSITIONS],
}

impl<'a> Listing<'a> {
    /// `None` unless the call at `index` is a search, and has a claim.
    pub fn of(exchange: &'a Exchange, index: usize) -> Option<Self> {
        let statement = exchange.statements().find(|statement| statement.index == index && !statement.is_subclaim)?;
        if let Call::Search(search) = statement.call { Some(Self { exchange, statement, search }) } else { None }
    }

    /// What it says of its block at `place`, from 0 for the oldest.
    pub fn get(&self, place: usize) -> Option<Listed> {
        Listed::decode(self.statement.claim.items.get(place)?)
    }

    /// The evidence, if the block at `place` is unmarked and has a matching log whose receipt's proof fits a report.
    /// `receipts` are those of `header`.
    pub fn hidden_log(&self, place: usize, header: &Header, receipts: &[Bytes]) -> Option<Evidence> {
        self.get(place).filter(|listed| !listed.is_marked && listed.hash == header.hash())?;
        let first_match = |(receipt, raw): (u32, &Bytes)| {
            let mut logs = (0..).zip(Receipt::parse(raw).ok()?.logs());
            logs.find_map(|(log, fields)| {
                Some(LogPlace { receipt, log, terms: self.search.filter.matching_terms(&fields.ok()?)? })
            })
        };
        let matches = Vec::from_iter((0..).zip(receipts).filter_map(first_match));
        let nodes = trie::list_nodes(receipts, matches.iter().map(|found| found.receipt));
        let proven =
            |found: LogPlace| Some((found, in_list(header.receipts_root, found.receipt, &mut &nodes).ok()?.proof));
        let fitting = matches.into_iter().filter_map(proven).filter(|(_, proof)| fits(proof));
        let (found, proof) = fitting.min_by_key(|(_, proof)| calldata_bytes(proof))?;
        self.accuse_of_log(place, header, found, &proof)
    }

    /// The evidence, if `header` is that of the block at `place`, and its parent is not the one listed before it.
    pub fn broken_chain(&self, place: usize, header: &Header) -> Option<Evidence> {
        let is_broken =
            self.get(place)?.hash == header.hash() && self.get(place.checked_sub(1)?)?.hash != header.parent_hash;
        self.accuse_of_parent(place, header).filter(|_| is_broken)
    }

    /// Accuses the node of hiding this log, whether or not it has. `None` if the item cannot be shown.
    pub fn accuse_of_log(&self, place: usize, header: &Header, log: LogPlace, proof: &[Node]) -> Option<Evidence> {
        let terms = self.search.filter.terms();
        let term = |position: usize| abi::Term {
            index: log.terms[position] as u32,
            path: commitment::path(terms[position].iter().copied(), log.terms[position]),
        };
        let log = searches::Sighting {
            receiptIndex: log.receipt,
            proof: to_abi(proof),
            logIndex: log.log,
            terms: std::array::from_fn(term),
        };
        let exhibit =
            Exhibit::HiddenLog { search: self.reveal(), header: header.raw().clone(), listed: self.item(place)?, log };
        Some(Evidence::new(self.exchange, Offence::HiddenLog, exhibit))
    }

    /// Accuses the node of listing another block than this one's parent before it, whether or not it has.
    pub fn accuse_of_parent(&self, place: usize, header: &Header) -> Option<Evidence> {
        let listed = self.item(place)?;
        let previous = self.item(place.saturating_sub(1))?;
        let exhibit = Exhibit::BrokenChain { search: self.reveal(), header: header.raw().clone(), listed, previous };
        Some(Evidence::new(self.exchange, Offence::BrokenChain, exhibit))
    }

    /// Accuses the node of ending its list with another block than the pinned one, whether or not it has.
    pub fn accuse_of_last_block(&self) -> Option<Evidence> {
        let last = self.item(self.statement.claim.items.len().checked_sub(1)?)?;
        Some(Evidence::new(self.exchange, Offence::BrokenChain, Exhibit::LastBlock { search: self.reveal(), last }))
    }

    fn item(&self, place: usize) -> Option<searches::Listed> {
        let Listed { hash, is_marked } = self.get(place)?;
        let path = commitment::path(self.statement.claim.item_hashes(), place);
        Some(searches::Listed { index: place as u32, blockHash: hash, marked: is_marked, path })
    }

    fn reveal(&self) -> Box<searches::Search> {
        Box::new(searches::Search {
            claim: self.exchange.reveal(self.statement),
            proofHash: self.statement.claim.proof_hash(),
            blocks: self.search.blocks,
            filter: self.search.filter.roots(),
        })
    }
}
