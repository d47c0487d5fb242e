//! Spans of time.

/// Microseconds in a second. Time is counted in microseconds throughout, as Redis counts it.
pub(crate) const SECOND: u64 = 1_000_000;
/// 100 years: any timestamp plus this is still exact in a Lua number.
pub(crate) const MAX_PERIOD: u64 = 36_500 * 86_400 * SECOND;
