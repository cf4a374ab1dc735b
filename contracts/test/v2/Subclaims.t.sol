// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {FraudProofs} from "../../solidity/FraudProofs.sol";
import {Call, Lookup} from "../../solidity/lib/Lookup.sol";
import {FraudProofsV2} from "../../solidity/v2/FraudProofsV2.sol";
import {Exchanges} from "../support/Exchanges.sol";
import {Items} from "../support/Items.sol";
import {Nodes} from "../support/Nodes.sol";
import {VM} from "../support/Vm.sol";

/// @notice A claim that names its own block and call convicts if it is false there, and in no other way.
contract SubclaimsTest is Exchanges {
    function setUp() external {
        _register(node, owner, STAKE);
    }

    function testAFalseValue() external {
        _slashForValue(_subclaim(_transaction(2), LIE, 0), Items.proof(2));
        VM.assertTrue(deposits.isSlashed(node));
    }

    function testAListThatIsTooShort() external {
        _slashForList(_subclaim(Call(RECEIPTS, address(0), 0), NOTHING, 2), 2);
        VM.assertTrue(deposits.isSlashed(node));
    }

    function testWhatIsTrueIsNoFraud() external {
        _assertFails(_honest(), Items.proof(2), FraudProofs.NoFraud.selector);
        _assertFails(_honest(), Items.proof(1), FraudProofs.BadTrueProof.selector);
        Evidence memory list = _subclaim(Call(RECEIPTS, address(0), 0), NOTHING, 3);
        VM.expectRevert(FraudProofs.NoFraud.selector);
        _slashForList(list, 3);
    }

    function testAnotherCallValueOrHeaderFramesNobody() external {
        Evidence memory evidence = _honest();
        evidence.claim.call = _transaction(1);
        _assertFails(evidence, Items.proof(1), FraudProofs.ClaimNotInResponse.selector);
        evidence = _honest();
        evidence.claim.valueHash = LIE;
        _assertFails(evidence, Items.proof(2), FraudProofs.ClaimNotInResponse.selector);
        evidence = _honest();
        evidence.header = _header(TRANSACTION, Nodes.EMPTY_ROOT);
        _assertFails(evidence, Nodes.proof(), FraudProofs.ClaimNotInResponse.selector);
    }

    function testAClaimDoesNotPassForASubclaim() external {
        Evidence memory evidence = _answer(Items.root(), _transaction(2), Nodes.proof(), LIE);
        _assertFails(evidence, Items.proof(2), FraudProofs.ClaimNotInResponse.selector);
    }

    /// @dev A list's value is empty, and a value's list is, so each would differ from what a proof shows.
    function testAValueAndAListAreNotJudgedAsEachOther() external {
        Evidence memory list = _subclaim(Call(RECEIPTS, address(0), 0), NOTHING, 3);
        _assertFails(list, Items.proof(0), Lookup.UnprovableCall.selector);
        Evidence memory value = _honest();
        VM.expectRevert(FraudProofs.NotAList.selector);
        _slashForList(value, 0);
    }

    function testALieNeedsBothSignatures() external {
        Evidence memory evidence = _subclaim(_transaction(2), LIE, 0);
        _signReport(evidence, stranger, witness);
        _assertFails(evidence, Items.proof(2), FraudProofs.NotSignedByClient.selector);
        evidence.exchange.signature = _sign(stranger, address(fraudProofs), _hashResponse(evidence.exchange));
        _assertFails(evidence, Items.proof(2), FraudProofs.NotSignedByNode.selector);
    }

    function _assertFails(Evidence memory evidence, bytes[] memory trueProof, bytes4 reason) private {
        VM.expectRevert(reason);
        _slashForValue(evidence, trueProof);
    }

    function _slashForValue(Evidence memory evidence, bytes[] memory trueProof) private {
        FraudProofsV2(address(fraudProofs))
            .slashForSubclaimValue(
                evidence.exchange, evidence.report, evidence.header, evidence.claim, NOTHING, trueProof
            );
    }

    /// @dev For an index past the claimed length.
    function _slashForList(Evidence memory evidence, uint32 index) private {
        FraudProofs.Difference memory difference;
        (difference.proofHash, difference.index, difference.trueProof) = (NOTHING, index, Items.proof(index));
        FraudProofsV2(address(fraudProofs))
            .slashForSubclaimList(evidence.exchange, evidence.report, evidence.header, evidence.claim, difference);
    }

    function _honest() private view returns (Evidence memory) {
        return _subclaim(_transaction(2), keccak256(Items.value(2)), 0);
    }

    /// @dev The last leaf of a response at another block. It has no proof nodes.
    function _subclaim(Call memory call, bytes32 valueHash, uint32 listLength)
        private
        view
        returns (Evidence memory evidence)
    {
        evidence.header = _header(call.kind, Items.root());
        FraudProofs.Claim memory claim = evidence.claim;
        (claim.index, claim.call, claim.valueHash, claim.listLength) = (2, call, valueHash, listLength);
        bytes32 answer = keccak256(abi.encode(valueHash, NOTHING, listLength, claim.listRoot));
        bytes32[] memory contents = new bytes32[](3);
        contents[2] = keccak256(abi.encode(keccak256(evidence.header), keccak256(abi.encode(call)), answer));
        bytes32 root;
        (root, claim.claimPath) = _commit(contents, 2);
        evidence.exchange.parties = parties;
        evidence.exchange.request = FraudProofs.Statement(100, keccak256("pinned"), keccak256("calls"));
        evidence.exchange.response = FraudProofs.Statement(100, keccak256("pinned"), root);
        _signExchange(evidence);
    }

    function _artifact() internal pure override returns (string memory) {
        return "FraudProofsV2.sol:FraudProofsV2";
    }
}
