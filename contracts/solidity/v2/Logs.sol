// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Commitment} from "../lib/Commitment.sol";
import {Rlp, Span} from "../lib/Rlp.sol";

/// @notice The way from one address or topic of a filter to the root of its position.
struct Term {
    uint32 index;
    bytes32[] path;
}

/// @notice Reads one log of a raw receipt, and matches it against a filter.
/// @dev It takes any type byte, ignores fields after those that it reads, and reverts on another shape.
library Logs {
    using Commitment for bytes32;
    using Rlp for Span;

    /// @dev A log's address, and its four topics.
    uint256 internal constant POSITIONS = 5;
    uint256 private constant TOPIC_SIZE = 33;

    error UnreadableLog();

    /// @param filter The root over the terms of each position. Zero matches any log, even one without such a topic.
    function matches(Span receipt, uint32 logIndex, bytes32[POSITIONS] calldata filter, Term[POSITIONS] calldata terms)
        internal
        pure
        returns (bool)
    {
        (Span emitter, Span topics) = _read(receipt, logIndex);
        for (uint256 i = 0; i < POSITIONS; ++i) {
            if (filter[i] == 0) continue;
            if (i * TOPIC_SIZE > topics.length()) return false;
            bytes32 own = i == 0 ? emitter.word() >> 96 : Rlp.span(topics.start() + i * TOPIC_SIZE - 32, 32).word();
            if (!filter[i].contains(terms[i].index, own, terms[i].path)) return false;
        }
        return true;
    }

    function _read(Span receipt, uint32 logIndex) private pure returns (Span emitter, Span topics) {
        Span logs = _logs(receipt);
        for (uint256 i = 0; i < logIndex; ++i) {
            Rlp.Kind kind;
            (kind,, logs) = logs.next();
            require(kind != Rlp.Kind.Bad, UnreadableLog());
        }
        (Span fields,) = _take(logs, Rlp.Kind.List);
        (emitter, fields) = _take(fields, Rlp.Kind.String);
        (topics,) = _take(fields, Rlp.Kind.List);
        require(emitter.length() == 20 && topics.length() % TOPIC_SIZE == 0, UnreadableLog());
        for (uint256 offset = 0; offset < topics.length(); offset += TOPIC_SIZE) {
            require(topics.byteAt(offset) == 0xa0, UnreadableLog());
        }
    }

    function _logs(Span receipt) private pure returns (Span logs) {
        if (receipt.length() != 0 && receipt.byteAt(0) < 0xc0) {
            receipt = Rlp.span(receipt.start() + 1, receipt.length() - 1);
        }
        (bool ok, Span fields) = receipt.list();
        require(ok, UnreadableLog());
        // The status, the gas and the bloom.
        for (uint256 i = 0; i < 3; ++i) {
            (, fields) = _take(fields, Rlp.Kind.String);
        }
        (logs,) = _take(fields, Rlp.Kind.List);
    }

    function _take(Span items, Rlp.Kind expected) private pure returns (Span payload, Span rest) {
        Rlp.Kind kind;
        (kind, payload, rest) = items.next();
        require(kind == expected, UnreadableLog());
    }
}
