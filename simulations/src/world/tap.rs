//! A backend that stands in front of the chain, takes down every call, and can answer in its place.

use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use parp_node::Backend;
use serde_json::Value;

use crate::rpc_server::{Reply, RpcServer, pass_on};

type Bend = Box<dyn Fn(&str, &Value) -> Option<Reply> + Send>;

/// It serves until it is dropped.
pub struct Tap {
    state: Arc<State>,
    server: RpcServer,
}

struct State {
    chain: Backend,
    calls: Mutex<Vec<(&'static str, Value)>>,
    bend: Mutex<Bend>,
}

impl Tap {
    /// Starts by passing every call on to `chain`.
    pub async fn start(chain: &Backend) -> Result<Self> {
        let bend: Bend = Box::new(|_, _| None);
        let state = Arc::new(State { chain: chain.clone(), calls: Mutex::default(), bend: bend.into() });
        Ok(Self { server: RpcServer::start(0, state.clone(), State::answer).await?, state })
    }

    /// What to give a node in place of the chain.
    pub fn backend(&self) -> Result<Backend> {
        Ok(Backend::new(&self.server.url)?)
    }

    /// From now on `bend` sees each method with its parameters, and may give the reply.
    pub fn bend(&self, bend: impl Fn(&str, &Value) -> Option<Reply> + Send + 'static) {
        *self.state.bend.lock() = Box::new(bend);
    }

    /// The parameters of each call of this method so far.
    pub fn calls(&self, method: &str) -> Vec<Value> {
        self.state
            .calls
            .lock()
            .iter()
            .filter(|(called, _)| *called == method)
            .map(|(_, params)| params.clone())
            .collect()
    }
}

impl State {
    async fn answer(self: Arc<Self>, method: &'static str, params: Value) -> Reply {
        self.calls.lock().push((method, params.clone()));
        let bent = (self.bend.lock())(method, &params);
        match bent {
            Some(reply) => reply,
            None => pass_on(&self.chain, method, params).await,
        }
    }
}
