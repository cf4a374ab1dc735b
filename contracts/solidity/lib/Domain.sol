// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {EIP712} from "solady/utils/EIP712.sol";

/// @notice Binds a signature to one contract on one chain.
abstract contract Domain is EIP712 {
    function _domainNameAndVersion() internal pure override returns (string memory, string memory) {
        return ("PARP", "1");
    }
}
