// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {FixedPointMathLib} from "solady/utils/FixedPointMathLib.sol";
import {Channels} from "../Channels.sol";
import {Deposits} from "../Deposits.sol";
import {Messages, Parties, Signature} from "../lib/Messages.sol";

/// @title Version 2 of the channel module, whose budgets can rise
/// @notice A reorg can take back a top-up that vouchers already rest on. So an amount above the budget pays
/// the whole budget, where version 1 refuses it.
contract ChannelsV2 is Channels {
    using Messages for Signature;

    /// @notice Lets a wallet find its channels when it cannot derive their session keys.
    event OpenedBy(address indexed wallet, address node, address sessionKey, uint64 salt);
    event ToppedUp(bytes32 indexed id, uint256 budget);

    error BudgetDoesNotRise();

    constructor(Deposits deposits_, uint32 disputeWindow_) Channels(deposits_, disputeWindow_) {}

    /// @notice Raises the budgets of the caller's open channels. The ether sent must be the sum of the rises.
    /// @param raises Each has the new total, and the node's consent to it. A total only rises, so none can be replayed.
    function topUp(Opening[] calldata raises) external payable {
        uint256 total = 0;
        for (uint256 i = 0; i < raises.length; ++i) {
            total += _topUp(raises[i]);
        }
        require(msg.value == total, ValueIsNotTheBudgets());
    }

    function _open(Opening calldata opening) internal override {
        super._open(opening);
        emit OpenedBy(msg.sender, opening.node, opening.sessionKey, opening.salt);
    }

    function _raise(Channel storage channel, uint80 amount) internal override returns (uint256 earned) {
        return super._raise(channel, uint80(FixedPointMathLib.min(amount, channel.budget)));
    }

    /// @dev Written out, because a call of the inherited one would take the node's close past its gas target.
    function _close(Channel storage channel, bytes32 id, Parties calldata parties, uint80 amount) internal override {
        (uint256 budget, uint256 paidBefore) = (channel.budget, channel.paid);
        uint256 paid = FixedPointMathLib.max(amount, paidBefore);
        if (paid > budget) paid = budget;
        channel.status = Status.Closed;
        channel.paid = uint80(paid);
        emit Closed(id);
        unchecked {
            _payNode(parties.node, paid - paidBefore);
            _pay(parties.wallet, budget - paid);
        }
    }

    function _topUp(Opening calldata raise) private returns (uint256 rise) {
        bytes32 id = keccak256(abi.encode(Parties(msg.sender, raise.sessionKey, raise.node, raise.salt)));
        Channel storage channel = _in(id, Status.Open);
        require(raise.budget > channel.budget, BudgetDoesNotRise());
        require(block.timestamp <= raise.expiry, ConsentExpired());
        bytes32 consent = keccak256(abi.encode(CONSENT, id, raise.budget, raise.prices, raise.expiry));
        require(raise.consent.signer(_hashTypedData(consent)) == raise.node, NoConsent());
        require(deposits.isActive(raise.node), NodeNotActive(raise.node));

        rise = raise.budget - channel.budget;
        channel.budget = raise.budget;
        emit ToppedUp(id, raise.budget);
    }
}
