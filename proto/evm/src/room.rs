//! The size of a trace or a simulation. Gas does not bound it: a few million can pass gigabytes from call to call.

use alloy_primitives::Log;

use crate::error::Error;

/// As JSON it takes twice that, which a response has room for.
const MAX_RESULT_BYTES: usize = 12 << 20;
/// What a frame, a log or an account counts for beside its data: about the memory that it takes on its way to JSON.
const ITEM_BYTES: usize = 1 << 10;

/// Counts what is recorded.
#[derive(Debug, Default)]
pub(crate) struct Room {
    taken: usize,
}

impl Room {
    /// Whether this much more fits. After the first no, nothing does.
    pub(crate) fn take(&mut self, bytes: usize) -> bool {
        self.taken = self.taken.saturating_add(bytes);
        !self.is_exceeded()
    }

    pub(crate) fn take_item(&mut self, data_bytes: usize) -> bool {
        self.take(data_bytes.saturating_add(ITEM_BYTES))
    }

    pub(crate) fn take_log(&mut self, log: &Log) -> bool {
        self.take_item(size_of_val(log.topics()) + log.data.data.len())
    }

    pub(crate) fn is_exceeded(&self) -> bool {
        self.taken > MAX_RESULT_BYTES
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.is_exceeded() { Err(Error::TooLarge(MAX_RESULT_BYTES)) } else { Ok(()) }
    }
}
