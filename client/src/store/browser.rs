//! A browser has no store, so no client starts there.

use super::records::{Change, Saved};
use crate::Config;
use crate::error::StoreError;

pub(super) enum Storage {}

impl Storage {
    pub(super) async fn open(_: &Config) -> Result<(Self, Saved), StoreError> {
        Err(StoreError::Unavailable)
    }

    pub(super) async fn write(&self, _: Change) -> Result<(), StoreError> {
        match *self {}
    }
}
