// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Handler} from "../invariants/Handler.sol";
import {InvariantsTest} from "../invariants/Invariants.t.sol";
import {HandlerV2} from "./HandlerV2.sol";

/// @notice The invariants hold on version 2 too.
contract InvariantsV2Test is InvariantsTest {
    function _newHandler() internal override returns (Handler) {
        return new HandlerV2();
    }
}
