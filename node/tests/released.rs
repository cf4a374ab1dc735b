//! Names every item that a release has made public, so that moving one fails to compile.

#![expect(unused_imports, reason = "naming them is the check")]

use parp_node::{
    Backend, BackendError, BeaconApi, BeaconError, ChannelStatus, Config, Error, Multiaddr, Node, Prices, SendError,
    StartError, Status, StoreError,
};

const _: fn(Prices) -> parp_core::Prices = |prices| prices;
const _: [fn(StoreError) -> Error; 2] = [Error::Store, Error::from];
const _: [fn(StartError) -> Error; 2] = [Error::Swarm, Error::from];
