//! A client's channels: what it knows of them, and the tasks that open, watch and close them.

mod book;
mod closing;
mod contact;
pub(crate) mod direct;
mod keeper;
mod opening;
mod record;
mod saving;
mod search;
mod wallet;

pub use self::book::ChannelState;
pub(crate) use self::book::{Book, Channel};
pub(crate) use self::contact::stay_in_touch;
pub(crate) use self::keeper::keep;
pub(crate) use self::record::Record;
pub(crate) use self::saving::{remember_peers, save_amounts, save_regularly};
