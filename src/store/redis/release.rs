use std::sync::Arc;

use super::{
    RedisStore,
    job::{Answer, Job, Work},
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

impl<'a> Release<'a> {
    pub(super) fn new(store: &'a RedisStore, key: Key, id: Arc<str>) -> Self {
        Self { store, target: Target { key, limits: None }, id }
    }

    /// For a slot that was taken with [`Check::limit`](crate::Check::limit): the same limits.
    pub fn limit(mut self, limits: impl Into<Limits>) -> Self {
        self.target.limits = Some(limits.into());
        self
    }

    pub(super) fn prepare(self, mut queue: impl FnMut(Job)) -> Reply<bool> {
        let link = self.store.redis().link();
        let mut answers = Vec::new();
        for slot in self.store.subject(&self.target).slots(&self.id) {
            link.leases.forget(&slot);
            let (job, pending) = link.job(Work::Release(slot));
            queue(job);
            answers.push(pending);
        }
        Reply::later(async {
            let mut was_held = false;
            for pending in answers {
                was_held |= matches!(pending.outcome().await?, Answer::Done(true));
            }
            Ok(was_held)
        })
    }
}

impl IntoFuture for Release<'_> {
    type Output = Result<bool, StoreError>;
    type IntoFuture = Reply<bool>;

    fn into_future(self) -> Reply<bool> {
        let link = self.store.redis().link();
        self.prepare(|job| link.push([job]))
    }
}
