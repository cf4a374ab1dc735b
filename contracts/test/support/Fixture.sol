// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../../solidity/Channels.sol";
import {Deposits, Split} from "../../solidity/Deposits.sol";
import {FraudProofs} from "../../solidity/FraudProofs.sol";
import {Parties, Signature} from "../../solidity/lib/Messages.sol";
import {ChannelsV2} from "../../solidity/v2/ChannelsV2.sol";
import {VM} from "./Vm.sol";

/// @notice A deployment, its cast, and their signatures.
/// @dev Digests are spelled out here and not imported, so that a change to one fails a test.
/// Accounts get ether only as they spend it, so a balance is what the account has received.
abstract contract Fixture {
    uint96 internal constant MIN_STAKE = 1 ether;
    uint96 internal constant STAKE = 10 ether;
    uint80 internal constant BUDGET = 1000;
    uint32 internal constant UNBONDING = 7 days;
    uint32 internal constant WINDOW = 1 hours;
    uint40 internal constant START = 1_800_000_000;
    address internal constant BURN = 0x000000000000000000000000000000000000dEaD;

    mapping(address account => uint256 key) private keys;

    address internal node = _account("node");
    address internal owner = _account("owner");
    address internal wallet = _account("wallet");
    address internal sessionKey = _account("session key");
    address internal witness = _account("witness");
    address internal stranger = _account("stranger");
    Parties internal parties = Parties(wallet, sessionKey, node, 0);

    FraudProofs internal fraudProofs;
    Deposits internal deposits;
    Channels internal channels;

    constructor() {
        VM.warp(START);
        _deploy();
    }

    /// @dev From the artifact, because `new` would have the compiler optimise the contracts again for each suite.
    function _deploy() internal {
        bytes memory arguments = abi.encode(MIN_STAKE, UNBONDING, WINDOW, Split(2000, 1000, 2000));
        fraudProofs = FraudProofs(VM.deployCode(_artifact(), arguments));
        deposits = fraudProofs.deposits();
        channels = fraudProofs.channels();
    }

    function _artifact() internal pure virtual returns (string memory) {
        return "FraudProofs.sol:FraudProofs";
    }

    function _account(bytes memory name) internal returns (address account) {
        uint256 key = uint256(keccak256(name));
        account = VM.addr(key);
        keys[account] = key;
    }

    /// @dev The next call comes from `caller`, who is given `value` to send with it.
    function _spend(address caller, uint256 value) internal {
        VM.deal(caller, caller.balance + value);
        VM.prank(caller);
    }

    function _register(address key, address by, uint256 stake) internal {
        _spend(by, stake);
        deposits.register{value: stake}(key, _ownership(key, by));
    }

    function _topUp(address key, address by, uint256 amount) internal {
        _spend(by, amount);
        deposits.topUp{value: amount}(key);
    }

    function _leave(address key, address by) internal {
        VM.prank(by);
        deposits.unbond(key);
    }

    function _withdraw(address key, address by) internal {
        VM.prank(by);
        deposits.withdraw(key);
    }

    function _slashWithoutEvidence(address key) internal {
        VM.prank(address(fraudProofs));
        deposits.slash(key, wallet, witness);
    }

    function _open(Parties memory between, uint80 budget) internal {
        _submitOpening(between.wallet, _opening(between, budget), budget);
    }

    function _submitOpening(address from, Channels.Opening memory opening, uint256 value) internal {
        Channels.Opening[] memory openings = new Channels.Opening[](1);
        openings[0] = opening;
        _spend(from, value);
        channels.open{value: value}(openings);
    }

    /// @dev Only version 2 takes it.
    function _submitTopUp(address from, Channels.Opening memory raise, uint256 value) internal {
        Channels.Opening[] memory raises = new Channels.Opening[](1);
        raises[0] = raise;
        _spend(from, value);
        ChannelsV2(address(channels)).topUp{value: value}(raises);
    }

    function _startClose(uint80 amount) internal {
        VM.prank(parties.wallet);
        channels.startClose(parties, amount);
    }

    function _skip(uint256 time) internal {
        VM.warp(block.timestamp + time);
    }

    function _expectStatus(Channels.Status status) internal {
        VM.expectRevert(abi.encodeWithSelector(Channels.WrongStatus.selector, status));
    }

    function _channel(Parties memory between) internal view returns (Channels.Channel memory found) {
        (found.status, found.budget, found.paid, found.deadline, found.lastDeadline) = channels.channels(_id(between));
    }

    function _assertChannel(Channels.Status status, uint256 paid) internal view {
        Channels.Channel memory channel = _channel(parties);
        VM.assertEq(uint256(channel.status), uint256(status), "status");
        VM.assertEq(channel.paid, paid, "paid");
    }

    function _ownership(address key, address by) internal view returns (Signature memory) {
        return _sign(key, address(deposits), keccak256(abi.encode(keccak256("Ownership(address owner)"), by)));
    }

    function _opening(Parties memory between, uint80 budget) internal view returns (Channels.Opening memory) {
        bytes32 prices = keccak256("prices");
        uint40 expiry = uint40(block.timestamp + 10 minutes);
        bytes32 kind = keccak256("Consent(bytes32 channel,uint256 budget,bytes32 prices,uint256 expiry)");
        bytes32 message = keccak256(abi.encode(kind, _id(between), budget, prices, expiry));
        Signature memory consent = _sign(between.node, address(channels), message);
        return Channels.Opening(between.sessionKey, between.node, between.salt, budget, prices, expiry, consent);
    }

    function _voucher(Parties memory between, uint80 amount) internal view returns (Channels.Voucher memory) {
        bytes32 request = keccak256("request");
        bytes32 message = _hashVoucher(between, amount, request);
        return Channels.Voucher(amount, request, _sign(between.sessionKey, address(channels), message));
    }

    function _release(address signer, Parties memory between, uint80 amount) internal view returns (Signature memory) {
        bytes32 kind = keccak256("Release(bytes32 channel,uint256 amount)");
        return _sign(signer, address(channels), keccak256(abi.encode(kind, _id(between), amount)));
    }

    function _sign(address signer, address verifier, bytes32 message) internal view returns (Signature memory made) {
        bytes32 kind = keccak256("EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)");
        bytes32 domain = keccak256(abi.encode(kind, keccak256("PARP"), keccak256("1"), block.chainid, verifier));
        (made.r, made.vs) = VM.signCompact(keys[signer], keccak256(abi.encodePacked(hex"1901", domain, message)));
    }

    function _hashVoucher(Parties memory between, uint256 amount, bytes32 request) internal pure returns (bytes32) {
        bytes32 kind = keccak256("Voucher(bytes32 channel,uint256 amount,bytes32 request)");
        return keccak256(abi.encode(kind, _id(between), amount, request));
    }

    function _id(Parties memory between) internal pure returns (bytes32) {
        return keccak256(abi.encode(between.wallet, between.sessionKey, between.node, between.salt));
    }
}
