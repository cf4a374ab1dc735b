//! The verdict is Fraud exactly when the compiled contract slashes.

mod lists;
mod parsers;
mod searches;
mod subclaims;
mod values;

use std::collections::BTreeMap;

use parp_contracts::Version;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::digest::Deployment;
use parp_core::internals::evidence::{Evidence, Exchange, Offence, Statement};
use parp_core::internals::response::Claim;
use parp_core::internals::trie::Node;
use parp_core::internals::verdict::{Answer, Verdict, Verified, judge};

use crate::evm::Evm;
use crate::fixture::{CAST, NOBODY, exchange};
use crate::tries;

/// What transaction pools accept, less the envelope.
const MAX_REPORT_BYTES: usize = (128 << 10) - 200;

/// Puts exchanges before both judges, and counts the verdicts.
struct Court {
    evm: Evm,
    deployment: Deployment,
    verdicts: BTreeMap<String, usize>,
}

impl Court {
    fn new() -> Self {
        Self::of(Version::NEWEST)
    }

    fn of(version: Version) -> Self {
        let deployment = CAST.deployment.clone().with_version(version);
        Self { evm: Evm::of(version), deployment, verdicts: BTreeMap::new() }
    }

    fn hear_claim(&mut self, header: &Header, call: &Call, claim: Claim) -> String {
        self.hear(&exchange(header, vec![call.clone()], vec![claim]), &[])
    }

    fn hear(&mut self, exchange: &Exchange, truths: &[Verified]) -> String {
        let verdict = judge(&self.deployment, exchange, truths);
        if let Verdict::Fraud(evidence) = &verdict {
            assert_eq!(self.slash(evidence), Ok(()), "Fraud does not slash: {exchange:?}");
        } else {
            for evidence in accusations(exchange, truths) {
                // Any other error would mean that the evidence failed before the contract looked at the claim.
                let fair = ["NoFraud", "ProofTooLarge", "UnprovableCall", "NotSignedByNode"];
                let outcome = self.slash(&evidence);
                assert!(outcome.is_err_and(|error| fair.contains(&error)), "{outcome:?} for {verdict:?}: {exchange:?}");
            }
        }
        let name = match verdict {
            Verdict::Valid(_)
                if exchange.response.claims.iter().all(|claim| claim.value.is_empty() && claim.items.is_empty()) =>
            {
                "Absent".into()
            }
            Verdict::Valid(_) => "Present".into(),
            Verdict::Invalid(why) => format!("{why:?}"),
            Verdict::Fraud(evidence) => format!("{:?}", evidence.offence()),
            Verdict::Undecided(call) if truths.is_empty() && ![Call::Transactions, Call::Receipts].contains(&call) => {
                "Undecided".into()
            }
            Verdict::Undecided(call) => panic!("the truth of {call:?} was given"),
        };
        *self.verdicts.entry(name.clone()).or_default() += 1;
        name
    }

    /// Like [`Self::hear`], with an accuser who also brings each of `proofs` as the true one for each claim.
    fn hear_with_proofs(&mut self, exchange: &Exchange, truths: &[Verified], proofs: &[Vec<Node>]) -> String {
        let name = self.hear(exchange, truths);
        if self.deployment.version() >= Version::V2 && !["Proof", "Value", "List"].contains(&&*name) {
            for Statement { index, .. } in exchange.statements() {
                for proof in proofs {
                    let outcome = self.slash(&Evidence::of_value(exchange, index, proof));
                    let fair = ["NoFraud", "BadTrueProof", "UnprovableCall"];
                    assert!(outcome.is_err_and(|error| fair.contains(&error)), "{outcome:?} for {name}: {exchange:?}");
                }
            }
        }
        name
    }

    fn slash(&mut self, evidence: &Evidence) -> Result<(), &'static str> {
        let report = evidence.report(&CAST.deployment, &CAST.session, NOBODY);
        let outcome = self.evm.simulate(CAST.deployment.fraud_proofs(), &report).map(drop);
        assert!(outcome.is_err() || report.len() <= MAX_REPORT_BYTES, "{} bytes", report.len());
        outcome
    }

    /// Agreement says little unless each outcome was common.
    #[track_caller]
    fn saw(&self, at_least: &[(&str, usize)]) {
        println!("{:?}", self.verdicts);
        for (name, count) in at_least {
            assert!(self.verdicts.get(*name).is_some_and(|seen| seen >= count), "too few {name}: {:?}", self.verdicts);
        }
    }
}

/// The best that a hostile client can do: the terms, each proof, and each item of each list.
fn accusations(exchange: &Exchange, truths: &[Verified]) -> Vec<Evidence> {
    let mut all = vec![Evidence::of_terms(exchange, Offence::Amount)];
    for Statement { index, header, call, claim, is_subclaim } in exchange.statements() {
        let truth = truths.iter().find(|truth| truth.call() == call && truth.block_hash() == header.hash());
        let truth = truth.map(Verified::answer);
        all.extend((!is_subclaim).then(|| Evidence::of_proof(exchange, Offence::Proof, index)));
        if let (Call::Transactions | Call::Receipts, Some(Answer::List(truth))) = (call, truth) {
            let entries = tries::of_items(truth);
            let end = truth.len().max(claim.items.len());
            // Of a long list, the items that differ and the ends.
            let tried = |item: &usize| *item < 4 || item + 2 > end || truth.get(*item) != claim.items.get(*item);
            for item in (0..=end).filter(tried) {
                all.push(Evidence::of_list(
                    exchange,
                    index,
                    item as u32,
                    &tries::prove(&entries, &alloy_rlp::encode(item)).1,
                ));
            }
        }
    }
    all
}
