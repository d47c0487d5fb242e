use std::{
    mem::ManuallyDrop,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use super::{
    Decision, Limits, Query, Reply, Store, StoreError,
    decision::{Pass, Standing},
    flag::Flag,
    query::Mode,
    waiting,
};
use crate::{
    key::Key,
    limit::{Amount, amount::UNIT},
};

/// One check, made when it is awaited. From [`StoreExt::check`](crate::StoreExt::check).
#[derive(Debug)]
#[must_use = "a check does nothing until it is awaited"]
pub struct Check<'a, S> {
    pub(super) store: &'a S,
    pub(super) query: Query,
    pub(super) valid: Flag,
}

impl<'a, S: Store> Check<'a, S> {
    #[inline(always)]
    pub(super) fn new(store: &'a S, key: Key, mode: Mode) -> Self {
        let mut query = Query::new(key);
        query.ask.mode = mode;
        Self { store, query, valid: Flag::Yes }
    }

    /// Charges `cost` in place of 1. A negative or NaN cost makes the check an error.
    #[inline(always)]
    pub fn cost(mut self, cost: impl Amount) -> Self {
        let cost = cost.millionths();
        self.valid = cost.is_some().into();
        self.query.ask.cost = cost.unwrap_or(0);
        self
    }

    /// Charges as much of `cost` as is there; [`Decision::granted`] says how much.
    ///
    /// The check is refused if less than one unit (or `cost`, if that is smaller) is left.
    pub fn at_most(self, cost: impl Amount) -> Self {
        let mut check = self.cost(cost);
        let ask = &mut check.query.ask;
        match ask.mode {
            Mode::Peek => ask.cost = ask.cost.min(UNIT),
            _ => ask.mode = Mode::AtMost,
        }
        check
    }

    /// Applies these limits in place of the store's own.
    ///
    /// A limit of the same name or position counts as a change of plan: usage carries over, capped
    /// at the new capacity, or starts afresh under another algorithm. So [name](crate::Limit::named)
    /// limits that one key uses side by side.
    pub fn limit(mut self, limits: impl Into<Limits>) -> Self {
        self.query.first.limits = Some(limits.into());
        self
    }

    /// Sleeps until the check passes, for pacing outgoing calls.
    ///
    /// Returns the refusal after `max_wait`, or at once if the quota cannot be there by then.
    /// Waiters are not ordered, and one that is dropped is charged nothing. Each attempt is a
    /// check, so it starts any [`block_for`](crate::Limit::block_for).
    ///
    /// ```
    /// # use {std::time::Duration, tower_quota::{Limit, MemoryStore, StoreExt}};
    /// # #[tokio::main] async fn main() -> Result<(), tower_quota::StoreError> {
    /// let pace = MemoryStore::new(Limit::per_second(200).burst(1));
    /// for _ in 0..3 {
    ///     assert!(pace.check("upstream").wait(Duration::from_secs(5)).await?.is_allowed());
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn wait(self, max_wait: Duration) -> Result<Decision, StoreError> {
        let deadline = waiting::deadline_in(max_wait);
        loop {
            let decision = self.send().await?;
            if !waiting::pause(&decision, deadline).await {
                return Ok(decision);
            }
        }
    }

    #[inline(always)]
    fn send(&self) -> Reply<Decision> {
        if self.valid.get() {
            self.store.decide(&self.query)
        } else {
            Reply::ready(Err(StoreError::invalid_cost()))
        }
    }
}

impl<S: Store> IntoFuture for Check<'_, S> {
    type Output = Result<Decision, StoreError>;
    type IntoFuture = CheckFuture;

    #[inline(always)]
    fn into_future(self) -> CheckFuture {
        let pass = if self.valid.get() { self.store.pass_at_once(&self.query) } else { None };
        CheckFuture {
            reply: ManuallyDrop::new(if pass.is_some() { None } else { Some(self.send()) }),
            pass,
        }
    }
}

/// The future of a [`Check`].
#[derive(Debug)]
#[must_use = "a check's answer must be awaited"]
pub struct CheckFuture {
    pass: Option<Pass>,
    reply: ManuallyDrop<Option<Reply<Decision>>>,
}

impl Future for CheckFuture {
    type Output = Result<Decision, StoreError>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(mut reply) = self.reply.take() else {
            return self.pass.map_or(Poll::Pending, |pass| Poll::Ready(Ok(pass.decision())));
        };
        let Poll::Ready(answer) = Pin::new(&mut reply).poll(cx) else {
            *self.reply = Some(reply);
            return Poll::Pending;
        };
        drop(reply);
        // Rebuilt, so that a pass need not go through the memory that this answer came in.
        Poll::Ready(match answer {
            Ok(Decision { tightest, granted, degraded, permit, details }) => Ok(Decision {
                tightest: Standing { ..tightest },
                granted,
                degraded,
                permit,
                details,
            }),
            Err(error) => Err(error),
        })
    }
}

/// By hand, so that the compiler can see that a finished check has nothing to drop. Otherwise it
/// keeps the decision in memory in case this unwinds, which costs a quarter of the check's time.
impl Drop for CheckFuture {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(reply) = self.reply.take() {
            drop(reply);
        }
    }
}
