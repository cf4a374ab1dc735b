// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "./Channels.sol";
import {Deposits, Split} from "./Deposits.sol";
import {Commitment} from "./lib/Commitment.sol";
import {Domain} from "./lib/Domain.sol";
import {Call, Lookup} from "./lib/Lookup.sol";
import {Messages, Parties, Signature} from "./lib/Messages.sol";
import {Trie} from "./lib/Trie.sol";

/// @title The fraud module: slashes a node for a false response that it signed
/// @notice Only what the node signed can convict it. Every other part of the evidence is checked against
/// that signature, and a fault in such a part reverts. The block need not be canonical or recent, and the
/// channel need not be open. Creating this contract deploys all three modules; none has an admin.
contract FraudProofs is Domain {
    using Commitment for bytes32;
    using Messages for Parties;
    using Messages for Signature;

    /// @notice What each side of an exchange signs: an amount, a block, and the root of its calls or claims.
    struct Statement {
        uint256 amount;
        bytes32 blockHash;
        bytes32 root;
    }

    /// @notice A request and the node's signed response to it.
    struct Exchange {
        Parties parties;
        Statement request;
        Statement response;
        Signature signature;
    }

    /// @notice The session key's signature of `Report(response, witness)`, which fixes who is rewarded.
    struct Report {
        address witness;
        Signature signature;
    }

    /// @notice One call of the request and the node's claim for it, each with its path to the signed root.
    struct Claim {
        uint32 index;
        Call call;
        bytes32[] callPath;
        bytes32 valueHash;
        uint32 listLength;
        bytes32 listRoot;
        bytes32[] claimPath;
    }

    /// @notice An index at which a claimed list differs from the true one.
    struct Difference {
        // The hash of whatever proof nodes the claim came with. They play no part.
        bytes32 proofHash;
        uint32 index;
        // The claimed item and its path to `listRoot`. Unused for an index past the claimed length.
        bytes32 itemHash;
        bytes32[] itemPath;
        bytes[] trueProof;
    }

    bytes32 private constant RESPONSE = keccak256(
        "Response(Voucher request,uint256 amount,bytes32 blockHash,bytes32 claims)"
        "Voucher(bytes32 channel,uint256 amount,bytes32 request)"
    );
    bytes32 private constant REPORT = keccak256("Report(bytes32 response,address witness)");

    /// @dev With these, all evidence fits the 128 KiB that transaction pools accept.
    uint256 private constant MAX_PROOF_BYTES = 110_000;
    uint256 private constant MAX_PROOF_NODES = 130;

    Deposits public immutable deposits;
    Channels public immutable channels;

    error NotSignedByNode();
    error NotSignedByClient();
    error CallNotInRequest();
    error ClaimNotInResponse();
    error ItemNotInList();
    error WrongHeader();
    error NotAList();
    error BadTrueProof();
    error ProofTooLarge();
    error NoFraud();

    constructor(uint96 minStake, uint32 unbondingDelay, uint32 disputeWindow, Split memory split) {
        deposits = new Deposits(minStake, unbondingDelay, split);
        channels = _createChannels(deposits, disputeWindow);
    }

    /// @notice Slashes for a response that names another amount or another block than the request did.
    function slashForTerms(Exchange calldata exchange, Report calldata report) external {
        require(
            exchange.response.amount != exchange.request.amount
                || exchange.response.blockHash != exchange.request.blockHash,
            NoFraud()
        );
        _slash(exchange, report);
    }

    /// @notice Slashes for a claim whose proof is malformed, or shows another value for the key asked.
    function slashForProof(
        Exchange calldata exchange,
        Report calldata report,
        bytes calldata header,
        Claim calldata claim,
        bytes[] calldata proof
    ) external {
        Trie.Cursor memory cursor = _start(proof);
        bytes32 root = _checkClaim(exchange, header, claim, keccak256(abi.encodePacked(cursor.hashes)));
        (Trie.Outcome outcome, bytes32 shown) = Lookup.value(cursor, root, claim.call);
        require(outcome == Trie.Outcome.Malformed || shown != claim.valueHash, NoFraud());
        _slash(exchange, report);
    }

    /// @notice Slashes for a list of transactions or receipts with an item dropped, added or changed.
    function slashForList(
        Exchange calldata exchange,
        Report calldata report,
        bytes calldata header,
        Claim calldata claim,
        Difference calldata difference
    ) external {
        Call calldata asked = claim.call;
        require(asked.kind == Lookup.TRANSACTIONS || asked.kind == Lookup.RECEIPTS, NotAList());
        bytes32 root = _checkClaim(exchange, header, claim, difference.proofHash);
        require(_differs(root, claim, difference), NoFraud());
        _slash(exchange, report);
    }

    function _createChannels(Deposits deposits_, uint32 disputeWindow) internal virtual returns (Channels) {
        return new Channels(deposits_, disputeWindow);
    }

    function _slash(Exchange calldata exchange, Report calldata report) internal {
        bytes32 response = _hashResponse(exchange);
        require(exchange.signature.signer(_hashTypedData(response)) == exchange.parties.node, NotSignedByNode());
        bytes32 digest = _hashTypedData(keccak256(abi.encode(REPORT, response, report.witness)));
        require(report.signature.signer(digest) == exchange.parties.sessionKey, NotSignedByClient());
        deposits.slash(exchange.parties.node, exchange.parties.wallet, report.witness);
    }

    function _hashResponse(Exchange calldata exchange) private pure returns (bytes32) {
        bytes32 request = keccak256(abi.encode(exchange.request.blockHash, exchange.request.root));
        bytes32 voucher = Messages.hashVoucher(exchange.parties.id(), exchange.request.amount, request);
        return keccak256(abi.encode(RESPONSE, voucher, exchange.response));
    }

    /// @dev Ties the call, the claim and the header to the exchange, and returns the root that the call reads.
    function _checkClaim(Exchange calldata exchange, bytes calldata header, Claim calldata claim, bytes32 proofHash)
        internal
        pure
        returns (bytes32)
    {
        bytes32 call = keccak256(abi.encode(claim.call));
        require(exchange.request.root.contains(claim.index, call, claim.callPath), CallNotInRequest());
        bytes32 content = keccak256(abi.encode(claim.valueHash, proofHash, claim.listLength, claim.listRoot));
        require(exchange.response.root.contains(claim.index, content, claim.claimPath), ClaimNotInResponse());
        require(keccak256(header) == exchange.response.blockHash, WrongHeader());
        return Lookup.rootFor(claim.call.kind, header);
    }

    function _differs(bytes32 root, Claim calldata claim, Difference calldata difference) internal pure returns (bool) {
        (Trie.Outcome outcome, bytes32 trueItem) = Lookup.item(_start(difference.trueProof), root, difference.index);
        // This proof is the accuser's, so a fault in it says nothing about the node.
        require(outcome != Trie.Outcome.Malformed, BadTrueProof());
        if (difference.index >= claim.listLength) return outcome == Trie.Outcome.Present;
        require(claim.listRoot.contains(difference.index, difference.itemHash, difference.itemPath), ItemNotInList());
        return outcome == Trie.Outcome.Absent || trueItem != difference.itemHash;
    }

    function _start(bytes[] calldata proof) internal pure returns (Trie.Cursor memory) {
        require(proof.length <= MAX_PROOF_NODES, ProofTooLarge());
        uint256 size = 0;
        for (uint256 i = 0; i < proof.length; ++i) {
            size += proof[i].length;
        }
        require(size <= MAX_PROOF_BYTES, ProofTooLarge());
        return Trie.start(proof);
    }
}
