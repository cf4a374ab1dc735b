//! Judging a response. The verdict is Fraud exactly when the fraud module would slash for it.

use std::collections::HashSet;

use parp_contracts::Version;

pub use crate::internals::answer::{Answer, Fault, Verified, check};
use crate::internals::call::Call;
use crate::internals::digest::Deployment;
pub use crate::internals::evidence::Invalid;
use crate::internals::evidence::{Evidence, Exchange, Offence, Statement, calldata_bytes, fits};
use crate::internals::header::Header;
use crate::internals::limits::{MAX_TARGET_SLOTS, MAX_TARGETS};
use crate::internals::listing::Listing;
use crate::internals::trie::Node;

/// More than the proof of any account or slot on mainnet. A liar's own proof is looked past only if it is larger.
const MODEST_PROOF_BYTES: usize = 10 << 10;

/// As many as the hints of one request hold. They are bought, and a liar may add subclaims that nobody asked for.
const MAX_TRUTHS: usize = 4 * (2 * MAX_TARGETS + MAX_TARGET_SLOTS);

/// What a client makes of a response.
#[derive(Debug)]
pub enum Verdict {
    /// Every check passes: one answer for each call.
    Valid(Vec<Verified>),
    /// It is no answer, and nobody can be slashed for it.
    Invalid(Invalid),
    /// The node signed a lie that the fraud module can check.
    Fraud(Box<Evidence>),
    /// The claim for this call fails, and only the true answer can convict. Judge again with [`truths_wanted`].
    Undecided(Call),
}

/// Judges an exchange. `truths` are verified answers from other nodes, for [`Verdict::Undecided`].
pub fn judge(deployment: &Deployment, exchange: &Exchange, truths: &[Verified]) -> Verdict {
    let Exchange { parties, header, request, response } = exchange;
    let signer = response.signature.signer(deployment.response(response.hash(request)));
    if signer != Some(parties.node)
        || request.voucher().channel != parties.id()
        || request.block_hash() != header.hash()
    {
        return Verdict::Invalid(Invalid::Signature);
    }
    if response.amount != request.voucher().amount {
        return Verdict::Fraud(Evidence::of_terms(exchange, Offence::Amount).into());
    }
    if response.block_hash != request.block_hash() {
        return Verdict::Fraud(Evidence::of_terms(exchange, Offence::Block).into());
    }

    let checked = request.calls().iter().zip(&response.claims).map(|(call, claim)| check(header, call, claim));
    let is_complete = response.claims.len() == request.calls().len();
    if let (Ok(answers), true) = (checked.collect(), is_complete) {
        return Verdict::Valid(answers);
    }

    // One provable lie convicts, whatever else is wrong, so every claim and subclaim is looked at.
    let mut invalid = (!is_complete).then_some(Invalid::ClaimCount);
    let mut undecided = None;
    let mut charges = Vec::new();
    for (statement, fault) in faults(deployment, exchange) {
        let Statement { index, header, call, claim, .. } = statement;
        let truth = truths.iter().find(|truth| truth.block_hash() == header.hash() && truth.call() == call);
        if truth.is_none() && truth_may_help(deployment, fault) {
            undecided.get_or_insert(call);
        }
        let why = match (fault, truth.map(Verified::answer)) {
            (Fault::List, Some(Answer::List(items))) => match Evidence::of_false_list(exchange, index, items) {
                Ok(evidence) => return Verdict::Fraud(evidence.into()),
                Err(why) => why,
            },
            (Fault::LastBlock, _) if deployment.version() >= Version::V2 => {
                match Listing::of(exchange, index).and_then(|listing| listing.accuse_of_last_block()) {
                    Some(evidence) => return Verdict::Fraud(evidence.into()),
                    None => Invalid::Uncheckable,
                }
            }
            (Fault::List | Fault::LastBlock | Fault::Uncheckable, _) => Invalid::Uncheckable,
            (Fault::Proof(_) | Fault::Value, _) => {
                charges.extend(own_charge(statement, fault));
                let refuting = truth.filter(|truth| truth_may_help(deployment, fault) && truth.refutes(header, claim));
                charges.extend(refuting.map(|truth| Charge { index, proof: &truth.proof, own_offence: None }));
                Invalid::TooLarge
            }
        };
        invalid.get_or_insert(why);
    }
    // Evidence is built once, since that hashes the whole response.
    let cheapest = charges.iter().filter(|charge| fits(charge.proof)).min_by_key(|charge| calldata_bytes(charge.proof));
    match (cheapest, undecided) {
        (Some(charge), _) => Verdict::Fraud(charge.evidence(exchange).into()),
        (None, Some(call)) => Verdict::Undecided(call.clone()),
        (None, None) => Verdict::Invalid(invalid.unwrap_or(Invalid::Uncheckable)),
    }
}

/// What fails its check, of all that this version of the contracts can be shown.
fn faults<'a>(deployment: &Deployment, exchange: &'a Exchange) -> impl Iterator<Item = (Statement<'a>, Fault)> {
    let takes_subclaims = deployment.version() >= Version::V2;
    let statements = exchange.statements().filter(move |statement| takes_subclaims || !statement.is_subclaim);
    statements
        .filter_map(|statement| Some((statement, check(statement.header, statement.call, statement.claim).err()?)))
}

/// One way to convict for the statement at `index`.
struct Charge<'a> {
    index: usize,
    proof: &'a [Node],
    /// What the proof shows, if it is brought as the node's own and not as the true one.
    own_offence: Option<Offence>,
}

impl Charge<'_> {
    fn evidence(&self, exchange: &Exchange) -> Evidence {
        match self.own_offence {
            Some(offence) => Evidence::of_proof(exchange, offence, self.index),
            None => Evidence::of_value(exchange, self.index, self.proof),
        }
    }
}

/// How the node's own proof convicts it. Only a true proof refutes a subclaim, so a malformed one does not.
fn own_charge(Statement { index, claim, is_subclaim, .. }: Statement<'_>, fault: Fault) -> Option<Charge<'_>> {
    let own_offence = match (fault, is_subclaim) {
        (Fault::Value, true) => None,
        (Fault::Value, false) => Some(Offence::Value),
        (Fault::Proof(_), false) => Some(Offence::Proof),
        _ => return None,
    };
    Some(Charge { index, proof: &claim.proof, own_offence })
}

/// A sound proof of another value is the true proof already.
fn truth_may_help(deployment: &Deployment, fault: Fault) -> bool {
    fault == Fault::List || matches!(fault, Fault::Proof(_)) && deployment.version() >= Version::V2
}

/// The calls whose true answers may convict a node that has signed `exchange`, or do so for much less gas. Each is
/// at its own block.
pub fn truths_wanted(deployment: &Deployment, exchange: &Exchange) -> Vec<(Header, Call)> {
    let Exchange { request, response, .. } = exchange;
    if (response.amount, response.block_hash) != (request.voucher().amount, request.block_hash()) {
        return Vec::new();
    }
    let is_modest = |charge: Charge<'_>| fits(charge.proof) && calldata_bytes(charge.proof) <= MODEST_PROOF_BYTES;
    let mut seen = HashSet::new();
    let mut wanted = Vec::new();
    for (statement, fault) in faults(deployment, exchange) {
        if own_charge(statement, fault).is_some_and(is_modest) {
            return Vec::new();
        }
        if truth_may_help(deployment, fault) && seen.insert((statement.header.hash(), statement.call)) {
            wanted.push((statement.header.clone(), statement.call.clone()));
        }
    }
    wanted.truncate(MAX_TRUTHS);
    wanted
}
