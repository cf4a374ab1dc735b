// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Split} from "../Deposits.sol";
import {FraudProofs} from "../FraudProofs.sol";
import {Lookup} from "../lib/Lookup.sol";
import {Trie} from "../lib/Trie.sol";

/// @title Version 2 of the fraud module
/// @notice It takes all the evidence that version 1 takes, with the same digests, and more.
contract FraudProofsV2 is FraudProofs {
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
        bytes32 root = _checkClaim(exchange, header, claim, proofHash);
        (Trie.Outcome outcome, bytes32 trueValue) = Lookup.value(_start(trueProof), root, claim.call);
        // This proof is the accuser's, so a fault in it says nothing about the node.
        require(outcome != Trie.Outcome.Malformed, BadTrueProof());
        require(trueValue != claim.valueHash, NoFraud());
        _slash(exchange, report);
    }
}
