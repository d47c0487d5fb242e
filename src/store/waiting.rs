//! When a refused check is worth making again.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use tokio::time::{Instant, sleep_until, timeout_at};

use super::{
    lines::Place,
    outcome::{
        decision::Decision,
        status::{LimitStatus, NEVER},
    },
    query::Query,
    wakeups::Hears,
};
use crate::{algorithm::SLOT_RETRY_HINT, limit::MAX_PERIOD};

/// How often to ask for a slot that another node may free. A slot lies unused until the node whose
/// turn it is asks, so that is often at first. It matters less, the longer that slots are held.
const SHORTEST_POLL: Duration = Duration::from_millis(8);
const LONGEST_POLL: Duration = Duration::from_millis(50);
/// What each earlier pause adds to that, and each other watch on this node, to spare Redis.
const POLL_BACKOFF: Duration = Duration::from_micros(100);
/// How late Tokio wakes a sleeper: it rounds up to a millisecond when it sets a timer, and again
/// when it parks.
const TIMER_TICK: Duration = Duration::from_millis(2);

/// The span in which one check may wait.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    began: Instant,
    pub deadline: Instant,
    pauses: u32,
}

impl Patience {
    pub(crate) fn new(max_wait: Duration) -> Self {
        let began = Instant::now();
        let deadline = began + max_wait.min(Duration::from_micros(MAX_PERIOD));
        Self { began, deadline, pauses: 0 }
    }

    /// For [`Query::lateness`], on a further attempt.
    pub(crate) fn lateness(&self) -> u64 {
        self.began.elapsed().min(TIMER_TICK).as_micros() as u64
    }

    /// Sleeps until asking again may help. Returns false, at once, if the decision stands.
    pub(crate) async fn pause(&mut self, decision: &Decision) -> bool {
        let Some(next) = self.next_attempt(decision) else { return false };
        self.pauses = self.pauses.saturating_add(1);
        match &decision.details.watch {
            Some(watch) => drop(timeout_at(next, watch.fired()).await),
            None => sleep_until(next).await,
        }
        true
    }

    /// When to ask again, or `None` if the decision stands.
    pub(crate) fn next_attempt(&self, decision: &Decision) -> Option<Instant> {
        if decision.is_allowed() || decision.retry() == NEVER {
            return None;
        }
        let now = Instant::now();
        if now >= self.deadline {
            return None;
        }
        // Redis may come back with a free slot, and the local fallback would not say so.
        let hears_all = !decision.is_degraded()
            && decision.details.watch.as_ref().is_some_and(|watch| watch.hears == Hears::All);
        match decision.statuses().iter().map(certain_wait).max().unwrap_or(0) {
            // A block with just that long to run looks like the hint, and nothing announces its end.
            0 if hears_all => Some(self.deadline.min(now + Duration::from_micros(SLOT_RETRY_HINT))),
            0 => Some(self.deadline.min(now + self.poll_interval(decision))),
            wait => now.checked_add(Duration::from_micros(wait)).filter(|&at| at <= self.deadline),
        }
    }

    fn poll_interval(&self, refusal: &Decision) -> Duration {
        let Some(watch) = &refusal.details.watch else { return LONGEST_POLL };
        let steps = self.pauses.saturating_add(watch.count_on_node());
        (SHORTEST_POLL + POLL_BACKOFF * steps).min(LONGEST_POLL)
    }
}

/// The retry time of a slot is only a hint, unless a block lies behind it.
fn certain_wait(status: &LimitStatus) -> u64 {
    match &status.limit {
        Some(limit)
            if limit.is_slots() && limit.block() == 0 && status.retry == SLOT_RETRY_HINT =>
        {
            0
        }
        _ => status.retry,
    }
}

/// Joins the store's line of checks just like this one, none of which can pass before the first.
///
/// Otherwise they would all wake for each bit of quota. `None` for a custom store.
pub(super) fn line_up(query: &Query, refusal: &Decision) -> Option<Place<u64>> {
    let mut hasher = DefaultHasher::new();
    for target in query.targets() {
        target.key.hash(&mut hasher);
    }
    query.cost.hash(&mut hasher);
    query.mode.hash(&mut hasher);
    for status in refusal.statuses() {
        status.limit.as_ref().map(|limit| &limit.source).hash(&mut hasher);
    }
    let lines = &refusal.details.watch.as_ref()?.lines;
    let place = lines.join(&hasher.finish(), lines.ticket())?;
    place.on_empty(refusal.leave());
    Some(place)
}
