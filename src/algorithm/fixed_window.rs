//! A token bucket that gains its whole capacity at each step. `Usage::at` is the window's start.

use super::{
    maths::Charge,
    state::{State, Usage},
    token_bucket::TokenBucket,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct FixedWindow {
    pub capacity: u64,
    pub period: u64,
}

impl FixedWindow {
    #[inline]
    pub(super) fn bucket(&self) -> TokenBucket {
        TokenBucket { capacity: self.capacity, refill: self.capacity, every: self.period }
    }

    pub(super) fn credit(&self, state: &mut State, amount: u64, charge: Option<Charge>) {
        let Usage { at: window_start, used } = state.usage();
        if charge.is_none_or(|charge| charge.at >= window_start) {
            state.set_used(used.saturating_sub(amount.into()));
        }
    }
}
