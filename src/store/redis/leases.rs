//! The leases that this process holds or has asked for.
//!
//! A check has a [`Tenure`] of its lease from before it is queued, and hands it to its permit. So
//! however the check ends, dropping the last tenure releases whatever Redis may have granted.

use std::{
    collections::hash_map::Entry,
    hash::{BuildHasher, RandomState},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use ahash::AHashMap;
use parking_lot::Mutex;

use super::{Redis, job::Slot, link::Link};
use crate::store::outcome::permit::Hold;

pub(super) struct Leases {
    known: Mutex<AHashMap<Slot, Record>>,
    /// Random, so that no two processes make the same id.
    node: u128,
    issued: AtomicU64,
}

/// Several tenures share a record when a caller takes its own id more than once.
struct Record {
    tenures: usize,
    standing: Standing,
    /// Tells this lease from an earlier one of the same id.
    generation: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// Not granted, or not ours to release.
    Absent,
    /// Perhaps granted: released at the end, but not renewed.
    Possible,
    Held,
    /// Renewed while a tenure lasts, and not released.
    Detached,
}

impl Leases {
    pub(super) fn new() -> Self {
        let random = || u128::from(RandomState::new().hash_one(std::process::id()));
        Self { known: Mutex::default(), node: random() << 32 ^ random(), issued: AtomicU64::new(0) }
    }

    pub(super) fn new_id(&self) -> Arc<str> {
        format!("{:x}-{:x}", self.node, self.issued.fetch_add(1, Relaxed)).into()
    }

    pub(super) fn all(&self) -> Vec<Slot> {
        self.known.lock().keys().cloned().collect()
    }

    pub(super) fn is_held(&self, slot: &Slot) -> bool {
        self.known
            .lock()
            .get(slot)
            .is_some_and(|record| matches!(record.standing, Standing::Held | Standing::Detached))
    }

    /// Disowns a lease that is being released by its id. Returns whether it was known here.
    pub(super) fn forget(&self, slot: &Slot) -> bool {
        self.known.lock().remove(slot).is_some()
    }
}

pub(super) struct Tenure {
    link: Arc<Link>,
    slot: Slot,
    generation: u64,
}

impl Tenure {
    pub(super) fn new(link: &Arc<Link>, slot: Slot) -> Self {
        let fresh = || Record {
            tenures: 0,
            standing: Standing::Absent,
            generation: link.leases.issued.fetch_add(1, Relaxed),
        };
        let mut known = link.leases.known.lock();
        let record = known.entry(slot.clone()).or_insert_with(fresh);
        record.tenures += 1;
        Self { link: link.clone(), slot, generation: record.generation }
    }

    /// Moves the lease to `to`, if it stands at one of `from`.
    pub(super) fn shift(&self, from: &[Standing], to: Standing) {
        if let Some(record) = self.link.leases.known.lock().get_mut(&self.slot)
            && record.generation == self.generation
            && from.contains(&record.standing)
        {
            record.standing = to;
        }
    }
}

impl Drop for Tenure {
    fn drop(&mut self) {
        let mut known = self.link.leases.known.lock();
        let Entry::Occupied(mut record) = known.entry(self.slot.clone()) else { return };
        if record.get().generation != self.generation {
            return;
        }
        record.get_mut().tenures -= 1;
        if record.get().tenures == 0
            && let (slot, Record { standing: Standing::Possible | Standing::Held, .. }) =
                record.remove_entry()
        {
            // Under the lock, so that a new take of the same id is queued behind the release.
            self.link.release(slot);
        }
    }
}

/// What a permit holds.
pub(super) struct Held {
    pub tenures: Vec<Tenure>,
    /// Dropped last, so that the connection outlives the releases.
    pub _redis: Redis,
}

impl Hold for Held {
    fn detach(&self) {
        self.tenures.iter().for_each(|tenure| tenure.shift(&[Standing::Held], Standing::Detached));
    }
}
