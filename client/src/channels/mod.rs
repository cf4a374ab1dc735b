//! A client's channels: what it knows of them, and the tasks that open, watch and close them.

mod book;
mod closing;
mod contact;
pub(crate) mod direct;
mod gas;
mod keeper;
mod opening;
mod record;
mod saving;
mod search;
pub(crate) mod spending;
mod wallet;

pub use self::book::ChannelState;
pub(crate) use self::book::{Book, Channel};
pub(crate) use self::contact::stay_in_touch;
pub(crate) use self::gas::GasBudget;
pub(crate) use self::keeper::keep;
pub(crate) use self::record::{Moment, Record};
pub(crate) use self::saving::{remember_peers, save_allowances, save_amounts, save_regularly};
pub(crate) use self::wallet::GasAccount;
