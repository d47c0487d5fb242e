//! A bucket refilled in whole steps. `State::at` is the last step.

use super::{Charge, Meter, State, divide_up, until};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TokenBucket {
    pub capacity: u64,
    pub refill: u64,
    pub every: u64,
}

impl Meter for TokenBucket {
    #[inline(always)]
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn window(&self) -> u64 {
        self.capacity.div_ceil(self.refill).saturating_mul(self.every)
    }

    #[inline(always)]
    fn advance(&self, state: &mut State, now: u64) {
        let elapsed = now.saturating_sub(state.at);
        if elapsed >= self.every {
            let steps = elapsed / self.every;
            state.used = state.used.saturating_sub(u128::from(steps) * u128::from(self.refill));
            state.at += steps * self.every;
        }
        // A full bucket has no phase, so forgetting an idle key changes nothing.
        if state.used == 0 {
            state.at = state.at.max(now);
        }
    }

    #[inline(always)]
    fn wait_for(&self, state: &State, amount: u64, now: u64) -> u64 {
        match state.used.saturating_sub(u128::from(self.capacity.saturating_sub(amount))) {
            0 => 0,
            excess => {
                until(state.at, divide_up(excess, self.refill).saturating_mul(self.every), now)
            }
        }
    }

    fn credit(&self, state: &mut State, amount: u64, charge: Option<Charge>) {
        let left = charge.map_or(u64::MAX, |Charge { at, peak }| {
            peak.saturating_sub(
                state.at.saturating_sub(at).div_ceil(self.every).saturating_mul(self.refill),
            )
        });
        state.used = state.used.saturating_sub(left.min(amount).into());
    }
}
