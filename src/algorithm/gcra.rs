//! GCRA, kept as a draining amount and not as an arrival time, so that usage survives a change
//! of rate and no interval is ever rounded.

use super::{Charge, Meter, State, divide_up, until};

/// Drains `drain / scale` millionths each microsecond.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Gcra {
    pub capacity: u64,
    pub drain: u64,
    pub scale: u64,
}

impl Gcra {
    pub(super) fn new(capacity: u64, count: u64, period: u64) -> Self {
        let (mut divisor, mut rest) = (count, period);
        while rest != 0 {
            (divisor, rest) = (rest, divisor % rest);
        }
        Self { capacity, drain: count / divisor, scale: period / divisor }
    }
}

impl Meter for Gcra {
    #[inline(always)]
    fn capacity(&self) -> u64 {
        self.capacity
    }

    #[inline(always)]
    fn scale(&self) -> u64 {
        self.scale
    }

    fn window(&self) -> u64 {
        divide_up(u128::from(self.capacity) * u128::from(self.scale), self.drain)
    }

    #[inline(always)]
    fn advance(&self, state: &mut State, now: u64) {
        let elapsed = now.saturating_sub(state.at);
        state.used = state.used.saturating_sub(u128::from(elapsed) * u128::from(self.drain));
        state.at += elapsed;
    }

    #[inline(always)]
    fn wait_for(&self, state: &State, amount: u64, now: u64) -> u64 {
        let room = u128::from(self.capacity.saturating_sub(amount)) * u128::from(self.scale);
        match state.used.saturating_sub(room) {
            0 => 0,
            excess => until(state.at, divide_up(excess, self.drain), now),
        }
    }

    fn credit(&self, state: &mut State, amount: u64, charge: Option<Charge>) {
        let scale = u128::from(self.scale);
        let left = charge.map_or(u128::MAX, |Charge { at, peak }| {
            (u128::from(peak) * scale)
                .saturating_sub(u128::from(state.at.saturating_sub(at)) * u128::from(self.drain))
        });
        state.used = state.used.saturating_sub(left.min(u128::from(amount) * scale));
    }
}
