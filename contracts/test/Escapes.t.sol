// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Deposits} from "../solidity/Deposits.sol";
import {Exchanges} from "./support/Exchanges.sol";
import {VM} from "./support/Vm.sol";

/// @notice What a liar may try between its lie and the slash, or after it.
contract EscapesTest is Exchanges {
    function setUp() external {
        _register(node, owner, STAKE);
        _open(parties, BUDGET);
    }

    function testClosingTheChannelFirst() external {
        VM.prank(node);
        channels.closeByNode(parties, _voucher(parties, 100));
        _assertLosesTheStake();
    }

    function testStartingToLeaveFirst() external {
        _leave(node, owner);
        _skip(UNBONDING - 1);
        _assertLosesTheStake();

        _skip(1);
        VM.expectRevert(Deposits.NoStake.selector);
        _withdraw(node, owner);
    }

    function testLeavingAnUnbondedStakeInPlace() external {
        _leave(node, owner);
        _skip(2 * UNBONDING);
        _assertLosesTheStake();
    }

    function testStakingTheSameKeyAgain() external {
        _assertLosesTheStake();
        VM.expectRevert(Deposits.AlreadyRegistered.selector);
        _register(node, owner, STAKE);
        VM.expectRevert(Deposits.AlreadyRegistered.selector);
        _register(node, stranger, STAKE);
        VM.expectRevert(Deposits.NotActive.selector);
        _topUp(node, owner, STAKE);
        VM.expectRevert(Deposits.NotActive.selector);
        _leave(node, owner);
    }

    function testAStakeIsSlashedOnce() external {
        _assertLosesTheStake();
        VM.expectRevert(Deposits.NoStake.selector);
        _slashForTerms(_overcharge(parties));
    }

    function testOnlyAWithdrawalAfterTheFullDelayIsOutOfReach() external {
        _leave(node, owner);
        _skip(UNBONDING);
        _withdraw(node, owner);
        VM.expectRevert(Deposits.NoStake.selector);
        _slashForTerms(_overcharge(parties));
    }

    function _assertLosesTheStake() private {
        _slashForTerms(_overcharge(parties));
        VM.assertTrue(deposits.isSlashed(node));
        VM.assertEq(address(deposits).balance, 0);
    }
}
