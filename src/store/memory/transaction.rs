//! Locks several keys, and lends their entries to the ledger as one step.

use arrayvec::ArrayVec;
use parking_lot::MutexGuard;

use super::{
    entry::Entry,
    shard::{Context, Place, Shard},
    table::Table,
};
use crate::store::{
    Limits, StoreError, Target,
    ledger::{Account, Accounts},
    limits::MAX_TARGETS,
};

/// Holds the locks of its keys until it is dropped.
pub(super) struct Transaction<'a> {
    locks: ArrayVec<MutexGuard<'a, Shard>, MAX_TARGETS>,
    keys: ArrayVec<OpenKey<'a>, MAX_TARGETS>,
    /// One for each key, or none. A peek works on copies. So does a check with a new key, since
    /// the store may have no room for that one, and then nothing must change.
    copies: ArrayVec<Entry, MAX_TARGETS>,
}

struct OpenKey<'a> {
    place: Place,
    /// The limits that the call brought for this key.
    brought: Option<&'a Limits>,
    /// Which of the locks covers the key.
    lock: usize,
    /// `None` for a new key.
    bucket: Option<usize>,
}

impl<'a> Transaction<'a> {
    /// Empty, so that it can be filled where it stands and is never moved.
    #[inline]
    pub(super) fn new() -> Self {
        Self { locks: ArrayVec::new(), keys: ArrayVec::new(), copies: ArrayVec::new() }
    }

    /// Locks and finds the keys.
    #[inline]
    pub(super) fn open(&mut self, table: &'a Table, targets: &'a [Target], is_peek: bool) {
        for target in targets.iter().take(MAX_TARGETS) {
            let place = table.place(&target.key);
            self.keys.push(OpenKey { place, brought: target.limits(), lock: 0, bucket: None });
        }

        // Lowest shard first, so that two joint checks cannot deadlock.
        let mut shards: ArrayVec<usize, MAX_TARGETS> =
            self.keys.iter().map(|key| key.place.shard).collect();
        shards.sort_unstable();
        for repeats in shards.chunk_by(usize::eq) {
            self.lock(table, repeats[0]);
        }
        // With no lock taken in between, the entries come from memory side by side.
        for key in &mut self.keys {
            key.bucket = self.locks[key.lock].bucket_of(&key.place);
        }

        let has_new_key = self.keys.iter().any(|key| key.bucket.is_none());
        if is_peek || has_new_key {
            self.copy_entries();
        }
    }

    /// Locks `shard`, for the keys that belong to it.
    #[inline]
    fn lock(&mut self, table: &'a Table, shard: usize) {
        for key in self.keys.iter_mut().filter(|key| key.place.shard == shard) {
            key.lock = self.locks.len();
        }
        self.locks.push(table.lock(shard));
    }

    /// Keeps the ledger's work.
    #[inline]
    pub(super) fn commit(
        &mut self,
        was_refused: bool,
        context: Context<'_>,
    ) -> Result<(), StoreError> {
        for index in 0..self.keys.len() {
            let brought = self.keys[index].brought;
            let Some((entry, own)) = self.entry(index) else { continue };
            entry.set_refused(was_refused);
            entry.tidy(own, brought, context.now);
        }
        if self.copies.is_empty() { Ok(()) } else { self.store_copies(context) }
    }

    /// The entry to work on, and the store's own limits.
    #[inline]
    fn entry(&mut self, index: usize) -> Option<(&mut Entry, &Limits)> {
        let key = self.keys.get(index)?;
        let shard = &mut **self.locks.get_mut(key.lock)?;
        let entry = match self.copies.get_mut(index) {
            Some(copy) => copy,
            None => shard.entries.get_bucket_mut(key.bucket?)?,
        };
        Some((entry, &shard.limits))
    }

    fn copy_entries(&mut self) {
        for key in &self.keys {
            let stored = key.bucket.and_then(|at| self.locks[key.lock].entries.get_bucket(at));
            self.copies.push(stored.map_or_else(|| Entry::new(key.place.id), Entry::clone));
        }
    }

    fn store_copies(&mut self, context: Context<'_>) -> Result<(), StoreError> {
        // Making room can evict another of these keys, so count again until all are covered.
        let mut reserved = 0;
        while let Some(lock) = self.lock_of_homeless_key(reserved) {
            if let Err(full) = self.locks[lock].reserve(context) {
                context.key_count.subtract(reserved);
                return Err(full);
            }
            reserved += 1;
        }
        for (key, copy) in self.keys.iter().zip(self.copies.drain(..)) {
            let shard = &mut *self.locks[key.lock];
            match shard.entries.find_mut(key.place.hash, |entry| entry.id() == key.place.id) {
                Some(entry) => *entry = copy,
                None if copy.is_empty() => {}
                None => shard.insert(key.place.hash, copy, context),
            }
        }
        Ok(())
    }

    /// For the `nth` key that has something to keep, and no entry to keep it in.
    fn lock_of_homeless_key(&self, nth: usize) -> Option<usize> {
        let mut homeless = self.keys.iter().zip(&self.copies).filter(|(key, copy)| {
            !copy.is_empty() && self.locks[key.lock].bucket_of(&key.place).is_none()
        });
        homeless.nth(nth).map(|(key, _)| key.lock)
    }
}

impl Accounts for Transaction<'_> {
    #[inline]
    fn count(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    fn account(&mut self, index: usize) -> Option<Account<'_>> {
        let brought = self.keys.get(index)?.brought;
        let (entry, own) = self.entry(index)?;
        Some(entry.account(own, brought))
    }
}
