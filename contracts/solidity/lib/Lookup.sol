// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Rlp, Span} from "./Rlp.sol";
import {Trie} from "./Trie.sol";

/// @notice One primitive of a request. Kinds that no proof can refute have no name here.
/// @dev `key` is a storage slot or an index, and zero when the kind has neither.
struct Call {
    uint8 kind;
    address account;
    bytes32 key;
}

/// @notice Finds what a proof shows for a call. The call alone decides the trie and the key.
library Lookup {
    using Rlp for Span;
    using Trie for Trie.Cursor;

    uint8 internal constant ACCOUNT = 1;
    uint8 internal constant STORAGE = 2;
    uint8 internal constant CODE = 3;
    uint8 internal constant TRANSACTION = 4;
    uint8 internal constant RECEIPT = 5;
    uint8 internal constant TRANSACTIONS = 6;
    uint8 internal constant RECEIPTS = 7;

    uint256 private constant HEADER_STATE_ROOT = 3;
    uint256 private constant HEADER_TRANSACTIONS_ROOT = 4;
    uint256 private constant HEADER_RECEIPTS_ROOT = 5;
    uint256 private constant ACCOUNT_STORAGE_ROOT = 2;
    uint256 private constant ACCOUNT_CODE_HASH = 3;
    bytes32 private constant NOTHING = keccak256("");

    error UnreadableHeader();
    error UnprovableCall();

    /// @notice The root, in a raw header, of the trie that a call of this kind reads.
    function rootFor(uint8 kind, bytes calldata header) internal pure returns (bytes32 root) {
        uint256 field;
        if (kind >= ACCOUNT && kind <= CODE) field = HEADER_STATE_ROOT;
        else if (kind == TRANSACTION || kind == TRANSACTIONS) field = HEADER_TRANSACTIONS_ROOT;
        else if (kind == RECEIPT || kind == RECEIPTS) field = HEADER_RECEIPTS_ROOT;
        else revert UnprovableCall();
        bool ok;
        (ok, root) = Rlp.spanOf(header).hashField(field);
        require(ok, UnreadableHeader());
    }

    /// @return outcome Malformed also when the proof has nodes to spare.
    /// @return valueHash The hash of the value shown, which for an absent one is that of no bytes.
    function value(Trie.Cursor memory cursor, bytes32 root, Call calldata call)
        internal
        pure
        returns (Trie.Outcome outcome, bytes32 valueHash)
    {
        require(call.kind >= ACCOUNT && call.kind <= RECEIPT, UnprovableCall());
        if (call.kind >= TRANSACTION) return item(cursor, root, uint32(uint256(call.key)));

        Span found;
        (outcome, found) = cursor.walk(root, keccak256(abi.encodePacked(call.account)), 32);
        if (outcome != Trie.Outcome.Present || call.kind == ACCOUNT) return _finish(cursor, outcome, found.hash());

        bool ok;
        (ok, root) = found.hashField(call.kind == CODE ? ACCOUNT_CODE_HASH : ACCOUNT_STORAGE_ROOT);
        if (!ok) return (Trie.Outcome.Malformed, NOTHING);
        if (call.kind == CODE) return _finish(cursor, outcome, root);

        (outcome, found) = cursor.walk(root, keccak256(abi.encode(call.key)), 32);
        return _finish(cursor, outcome, found.hash());
    }

    /// @notice Like `value`, for one index of a transaction or receipt trie.
    function item(Trie.Cursor memory cursor, bytes32 root, uint32 index) internal pure returns (Trie.Outcome, bytes32) {
        (bytes32 key, uint256 keySize) = Rlp.indexKey(index);
        (Trie.Outcome outcome, Span found) = cursor.walk(root, key, keySize);
        return _finish(cursor, outcome, found.hash());
    }

    function _finish(Trie.Cursor memory cursor, Trie.Outcome outcome, bytes32 valueHash)
        private
        pure
        returns (Trie.Outcome, bytes32)
    {
        return (cursor.used == cursor.hashes.length ? outcome : Trie.Outcome.Malformed, valueHash);
    }
}
