//! The arithmetic of each limit: no I/O, locks or clock.
//!
//! Amounts are millionths and times are microseconds. The Lua under `store/redis` mirrors every
//! change of state made here. No algorithm moves its state back in time, so clocks that disagree
//! neither take quota away nor grant the same interval twice.

mod fixed_window;
mod gcra;
pub(crate) mod maths;
mod sliding_window;
mod slots;
pub(crate) mod state;
mod token_bucket;

use std::mem::discriminant;

use fixed_window::FixedWindow;
use gcra::Gcra;
use maths::{Charge, MAX_USED, divide_up, times, until};
use sliding_window::SlidingWindow;
use slots::Slots;
use state::{State, Usage};
use token_bucket::TokenBucket;

use crate::limit::{Kind, SECOND};

/// A clock this far behind a state has been set back, and waiting for it would refuse falsely.
const MAX_SKEW: u64 = 15 * SECOND;

/// The steps of a decision. Every step but `advance` expects a state that is advanced to `now`.
///
/// The two steps that are always inlined then share one reading of the state and of the variant.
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

    #[inline]
    pub(crate) fn capacity(&self) -> u64 {
        match self {
            Self::Gcra(Gcra { capacity, .. })
            | Self::TokenBucket(TokenBucket { capacity, .. })
            | Self::FixedWindow(FixedWindow { capacity, .. })
            | Self::SlidingWindow(SlidingWindow { capacity, .. })
            | Self::Slots(Slots { capacity }) => *capacity,
        }
    }

    /// Subdivisions of a millionth in `Usage::used`.
    #[inline]
    pub(crate) fn scale(&self) -> u64 {
        match self {
            Self::Gcra(gcra) => gcra.scale,
            _ => 1,
        }
    }

    /// How long a key takes to go from empty to full.
    pub(crate) fn window(&self) -> u64 {
        match self {
            Self::Gcra(gcra) => gcra.window(),
            Self::TokenBucket(bucket) => bucket.window(),
            Self::FixedWindow(window) => window.period,
            Self::SlidingWindow(window) => window.period,
            Self::Slots(_) => 0,
        }
    }

    /// Gives back the quota that time has earned, and ends a block that is over.
    #[inline(always)]
    pub(crate) fn advance(&self, state: &mut State, now: u64) {
        if state.usage().at > now + MAX_SKEW {
            state.rewind_to(now);
        }
        if state.blocked_until() <= now {
            state.set_blocked_until(0);
        }
        match self {
            Self::Gcra(gcra) => gcra.advance(state, now),
            Self::TokenBucket(bucket) => bucket.advance(state, now),
            Self::FixedWindow(window) => window.bucket().advance(state, now),
            Self::SlidingWindow(window) => window.advance(state, now),
            Self::Slots(slots) => slots.advance(state, now),
        }
    }

    /// How long until `amount`, at most the capacity, fits. Zero if it fits now.
    #[inline(always)]
    pub(crate) fn wait_for(&self, state: &State, amount: u64, now: u64) -> u64 {
        let Usage { at, used } = state.usage();
        let room = self.capacity().saturating_sub(amount);
        let excess = used.saturating_sub(times(room, self.scale()));
        match self {
            _ if excess == 0 => 0,
            Self::Gcra(gcra) => until(at, gcra.time_to_free(excess), now),
            Self::TokenBucket(bucket) => until(at, bucket.time_to_free(excess), now),
            Self::FixedWindow(window) => until(at, window.bucket().time_to_free(excess), now),
            Self::SlidingWindow(window) => window.wait_until_at_most(room, state, now),
            Self::Slots(_) => slots::RETRY_HINT,
        }
    }

    /// What is left; nothing in debt.
    #[inline]
    pub(crate) fn available(&self, state: &State) -> u64 {
        self.capacity().saturating_sub(divide_up(state.usage().used, self.scale()))
    }

    /// Takes `amount`, into debt if need be.
    #[inline]
    pub(crate) fn charge(&self, state: &mut State, amount: u64) {
        if let Self::SlidingWindow(window) = self {
            return window.charge(state, amount);
        }
        let used = state.usage().used + times(amount, self.scale());
        state.set_used(used.min(times(MAX_USED, self.scale())));
    }

    /// Gives `amount` back; of a known `charge`, only what time has not given back already.
    pub(crate) fn credit(&self, state: &mut State, amount: u64, charge: Option<Charge>) {
        match self {
            Self::Gcra(gcra) => gcra.credit(state, amount, charge),
            Self::TokenBucket(bucket) => bucket.credit(state, amount, charge),
            Self::FixedWindow(window) => window.credit(state, amount, charge),
            Self::SlidingWindow(window) => window.credit(state, amount, charge),
            Self::Slots(_) => {}
        }
    }

    /// Takes over a state that was kept under `old`: its usage, capped at the new capacity, or
    /// nothing if that was another algorithm.
    pub(crate) fn adopt(&self, state: &mut State, old: &Self, now: u64) {
        old.advance(state, now);
        match self {
            _ if self == old => {}
            _ if discriminant(self) != discriminant(old) => *state = State::default(),
            // Held slots are real whatever the limit says, so they all carry over.
            Self::Slots(_) => {}
            Self::SlidingWindow(window) => window.trim(state),
            Self::Gcra(_) | Self::TokenBucket(_) | Self::FixedWindow(_) => {
                let used = divide_up(state.usage().used, old.scale()).min(self.capacity());
                state.set_used(times(used, self.scale()));
            }
        }
    }

    /// When forgetting `state` will change nothing. It need not be advanced.
    #[inline]
    pub(crate) fn idle_at(&self, state: &State) -> u64 {
        let usage = state.usage();
        let refilled_at = match self {
            _ if usage.used == 0 => usage.at,
            Self::Slots(_) => u64::MAX,
            _ => usage.at + self.wait_for(state, self.capacity(), usage.at),
        };
        refilled_at.max(state.blocked_until())
    }
}
