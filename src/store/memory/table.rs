//! Finds a key's shard and applies operations under its lock.

use std::{
    hash::{BuildHasher, Hasher},
    sync::Arc,
};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{
    digest::Digester,
    entry::{Entry, Id},
    shard::{Census, Context, Shard},
    slots::HeldSlots,
    transaction::Loan,
};
use crate::{
    algorithm::{Algorithm, Meter, State},
    key::Key,
    store::{
        Adjustment, Decision, Limits, Query, StoreError,
        clock::Clock,
        decision::Pass,
        ledger::{self, Account},
        query::Mode,
        wakeups::Wakeups,
    },
};

/// A full shard then fills three quarters of its 16,384 buckets, and is quick to resize or rank.
const KEYS_PER_SHARD: usize = 12_500;

pub(super) struct Table {
    shards: Box<[Padded]>,
    hasher: ahash::RandomState,
    digester: Digester,
    clock: Clock,
    pub wakeups: Arc<Wakeups>,
    pub census: Box<Census>,
}

/// Keeps neighbouring locks out of each other's cache lines.
#[repr(align(128))]
struct Padded(Mutex<Shard>);

/// Where a key lives.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub id: Id,
    pub hash: u64,
    pub shard: usize,
}

impl Table {
    pub(super) fn new(limits: &Limits, max_keys: usize, clock: Clock) -> Self {
        let count = max_keys.div_ceil(KEYS_PER_SHARD).max((max_keys / 512).min(20)).min(2_560);
        let random = || {
            let mut hasher = std::hash::RandomState::new().build_hasher();
            hasher.write_u8(0);
            hasher.finish()
        };
        Self {
            shards: (0..count).map(|_| Padded(Mutex::new(Shard::new(limits.clone())))).collect(),
            hasher: ahash::RandomState::with_seeds(random(), random(), random(), random()),
            digester: Digester::new(random),
            clock,
            wakeups: Wakeups::new(),
            census: Box::new(Census::new(max_keys, count)),
        }
    }

    pub(super) fn limits(&self) -> Limits {
        self.shards[0].0.lock().limits.clone()
    }

    pub(super) fn set_limits(&self, limits: &Limits) {
        // The first lock is held throughout, so that two changes cannot interleave.
        let mut first = self.lock(0);
        first.limits = limits.clone();
        self.shards[1..].iter().for_each(|shard| shard.0.lock().limits = limits.clone());
        drop(first);
        self.wakeups.wake_all();
    }

    /// The common case: a known key with room under a single plain limit.
    #[inline(always)]
    pub(super) fn try_plain(&self, query: &Query) -> Option<Pass> {
        if query.ask.mode != Mode::Take || query.ask.explain.get() || !query.others.is_empty() {
            return None;
        }
        // In this order, the hash is worked out while the clock is being read.
        let (place, now) = (self.place(&query.first.key), self.clock.now());
        let mut lock = self.lock(place.shard);
        let Shard { entries, limits, .. } = &mut *lock;
        let [rule] = query.first.limits.as_ref().unwrap_or(limits).rules() else { return None };
        let entry = entries.find_mut(place.hash, |entry| entry.id() == place.id)?;
        let cost = query.ask.cost;
        // Written out for each, so that each is compiled for its own arithmetic.
        match rule.algorithm? {
            Algorithm::Gcra(meter) => {
                Some(pass(meter, entry.try_charge(rule, &meter, cost, now)?, lock, cost, now))
            }
            Algorithm::TokenBucket(meter) => {
                Some(pass(meter, entry.try_charge(rule, &meter, cost, now)?, lock, cost, now))
            }
            Algorithm::FixedWindow(meter) => {
                Some(pass(meter, entry.try_charge(rule, &meter, cost, now)?, lock, cost, now))
            }
            Algorithm::SlidingWindow(_) | Algorithm::Slots(_) => None,
        }
    }

