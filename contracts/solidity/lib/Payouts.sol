// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {SafeTransferLib} from "solady/utils/SafeTransferLib.sol";

/// @notice Pays out so that a payee who rejects ether blocks nobody: its share waits here.
abstract contract Payouts {
    /// @dev Enough for a smart wallet to log a receipt, and a bound on what a hostile payee can waste.
    uint256 private constant PAYEE_GAS = 50_000;

    /// @notice Ether that a payee did not accept, and may collect.
    mapping(address payee => uint256) public owed;

    event PayoutDeferred(address indexed payee, uint256 amount);
    event Collected(address indexed payee, address recipient, uint256 amount);

    error NothingOwed();
    error ZeroRecipient();

    /// @notice Sends all that the caller is owed to `recipient`.
    function collect(address recipient) external {
        uint256 amount = owed[msg.sender];
        require(amount != 0, NothingOwed());
        require(recipient != address(0), ZeroRecipient());
        owed[msg.sender] = 0;
        emit Collected(msg.sender, recipient, amount);
        SafeTransferLib.safeTransferETH(recipient, amount);
    }

    /// @dev The payee may re-enter, so callers finish their own updates first.
    function _pay(address payee, uint256 amount) internal {
        if (amount == 0 || SafeTransferLib.trySafeTransferETH(payee, amount, PAYEE_GAS)) return;
        owed[payee] += amount;
        emit PayoutDeferred(payee, amount);
    }
}
