//! A client's channels.
//!
//! [`Channels`] owns their state, `policy` decides what to do with them, and the tasks carry that out.

mod adoption;
mod approvals;
mod channel;
mod closer;
mod contact;
mod exclusions;
pub(crate) mod gas;
mod handshake;
mod manager;
mod opener;
pub(crate) mod policy;
mod reputation;
mod saving;
mod search;
mod siblings;
mod spending;
mod strays;
mod table;
mod topper;
pub(crate) mod wallet;

pub use self::channel::ChannelState;
pub(crate) use self::channel::{Channel, Event};
pub(crate) use self::contact::Contact;
pub(crate) use self::manager::Manager;
pub(crate) use self::reputation::Moment;
pub(crate) use self::saving::{remember_peers, save_regularly};
pub(crate) use self::table::{Channels, Unpayable};
