// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Deposits} from "../solidity/Deposits.sol";
import {Payouts} from "../solidity/lib/Payouts.sol";
import {Fixture} from "./support/Fixture.sol";
import {VM} from "./support/Vm.sol";

/// @notice Where a slashed stake goes, and how the other nodes collect their part.
contract SlashingTest is Fixture {
    address private small = _account("small");
    address private smallOwner = _account("small's owner");
    address private large = _account("large");
    address private largeOwner = _account("large's owner");
    address private late = _account("late");

    function setUp() external {
        _register(node, owner, 10 ether);
        _register(small, smallOwner, 1 ether);
        _register(large, largeOwner, 3 ether);
    }

    function testSplitsTheStake() external {
        VM.expectEmit(address(deposits));
        emit Deposits.Slashed(node, wallet, witness, 2 ether, 1 ether, 2 ether, 5 ether);
        _slashWithoutEvidence(node);

        VM.assertEq(wallet.balance, 2 ether);
        VM.assertEq(witness.balance, 1 ether);
        VM.assertEq(BURN.balance, 5 ether);
        VM.assertEq(owner.balance, 0);
        _assertRewards(0.5 ether, 1.5 ether);
        VM.assertEq(address(deposits).balance, 6 ether);
        VM.assertEq(deposits.stakeOf(node), 0);
        VM.assertEq(deposits.rewardOf(node), 0);
        VM.assertTrue(deposits.isSlashed(node));
        VM.assertFalse(deposits.isActive(node));
    }

    function testRoundsEveryShareDownAndBurnsTheRemainder() external {
        _topUp(node, owner, 19);
        _slashWithoutEvidence(node);
        VM.assertEq(wallet.balance, 2 ether + 3);
        VM.assertEq(witness.balance, 1 ether + 1);
        VM.assertEq(BURN.balance, 5 ether + 12);
        // Three wei over four ether of stake is below the accumulator's resolution.
        _assertRewards(0.5 ether, 1.5 ether);
    }

    function testBurnsTheNodesShareWhenNoOtherIsStaked() external {
        _deploy();
        _register(node, owner, 10 ether);
        _slashWithoutEvidence(node);
        VM.assertEq(BURN.balance, 7 ether);
        VM.assertEq(address(deposits).balance, 0);
    }

    function testPaysAStakedWitnessThroughItsOwner() external {
        witness = small;
        _slashWithoutEvidence(node);
        VM.assertEq(smallOwner.balance, 1 ether);
        VM.assertEq(small.balance, 0);
    }

    function testOnlyTheFraudModuleSlashes() external {
        VM.expectRevert(Deposits.NotFraudModule.selector);
        deposits.slash(node, wallet, witness);
    }

    function testRefusesAKeyThatNeverStaked() external {
        VM.expectRevert(Deposits.NoStake.selector);
        _slashWithoutEvidence(stranger);
    }

    function testAnyoneSendsARewardToItsOwnerOnce() external {
        _slashWithoutEvidence(node);
        VM.expectEmit(address(deposits));
        emit Deposits.RewardPaid(small, 0.5 ether);
        VM.prank(stranger);
        deposits.withdrawReward(small);
        VM.assertEq(smallOwner.balance, 0.5 ether);
        VM.assertEq(deposits.stakeOf(small), 1 ether);
        _assertRewards(0, 1.5 ether);

        VM.expectRevert(Payouts.NothingOwed.selector);
        deposits.withdrawReward(small);
    }

    function testStakeAddedAfterASlashEarnsOnlyFromLaterOnes() external {
        _slashWithoutEvidence(node);
        _topUp(small, smallOwner, 4 ether);
        _register(late, stranger, 20 ether);
        _assertRewards(0.5 ether, 1.5 ether);
        VM.assertEq(deposits.rewardOf(late), 0);

        _slashWithoutEvidence(late);
        _assertRewards(0.5 ether + 2.5 ether, 1.5 ether + 1.5 ether);
    }

    function testRewardsAddUpAcrossSlashesAndWithdrawals() external {
        _slashWithoutEvidence(node);
        deposits.withdrawReward(large);
        _register(late, stranger, 4 ether);
        _slashWithoutEvidence(late);
        _assertRewards(0.5 ether + 0.2 ether, 0.6 ether);
    }

    function testALeavingNodeEarnsUntilItWithdraws() external {
        _leave(small, smallOwner);
        _slashWithoutEvidence(node);
        _skip(UNBONDING);
        _withdraw(small, smallOwner);
        VM.assertEq(smallOwner.balance, 1 ether + 0.5 ether);

        _register(late, stranger, 3 ether);
        _slashWithoutEvidence(late);
        _assertRewards(0, 1.5 ether + 0.6 ether);
    }

    function testASlashedNodeKeepsWhatItEarnedBefore() external {
        _slashWithoutEvidence(node);
        _slashWithoutEvidence(large);
        VM.assertEq(largeOwner.balance, 1.5 ether);
        _assertRewards(0.5 ether + 0.6 ether, 0);
    }

    function testFuzzALiarWhoPlaysEveryRoleLosesHalf(uint80 extra) external {
        _deploy();
        uint256 stake = MIN_STAKE + extra;
        _register(node, owner, stake);
        _register(late, owner, MIN_STAKE);
        (wallet, witness) = (owner, late);
        _slashWithoutEvidence(node);
        deposits.withdrawReward(late);
        VM.assertLe(owner.balance, stake / 2, "recovered");
    }

    function _assertRewards(uint256 ofSmall, uint256 ofLarge) private view {
        VM.assertEq(deposits.rewardOf(small), ofSmall, "small's reward");
        VM.assertEq(deposits.rewardOf(large), ofLarge, "large's reward");
    }
}
