// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {Channels} from "../solidity/Channels.sol";
import {Parties} from "../solidity/lib/Messages.sol";
import {Fixture} from "./support/Fixture.sol";
import {VM} from "./support/Vm.sol";

/// @notice Opening channels on a node's consent.
contract OpeningTest is Fixture {
    function setUp() external {
        _register(node, owner, STAKE);
    }

    function testOpensAChannel() external {
        VM.expectEmit(address(channels));
        emit Channels.Opened(_id(parties), BUDGET);
        _open(parties, BUDGET);
        _assertChannel(Channels.Status.Open, 0);
        VM.assertEq(_channel(parties).budget, BUDGET);
        VM.assertEq(address(channels).balance, BUDGET);
    }

    function testOpensChannelsToSeveralNodesAtOnce() external {
        Parties memory second = Parties(wallet, sessionKey, _account("other"), 0);
        _register(second.node, stranger, STAKE);
        _openTwo(second, 7);

        bytes32[] memory ids = new bytes32[](3);
        (ids[0], ids[1], ids[2]) = (_id(second), "unknown", _id(parties));
        Channels.Channel[] memory expected = new Channels.Channel[](3);
        expected[0] = Channels.Channel(Channels.Status.Open, 7, 0, 0, 0);
        expected[2] = Channels.Channel(Channels.Status.Open, BUDGET, 0, 0, 0);
        VM.assertEq(abi.encode(channels.channelsOf(ids)), abi.encode(expected));
    }

    function testRefusesOneChannelTwiceInABatch() external {
        _expectStatus(Channels.Status.Open);
        _openTwo(parties, BUDGET);
    }

    function testRefusesTooLittleOrTooMuchEther() external {
        VM.expectRevert(Channels.ValueIsNotTheBudgets.selector);
        _submitOpening(wallet, _opening(parties, BUDGET), BUDGET - 1);
        VM.expectRevert(Channels.ValueIsNotTheBudgets.selector);
        _submitOpening(wallet, _opening(parties, BUDGET), BUDGET + 1);
    }

    function testRefusesAZeroBudget() external {
        VM.expectRevert(Channels.ZeroBudget.selector);
        _open(parties, 0);
    }

    function testConsentHoldsUpToItsExpiry() external {
        Channels.Opening memory opening = _opening(parties, BUDGET);
        VM.warp(opening.expiry + 1);
        VM.expectRevert(Channels.ConsentExpired.selector);
        _submitOpening(wallet, opening, BUDGET);

        VM.warp(opening.expiry);
        _submitOpening(wallet, opening, BUDGET);
        _assertChannel(Channels.Status.Open, 0);
    }

    function testConsentCoversEveryField() external {
        _register(stranger, stranger, STAKE);
        Channels.Opening[6] memory altered;
        for (uint256 i = 0; i < altered.length; ++i) {
            altered[i] = _opening(parties, BUDGET);
        }
        altered[0].sessionKey = stranger;
        altered[1].node = stranger;
        altered[2].salt += 1;
        altered[3].budget += 1;
        altered[4].prices = "lower prices";
        altered[5].expiry += 1;
        for (uint256 i = 0; i < altered.length; ++i) {
            VM.expectRevert(Channels.NoConsent.selector);
            _submitOpening(wallet, altered[i], altered[i].budget);
        }
    }

    function testConsentIsForOneWallet() external {
        VM.expectRevert(Channels.NoConsent.selector);
        _submitOpening(stranger, _opening(parties, BUDGET), BUDGET);
    }

    function testRefusesANodeThatNeverStaked() external {
        parties.node = stranger;
        _assertNodeNotActive();
    }

    function testRefusesANodeThatIsLeaving() external {
        _leave(node, owner);
        _assertNodeNotActive();
    }

    function testRefusesANodeThatWasSlashed() external {
        _slashWithoutEvidence(node);
        _assertNodeNotActive();
    }

    function testAnIdIsNeverUsedAgain() external {
        _open(parties, BUDGET);
        _startClose(0);
        _expectStatus(Channels.Status.Closing);
        _open(parties, BUDGET);

        _skip(WINDOW);
        channels.settle(parties);
        _expectStatus(Channels.Status.Closed);
        _open(parties, BUDGET);

        parties.salt += 1;
        _open(parties, BUDGET);
        _assertChannel(Channels.Status.Open, 0);
    }

    function _openTwo(Parties memory second, uint80 budget) private {
        Channels.Opening[] memory openings = new Channels.Opening[](2);
        (openings[0], openings[1]) = (_opening(parties, BUDGET), _opening(second, budget));
        _spend(wallet, BUDGET + budget);
        channels.open{value: BUDGET + budget}(openings);
    }

    function _assertNodeNotActive() private {
        VM.expectRevert(abi.encodeWithSelector(Channels.NodeNotActive.selector, parties.node));
        _open(parties, BUDGET);
    }
}
