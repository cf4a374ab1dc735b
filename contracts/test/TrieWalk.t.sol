// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Exchanges} from "./support/Exchanges.sol";
import {Items} from "./support/Items.sol";
import {Nodes} from "./support/Nodes.sol";

/// @notice What the trie walk makes of each shape of proof, seen through which claims it slashes.
/// @dev Transaction tries have short keys that a test can choose: the RLP of the index.
contract TrieWalkTest is Exchanges {
    bytes private constant ABSENT = "";

    function setUp() external {
        _register(node, owner, STAKE);
    }

    function testFindsValuesUnderBranches() external {
        for (uint32 i = 0; i < 3; ++i) {
            _assertProves(i, Items.proof(i), Items.value(i));
        }
    }

    function testFindsAValueUnderAnOddExtension() external {
        _assertProves(2, Nodes.proof(_oddExtension(), Items.inner(), Items.leaf(2)), Items.value(2));
    }

    function testFindsAValueUnderAnEvenExtension() external {
        _assertProves(0x0110, Nodes.proof(_evenExtension()), "b");
    }

    function testFindsAValueInABranchsOwnSlot() external {
        bytes memory top = Nodes.extension(hex"0001", Nodes.branch(5, Nodes.leaf(hex"30", "a"), 16, Nodes.str("own")));
        _assertProves(1, Nodes.proof(top), "own");
    }

    function testKeysAreTheRlpOfTheIndex() external {
        _assertKey(0, hex"80");
        _assertKey(0x7f, hex"7f");
        _assertKey(0x80, hex"8180");
        _assertKey(0xff, hex"81ff");
        _assertKey(0x0100, hex"820100");
        _assertKey(0xffff, hex"82ffff");
        _assertKey(0x010000, hex"83010000");
        _assertKey(0xffffff, hex"83ffffff");
        _assertKey(0x01000000, hex"8401000000");
        _assertKey(0xffffffff, hex"84ffffffff");
    }

    function testAbsentUnderTheEmptyRoot() external {
        _assertShows(Nodes.EMPTY_ROOT, _transaction(0), Nodes.proof(), ABSENT);
    }

    function testAbsentAtAnEmptyBranchSlot() external {
        _assertProves(0x10, Nodes.proof(Items.top()), ABSENT);
        _assertProves(3, Items.proof(3), ABSENT);
    }

    function testAbsentAtADivergingExtension() external {
        // 0x11 differs from the key 0x01 only in the nibble that an odd path keeps beside its flag.
        _assertProves(0x11, Nodes.proof(_oddExtension()), ABSENT);
        _assertProves(0x0210, Nodes.proof(_evenExtension()), ABSENT);
        _assertProves(1, Nodes.proof(_evenExtension()), ABSENT);
    }

    function testAbsentAtADivergingLeaf() external {
        _assertProves(0x80, Items.proof(0), ABSENT);
        _assertProves(0x0111, Nodes.proof(_evenExtension()), ABSENT);
        _assertProves(2, Nodes.proof(Nodes.leaf(hex"2001", "a")), ABSENT);
    }

    function testAbsentAtALeafThatIsShorterOrLongerThanTheKey() external {
        _assertProves(0x80, Nodes.proof(Nodes.leaf(hex"2081", "a")), ABSENT);
        _assertProves(1, Nodes.proof(Nodes.leaf(hex"200100", "a")), ABSENT);
    }

    function testReadsInlineNodesInsideTheirParent() external {
        bytes[] memory proof = Nodes.proof(_inlineTrie());
        _assertProves(0, proof, "zero");
        _assertProves(2, proof, "b");
        _assertProves(3, proof, ABSENT);
    }

    function testAnInlineNodeListedOnItsOwnIsSpare() external {
        bytes[] memory proof = Nodes.proof(_inlineTrie(), Nodes.leaf(hex"30", "zero"));
        _assertMalformed(keccak256(proof[0]), _transaction(0), proof, "zero");
    }

    function testAProofCutShortIsMalformed() external {
        _assertFailsForItem1(Nodes.proof());
        _assertFailsForItem1(Nodes.proof(Items.top()));
        _assertFailsForItem1(Nodes.proof(Items.top(), Items.inner()));
        _assertMalformed(keccak256(_oddExtension()), _transaction(1), Nodes.proof(_oddExtension()), Items.value(1));
    }

    function testASpareNodeIsMalformed() external {
        _assertFailsForItem1(Nodes.append(Items.proof(1), Items.leaf(2)));
        _assertSlashes(_answer(Items.root(), _transaction(3), Items.proof(1), NOTHING));
        _assertSlashes(_answer(Nodes.EMPTY_ROOT, _transaction(0), Nodes.proof(hex"80"), NOTHING));
    }

    function testNodesOutOfOrderAreMalformed() external {
        _assertFailsForItem1(Nodes.proof(Items.top(), Items.leaf(1), Items.inner()));
    }

    function testAGoodProofOfAnotherKeyIsMalformed() external {
        _assertMalformed(Items.root(), _transaction(1), Items.proof(2), Items.value(2));
    }

    function testFuzzAnAlteredByteIsMalformed(uint8 which, uint8 offset, uint8 bit) external {
        bytes[] memory proof = Items.proof(1);
        bytes memory altered = proof[which % 3];
        altered[offset % altered.length] ^= bytes1(uint8(1) << (bit % 8));
        _assertFailsForItem1(proof);
    }

    function testBadRlpIsMalformed() external {
        // The sound node that the others are made from.
        _assertProves(1, Nodes.proof(hex"c482200161"), "a");
        _assertBadNode(""); // no bytes
        _assertBadNode(hex"8482200161"); // a string
        _assertBadNode(hex"c582200161"); // shorter than it says
        _assertBadNode(hex"c48220016100"); // a trailing byte
        _assertBadNode(hex"c48220018261"); // an item that runs past its list
        _assertBadNode(hex"c58220018161"); // a prefix on a single byte
        _assertBadNode(hex"f80482200161"); // the long form for a short list
        _assertBadNode(hex"ffffffffffffffffff"); // the greatest length
    }

    function testALengthWithALeadingZeroIsMalformed() external {
        bytes memory value = new bytes(52);
        _assertProves(1, Nodes.proof(bytes.concat(hex"f838822001b4", value)), value);
        bytes memory padded = bytes.concat(hex"f90038822001b4", value);
        _assertMalformed(keccak256(padded), _transaction(1), Nodes.proof(padded), value);
    }

    function testABadShapeIsMalformed() external {
        _assertBadNode(hex"c0"); // no items
        _assertBadNode(hex"c58220016180"); // three items
        _assertBadNode(hex"d080808080808080808080808080808080"); // sixteen
        _assertBadNode(hex"d2808080808080808080808080808080808080"); // eighteen
        _assertBadNode(hex"d16180808080808080808080808080808080"); // a child that is neither hash nor node
        _assertBadNode(hex"c5822001c161"); // a value that is a list
    }

    function testABadPathIsMalformed() external {
        _assertBadNode(hex"c4c2200161"); // a list
        _assertBadNode(Nodes.leaf("", "a"));
        _assertBadNode(Nodes.leaf(hex"6001", "a")); // an unknown flag
        _assertBadNode(Nodes.leaf(hex"2101", "a")); // padding that is not zero
        _assertBadNode(Nodes.extension(hex"00", Nodes.leaf(hex"2001", "a"))); // an extension by nothing
    }

    function _assertProves(uint32 index, bytes[] memory proof, bytes memory value) private {
        _assertShows(keccak256(proof[0]), _transaction(index), proof, value);
    }

    function _assertKey(uint32 index, bytes memory key) private {
        _assertProves(index, Nodes.proof(Nodes.leaf(bytes.concat(hex"20", key), "a")), "a");
    }

    function _assertFailsForItem1(bytes[] memory proof) private {
        _assertMalformed(Items.root(), _transaction(1), proof, Items.value(1));
    }

    /// @dev The node is the root, so that it passes the hash check and is parsed.
    function _assertBadNode(bytes memory encoded) private {
        _assertMalformed(keccak256(encoded), _transaction(1), Nodes.proof(encoded), "a");
    }

    /// @dev Holds the keys 0x01 and 0x02.
    function _oddExtension() private pure returns (bytes memory) {
        return Nodes.extension(hex"10", Items.inner());
    }

    /// @dev Holds the keys 0x820100 and 0x820110, inline.
    function _evenExtension() private pure returns (bytes memory) {
        return Nodes.extension(hex"008201", Nodes.branch(0, Nodes.leaf(hex"30", "a"), 1, Nodes.leaf(hex"30", "b")));
    }

    /// @dev Three items in one node: a leaf, and two leaves inside a branch.
    function _inlineTrie() private pure returns (bytes memory) {
        bytes memory inner = Nodes.branch(1, Nodes.leaf(hex"20", "a"), 2, Nodes.leaf(hex"20", "b"));
        return Nodes.branch(0, inner, 8, Nodes.leaf(hex"30", "zero"));
    }
}
