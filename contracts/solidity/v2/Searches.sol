// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {FraudProofs} from "../FraudProofs.sol";
import {Commitment} from "../lib/Commitment.sol";
import {Lookup} from "../lib/Lookup.sol";
import {Rlp, Span} from "../lib/Rlp.sol";
import {Trie} from "../lib/Trie.sol";
import {Logs, Term} from "./Logs.sol";

/// @title Slashes for a false answer to a search for logs
/// @notice The answer lists blocks up to the pinned one, oldest first, and marks those that may have a matching log.
/// No evidence depends on which chain is canonical, so a reorg frames nobody. Marking too many is no fraud.
abstract contract Searches is FraudProofs {
    using Commitment for bytes32;
    using Rlp for Span;
    using Trie for Trie.Cursor;

    /// @notice The call and its claim, with what the call's key is the hash of.
    struct Search {
        Claim claim;
        // The hash of whatever proof nodes the claim came with. They play no part.
        bytes32 proofHash;
        uint32 blocks;
        bytes32[5] filter;
    }

    /// @notice One item of the claim, and its path to `listRoot`.
    struct Listed {
        uint32 index;
        bytes32 blockHash;
        bool marked;
        bytes32[] path;
    }

    /// @notice A log in a block, and its term in each position of the filter that has any.
    struct Sighting {
        uint32 receiptIndex;
        bytes[] proof;
        uint32 logIndex;
        Term[5] terms;
    }

    uint8 private constant SEARCH = 18;

    error NotASearch();

    /// @notice Slashes for a block that is not marked, and has a matching log.
    function slashForHiddenLog(
        Exchange calldata exchange,
        Report calldata report,
        Search calldata search,
        bytes calldata header,
        Listed calldata listed,
        Sighting calldata log
    ) external {
        _checkSearch(exchange, search, listed);
        require(keccak256(header) == listed.blockHash, WrongHeader());
        require(
            !listed.marked && Logs.matches(_receipt(header, log), log.logIndex, search.filter, log.terms), NoFraud()
        );
        _slash(exchange, report);
    }

    /// @notice Slashes for a listed block whose parent is not the one listed before it.
    function slashForBrokenChain(
        Exchange calldata exchange,
        Report calldata report,
        Search calldata search,
        bytes calldata header,
        Listed calldata listed,
        Listed calldata previous
    ) external {
        _checkSearch(exchange, search, listed);
        _checkListed(search, previous);
        require(keccak256(header) == listed.blockHash, WrongHeader());
        (bool ok, bytes32 parent) = Rlp.spanOf(header).hashField(0);
        require(ok, Lookup.UnreadableHeader());
        require(listed.index == uint256(previous.index) + 1 && parent != previous.blockHash, NoFraud());
        _slash(exchange, report);
    }

    /// @notice Slashes for a list that does not end at the pinned block.
    function slashForLastBlock(
        Exchange calldata exchange,
        Report calldata report,
        Search calldata search,
        Listed calldata last
    ) external {
        _checkSearch(exchange, search, last);
        require(
            search.claim.listLength == uint256(last.index) + 1 && last.blockHash != exchange.response.blockHash,
            NoFraud()
        );
        _slash(exchange, report);
    }

    /// @dev Ties the filter, the claim and one of its items to the exchange.
    function _checkSearch(Exchange calldata exchange, Search calldata search, Listed calldata listed) private pure {
        Claim calldata claim = search.claim;
        bytes32 key = keccak256(abi.encode(search.blocks, search.filter));
        // solhint-disable-next-line no-unchecked-calls
        require(claim.call.kind == SEARCH && claim.call.key == key, NotASearch());
        bytes32 call = keccak256(abi.encode(claim.call));
        require(exchange.request.root.contains(claim.index, call, claim.callPath), CallNotInRequest());
        bytes32 content = keccak256(abi.encode(claim.valueHash, search.proofHash, claim.listLength, claim.listRoot));
        require(exchange.response.root.contains(claim.index, content, claim.claimPath), ClaimNotInResponse());
        _checkListed(search, listed);
    }

    function _checkListed(Search calldata search, Listed calldata listed) private pure {
        bytes32 item = keccak256(abi.encodePacked(listed.blockHash, listed.marked));
        require(search.claim.listRoot.contains(listed.index, item, listed.path), ItemNotInList());
    }

    function _receipt(bytes calldata header, Sighting calldata log) private pure returns (Span receipt) {
        (bytes32 key, uint256 keySize) = Rlp.indexKey(log.receiptIndex);
        Trie.Cursor memory cursor = _start(log.proof);
        Trie.Outcome outcome;
        (outcome, receipt) = cursor.walk(Lookup.rootFor(Lookup.RECEIPT, header), key, keySize);
        require(outcome == Trie.Outcome.Present && cursor.used == log.proof.length, BadTrueProof());
    }
}
