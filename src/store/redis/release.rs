use std::sync::Arc;

use super::{
    dispatch::{Job, Outcome},
    script::Operation,
    store::RedisStore,
};
use crate::{
    key::Key,
    store::{Limits, Reply, StoreError, Target},
};

/// The release of a lease by its id, made when it is awaited. From [`RedisStore::release`].
///
/// The answer is whether the lease was held. No failure policy applies.
#[derive(Debug)]
#[must_use = "a release does nothing until it is awaited"]
pub struct Release<'a> {
    pub(super) store: &'a RedisStore,
    target: Target,
    id: Arc<str>,
}

impl RedisStore {
    /// Frees the slot that was taken with [`Check::lease`](crate::Check::lease), by any process.
    ///
    /// A holder that has not [detached](crate::Permit::detach) its permit on another node puts the
    /// lease back at its next renewal.
    pub fn release(&self, key: impl Into<Key>, lease_id: impl AsRef<str>) -> Release<'_> {
        let target = Target { key: key.into(), limits: None };
        Release { store: self, target, id: lease_id.as_ref().into() }
    }
}

impl Release<'_> {
    /// For a slot that was taken with [`Check::limit`](crate::Check::limit): the same limits.
    pub fn limit(mut self, limits: impl Into<Limits>) -> Self {
        self.target.limits = Some(limits.into());
        self
    }

    /// Hands `submit` a job for each of the limits that has slots.
    pub(super) fn prepare(self, mut submit: impl FnMut(Job)) -> Reply<bool> {
        let redis = self.store.redis().clone();
        let mut parts = Vec::new();
        for lease in self.store.stored_key(&self.target).leases(&self.id) {
            let ours = redis.dispatcher().disown(&lease).then(|| lease.clone());
            let (job, pending) = redis.dispatcher().job(Operation::Release(lease));
            submit(job);
            parts.push((pending, ours));
        }
        Reply::later(async move {
            let deadline = redis.dispatcher().deadline();
            let mut was_held = false;
            let mut failure = None;
            for (pending, ours) in parts {
                match pending.outcome(deadline).await {
                    Ok(outcome) => was_held |= matches!(outcome, Outcome::Done { was_held: true }),
                    Err(error) => {
                        // The lease is disowned, so dropping its permit will not release it.
                        if let Some(lease) = ours {
                            redis.dispatcher().release_later(lease);
                        }
                        failure = Some(error);
                    }
                }
            }
            failure.map_or(Ok(was_held), Err)
        })
    }
}

impl IntoFuture for Release<'_> {
    type Output = Result<bool, StoreError>;
    type IntoFuture = Reply<bool>;

    fn into_future(self) -> Reply<bool> {
        let dispatcher = self.store.redis().dispatcher();
        self.prepare(|job| dispatcher.submit([job]))
    }
}
