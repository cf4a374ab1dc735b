// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {FraudProofs} from "../solidity/FraudProofs.sol";
import {Exchanges} from "./support/Exchanges.sol";
import {Items} from "./support/Items.sol";
import {Nodes} from "./support/Nodes.sol";
import {VM} from "./support/Vm.sol";

/// @notice Lists of transactions or receipts. Each test starts from the true list of three.
contract FalseListsTest is Exchanges {
    uint8 private kind = RECEIPTS;
    bytes32 private root = Items.root();
    bytes32[] private claimed;

    function setUp() external {
        _register(node, owner, STAKE);
        for (uint256 i = 0; i < 3; ++i) {
            claimed.push(keccak256(Items.value(i)));
        }
    }

    function testTrueReceiptsDifferNowhere() external {
        _assertDiffersNowhere();
    }

    function testTrueTransactionsDifferNowhere() external {
        kind = TRANSACTIONS;
        _assertDiffersNowhere();
    }

    function testAnEmptyBlocksEmptyList() external {
        root = Nodes.EMPTY_ROOT;
        delete claimed;
        FraudProofs.Difference memory difference = _at(0);
        difference.trueProof = Nodes.proof();
        _assertRefusedAt(difference, FraudProofs.NoFraud.selector);
    }

    function testSlashesForAChangedReceipt() external {
        claimed[1] = LIE;
        _assertRefusedAt(_at(0), FraudProofs.NoFraud.selector);
        _assertSlashesAt(1);
    }

    function testSlashesForSwappedTransactions() external {
        kind = TRANSACTIONS;
        (claimed[0], claimed[2]) = (claimed[2], claimed[0]);
        _assertSlashesAt(0);
    }

    function testSlashesForADroppedItem() external {
        claimed.pop();
        _assertSlashesAt(2);
    }

    function testSlashesForAListClaimedEmpty() external {
        delete claimed;
        _assertSlashesAt(0);
    }

    function testSlashesForAnAddedItem() external {
        claimed.push(LIE);
        _assertSlashesAt(3);
    }

    function testSlashesForAnAddedItemOfNoBytes() external {
        // It hashes like an absent value, so only the walk's outcome tells the two apart.
        claimed.push(NOTHING);
        _assertSlashesAt(3);
    }

    function testTheAccusersFaultyProofConvictsNobody() external {
        FraudProofs.Difference memory difference = _at(1);
        difference.trueProof = Nodes.proof(Items.top(), Items.inner());
        _assertRefusedAt(difference, FraudProofs.BadTrueProof.selector);
        difference.trueProof = Items.proof(2);
        _assertRefusedAt(difference, FraudProofs.BadTrueProof.selector);
        difference.trueProof = Nodes.proof(Nodes.leaf(hex"2001", "from another trie"));
        _assertRefusedAt(difference, FraudProofs.BadTrueProof.selector);
        difference.trueProof = new bytes[](131);
        _assertRefusedAt(difference, FraudProofs.ProofTooLarge.selector);
    }

    function testTheAccuserCannotInventAnItem() external {
        FraudProofs.Difference memory difference = _at(1);
        difference.itemHash = LIE;
        _assertRefusedAt(difference, FraudProofs.ItemNotInList.selector);
    }

    function testTheAccuserCannotMoveAnItem() external {
        FraudProofs.Difference memory difference = _at(1);
        (difference.index, difference.trueProof) = (2, Items.proof(2));
        _assertRefusedAt(difference, FraudProofs.ItemNotInList.selector);
    }

    function testTheAccuserCannotShortenTheList() external {
        Evidence memory evidence = _list();
        evidence.claim.listLength = 2;
        VM.expectRevert(FraudProofs.ClaimNotInResponse.selector);
        _slashForList(evidence, _at(2));
    }

    function testTheAccuserCannotSwapTheList() external {
        Evidence memory honest = _list();
        claimed[1] = LIE;
        Evidence memory framed = _list();
        framed.exchange.signature = honest.exchange.signature;
        VM.expectRevert(FraudProofs.NotSignedByNode.selector);
        _slashForList(framed, _at(1));

        honest.claim.listRoot = framed.claim.listRoot;
        VM.expectRevert(FraudProofs.ClaimNotInResponse.selector);
        _slashForList(honest, _at(1));
    }

    function testAnAnswerForOneItemIsNotAnEmptyList() external {
        kind = RECEIPT;
        delete claimed;
        _assertRefusedAt(_at(0), FraudProofs.NotAList.selector);
    }

    function _assertDiffersNowhere() private {
        for (uint32 i = 0; i < 5; ++i) {
            _assertRefusedAt(_at(i), FraudProofs.NoFraud.selector);
        }
    }

    function _assertSlashesAt(uint32 index) private {
        _slashForList(_list(), _at(index));
        VM.assertTrue(deposits.isSlashed(node));
    }

    function _assertRefusedAt(FraudProofs.Difference memory difference, bytes4 reason) private {
        VM.expectRevert(reason);
        _slashForList(_list(), difference);
    }

    function _slashForList(Evidence memory evidence, FraudProofs.Difference memory difference) private {
        fraudProofs.slashForList(evidence.exchange, evidence.report, evidence.header, evidence.claim, difference);
    }

    function _list() private view returns (Evidence memory evidence) {
        evidence.header = _header(kind, root);
        evidence.claim.call.kind = kind;
        evidence.claim.listLength = uint32(claimed.length);
        (evidence.claim.listRoot,) = _commit(claimed, 0);
        _seal(evidence);
    }

    function _at(uint32 index) private view returns (FraudProofs.Difference memory difference) {
        difference.proofHash = _hashProof(Nodes.proof());
        difference.index = index;
        if (index < claimed.length) difference.itemHash = claimed[index];
        (, difference.itemPath) = _commit(claimed, index);
        difference.trueProof = Items.proof(index);
    }
}
