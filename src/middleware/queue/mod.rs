//! Lets requests wait for quota, in a line for each key.
//!
//! A request with several keys waits in the line of the one that is short, so that a client who is
//! over its own limit holds up nobody else.

pub(super) mod shadow;

use std::{sync::Arc, time::Duration};

use http::request::Parts;

use crate::{
    key::Key,
    limit::SECOND,
    store::{
        Decision, Limits, Query, Reply, Store, StoreError,
        lines::{Lines, Place, Ticket},
        outcome::reply::Readiness,
        query::Mode,
        waiting::Patience,
    },
};

/// Waiters over all keys, unless one key alone is allowed more.
const MAX_WAITERS_IN_ALL: usize = 65_536;

#[derive(Clone)]
pub(super) struct Queue {
    max_wait: Duration,
    lines: Arc<Lines<Key>>,
}

pub(super) type LimitFor = Arc<dyn Fn(&Parts) -> Option<Limits> + Send + Sync>;

/// What chose a request's limits. A waiter asks it again, so that a new plan reaches it in its place.
#[derive(Clone, Copy)]
pub(super) struct Plan<'a> {
    pub limit_for: &'a LimitFor,
    pub request: &'a Parts,
}

/// A [`Plan`] that a waiter can keep.
struct OwnedPlan {
    limit_for: LimitFor,
    request: Parts,
}

impl From<Plan<'_>> for OwnedPlan {
    fn from(plan: Plan<'_>) -> Self {
        Self { limit_for: plan.limit_for.clone(), request: plan.request.clone() }
    }
}

/// How a request fares when it arrives.
enum Arrival {
    Decided(Decision),
    Waiting(Reply<Decision>),
    /// The line is full, and the store is being asked for the refusal's figures.
    TurnedAway(Reply<Decision>),
}

impl Queue {
    pub(super) fn new(max_wait: Duration, max_waiters: usize) -> Self {
        Self { max_wait, lines: Lines::new(max_waiters, MAX_WAITERS_IN_ALL.max(max_waiters)) }
    }

    pub(super) fn decide<S: Store>(
        &self,
        store: &S,
        query: &Query,
        plan: Option<Plan<'_>>,
    ) -> Reply<Decision> {
        self.arrive(store, query, plan).and_then(|arrival| match arrival {
            Ok(Arrival::Decided(decision)) => Reply::ready(Ok(decision)),
            Ok(Arrival::Waiting(reply) | Arrival::TurnedAway(reply)) => reply,
            Err(error) => Reply::ready(Err(error)),
        })
    }

    fn arrive<S: Store>(&self, store: &S, query: &Query, plan: Option<Plan<'_>>) -> Reply<Arrival> {
        let patience = Patience::new(self.max_wait);
        let waiter = || Waiter {
            store: store.clone(),
            query: query.clone(),
            plan: plan.map(OwnedPlan::from),
            lines: self.lines.clone(),
            arrived: self.lines.ticket(),
            patience,
        };
        if let Some(key) = self.lines.find(query.keys()) {
            return Reply::ready(Ok(waiter().line_up(key, None)));
        }
        match store.decide(query).readiness() {
            Readiness::Ready(Ok(decision)) if !decision.is_allowed() => {
                Reply::ready(Ok(waiter().carry_on(decision)))
            }
            Readiness::Ready(answer) => Reply::ready(answer.map(Arrival::Decided)),
            Readiness::Pending(reply) => {
                let waiter = waiter();
                Reply::later(async move { Ok(waiter.carry_on(reply.await?)) })
            }
        }
    }
}

/// A request that may have to wait.
struct Waiter<S> {
    store: S,
    query: Query,
    plan: Option<OwnedPlan>,
    lines: Arc<Lines<Key>>,
    arrived: Ticket,
    patience: Patience,
}

impl<S: Store> Waiter<S> {
    /// Goes on from the answer to its first attempt.
    fn carry_on(self, decision: Decision) -> Arrival {
        let may_pass_later = self.patience.next_attempt(&decision).is_some();
        match short_key(&self.query, &decision).filter(|_| may_pass_later).cloned() {
            Some(key) => self.line_up(&key, Some(decision)),
            None => Arrival::Decided(decision),
        }
    }

    /// Takes a place at once, so that the order is that of arrival and not of polling.
    fn line_up(self, key: &Key, refusal: Option<Decision>) -> Arrival {
        let Some(place) = self.lines.join(key, self.arrived) else {
            return Arrival::TurnedAway(Reply::later(self.turn_away()));
        };
        if let Some(refusal) = &refusal {
            place.on_empty(refusal.leave());
        }
        Arrival::Waiting(Reply::later(self.wait(place, refusal)))
    }

    async fn wait(
        mut self,
        mut place: Place<Key>,
        mut refusal: Option<Decision>,
    ) -> Result<Decision, StoreError> {
        loop {
            let last_refusal = refusal.take().filter(|_| place.is_first());
            if let Some(last_refusal) = last_refusal {
                self.patience.pause(&last_refusal).await;
            } else if !place.reach_front(self.patience.deadline).await {
                break;
            }

            let decision = self.ask_again().await?;
            if self.patience.next_attempt(&decision).is_none() {
                place.on_empty(decision.leave());
                return Ok(decision);
            }
            if let Some(key) = short_key(&self.query, &decision).filter(|&key| *key != place.line) {
                let Some(other) = self.lines.join(key, self.arrived) else { break };
                place = other;
            }
            place.on_empty(decision.leave());
            refusal = Some(decision);
        }
        drop(place);
        self.turn_away().await
    }

    fn ask_again(&mut self) -> Reply<Decision> {
        let own = self.query.targets.first_mut().filter(|target| target.key.is_in_clause(0));
        if let (Some(own), Some(OwnedPlan { limit_for, request })) = (own, &self.plan) {
            own.limits = limit_for(request);
        }
        self.query.lateness = self.patience.lateness();
        self.store.decide(&self.query)
    }

    /// A refusal that takes nothing. Whatever quota there is belongs to those who are ahead.
    async fn turn_away(mut self) -> Result<Decision, StoreError> {
        self.query.mode = Mode::Peek;
        let mut decision = self.store.decide(&self.query).await?;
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
}

/// The key with the longest wait.
fn short_key<'a>(query: &'a Query, refusal: &Decision) -> Option<&'a Key> {
    let longest = refusal.statuses().iter().max_by_key(|status| status.retry)?;
    query.keys().nth(longest.target)
}
