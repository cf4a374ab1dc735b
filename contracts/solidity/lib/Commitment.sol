// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

/// @notice The binary Merkle tree in which calls, claims and list items are committed to.
/// @dev A leaf holds its own index, so a pair can be hashed in sorted order and a path needs no directions.
/// The first byte keeps a leaf from passing for an inner node.
library Commitment {
    function contains(bytes32 root, uint32 index, bytes32 content, bytes32[] calldata path)
        internal
        pure
        returns (bool)
    {
        bytes32 node = keccak256(abi.encodePacked(hex"00", index, content));
        for (uint256 i = 0; i < path.length; ++i) {
            (bytes32 low, bytes32 high) = node < path[i] ? (node, path[i]) : (path[i], node);
            node = keccak256(abi.encodePacked(hex"01", low, high));
        }
        return node == root;
    }
}
