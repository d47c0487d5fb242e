//! Tells waiters on this node that quota came back early: a release, refund or reset.

use std::{
    fmt,
    future::poll_fn,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    task::Poll,
};

use smallvec::SmallVec;
use tokio::sync::Notify;

use super::lines::{Leave, Lines};
#[cfg(feature = "redis")]
use crate::key::Key;

/// Keys share stripes, which bounds the memory; a waiter woken for another key just asks again.
const STRIPES: usize = 256;

pub(super) struct Wakeups {
    /// While there is none, a wakeup costs one read.
    watches: AtomicUsize,
    stripes: Box<[Stripe]>,
    #[cfg(feature = "redis")]
    hasher: ahash::RandomState,
}

#[derive(Default)]
struct Stripe {
    wakeups: AtomicU64,
    notify: Notify,
}

impl Wakeups {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            watches: AtomicUsize::new(0),
            stripes: (0..STRIPES).map(|_| Stripe::default()).collect(),
            #[cfg(feature = "redis")]
            hasher: ahash::RandomState::new(),
        })
    }

    /// A store names a key by a hash of its own choosing, the same as in [`watch`](Self::watch).
    #[inline]
    pub(super) fn wake(&self, key_hash: u64) {
        if self.watches.load(SeqCst) > 0 {
            self.stripes[stripe_of(key_hash)].wake();
        }
    }

    pub(super) fn wake_all(&self) {
        self.stripes.iter().for_each(Stripe::wake);
    }

    /// Call this before deciding, so that no wakeup between a refusal and the wait is missed.
    pub(super) fn watch(
        self: &Arc<Self>,
        key_hashes: impl Iterator<Item = u64>,
        hears: Hears,
        lines: &Arc<Lines<u64>>,
    ) -> Arc<Watch> {
        self.watches.fetch_add(1, SeqCst);
        let marks = key_hashes.map(|key_hash| {
            let stripe = stripe_of(key_hash);
            Mark { stripe, wakeups: self.stripes[stripe].wakeups.load(SeqCst) }
        });
        Arc::new(Watch {
            wakeups: self.clone(),
            marks: marks.collect(),
            hears,
            lines: lines.clone(),
            leave: OnceLock::new(),
        })
    }

    /// For a store that has no hash of its keys.
    #[cfg(feature = "redis")]
    pub(super) fn hash(&self, key: &Key) -> u64 {
        self.hasher.hash_one(key)
    }
}

fn stripe_of(key_hash: u64) -> usize {
    key_hash as usize % STRIPES
}

impl Stripe {
    fn wake(&self) {
        self.wakeups.fetch_add(1, SeqCst);
        self.notify.notify_waiters();
    }
}

/// A refusal's way to learn that asking again may help.
pub(crate) struct Watch {
    wakeups: Arc<Wakeups>,
    marks: SmallVec<[Mark; 2]>,
    pub hears: Hears,
    /// The lines in which the store's callers of `wait` stand.
    pub lines: Arc<Lines<u64>>,
    /// Set if the refusal gave this node a place in a fleet's line for a slot.
    pub leave: OnceLock<Leave>,
}

/// Which of the events that free quota a watch is told of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hears {
    All,
    /// Other nodes can free quota too, so a waiter must poll.
    #[cfg(feature = "redis")]
    ThisNode,
}

/// How often a stripe had been woken when a watch began.
struct Mark {
    stripe: usize,
    wakeups: u64,
}

impl Watch {
    /// How many watches there are, this one included.
    pub(super) fn count_on_node(&self) -> u32 {
        self.wakeups.watches.load(SeqCst).try_into().unwrap_or(u32::MAX)
    }

    pub(super) async fn fired(&self) {
        let stripe = |mark: &Mark| &self.wakeups.stripes[mark.stripe];
        // A `Notified` hears `notify_waiters` from its creation on, before any poll.
        let mut signals: Vec<_> =
            self.marks.iter().map(|mark| Box::pin(stripe(mark).notify.notified())).collect();
        if self.marks.iter().any(|mark| stripe(mark).wakeups.load(SeqCst) != mark.wakeups) {
            return;
        }
        poll_fn(|cx| {
            let any = signals.iter_mut().any(|signal| signal.as_mut().poll(cx).is_ready());
            if any { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.wakeups.watches.fetch_sub(1, SeqCst);
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}
