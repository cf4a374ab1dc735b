// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../solidity/Channels.sol";
import {Parties, Signature} from "../solidity/lib/Messages.sol";
import {Fixture} from "./support/Fixture.sol";
import {VM} from "./support/Vm.sol";

/// @notice The ways to close a channel without waiting.
contract ClosingTest is Fixture {
    function setUp() external {
        _register(node, owner, STAKE);
        _open(parties, BUDGET);
    }

    function testTheServingKeyClosesAtOnce() external {
        channels.redeem(parties, _voucher(parties, 100));
        VM.expectEmit(address(channels));
        emit Channels.Closed(_id(parties));
        _closeByNode(node, _voucher(parties, 300));
        _assertClosedAt(300);
    }

    function testTheOwnerClosesDuringTheWindow() external {
        _startClose(100);
        _closeByNode(owner, _voucher(parties, 300));
        _assertClosedAt(300);
    }

    function testTheNodeClosesWithNoVoucher() external {
        channels.redeem(parties, _voucher(parties, 100));
        _closeByNode(node, Channels.Voucher(0, 0, Signature(0, 0)));
        _assertClosedAt(100);
    }

    function testTheWalletCannotCloseAsTheNode() external {
        VM.expectRevert(Channels.NotNode.selector);
        _closeByNode(wallet, _voucher(parties, 1));
    }

    function testTheNodeCannotCloseAtMoreThanWasSignedOrBudgeted() external {
        Channels.Voucher memory voucher = _voucher(parties, 300);
        voucher.amount = BUDGET;
        VM.expectRevert(Channels.ForgedVoucher.selector);
        _closeByNode(node, voucher);
        VM.expectRevert(Channels.OverBudget.selector);
        _closeByNode(node, _voucher(parties, BUDGET + 1));
    }

    function testTheWalletClosesOnARelease() external {
        _closeByRelease(wallet, 300, _release(node, parties, 300));
        _assertClosedAt(300);
    }

    function testAReleaseCutsTheWindowShort() external {
        _startClose(100);
        _closeByRelease(wallet, 300, _release(node, parties, 300));
        _assertClosedAt(300);
    }

    function testAReleaseTakesNothingBack() external {
        channels.redeem(parties, _voucher(parties, 400));
        _closeByRelease(wallet, 300, _release(node, parties, 300));
        _assertClosedAt(400);
    }

    function testTheNodeCannotUseItsOwnRelease() external {
        VM.expectRevert(Channels.NotWallet.selector);
        _closeByRelease(node, BUDGET, _release(node, parties, BUDGET));
    }

    function testAReleaseCoversSignerChannelAndAmount() external {
        VM.expectRevert(Channels.NoConsent.selector);
        _closeByRelease(wallet, 300, _release(wallet, parties, 300));
        VM.expectRevert(Channels.NoConsent.selector);
        _closeByRelease(wallet, 300, _release(node, Parties(wallet, sessionKey, node, 1), 300));
        VM.expectRevert(Channels.NoConsent.selector);
        _closeByRelease(wallet, 299, _release(node, parties, 300));
    }

    function testRefusesAReleaseOverTheBudget() external {
        VM.expectRevert(Channels.OverBudget.selector);
        _closeByRelease(wallet, BUDGET + 1, _release(node, parties, BUDGET + 1));
    }

    function testASlashedNodesChannelSettlesAtOnce() external {
        channels.redeem(parties, _voucher(parties, 300));
        _slashWithoutEvidence(node);
        VM.deal(wallet, 0);
        channels.settle(parties);
        _assertClosedAt(300);
    }

    function testALeavingNodesChannelDoesNot() external {
        _leave(node, owner);
        VM.expectRevert(Channels.WindowStillOpen.selector);
        channels.settle(parties);
    }

    function testAClosedChannelTakesNoCall() external {
        _closeByNode(node, _voucher(parties, 300));
        _assertEveryCallRefused(Channels.Status.Closed);
    }

    function testAnUnknownChannelTakesNoCall() external {
        parties.salt += 1;
        _assertEveryCallRefused(Channels.Status.None);
    }

    function _assertEveryCallRefused(Channels.Status status) private {
        _expectStatus(status);
        channels.redeem(parties, _voucher(parties, 400));
        _expectStatus(status);
        _closeByNode(node, _voucher(parties, 400));
        _expectStatus(status);
        _closeByRelease(wallet, 400, _release(node, parties, 400));
        _expectStatus(status);
        _startClose(400);
        _expectStatus(status);
        channels.dispute(parties, _voucher(parties, 400));
        _expectStatus(status);
        channels.settle(parties);
    }

    function _closeByNode(address caller, Channels.Voucher memory voucher) private {
        VM.prank(caller);
        channels.closeByNode(parties, voucher);
    }

    function _closeByRelease(address caller, uint80 amount, Signature memory release) private {
        VM.prank(caller);
        channels.closeByRelease(parties, amount, release);
    }

    function _assertClosedAt(uint256 paid) private view {
        _assertChannel(Channels.Status.Closed, paid);
        VM.assertEq(owner.balance, paid, "earnings");
        VM.assertEq(wallet.balance, BUDGET - paid, "refund");
    }
}
