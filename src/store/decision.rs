use std::{cmp::Reverse, sync::Arc, time::Duration};

use smallvec::SmallVec;

use super::{Permit, flag::Flag, limits::Rule, wakeups::Watch};
use crate::limit::{
    Amount,
    amount::{UNIT, to_units},
};

/// A retry time that never comes.
pub(crate) const NEVER: u64 = u64::MAX;
const UNLIMITED: u64 = u64::MAX;

/// A store's verdict on one check.
///
/// With several limits, the figures describe the tightest: the one with least left, among those
/// that refused if any did.
#[derive(Debug, Clone)]
#[must_use = "a check can be refused: look at `is_allowed`"]
pub struct Decision {
    /// Its `retry` is the longest of all the limits'.
    pub(crate) tightest: Standing,
    pub(crate) granted: u64,
    pub(crate) degraded: Flag,
    pub(crate) permit: Option<Permit>,
    /// Shared and not boxed, because an `Arc` has so small a drop that callers inline it.
    pub(crate) details: Option<Arc<Details>>,
}

/// Where a key stands with one limit, in millionths and microseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Standing {
    pub capacity: u64,
    pub remaining: u64,
    /// Zero if this limit lets the check pass.
    pub retry: u64,
    pub reset: u64,
    pub is_slots: Flag,
}

/// An allowed decision with nothing to drop, which can therefore stay in registers.
///
/// Not exported, which seals the method that returns it.
#[derive(Debug, Clone, Copy)]
pub struct Pass {
    pub(super) capacity: u64,
    pub(super) remaining: u64,
    pub(super) reset: u64,
    pub(super) cost: u64,
}

impl Pass {
    #[inline(always)]
    pub(crate) fn standing(self) -> Standing {
        let Self { capacity, remaining, reset, .. } = self;
        Standing { capacity, remaining, reset, ..Standing::UNLIMITED }
    }

    #[inline(always)]
    pub(super) fn decision(self) -> Decision {
        Decision::new(self.standing(), self.cost)
    }
}

/// Kept for refusals and on request, so that a plain allowed check allocates nothing.
#[derive(Debug, Clone, Default)]
pub(crate) struct Details {
    pub limits: SmallVec<[(Arc<Rule>, Standing); 1]>,
    /// For each target, the store's time of the decision and how many of `limits` are its own.
    pub targets: SmallVec<[(u64, usize); 2]>,
    pub watch: Option<Watch>,
}

impl Details {
    /// Each target's time and limits.
    pub(crate) fn by_target(&self) -> impl Iterator<Item = (u64, &[(Arc<Rule>, Standing)])> {
        self.targets
            .iter()
            .scan(&self.limits[..], |rest, &(time, count)| Some((time, rest.split_off(..count)?)))
    }
}

impl Standing {
    pub(crate) const UNLIMITED: Self =
        Self { capacity: UNLIMITED, remaining: UNLIMITED, retry: 0, reset: 0, is_slots: Flag::No };

    pub(crate) fn tighter(self, other: Self) -> Self {
        let order =
            |standing: &Self| (standing.retry == 0, standing.remaining, Reverse(standing.reset));
        let retry = self.retry.max(other.retry);
        Self { retry, ..if order(&other) < order(&self) { other } else { self } }
    }
}

impl Decision {
    /// Whether the check passed.
    #[inline(always)]
    pub fn is_allowed(&self) -> bool {
        self.tightest.retry == 0
    }

    /// The capacity of the tightest limit, in whole units; `u64::MAX` when unlimited.
    #[inline(always)]
    pub fn limit(&self) -> u64 {
        whole(self.tightest.capacity)
    }

    /// Whole units left after this call, on a refusal too; `u64::MAX` when unlimited.
    #[inline(always)]
    pub fn remaining(&self) -> u64 {
        whole(self.tightest.remaining)
    }

    /// [`remaining`](Self::remaining) with its fraction; infinite when unlimited.
    pub fn remaining_exact(&self) -> f64 {
        if self.is_unlimited() { f64::INFINITY } else { to_units(self.tightest.remaining) }
    }

    /// What was charged: the cost, a part of it for [`at_most`](crate::Check::at_most), or zero.
    pub fn granted(&self) -> f64 {
        to_units(self.granted)
    }

