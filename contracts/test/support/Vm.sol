// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

Vm constant VM = Vm(address(uint160(uint256(keccak256("hevm cheat code")))));

/// @notice The cheatcodes of forge that these tests use.
interface Vm {
    function deployCode(string calldata artifact, bytes calldata arguments) external returns (address);
    function deal(address account, uint256 balance) external;
    function prank(address caller) external;
    function warp(uint256 timestamp) external;
    function roll(uint256 number) external;
    function chainId(uint256 id) external;
    function snapshotState() external returns (uint256 snapshot);
    function revertToState(uint256 snapshot) external returns (bool);
    function expectRevert(bytes4 selector) external;
    function expectRevert(bytes calldata data) external;
    function expectEmit(address emitter) external;
    function setBlockhash(uint256 number, bytes32 blockHash) external;

    function load(address account, bytes32 slot) external view returns (bytes32);

    function addr(uint256 key) external pure returns (address);
    function toString(uint256 value) external pure returns (string memory);
    function signCompact(uint256 key, bytes32 digest) external pure returns (bytes32 r, bytes32 vs);
    function assertTrue(bool condition) external pure;
    function assertTrue(bool condition, string calldata what) external pure;
    function assertFalse(bool condition) external pure;
    function assertEq(uint256 actual, uint256 expected) external pure;
    function assertEq(uint256 actual, uint256 expected, string calldata what) external pure;
    function assertEq(address actual, address expected) external pure;
    function assertEq(bytes32 actual, bytes32 expected) external pure;
    function assertEq(bytes calldata actual, bytes calldata expected) external pure;
    function assertLe(uint256 actual, uint256 limit, string calldata what) external pure;
}
