// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../solidity/Channels.sol";
import {Fixture} from "./support/Fixture.sol";
import {VM} from "./support/Vm.sol";

/// @notice Which vouchers an open channel pays.
contract RedeemingTest is Fixture {
    function setUp() external {
        _register(node, owner, STAKE);
        _open(parties, BUDGET);
    }

    function testPaysEachRiseToTheOwner() external {
        channels.redeem(parties, _voucher(parties, 300));
        VM.assertEq(owner.balance, 300);

        VM.expectEmit(address(channels));
        emit Channels.Redeemed(_id(parties), 450);
        channels.redeem(parties, _voucher(parties, 450));
        VM.assertEq(owner.balance, 450);
        _assertChannel(Channels.Status.Open, 450);
    }

    function testPaysUpToTheBudget() external {
        _assertRefused(_voucher(parties, BUDGET + 1), Channels.OverBudget.selector);
        channels.redeem(parties, _voucher(parties, BUDGET));
        VM.assertEq(owner.balance, BUDGET);
    }

    function testPaysANodeThatHasWithdrawnItsStake() external {
        _leave(node, owner);
        _skip(UNBONDING);
        _withdraw(node, owner);
        channels.redeem(parties, _voucher(parties, 300));
        VM.assertEq(owner.balance, STAKE + 300);
    }

    function testRefusesAVoucherForNoMoreThanWasPaid() external {
        channels.redeem(parties, _voucher(parties, 300));
        _assertRefused(_voucher(parties, 300), Channels.StaleVoucher.selector);
        _assertRefused(_voucher(parties, 299), Channels.StaleVoucher.selector);
    }

    function testRefusesAnAlteredVoucher() external {
        Channels.Voucher memory voucher = _voucher(parties, 300);
        voucher.amount += 1;
        _assertRefused(voucher, Channels.ForgedVoucher.selector);

        voucher = _voucher(parties, 300);
        voucher.request = "another request";
        _assertRefused(voucher, Channels.ForgedVoucher.selector);
    }

    function testRefusesAVoucherThatTheNodeSigned() external {
        Channels.Voucher memory voucher = _voucher(parties, 300);
        voucher.signature = _sign(node, address(channels), _hashVoucher(parties, 300, voucher.request));
        _assertRefused(voucher, Channels.ForgedVoucher.selector);
    }

    function testRefusesAVoucherForAnotherChannel() external {
        Channels.Voucher memory voucher = _voucher(parties, 300);
        parties.salt += 1;
        _open(parties, BUDGET);
        _assertRefused(voucher, Channels.ForgedVoucher.selector);
    }

    function testRefusesAVoucherForAnotherChain() external {
        Channels.Voucher memory voucher = _voucher(parties, 300);
        VM.chainId(block.chainid + 1);
        _assertRefused(voucher, Channels.ForgedVoucher.selector);
    }

    function testRefusesAVoucherForAnotherDeployment() external {
        Channels.Voucher memory voucher = _voucher(parties, 300);
        _deploy();
        _register(node, owner, STAKE);
        _open(parties, BUDGET);
        _assertRefused(voucher, Channels.ForgedVoucher.selector);
    }

    function testRefusesAChannelThatIsNotOpen() external {
        _startClose(0);
        _expectStatus(Channels.Status.Closing);
        channels.redeem(parties, _voucher(parties, 300));

        parties.salt += 1;
        _expectStatus(Channels.Status.None);
        channels.redeem(parties, _voucher(parties, 300));
    }

    function _assertRefused(Channels.Voucher memory voucher, bytes4 reason) private {
        VM.expectRevert(reason);
        channels.redeem(parties, voucher);
    }
}
