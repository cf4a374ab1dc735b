// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../../solidity/Channels.sol";
import {Deposits} from "../../solidity/Deposits.sol";
import {VM} from "../support/Vm.sol";
import {Handler} from "./Handler.sol";

/// @notice What must hold after every step of the handler.
contract InvariantsTest {
    address private constant BURN = 0x000000000000000000000000000000000000dEaD;

    Handler private handler;
    Deposits private deposits;
    Channels private channels;

    function setUp() external {
        handler = _newHandler();
        (deposits, channels) = handler.modules();
    }

    function targetContracts() external view returns (address[] memory targets) {
        targets = new address[](1);
        targets[0] = address(handler);
    }

    /// @notice forge calls this at the end of each run, so a handler that stays in shallow states fails.
    function afterInvariant() external view {
        for (uint8 i = 0; i <= uint8(handler.lastMilestone()); ++i) {
            string memory what = string.concat("a run missed milestone ", VM.toString(i));
            VM.assertTrue(handler.reached(Handler.Milestone(i)) != 0, what);
        }
    }

    function invariantDepositsCoverWhatTheyOwe() external view {
        VM.assertLe(_owedByDeposits(), address(deposits).balance, "owed by the deposit module");
    }

    function invariantChannelsCoverWhatTheyOwe() external view {
        VM.assertLe(_owedByChannels(), address(channels).balance, "owed by the channel module");
    }

    function invariantNoChannelPaysOutMoreThanItsBudget() external view {
        (, uint256[2][] memory amounts) = handler.allChannels();
        for (uint256 i = 0; i < amounts.length; ++i) {
            VM.assertLe(amounts[i][1], amounts[i][0], "paid out");
        }
    }

    function invariantOneOffenceSlashesOnce() external view {
        address[] memory nodes = handler.allNodes();
        for (uint256 i = 0; i < nodes.length; ++i) {
            VM.assertEq(handler.slashes(nodes[i]), deposits.isSlashed(nodes[i]) ? 1 : 0, "slashes");
        }
    }

    function invariantEveryWeiIsAccountedFor() external view {
        address[] memory payees = handler.allPayees();
        for (uint256 i = 0; i < payees.length; ++i) {
            uint256 received = payees[i].balance + deposits.owed(payees[i]) + channels.owed(payees[i]);
            VM.assertEq(received, handler.due(payees[i]), "a payee's receipts");
        }
        VM.assertEq(BURN.balance, handler.due(BURN), "burnt");
        VM.assertEq(address(channels).balance, _owedByChannels(), "held by the channel module");
        // Each node's reward also rounds down, by under a wei.
        uint256 dust = handler.dustLimit() + handler.allNodes().length;
        VM.assertLe(address(deposits).balance, _owedByDeposits() + dust, "held by the deposit module");
    }

    function _newHandler() internal virtual returns (Handler) {
        return new Handler();
    }

    function _owedByDeposits() private view returns (uint256 owed) {
        address[] memory nodes = handler.allNodes();
        uint256 staked = 0;
        for (uint256 i = 0; i < nodes.length; ++i) {
            staked += deposits.stakeOf(nodes[i]);
            owed += deposits.rewardOf(nodes[i]);
        }
        (, uint256 total,) = deposits.totals();
        VM.assertEq(total, staked, "total stake");
        return owed + staked + handler.deferredBy(deposits);
    }

    function _owedByChannels() private view returns (uint256 owed) {
        (bytes32[] memory ids,) = handler.allChannels();
        Channels.Channel[] memory found = channels.channelsOf(ids);
        for (uint256 i = 0; i < found.length; ++i) {
            if (found[i].status != Channels.Status.Closed) owed += found[i].budget - found[i].paid;
        }
        return owed + handler.deferredBy(channels);
    }
}
