//! A token bucket that gains its whole capacity at each step. `State::at` is the window's start.

use super::{Charge, Meter, State, TokenBucket};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct FixedWindow {
    pub capacity: u64,
    pub period: u64,
}

impl FixedWindow {
    #[inline(always)]
    fn bucket(&self) -> TokenBucket {
        TokenBucket { capacity: self.capacity, refill: self.capacity, every: self.period }
    }
}

impl Meter for FixedWindow {
    #[inline(always)]
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn window(&self) -> u64 {
        self.period
    }

    #[inline(always)]
    fn advance(&self, state: &mut State, now: u64) {
        self.bucket().advance(state, now);
    }

    #[inline(always)]
    fn wait_for(&self, state: &State, amount: u64, now: u64) -> u64 {
        self.bucket().wait_for(state, amount, now)
    }

    fn credit(&self, state: &mut State, amount: u64, charge: Option<Charge>) {
        if charge.is_none_or(|charge| charge.at >= state.at) {
            state.used = state.used.saturating_sub(u128::from(amount));
        }
    }
}
