//! What Solidity's two built-in errors say, in geth's words.

use alloy_sol_types::{Panic, Revert, SolError};

/// The message of the error for a call that reverted with `data`.
pub fn revert_message(data: &[u8]) -> String {
    reason(data).map_or_else(|| "execution reverted".into(), |reason| format!("execution reverted: {reason}"))
}

pub(crate) fn reason(data: &[u8]) -> Option<String> {
    if let Ok(revert) = Revert::abi_decode(data) {
        return Some(revert.reason);
    }
    let panic = Panic::abi_decode(data).ok()?;
    let words = match panic.code.saturating_to::<u8>() {
        0x00 => "generic panic",
        0x01 => "assert(false)",
        0x11 => "arithmetic underflow or overflow",
        0x12 => "division or modulo by zero",
        0x21 => "enum overflow",
        0x22 => "invalid encoded storage byte array accessed",
        0x31 => "out-of-bounds array access; popping on an empty array",
        0x32 => "out-of-bounds access of an array or bytesN",
        0x41 => "out of memory",
        0x51 => "uninitialized function",
        _ => return Some(format!("unknown panic code: {:#x}", panic.code)),
    };
    Some(words.into())
}