    #[inline(never)]
    pub(super) fn decide(self: &Arc<Self>, query: &Query) -> Result<Decision, StoreError> {
        let ticket = self.wakeups.ticket();
        let mut held = HeldSlots::default();
        let mut decision = self.transact(query, |loans, now| {
            let mut accounts: SmallVec<[_; 2]> = loans
                .iter_mut()
                .map(|loan| Account { cells: &mut loan.cells, rules: loan.limits.rules() })
                .collect();
            let decision = ledger::decide(&mut accounts, query.ask, now);
            drop(accounts);
            for (loan, target) in loans.iter_mut().zip(query.targets()) {
                loan.was_refused = Some(!decision.is_allowed());
                if decision.is_allowed() && !query.is_peek() {
                    held.add(&target.key, &loan.limits);
                }
            }
            decision
        })?;
        decision.permit = held.into_permit(self);
        if let (false, Some(details)) = (decision.is_allowed(), decision.details_mut()) {
            details.watch =
                Some(self.wakeups.watch(query.targets().map(|target| &target.key), ticket, true));
        }
        Ok(decision)
    }

    pub(super) fn adjust(&self, adjustment: &Adjustment) -> Result<(), StoreError> {
        let query = Query::of(adjustment.target.clone());
        self.transact(&query, |loans, now| {
            for Loan { cells, limits, .. } in loans {
                ledger::adjust(
                    Account { cells, rules: limits.rules() },
                    adjustment.amount,
                    &adjustment.change,
                    now,
                );
            }
            now
        })
        .map(|now| adjustment.note_time(now))?;
        self.wakeups.wake(&adjustment.target.key);
        Ok(())
    }

    pub(super) fn forget(&self, key: &Key) {
        let place = self.place(key);
        if let Ok(mut found) =
            self.lock(place.shard).entries.find_entry(place.hash, |entry| entry.id() == place.id)
            && !keep_only_slots(found.get_mut())
        {
            found.remove();
            Shard::unreserve(&self.census);
        }
        self.wakeups.wake(key);
    }

    pub(super) fn forget_all(&self) {
        self.shards.iter().for_each(|shard| shard.0.lock().retain(self.context(), keep_only_slots));
        self.wakeups.wake_all();
    }

    /// Drops the idle keys of every `of`-th shard, starting at `part`.
    pub(super) fn sweep(&self, part: usize, of: usize) {
        self.shards
            .iter()
            .skip(part)
            .step_by(of)
            .for_each(|shard| shard.0.lock().sweep(self.context()));
    }

    #[inline(always)]
    pub(super) fn place(&self, key: &Key) -> Place {
        let id = match key.as_short() {
            Some(words) => Id(words),
            None => self.digester.digest(key),
        };
        let hash = self.hasher.hash_one(id);
        // hashbrown uses the lowest and highest bits, so the shard comes from the middle ones.
        let shard = (((hash >> 24) & 0xffff_ffff) * self.shards.len() as u64) >> 32;
        Place { id, hash, shard: shard as usize }
    }

    #[inline(always)]
    pub(super) fn lock(&self, shard: usize) -> MutexGuard<'_, Shard> {
        self.shards[shard].0.lock()
    }

    pub(super) fn context(&self) -> Context<'_> {
        Context { hasher: &self.hasher, census: &self.census, now: self.clock.now() }
    }
}

/// Works out the figures after unlocking, since their divisions are the slowest step.
#[inline(always)]
fn pass(meter: impl Meter, state: State, lock: MutexGuard<'_, Shard>, cost: u64, now: u64) -> Pass {
    drop(lock);
    let (capacity, remaining) = (meter.capacity(), meter.available(&state).unwrap_or(0));
    Pass { capacity, remaining, reset: meter.wait_for(&state, capacity, now), cost }
}

/// Whether anything is left.
fn keep_only_slots(entry: &mut Entry) -> bool {
    entry.cells_mut().is_some_and(|cells| {
        cells.retain_mut(|cell| {
            cell.blocked_until = 0;
            cell.rule.is_slots() && cell.state.used > 0
        });
        !cells.is_empty()
    })
}
