//! Concurrency slots. `State::used` is the slots held, which only a release gives back.

use super::{Charge, Meter, State};
use crate::limit::SECOND;

/// Nobody knows when a slot will be freed, so clients are told to try again in a second.
const RETRY_HINT: u64 = SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slots {
    pub capacity: u64,
}

impl Meter for Slots {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn window(&self) -> u64 {
        0
    }

    fn advance(&self, state: &mut State, now: u64) {
        state.at = state.at.max(now);
    }

    fn wait_for(&self, state: &State, amount: u64, _now: u64) -> u64 {
        if self.available(state) >= Some(amount) { 0 } else { RETRY_HINT }
    }

    fn credit(&self, _: &mut State, _amount: u64, _: Option<Charge>) {}

    /// Held slots are real whatever the limit says, so they all carry over.
    fn adopt(&self, _: &mut State, _old_scale: u64) {}
}
