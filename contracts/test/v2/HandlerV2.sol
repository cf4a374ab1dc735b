// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Handler} from "../invariants/Handler.sol";

/// @notice The handler on version 2, where budgets also rise.
contract HandlerV2 is Handler {
    function topUp(uint256 seed) external seeded(seed) {
        _topUpChannel();
    }

    function _takesTopUps() internal pure override returns (bool) {
        return true;
    }

    function _artifact() internal pure override returns (string memory) {
        return "FraudProofsV2.sol:FraudProofsV2";
    }
}
