//! A client's channels: what it knows of them, and the tasks that open, watch and close them.

mod book;
mod closing;
mod keeper;
mod opening;
mod record;
mod search;
mod wallet;

pub use self::book::ChannelState;
pub(crate) use self::book::{Book, Channel};
pub(crate) use self::keeper::{keep, remember_peers, save_amounts, save_regularly, stay_in_touch};
pub(crate) use self::opening::GAS_RESERVE;
pub(crate) use self::record::Record;
