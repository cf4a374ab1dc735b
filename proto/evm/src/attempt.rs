//! One try at a result, over the state that is known.

use crate::error::{Error, Stop};
use crate::overlay::Overlay;
use crate::state::{Missing, State};

/// What came of running over the state that was known.
#[derive(Debug)]
pub struct Attempt<T> {
    /// The outcome, unless state was missing.
    pub outcome: Result<Result<T, Error>, Missing>,
    /// Of all its runs.
    pub gas_spent: u64,
    /// How many different accounts, codes and slots it has read.
    pub reads: usize,
}

impl<T> Attempt<T> {
    /// Does `job` on the state after block `head`. Whatever it gives counts only if it has missed nothing.
    pub(crate) fn of(known: &mut dyn State, head: u64, job: impl FnOnce(&mut Overlay) -> Result<T, Stop>) -> Self {
        let mut state = Overlay::new(known, head);
        let outcome = match (job(&mut state), state.missing) {
            (_, Some(missing)) => Err(missing),
            (Ok(value), None) => Ok(Ok(value)),
            (Err(Stop::Invalid(invalid)), None) => Ok(Err(Error::invalid(invalid))),
            (Err(Stop::Error(error)), None) => Ok(Err(error)),
            (Err(Stop::Missing), None) => unreachable!("a run stops for that only once something is missing"),
        };
        Self { outcome, gas_spent: state.gas_spent, reads: state.reads }
    }

    /// The same attempt, with another form of its result.
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Attempt<U> {
        let outcome = self.outcome.map(|outcome| outcome.map(convert));
        Attempt { outcome, gas_spent: self.gas_spent, reads: self.reads }
    }
}
