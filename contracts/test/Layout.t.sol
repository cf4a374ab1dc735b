// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Fixture} from "./support/Fixture.sol";
import {VM} from "./support/Vm.sol";

/// @notice The storage slots and packing that light clients read by proof.
contract LayoutTest is Fixture {
    address private other = _account("other");

    function setUp() external {
        _register(node, owner, 10 ether);
        _register(other, stranger, 4 ether);
    }

    function testTotalsAreInSlot1() external {
        _slashWithoutEvidence(node);
        uint256 rewardPerStake = 0.5e18;
        VM.assertEq(_load(address(deposits), 1), 2 | 4 ether << 32 | rewardPerStake << 128);
    }

    function testTheListIsAMappingAtSlot2() external view {
        VM.assertEq(_load(address(deposits), _entry(0, 2)), uint160(node));
        VM.assertEq(_load(address(deposits), _entry(1, 2)), uint160(other));
    }

    function testANodeIsTwoWordsInAMappingAtSlot3() external {
        uint256 first = _entry(uint160(node), 3);
        VM.assertEq(_load(address(deposits), first), uint256(uint160(owner)) | 10 ether << 160);
        VM.assertEq(_load(address(deposits), first + 1), 0);

        _leave(node, owner);
        VM.assertEq(_load(address(deposits), first + 1), START + UNBONDING);

        _slashWithoutEvidence(node);
        VM.assertEq(_load(address(deposits), first), uint256(uint160(owner)) | 1 << 248);
        VM.assertEq(_load(address(deposits), first + 1), START + UNBONDING);
    }

    function testRewardDebtLiesAboveTheTimeOfUnbonding() external {
        _slashWithoutEvidence(node);
        deposits.withdrawReward(other);
        VM.assertEq(_load(address(deposits), _entry(uint160(other), 3) + 1), (2 ether * 1e18) << 40);
    }

    function testAChannelIsOneWordInAMappingAtSlot1() external {
        uint256 slot = _entry(uint256(_id(parties)), 1);
        uint256 budget = type(uint80).max;
        _open(parties, uint80(budget));
        VM.assertEq(_load(address(channels), slot), 1 | budget << 8);

        _startClose(300);
        uint256 deadline = START + WINDOW;
        uint256 fields = budget << 8 | 300 << 88 | deadline << 168 | (deadline + WINDOW) << 208;
        VM.assertEq(_load(address(channels), slot), 2 | fields);

        _skip(WINDOW);
        channels.settle(parties);
        VM.assertEq(_load(address(channels), slot), 3 | fields);
    }

    function _load(address account, uint256 slot) private view returns (uint256) {
        return uint256(VM.load(account, bytes32(slot)));
    }

    function _entry(uint256 key, uint256 slot) private pure returns (uint256) {
        return uint256(keccak256(abi.encode(key, slot)));
    }
}
