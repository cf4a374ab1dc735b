// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {FraudProofs} from "../../solidity/FraudProofs.sol";
import {Call, Lookup} from "../../solidity/lib/Lookup.sol";
import {FraudProofsV2} from "../../solidity/v2/FraudProofsV2.sol";
import {Exchanges} from "../support/Exchanges.sol";
import {Items} from "../support/Items.sol";
import {Nodes} from "../support/Nodes.sol";
import {VM} from "../support/Vm.sol";

/// @notice A false value is convicted by the accuser's proof, and nothing that an accuser brings frames a true one.
contract TrueProofsTest is Exchanges {
    function setUp() external {
        _register(node, owner, STAKE);
    }

    function testPaddingProtectsNoLie() external {
        Evidence memory evidence = _answer(Items.root(), _transaction(2), new bytes[](131), LIE);
        _assertRefused(evidence, FraudProofs.ProofTooLarge.selector);
        _slashForValue(evidence, Items.proof(2));
        VM.assertTrue(deposits.isSlashed(node));
    }

    function testAFalseAbsence() external {
        _slashForValue(_answer(Items.root(), _transaction(2), Nodes.proof(), NOTHING), Items.proof(2));
        VM.assertTrue(deposits.isSlashed(node));
    }

    function testATrueValueIsNoFraudWhateverItsProof() external {
        _assertFails(_honest(), Items.proof(2), FraudProofs.NoFraud.selector);
        Evidence memory padded = _answer(Items.root(), _transaction(2), new bytes[](131), keccak256(Items.value(2)));
        _assertFails(padded, Items.proof(2), FraudProofs.NoFraud.selector);
    }

    function testTheAccusersBadProofFramesNobody() external {
        _assertFails(_honest(), Nodes.proof(), FraudProofs.BadTrueProof.selector);
        _assertFails(_honest(), Nodes.proof(Items.proof(2)[0]), FraudProofs.BadTrueProof.selector);
        _assertFails(_honest(), Items.proof(1), FraudProofs.BadTrueProof.selector);
        _assertFails(_honest(), new bytes[](131), FraudProofs.ProofTooLarge.selector);
    }

    function testAnotherCallValueOrHeaderFramesNobody() external {
        Evidence memory evidence = _honest();
        evidence.claim.call = _transaction(1);
        _assertFails(evidence, Items.proof(1), FraudProofs.CallNotInRequest.selector);
        evidence = _honest();
        evidence.claim.valueHash = LIE;
        _assertFails(evidence, Items.proof(2), FraudProofs.ClaimNotInResponse.selector);
        evidence = _honest();
        evidence.header = _header(TRANSACTION, Nodes.EMPTY_ROOT);
        _assertFails(evidence, Nodes.proof(), FraudProofs.WrongHeader.selector);
    }

    function testALieNeedsBothSignatures() external {
        Evidence memory evidence = _answer(Items.root(), _transaction(2), Items.proof(2), LIE);
        _signReport(evidence, stranger, witness);
        _assertFails(evidence, Items.proof(2), FraudProofs.NotSignedByClient.selector);
        evidence.exchange.signature = _sign(stranger, address(fraudProofs), _hashResponse(evidence.exchange));
        _assertFails(evidence, Items.proof(2), FraudProofs.NotSignedByNode.selector);
    }

    /// @dev Their value is empty, or is no trie's, so it would differ from whatever a proof shows.
    function testListsAndHintsAreNotJudgedByAValue() external {
        uint8[4] memory kinds = [0, TRANSACTIONS, RECEIPTS, 10];
        for (uint256 i = 0; i < kinds.length; ++i) {
            Evidence memory evidence = _answer(Items.root(), Call(kinds[i], address(0), 0), Nodes.proof(), NOTHING);
            _assertFails(evidence, Items.proof(0), Lookup.UnprovableCall.selector);
        }
    }

    function _assertFails(Evidence memory evidence, bytes[] memory trueProof, bytes4 reason) private {
        VM.expectRevert(reason);
        _slashForValue(evidence, trueProof);
    }

    function _slashForValue(Evidence memory evidence, bytes[] memory trueProof) private {
        bytes32 proofHash = _hashProof(evidence.proof);
        FraudProofsV2 judge = FraudProofsV2(address(fraudProofs));
        judge.slashForValue(evidence.exchange, evidence.report, evidence.header, evidence.claim, proofHash, trueProof);
    }

    function _honest() private view returns (Evidence memory) {
        return _answer(Items.root(), _transaction(2), Items.proof(2), keccak256(Items.value(2)));
    }

    function _artifact() internal pure override returns (string memory) {
        return "FraudProofsV2.sol:FraudProofsV2";
    }
}
