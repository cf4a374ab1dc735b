// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {SafeCastLib} from "solady/utils/SafeCastLib.sol";
import {Domain} from "./lib/Domain.sol";
import {Messages, Signature} from "./lib/Messages.sol";
import {Payouts} from "./lib/Payouts.sol";

/// @notice How a slashed stake is shared, in basis points. The rest is burnt.
struct Split {
    uint16 client;
    uint16 witness;
    uint16 nodes;
}

/// @title The deposit module: the stakes of full nodes, and the registry of them all
/// @notice A node is named by its serving key. Its owner deposits, withdraws and receives the earnings.
/// A key registers once: after it has left or been slashed it stays in the list, and cannot stake again.
/// @dev Light clients read `totals`, `nodeAt` and `nodes` by storage proof, so their slots (1, 2 and 3)
/// and their packing are part of the protocol.
contract Deposits is Domain, Payouts {
    using Messages for Signature;
    using SafeCastLib for uint256;

    struct Totals {
        uint32 count;
        uint96 stake;
        // What one wei of stake has earned from all slashes so far, times REWARD_SCALE.
        uint112 rewardPerStake;
    }

    struct Node {
        address owner;
        // It holds 309 million ether, and leaves room for the flag, so that a slash fills no new slot.
        uint88 stake;
        bool slashed;
        // When the stake may be withdrawn. Zero until the node starts to leave.
        uint40 unbondedAt;
        // The part of `stake * rewardPerStake` that was paid out, or arose before the stake did.
        uint208 rewardDebt;
    }

    bytes32 private constant OWNERSHIP = keccak256("Ownership(address owner)");
    address private constant BURN = 0x000000000000000000000000000000000000dEaD;
    uint256 private constant REWARD_SCALE = 1e18;
    uint256 private constant BASIS_POINTS = 10_000;
    /// @dev Keeps `rewardPerStake` far inside its 112 bits, even if all ether were slashed many times over.
    uint256 private constant LOWEST_MIN_STAKE = 0.001 ether;
    /// @dev A client needs minutes to find a witness that reports.
    uint256 private constant SHORTEST_UNBONDING = 1 hours;

    /// @notice The only caller that may slash: the contract that created this one.
    address public immutable fraudProofs;
    uint96 public immutable minStake;
    /// @notice Seconds between leaving and withdrawing, in which a node is still slashable.
    uint32 public immutable unbondingDelay;
    uint16 public immutable clientShare;
    uint16 public immutable witnessShare;
    uint16 public immutable nodesShare;

    Totals public totals;
    /// @notice Every key that ever registered, oldest first.
    mapping(uint256 index => address) public nodeAt;
    mapping(address node => Node) public nodes;

    event Registered(address indexed node, address indexed owner, uint256 stake);
    event ToppedUp(address indexed node, uint256 stake);
    event Leaving(address indexed node, uint256 unbondedAt);
    event Withdrawn(address indexed node, uint256 stake);
    event RewardPaid(address indexed node, uint256 amount);
    event Slashed(
        address indexed node,
        address indexed client,
        address indexed witness,
        uint256 toClient,
        uint256 toWitness,
        uint256 toNodes,
        uint256 burnt
    );

    error MinStakeTooLow();
    error UnbondingTooShort();
    error TooLittleBurnt();
    error StakeBelowMinimum(uint256 minimum);
    error AlreadyRegistered();
    error NoConsent();
    error NotOwner();
    error NotActive();
    error NotUnbonded();
    error NotFraudModule();
    error NoStake();

    constructor(uint96 minStake_, uint32 unbondingDelay_, Split memory split) {
        require(minStake_ >= LOWEST_MIN_STAKE, MinStakeTooLow());
        require(unbondingDelay_ >= SHORTEST_UNBONDING, UnbondingTooShort());
        // A liar can play client, witness and the other nodes, so only the burnt part is sure to hurt.
        require(uint256(split.client) + split.witness + split.nodes <= BASIS_POINTS * 3 / 4, TooLittleBurnt());
        fraudProofs = msg.sender;
        minStake = minStake_;
        unbondingDelay = unbondingDelay_;
        (clientShare, witnessShare, nodesShare) = (split.client, split.witness, split.nodes);
    }

    /// @notice Stakes the ether sent for `node`, and makes the caller its owner.
    /// @param consent The serving key's signature of `Ownership(caller)`.
    function register(address node, Signature calldata consent) external payable {
        require(msg.value >= minStake, StakeBelowMinimum(minStake));
        require(nodes[node].owner == address(0), AlreadyRegistered());
        require(consent.signer(_hashTypedData(keccak256(abi.encode(OWNERSHIP, msg.sender)))) == node, NoConsent());

        nodes[node].owner = msg.sender;
        nodeAt[totals.count++] = node;
        _addStake(nodes[node]);
        emit Registered(node, msg.sender, msg.value);
    }

    /// @notice Adds the ether sent to the stake of the caller's node.
    function topUp(address node) external payable {
        Node storage record = _owned(node);
        require(isActive(node), NotActive());
        _addStake(record);
        emit ToppedUp(node, record.stake);
    }

    /// @notice Starts the unbonding delay. Clients stop using the node, and there is no way back.
    function unbond(address node) external {
        Node storage record = _owned(node);
        require(isActive(node), NotActive());
        record.unbondedAt = (block.timestamp + unbondingDelay).toUint40();
        emit Leaving(node, record.unbondedAt);
    }

    /// @notice Pays an unbonded node's stake and rewards to its owner.
    function withdraw(address node) external {
        Node storage record = _owned(node);
        require(record.unbondedAt != 0 && block.timestamp >= record.unbondedAt, NotUnbonded());
        (uint256 stake, uint256 reward) = _removeStake(node);
        emit Withdrawn(node, stake);
        _pay(msg.sender, stake + reward);
    }

    /// @notice Pays a node's share of other nodes' slashed stakes to its owner. Anyone may call it.
    function withdrawReward(address node) external {
        uint256 reward = rewardOf(node);
        require(reward != 0, NothingOwed());
        nodes[node].rewardDebt += (reward * REWARD_SCALE).toUint208();
        emit RewardPaid(node, reward);
        _pay(nodes[node].owner, reward);
    }

    /// @notice Takes a node's whole stake. A witness that is a node has its share paid to its owner.
    function slash(address node, address client, address witness) external {
        require(msg.sender == fraudProofs, NotFraudModule());
        (uint256 stake, uint256 reward) = _removeStake(node);
        nodes[node].slashed = true;

        uint256 toClient = stake * clientShare / BASIS_POINTS;
        uint256 toWitness = stake * witnessShare / BASIS_POINTS;
        uint256 toNodes = _shareAmongNodes(stake * nodesShare / BASIS_POINTS);
        uint256 burnt = stake - toClient - toWitness - toNodes;
        emit Slashed(node, client, witness, toClient, toWitness, toNodes, burnt);

        address witnessOwner = nodes[witness].owner;
        _pay(client, toClient);
        _pay(witnessOwner == address(0) ? witness : witnessOwner, toWitness);
        _pay(nodes[node].owner, reward);
        _pay(BURN, burnt);
    }

    function stakeOf(address node) external view returns (uint256) {
        return nodes[node].stake;
    }

    function ownerOf(address node) external view returns (address) {
        return nodes[node].owner;
    }

    function isSlashed(address node) external view returns (bool) {
        return nodes[node].slashed;
    }

    /// @notice Whether the node is staked and not leaving.
    function isActive(address node) public view returns (bool) {
        return nodes[node].stake != 0 && nodes[node].unbondedAt == 0;
    }

    /// @notice What `withdrawReward` would pay now.
    function rewardOf(address node) public view returns (uint256) {
        Node storage record = nodes[node];
        return (uint256(record.stake) * totals.rewardPerStake - record.rewardDebt) / REWARD_SCALE;
    }

    function _addStake(Node storage record) private {
        uint88 amount = msg.value.toUint88();
        record.stake += amount;
        record.rewardDebt += uint208(amount) * totals.rewardPerStake;
        totals.stake += amount;
    }

    function _removeStake(address node) private returns (uint88 stake, uint256 reward) {
        Node storage record = nodes[node];
        stake = record.stake;
        require(stake != 0, NoStake());
        reward = rewardOf(node);
        record.stake = 0;
        record.rewardDebt = 0;
        totals.stake -= stake;
        if (reward != 0) emit RewardPaid(node, reward);
    }

    /// @return shared The amount set aside: all of it, or nothing when no other node is staked.
    function _shareAmongNodes(uint256 amount) private returns (uint256 shared) {
        if (totals.stake == 0) return 0;
        totals.rewardPerStake += (amount * REWARD_SCALE / totals.stake).toUint112();
        return amount;
    }

    function _owned(address node) private view returns (Node storage record) {
        record = nodes[node];
        require(record.owner == msg.sender, NotOwner());
    }
}
