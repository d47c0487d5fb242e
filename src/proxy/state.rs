//! What every part of a running proxy shares.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use parking_lot::RwLock;
use tokio::task::JoinHandle;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    builder::Settings,
    caps::{self, CapTable, UNCAPPED},
    gate::{self, Limited},
    hop::Via,
    pool::Pool,
};
use crate::{AnyStore, Limit, MemoryStore, OnFailure, Redis, RedisStore, StoreError, StoreExt};

pub(super) struct State {
    pub address: SocketAddr,
    pub redis: Option<Redis>,
    pub via: Via,
    pub pool: Pool,
    pub counters: Arc<Counters>,
    pub tasks: TaskTracker,
    /// Cancelled to stop taking new work.
    pub draining: CancellationToken,
    /// Cancelled to end every task.
    pub stopping: CancellationToken,
    stores: Stores,
    rules: RwLock<Arc<Rules>>,
}

/// One set of counts, with different answers for when Redis fails.
struct Stores {
    enforcing: AnyStore,
    counting: AnyStore,
    reporting: AnyStore,
}

/// The settings of one moment. A request keeps those that it arrived under.
pub(super) struct Rules {
    pub settings: Settings,
    pub caps: CapTable,
    pub enforcing: Limited,
    pub counting: Limited,
    retired: AtomicBool,
}

#[derive(Default)]
pub(super) struct Counters {
    pub requests: AtomicU64,
    pub refused: AtomicU64,
    pub failed: AtomicU64,
    pub connections: AtomicU64,
    pub sent: AtomicU64,
    pub received: AtomicU64,
}

impl Rules {
    fn new(settings: Settings, stores: &Stores, counters: &Arc<Counters>) -> Self {
        let limited = |store: &AnyStore| gate::limited(&settings, store.clone(), counters.clone());
        let (enforcing, counting) = (limited(&stores.enforcing), limited(&stores.counting));
        Self {
            caps: CapTable::new(&settings.caps),
            settings,
            enforcing,
            counting,
            retired: AtomicBool::new(false),
        }
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retired.load(SeqCst)
    }
}

impl State {
    pub(super) fn new(
        address: SocketAddr,
        redis: Option<Redis>,
        on_failure: OnFailure,
        settings: Settings,
    ) -> Arc<Self> {
        let [enforcing, counting, reporting] = match &redis {
            Some(redis) => {
                let store = RedisStore::new(redis, "proxy", Limit::unlimited());
                [on_failure, OnFailure::Allow, OnFailure::Deny]
                    .map(|policy| AnyStore::new(store.clone().on_failure(policy)))
            }
            None => std::array::repeat(AnyStore::new(MemoryStore::new(Limit::unlimited()))),
        };
        let (stores, counters) = (Stores { enforcing, counting, reporting }, Arc::default());
        Arc::new(Self {
            address,
            redis,
            via: Via::new(),
            pool: Pool::default(),
            tasks: TaskTracker::new(),
            draining: CancellationToken::new(),
            stopping: CancellationToken::new(),
            rules: RwLock::new(Arc::new(Rules::new(settings, &stores, &counters))),
            counters,
            stores,
        })
    }

    pub(super) fn rules(&self) -> Arc<Rules> {
        self.rules.read().clone()
    }

    pub(super) fn change(&self, edit: impl FnOnce(&mut Settings)) {
        let mut current = self.rules.write();
        let mut settings = current.settings.clone();
        edit(&mut settings);
        let mut rules = Rules::new(settings, &self.stores, &self.counters);
        // The layer holds the queue, whose order should survive a change of caps.
        if (rules.settings.queue, rules.settings.reject_status)
            == (current.settings.queue, current.settings.reject_status)
        {
            rules.enforcing = current.enforcing.clone();
        }
        current.retired.store(true, SeqCst);
        *current = Arc::new(rules);
        drop(current);
        self.pool.clear();
    }

    pub(super) fn drain(&self) {
        self.draining.cancel();
        self.rules().retired.store(true, SeqCst);
        self.pool.clear();
        self.tasks.close();
    }

    /// Slots held under `key`, on every node.
    pub(super) async fn active(&self, key: &str) -> Result<u64, StoreError> {
        let free = self.stores.reporting.peek(key).limit(caps::slots(UNCAPPED)).await?.remaining();
        Ok(UNCAPPED.saturating_sub(free))
    }

    /// Runs a task that a graceful stop waits for, and that its deadline ends.
    pub(super) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        // A token of its own, so that tasks do not contend for one lock at every poll. Boxed,
        // because each wrapper would otherwise hold its own copy of the future.
        self.tasks.spawn(self.stopping.child_token().run_until_cancelled_owned(Box::pin(task)))
    }
}
