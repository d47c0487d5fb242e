//! A log of charges, merged into buckets a 32nd of the period wide.
//!
//! A bucket leaves the window one period after its *last* charge, so quota can return late by
//! one bucket's width but never early.

use super::{Charge, MAX_USED, Meter, State, until};

/// A steady period needs 33 or 34 buckets; this bounds the log while the period keeps changing.
const MAX_BUCKETS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SlidingWindow {
    pub capacity: u64,
    pub period: u64,
}

impl SlidingWindow {
    fn same_bucket(&self, one: u64, other: u64) -> bool {
        let width = (self.period / 32).max(1);
        one / width == other / width
    }
}

impl Meter for SlidingWindow {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn window(&self) -> u64 {
        self.period
    }

    fn advance(&self, state: &mut State, now: u64) {
        let expired =
            state.log.iter().take_while(|(last, _)| until(*last, self.period, now) == 0).count();
        for (_, amount) in state.log.drain(..expired) {
            state.used -= u128::from(amount);
        }
        state.at = state.at.max(now);
    }

    fn wait_for(&self, state: &State, amount: u64, now: u64) -> u64 {
        let mut room = self.capacity.saturating_sub(amount);
        for &(last, spent) in state.log.iter().rev() {
            match room.checked_sub(spent) {
                Some(left) => room = left,
                None => return until(last, self.period, now),
            }
        }
        0
    }

    fn charge(&self, state: &mut State, amount: u64, _now: u64) {
        let amount = amount.min(u128::from(MAX_USED).saturating_sub(state.used) as u64);
        if amount == 0 {
            return;
        }
        state.used += u128::from(amount);
        let full = state.log.len() >= MAX_BUCKETS;
        match state.log.last_mut() {
            Some(bucket) if full || self.same_bucket(bucket.0, state.at) => {
                *bucket = (state.at, bucket.1 + amount);
            }
            _ => state.log.push((state.at, amount)),
        }
    }

    fn credit(&self, state: &mut State, amount: u64, charge: Option<Charge>) {
        let buckets = state.log.iter_mut().rev();
        let holding = buckets
            .filter(|(last, _)| charge.is_none_or(|charge| self.same_bucket(*last, charge.at)));
        state.used -= u128::from(take_from(holding, amount));
        state.log.retain(|&(_, spent)| spent > 0);
    }

    fn adopt(&self, state: &mut State, _old_scale: u64) {
        let excess = state.used.saturating_sub(u128::from(self.capacity)) as u64;
        state.used -= u128::from(take_from(state.log.iter_mut(), excess));
        state.log.retain(|&(_, spent)| spent > 0);
    }
}

/// Takes up to `amount` from the buckets in turn, and returns what it took.
fn take_from<'a>(buckets: impl Iterator<Item = &'a mut (u64, u64)>, amount: u64) -> u64 {
    let mut left = amount;
    for (_, spent) in buckets {
        let taken = left.min(*spent);
        *spent -= taken;
        left -= taken;
    }
    amount - left
}
