// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

/// @notice Encodes RLP and trie nodes, so that a test can write a trie by hand. Paths come hex-prefixed.
library Nodes {
    bytes32 internal constant EMPTY_ROOT = keccak256(hex"80");

    function str(bytes memory data) internal pure returns (bytes memory) {
        if (data.length == 1 && data[0] < 0x80) return data;
        return bytes.concat(_head(0x80, data.length), data);
    }

    function word(bytes32 data) internal pure returns (bytes memory) {
        return bytes.concat(hex"a0", data);
    }

    function list(bytes memory items) internal pure returns (bytes memory) {
        return bytes.concat(_head(0xc0, items.length), items);
    }

    function leaf(bytes memory path, bytes memory value) internal pure returns (bytes memory) {
        return list(bytes.concat(str(path), str(value)));
    }

    function extension(bytes memory path, bytes memory child) internal pure returns (bytes memory) {
        return list(bytes.concat(str(path), _reference(child)));
    }

    function branch(uint256 slotA, bytes memory childA, uint256 slotB, bytes memory childB)
        internal
        pure
        returns (bytes memory)
    {
        bytes memory items;
        for (uint256 slot = 0; slot < 17; ++slot) {
            if (slot == slotA) items = bytes.concat(items, _reference(childA));
            else if (slot == slotB) items = bytes.concat(items, _reference(childB));
            else items = bytes.concat(items, hex"80");
        }
        return list(items);
    }

    function account(bytes32 storageRoot, bytes32 codeHash) internal pure returns (bytes memory) {
        return list(bytes.concat(hex"01", str(hex"0de0b6b3a7640000"), word(storageRoot), word(codeHash)));
    }

    function proof() internal pure returns (bytes[] memory) {
        return new bytes[](0);
    }

    function proof(bytes memory a) internal pure returns (bytes[] memory) {
        return append(proof(), a);
    }

    function proof(bytes memory a, bytes memory b) internal pure returns (bytes[] memory) {
        return append(proof(a), b);
    }

    function proof(bytes memory a, bytes memory b, bytes memory c) internal pure returns (bytes[] memory) {
        return append(proof(a, b), c);
    }

    function append(bytes[] memory nodes, bytes memory last) internal pure returns (bytes[] memory longer) {
        longer = new bytes[](nodes.length + 1);
        for (uint256 i = 0; i < nodes.length; ++i) {
            longer[i] = nodes[i];
        }
        longer[nodes.length] = last;
    }

    function _reference(bytes memory child) private pure returns (bytes memory) {
        return child.length < 32 ? child : word(keccak256(child));
    }

    function _head(uint8 base, uint256 size) private pure returns (bytes memory) {
        if (size < 56) return abi.encodePacked(base + uint8(size));
        if (size < 256) return abi.encodePacked(base + 56, uint8(size));
        return abi.encodePacked(base + 57, uint16(size));
    }
}
