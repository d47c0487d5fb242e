use std::{fmt, sync::Arc};

use parking_lot::RwLock;
use smallvec::SmallVec;

use super::{
    OnFailure, Redis, Release, failure,
    format::{self, Names},
    job::{Answer, Job, Lease, Question, Subject, Work},
    leases::Tenure,
    link::{Pending, unavailable},
};
use crate::{
    key::Key,
    store::{
        Adjustment, Check, Decision, LimitStatus, Limits, MemoryStore, Permit, Query, Reply, Store,
        StoreError, StoreErrorKind, Target, cost::UnknownUnits, ledger::Cells, query::Change,
        wakeups::Hears,
    },
};

/// Keeps state in Redis, so that a fleet shares one exact limit. Clones share it.
///
/// ```no_run
/// use tower_quota::{Limit, OnFailure, Redis, RedisStore, StoreExt};
///
/// # async fn run() -> Result<(), tower_quota::StoreError> {
/// let redis = Redis::connect("redis://127.0.0.1").await?;
/// let logins = RedisStore::new(&redis, "login", Limit::per_minute(5)).on_failure(OnFailure::Deny);
/// let allowed = logins.check("ada").await?.is_allowed();
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct RedisStore {
    shared: Arc<Shared>,
    on_failure: OnFailure,
}

struct Shared {
    redis: Redis,
    name: String,
    names: Names,
    limits: RwLock<Limits>,
    unknown_units: UnknownUnits,
}

impl RedisStore {
    /// Stores with the same `name` share their state, on this node and on others.
    pub fn new(redis: &Redis, name: impl Into<String>, limits: impl Into<Limits>) -> Self {
        let (name, link) = (name.into(), redis.link());
        let shared = Shared {
            redis: redis.clone(),
            names: Names::new(&link.settings.prefix, &name, link.settings.hashing),
            name,
            limits: RwLock::new(limits.into()),
            unknown_units: UnknownUnits::default(),
        };
        Self { shared: Arc::new(shared), on_failure: OnFailure::default() }
    }

    /// What to answer when Redis fails. The default is [`OnFailure::Local`].
    #[must_use]
    pub fn on_failure(self, on_failure: OnFailure) -> Self {
        Self { on_failure, ..self }
    }

    /// Replaces the limits, for all clones on this node. What each key has used carries over,
    /// capped at the new capacity, to the limit of the same name or position.
    ///
    /// Redis holds usage and not settings, so make the same change on every node.
    pub fn set_limits(&self, limits: impl Into<Limits>) {
        *self.shared.limits.write() = limits.into();
        self.redis().link().wakeups.wake_all();
    }

    /// Frees the slot that was taken with [`Check::lease`], by any process.
    ///
    /// A holder that has not [detached](crate::Permit::detach) its permit on another node puts the
    /// lease back at its next renewal.
    pub fn release(&self, key: impl Into<Key>, lease_id: impl AsRef<str>) -> Release<'_> {
        Release::new(self, key.into(), lease_id.as_ref().into())
    }

    pub(super) fn redis(&self) -> &Redis {
        &self.shared.redis
    }

    pub(super) fn subject(&self, target: &Target) -> Subject {
        let limits = target.limits.clone().unwrap_or_else(|| self.shared.limits.read().clone());
        Subject { key: target.key.clone(), name: self.shared.names.state(&target.key), limits }
    }

    /// Hands `queue` the jobs that `query` needs, if any. It says whether the caller must send one.
    pub(super) fn prepare(
        &self,
        query: &Query,
        mut queue: impl FnMut(Job) -> bool,
    ) -> Reply<Decision> {
        let link = self.redis().link();
        let question =
            self.question(query, query.targets().map(|target| self.subject(target)).collect());
        for unit in query.cost.units() {
            let mut limits = question.subjects.iter().flat_map(|subject| subject.limits.prepared());
            if !limits.any(|limit| limit.unit() == Some(unit)) {
                self.shared.unknown_units.report(unit);
            }
        }
        if !question.subjects.iter().any(|subject| subject.limits.has_state()) {
            let mut none = vec![Cells::default(); question.subjects.len()];
            return Reply::ready(Ok(question.decide(&mut none, 0)));
        }
        let watch = query.waits.then(|| link.wakeups.watch(query.keys(), Hears::ThisNode));
        if let Some(mut refusal) = link.refusals.recall(&question, || link.time.local()) {
            refusal.details.watch = watch;
            return Reply::ready(Ok(refusal));
        }

        let mut send = |question| {
            let (job, pending) = link.job(Work::Decide(question));
            Pending { leads: queue(job), ..pending }
        };
        let pending: SmallVec<[Pending; 1]> =
            if link.endpoint.is_cluster() && question.subjects.len() > 1 {
                question
                    .subjects
                    .into_iter()
                    .map(|subject| send(self.question(query, [subject].into())))
                    .collect()
            } else {
                [send(question)].into()
            };
        let (store, mut query) = (self.clone(), query.clone());
        Reply::later(async move {
            match store.gather(pending).await {
                Ok(mut decision) => {
                    if let Some(watch) = watch {
                        decision.set_watch(watch);
                    }
                    Ok(decision)
                }
                Err(error) => {
                    for target in query.targets.iter_mut() {
                        target.limits.get_or_insert_with(|| store.shared.limits.read().clone());
                    }
                    let (link, name) = (store.redis().link(), &store.shared.name);
                    Box::pin(store.on_failure.decide(link, name, &query, error)).await
                }
            }
        })
    }

    fn fallback(&self) -> Option<MemoryStore> {
        self.redis().link().fallbacks.if_used(&self.shared.name)
    }

    fn question(&self, query: &Query, subjects: SmallVec<[Subject; 1]>) -> Question {
        let link = self.redis().link();
        let mut limits = subjects.iter().flat_map(|subject| subject.limits.prepared());
        let lease = limits.any(|limit| limit.holds_slots()).then(|| {
            let id = query.lease.clone().unwrap_or_else(|| link.leases.new_id());
            let slots =
                subjects.iter().filter(|_| !query.is_peek()).flat_map(|subject| subject.slots(&id));
            let tenures = slots.map(|slot| Tenure::new(link, slot)).collect();
            Lease { id, chosen: query.lease.is_some(), tenures }
        });
        let ticket = link.refusals.ticket(&subjects);
        Question { subjects, cost: query.cost.clone(), mode: query.mode, lease, ticket }
    }

    /// Joins the parts of a decision. If one refuses or fails, the others are dropped unclaimed,
    /// which gives back what they took.
    async fn gather(&self, parts: SmallVec<[Pending; 1]>) -> Result<Decision, StoreError> {
        let mut deliveries = SmallVec::<[_; 1]>::new();
        let (link, deadline) = (self.redis().link(), self.redis().link().deadline());
        for part in parts {
            if let Answer::Decided(delivery) = part.outcome(link, deadline).await? {
                deliveries.push(delivery);
            }
        }
        let allowed = deliveries.iter().all(|delivery| delivery.is_allowed());
        let decisions =
            deliveries.into_iter().filter_map(|delivery| match delivery.is_allowed() == allowed {
                true => delivery.claim(self.redis()),
                false => delivery.give_back(),
            });
        decisions
            .enumerate()
            .reduce(|(_, joint), (index, part)| (index, join(joint, part, index)))
            .map(|(_, joint)| joint)
            .ok_or_else(|| StoreError::new(StoreErrorKind::Unavailable, "Redis gave no decision"))
    }
}

