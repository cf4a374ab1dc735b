// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../../solidity/Channels.sol";
import {Deposits} from "../../solidity/Deposits.sol";
import {FraudProofs} from "../../solidity/FraudProofs.sol";
import {Parties} from "../../solidity/lib/Messages.sol";
import {Payouts} from "../../solidity/lib/Payouts.sol";
import {Exchanges} from "../support/Exchanges.sol";
import {Payee} from "../support/Payee.sol";
import {VM} from "../support/Vm.sol";

/// @notice Plays every role at random, and keeps its own books of who should have received what.
/// @dev A few payees are all the wallets, owners and witnesses, and take a new mood for each call.
/// An action picks a target on which it can succeed, so that few steps are wasted.
contract Handler is Exchanges {
    /// @notice What a run must reach for its invariants to mean something.
    enum Milestone {
        Slash,
        RepeatedEvidence,
        Reward,
        Withdrawal,
        Dispute,
        Settlement,
        DeferredByDeposits,
        DeferredByChannels,
        Collection,
        Reentry,
        // Only in version 2.
        TopUp
    }

    struct Account {
        Parties parties;
        uint80 budget;
        // What the handler has agreed to pay, and what it saw leave the contract or be set aside.
        uint80 paid;
        uint256 paidOut;
    }

    address[] private payees;
    address[] private nodes;
    Account[] private accounts;
    // What a search that finds no channel points at.
    Account private none;
    bytes32 private entropy;

    mapping(Milestone milestone => uint256 times) public reached;
    mapping(address payee => uint256 amount) public due;
    mapping(address key => uint256 times) public slashes;
    /// @notice The most that rounding may have left in the deposit contract.
    uint256 public dustLimit;

    modifier seeded(uint256 seed) {
        entropy = keccak256(abi.encode(entropy, seed));
        _;
    }

    constructor() {
        for (uint256 i = 0; i < 3; ++i) {
            payees.push(address(new Payee()));
        }
        for (uint256 i = 0; i < 4; ++i) {
            _addNode();
        }
    }

    function stake(uint256 seed) external seeded(seed) {
        address key = _activeNode();
        _topUp(key, deposits.ownerOf(key), _below(5 ether));
        _addNode();
    }

    function startLeaving(uint256 seed) external seeded(seed) {
        address key = _activeNode();
        if (_below(2) == 0) _leave(key, deposits.ownerOf(key));
    }

    function withdraw(uint256 seed) external seeded(seed) {
        for (uint256 i = 0; i < nodes.length; ++i) {
            (address by, uint96 amount,, uint40 unbondedAt,) = deposits.nodes(nodes[i]);
            if (amount == 0 || unbondedAt == 0) continue;
            if (block.timestamp < unbondedAt) VM.warp(unbondedAt);
            due[by] += amount + deposits.rewardOf(nodes[i]);
            dustLimit += 1;
            _call(by, address(deposits), abi.encodeCall(Deposits.withdraw, nodes[i]));
            ++reached[Milestone.Withdrawal];
            return;
        }
    }

    function withdrawReward(uint256 seed) external seeded(seed) {
        uint256 first = _below(nodes.length);
        for (uint256 i = 0; i < nodes.length; ++i) {
            address key = nodes[(first + i) % nodes.length];
            uint256 reward = deposits.rewardOf(key);
            if (reward == 0) continue;
            due[deposits.ownerOf(key)] += reward;
            _call(stranger, address(deposits), abi.encodeCall(Deposits.withdrawReward, key));
            ++reached[Milestone.Reward];
            return;
        }
    }

    function slash(uint256 seed) external seeded(seed) {
        address key = nodes[_below(nodes.length)];
        if (deposits.stakeOf(key) == 0) key = _activeNode();
        (wallet, witness) = (_payee(), _payee());
        Evidence memory evidence = _overcharge(Parties(wallet, sessionKey, key, 0));
        _bookSlash(key);
        bytes memory report = abi.encodeCall(FraudProofs.slashForTerms, (evidence.exchange, evidence.report));
        _call(stranger, address(fraudProofs), report);
        ++slashes[key];
        ++reached[Milestone.Slash];
    }

    /// @notice A slashed node tries to stake again, and its offence is reported again. None of it may work.
    function slashAgain(uint256 seed) external seeded(seed) {
        uint256 first = _below(nodes.length);
        for (uint256 i = 0; i < nodes.length; ++i) {
            address key = nodes[(first + i) % nodes.length];
            if (slashes[key] == 0) continue;
            address by = deposits.ownerOf(key);
            _attempt(by, abi.encodeCall(Deposits.register, (key, _ownership(key, by))));
            _attempt(by, abi.encodeCall(Deposits.topUp, key));
            Evidence memory evidence = _overcharge(Parties(wallet, sessionKey, key, 0));
            bytes memory report = abi.encodeCall(FraudProofs.slashForTerms, (evidence.exchange, evidence.report));
            (bool slashed,) = address(fraudProofs).call(report);
            if (slashed) ++slashes[key];
            ++reached[Milestone.RepeatedEvidence];
            return;
        }
    }

    function open(uint256 seed) external seeded(seed) {
        // Two at a time, since three other actions close channels.
        for (uint256 i = 0; i < 2; ++i) {
            Parties memory between = Parties(_payee(), sessionKey, _activeNode(), uint64(accounts.length));
            uint80 budget = uint80(1 + _below(1 ether));
            _open(between, budget);
            accounts.push(Account(between, budget, 0, 0));
        }
    }

    function redeem(uint256 seed) external seeded(seed) {
        (bool found, Account storage account) = _accountIn(Channels.Status.Open);
        if (!found) return;
        uint80 amount = _higherAmount(account);
        bytes memory call = abi.encodeCall(Channels.redeem, (account.parties, _voucher(account.parties, amount)));
        _callChannel(account, stranger, call, amount);
    }

    function startClose(uint256 seed) external seeded(seed) {
        (bool found, Account storage account) = _accountIn(Channels.Status.Open);
        if (!found) return;
        uint80 amount = _anyAmount(account);
        bytes memory call = abi.encodeCall(Channels.startClose, (account.parties, amount));
        _callChannel(account, account.parties.wallet, call, amount);
    }

    function dispute(uint256 seed) external seeded(seed) {
        (bool found, Account storage account) = _accountIn(Channels.Status.Closing);
        if (!found) return;
        _skip(_below(WINDOW));
        uint80 amount = _higherAmount(account);
        bytes memory call = abi.encodeCall(Channels.dispute, (account.parties, _voucher(account.parties, amount)));
        if (_callChannel(account, stranger, call, amount)) ++reached[Milestone.Dispute];
    }

    function closeAtOnce(uint256 seed) external seeded(seed) {
        (bool found, Account storage account) =
            _accountIn(_below(4) == 0 ? Channels.Status.Closing : Channels.Status.Open);
        if (!found) return;
        Parties memory between = account.parties;
        uint80 amount = _anyAmount(account);
        bool byNode = _below(2) == 0;
        bytes memory call = byNode
            ? abi.encodeCall(Channels.closeByNode, (between, _voucher(between, amount)))
            : abi.encodeCall(Channels.closeByRelease, (between, amount, _release(between.node, between, amount)));
        if (_callChannel(account, byNode ? between.node : between.wallet, call, amount)) _bookRefund(account);
    }

    function settle(uint256 seed) external seeded(seed) {
        (bool found, Account storage account) = _accountIn(Channels.Status.Open);
        if (!found || slashes[account.parties.node] == 0 || _below(2) == 0) {
            (found, account) = _accountIn(Channels.Status.Closing);
            if (!found) return;
            _skip(2 * WINDOW);
        }
        _callChannel(account, stranger, abi.encodeCall(Channels.settle, account.parties), 0);
        _bookRefund(account);
        ++reached[Milestone.Settlement];
    }

    function collect(uint256 seed) external seeded(seed) {
        Payouts payer = _below(2) == 0 ? Payouts(deposits) : Payouts(channels);
        address payee = _payee();
        if (payer.owed(payee) == 0) return;
        Payee(payable(payee)).set(Payee.Mood.Reenter, abi.encodeCall(Payouts.collect, payee));
        VM.prank(payee);
        payer.collect(payee);
        ++reached[Milestone.Collection];
    }

    function lastMilestone() external pure returns (Milestone) {
        return _takesTopUps() ? Milestone.TopUp : Milestone.Reentry;
    }

    function modules() external view returns (Deposits, Channels) {
        return (deposits, channels);
    }

    function allPayees() external view returns (address[] memory) {
        return payees;
    }

    function allNodes() external view returns (address[] memory) {
        return nodes;
    }

    /// @notice For each channel: its id, all that was put into it, and what has left it.
    function allChannels() external view returns (bytes32[] memory ids, uint256[2][] memory amounts) {
        (ids, amounts) = (new bytes32[](accounts.length), new uint256[2][](accounts.length));
        for (uint256 i = 0; i < accounts.length; ++i) {
            (ids[i], amounts[i]) = (_id(accounts[i].parties), [accounts[i].budget, accounts[i].paidOut]);
        }
    }

    /// @notice What `payer` holds for payees that did not accept it.
    function deferredBy(Payouts payer) public view returns (uint256 total) {
        for (uint256 i = 0; i < payees.length; ++i) {
            total += payer.owed(payees[i]);
        }
    }

    function _takesTopUps() internal pure virtual returns (bool) {
        return false;
    }

    function _topUpChannel() internal {
        (bool found, Account storage account) = _accountIn(Channels.Status.Open);
        if (!found || !deposits.isActive(account.parties.node)) return;
        uint80 rise = uint80(1 + _below(1 ether));
        account.budget += rise;
        _submitTopUp(account.parties.wallet, _opening(account.parties, account.budget), rise);
        ++reached[Milestone.TopUp];
    }

    function _addNode() private returns (address key) {
        key = _account(abi.encode(nodes.length));
        nodes.push(key);
        _register(key, _payee(), MIN_STAKE + _below(30 ether));
    }

    function _bookSlash(address key) private {
        uint256 amount = deposits.stakeOf(key);
        (, uint256 total,) = deposits.totals();
        due[wallet] += amount / 5;
        due[witness] += amount / 10;
        due[BURN] += amount - amount / 5 - amount / 10 - (total == amount ? 0 : amount / 5);
        due[deposits.ownerOf(key)] += deposits.rewardOf(key);
        // The accumulator drops under a wei for each ether that shares, and the liar's own reward under one more.
        dustLimit += (total - amount) / 1 ether + 2;
    }

    function _bookRefund(Account storage account) private {
        due[account.parties.wallet] += account.budget - account.paid;
    }

    /// @dev A call within the budget must succeed. One over it is only tried, and the invariants judge the result.
    function _callChannel(Account storage account, address caller, bytes memory call, uint80 amount)
        private
        returns (bool done)
    {
        uint256 held = address(channels).balance - deferredBy(channels);
        done = _tryCall(caller, address(channels), call);
        VM.assertTrue(done || amount > account.budget && !_takesTopUps(), "a sound call failed");
        account.paidOut += held + deferredBy(channels) - address(channels).balance;
        // Version 2 pays the budget for such an amount.
        if (amount > account.budget && _takesTopUps()) amount = account.budget;
        if (done && amount > account.paid) {
            due[deposits.ownerOf(account.parties.node)] += amount - account.paid;
            account.paid = amount;
        }
    }

    function _call(address caller, address target, bytes memory call) private {
        VM.assertTrue(_tryCall(caller, target, call), "a sound call failed");
    }

    /// @dev A payee that re-enters repeats the very call that is paying it.
    function _tryCall(address caller, address target, bytes memory call) private returns (bool done) {
        for (uint256 i = 0; i < payees.length; ++i) {
            Payee(payable(payees[i])).set(Payee.Mood(_below(4)), call);
        }
        (uint256 byDeposits, uint256 byChannels) = (deferredBy(deposits), deferredBy(channels));
        VM.prank(caller);
        (done,) = target.call(call);

        if (deferredBy(deposits) > byDeposits) ++reached[Milestone.DeferredByDeposits];
        if (deferredBy(channels) > byChannels) ++reached[Milestone.DeferredByChannels];
        for (uint256 i = 0; i < payees.length; ++i) {
            if (Payee(payable(payees[i])).reentered()) ++reached[Milestone.Reentry];
        }
    }

    /// @dev Offers a stake to the deposit contract, and takes it back from the caller if it was refused.
    function _attempt(address caller, bytes memory call) private {
        _spend(caller, MIN_STAKE);
        (bool accepted,) = address(deposits).call{value: MIN_STAKE}(call);
        if (!accepted) VM.deal(caller, caller.balance - MIN_STAKE);
    }

    /// @dev Registers one if none is left.
    function _activeNode() private returns (address) {
        uint256 first = _below(nodes.length);
        for (uint256 i = 0; i < nodes.length; ++i) {
            address key = nodes[(first + i) % nodes.length];
            if (deposits.isActive(key)) return key;
        }
        return _addNode();
    }

    function _accountIn(Channels.Status status) private returns (bool found, Account storage account) {
        account = none;
        uint256 first = _below(accounts.length + 1);
        for (uint256 i = 0; i < accounts.length && !found; ++i) {
            account = accounts[(first + i) % accounts.length];
            found = _channel(account.parties).status == status;
        }
    }

    /// @dev Above what was paid, and now and then above the budget.
    function _higherAmount(Account storage account) private returns (uint80) {
        return uint80(account.paid + 1 + _below(account.budget / 3 + 1));
    }

    function _anyAmount(Account storage account) private returns (uint80) {
        return _below(2) == 0 ? _higherAmount(account) : uint80(_below(account.paid + 1));
    }

    function _payee() private returns (address) {
        return payees[_below(payees.length)];
    }

    function _below(uint256 limit) private returns (uint256) {
        entropy = keccak256(abi.encode(entropy));
        return uint256(entropy) % limit;
    }
}
