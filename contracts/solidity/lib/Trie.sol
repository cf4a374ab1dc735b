// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Rlp, Span} from "./Rlp.sol";

/// @notice Walks a Merkle Patricia proof in calldata, to one of three outcomes and never to a revert.
/// @dev The twin of `parp_core::trie`: the two must agree on every input, and a differential test holds them to it.
/// A proof lists the hashed nodes from the root down. Inline nodes are read inside their parents.
library Trie {
    using Rlp for Span;

    enum Outcome {
        Malformed,
        Absent,
        Present
    }

    /// @dev What a node says comes next.
    enum Step {
        Malformed,
        Absent,
        Value,
        HashedChild,
        InlineChild
    }

    /// @notice The nodes of one or more proofs in a row, and how many the walks so far have used.
    struct Cursor {
        Span[] nodes;
        bytes32[] hashes;
        uint256 used;
    }

    /// @dev The nibbles of the key that are left, left-aligned.
    struct Path {
        bytes32 nibbles;
        uint256 length;
    }

    bytes32 internal constant EMPTY_ROOT = keccak256(hex"80");

    function start(bytes[] calldata nodes) internal pure returns (Cursor memory cursor) {
        cursor.nodes = new Span[](nodes.length);
        cursor.hashes = new bytes32[](nodes.length);
        for (uint256 i = 0; i < nodes.length; ++i) {
            cursor.nodes[i] = Rlp.spanOf(nodes[i]);
            cursor.hashes[i] = cursor.nodes[i].hash();
        }
    }

    /// @notice Looks up the first `keySize` bytes of `key` under `root`, taking nodes from the cursor.
    function walk(Cursor memory cursor, bytes32 root, bytes32 key, uint256 keySize)
        internal
        pure
        returns (Outcome, Span found)
    {
        if (root == EMPTY_ROOT) return (Outcome.Absent, found);
        Path memory path = Path(key, 2 * keySize);
        Step step = Step.HashedChild;
        while (step >= Step.HashedChild) {
            if (step == Step.HashedChild) {
                // A proof that runs out shows nothing, and least of all absence.
                if (cursor.used == cursor.nodes.length || cursor.hashes[cursor.used] != root) {
                    return (Outcome.Malformed, found);
                }
                bool isList;
                (isList, found) = cursor.nodes[cursor.used++].list();
                if (!isList) return (Outcome.Malformed, found);
            }
            (step, found) = _descend(found, path);
            root = found.word();
        }
        if (step == Step.Value) return (Outcome.Present, found);
        return (step == Step.Absent ? Outcome.Absent : Outcome.Malformed, Span.wrap(0));
    }

    function _descend(Span items, Path memory path) private pure returns (Step, Span) {
        uint256 slot = path.length == 0 ? 16 : uint256(path.nibbles >> 252);
        if (slot < 16 && items.isFullBranch()) {
            _consume(path, 1);
            return (Step.HashedChild, Rlp.span(items.start() + 33 * slot + 1, 32));
        }
        (uint256 count, Rlp.Kind kind, Span chosen) = _scan(items, slot);
        if (count == 2) return _followShortNode(items, path);
        if (count != 17) return (Step.Malformed, chosen);
        if (kind == Rlp.Kind.String && chosen.length() == 0) return (Step.Absent, chosen);
        if (slot == 16) return _value(kind, chosen);
        _consume(path, 1);
        return _child(kind, chosen);
    }

    /// @return count How many items there are: 0 if one is bad, and 18 for any number above 17.
    function _scan(Span items, uint256 wanted) private pure returns (uint256 count, Rlp.Kind wantedKind, Span found) {
        for (;; ++count) {
            uint256 skipped;
            (skipped, items) = items.skipChildren((count <= wanted ? wanted : 18) - count);
            count += skipped;
            if (items.length() == 0 || count == 18) return (count, wantedKind, found);
            Rlp.Kind kind;
            Span item;
            (kind, item, items) = items.next();
            if (kind == Rlp.Kind.Bad) return (0, kind, item);
            if (count == wanted) (wantedKind, found) = (kind, item);
        }
    }

    /// @dev A leaf or an extension: a hex-prefix path, then a value or a child.
    function _followShortNode(Span items, Path memory path) private pure returns (Step, Span target) {
        (Rlp.Kind kind, Span prefix, Span rest) = items.next();
        if (kind != Rlp.Kind.String || prefix.length() == 0) return (Step.Malformed, target);
        uint256 first = prefix.byteAt(0);
        bool odd = first & 0x10 != 0;
        if (first >= 0x40 || (!odd && first & 0x0f != 0)) return (Step.Malformed, target);
        bool leaf = first >= 0x20;
        uint256 skipped = odd ? 1 : 2;
        uint256 size = 2 * prefix.length() - skipped;
        if (!leaf && size == 0) return (Step.Malformed, target);

        if (size > path.length || (leaf && size != path.length)) return (Step.Absent, target);
        if (!_matches(prefix, odd, size, path.nibbles)) return (Step.Absent, target);
        _consume(path, size);
        (kind, target,) = rest.next();
        return leaf ? _value(kind, target) : _child(kind, target);
    }

    /// @dev Whether the `size` nibbles of a hex-prefix path, 64 at most, are the first of `nibbles`.
    function _matches(Span prefix, bool odd, uint256 size, bytes32 nibbles) private pure returns (bool) {
        bytes32 own = odd ? prefix.word() << 4 : Rlp.span(prefix.start() + 1, 32).word();
        return (own ^ nibbles) >> (256 - 4 * size) == 0;
    }

    function _consume(Path memory path, uint256 size) private pure {
        path.nibbles <<= 4 * size;
        path.length -= size;
    }

    function _value(Rlp.Kind kind, Span item) private pure returns (Step, Span) {
        return (kind == Rlp.Kind.String ? Step.Value : Step.Malformed, item);
    }

    function _child(Rlp.Kind kind, Span item) private pure returns (Step, Span) {
        if (kind == Rlp.Kind.List) return (Step.InlineChild, item);
        return (item.length() == 32 ? Step.HashedChild : Step.Malformed, item);
    }
}
