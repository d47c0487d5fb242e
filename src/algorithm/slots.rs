//! Concurrency slots. `Usage::used` is the slots held, which only a release gives back.

use crate::limit::SECOND;

/// Nobody knows when a slot will be freed, so clients are told to try again in a second.
pub(crate) const RETRY_HINT: u64 = SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slots {
    pub capacity: u64,
}
