// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {FixedPointMathLib} from "solady/utils/FixedPointMathLib.sol";
import {Deposits} from "./Deposits.sol";
import {Domain} from "./lib/Domain.sol";
import {Messages, Parties, Signature} from "./lib/Messages.sol";
import {Payouts} from "./lib/Payouts.sol";

/// @title The channel module: one-way payment channels from light clients to full nodes
/// @notice Amounts are cumulative, and every rise is paid to the node's owner at once. So a channel only
/// records how much it has paid, and closing it returns the rest of the budget to the wallet.
/// @dev Light clients read `channels` by storage proof, so its slot (1) and packing are part of the protocol.
contract Channels is Domain, Payouts {
    using Messages for Parties;
    using Messages for Signature;

    enum Status {
        None,
        Open,
        Closing,
        Closed
    }

    /// @dev One slot, which stays non-zero for ever, so that an id and its vouchers are never used again.
    struct Channel {
        Status status;
        uint80 budget;
        uint80 paid;
        // While Closing: when the dispute window ends, and the latest that disputes can move that to.
        uint40 deadline;
        uint40 lastDeadline;
    }

    /// @notice One channel to open, with the node's signature of `Consent(channel, budget, prices, expiry)`.
    struct Opening {
        address sessionKey;
        address node;
        uint64 salt;
        uint80 budget;
        bytes32 prices;
        uint40 expiry;
        Signature consent;
    }

    /// @notice What a paid request leaves with the node: the session key's signature of the amount so far.
    struct Voucher {
        uint80 amount;
        bytes32 request;
        Signature signature;
    }

    bytes32 internal constant CONSENT =
        keccak256("Consent(bytes32 channel,uint256 budget,bytes32 prices,uint256 expiry)");
    bytes32 private constant RELEASE = keccak256("Release(bytes32 channel,uint256 amount)");

    Deposits public immutable deposits;
    /// @notice Seconds that a node has to answer a client's close.
    uint32 public immutable disputeWindow;

    mapping(bytes32 id => Channel) public channels;

    event Opened(bytes32 indexed id, uint256 budget);
    event Redeemed(bytes32 indexed id, uint256 paid);
    event Closing(bytes32 indexed id, uint256 paid, uint256 deadline);
    /// @dev What it paid stays in `channels` for ever.
    event Closed(bytes32 indexed id);

    error ZeroWindow();
    error ZeroBudget();
    error ValueIsNotTheBudgets();
    error ConsentExpired();
    error NoConsent();
    error NodeNotActive(address node);
    error WrongStatus(Status status);
    error NotWallet();
    error NotNode();
    error ForgedVoucher();
    error StaleVoucher();
    error OverBudget();
    error WindowStillOpen();

    constructor(Deposits deposits_, uint32 disputeWindow_) {
        require(disputeWindow_ != 0, ZeroWindow());
        deposits = deposits_;
        disputeWindow = disputeWindow_;
    }

    /// @notice Opens channels from the caller's wallet. The ether sent must be the sum of their budgets.
    function open(Opening[] calldata openings) external payable {
        uint256 total = 0;
        for (uint256 i = 0; i < openings.length; ++i) {
            _open(openings[i]);
            total += openings[i].budget;
        }
        require(msg.value == total, ValueIsNotTheBudgets());
    }

    /// @notice Pays a voucher and leaves the channel open. Anyone may call it.
    function redeem(Parties calldata parties, Voucher calldata voucher) external {
        bytes32 id = parties.id();
        Channel storage channel = _in(id, Status.Open);
        uint256 earned = _accept(channel, id, parties.sessionKey, voucher);
        emit Redeemed(id, channel.paid);
        _payNode(parties.node, earned);
    }

    /// @notice The node closes at once, which can hurt only itself. A voucher for no more than was paid is ignored.
    function closeByNode(Parties calldata parties, Voucher calldata voucher) external {
        require(msg.sender == parties.node || msg.sender == deposits.ownerOf(parties.node), NotNode());
        bytes32 id = parties.id();
        Channel storage channel = _unsettled(id);
        uint80 amount = voucher.amount;
        if (amount > channel.paid) _requireSigned(id, parties.sessionKey, voucher);
        _close(channel, id, parties, amount);
    }

    /// @notice The wallet closes at once, at an amount that the node has agreed to.
    /// @param release The node's signature of `Release(channel, amount)`.
    function closeByRelease(Parties calldata parties, uint80 amount, Signature calldata release) external {
        require(msg.sender == parties.wallet, NotWallet());
        bytes32 id = parties.id();
        Channel storage channel = _unsettled(id);
        bytes32 digest = _hashTypedData(keccak256(abi.encode(RELEASE, id, amount)));
        require(release.signer(digest) == parties.node, NoConsent());
        _close(channel, id, parties, amount);
    }

    /// @notice The wallet closes without the node: it pays `amount`, and the dispute window starts.
    function startClose(Parties calldata parties, uint80 amount) external {
        require(msg.sender == parties.wallet, NotWallet());
        bytes32 id = parties.id();
        Channel storage channel = _in(id, Status.Open);
        uint256 earned = _raise(channel, amount);
        channel.status = Status.Closing;
        channel.deadline = uint40(block.timestamp + disputeWindow);
        channel.lastDeadline = channel.deadline + disputeWindow;
        emit Closing(id, channel.paid, channel.deadline);
        _payNode(parties.node, earned);
    }

    /// @notice Answers a close with a higher voucher, which restarts the window up to twice its length in all.
    /// Anyone may call it, until the channel is settled.
    function dispute(Parties calldata parties, Voucher calldata voucher) external {
        bytes32 id = parties.id();
        Channel storage channel = _in(id, Status.Closing);
        uint256 earned = _accept(channel, id, parties.sessionKey, voucher);
        channel.deadline = uint40(FixedPointMathLib.min(block.timestamp + disputeWindow, channel.lastDeadline));
        emit Closing(id, channel.paid, channel.deadline);
        _payNode(parties.node, earned);
    }

    /// @notice Returns the rest of the budget once the window has ended, or at any time if the node was slashed.
    /// Anyone may call it.
    function settle(Parties calldata parties) external {
        bytes32 id = parties.id();
        Channel storage channel = _unsettled(id);
        bool windowEnded = channel.status == Status.Closing && block.timestamp >= channel.deadline;
        require(windowEnded || deposits.isSlashed(parties.node), WindowStillOpen());
        _close(channel, id, parties, 0);
    }

    /// @notice Many channels in one call, for a node that watches all of its own.
    function channelsOf(bytes32[] calldata ids) external view returns (Channel[] memory found) {
        found = new Channel[](ids.length);
        for (uint256 i = 0; i < ids.length; ++i) {
            found[i] = channels[ids[i]];
        }
    }

    function _open(Opening calldata opening) internal virtual {
        bytes32 id = keccak256(abi.encode(Parties(msg.sender, opening.sessionKey, opening.node, opening.salt)));
        Channel storage channel = _in(id, Status.None);
        require(opening.budget != 0, ZeroBudget());
        require(block.timestamp <= opening.expiry, ConsentExpired());
        bytes32 consent = keccak256(abi.encode(CONSENT, id, opening.budget, opening.prices, opening.expiry));
        require(opening.consent.signer(_hashTypedData(consent)) == opening.node, NoConsent());
        require(deposits.isActive(opening.node), NodeNotActive(opening.node));

        (channel.status, channel.budget) = (Status.Open, opening.budget);
        emit Opened(id, opening.budget);
    }

    function _accept(Channel storage channel, bytes32 id, address sessionKey, Voucher calldata voucher)
        private
        returns (uint256 earned)
    {
        require(voucher.amount > channel.paid, StaleVoucher());
        _requireSigned(id, sessionKey, voucher);
        return _raise(channel, voucher.amount);
    }

    function _requireSigned(bytes32 id, address sessionKey, Voucher calldata voucher) private view {
        bytes32 digest = _hashTypedData(Messages.hashVoucher(id, voucher.amount, voucher.request));
        require(voucher.signature.signer(digest) == sessionKey, ForgedVoucher());
    }

    /// @dev A lower amount changes nothing, so that a redemption mined just before does not undo a close.
    function _raise(Channel storage channel, uint80 amount) internal virtual returns (uint256 earned) {
        if (amount <= channel.paid) return 0;
        require(amount <= channel.budget, OverBudget());
        earned = amount - channel.paid;
        channel.paid = amount;
    }

    /// @dev Raises as `_raise` does, but in the same write of the slot as the status.
    function _close(Channel storage channel, bytes32 id, Parties calldata parties, uint80 amount) internal virtual {
        (uint256 budget, uint256 paidBefore) = (channel.budget, channel.paid);
        uint256 paid = FixedPointMathLib.max(amount, paidBefore);
        channel.status = Status.Closed;
        channel.paid = uint80(paid);
        require(paid <= budget, OverBudget());
        emit Closed(id);
        unchecked {
            _payNode(parties.node, paid - paidBefore);
            _pay(parties.wallet, budget - paid);
        }
    }

    function _payNode(address node, uint256 earned) internal {
        if (earned != 0) _pay(deposits.ownerOf(node), earned);
    }

    function _in(bytes32 id, Status status) internal view returns (Channel storage channel) {
        channel = channels[id];
        require(channel.status == status, WrongStatus(channel.status));
    }

    function _unsettled(bytes32 id) private view returns (Channel storage channel) {
        channel = channels[id];
        Status status = channel.status;
        require(status == Status.Open || status == Status.Closing, WrongStatus(status));
    }
}
