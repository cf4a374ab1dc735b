// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../solidity/Channels.sol";
import {Deposits, Split} from "../solidity/Deposits.sol";
import {Fixture} from "./support/Fixture.sol";
import {VM} from "./support/Vm.sol";

/// @notice How the three modules are wired, and the parameters that they refuse.
contract DeploymentTest is Fixture {
    function testWiresTheModulesTogether() external view {
        VM.assertEq(deposits.fraudProofs(), address(fraudProofs));
        VM.assertEq(address(channels.deposits()), address(deposits));
        VM.assertEq(deposits.minStake(), MIN_STAKE);
        VM.assertEq(deposits.unbondingDelay(), UNBONDING);
        VM.assertEq(channels.disputeWindow(), WINDOW);
    }

    function testAcceptsParametersAtTheirLimits() external {
        Deposits made = new Deposits(0.001 ether, 1 hours, Split(4000, 2000, 1500));
        VM.assertEq(made.clientShare(), 4000);
        VM.assertEq(made.witnessShare(), 2000);
        VM.assertEq(made.nodesShare(), 1500);
    }

    function testRefusesALowMinimumStake() external {
        VM.expectRevert(Deposits.MinStakeTooLow.selector);
        new Deposits(0.001 ether - 1, 1 hours, Split(0, 0, 0));
    }

    function testRefusesAShortUnbondingDelay() external {
        VM.expectRevert(Deposits.UnbondingTooShort.selector);
        new Deposits(MIN_STAKE, 1 hours - 1, Split(0, 0, 0));
    }

    function testRefusesASplitThatBurnsUnderAQuarter() external {
        VM.expectRevert(Deposits.TooLittleBurnt.selector);
        new Deposits(MIN_STAKE, UNBONDING, Split(4000, 2000, 1501));
    }

    function testRefusesASplitWhoseSumOverflows16Bits() external {
        VM.expectRevert(Deposits.TooLittleBurnt.selector);
        new Deposits(MIN_STAKE, UNBONDING, Split(type(uint16).max, 1, 0));
    }

    function testRefusesAZeroDisputeWindow() external {
        VM.expectRevert(Channels.ZeroWindow.selector);
        new Channels(deposits, 0);
    }
}
