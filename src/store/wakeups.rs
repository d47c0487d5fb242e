//! Tells waiters on this node that quota came back early: a release, refund or reset.

use std::{
    fmt,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
};

use smallvec::SmallVec;
use tokio::sync::Notify;

use crate::key::Key;

/// Keys share stripes, which bounds the memory; a waiter woken for another key just asks again.
const STRIPES: usize = 256;

pub(super) struct Wakeups {
    /// Counts wakeups, so that one between a refusal and the wait is not missed.
    sequence: AtomicU64,
    sleepers: AtomicUsize,
    stripes: Box<[Stripe]>,
    hasher: ahash::RandomState,
}

#[derive(Default)]
struct Stripe {
    last: AtomicU64,
    notify: Notify,
}

impl Wakeups {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            sequence: AtomicU64::new(0),
            sleepers: AtomicUsize::new(0),
            stripes: (0..STRIPES).map(|_| Stripe::default()).collect(),
            hasher: ahash::RandomState::new(),
        })
    }

    /// Read this before deciding.
    pub(super) fn ticket(&self) -> u64 {
        self.sequence.load(SeqCst)
    }

    pub(super) fn wake(&self, key: &Key) {
        self.wake_stripe(&self.stripes[self.stripe_of(key)]);
    }

    pub(super) fn wake_all(&self) {
        self.stripes.iter().for_each(|stripe| self.wake_stripe(stripe));
    }

    /// `complete` says that nothing but this process can free quota.
    pub(super) fn watch<'a>(
        self: &Arc<Self>,
        keys: impl Iterator<Item = &'a Key>,
        ticket: u64,
        complete: bool,
    ) -> Watch {
        let stripes = keys.map(|key| self.stripe_of(key) as u8).collect();
        Watch { wakeups: self.clone(), stripes, ticket, complete }
    }

    fn stripe_of(&self, key: &Key) -> usize {
        self.hasher.hash_one(key) as usize % STRIPES
    }

    fn wake_stripe(&self, stripe: &Stripe) {
        stripe.last.fetch_max(self.sequence.fetch_add(1, SeqCst) + 1, SeqCst);
        if self.sleepers.load(SeqCst) > 0 {
            stripe.notify.notify_waiters();
        }
    }
}

/// A refusal's way to learn that asking again may help.
#[derive(Clone)]
pub(crate) struct Watch {
    wakeups: Arc<Wakeups>,
    stripes: SmallVec<[u8; 16]>,
    ticket: u64,
    pub complete: bool,
}

impl Watch {
    pub(super) fn has_fired(&self) -> bool {
        self.stripes().any(|stripe| stripe.last.load(SeqCst) > self.ticket)
    }

    pub(super) async fn fired(&self) {
        let _sleeper = Sleeper::new(&self.wakeups.sleepers);
        // A `Notified` hears `notify_waiters` from its creation on, before any poll.
        let mut signals: Vec<_> =
            self.stripes().map(|stripe| Box::pin(stripe.notify.notified())).collect();
        if self.has_fired() {
            return;
        }
        std::future::poll_fn(|cx| {
            let any = signals.iter_mut().any(|signal| pin!(signal).poll(cx).is_ready());
            if any { std::task::Poll::Ready(()) } else { std::task::Poll::Pending }
        })
        .await;
    }

    fn stripes(&self) -> impl Iterator<Item = &Stripe> {
        self.stripes.iter().map(|&index| &self.wakeups.stripes[usize::from(index)])
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}

struct Sleeper<'a>(&'a AtomicUsize);

impl<'a> Sleeper<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, SeqCst);
        Self(count)
    }
}

impl Drop for Sleeper<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
