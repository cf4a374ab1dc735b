// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {ERC20} from "solady/tokens/ERC20.sol";

/// @title Play money for the devnet's demo page. It is no part of the protocol
contract DemoToken is ERC20 {
    constructor() {
        _mint(msg.sender, 1000 ether);
    }

    function name() public pure override returns (string memory) {
        return "Demo token";
    }

    function symbol() public pure override returns (string memory) {
        return "DEMO";
    }
}
