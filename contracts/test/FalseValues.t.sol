// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {FraudProofs} from "../solidity/FraudProofs.sol";
import {Call, Lookup} from "../solidity/lib/Lookup.sol";
import {Exchanges} from "./support/Exchanges.sol";
import {Items} from "./support/Items.sol";
import {Nodes} from "./support/Nodes.sol";

/// @notice Which trie and key each kind of call is held to, and the limits of what can be judged.
/// @dev The state has a contract with one slot and a plain account, each a leaf under the root branch.
contract FalseValuesTest is Exchanges {
    address private constant TOKEN = address(1);
    address private constant PLAIN = address(2);
    address private constant UNKNOWN = address(3);
    bytes32 private constant SLOT = bytes32(uint256(7));
    bytes private constant STORED = hex"820539";
    bytes private constant BYTECODE = hex"60006000fd";

    bytes private slotLeaf = Nodes.leaf(bytes.concat(hex"20", keccak256(abi.encode(SLOT))), STORED);
    bytes private token = Nodes.account(keccak256(slotLeaf), keccak256(BYTECODE));
    bytes private plain = Nodes.account(Nodes.EMPTY_ROOT, NOTHING);
    bytes private tokenLeaf = _leaf(TOKEN, token);
    bytes private plainLeaf = _leaf(PLAIN, plain);
    bytes private top = Nodes.branch(_firstNibble(TOKEN), tokenLeaf, _firstNibble(PLAIN), plainLeaf);
    bytes32 private root = keccak256(top);

    function setUp() external {
        _register(node, owner, STAKE);
    }

    function testAnAccount() external {
        _assertShows(root, Call(ACCOUNT, TOKEN, 0), Nodes.proof(top, tokenLeaf), token);
        _assertShows(root, Call(ACCOUNT, PLAIN, 0), Nodes.proof(top, plainLeaf), plain);
    }

    function testAnAbsentAccountHasNoCodeOrStorage() external {
        _assertShows(root, Call(ACCOUNT, UNKNOWN, 0), Nodes.proof(top), "");
        _assertShows(root, Call(CODE, UNKNOWN, 0), Nodes.proof(top), "");
        _assertShows(root, Call(STORAGE, UNKNOWN, SLOT), Nodes.proof(top), "");
    }

    function testAGoodProofOfAnotherAccount() external {
        _assertMalformed(root, Call(ACCOUNT, TOKEN, 0), Nodes.proof(top, plainLeaf), plain);
    }

    function testTheLastNibbleOfAKeyCounts() external {
        bytes32 nearby = keccak256(abi.encodePacked(TOKEN)) ^ bytes32(uint256(1));
        bytes memory only = Nodes.leaf(bytes.concat(hex"20", nearby), token);
        _assertShows(keccak256(only), Call(ACCOUNT, TOKEN, 0), Nodes.proof(only), "");
    }

    function testCode() external {
        _assertShows(root, Call(CODE, TOKEN, 0), Nodes.proof(top, tokenLeaf), BYTECODE);
        _assertShows(root, Call(CODE, PLAIN, 0), Nodes.proof(top, plainLeaf), "");
    }

    function testAStorageSlot() external {
        _assertShows(root, Call(STORAGE, TOKEN, SLOT), Nodes.proof(top, tokenLeaf, slotLeaf), STORED);
    }

    function testAnAbsentStorageSlot() external {
        _assertShows(root, Call(STORAGE, TOKEN, 0), Nodes.proof(top, tokenLeaf, slotLeaf), "");
        _assertShows(root, Call(STORAGE, PLAIN, SLOT), Nodes.proof(top, plainLeaf), "");
    }

    function testAStorageProofNeedsBothOfItsHalves() external {
        _assertMalformed(root, Call(STORAGE, TOKEN, SLOT), Nodes.proof(top, tokenLeaf), STORED);
        _assertMalformed(root, Call(STORAGE, TOKEN, SLOT), Nodes.proof(slotLeaf), STORED);
    }

    function testAnotherAccountsStorage() external {
        _assertMalformed(root, Call(STORAGE, PLAIN, SLOT), Nodes.proof(top, plainLeaf, slotLeaf), STORED);
    }

    function testASpareNodeAfterAnAccount() external {
        _assertMalformed(root, Call(ACCOUNT, TOKEN, 0), Nodes.proof(top, tokenLeaf, slotLeaf), token);
        _assertMalformed(root, Call(CODE, TOKEN, 0), Nodes.proof(top, tokenLeaf, slotLeaf), BYTECODE);
    }

    function testALeafThatIsNoAccount() external {
        bytes memory only = Nodes.leaf(bytes.concat(hex"20", keccak256(abi.encodePacked(TOKEN))), hex"c20101");
        _assertMalformed(keccak256(only), Call(CODE, TOKEN, 0), Nodes.proof(only), BYTECODE);
        _assertMalformed(keccak256(only), Call(STORAGE, TOKEN, SLOT), Nodes.proof(only), STORED);
    }

    function testAReceipt() external {
        _assertShows(Items.root(), Call(RECEIPT, address(0), bytes32(uint256(2))), Items.proof(2), Items.value(2));
    }

    function testHintsUnprovenCallsAndListsAreNotJudgedByAProof() external {
        uint8[5] memory kinds = [0, TRANSACTIONS, RECEIPTS, 8, 255];
        for (uint256 i = 0; i < kinds.length; ++i) {
            Evidence memory evidence = _answer(root, Call(kinds[i], TOKEN, 0), Nodes.proof(), LIE);
            _assertRefused(evidence, Lookup.UnprovableCall.selector);
        }
    }

    function testASignedHashOfSomethingThatIsNoHeader() external {
        Evidence memory evidence = _answer(root, Call(ACCOUNT, TOKEN, 0), Nodes.proof(top, tokenLeaf), LIE);
        bytes[3] memory headers = [bytes("not RLP"), hex"c3010203", hex"c401020304"];
        for (uint256 i = 0; i < headers.length; ++i) {
            evidence.header = headers[i];
            _seal(evidence);
            _assertRefused(evidence, Lookup.UnreadableHeader.selector);
        }
    }

    function testJudgesProofsOfUpTo130Nodes() external {
        _assertSlashes(_withProof(new bytes[](130)));
        _assertRefused(_withProof(new bytes[](131)), FraudProofs.ProofTooLarge.selector);
    }

    function testJudgesProofsOfUpTo110000Bytes() external {
        _assertSlashes(_withProof(Nodes.proof(new bytes(55_000), new bytes(55_000))));
        Evidence memory evidence = _withProof(Nodes.proof(new bytes(55_000), new bytes(55_001)));
        _assertRefused(evidence, FraudProofs.ProofTooLarge.selector);
    }

    function _withProof(bytes[] memory proof) private view returns (Evidence memory) {
        return _answer(root, Call(ACCOUNT, TOKEN, 0), proof, LIE);
    }

    /// @dev The branch takes the key's first nibble, and the flag of an odd leaf takes its place.
    function _leaf(address account, bytes memory value) private pure returns (bytes memory) {
        uint256 key = uint256(keccak256(abi.encodePacked(account)));
        return Nodes.leaf(abi.encode(3 << 252 | key << 4 >> 4), value);
    }

    function _firstNibble(address account) private pure returns (uint256) {
        return uint256(keccak256(abi.encodePacked(account))) >> 252;
    }
}
