//! The arithmetic of each limit: no I/O, locks or clock.
//!
//! Amounts are millionths and times are microseconds. `store/redis/lua` mirrors every change of
//! state made here. No algorithm moves its state back in time, so clocks that disagree neither
//! take quota away nor grant the same interval twice.

mod fixed_window;
mod gcra;
mod sliding_window;
mod slots;
mod token_bucket;

pub(crate) use fixed_window::FixedWindow;
pub(crate) use gcra::Gcra;
pub(crate) use sliding_window::SlidingWindow;
pub(crate) use slots::Slots;
pub(crate) use token_bucket::TokenBucket;

use crate::limit::{Kind, SECOND, amount::MAX_CAPACITY};

/// Where debt saturates.
pub(crate) const MAX_USED: u64 = 4 * MAX_CAPACITY;
/// A clock this far behind a state has been set back, and waiting for it would refuse falsely.
const MAX_SKEW: u64 = 15 * SECOND;
/// Where waits saturate, leaving room to add a timestamp.
const MAX_WAIT: u64 = u64::MAX / 4;

/// What one key has used of one limit.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct State {
    /// The moment that `used` refers to.
    pub at: u64,
    /// In millionths, times the algorithm's [`Meter::scale`].
    pub used: u128,
    /// A sliding window's `(time of last charge, amount)` buckets, oldest first.
    pub log: Vec<(u64, u64)>,
}

impl State {
    /// How far the clock has been set back since this state, if that is more than skew.
    #[inline(always)]
    pub(crate) fn setback(&self, now: u64) -> Option<u64> {
        (self.at > now + MAX_SKEW).then(|| self.at - now)
    }

    /// Moves the state onto a clock that has been set back.
    pub(crate) fn rewind(&mut self, by: u64) {
        self.at -= by;
        self.log.iter_mut().for_each(|(last, _)| *last = last.saturating_sub(by));
    }
}

/// A past charge.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Charge {
    pub at: u64,
    /// The usage just after it. Once that much has been refilled, nothing of the charge is left.
    pub peak: u64,
}

/// The steps of a decision. Every method but `advance` expects a state advanced to `now`.
pub(crate) trait Meter {
    fn capacity(&self) -> u64;

    /// How long a key takes to go from empty to full.
    fn window(&self) -> u64;

    /// Gives back the quota that time has earned.
    fn advance(&self, state: &mut State, now: u64);

    /// How long until `amount`, at most the capacity, fits. Zero if it fits now.
    fn wait_for(&self, state: &State, amount: u64, now: u64) -> u64;

    /// Subdivisions of a millionth in `State::used`.
    #[inline(always)]
    fn scale(&self) -> u64 {
        1
    }

    /// What is left, or `None` in debt.
    #[inline(always)]
    fn available(&self, state: &State) -> Option<u64> {
        self.capacity().checked_sub(divide_up(state.used, self.scale()))
    }

    #[inline(always)]
    fn charge(&self, state: &mut State, amount: u64, _now: u64) {
        let scale = u128::from(self.scale());
        state.used = (state.used + u128::from(amount) * scale).min(u128::from(MAX_USED) * scale);
    }

    /// Gives `amount` back; of a known `charge`, only what time has not given back already.
    fn credit(&self, state: &mut State, amount: u64, charge: Option<Charge>);

    /// Takes over a state kept at `old_scale` under other parameters.
    fn adopt(&self, state: &mut State, old_scale: u64) {
        let used = divide_up(state.used, old_scale).min(self.capacity());
        state.used = u128::from(used) * u128::from(self.scale());
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Algorithm {
    Gcra(Gcra),
    TokenBucket(TokenBucket),
    FixedWindow(FixedWindow),
    SlidingWindow(SlidingWindow),
    Slots(Slots),
}

impl Algorithm {
    /// `None` for the limits that need no state: unlimited and zero.
    pub(crate) fn of(kind: Kind) -> Option<Self> {
        Some(match kind {
            Kind::Unlimited => return None,
            _ if kind.capacity() == Some(0) => return None,
            Kind::Gcra { count, period, capacity } => {
                Self::Gcra(Gcra::new(capacity, count, period))
            }
            Kind::TokenBucket { capacity, refill, every } => {
                Self::TokenBucket(TokenBucket { capacity, refill, every })
            }
            Kind::FixedWindow { capacity, period } => {
                Self::FixedWindow(FixedWindow { capacity, period })
            }
            Kind::SlidingWindow { capacity, period } => {
                Self::SlidingWindow(SlidingWindow { capacity, period })
            }
            Kind::Concurrent { capacity } => Self::Slots(Slots { capacity }),
        })
    }

    pub(crate) fn meter(&self) -> &dyn Meter {
        match self {
            Self::Gcra(meter) => meter,
            Self::TokenBucket(meter) => meter,
            Self::FixedWindow(meter) => meter,
            Self::SlidingWindow(meter) => meter,
            Self::Slots(meter) => meter,
        }
    }
}

/// Rounds up and saturates. Everyday values skip the slow 128-bit division.
#[inline(always)]
fn divide_up(dividend: u128, divisor: u64) -> u64 {
    match u64::try_from(dividend) {
        Ok(dividend) if divisor == 1 => dividend,
        Ok(dividend) => dividend.div_ceil(divisor),
        Err(_) => u64::try_from(dividend.div_ceil(u128::from(divisor))).unwrap_or(u64::MAX),
    }
}

/// The time from `now` until `delay` after `start`.
#[inline(always)]
fn until(start: u64, delay: u64, now: u64) -> u64 {
    start.saturating_add(delay).saturating_sub(now).min(MAX_WAIT)
}
