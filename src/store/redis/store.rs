use std::{fmt, sync::Arc, time::Duration};

use parking_lot::RwLock;

use super::{
    dispatch::{Dispatcher, Job},
    fallback::OnFailure,
    handle::Redis,
    inquiry::{self, Inquiry},
    script::{self, Operation, StoredKey, format::Names},
};
use crate::{
    key::Key,
    store::{
        Adjustment, Check, Decision, Limits, MemoryStore, Query, Reply, Store, StoreError, Target,
        cost::UnknownUnits, ledger::Cells, lines::Lines, query::Change, wakeups::Hears,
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
    lines: Arc<Lines<u64>>,
}

impl RedisStore {
    /// Stores with the same `name` share their state, on this node and on others.
    pub fn new(redis: &Redis, name: impl Into<String>, limits: impl Into<Limits>) -> Self {
        let name = name.into();
        let shared = Shared {
            redis: redis.clone(),
            names: Names::new(&redis.dispatcher().settings.prefix, &name, redis.hashing()),
            name,
            limits: RwLock::new(limits.into()),
            unknown_units: UnknownUnits::default(),
            lines: Lines::unbounded(),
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
        self.dispatcher().wakeups.wake_all();
    }

    pub(super) fn redis(&self) -> &Redis {
        &self.shared.redis
    }

    pub(super) fn stored_key(&self, target: &Target) -> StoredKey {
        let limits = target.limits.clone().unwrap_or_else(|| self.shared.limits.read().clone());
        StoredKey { key: target.key.clone(), name: self.shared.names.state(&target.key), limits }
    }

    /// Hands `submit` the jobs that `query` needs, if any.
    pub(super) fn prepare(&self, query: &Query, submit: impl FnMut(Job)) -> Reply<Decision> {
        let keys = query.targets().map(|target| self.stored_key(target)).collect();
        let check = inquiry::check_of(self.redis(), query, keys);
        self.report_unknown_units(&check);
        if !check.keys.iter().any(|key| key.limits.has_state()) {
            let mut no_cells = vec![Cells::default(); check.keys.len()];
            return Reply::ready(Ok(check.decide(&mut no_cells, 0)));
        }
        let dispatcher = self.dispatcher();
        let watch = query
            .waits
            .then(|| dispatcher.wakeups.watch(query.keys(), Hears::ThisNode, &self.shared.lines));
        if let Some(mut refusal) = dispatcher.recall(&check) {
            refusal.details.watch = watch;
            return Reply::ready(Ok(refusal));
        }

        let inquiry = Inquiry::start(self.redis(), query, check, submit);
        let deadline = inquiry.deadline;
        let store = self.clone();
        let query = query.clone();
        Reply::later(async move {
            let mut decision = match inquiry.decision(store.redis(), &query).await {
                Ok(decision) => decision,
                Err(error) => {
                    store.dispatcher().note_failure(&error, deadline);
                    // Boxed, so that every check's future does not have room for this.
                    return Box::pin(store.decide_without_redis(query, error)).await;
                }
            };
            if let Some(watch) = watch {
                decision.set_watch(watch);
            }
            Ok(decision)
        })
    }

    async fn decide_without_redis(
        &self,
        mut query: Query,
        error: StoreError,
    ) -> Result<Decision, StoreError> {
        for target in query.targets.iter_mut() {
            target.limits.get_or_insert_with(|| self.shared.limits.read().clone());
        }
        self.redis().fallbacks().decide(&self.shared.name, self.on_failure, &query, error).await
    }

    async fn adjust_without_redis(
        &self,
        mut adjustment: Adjustment,
        error: StoreError,
    ) -> Result<(), StoreError> {
        // A later refund of this goes to Redis, which never saw it.
        adjustment.applied_at = None;
        match (self.on_failure, &adjustment.change) {
            // That charge is in Redis; crediting it here would free someone else's.
            (OnFailure::Deny, _) | (_, Change::Undo { .. }) => Err(error),
            (OnFailure::Allow, _) => Ok(()),
            (OnFailure::Local, _) => {
                self.redis().fallbacks().get(&self.shared.name).adjust(&adjustment).await
            }
        }
    }

    /// Sends `operation` whether or not the answer is awaited.
    fn send(&self, operation: Operation) -> impl Future<Output = Result<(), StoreError>> + use<> {
        let (job, pending) = self.dispatcher().job(operation);
        self.dispatcher().submit([job]);
        let deadline = self.dispatcher().deadline();
        async move { pending.outcome(deadline).await.map(drop) }
    }

    fn report_unknown_units(&self, check: &script::Check) {
        for unit in check.cost.units() {
            let mut limits = check.keys.iter().flat_map(|key| key.limits.prepared());
            if !limits.any(|limit| limit.unit() == Some(unit)) {
                self.shared.unknown_units.report(unit);
            }
        }
    }

    fn dispatcher(&self) -> &Dispatcher {
        self.redis().dispatcher()
    }

    fn fallback(&self) -> Option<MemoryStore> {
        self.redis().fallbacks().if_used(&self.shared.name)
    }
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
        self.prepare(query, |job| self.dispatcher().submit([job]))
    }

    fn adjust(&self, adjustment: &Adjustment) -> Reply<()> {
        let key = self.stored_key(&adjustment.target);
        let mut local = adjustment.clone();
        local.target.limits = Some(key.limits.clone());
        if adjustment.degraded {
            return self.fallback().map_or(Reply::ready(Ok(())), |store| store.adjust(&local));
        }
        let sent = self.send(Operation::Adjust { key, adjustment: adjustment.clone() });
        let store = self.clone();
        Reply::later(async move {
            match sent.await {
                Ok(()) => Ok(()),
                Err(error) => store.adjust_without_redis(local, error).await,
            }
        })
    }

    fn refuse_for(&self, key: &Key, duration: Duration) -> Reply<()> {
        drop(self.fallback().map(|store| store.refuse_for(key, duration)));
        let adjustment = Adjustment::block(key, duration);
        Reply::later(
            self.send(Operation::Adjust { key: self.stored_key(&adjustment.target), adjustment }),
        )
    }

    fn forget(&self, key: &Key) -> Reply<()> {
        drop(self.fallback().map(|store| store.forget(key)));
        let name = self.shared.names.state(key);
        Reply::later(self.send(Operation::Forget { key: key.clone(), name }))
    }

    fn forget_all(&self) -> Reply<()> {
        drop(self.fallback().map(|store| store.forget_all()));
        let redis = self.redis().clone();
        let pattern = self.shared.names.pattern();
        Reply::later(async move { redis.dispatcher().clear(pattern).await })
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
