//! Concurrency slots. `Usage::used` is the slots held, which only a release gives back.

use super::state::{State, Usage};
use crate::limit::SECOND;

/// Nobody knows when a slot will be freed, so clients are told to try again in a second.
pub(crate) const RETRY_HINT: u64 = SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slots {
    pub capacity: u64,
}

impl Slots {
    #[inline]
    pub(super) fn advance(&self, state: &mut State, now: u64) {
        let usage = state.usage();
        state.set_usage(Usage { at: usage.at.max(now), ..usage });
    }
}
