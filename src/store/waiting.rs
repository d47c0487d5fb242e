//! When a refused check is worth making again.

use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout_at};

use super::{
    outcome::{
        decision::Decision,
        status::{LimitStatus, NEVER},
    },
    wakeups::Hears,
};
use crate::limit::MAX_PERIOD;

/// How often to ask for a slot that another node may free.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) fn deadline_in(max_wait: Duration) -> Instant {
    Instant::now() + max_wait.min(Duration::from_micros(MAX_PERIOD))
}

/// Sleeps until asking again may help. Returns false, at once, if the decision stands.
pub(crate) async fn pause(decision: &Decision, deadline: Instant) -> bool {
    let Some(next) = next_attempt(decision, deadline) else { return false };
    match &decision.details.watch {
        Some(watch) => drop(timeout_at(next, watch.fired()).await),
        None => sleep_until(next).await,
    }
    true
}

/// When to ask again, or `None` if the decision stands.
pub(crate) fn next_attempt(decision: &Decision, deadline: Instant) -> Option<Instant> {
    if decision.is_allowed() || decision.retry() == NEVER {
        return None;
    }
    let now = Instant::now();
    if now >= deadline {
        return None;
    }
    // Redis may come back with a free slot, and the local fallback would not say so.
    let hears_all = !decision.is_degraded()
        && decision.details.watch.as_ref().is_some_and(|watch| watch.hears == Hears::All);
    match decision.statuses().iter().map(certain_wait).max().unwrap_or(0) {
        0 if hears_all => Some(deadline),
        0 => Some(deadline.min(now + POLL_INTERVAL)),
        wait => now.checked_add(Duration::from_micros(wait)).filter(|&next| next <= deadline),
    }
}

/// The retry time of a slot is only a hint, unless a block lies behind it.
fn certain_wait(status: &LimitStatus) -> u64 {
    match &status.limit {
        Some(limit) if limit.is_slots() && limit.block() == 0 => 0,
        _ => status.retry,
    }
}
