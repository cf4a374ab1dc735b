//! The traces of `debug_traceCall` and `debug_traceTransaction`, as geth gives them.

mod calls;
mod prestate;

use alloy_rpc_types_trace::geth::{CallConfig, CallFrame, PreStateConfig, PreStateFrame};
use revm::context::TxEnv;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::environment::Scene;
use crate::error::{Error, Stop};
use crate::overlay::Overlay;

/// What to record of a transaction.
#[derive(Debug, Clone, Copy)]
pub enum Tracer {
    /// geth's `callTracer`.
    Calls(CallConfig),
    /// geth's `prestateTracer`.
    Prestate(PreStateConfig),
}

/// What a [`Tracer`] has recorded.
#[derive(Debug, Serialize)]
#[serde(untagged)]
#[allow(missing_docs)]
pub enum Trace {
    Calls(Box<CallFrame>),
    Prestate(PreStateFrame),
}

impl Tracer {
    /// Reads the options `tracer` and `tracerConfig`.
    pub fn new(name: Option<&str>, config: Option<&RawValue>) -> Result<Self, Error> {
        match name {
            Some("callTracer") => read(config).map(Self::Calls),
            Some("prestateTracer") => match read(config)? {
                PreStateConfig { diff_mode: Some(true), include_empty: Some(true), .. } => {
                    Err(Error::request("cannot use diffMode with includeEmpty"))
                }
                config => Ok(Self::Prestate(config)),
            },
            _ => Err(Error::request(r#"this tracer is not offered: set "tracer" to "callTracer" or "prestateTracer""#)),
        }
    }

    /// `earlier_logs` is how many its block has before this transaction.
    pub(crate) fn trace(
        self,
        state: &mut Overlay,
        scene: &Scene,
        transaction: TxEnv,
        earlier_logs: usize,
    ) -> Result<Trace, Stop> {
        Ok(match self {
            Self::Calls(config) => Trace::Calls(calls::trace(state, scene, transaction, config, earlier_logs)?.into()),
            Self::Prestate(config) => Trace::Prestate(prestate::trace(state, scene, transaction, config)?),
        })
    }
}

fn read<T: DeserializeOwned + Default>(config: Option<&RawValue>) -> Result<T, Error> {
    let config = config.map(|config| serde_json::from_str(config.get())).transpose();
    Ok(config.map_err(|error| Error::request(format_args!("invalid tracerConfig: {error}")))?.unwrap_or_default())
}
