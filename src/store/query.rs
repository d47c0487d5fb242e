//! What a store is asked.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use super::{
    cost::Cost,
    few::Few,
    limits::{Limits, PreparedLimit},
};
use crate::{
    algorithm::Algorithm,
    key::Key,
    limit::{
        LimitError, MAX_PERIOD, Unit,
        amount::{ONE, to_units},
    },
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
    /// No two have the same key.
    pub(crate) targets: Few<Target>,
    pub(crate) cost: Cost,
    pub(crate) mode: Mode,
    /// Whether the caller waits after a refusal, and so wants to hear when quota is freed.
    pub(crate) waits: bool,
    /// How much earlier the caller would have asked, had its timer been exact, in microseconds.
    /// A limit that filled up in that time is charged as of then, so that no quota is lost.
    pub(crate) lateness: u64,
    /// A query that has one is not sent.
    pub(super) mistake: Option<Mistake>,
    #[cfg(feature = "redis")]
    pub(crate) lease: Option<Arc<str>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Mode {
    Take,
    AtMost,
    Peek,
}

/// What was wrong with a cost that a check was given.
#[derive(Debug, Clone)]
pub(super) enum Mistake {
    /// A later [`cost`](crate::Check::cost) mends this one.
    Cost,
    UnitCost,
    Unit(LimitError),
}

impl Mode {
    /// How much of `cost` must be available for a query to pass.
    pub(super) fn least_of(self, cost: u64) -> u64 {
        if self == Self::AtMost { cost.min(ONE) } else { cost }
    }
}

impl Query {
    /// A query with no key yet.
    #[inline]
    pub(crate) fn new(mode: Mode) -> Self {
        Self::with_targets(Few::None, mode)
    }

    #[inline]
    pub(super) fn of(target: Target, mode: Mode) -> Self {
        Self::with_targets(Few::One([target]), mode)
    }

    #[inline]
    fn with_targets(targets: Few<Target>, mode: Mode) -> Self {
        Self {
            targets,
            cost: Cost::default(),
            mode,
            waits: false,
            lateness: 0,
            mistake: None,
            #[cfg(feature = "redis")]
            lease: None,
        }
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.targets.iter().map(Target::key)
    }

    /// The keys to charge together: one, unless the layer has [`and`](crate::RateLimitLayer::and)
    /// clauses.
    pub fn targets(&self) -> impl Iterator<Item = &Target> {
        self.targets.iter()
    }

    /// The amount asked of the limits that have no unit; never negative or NaN.
    pub fn cost(&self) -> f64 {
        to_units(self.cost.plain)
    }

    /// The amount asked of the limits on `unit`; zero if none was named.
    pub fn cost_of(&self, unit: impl AsRef<str>) -> f64 {
        Unit::new(unit.as_ref()).map_or(0.0, |unit| to_units(self.cost.of(&unit)))
    }

    /// Whether less than the cost will do, as in [`Check::at_most`](crate::Check::at_most).
    pub fn is_partial(&self) -> bool {
        self.mode == Mode::AtMost
    }

    /// Whether the store must only answer, and change nothing.
    pub fn is_peek(&self) -> bool {
        self.mode == Mode::Peek
    }
}

/// A correction to what a key has used.
#[derive(Debug, Clone)]
pub struct Adjustment {
    pub(crate) target: Target,
    pub(crate) amount: u64,
    pub(crate) unit: Option<Unit>,
    pub(crate) change: Change,
    /// Whether the charge to correct was decided without Redis.
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "only Redis degrades"))]
    pub(crate) degraded: bool,
    /// Where the store notes its time, once it has made the change.
    pub(crate) applied_at: Option<Arc<AppliedAt>>,
}

/// When a further charge was made. Zero until the store confirms it, so that nothing is credited.
#[derive(Debug, Default)]
pub(crate) struct AppliedAt {
    clock: AtomicU64,
    /// In a sliding window, whose log prepaid credit puts ahead of the clock.
    log: AtomicU64,
}

impl AppliedAt {
    pub(crate) fn under(&self, limit: &PreparedLimit) -> u64 {
        match limit.algorithm {
            Some(Algorithm::SlidingWindow(_)) => self.log.load(SeqCst),
            _ => self.clock.load(SeqCst),
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Change {
    /// Credits every limit that the key has used, but those of the target that have a unit.
    Refund,
    /// Credits what time has not yet given back of one charge.
    Undo { peaks: Vec<Peak> },
    /// Charges the target's limits on the adjustment's unit, into debt if need be.
    Surcharge,
    /// Refuses the key for the adjustment's amount, in microseconds. Only our own stores see this.
    Block,
}

/// A limit that was charged, and its usage just afterwards.
#[derive(Debug, Clone)]
pub(crate) struct Peak {
    pub limit: Arc<PreparedLimit>,
    pub used: u64,
    pub charged_at: u64,
}

impl Peak {
    /// For giving back `amount` of prepaid credit that was granted with this `life`.
    ///
    /// It counts on no usage but its own. What lay beneath it may be other credit, which can have
    /// gone back since, and the limit would then have refilled this sooner.
    #[cfg(feature = "redis")]
    pub(super) fn of_credit(
        limit: &Arc<PreparedLimit>,
        amount: u64,
        granted_at: u64,
        life: u64,
    ) -> Self {
        let is_gcra = matches!(limit.algorithm, Some(Algorithm::Gcra(_)));
        let charged_at = if is_gcra { granted_at + life } else { granted_at };
        Self { limit: limit.clone(), used: amount, charged_at }
    }
}

impl Adjustment {
    pub(super) fn block(key: &Key, duration: Duration) -> Self {
        Self {
            // Limits of its own give the key room for a further cell.
            target: Target { key: key.clone(), limits: Some(Limits::from([])) },
            amount: duration.as_nanos().div_ceil(1_000).min(MAX_PERIOD.into()) as u64,
            unit: None,
            change: Change::Block,
            degraded: false,
            applied_at: None,
        }
    }

    /// Takes back `amount` of a charge to one limit.
    #[cfg(feature = "redis")]
    pub(super) fn undo(key: &Key, amount: u64, peak: Peak) -> Self {
        Self {
            target: Target { key: key.clone(), limits: None },
            amount,
            unit: peak.limit.unit().copied(),
            change: Change::Undo { peaks: vec![peak] },
            degraded: false,
            applied_at: None,
        }
    }

    pub(super) fn note_time(&self, now: u64) {
        if let Some(applied_at) = &self.applied_at {
            applied_at.clock.store(now, SeqCst);
        }
    }

    pub(super) fn note_time_in_log(&self, at: u64) {
        if let Some(applied_at) = &self.applied_at {
            applied_at.log.store(at, SeqCst);
        }
    }

    /// Whether a further charge falls on `limit`.
    pub(super) fn surcharges(&self, limit: &PreparedLimit) -> bool {
        !limit.is_slots() && limit.unit() == self.unit.as_ref()
    }

    /// Whose usage to correct.
    pub fn target(&self) -> &Target {
        &self.target
    }

    /// The unit of the limits to correct, or `None` for those that have none.
    pub fn unit_name(&self) -> Option<&str> {
        self.unit.as_ref().map(Unit::as_str)
    }

    /// The change in usage: negative for a refund, positive for a further charge.
    pub fn amount(&self) -> f64 {
        let amount = to_units(self.amount);
        if matches!(self.change, Change::Surcharge) { amount } else { -amount }
    }
}
