//! The part of the table under one lock, and its share of the bound on keys.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashbrown::HashTable;

use super::{
    entry::Entry,
    eviction,
    id::{Id, IdHasher},
};
use crate::{
    limit::SECOND,
    store::{Limits, StoreError, StoreErrorKind},
};

/// An idle key stays this long, so that a steady client is not dropped between its requests.
const IDLE_GRACE: u64 = 5 * SECOND;
/// After a search for room finds none, new keys are turned away this long without another.
const SEARCH_PAUSE: u64 = SECOND / 10;

/// Counts the keys of all shards against `max_keys`.
#[repr(align(128))] // New keys write to it, so it shares no cache line with what all checks read.
pub(super) struct KeyCount {
    keys: AtomicUsize,
    max_keys: usize,
    /// Far above what chance puts in one shard. It keeps shards even while keys come and go.
    max_per_shard: usize,
}

impl KeyCount {
    pub(super) fn new(max_keys: usize, shards: usize) -> Self {
        let share = max_keys.div_ceil(shards);
        Self {
            keys: AtomicUsize::new(0),
            max_keys,
            max_per_shard: share.saturating_add(7 * share.isqrt()),
        }
    }

    pub(super) fn get(&self) -> usize {
        self.keys.load(Relaxed)
    }

    pub(super) fn subtract(&self, keys: usize) {
        self.keys.fetch_sub(keys, Relaxed);
    }

    fn try_add(&self) -> bool {
        let one_more = |keys: usize| (keys < self.max_keys).then_some(keys + 1);
        self.keys.fetch_update(Relaxed, Relaxed, one_more).is_ok()
    }
}

/// Where a key lives.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub id: Id,
    pub hash: u64,
    pub shard: usize,
}

pub(super) struct Shard {
    pub entries: HashTable<Entry>,
    /// Each shard has the store's limits, so that reading them costs nothing beyond the lock.
    pub limits: Limits,
    pub no_room_until: u64,
}

/// What a shard needs of its table.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub hasher: &'a IdHasher,
    pub key_count: &'a KeyCount,
    pub now: u64,
}

impl Context<'_> {
    fn hash(&self, entry: &Entry) -> u64 {
        self.hasher.hash(entry.id())
    }
}

impl Shard {
    pub(super) fn new(limits: &Limits) -> Self {
        Self { entries: HashTable::new(), limits: limits.clone(), no_room_until: 0 }
    }

    /// The key's bucket in `entries`, which holds until the next insertion or removal.
    #[inline]
    pub(super) fn bucket_of(&self, place: &Place) -> Option<usize> {
        self.entries.find_bucket_index(place.hash, |entry| entry.id() == place.id)
    }

    pub(super) fn set_limits(&mut self, limits: &Limits) {
        let inline_entries_fit = match (self.limits.prepared(), limits.prepared()) {
            ([old], [new]) => old.keeps_state_like(new),
            _ => false,
        };
        if !inline_entries_fit {
            self.entries.iter_mut().for_each(|entry| entry.move_to_heap(&self.limits));
        }
        self.limits = limits.clone();
    }

    /// Counts one more key, evicting others if it must. The caller then inserts or gives it up.
    pub(super) fn reserve(&mut self, context: Context<'_>) -> Result<(), StoreError> {
        if self.entries.len() == self.entries.capacity() {
            self.sweep(context);
        }
        if self.entries.len() >= context.key_count.max_per_shard {
            self.evict(context);
        }
        // Another shard can take the room that an eviction made, so try until none is made.
        while !context.key_count.try_add() {
            if !self.evict(context) {
                return Err(StoreError::new(
                    StoreErrorKind::Full,
                    "the memory store is full of keys that are limited or hold slots: raise `max_keys`",
                ));
            }
        }
        Ok(())
    }

    pub(super) fn insert(&mut self, hash: u64, entry: Entry, context: Context<'_>) {
        if self.entries.len() == self.entries.capacity() {
            // Left alone, hashbrown would double a table that is merely clogged with tombstones.
            let wanted = self.entries.len() + self.entries.len() / 32 + 1;
            let mut resized = HashTable::with_capacity(wanted);
            for entry in self.entries.drain() {
                resized.insert_unique(context.hash(&entry), entry, |entry| context.hash(entry));
            }
            self.entries = resized;
        }
        self.entries.insert_unique(hash, entry, |entry| context.hash(entry));
    }

    /// Forgets one key's usage and blocks.
    pub(super) fn reset(&mut self, place: &Place, context: Context<'_>) {
        let found = self.entries.find_entry(place.hash, |entry| entry.id() == place.id);
        let Ok(mut found) = found else { return };
        found.get_mut().reset(&self.limits);
        if found.get().is_empty() {
            found.remove();
            context.key_count.subtract(1);
        }
    }

    pub(super) fn reset_all(&mut self, context: Context<'_>) {
        self.retain(context, |entry, own| {
            entry.reset(own);
            !entry.is_empty()
        });
    }

    /// Drops idle keys.
    pub(super) fn sweep(&mut self, context: Context<'_>) {
        self.retain(context, |entry, own| {
            entry.states(own).any(|(algorithm, state)| {
                algorithm.idle_at(state).saturating_add(IDLE_GRACE) > context.now
            })
        });
    }

    /// Whether any key was dropped.
    fn evict(&mut self, context: Context<'_>) -> bool {
        if context.now < self.no_room_until {
            return false;
        }
        let before = self.entries.len();
        eviction::evict(&mut self.entries, &self.limits, context.now);
        self.note_removals(before, context);
        let made_room = self.entries.len() < before;
        if !made_room {
            self.no_room_until = context.now + SEARCH_PAUSE;
        }
        made_room
    }

    fn retain(&mut self, context: Context<'_>, mut keep: impl FnMut(&mut Entry, &Limits) -> bool) {
        let before = self.entries.len();
        self.entries.retain(|entry| keep(entry, &self.limits));
        self.note_removals(before, context);
    }

    /// Counts what has gone since there were `before` keys, and shrinks a table that is mostly empty.
    fn note_removals(&mut self, before: usize, context: Context<'_>) {
        context.key_count.subtract(before - self.entries.len());
        if self.entries.len() * 4 < self.entries.capacity() {
            self.entries.shrink_to(self.entries.len() * 2, |entry| context.hash(entry));
        }
    }
}
