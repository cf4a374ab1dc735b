// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

import {ECDSA} from "solady/utils/ECDSA.sol";
import {EfficientHashLib} from "solady/utils/EfficientHashLib.sol";

/// @notice A secp256k1 signature in the compact form of EIP-2098.
struct Signature {
    bytes32 r;
    bytes32 vs;
}

/// @notice Who a channel is between. Its hash is the channel's id, so none of it is stored.
struct Parties {
    address wallet;
    address sessionKey;
    address node;
    uint64 salt;
}

/// @notice The hashes that more than one contract needs.
library Messages {
    bytes32 private constant VOUCHER = keccak256("Voucher(bytes32 channel,uint256 amount,bytes32 request)");

    function id(Parties calldata parties) internal pure returns (bytes32) {
        // As `keccak256(abi.encode(parties))`, without its allocation.
        return EfficientHashLib.hash(
            uint160(parties.wallet), uint160(parties.sessionKey), uint160(parties.node), parties.salt
        );
    }

    function hashVoucher(bytes32 channel, uint256 amount, bytes32 request) internal pure returns (bytes32) {
        return EfficientHashLib.hash(VOUCHER, channel, bytes32(amount), request);
    }

    /// @dev Reverts on a signature that no key made, so the result is never the zero address.
    function signer(Signature calldata signature, bytes32 digest) internal view returns (address) {
        return ECDSA.recover(digest, signature.r, signature.vs);
    }
}
