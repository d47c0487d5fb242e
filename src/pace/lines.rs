//! A line for each key, served in order of arrival. Only the first in a line asks the store.
//!
//! [`Check::wait`](crate::Check::wait) alone would not do: a new check tries at once, and checks of
//! different costs do not wait for each other.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    task::coop::unconstrained,
    time::timeout,
};

use crate::{Decision, Key, Query, Reply, Store};

/// Holds a key only while a request is in its line.
#[derive(Default)]
pub(super) struct Lines(Mutex<HashMap<Key, Line>>);

struct Line {
    /// Has one permit, which Tokio hands out in the order that it was asked for.
    front: Arc<Semaphore>,
    length: usize,
}

/// A place in a line, given up on drop.
pub(super) struct Place<'a> {
    lines: &'a Lines,
    key: &'a Key,
    front: Option<OwnedSemaphorePermit>,
}

impl Lines {
    /// Joins the back of `key`'s line. `None` if the front is not reached within `max_wait`.
    pub(super) async fn reach_front<'a>(
        &'a self,
        key: &'a Key,
        max_wait: Duration,
    ) -> Option<Place<'a>> {
        let front = self.join(key);
        let mut place = Place { lines: self, key, front: None };
        // A task that has used up its budget would otherwise yield before it is in the queue.
        let acquire = unconstrained(front.acquire_owned());
        place.front = Some(timeout(max_wait, acquire).await.ok()?.ok()?);
        Some(place)
    }

    fn join(&self, key: &Key) -> Arc<Semaphore> {
        let mut lines = self.0.lock();
        let line = lines
            .entry(key.clone())
            .or_insert_with(|| Line { front: Arc::new(Semaphore::new(1)), length: 0 });
        line.length += 1;
        line.front.clone()
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut lines = self.lines.0.lock();
        let Some(line) = lines.get_mut(self.key) else { return };
        line.length -= 1;
        if line.length == 0 {
            lines.remove(self.key);
        }
    }
}

/// Refuses a request that never reached the front. The real store might let it jump the line.
#[derive(Clone)]
pub(super) struct OutOfTurn;

impl Store for OutOfTurn {
    fn decide(&self, _: &Query) -> Reply<Decision> {
        let retry_hint = Duration::from_secs(1);
        Reply::ready(Ok(Decision::refused(0, 0, retry_hint, Some(retry_hint))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_line_goes_with_its_last_request() {
        let lines = Lines::default();
        let key = Key::from("provider");
        let first = lines.reach_front(&key, Duration::ZERO).await;
        assert!(first.is_some());
        assert!(lines.reach_front(&key, Duration::from_secs(1)).await.is_none());
        assert_eq!(lines.0.lock().len(), 1);
        drop(first);
        assert!(lines.0.lock().is_empty());
    }
}
