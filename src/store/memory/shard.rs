//! The part of the table under one lock, and its share of the bound on keys.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashbrown::HashTable;

use super::{
    entry::{Entry, Id},
    eviction,
};
use crate::{
    limit::SECOND,
    store::{Limits, StoreError, StoreErrorKind, ledger::Cell},
};

/// An idle key stays this long, so that a steady client is not dropped between its requests.
const IDLE_GRACE: u64 = 5 * SECOND;
/// After a search for room finds none, new keys are turned away this long without another.
const SEARCH_PAUSE: u64 = SECOND / 10;

/// Counts the keys of all shards against `max_keys`.
pub(super) struct Census {
    len: AtomicUsize,
    max_keys: usize,
    /// Far above what chance puts in one shard. It keeps shards even while keys come and go.
    max_per_shard: usize,
}

impl Census {
    pub(super) fn new(max_keys: usize, shards: usize) -> Self {
        let share = max_keys.div_ceil(shards);
        Self {
            len: AtomicUsize::new(0),
            max_keys,
            max_per_shard: share.saturating_add(7 * share.isqrt()),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    fn try_add(&self) -> bool {
        self.len
            .fetch_update(Relaxed, Relaxed, |len| (len < self.max_keys).then_some(len + 1))
            .is_ok()
    }
}

pub(super) struct Shard {
    pub entries: HashTable<Entry>,
    /// Each shard has the store's limits, so that reading them costs nothing beyond the lock.
    pub limits: Limits,
    pub spare: Vec<Cell>,
    pub no_room_until: u64,
}

/// What a shard needs of its table.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub hasher: &'a ahash::RandomState,
    pub census: &'a Census,
    pub now: u64,
}

impl Shard {
    pub(super) fn new(limits: Limits) -> Self {
        Self { entries: HashTable::new(), limits, spare: Vec::new(), no_room_until: 0 }
    }

    #[inline]
    pub(super) fn find(&mut self, hash: u64, id: Id) -> Option<&mut Entry> {
        self.entries.find_mut(hash, |entry| entry.id() == id)
    }

    /// Counts one more key, evicting others if it must. The caller then inserts or gives it up.
    pub(super) fn reserve(&mut self, context: Context<'_>) -> Result<(), StoreError> {
        if self.entries.len() == self.entries.capacity() {
            self.sweep(context);
        }
        if self.entries.len() >= context.census.max_per_shard {
            self.evict(context);
        }
        // Another shard can take the room that an eviction made, so try until none is made.
        while !context.census.try_add() {
            if !self.evict(context) {
                return Err(StoreError::new(
                    StoreErrorKind::Full,
                    "the memory store is full of keys that are limited or hold slots: raise `max_keys`",
                ));
            }
        }
        Ok(())
    }

    pub(super) fn unreserve(census: &Census) {
        census.len.fetch_sub(1, Relaxed);
    }

    pub(super) fn insert(&mut self, hash: u64, entry: Entry, context: Context<'_>) {
        if self.entries.len() == self.entries.capacity() {
            // Left alone, hashbrown would double a table that is merely clogged with tombstones.
            let wanted = self.entries.len() + self.entries.len() / 32 + 1;
            let mut resized = HashTable::with_capacity(wanted);
            for entry in self.entries.drain() {
                resized.insert_unique(context.hasher.hash_one(entry.id()), entry, rehash(context));
            }
            self.entries = resized;
        }
        self.entries.insert_unique(hash, entry, rehash(context));
    }

    /// Drops idle keys and returns the memory of a table that is mostly empty.
    pub(super) fn sweep(&mut self, context: Context<'_>) {
        self.retain(context, |entry| entry.idle_at().saturating_add(IDLE_GRACE) > context.now);
    }

    pub(super) fn retain(&mut self, context: Context<'_>, keep: impl FnMut(&mut Entry) -> bool) {
        let before = self.entries.len();
        self.entries.retain(keep);
        context.census.len.fetch_sub(before - self.entries.len(), Relaxed);
        if self.entries.len() * 4 < self.entries.capacity() {
            self.entries.shrink_to(self.entries.len() * 2, rehash(context));
        }
    }

    /// Whether any key was dropped.
    fn evict(&mut self, context: Context<'_>) -> bool {
        if context.now < self.no_room_until {
            return false;
        }
        let mut losses: Vec<_> =
            self.entries.iter().map(|entry| eviction::loss(entry, context.now)).collect();
        eviction::protect_old_and_new(&mut losses);
        let (mut drops, mut in_order) = (eviction::choose(&losses), losses.iter());
        self.retain(context, |_| !in_order.next().is_some_and(|&loss| drops(loss)));
        let made_room = self.entries.len() < losses.len();
        if !made_room {
            self.no_room_until = context.now + SEARCH_PAUSE;
        }
        made_room
    }
}

fn rehash(context: Context<'_>) -> impl Fn(&Entry) -> u64 {
    move |entry| context.hasher.hash_one(entry.id())
}
