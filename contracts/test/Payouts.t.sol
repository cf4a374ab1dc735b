// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {SafeTransferLib} from "solady/utils/SafeTransferLib.sol";
import {Channels} from "../solidity/Channels.sol";
import {Deposits} from "../solidity/Deposits.sol";
import {Payouts} from "../solidity/lib/Payouts.sol";
import {Fixture} from "./support/Fixture.sol";
import {Payee} from "./support/Payee.sol";
import {VM} from "./support/Vm.sol";

/// @notice Payees that reject ether, waste gas or re-enter. The node's owner is the one here.
contract PayoutsTest is Fixture {
    Payee private payee = new Payee();

    function setUp() external {
        owner = address(payee);
        _register(node, owner, STAKE);
        _open(parties, BUDGET);
        // Other people's money, which a double payment would take.
        _register(stranger, stranger, STAKE);
        parties.salt += 1;
        _open(parties, BUDGET);
    }

    function testARejectingOwnerDoesNotBlockTheRefund() external {
        _defer(100);
        VM.expectEmit(address(channels));
        emit Payouts.PayoutDeferred(owner, 200);
        VM.prank(node);
        channels.closeByNode(parties, _voucher(parties, 300));
        VM.assertEq(wallet.balance, BUDGET - 300);
        VM.assertEq(channels.owed(owner), 300);
    }

    function testRejectingPayeesDoNotBlockASlash() external {
        payee.set(Payee.Mood.Reject, "");
        (wallet, witness) = (owner, owner);
        _slashWithoutEvidence(node);
        VM.assertEq(deposits.owed(owner), 3 ether);
        VM.assertEq(BURN.balance, 5 ether);
    }

    function testAPayeeWastesOnlyItsAllowanceOfGas() external {
        payee.set(Payee.Mood.BurnGas, "");
        Channels.Voucher memory voucher = _voucher(parties, 300);
        uint256 before = gasleft();
        channels.redeem(parties, voucher);
        VM.assertLe(before - gasleft(), 150_000, "gas");
        VM.assertEq(channels.owed(owner), 300);
    }

    function testCollectsToAnotherAddressOnce() external {
        _defer(300);
        VM.expectEmit(address(channels));
        emit Payouts.Collected(owner, stranger, 300);
        _collect(stranger);
        VM.assertEq(stranger.balance, 300);

        VM.expectRevert(Payouts.NothingOwed.selector);
        _collect(stranger);
    }

    function testRefusesToCollectForSomeoneElse() external {
        _defer(300);
        VM.expectRevert(Payouts.NothingOwed.selector);
        channels.collect(owner);
    }

    function testRefusesARecipientThatWouldLoseTheEther() external {
        _defer(300);
        VM.expectRevert(Payouts.ZeroRecipient.selector);
        _collect(address(0));
        VM.expectRevert(SafeTransferLib.ETHTransferFailed.selector);
        _collect(owner);
    }

    function testReenteringCollectPaysOnce() external {
        _defer(300);
        payee.set(Payee.Mood.Reenter, abi.encodeCall(Payouts.collect, owner));
        _collect(owner);
        _assertPaidOnce(300);
    }

    function testReenteringRedeemPaysOnce() external {
        Channels.Voucher memory voucher = _voucher(parties, 300);
        payee.set(Payee.Mood.Reenter, abi.encodeCall(Channels.redeem, (parties, voucher)));
        channels.redeem(parties, voucher);
        _assertPaidOnce(300);
    }

    function testReenteringACloseRefundsOnce() external {
        Channels.Voucher memory voucher = _voucher(parties, 300);
        payee.set(Payee.Mood.Reenter, abi.encodeCall(Channels.closeByNode, (parties, voucher)));
        VM.prank(node);
        channels.closeByNode(parties, voucher);
        _assertPaidOnce(300);
        VM.assertEq(wallet.balance, BUDGET - 300);
    }

    function testClosingFromInsideARedemptionAddsUp() external {
        payee.set(Payee.Mood.Reenter, abi.encodeCall(Channels.closeByNode, (parties, _voucher(parties, 0))));
        // A first payment to an empty account would not fit the payee's allowance of gas.
        VM.deal(wallet, 1);
        channels.redeem(parties, _voucher(parties, 300));
        VM.assertTrue(payee.reentrySucceeded());
        _assertChannel(Channels.Status.Closed, 300);
        VM.assertEq(owner.balance, 300);
        VM.assertEq(wallet.balance, 1 + BUDGET - 300);
    }

    function testReenteringWithdrawPaysOnce() external {
        _leave(node, owner);
        _skip(UNBONDING);
        payee.set(Payee.Mood.Reenter, abi.encodeCall(Deposits.withdraw, node));
        _withdraw(node, owner);
        _assertPaidOnce(STAKE);
    }

    function testReenteringWithdrawRewardPaysOnce() external {
        _slashWithoutEvidence(stranger);
        payee.set(Payee.Mood.Reenter, abi.encodeCall(Deposits.withdrawReward, node));
        deposits.withdrawReward(node);
        _assertPaidOnce(2 ether);
    }

    function testALiarCannotWithdrawFromInsideItsSlash() external {
        _leave(node, owner);
        _skip(UNBONDING);
        payee.set(Payee.Mood.Reenter, abi.encodeCall(Deposits.withdraw, node));
        wallet = owner;
        _slashWithoutEvidence(node);
        _assertPaidOnce(2 ether);
    }

    function _defer(uint80 amount) private {
        payee.set(Payee.Mood.Reject, "");
        channels.redeem(parties, _voucher(parties, amount));
    }

    function _collect(address recipient) private {
        VM.prank(owner);
        channels.collect(recipient);
    }

    function _assertPaidOnce(uint256 amount) private view {
        VM.assertTrue(payee.reentered());
        VM.assertFalse(payee.reentrySucceeded());
        VM.assertEq(owner.balance, amount);
    }
}
