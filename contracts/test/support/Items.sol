// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Nodes} from "./Nodes.sol";

/// @notice The trie of a block with three transactions or receipts, whose keys are 0x80, 0x01 and 0x02.
/// @dev The values are long enough that no node is inline.
library Items {
    function value(uint256 index) internal pure returns (bytes memory) {
        return abi.encode("item", index);
    }

    function leaf(uint256 index) internal pure returns (bytes memory) {
        return Nodes.leaf(index == 0 ? bytes(hex"30") : bytes(hex"20"), value(index));
    }

    /// @dev The branch under the nibble 0.
    function inner() internal pure returns (bytes memory) {
        return Nodes.branch(1, leaf(1), 2, leaf(2));
    }

    function top() internal pure returns (bytes memory) {
        return Nodes.branch(0, inner(), 8, leaf(0));
    }

    function root() internal pure returns (bytes32) {
        return keccak256(top());
    }

    /// @dev For any index below 16, present or not.
    function proof(uint256 index) internal pure returns (bytes[] memory) {
        if (index == 0) return Nodes.proof(top(), leaf(0));
        return index < 3 ? Nodes.proof(top(), inner(), leaf(index)) : Nodes.proof(top(), inner());
    }
}
