//! What a store is asked.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use super::{Limits, flag::Flag, limits::Rule};
use crate::{
    key::Key,
    limit::amount::{UNIT, to_units},
};

/// A key, and the limits to apply to it.
#[derive(Debug, Clone)]
pub struct Target {
    pub(crate) key: Key,
    pub(crate) limits: Option<Limits>,
}

impl Target {
    /// Whom to charge.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// This call's limits, or `None` for the store's own.
    pub fn limits(&self) -> Option<&Limits> {
        self.limits.as_ref()
    }
}

/// One decision for a [`Store`](crate::Store) to make.
#[derive(Debug, Clone)]
pub struct Query {
    pub(crate) first: Target,
    /// No two targets have the same key.
    pub(crate) others: Vec<Target>,
    pub(crate) ask: Ask,
    #[cfg(feature = "redis")]
    pub(crate) lease: Option<Arc<str>>,
}

/// The part of a query that is the same for all targets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ask {
    pub cost: u64,
    pub mode: Mode,
    /// Whether an allowed decision needs [`Details`](super::decision::Details) too.
    pub explain: Flag,
}

/// A whole word, for the same reason as [`Flag`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u64)]
pub(crate) enum Mode {
    Take,
    AtMost,
    Peek,
}

impl Ask {
    pub(crate) const ONE: Self = Self { cost: UNIT, mode: Mode::Take, explain: Flag::No };

    /// The least that must be available for the query to pass.
    #[inline(always)]
    pub(crate) fn least(&self) -> u64 {
        if self.mode == Mode::AtMost { self.cost.min(UNIT) } else { self.cost }
    }
}

impl Query {
    #[inline(always)]
    pub(crate) fn new(key: Key) -> Self {
        Self::of(Target { key, limits: None })
    }

    #[inline(always)]
    pub(crate) fn of(first: Target) -> Self {
        Self {
            first,
            others: Vec::new(),
            ask: Ask::ONE,
            #[cfg(feature = "redis")]
            lease: None,
        }
    }

    /// The keys to charge together: one, unless the layer has [`and`](crate::RateLimitLayer::and)
    /// clauses.
    pub fn targets(&self) -> impl Iterator<Item = &Target> {
        std::iter::once(&self.first).chain(&self.others)
    }

    /// The amount asked for; never negative or NaN.
    pub fn cost(&self) -> f64 {
        to_units(self.ask.cost)
    }

    /// Whether less than the cost will do, as in [`Check::at_most`](crate::Check::at_most).
    pub fn is_partial(&self) -> bool {
        self.ask.mode == Mode::AtMost
    }

    /// Whether the store must only answer, and change nothing.
    pub fn is_peek(&self) -> bool {
        self.ask.mode == Mode::Peek
    }
}

/// A correction to what a key has used.
#[derive(Debug, Clone)]
pub struct Adjustment {
    pub(crate) target: Target,
    pub(crate) amount: u64,
    pub(crate) change: Change,
    /// Whether the charge to correct was decided without Redis.
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "only Redis degrades"))]
    pub(crate) degraded: bool,
    /// Where the store notes its time, once it has made the change.
    pub(crate) applied_at: Option<Arc<AtomicU64>>,
}

#[derive(Debug, Clone)]
pub(crate) enum Change {
    /// Credits every limit that the key has used.
    Refund,
    /// Credits what time has not yet given back of one charge.
    Undo {
        charged_at: u64,
        /// The limits that were charged, each with its usage just afterwards.
        peaks: Vec<(Arc<Rule>, u64)>,
    },
    /// Charges the target's limits, into debt if need be.
    Surcharge,
}

impl Adjustment {
    pub(super) fn note_time(&self, now: u64) {
        self.applied_at.iter().for_each(|time| time.store(now, SeqCst));
    }

    /// Whose usage to correct.
    pub fn target(&self) -> &Target {
        &self.target
    }

    /// The change in usage: negative for a refund, positive for a further charge.
    pub fn amount(&self) -> f64 {
        let amount = to_units(self.amount);
        if matches!(self.change, Change::Surcharge) { amount } else { -amount }
    }
}
