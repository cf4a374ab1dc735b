// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../solidity/Channels.sol";
import {Fixture} from "./support/Fixture.sol";
import {VM} from "./support/Vm.sol";

/// @notice A client's own close, and the dispute window that it starts.
contract DisputesTest is Fixture {
    function setUp() external {
        _register(node, owner, STAKE);
        _open(parties, BUDGET);
    }

    function testACloseStartsTheWindowAndPaysItsAmount() external {
        VM.expectEmit(address(channels));
        emit Channels.Closing(_id(parties), 100, START + WINDOW);
        _startClose(100);
        _assertChannel(Channels.Status.Closing, 100);
        VM.assertEq(owner.balance, 100);
        VM.assertEq(wallet.balance, 0);
    }

    function testARedemptionJustBeforeDoesNotUndoAClose() external {
        channels.redeem(parties, _voucher(parties, 300));
        _startClose(100);
        _assertChannel(Channels.Status.Closing, 300);
        VM.assertEq(owner.balance, 300);
    }

    function testTheSessionKeyCannotClose() external {
        VM.prank(sessionKey);
        VM.expectRevert(Channels.NotWallet.selector);
        channels.startClose(parties, 0);
    }

    function testRefusesACloseOverTheBudget() external {
        VM.expectRevert(Channels.OverBudget.selector);
        _startClose(BUDGET + 1);
    }

    function testRefusesASecondClose() external {
        _startClose(100);
        _expectStatus(Channels.Status.Closing);
        _startClose(200);
    }

    function testAnOpenChannelCannotBeDisputedOrSettled() external {
        _expectStatus(Channels.Status.Open);
        _dispute(300);
        VM.expectRevert(Channels.WindowStillOpen.selector);
        channels.settle(parties);
    }

    function testSettlesWhenTheWindowEnds() external {
        _startClose(100);
        _assertSettlesFrom(START + WINDOW, 100);
    }

    function testAHigherVoucherRestartsTheWindow() external {
        _startClose(100);
        _skip(600);
        VM.expectEmit(address(channels));
        emit Channels.Closing(_id(parties), 300, START + 600 + WINDOW);
        _dispute(300);
        _assertSettlesFrom(START + 600 + WINDOW, 300);
    }

    function testRestartsStopAtTwiceTheWindow() external {
        _startClose(100);
        _skip(WINDOW - 1);
        _dispute(200);
        _skip(WINDOW - 1);
        _dispute(300);
        _assertSettlesFrom(START + 2 * WINDOW, 300);
    }

    function testALateVoucherCountsUntilSomeoneSettles() external {
        _startClose(100);
        _skip(3 * WINDOW);
        _dispute(300);
        channels.settle(parties);
        VM.assertEq(owner.balance, 300);
        VM.assertEq(wallet.balance, BUDGET - 300);
    }

    function testOnlyAHigherGenuineVoucherDisputes() external {
        _startClose(100);
        VM.expectRevert(Channels.StaleVoucher.selector);
        _dispute(100);
        VM.expectRevert(Channels.OverBudget.selector);
        _dispute(BUDGET + 1);

        Channels.Voucher memory voucher = _voucher(parties, 100);
        voucher.amount = 300;
        VM.expectRevert(Channels.ForgedVoucher.selector);
        channels.dispute(parties, voucher);
    }

    function testFuzzTheWindowLastsFromOnceToTwiceItsLength(uint16[4] calldata pauses) external {
        _startClose(0);
        uint256 deadline = START + WINDOW;
        for (uint80 i = 0; i < pauses.length; ++i) {
            _skip(pauses[i] % WINDOW);
            _dispute(i + 1);
            VM.assertLe(deadline, _channel(parties).deadline, "the deadline moved back");
            deadline = _channel(parties).deadline;
        }
        VM.assertLe(deadline, START + 2 * WINDOW, "the deadline passed its cap");
    }

    function _dispute(uint80 amount) private {
        channels.dispute(parties, _voucher(parties, amount));
    }

    function _assertSettlesFrom(uint256 deadline, uint256 paid) private {
        VM.warp(deadline - 1);
        VM.expectRevert(Channels.WindowStillOpen.selector);
        channels.settle(parties);

        VM.warp(deadline);
        channels.settle(parties);
        _assertChannel(Channels.Status.Closed, paid);
        VM.assertEq(owner.balance, paid, "earnings");
        VM.assertEq(wallet.balance, BUDGET - paid, "refund");
    }
}
