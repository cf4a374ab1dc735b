//! Reading a method's positional parameters.

use alloy_primitives::B256;
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::RpcError;

/// The parameters of one request, taken from first to last.
pub(super) struct Params<'a> {
    values: Vec<&'a RawValue>,
    taken: usize,
}

impl<'a> Params<'a> {
    pub(super) fn new(params: Option<&'a RawValue>) -> Result<Self, RpcError> {
        let values: Option<_> = serde_json::from_str(params.map_or("null", RawValue::get))
            .map_err(|_| RpcError::params("non-array args"))?;
        Ok(Self { values: values.unwrap_or_default(), taken: 0 })
    }

    /// The next parameter. An `Option` may be null or left out.
    fn next<T: DeserializeOwned>(&mut self) -> Result<T, RpcError> {
        let index = self.taken;
        self.taken += 1;
        match self.values.get(index) {
            Some(value) => serde_json::from_str(value.get())
                .map_err(|error| RpcError::params(format_args!("invalid argument {index}: {error}"))),
            None => serde_json::from_str("null")
                .map_err(|_| RpcError::params(format_args!("missing value for required argument {index}"))),
        }
    }

    /// All the parameters, as a tuple.
    pub(super) fn read<T: Arguments>(mut self) -> Result<T, RpcError> {
        let arguments = T::take(&mut self)?;
        if self.values.len() > self.taken {
            return Err(RpcError::params(format_args!("too many arguments, want at most {}", self.taken)));
        }
        Ok(arguments)
    }
}

/// A tuple of parameters. Unlike serde's own tuples, it lets optional ones at the end be left out.
pub(super) trait Arguments: Sized {
    fn take(params: &mut Params<'_>) -> Result<Self, RpcError>;
}

macro_rules! arguments {
    ($($name:ident)+) => {
        impl<$($name: DeserializeOwned),+> Arguments for ($($name,)+) {
            fn take(params: &mut Params<'_>) -> Result<Self, RpcError> {
                Ok(($(params.next::<$name>()?,)+))
            }
        }
    };
}

arguments!(A);
arguments!(A B);
arguments!(A B C);
arguments!(A B C D);

/// A storage key of up to 32 bytes, which may have any number of digits.
#[derive(Clone, Copy)]
pub(super) struct StorageKey {
    pub(super) key: B256,
    /// Whether it was written in full. `eth_getProof` gives a key back in the form in which it came.
    pub(super) padded: bool,
}

impl<'de> Deserialize<'de> for StorageKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(&text);
        if digits.len() > 64 {
            return Err(D::Error::custom("storage key too long (want at most 32 bytes)"));
        }
        let key = format!("0x{digits:0>64}").parse().map_err(|_| D::Error::custom("invalid hex in storage key"))?;
        Ok(Self { key, padded: digits.len() == 64 })
    }
}