    /// When the same check will pass, if nobody else spends the quota.
    ///
    /// `None` when allowed, or when the cost can never pass. One second for want of a slot.
    pub fn retry_after(&self) -> Option<Duration> {
        match self.tightest.retry {
            0 | NEVER => None,
            micros => Some(Duration::from_micros(micros)),
        }
    }

    /// How long until the tightest limit is back at full capacity. Zero for slots.
    pub fn reset_after(&self) -> Duration {
        Duration::from_micros(self.tightest.reset)
    }

    /// Whether this was decided without Redis, by the store's failure policy.
    pub fn is_degraded(&self) -> bool {
        self.degraded.get()
    }

    /// The names of the limits that refused. An unnamed limit goes by its position.
    pub fn violated(&self) -> impl Iterator<Item = &str> {
        self.standings().filter(|(_, standing)| standing.retry > 0).map(|(rule, _)| &*rule.label)
    }

    /// The slot that this check took. Until now, the decision itself held it.
    pub fn into_permit(self) -> Option<Permit> {
        self.permit
    }

    /// For a custom [`Store`](crate::Store): a pass that granted one unit.
    pub fn allowed(limit: u64, remaining: impl Amount, reset_after: Duration) -> Self {
        let standing = Standing {
            capacity: limit.saturating_mul(UNIT),
            remaining: remaining.millionths().unwrap_or(0),
            retry: 0,
            reset: micros(reset_after),
            is_slots: false.into(),
        };
        Self::new(standing, UNIT)
    }

    /// For a custom store: a refusal. `retry_after` is `None` if the cost can never pass.
    pub fn refused(
        limit: u64,
        remaining: impl Amount,
        reset_after: Duration,
        retry_after: Option<Duration>,
    ) -> Self {
        let retry = retry_after.map_or(NEVER, |wait| micros(wait).max(1));
        Self::new(Standing { retry, ..Self::allowed(limit, remaining, reset_after).tightest }, 0)
    }

    /// For a custom store: a pass under no limit, for which the layer sends no headers.
    pub fn unlimited() -> Self {
        Self::new(Standing::UNLIMITED, UNIT)
    }

    /// For a custom store: sets [`granted`](Self::granted).
    pub fn with_granted(self, amount: impl Amount) -> Self {
        Self { granted: amount.millionths().unwrap_or(0), ..self }
    }

    /// For a custom store: attaches the slot that was taken.
    pub fn with_permit(self, permit: Permit) -> Self {
        Self { permit: Some(permit), ..self }
    }

    #[inline(always)]
    pub(crate) fn new(tightest: Standing, granted: u64) -> Self {
        Self { tightest, granted, degraded: Flag::No, permit: None, details: None }
    }

    /// Stands in a [`join`](Self::join) for a key that passed and was given back.
    #[cfg(feature = "redis")]
    pub(super) fn silent() -> Self {
        let details = Details { targets: [(0, 0)].into_iter().collect(), ..Details::default() };
        Self { details: Some(details.into()), ..Self::new(Standing::UNLIMITED, 0) }
    }

    /// One decision from two on different keys.
    #[cfg(feature = "redis")]
    pub(super) fn join(mut self, other: Self) -> Self {
        self.tightest = self.tightest.tighter(other.tightest);
        self.permit = match (self.permit, other.permit) {
            (Some(one), Some(other)) => Some(Permit::new((one, other))),
            (one, other) => one.or(other),
        };
        if let (Some(details), Some(other)) = (self.details_mut(), other.details) {
            details.limits.extend(other.limits.iter().cloned());
            details.targets.extend_from_slice(&other.targets);
        }
        self
    }

    #[inline(always)]
    pub(crate) fn is_unlimited(&self) -> bool {
        self.tightest.capacity == UNLIMITED
    }

    pub(crate) fn details_mut(&mut self) -> Option<&mut Details> {
        self.details.as_mut().map(Arc::make_mut)
    }

    pub(crate) fn standings(&self) -> impl Iterator<Item = &(Arc<Rule>, Standing)> {
        self.details.iter().flat_map(|details| &details.limits)
    }
}

#[inline(always)]
fn whole(millionths: u64) -> u64 {
    if millionths == UNLIMITED { u64::MAX } else { millionths / UNIT }
}

fn micros(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000).min(u128::from(NEVER - 1)) as u64
}
