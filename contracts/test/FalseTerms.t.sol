// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Deposits} from "../solidity/Deposits.sol";
import {FraudProofs} from "../solidity/FraudProofs.sol";
import {Exchanges} from "./support/Exchanges.sol";
import {VM} from "./support/Vm.sol";

/// @notice Responses that name another amount or block than their request.
contract FalseTermsTest is Exchanges {
    function setUp() external {
        _register(node, owner, STAKE);
    }

    function testSlashesForAHigherAmount() external {
        _assertConvicts(_overcharge(parties));
    }

    function testSlashesForALowerAmount() external {
        _assertConvicts(_response(99, keccak256("block")));
    }

    function testSlashesForAnotherBlock() external {
        _assertConvicts(_response(100, keccak256("stale block")));
    }

    function testMatchingTermsAreNoFraud() external {
        VM.expectRevert(FraudProofs.NoFraud.selector);
        _slashForTerms(_response(100, keccak256("block")));
    }

    function _assertConvicts(Evidence memory evidence) private {
        VM.expectEmit(address(deposits));
        emit Deposits.Slashed(node, wallet, witness, 2 ether, 1 ether, 0, 7 ether);
        _slashForTerms(evidence);
    }

    function _response(uint256 amount, bytes32 blockHash) private view returns (Evidence memory evidence) {
        evidence = _overcharge(parties);
        (evidence.exchange.response.amount, evidence.exchange.response.blockHash) = (amount, blockHash);
        _signExchange(evidence);
    }
}
