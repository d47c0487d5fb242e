//! The store for one process.

mod builder;
mod entry;
mod eviction;
mod id;
mod janitor;
mod shard;
mod slots;
mod table;
mod transaction;

use std::{fmt, slice, sync::Arc};

pub use builder::MemoryStoreBuilder;
use table::Table;
use transaction::Transaction;

use super::{
    Adjustment, Decision, LimitStatus, Limits, Query, Reply, Store,
    ledger::{self, Accounts},
    wakeups::Hears,
};
use crate::key::Key;

/// Keeps state in this process. Clones share it.
///
/// Idle keys go by themselves, and no more than [`max_keys`](MemoryStoreBuilder::max_keys) are
/// kept. It needs no async runtime.
///
/// ```
/// use tower_quota::{Limit, MemoryStore};
///
/// let store = MemoryStore::new([Limit::per_second(10), Limit::per_day(10_000).named("daily")]);
/// ```
#[derive(Clone)]
pub struct MemoryStore(Arc<Table>);

impl MemoryStore {
    /// A store with one limit, or several that pass or fail together.
    pub fn new(limits: impl Into<Limits>) -> Self {
        Self::builder(limits).build()
    }

    /// A store with another size or clock.
    pub fn builder(limits: impl Into<Limits>) -> MemoryStoreBuilder {
        MemoryStoreBuilder::new(limits.into())
    }

    /// Replaces the limits, for all clones. What each key has used carries over, capped at the new
    /// capacity, to the limit of the same name or position.
    pub fn set_limits(&self, limits: impl Into<Limits>) {
        self.0.set_limits(&limits.into());
    }

    /// How many keys have state now.
    pub fn tracked_keys(&self) -> usize {
        self.0.key_count.get()
    }
}

impl Store for MemoryStore {
    fn decide(&self, query: &Query) -> Reply<Decision> {
        let table = &self.0;
        let mut decision = Decision::unlimited();
        if query.waits {
            decision.watch = Some(table.wakeups.watch(query.keys(), Hears::All));
        }

        let context = table.context();
        {
            let mut transaction = Transaction::new();
            transaction.open(table, &query.targets, query.is_peek());
            ledger::decide(&mut transaction, &query.cost, query.mode, context.now, &mut decision);
            if !query.is_peek()
                && let Err(full) = transaction.commit(Some(!decision.is_allowed()), context)
            {
                return Reply::ready(Err(full));
            }
        }

        let is_charged = decision.is_allowed() && !query.is_peek();
        if is_charged && decision.statuses.iter().any(LimitStatus::is_slots) {
            decision.permit = Some(slots::permit(table, query, &decision));
        }
        for unit in query.cost.units() {
            if !decision.statuses.iter().any(|status| status.unit() == Some(unit)) {
                table.unknown_units.report(unit);
            }
        }
        Reply::ready(Ok(decision))
    }

    fn adjust(&self, adjustment: &Adjustment) -> Reply<()> {
        let table = &self.0;
        let context = table.context();
        let mut transaction = Transaction::new();
        transaction.open(table, slice::from_ref(&adjustment.target), false);
        if let Some(account) = transaction.account(0) {
            ledger::adjust(account, adjustment, context.now);
        }
        let result = transaction.commit(None, context);
        drop(transaction);

        if result.is_ok() {
            adjustment.note_time(context.now);
            table.wakeups.wake(&adjustment.target.key);
        }
        Reply::ready(result)
    }

    fn forget(&self, key: &Key) -> Reply<()> {
        self.0.reset(key);
        Reply::ready(Ok(()))
    }

    fn forget_all(&self) -> Reply<()> {
        self.0.reset_all();
        Reply::ready(Ok(()))
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore")
            .field("limits", &self.0.limits())
            .field("tracked_keys", &self.tracked_keys())
            .finish_non_exhaustive()
    }
}
