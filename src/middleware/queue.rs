//! Lines of requests that wait for quota. Only the first in a key's line asks the store.
//!
//! A request with several keys waits in the line of the one that is short, so that a client who is
//! over its own limit holds up nobody else.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout_at},
};

use crate::{
    key::Key,
    limit::SECOND,
    store::{Decision, Query, Reply, Store, StoreError, query::Mode, waiting},
};

/// Waiters over all keys, unless one key alone is allowed more.
const MAX_WAITERS_IN_ALL: usize = 65_536;

pub(super) struct Queue {
    max_wait: Duration,
    max_waiters: usize,
    lines: Mutex<Lines>,
}

#[derive(Default)]
struct Lines {
    /// Each waiter's number, and the signal that its turn has come.
    by_key: HashMap<Key, BTreeMap<u64, Option<oneshot::Sender<()>>>>,
    waiting: usize,
    issued: u64,
}

/// A place in a line, given up on drop.
struct Place {
    queue: Arc<Queue>,
    key: Key,
    number: u64,
    /// `None` for a waiter that is first from the start.
    turn: Option<oneshot::Receiver<()>>,
}

impl Queue {
    pub(super) fn new(max_wait: Duration, max_waiters: usize) -> Arc<Self> {
        Arc::new(Self { max_wait, max_waiters, lines: Mutex::default() })
    }

    pub(super) fn decide<S: Store>(self: &Arc<Self>, store: &S, query: &Query) -> Reply<Decision> {
        let deadline = waiting::deadline_in(self.max_wait);
        let busy = {
            let lines = self.lines.lock();
            query.keys().find(|key| lines.by_key.contains_key(key))
        };
        if let Some(key) = busy {
            return self.line_up(store, query, key, None, deadline);
        }
        match store.decide(query).now() {
            Ok(answer) => self.carry_on(store, query, answer, deadline),
            Err(reply) => {
                let queue = self.clone();
                let store = store.clone();
                let query = query.clone();
                Reply::later(
                    async move { queue.carry_on(&store, &query, reply.await, deadline).await },
                )
            }
        }
    }

    fn carry_on<S: Store>(
        self: &Arc<Self>,
        store: &S,
        query: &Query,
        answer: Result<Decision, StoreError>,
        deadline: Instant,
    ) -> Reply<Decision> {
        match answer {
            Ok(refusal) if waiting::next_attempt(&refusal, deadline).is_some() => {
                match short_key(query, &refusal) {
                    Some(key) => self.line_up(store, query, key, Some(refusal), deadline),
                    None => Reply::ready(Ok(refusal)),
                }
            }
            answer => Reply::ready(answer),
        }
    }

    /// Takes a place at once, so that the order is that of arrival and not of polling.
    fn line_up<S: Store>(
        self: &Arc<Self>,
        store: &S,
        query: &Query,
        key: &Key,
        mut refusal: Option<Decision>,
        deadline: Instant,
    ) -> Reply<Decision> {
        let mut place = self.join(key);
        let store = store.clone();
        let query = query.clone();
        Reply::later(async move {
            while let Some(here) = &mut place {
                if let Some(turn) = here.turn.take() {
                    if timeout_at(deadline, turn).await.is_err() {
                        break;
                    }
                } else if let Some(refusal) = refusal {
                    waiting::pause(&refusal, deadline).await;
                }
                let decision = store.decide(&query).await?;
                if waiting::next_attempt(&decision, deadline).is_none() {
                    return Ok(decision);
                }
                if let Some(key) = short_key(&query, &decision).filter(|&key| *key != here.key) {
                    place = here.queue.clone().join(key);
                }
                refusal = Some(decision);
            }
            drop(place);
            turn_away(&store, query).await
        })
    }

    fn join(self: &Arc<Self>, key: &Key) -> Option<Place> {
        let mut lines = self.lines.lock();
        let ahead = lines.by_key.get(key).map_or(0, BTreeMap::len);
        if ahead >= self.max_waiters || lines.waiting >= MAX_WAITERS_IN_ALL.max(self.max_waiters) {
            return None;
        }
        let (signal, turn) = (ahead > 0).then(oneshot::channel).unzip();
        let number = lines.issued;
        lines.issued += 1;
        lines.waiting += 1;
        lines.by_key.entry(key.clone()).or_default().insert(number, signal);
        Some(Place { queue: self.clone(), key: key.clone(), number, turn })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut lines = self.queue.lines.lock();
        lines.waiting -= 1;
        let Some(line) = lines.by_key.get_mut(&self.key) else { return };
        line.remove(&self.number);
        match line.first_entry() {
            // Dropping its signal is what wakes the new first waiter.
            Some(mut first) => *first.get_mut() = None,
            None => drop(lines.by_key.remove(&self.key)),
        }
    }
}

/// The key with the longest wait.
fn short_key<'a>(query: &'a Query, refusal: &Decision) -> Option<&'a Key> {
    let longest = refusal.statuses().iter().max_by_key(|status| status.retry)?;
    query.keys().nth(longest.target)
}

/// A refusal that takes nothing. Whatever quota there is belongs to those who are ahead.
async fn turn_away<S: Store>(store: &S, mut query: Query) -> Result<Decision, StoreError> {
    query.mode = Mode::Peek;
    let mut decision = store.decide(&query).await?;
    if decision.is_allowed() {
        let limited =
            decision.details.statuses_mut().iter_mut().filter(|status| !status.is_unlimited());
        let tightest = limited.min_by_key(|status| (status.unit().is_some(), status.slack()));
        if let Some(spoken_for) = tightest {
            spoken_for.remaining = 0;
            spoken_for.retry = SECOND;
            decision.details.allowed = false;
        }
    }
    Ok(decision)
}