/// Adds the decision on a query's `index`-th key to that on the keys before it.
fn join(mut joint: Decision, mut part: Decision, index: usize) -> Decision {
    let details = &mut *joint.details;
    details.allowed &= part.is_allowed();
    details.granted = details.granted.min(part.details.granted);
    details.permit = match (details.permit.take(), part.details.permit.take()) {
        (Some(one), Some(other)) => Some(Permit::new((one, other))),
        (one, other) => one.or(other),
    };
    for status in part.statuses() {
        details.add(LimitStatus { target: index, ..status.clone() });
    }
    joint
}

impl Check<'_, RedisStore> {
    /// Takes the slot under an id of your own. Taking the same id twice holds one slot.
    ///
    /// With [`Permit::detach`](crate::Permit::detach) and [`RedisStore::release`], one process can
    /// take a slot and another free it. Ids need Redis, so [`OnFailure::Local`] acts as `Deny`.
    pub fn lease(mut self, id: impl AsRef<str>) -> Self {
        self.query.lease = Some(id.as_ref().into());
        self
    }
}

impl Store for RedisStore {
    fn decide(&self, query: &Query) -> Reply<Decision> {
        self.prepare(query, |job| self.redis().link().enqueue([job]))
    }

    fn adjust(&self, adjustment: &Adjustment) -> Reply<()> {
        let subject = self.subject(&adjustment.target);
        let mut local = adjustment.clone();
        local.target.limits = Some(subject.limits.clone());
        if adjustment.degraded {
            return self.fallback().map_or(Reply::ready(Ok(())), |store| store.adjust(&local));
        }
        let pending =
            self.redis().link().call(Work::Adjust { subject, adjustment: adjustment.clone() });
        let store = self.clone();
        Reply::later(async move {
            let link = store.redis().link();
            let error = match pending.outcome(link, link.deadline()).await {
                Ok(_) => return Ok(()),
                Err(error) => error,
            };
            // A later refund of this goes to Redis, which never saw it.
            local.applied_at = None;
            match (store.on_failure, &local.change) {
                // That charge is in Redis; crediting it here would free someone else's.
                (OnFailure::Deny, _) | (_, Change::Undo { .. }) => Err(error),
                (OnFailure::Allow, _) => Ok(()),
                (OnFailure::Local, _) => {
                    failure::local_store(link, &store.shared.name).adjust(&local).await
                }
            }
        })
    }

    fn forget(&self, key: &Key) -> Reply<()> {
        drop(self.fallback().map(|store| store.forget(key)));
        let pending = self
            .redis()
            .link()
            .call(Work::Forget { key: key.clone(), name: self.shared.names.state(key) });
        let redis = self.redis().clone();
        Reply::later(async move {
            pending.outcome(redis.link(), redis.link().deadline()).await.map(drop)
        })
    }

    fn forget_all(&self) -> Reply<()> {
        drop(self.fallback().map(|store| store.forget_all()));
        let (redis, pattern) = (self.redis().clone(), self.shared.names.pattern());
        Reply::later(async move {
            let link = redis.link();
            // Through the queue first, so that there is a connection and earlier checks have run.
            link.call(Work::Probe(format::own_key(&link.settings.prefix, "probe")))
                .outcome(link, link.deadline())
                .await?;
            let connection = link.connection.lock().clone();
            let mut connection = connection.ok_or_else(|| {
                StoreError::new(StoreErrorKind::Unavailable, "the Redis connection was lost")
            })?;
            let result = connection.delete_matching(&pattern).await;
            link.wakeups.wake_all();
            link.refusals.forget_all();
            result.map_err(|error| unavailable(&error))
        })
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("name", &self.shared.name)
            .field("limits", &*self.shared.limits.read())
            .field("on_failure", &self.on_failure)
            .finish_non_exhaustive()
    }
}
