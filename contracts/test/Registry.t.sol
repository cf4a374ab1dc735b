// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {ECDSA} from "solady/utils/ECDSA.sol";
import {SafeCastLib} from "solady/utils/SafeCastLib.sol";
import {Deposits} from "../solidity/Deposits.sol";
import {Signature} from "../solidity/lib/Messages.sol";
import {Fixture} from "./support/Fixture.sol";
import {VM} from "./support/Vm.sol";

/// @notice A deposit's life: register, top up, leave, withdraw.
contract RegistryTest is Fixture {
    address private newcomer = _account("newcomer");

    function setUp() external {
        _register(node, owner, STAKE);
    }

    function testRegistersWithTheMinimumStake() external {
        VM.expectEmit(address(deposits));
        emit Deposits.Registered(newcomer, stranger, MIN_STAKE);
        _register(newcomer, stranger, MIN_STAKE);

        VM.assertEq(deposits.ownerOf(newcomer), stranger);
        VM.assertEq(deposits.stakeOf(newcomer), MIN_STAKE);
        VM.assertTrue(deposits.isActive(newcomer));
        VM.assertEq(deposits.nodeAt(0), node);
        VM.assertEq(deposits.nodeAt(1), newcomer);
        _assertTotals(2, STAKE + MIN_STAKE);
    }

    function testRefusesLessThanTheMinimum() external {
        VM.expectRevert(abi.encodeWithSelector(Deposits.StakeBelowMinimum.selector, MIN_STAKE));
        _register(newcomer, owner, MIN_STAKE - 1);
    }

    function testRefusesAStakeThatItsFieldCannotHold() external {
        VM.expectRevert(SafeCastLib.Overflow.selector);
        _register(newcomer, owner, 1 << 88);
    }

    function testRefusesAKeyThatIsRegistered() external {
        VM.expectRevert(Deposits.AlreadyRegistered.selector);
        _register(node, stranger, STAKE);
    }

    function testRefusesConsentFromAnotherKey() external {
        _assertRefusesConsent(newcomer, _ownership(stranger, owner), Deposits.NoConsent.selector);
    }

    function testRefusesConsentToAnotherOwner() external {
        _assertRefusesConsent(newcomer, _ownership(newcomer, stranger), Deposits.NoConsent.selector);
    }

    function testRefusesConsentForAnotherDeployment() external {
        Signature memory consent = _ownership(newcomer, owner);
        _deploy();
        _assertRefusesConsent(newcomer, consent, Deposits.NoConsent.selector);
    }

    function testAnEmptySignatureIsNotTheZeroAddressConsenting() external {
        _assertRefusesConsent(address(0), Signature(0, 0), ECDSA.InvalidSignature.selector);
    }

    function testTopsUp() external {
        VM.expectEmit(address(deposits));
        emit Deposits.ToppedUp(node, STAKE + 5);
        _topUp(node, owner, 5);
        VM.assertEq(deposits.stakeOf(node), STAKE + 5);
        _assertTotals(1, STAKE + 5);
    }

    function testTheServingKeyCannotMoveTheStake() external {
        VM.expectRevert(Deposits.NotOwner.selector);
        _topUp(node, node, 1);
        VM.expectRevert(Deposits.NotOwner.selector);
        _leave(node, node);

        _leave(node, owner);
        _skip(UNBONDING);
        VM.expectRevert(Deposits.NotOwner.selector);
        _withdraw(node, node);
    }

    function testAnUnknownKeyIsNotActiveAndHasNoOwner() external {
        VM.assertFalse(deposits.isActive(newcomer));
        VM.expectRevert(Deposits.NotOwner.selector);
        _topUp(newcomer, owner, STAKE);
    }

    function testLeavingEndsServiceButKeepsTheStake() external {
        VM.expectEmit(address(deposits));
        emit Deposits.Leaving(node, START + UNBONDING);
        _leave(node, owner);
        VM.assertFalse(deposits.isActive(node));
        VM.assertEq(deposits.stakeOf(node), STAKE);
        _assertTotals(1, STAKE);
    }

    function testALeavingNodeCannotTopUpOrLeaveAgain() external {
        _leave(node, owner);
        VM.expectRevert(Deposits.NotActive.selector);
        _topUp(node, owner, 1);
        VM.expectRevert(Deposits.NotActive.selector);
        _leave(node, owner);
    }

    function testRefusesToWithdrawWithoutLeaving() external {
        _skip(UNBONDING);
        VM.expectRevert(Deposits.NotUnbonded.selector);
        _withdraw(node, owner);
    }

    function testWithdrawsFromTheSecondThatUnbondingEnds() external {
        _leave(node, owner);
        _skip(UNBONDING - 1);
        VM.expectRevert(Deposits.NotUnbonded.selector);
        _withdraw(node, owner);

        _skip(1);
        VM.expectEmit(address(deposits));
        emit Deposits.Withdrawn(node, STAKE);
        _withdraw(node, owner);
        VM.assertEq(owner.balance, STAKE);
        VM.assertEq(deposits.stakeOf(node), 0);
        _assertTotals(1, 0);
    }

    function testAFormerNodeStaysListedAndCannotWithdrawOrStakeAgain() external {
        _leave(node, owner);
        _skip(UNBONDING);
        _withdraw(node, owner);

        VM.assertEq(deposits.nodeAt(0), node);
        VM.expectRevert(Deposits.NoStake.selector);
        _withdraw(node, owner);
        VM.expectRevert(Deposits.AlreadyRegistered.selector);
        _register(node, owner, STAKE);
    }

    function _assertRefusesConsent(address key, Signature memory consent, bytes4 reason) private {
        _spend(owner, STAKE);
        VM.expectRevert(reason);
        deposits.register{value: STAKE}(key, consent);
    }

    function _assertTotals(uint256 count, uint256 stake) private view {
        (uint32 actualCount, uint96 actualStake,) = deposits.totals();
        VM.assertEq(actualCount, count, "count");
        VM.assertEq(actualStake, stake, "total stake");
    }
}
