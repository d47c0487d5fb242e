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
            let ours = link.leases.forget(&slot).then(|| slot.clone());
            let (job, pending) = link.job(Work::Release(slot));
            queue(job);
            answers.push((pending, ours));
        }
        let link = link.clone();
        Reply::later(async move {
            let mut was_held = false;
            let (mut failure, deadline) = (None, link.deadline());
            for (pending, ours) in answers {
                match pending.outcome(&link, deadline).await {
                    Ok(answer) => was_held |= matches!(answer, Answer::Done { was_held: true, .. }),
                    Err(error) => {
                        // Its permit no longer would, so keep trying in the background.
                        ours.into_iter()
                            .filter(|slot| !link.leases.is_held(slot))
                            .for_each(|slot| link.release(slot));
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
        let link = self.store.redis().link();
        self.prepare(|job| link.push([job]))
    }
}
