// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../../solidity/Channels.sol";
import {Parties} from "../../solidity/lib/Messages.sol";
import {ChannelsV2} from "../../solidity/v2/ChannelsV2.sol";
import {Fixture} from "../support/Fixture.sol";
import {VM} from "../support/Vm.sol";

/// @notice Only the wallet raises a budget, with its node's consent, and pays exactly the rise.
contract TopUpsTest is Fixture {
    function setUp() external {
        _register(node, owner, STAKE);
        _open(parties, BUDGET);
    }

    function testSeveralRiseInOneCallAndAllOfItCanBeSpent() external {
        Parties memory second = Parties(wallet, sessionKey, node, 1);
        _open(second, 10);
        Channels.Opening[] memory raises = new Channels.Opening[](2);
        (raises[0], raises[1]) = (_opening(parties, BUDGET + 5), _opening(second, 17));
        _spend(wallet, 12);
        ChannelsV2(address(channels)).topUp{value: 12}(raises);
        VM.assertEq(_channel(second).budget, 17, "budget");
        channels.redeem(parties, _voucher(parties, BUDGET + 5));
        VM.assertEq(owner.balance, BUDGET + 5, "earned");
    }

    function testATotalOnlyRises() external {
        Channels.Opening memory raise = _opening(parties, BUDGET + 5);
        _submitTopUp(wallet, raise, 5);
        VM.expectRevert(ChannelsV2.BudgetDoesNotRise.selector);
        _submitTopUp(wallet, raise, 0);
        raise = _opening(parties, BUDGET);
        VM.expectRevert(ChannelsV2.BudgetDoesNotRise.selector);
        _submitTopUp(wallet, raise, 0);
    }

    function testTheValueIsTheRise() external {
        Channels.Opening memory raise = _opening(parties, BUDGET + 5);
        for (uint256 value = 4; value <= 6; value += 2) {
            VM.expectRevert(Channels.ValueIsNotTheBudgets.selector);
            _submitTopUp(wallet, raise, value);
        }
    }

    function testItTakesAConsentToThatTotalInTime() external {
        Channels.Opening memory raise = _opening(parties, BUDGET + 5);
        ++raise.budget;
        VM.expectRevert(Channels.NoConsent.selector);
        _submitTopUp(wallet, raise, 6);
        --raise.budget;
        VM.warp(raise.expiry + 1);
        VM.expectRevert(Channels.ConsentExpired.selector);
        _submitTopUp(wallet, raise, 5);
    }

    function testItTakesTheWalletAnActiveNodeAndAnOpenChannel() external {
        Channels.Opening memory raise = _opening(parties, BUDGET + 5);
        _expectStatus(Channels.Status.None);
        _submitTopUp(stranger, raise, 5);
        _leave(node, owner);
        VM.expectRevert(abi.encodeWithSelector(Channels.NodeNotActive.selector, node));
        _submitTopUp(wallet, raise, 5);
        _startClose(0);
        _expectStatus(Channels.Status.Closing);
        _submitTopUp(wallet, raise, 5);
    }

    function testAVoucherThatRestedOnAnUndoneTopUpPaysTheBudget() external {
        channels.redeem(parties, _voucher(parties, BUDGET + 1));
        _assertChannel(Channels.Status.Open, BUDGET);
        _submitTopUp(wallet, _opening(parties, BUDGET + 5), 5);
        Channels.Voucher memory voucher = _voucher(parties, 2 * BUDGET);
        VM.prank(node);
        channels.closeByNode(parties, voucher);
        _assertChannel(Channels.Status.Closed, BUDGET + 5);
        VM.assertEq(owner.balance, BUDGET + 5, "earned");
    }

    function _artifact() internal pure override returns (string memory) {
        return "FraudProofsV2.sol:FraudProofsV2";
    }
}
