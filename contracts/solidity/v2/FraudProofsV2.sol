// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../Channels.sol";
import {Deposits, Split} from "../Deposits.sol";
import {FraudProofs} from "../FraudProofs.sol";
import {Commitment} from "../lib/Commitment.sol";
import {Lookup} from "../lib/Lookup.sol";
import {Trie} from "../lib/Trie.sol";
import {ChannelsV2} from "./ChannelsV2.sol";
import {Searches} from "./Searches.sol";

/// @title Version 2 of the fraud module
/// @notice It takes all the evidence that version 1 takes, with the same digests, and more.
contract FraudProofsV2 is Searches {
    using Commitment for bytes32;

    constructor(uint96 minStake, uint32 unbondingDelay, uint32 disputeWindow, Split memory split)
        FraudProofs(minStake, unbondingDelay, disputeWindow, split)
    {}

    /// @notice Slashes for a claimed value that differs from the true one. The node's own proof stays unopened,
    /// so padding it protects no lie.
    /// @param proofHash The hash of whatever proof nodes the claim came with.
    /// @param trueProof The accuser's proof of the key that was asked for.
    function slashForValue(
        Exchange calldata exchange,
        Report calldata report,
        bytes calldata header,
        Claim calldata claim,
        bytes32 proofHash,
        bytes[] calldata trueProof
    ) external {
        _refute(_checkClaim(exchange, header, claim, proofHash), claim, trueProof);
        _slash(exchange, report);
    }

    /// @notice Like `slashForValue`, for a subclaim: one for which the node has itself named the block and the call.
    /// The block is the one of `header`, and `claim.callPath` is unused.
    function slashForSubclaimValue(
        Exchange calldata exchange,
        Report calldata report,
        bytes calldata header,
        Claim calldata claim,
        bytes32 proofHash,
        bytes[] calldata trueProof
    ) external {
        _refute(_checkSubclaim(exchange, header, claim, proofHash), claim, trueProof);
        _slash(exchange, report);
    }

    /// @notice Like `slashForList`, for a subclaim.
    function slashForSubclaimList(
        Exchange calldata exchange,
        Report calldata report,
        bytes calldata header,
        Claim calldata claim,
        Difference calldata difference
    ) external {
        // solhint-disable-next-line no-unchecked-calls
        require(claim.call.kind == Lookup.TRANSACTIONS || claim.call.kind == Lookup.RECEIPTS, NotAList());
        require(_differs(_checkSubclaim(exchange, header, claim, difference.proofHash), claim, difference), NoFraud());
        _slash(exchange, report);
    }

    function _createChannels(Deposits deposits_, uint32 disputeWindow) internal override returns (Channels) {
        return new ChannelsV2(deposits_, disputeWindow);
    }

    /// @dev Ties the header, the call and the claim to the response, and returns the root that the call reads.
    /// A subclaim's leaf is the hash of three words and a claim's of four, so neither can pass for the other.
    function _checkSubclaim(Exchange calldata exchange, bytes calldata header, Claim calldata claim, bytes32 proofHash)
        private
        pure
        returns (bytes32)
    {
        bytes32 answer = keccak256(abi.encode(claim.valueHash, proofHash, claim.listLength, claim.listRoot));
        bytes32 content = keccak256(abi.encode(keccak256(header), keccak256(abi.encode(claim.call)), answer));
        require(exchange.response.root.contains(claim.index, content, claim.claimPath), ClaimNotInResponse());
        return Lookup.rootFor(claim.call.kind, header);
    }

    function _refute(bytes32 root, Claim calldata claim, bytes[] calldata trueProof) private pure {
        (Trie.Outcome outcome, bytes32 trueValue) = Lookup.value(_start(trueProof), root, claim.call);
        // This proof is the accuser's, so a fault in it says nothing about the node.
        require(outcome != Trie.Outcome.Malformed, BadTrueProof());
        require(trueValue != claim.valueHash, NoFraud());
    }
}
