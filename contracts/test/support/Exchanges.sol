// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {FraudProofs} from "../../solidity/FraudProofs.sol";
import {Call} from "../../solidity/lib/Lookup.sol";
import {Parties} from "../../solidity/lib/Messages.sol";
import {Fixture} from "./Fixture.sol";
import {Nodes} from "./Nodes.sol";
import {VM} from "./Vm.sol";

/// @notice Builds signed exchanges, true or false, and the evidence that a client would make of them.
abstract contract Exchanges is Fixture {
    struct Evidence {
        FraudProofs.Exchange exchange;
        FraudProofs.Report report;
        bytes header;
        FraudProofs.Claim claim;
        bytes[] proof;
    }

    uint8 internal constant ACCOUNT = 1;
    uint8 internal constant STORAGE = 2;
    uint8 internal constant CODE = 3;
    uint8 internal constant TRANSACTION = 4;
    uint8 internal constant RECEIPT = 5;
    uint8 internal constant TRANSACTIONS = 6;
    uint8 internal constant RECEIPTS = 7;
    bytes32 internal constant NOTHING = keccak256("");
    bytes32 internal constant LIE = keccak256("a lie");

    function _slashForTerms(Evidence memory evidence) internal {
        fraudProofs.slashForTerms(evidence.exchange, evidence.report);
    }

    function _slashForProof(Evidence memory evidence) internal {
        fraudProofs.slashForProof(evidence.exchange, evidence.report, evidence.header, evidence.claim, evidence.proof);
    }

    function _assertRefused(Evidence memory evidence, bytes4 reason) internal {
        VM.expectRevert(reason);
        _slashForProof(evidence);
    }

    /// @dev Undoes the slash, so that a test can go on to the next lie.
    function _assertSlashes(Evidence memory evidence) internal {
        uint256 snapshot = VM.snapshotState();
        _slashForProof(evidence);
        VM.assertTrue(deposits.isSlashed(node));
        VM.revertToState(snapshot);
    }

    /// @dev The node may claim `value` with this proof, and nothing else.
    function _assertShows(bytes32 root, Call memory call, bytes[] memory proof, bytes memory value) internal {
        _assertRefused(_answer(root, call, proof, keccak256(value)), FraudProofs.NoFraud.selector);
        _assertSlashes(_answer(root, call, proof, LIE));
        if (value.length != 0) _assertSlashes(_answer(root, call, proof, NOTHING));
    }

    /// @dev The proof convicts, whether it comes with the true value or a claim of absence.
    function _assertMalformed(bytes32 root, Call memory call, bytes[] memory proof, bytes memory value) internal {
        _assertSlashes(_answer(root, call, proof, keccak256(value)));
        _assertSlashes(_answer(root, call, proof, NOTHING));
    }

    /// @dev The node claims `valueHash` for a call, in a block where the trie that the call reads has `root`.
    function _answer(bytes32 root, Call memory call, bytes[] memory proof, bytes32 valueHash)
        internal
        view
        returns (Evidence memory evidence)
    {
        evidence.header = _header(call.kind, root);
        (evidence.claim.call, evidence.claim.valueHash, evidence.proof) = (call, valueHash, proof);
        _seal(evidence);
    }

    /// @dev A response that charges one wei more than the request offered.
    function _overcharge(Parties memory between) internal view returns (Evidence memory evidence) {
        evidence.exchange.parties = between;
        evidence.exchange.request = FraudProofs.Statement(100, keccak256("block"), keccak256("calls"));
        evidence.exchange.response = FraudProofs.Statement(101, keccak256("block"), keccak256("claims"));
        _signExchange(evidence);
    }

    /// @dev Makes the evidence's call and claim the second of three in an exchange, and signs that.
    function _seal(Evidence memory evidence) internal view {
        FraudProofs.Claim memory claim = evidence.claim;
        claim.index = 1;
        bytes32[] memory contents = new bytes32[](3);
        bytes32 root;

        contents[1] = keccak256(abi.encode(claim.call.kind, claim.call.account, claim.call.key));
        (root, claim.callPath) = _commit(contents, 1);
        evidence.exchange.request = FraudProofs.Statement(100, keccak256(evidence.header), root);

        bytes32 proofHash = _hashProof(evidence.proof);
        contents[1] = keccak256(abi.encode(claim.valueHash, proofHash, claim.listLength, claim.listRoot));
        (root, claim.claimPath) = _commit(contents, 1);
        evidence.exchange.response = FraudProofs.Statement(100, keccak256(evidence.header), root);

        evidence.exchange.parties = parties;
        _signExchange(evidence);
    }

    function _signExchange(Evidence memory evidence) internal view {
        FraudProofs.Exchange memory exchange = evidence.exchange;
        exchange.signature = _sign(exchange.parties.node, address(fraudProofs), _hashResponse(exchange));
        _signReport(evidence, exchange.parties.sessionKey, witness);
    }

    function _signReport(Evidence memory evidence, address signer, address named) internal view {
        bytes32 kind = keccak256("Report(bytes32 response,address witness)");
        bytes32 message = keccak256(abi.encode(kind, _hashResponse(evidence.exchange), named));
        evidence.report = FraudProofs.Report(named, _sign(signer, address(fraudProofs), message));
    }

    function _hashResponse(FraudProofs.Exchange memory exchange) internal pure returns (bytes32) {
        bytes32 kind = keccak256(
            "Response(Voucher request,uint256 amount,bytes32 blockHash,bytes32 claims)"
            "Voucher(bytes32 channel,uint256 amount,bytes32 request)"
        );
        bytes32 request = keccak256(abi.encode(exchange.request.blockHash, exchange.request.root));
        bytes32 voucher = _hashVoucher(exchange.parties, exchange.request.amount, request);
        FraudProofs.Statement memory response = exchange.response;
        return keccak256(abi.encode(kind, voucher, response.amount, response.blockHash, response.root));
    }

    function _hashProof(bytes[] memory proof) internal pure returns (bytes32) {
        bytes memory hashes;
        for (uint256 i = 0; i < proof.length; ++i) {
            hashes = bytes.concat(hashes, keccak256(proof[i]));
        }
        return keccak256(hashes);
    }

    /// @dev The root of a commitment to `contents`, and a path that is good for the one at `index`, if there is one.
    /// The contract takes a tree of any shape, so this is the simplest: each leaf joins all those before it.
    function _commit(bytes32[] memory contents, uint32 index)
        internal
        pure
        returns (bytes32 root, bytes32[] memory path)
    {
        if (index < contents.length) path = new bytes32[](contents.length - (index == 0 ? 1 : index));
        uint256 length = 0;
        for (uint32 i = 0; i < contents.length; ++i) {
            bytes32 leaf = keccak256(abi.encodePacked(uint8(0), i, contents[i]));
            if (i != 0 && i >= index) path[length++] = i == index ? root : leaf;
            root = i == 0 ? leaf : _join(root, leaf);
        }
    }

    /// @dev The other two roots match no trie, so a read of the wrong field fails the test.
    function _header(uint8 kind, bytes32 root) internal pure returns (bytes memory) {
        bytes32[3] memory roots = [keccak256("state"), keccak256("transactions"), keccak256("receipts")];
        roots[kind <= CODE ? 0 : kind == TRANSACTION || kind == TRANSACTIONS ? 1 : 2] = root;
        bytes memory fields = bytes.concat(Nodes.word("parent"), Nodes.word("ommers"), Nodes.str(new bytes(20)));
        fields = bytes.concat(fields, Nodes.word(roots[0]), Nodes.word(roots[1]), Nodes.word(roots[2]));
        // The bloom, no difficulty, and block number 1.
        return Nodes.list(bytes.concat(fields, Nodes.str(new bytes(256)), hex"8001"));
    }

    function _transaction(uint32 index) internal pure returns (Call memory) {
        return Call(TRANSACTION, address(0), bytes32(uint256(index)));
    }

    function _join(bytes32 a, bytes32 b) private pure returns (bytes32) {
        return keccak256(a < b ? abi.encodePacked(uint8(1), a, b) : abi.encodePacked(uint8(1), b, a));
    }
}
