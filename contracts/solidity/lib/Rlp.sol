// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

// solhint-disable no-inline-assembly

/// @notice Bytes in calldata: an offset in the high half, a length in the low half.
type Span is uint256;

/// @notice Reads canonical RLP in calldata. Bad bytes give `Kind.Bad` and never a revert, because the
/// caller must be able to tell a malformed proof from a transaction that failed.
library Rlp {
    enum Kind {
        Bad,
        String,
        List
    }

    function spanOf(bytes calldata data) internal pure returns (Span) {
        uint256 offset;
        assembly ("memory-safe") {
            offset := data.offset
        }
        return span(offset, data.length);
    }

    function span(uint256 offset, uint256 size) internal pure returns (Span) {
        return Span.wrap(offset << 128 | size);
    }

    function start(Span self) internal pure returns (uint256) {
        return Span.unwrap(self) >> 128;
    }

    function length(Span self) internal pure returns (uint256) {
        return uint128(Span.unwrap(self));
    }

    /// @dev The first 32 bytes. The caller checks that the span has them.
    function word(Span self) internal pure returns (bytes32 value) {
        assembly ("memory-safe") {
            value := calldataload(shr(128, self))
        }
    }

    function byteAt(Span self, uint256 index) internal pure returns (uint256 value) {
        assembly ("memory-safe") {
            value := byte(0, calldataload(add(shr(128, self), index)))
        }
    }

    function hash(Span self) internal pure returns (bytes32 value) {
        uint256 size = length(self);
        assembly ("memory-safe") {
            let scratch := mload(0x40)
            calldatacopy(scratch, shr(128, self), size)
            value := keccak256(scratch, size)
        }
    }

    /// @notice Splits the first item off `data`.
    function next(Span data) internal pure returns (Kind kind, Span payload, Span rest) {
        assembly ("memory-safe") {
            let offset := shr(128, data)
            let available := and(data, 0xffffffffffffffffffffffffffffffff)
            let head := calldataload(offset)
            let first := byte(0, head)
            let headSize := 0
            let size := 1
            let canonical := 1
            if gt(first, 0x7f) {
                headSize := 1
                size := and(first, 0x3f)
                if eq(first, 0x81) { canonical := gt(byte(1, head), 0x7f) }
                if gt(size, 55) {
                    headSize := sub(size, 54)
                    size := shr(sub(264, shl(3, headSize)), shl(8, head))
                    canonical := and(gt(size, 55), gt(byte(1, head), 0))
                }
            }
            let total := add(headSize, size)
            if and(canonical, iszero(gt(total, available))) {
                kind := add(1, gt(first, 0xbf))
                payload := or(shl(128, add(offset, headSize)), size)
                rest := or(shl(128, add(offset, total)), sub(available, total))
            }
        }
    }

    /// @notice Whether `items` are sixteen hashes and an empty string, as most nodes of a large trie are.
    function isFullBranch(Span items) internal pure returns (bool full) {
        if (length(items) != 16 * 33 + 1) return false;
        assembly ("memory-safe") {
            let offset := shr(128, items)
            let last := add(offset, 528)
            let hashed := shl(248, 0xa0)
            let differences := xor(calldataload(last), shl(248, 0x80))
            for {} lt(offset, last) { offset := add(offset, 132) } {
                differences := or(differences, xor(calldataload(offset), hashed))
                differences := or(differences, xor(calldataload(add(offset, 33)), hashed))
                differences := or(differences, xor(calldataload(add(offset, 66)), hashed))
                differences := or(differences, xor(calldataload(add(offset, 99)), hashed))
            }
            full := iszero(byte(0, differences))
        }
    }

    /// @notice Passes over up to `most` items, for as long as each is a hash or empty.
    /// @dev Nearly every item of a branch is, and `next` costs far more.
    function skipChildren(Span data, uint256 most) internal pure returns (uint256 skipped, Span rest) {
        assembly ("memory-safe") {
            let offset := shr(128, data)
            let end := add(offset, and(data, 0xffffffffffffffffffffffffffffffff))
            for {} lt(skipped, most) { skipped := add(skipped, 1) } {
                let first := byte(0, calldataload(offset))
                // 0x80 is followed by nothing, and 0xa0 by 32 bytes.
                let following := add(offset, sub(first, 0x7f))
                if or(xor(and(first, 0xdf), 0x80), gt(following, end)) { break }
                offset := following
            }
            rest := or(shl(128, offset), sub(end, offset))
        }
    }

    /// @notice The items of `data`, if it is one list and nothing more.
    function list(Span data) internal pure returns (bool ok, Span items) {
        (Kind kind, Span payload, Span rest) = next(data);
        return (kind == Kind.List && length(rest) == 0, payload);
    }

    /// @notice Item `index` of the list `data`, if it is 32 bytes. Later items are not read.
    function hashField(Span data, uint256 index) internal pure returns (bool, bytes32) {
        (bool ok, Span items) = list(data);
        Kind kind = Kind.Bad;
        Span field = items;
        for (uint256 i = 0; ok && i <= index; ++i) {
            (kind, field, items) = next(items);
            ok = kind != Kind.Bad;
        }
        return (ok && kind == Kind.String && length(field) == 32, word(field));
    }

    /// @notice The RLP of `index`, which is its key in the transaction and receipt tries, left-aligned.
    function indexKey(uint32 index) internal pure returns (bytes32 key, uint256 size) {
        if (index == 0) return (hex"80", 1);
        if (index < 0x80) return (bytes32(uint256(index) << 248), 1);
        uint256 digits = index < 1 << 8 ? 1 : index < 1 << 16 ? 2 : index < 1 << 24 ? 3 : 4;
        return (bytes32((0x80 + digits) << 248 | uint256(index) << (248 - 8 * digits)), digits + 1);
    }
}
