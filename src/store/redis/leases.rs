//! The leases that this process holds, and the permits that hold them.

use std::{
    collections::{HashMap, hash_map::Entry},
    hash::{BuildHasher, RandomState},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use super::{Redis, job::Slot};
use crate::store::{Permit, permit::Hold};

pub(super) struct Leases {
    held: Mutex<HashMap<Slot, Holders>>,
    /// Random, so that no two processes make the same id.
    node: u128,
    issued: AtomicU64,
}

/// Several permits hold one lease when a caller takes its own id twice.
#[derive(Default)]
struct Holders {
    permits: usize,
    detached: bool,
}

impl Leases {
    pub(super) fn new() -> Self {
        let random = || u128::from(RandomState::new().hash_one(std::process::id()));
        Self { held: Mutex::default(), node: random() << 32 ^ random(), issued: AtomicU64::new(0) }
    }

    pub(super) fn new_id(&self) -> Arc<str> {
        format!("{:x}-{:x}", self.node, self.issued.fetch_add(1, Relaxed)).into()
    }

    /// Calls `queue` under the lock, so that no release can get ahead of these renewals.
    pub(super) fn renew(&self, queue: impl FnOnce(Vec<Slot>)) {
        let held = self.held.lock();
        queue(held.keys().cloned().collect());
    }

    pub(super) fn is_held(&self, slot: &Slot) -> bool {
        self.held.lock().contains_key(slot)
    }

    /// Stops renewing a lease that was released by its id.
    pub(super) fn forget(&self, slot: &Slot) {
        self.held.lock().remove(slot);
    }

    /// Whether the lease should now end.
    fn leave(&self, slot: &Slot) -> bool {
        let mut held = self.held.lock();
        let Entry::Occupied(mut holders) = held.entry(slot.clone()) else { return false };
        holders.get_mut().permits -= 1;
        holders.get().permits == 0 && !holders.remove().detached
    }
}

pub(super) fn hold(redis: &Redis, slots: Vec<Slot>) -> Option<Permit> {
    let mut held = redis.link().leases.held.lock();
    slots.iter().for_each(|slot| held.entry(slot.clone()).or_default().permits += 1);
    (!slots.is_empty()).then(|| Permit::holding(Held { redis: redis.clone(), slots }))
}

struct Held {
    redis: Redis,
    slots: Vec<Slot>,
}

impl Hold for Held {
    fn detach(&self) {
        let mut held = self.redis.link().leases.held.lock();
        for slot in &self.slots {
            held.entry(slot.clone()).and_modify(|holders| holders.detached = true);
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let link = self.redis.link();
        self.slots.retain(|slot| link.leases.leave(slot));
        link.release(self.slots.drain(..));
    }
}
