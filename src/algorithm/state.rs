//! What one key has used of one limit.

use std::num::NonZeroU64;

use smallvec::SmallVec;

use crate::limit::SECOND;

/// A clock this far behind a state has been set back, and waiting for it would refuse falsely.
const MAX_SKEW: u64 = 15 * SECOND;

/// 16 bytes. A block, a sliding window's log and usage above 64 bits are kept on the heap.
#[derive(Debug, Clone)]
pub(crate) struct State(Layout);

#[derive(Debug, Clone)]
enum Layout {
    Small { at: Time, used: u64 },
    Large(Box<Large>),
}

/// Shifted up by a set bit. It is then never zero, which leaves [`Layout`] room for its tag.
#[derive(Debug, Clone, Copy)]
struct Time(NonZeroU64);

#[derive(Debug, Clone)]
struct Large {
    usage: Usage,
    blocked_until: u64,
    log: Log,
}

/// Most clients come once in a while, and their one bucket needs no allocation of its own.
type Log = SmallVec<[Bucket; 1]>;

/// How much was used at one moment.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C, packed(8))] // Without the padding of a `u128`, a large state fits a 64-byte allocation.
pub(crate) struct Usage {
    pub at: u64,
    /// In millionths. GCRA multiplies them by its `scale`.
    pub used: u128,
}

/// Charges that a sliding window counts together.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bucket {
    pub last_charged: u64,
    pub amount: u64,
}

impl Time {
    #[inline]
    fn new(micros: u64) -> Self {
        Self(NonZeroU64::MIN | micros << 1)
    }

    #[inline]
    fn get(self) -> u64 {
        self.0.get() >> 1
    }
}

impl State {
    #[inline]
    pub(crate) fn usage(&self) -> Usage {
        match &self.0 {
            Layout::Small { at, used } => Usage { at: at.get(), used: u128::from(*used) },
            Layout::Large(large) => large.usage,
        }
    }

    #[inline]
    pub(crate) fn set_usage(&mut self, usage: Usage) {
        match (&mut self.0, u64::try_from(usage.used)) {
            (Layout::Small { at, used }, Ok(small)) => {
                *at = Time::new(usage.at);
                *used = small;
            }
            (Layout::Large(large), _) => large.usage = usage,
            (Layout::Small { .. }, Err(_)) => self.enlarge().usage = usage,
        }
    }

    #[inline]
    pub(crate) fn set_used(&mut self, used: u128) {
        self.set_usage(Usage { used, ..self.usage() });
    }

    /// Zero without a block. A block that is over stays noted until the key passes or is full
    /// again, so that retries cannot start another.
    #[inline]
    pub(crate) fn blocked_until(&self) -> u64 {
        match &self.0 {
            Layout::Small { .. } => 0,
            Layout::Large(large) => large.blocked_until,
        }
    }

    #[inline]
    pub(crate) fn set_blocked_until(&mut self, time: u64) {
        if time != self.blocked_until() {
            self.enlarge().blocked_until = time;
        }
    }

    /// Oldest first.
    #[inline]
    pub(crate) fn log(&self) -> &[Bucket] {
        match &self.0 {
            Layout::Small { .. } => &[],
            Layout::Large(large) => &large.log,
        }
    }

    #[inline]
    pub(crate) fn log_mut(&mut self) -> &mut Log {
        match self.0 {
            Layout::Large(ref mut large) => &mut large.log,
            Layout::Small { .. } => &mut self.enlarge().log,
        }
    }

    /// Whether there is nothing to remember.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.usage().used == 0 && self.blocked_until() == 0
    }

    /// Moves the state onto a clock that has been set back to `now`, if it has.
    #[inline]
    pub(crate) fn follow_clock(&mut self, now: u64) {
        if self.usage().at > now + MAX_SKEW {
            self.rewind_to(now);
        }
    }

    #[cold]
    fn rewind_to(&mut self, now: u64) {
        let usage = self.usage();
        let setback = usage.at.saturating_sub(now);
        self.set_usage(Usage { at: now, ..usage });
        if let Layout::Large(large) = &mut self.0 {
            large.blocked_until = large.blocked_until.saturating_sub(setback);
            for bucket in &mut large.log {
                bucket.last_charged = bucket.last_charged.saturating_sub(setback);
            }
        }
    }

    #[cold]
    fn enlarge(&mut self) -> &mut Large {
        match self.0 {
            Layout::Large(ref mut large) => large,
            Layout::Small { .. } => {
                let large = Large { usage: self.usage(), blocked_until: 0, log: Log::new() };
                self.0 = Layout::Large(Box::new(large));
                self.enlarge()
            }
        }
    }
}

impl Default for State {
    #[inline]
    fn default() -> Self {
        Self(Layout::Small { at: Time::new(0), used: 0 })
    }
}
