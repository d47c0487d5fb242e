//! Times decisions by the CPU's counter, and converts only their length to seconds.

use quanta::Clock;

#[derive(Clone)]
pub(super) struct Stopwatch {
    clock: Clock,
    seconds_per_tick: f64,
}

/// A reading. All stopwatches of a process read the same counter.
#[derive(Clone, Copy)]
pub(super) struct Ticks(u64);

impl Stopwatch {
    pub(super) fn new() -> Self {
        const SAMPLE_TICKS: u64 = 1 << 40;
        let clock = Clock::new();
        let seconds_per_tick = clock.delta(0, SAMPLE_TICKS).as_secs_f64() / SAMPLE_TICKS as f64;
        Self { clock, seconds_per_tick }
    }

    #[inline]
    pub(super) fn now(&self) -> Ticks {
        Ticks(self.clock.raw())
    }

    /// Zero if `end` is the earlier.
    #[inline]
    pub(super) fn seconds_between(&self, start: Ticks, end: Ticks) -> f64 {
        end.0.saturating_sub(start.0) as f64 * self.seconds_per_tick
    }
}
