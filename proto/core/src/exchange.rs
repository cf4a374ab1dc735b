//! A request and its response, and the statements that the node has signed in it.

use alloy_primitives::keccak256;
use parp_contracts::v2::fraud_proofs as abi;

use crate::internals::call::Call;
use crate::internals::channel::Parties;
use crate::internals::commitment;
use crate::internals::header::Header;
use crate::internals::request::Request;
use crate::internals::response::{Claim, Response, Subclaim};

/// A request and its response, with all that it takes to judge them.
#[derive(Debug, Clone)]
pub struct Exchange {
    /// Who the channel is between.
    pub parties: Parties,
    /// The header of the block that the request pins.
    pub header: Header,
    /// What the client asked.
    pub request: Request,
    /// What the node signed.
    pub response: Response,
}

/// A claim or a subclaim, with the block and the call that it is about.
#[derive(Debug, Clone, Copy)]
pub struct Statement<'a> {
    /// Its leaf under the response's root.
    pub index: usize,
    /// The block.
    pub header: &'a Header,
    /// The question.
    pub call: &'a Call,
    /// The node's answer.
    pub claim: &'a Claim,
    /// Whether the node, and not the request, has named the block and the call.
    pub is_subclaim: bool,
}

impl Exchange {
    /// All that the node can be held to: each claim that has a call, and then each subclaim.
    pub fn statements(&self) -> impl Iterator<Item = Statement<'_>> {
        let Self { header, request, response, .. } = self;
        let asked = request.calls().iter().zip(&response.claims).enumerate();
        let asked =
            asked.map(move |(index, (call, claim))| Statement { index, header, call, claim, is_subclaim: false });
        let added = (response.claims.len()..).zip(response.subclaims());
        asked.chain(added.map(|(index, Subclaim { header, call, claim })| Statement {
            index,
            header,
            call,
            claim,
            is_subclaim: true,
        }))
    }

    /// A statement as the contracts take it, with its paths to the signed roots.
    pub(crate) fn reveal(&self, Statement { index, call, claim, is_subclaim, .. }: Statement<'_>) -> abi::Claim {
        let (account, key) = call.subject();
        let calls = self.request.calls().iter().map(Call::content);
        abi::Claim {
            index: index as u32,
            call: abi::Call { kind: call.kind(), account, key },
            callPath: if is_subclaim { Vec::new() } else { commitment::path(calls, index) },
            valueHash: keccak256(&claim.value),
            listLength: claim.items.len() as u32,
            listRoot: commitment::root(claim.item_hashes()),
            claimPath: commitment::path(self.response.contents(), index),
        }
    }

    pub(crate) fn statement(&self, index: usize) -> Statement<'_> {
        self.statements().find(|statement| statement.index == index).expect("the index is that of a statement")
    }
}
