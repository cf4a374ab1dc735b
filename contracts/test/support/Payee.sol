// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

/// @notice An account that can be told how to treat the ether that it is sent.
contract Payee {
    enum Mood {
        Accept,
        Reject,
        BurnGas,
        Reenter
    }

    Mood private mood;
    bytes private replay;
    /// @notice Whether it has called back since its mood was set, and whether that call went through.
    bool public reentered;
    bool public reentrySucceeded;

    error Rejected();

    receive() external payable {
        require(mood != Mood.Reject, Rejected());
        while (mood == Mood.BurnGas) continue;
        if (mood != Mood.Reenter || reentered) return;
        reentered = true;
        (reentrySucceeded,) = msg.sender.call(replay);
    }

    /// @param call What to call the payer with, when the mood is to re-enter.
    function set(Mood mood_, bytes calldata call) external {
        (mood, replay, reentered, reentrySucceeded) = (mood_, call, false, false);
    }
}
