//! When a refused check is worth making again.

use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout_at};

use super::{Decision, decision::NEVER};
use crate::limit::MAX_PERIOD;

/// How often to ask for a slot that another node may free.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) fn deadline_in(max_wait: Duration) -> Instant {
    Instant::now() + max_wait.min(Duration::from_micros(MAX_PERIOD))
}

/// Sleeps until asking again may help. Returns false, at once, if the decision stands.
pub(crate) async fn pause(decision: &Decision, deadline: Instant) -> bool {
    let Some(next) = next_attempt(decision, deadline) else { return false };
    match decision.details.as_ref().and_then(|details| details.watch.as_ref()) {
        Some(watch) => drop(timeout_at(next, watch.fired()).await),
        None => sleep_until(next).await,
    }
    true
}

/// When to ask again, or `None` if the decision stands.
pub(crate) fn next_attempt(decision: &Decision, deadline: Instant) -> Option<Instant> {
    let now = Instant::now();
    if decision.is_allowed() || decision.tightest.retry == NEVER || now >= deadline {
        return None;
    }
    let Some(details) = &decision.details else {
        return now.checked_add(decision.retry_after()?).filter(|&next| next <= deadline);
    };
    // The retry time of a slot is only a hint, unless a block lies behind it.
    let certain = details
        .limits
        .iter()
        .filter(|(rule, standing)| !standing.is_slots.get() || rule.limit.block > 0);
    match certain.map(|(_, standing)| standing.retry).max().unwrap_or(0) {
        0 if details.watch.as_ref().is_some_and(|watch| watch.complete) => Some(deadline),
        0 => Some(deadline.min(now + POLL_INTERVAL)),
        wait => now.checked_add(Duration::from_micros(wait)).filter(|&next| next <= deadline),
    }
}
