//! Lets requests wait for quota, in a line for each key.
//!
//! A request with several keys waits in the line of the one that is short, so that a client who is
//! over its own limit holds up nobody else.

use std::{sync::Arc, time::Duration};

use crate::{
    key::Key,
    limit::SECOND,
    store::{
        Decision, Query, Reply, Store, StoreError, lines::Lines, query::Mode, waiting::Patience,
    },
};

/// Waiters over all keys, unless one key alone is allowed more.
const MAX_WAITERS_IN_ALL: usize = 65_536;

#[derive(Clone)]
pub(super) struct Queue {
    max_wait: Duration,
    lines: Arc<Lines<Key>>,
}

/// How a request fares when it arrives.
pub(super) enum Arrival {
    Decided(Decision),
    Waiting(Reply<Decision>),
    /// The line is full, and the store is being asked for the refusal's figures.
    TurnedAway(Reply<Decision>),
}

impl Queue {
    pub(super) fn new(max_wait: Duration, max_waiters: usize) -> Self {
        Self { max_wait, lines: Lines::new(max_waiters, MAX_WAITERS_IN_ALL.max(max_waiters)) }
    }

    pub(super) fn decide<S: Store>(&self, store: &S, query: &Query) -> Reply<Decision> {
        self.arrive(store, query).and_then(|arrival| match arrival {
            Ok(Arrival::Decided(decision)) => Reply::ready(Ok(decision)),
            Ok(Arrival::Waiting(reply) | Arrival::TurnedAway(reply)) => reply,
            Err(error) => Reply::ready(Err(error)),
        })
    }

    pub(super) fn arrive<S: Store>(&self, store: &S, query: &Query) -> Reply<Arrival> {
        let patience = Patience::new(self.max_wait);
        if let Some(key) = self.lines.find(query.keys()) {
            return Reply::ready(Ok(self.line_up(store, query, key, None, patience)));
        }
        match store.decide(query).now() {
            Ok(answer) => Reply::ready(answer.map(|it| self.carry_on(store, query, it, patience))),
            Err(reply) => {
                let queue = self.clone();
                let store = store.clone();
                let query = query.clone();
                Reply::later(
                    async move { Ok(queue.carry_on(&store, &query, reply.await?, patience)) },
                )
            }
        }
    }

    fn carry_on<S: Store>(
        &self,
        store: &S,
        query: &Query,
        decision: Decision,
        patience: Patience,
    ) -> Arrival {
        match patience.next_attempt(&decision).and_then(|_| short_key(query, &decision)) {
            Some(key) => self.line_up(store, query, key, Some(decision), patience),
            None => Arrival::Decided(decision),
        }
    }

    /// Takes a place at once, so that the order is that of arrival and not of polling.
    fn line_up<S: Store>(
        &self,
        store: &S,
        query: &Query,
        key: &Key,
        mut refusal: Option<Decision>,
        patience: Patience,
    ) -> Arrival {
        let lines = self.lines.clone();
        let mut place = lines.join(key);
        let store = store.clone();
        let mut query = query.clone();
        if place.is_none() {
            return Arrival::TurnedAway(Reply::later(
                async move { turn_away(&store, query).await },
            ));
        }
        Arrival::Waiting(Reply::later(async move {
            while let Some(here) = &mut place {
                if !here.is_first() {
                    if !here.reach_front(patience.deadline).await {
                        break;
                    }
                } else if let Some(refusal) = refusal {
                    patience.pause(&refusal).await;
                }
                query.lateness = patience.lateness();
                let decision = store.decide(&query).await?;
                if patience.next_attempt(&decision).is_none() {
                    return Ok(decision);
                }
                if let Some(key) = short_key(&query, &decision).filter(|&key| *key != here.line) {
                    place = lines.join(key);
                }
                refusal = Some(decision);
            }
            drop(place);
            turn_away(&store, query).await
        }))
    }
}

/// The key with the longest wait.
pub(super) fn short_key<'a>(query: &'a Query, refusal: &Decision) -> Option<&'a Key> {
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
