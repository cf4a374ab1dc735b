// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {ECDSA} from "solady/utils/ECDSA.sol";
import {FraudProofs} from "../solidity/FraudProofs.sol";
import {Parties, Signature} from "../solidity/lib/Messages.sol";
import {Exchanges} from "./support/Exchanges.sol";
import {Items} from "./support/Items.sol";
import {Nodes} from "./support/Nodes.sol";
import {VM} from "./support/Vm.sol";

/// @notice Attempts to slash a node for what it did not sign here, or to take another's reward.
/// @dev The accuser holds the session key, so it can sign any report.
contract FramingTest is Exchanges {
    function setUp() external {
        _register(node, owner, STAKE);
    }

    function testAnHonestResponseIsNoFraud() external {
        _assertRefused(_honest(), FraudProofs.NoFraud.selector);
    }

    function testAnotherCall() external {
        Evidence memory evidence = _honest();
        evidence.claim.call = _transaction(2);
        _assertRefused(evidence, FraudProofs.CallNotInRequest.selector);

        evidence.claim.call = _transaction(1);
        evidence.claim.call.kind = RECEIPT;
        _assertRefused(evidence, FraudProofs.CallNotInRequest.selector);
    }

    function testAnotherRequest() external {
        Evidence memory evidence = _answer(Items.root(), _transaction(2), Items.proof(1), keccak256(Items.value(1)));
        VM.assertEq(abi.encode(evidence.exchange.response), abi.encode(_honest().exchange.response));
        evidence.exchange.signature = _honest().exchange.signature;
        _assertRefused(evidence, FraudProofs.NotSignedByNode.selector);
    }

    function testAnotherCallOfTheSameRequest() external {
        Evidence memory evidence = _honest();
        bytes32[] memory calls = new bytes32[](2);
        (calls[0], calls[1]) = (keccak256(abi.encode(_transaction(2))), keccak256(abi.encode(_transaction(1))));
        (evidence.exchange.request.root, evidence.claim.callPath) = _commit(calls, 1);
        _signExchange(evidence);
        _assertRefused(evidence, FraudProofs.NoFraud.selector);

        evidence.claim.call = _transaction(2);
        (, evidence.claim.callPath) = _commit(calls, 0);
        _assertRefused(evidence, FraudProofs.CallNotInRequest.selector);
        evidence.claim.index = 0;
        _assertRefused(evidence, FraudProofs.ClaimNotInResponse.selector);
    }

    function testAnotherAmountOrBlockOnEitherSide() external {
        Evidence[4] memory altered = [_honest(), _honest(), _honest(), _honest()];
        altered[0].exchange.request.amount += 1;
        altered[1].exchange.request.blockHash = "another block";
        altered[2].exchange.response.amount += 1;
        altered[3].exchange.response.blockHash = "another block";
        for (uint256 i = 0; i < altered.length; ++i) {
            _signReport(altered[i], sessionKey, witness);
            VM.expectRevert(FraudProofs.NotSignedByNode.selector);
            _slashForTerms(altered[i]);
        }
    }

    function testAnotherValue() external {
        Evidence memory evidence = _honest();
        evidence.claim.valueHash = LIE;
        _assertRefused(evidence, FraudProofs.ClaimNotInResponse.selector);

        evidence = _lie();
        evidence.exchange.signature = _honest().exchange.signature;
        _assertRefused(evidence, FraudProofs.NotSignedByNode.selector);
    }

    function testAProofThatTheAccuserSpoiled() external {
        Evidence memory evidence = _honest();
        evidence.proof = Nodes.proof(Items.top(), Items.inner());
        _assertRefused(evidence, FraudProofs.ClaimNotInResponse.selector);
        evidence.proof = Nodes.append(Items.proof(1), "");
        _assertRefused(evidence, FraudProofs.ClaimNotInResponse.selector);
        // The same bytes, cut in other places.
        evidence.proof = Nodes.proof(bytes.concat(Items.top(), Items.inner()), Items.leaf(1));
        _assertRefused(evidence, FraudProofs.ClaimNotInResponse.selector);
    }

    function testAnotherHeader() external {
        Evidence memory evidence = _honest();
        evidence.header = _header(TRANSACTION, Nodes.EMPTY_ROOT);
        _assertRefused(evidence, FraudProofs.WrongHeader.selector);

        evidence.exchange.request.blockHash = keccak256(evidence.header);
        evidence.exchange.response.blockHash = keccak256(evidence.header);
        _signReport(evidence, sessionKey, witness);
        _assertRefused(evidence, FraudProofs.NotSignedByNode.selector);
    }

    function testABlockThatWasReorganisedAway() external {
        bytes memory canonical = _header(TRANSACTION, Nodes.EMPTY_ROOT);
        VM.roll(2);
        VM.setBlockhash(1, keccak256(canonical));

        Evidence memory evidence = _honest();
        _assertRefused(evidence, FraudProofs.NoFraud.selector);
        evidence.header = canonical;
        _assertRefused(evidence, FraudProofs.WrongHeader.selector);
        // Nor does the reorg excuse a lie.
        _assertSlashes(_lie());
    }

    // An honest response is no fraud anywhere, so the next three start from a lie and change only its setting.

    function testAnotherChannel() external {
        _register(stranger, stranger, STAKE);
        Parties[4] memory others = [
            Parties(stranger, sessionKey, node, 0),
            Parties(wallet, stranger, node, 0),
            Parties(wallet, sessionKey, stranger, 0),
            Parties(wallet, sessionKey, node, 1)
        ];
        for (uint256 i = 0; i < others.length; ++i) {
            Evidence memory evidence = _lie();
            evidence.exchange.parties = others[i];
            _signReport(evidence, others[i].sessionKey, witness);
            _assertRefused(evidence, FraudProofs.NotSignedByNode.selector);
        }
    }

    function testAnotherChain() external {
        Evidence memory evidence = _lie();
        VM.chainId(block.chainid + 1);
        _signReport(evidence, sessionKey, witness);
        _assertRefused(evidence, FraudProofs.NotSignedByNode.selector);
    }

    function testAnotherDeployment() external {
        Evidence memory evidence = _lie();
        _deploy();
        _register(node, owner, STAKE);
        _signReport(evidence, sessionKey, witness);
        _assertRefused(evidence, FraudProofs.NotSignedByNode.selector);
    }

    function testARefusalShownAsAnAnswer() external {
        // A refusal leaves the accuser with no signature of a response: it has none, its own, or an older one.
        Evidence memory evidence = _lie();
        evidence.exchange.signature = Signature(0, 0);
        _assertRefused(evidence, ECDSA.InvalidSignature.selector);
        evidence.exchange.signature = _sign(sessionKey, address(fraudProofs), _hashResponse(evidence.exchange));
        _assertRefused(evidence, FraudProofs.NotSignedByNode.selector);
        evidence.exchange.signature = _opening(parties, BUDGET).consent;
        _assertRefused(evidence, FraudProofs.NotSignedByNode.selector);
    }

    function testNoAmountOfGasConvictsAnHonestNode() external {
        bytes memory call = _encode(_honest());
        bytes memory reason;
        uint256 gas = 0;
        for (; reason.length == 0; gas += 17) {
            bool slashed;
            (slashed, reason) = address(fraudProofs).call{gas: gas}(call);
            VM.assertFalse(slashed);
        }
        // The sweep ends with the first call that runs to its verdict.
        VM.assertEq(reason, abi.encodeWithSelector(FraudProofs.NoFraud.selector));
    }

    function testNoAmountOfGasSlashesWithoutPaying() external {
        bytes memory call = _encode(_lie());
        bool slashed = false;
        for (uint256 gas = 0; !slashed; gas += 251) {
            (slashed,) = address(fraudProofs).call{gas: gas}(call);
        }
        VM.assertEq(wallet.balance, 2 ether);
        VM.assertEq(witness.balance, 1 ether);
        VM.assertEq(BURN.balance, 7 ether);
    }

    function testACopierCannotNameItselfWitness() external {
        Evidence memory evidence = _lie();
        evidence.report.witness = stranger;
        _assertRefused(evidence, FraudProofs.NotSignedByClient.selector);
        _signReport(evidence, stranger, stranger);
        _assertRefused(evidence, FraudProofs.NotSignedByClient.selector);
    }

    function testAReportIsForOneResponse() external {
        Evidence memory evidence = _lie();
        evidence.report = _overcharge(parties).report;
        _assertRefused(evidence, FraudProofs.NotSignedByClient.selector);
    }

    function testACopierWhoGetsInFirstPaysTheWitnessesGas() external {
        VM.prank(stranger);
        _slashForProof(_lie());
        VM.assertEq(witness.balance, 1 ether);
        VM.assertEq(stranger.balance, 0);
    }

    function _honest() private view returns (Evidence memory) {
        return _answer(Items.root(), _transaction(1), Items.proof(1), keccak256(Items.value(1)));
    }

    function _lie() private view returns (Evidence memory) {
        return _answer(Items.root(), _transaction(1), Items.proof(1), LIE);
    }

    function _encode(Evidence memory evidence) private pure returns (bytes memory) {
        return abi.encodeCall(
            FraudProofs.slashForProof,
            (evidence.exchange, evidence.report, evidence.header, evidence.claim, evidence.proof)
        );
    }
}
