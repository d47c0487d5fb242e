//! The arithmetic of each limit: no I/O, locks or clock.
//!
//! Amounts are millionths and times are microseconds. The Lua under `store/redis` mirrors every
//! change of state made here. No algorithm moves its state back in time, so clocks that disagree
//! neither take quota away nor grant the same interval twice.

mod calendar_window;
mod fixed_window;
mod gcra;
pub(crate) mod maths;
pub(crate) mod pace;
mod sliding_window;
mod slots;
pub(crate) mod state;
mod token_bucket;

use std::mem::discriminant;

use calendar_window::CalendarWindow;
use fixed_window::FixedWindow;
use gcra::Gcra;
use maths::{Charge, MAX_USED, divide_up, times, until};
use sliding_window::SlidingWindow;
pub(crate) use slots::RETRY_HINT as SLOT_RETRY_HINT;
use slots::Slots;
use state::{State, Usage};
use token_bucket::TokenBucket;

use crate::limit::{Alignment, Kind, Limit, Schedule};

/// The steps of a decision. Unless a step says otherwise, it expects a state advanced to `now`.
///
/// The two steps that are always inlined then share one reading of the state and of the variant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Algorithm {
    Gcra(Gcra),
    TokenBucket(TokenBucket),
    FixedWindow(FixedWindow),
    SlidingWindow(SlidingWindow),
    Calendar(CalendarWindow),
    Slots(Slots),
}

impl Algorithm {
    /// `None` for the limits that need no state: unlimited and zero.
    pub(crate) fn of(limit: &Limit) -> Option<Self> {
        let kind = limit.kind;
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
            Kind::Calendar { capacity, calendar } => {
                let utc = Alignment::default();
                let schedule = Schedule::new(calendar, limit.alignment.as_deref().unwrap_or(&utc));
                Self::Calendar(CalendarWindow::new(capacity, schedule))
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
            | Self::Calendar(CalendarWindow { capacity, .. })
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

    /// How long a key takes to go from empty to full. For a calendar, ask [`at`](Self::at).
    pub(crate) fn window(&self) -> u64 {
        match self {
            Self::Gcra(gcra) => gcra.window(),
            Self::TokenBucket(bucket) => bucket.window(),
            Self::FixedWindow(window) => window.period,
            Self::SlidingWindow(window) => window.period,
            Self::Calendar(_) | Self::Slots(_) => 0,
        }
    }

    /// The same, but for a calendar, which becomes the fixed window that it is at `time`.
    pub(crate) fn at(&self, time: u64) -> Self {
        match self {
            Self::Calendar(calendar) => Self::FixedWindow(calendar.fixed_at(time)),
            _ => self.clone(),
        }
    }

    /// Gives back the quota that time has earned.
    #[inline(always)]
    pub(crate) fn advance(&self, state: &mut State, now: u64) {
        state.follow_clock(now);
        match self {
            Self::Gcra(gcra) => gcra.advance(state, now),
            Self::TokenBucket(bucket) => bucket.advance(state, now),
            Self::FixedWindow(window) => window.bucket().advance(state, now),
            Self::SlidingWindow(window) => window.advance(state, now),
            Self::Calendar(calendar) => calendar.advance(state, now),
            Self::Slots(slots) => slots.advance(state, now),
        }
        let has_served_block = (1..=now).contains(&state.blocked_until());
        if has_served_block && (state.usage().used == 0 || matches!(self, Self::Slots(_))) {
            state.set_blocked_until(0);
        }
    }

    /// Takes a state that is not charged back to where it was `before` it was advanced.
    ///
    /// Redis does not write a refusal, and [`adopt`](Self::adopt) depends on a state's time.
    #[inline]
    pub(crate) fn undo_advance(&self, state: &mut State, before: Usage) {
        if !matches!(self, Self::SlidingWindow(_) | Self::Calendar(_)) {
            state.set_usage(before);
        }
    }

    /// If the state has filled up since `before`, sets it back to that moment, by at most `lateness`.
    ///
    /// A sliding window stays where it is, since it promises never to admit more in any span.
    #[inline]
    pub(crate) fn backdate(&self, state: &mut State, before: Usage, lateness: u64, now: u64) {
        if lateness == 0 || before.used == 0 || state.usage().used > 0 {
            return;
        }
        let time_to_fill = match self {
            Self::Gcra(gcra) => gcra.time_to_free(before.used),
            Self::TokenBucket(bucket) => bucket.time_to_free(before.used),
            Self::FixedWindow(window) => window.bucket().time_to_free(before.used),
            Self::SlidingWindow(_) | Self::Calendar(_) | Self::Slots(_) => return,
        };
        let at = before.at.saturating_add(time_to_fill).max(now.saturating_sub(lateness));
        state.set_usage(Usage { at, used: 0 });
    }

    /// How long until `amount`, at most the capacity, fits. Zero if it fits now. The state need not
    /// be advanced.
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
            Self::Calendar(calendar) => calendar.wait_until_at_most(room, state, now),
            Self::Slots(_) => slots::RETRY_HINT,
        }
    }

    /// What is left; nothing in debt.
    #[inline]
    pub(crate) fn available(&self, state: &State) -> u64 {
        self.capacity().saturating_sub(divide_up(state.usage().used, self.scale()))
    }

    /// [`available`](Self::available), for a state that is not advanced.
    pub(crate) fn available_at(&self, state: &mut State, now: u64) -> u64 {
        let before = state.usage();
        self.advance(state, now);
        let available = self.available(state);
        self.undo_advance(state, before);
        available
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
            Self::Calendar(calendar) => {
                calendar.fixed_at(state.usage().at).credit(state, amount, charge)
            }
            Self::Slots(_) => {}
        }
    }

    /// Takes over a state that was kept under `old`, or starts afresh if that was another algorithm.
    ///
    /// Nobody knows when the limit changed, so the time since the key's last charge refills it at
    /// the better of the two rates. That makes the retry time of a peek under the new limit hold.
    pub(crate) fn adopt(&self, state: &mut State, old: &Self, now: u64) {
        if self == old {
            return;
        }
        let old = &old.at(state.usage().at);
        state.follow_clock(now);
        if let (Self::Calendar(calendar), Self::FixedWindow(window)) = (self, old) {
            return state.set_usage(calendar.take_over(state.usage(), *window, now));
        }
        if self == old {
            return;
        }
        if discriminant(self) != discriminant(old) {
            *state = State::default();
            return;
        }
        let mut changed_early = State::default();
        changed_early.set_usage(state.usage());
        old.advance(state, now);
        self.convert(state, old, now);
        if matches!(self, Self::Gcra(_) | Self::TokenBucket(_)) {
            self.convert(&mut changed_early, old, now);
            let order = |usage: Usage| (usage.used, usage.at);
            if order(changed_early.usage()) < order(state.usage()) {
                state.set_usage(changed_early.usage());
            }
        }
    }

    /// Restates the usage under this algorithm, capped at its capacity, and advances it.
    fn convert(&self, state: &mut State, old: &Self, now: u64) {
        match self {
            // Held slots are real whatever the limit says, so they all carry over.
            Self::Slots(_) => {}
            Self::SlidingWindow(window) => window.trim(state),
            _ => {
                let used = divide_up(state.usage().used, old.scale()).min(self.capacity());
                state.set_used(times(used, self.scale()));
            }
        }
        self.advance(state, now);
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
