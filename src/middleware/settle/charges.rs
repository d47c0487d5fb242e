//! What one request has been charged on one key, in one unit.

use std::sync::Arc;

use crate::{
    limit::Unit,
    store::{
        Adjustment, Decision, Query, Target,
        limits::PreparedLimit,
        query::{AppliedAt, Change, Peak},
    },
};

pub(super) struct Charges {
    target: Target,
    pub unit: Option<Unit>,
    degraded: bool,
    /// Empty for a custom store, which names no limits.
    limits: Vec<Arc<PreparedLimit>>,
    /// Oldest first.
    charges: Vec<Charge>,
}

struct Charge {
    amount: u64,
    /// For a further charge.
    at: Arc<AppliedAt>,
    /// For the request's first charge, where each limit stood.
    backlogs: Vec<Backlog>,
}

/// A limit's usage just before a charge, and the time that it recorded the charge at.
struct Backlog {
    used: u64,
    at: u64,
}

impl Charges {
    /// What `decision` charged the query's `index`-th key. `None` if that has no limit on `unit`.
    pub(super) fn new(
        query: &Query,
        index: usize,
        unit: Option<Unit>,
        decision: &Decision,
    ) -> Option<Self> {
        let amount = unit.map_or(decision.details.granted, |unit| query.cost.of(&unit));
        let statuses: Vec<_> = (decision.limits())
            .filter(|status| status.target == index && status.unit() == unit.as_ref())
            .collect();
        if statuses.is_empty() && decision.limits().next().is_some() {
            return None;
        }
        let backlogs = statuses.iter().map(|status| Backlog {
            used: (status.capacity - status.remaining).saturating_sub(amount),
            at: status.decided_at,
        });
        Some(Self {
            target: query.targets.get(index)?.clone(),
            unit,
            degraded: decision.is_degraded(),
            limits: statuses.iter().filter_map(|status| status.limit.clone()).collect(),
            charges: vec![Charge { amount, at: Arc::default(), backlogs: backlogs.collect() }],
        })
    }

    /// The adjustments that bring the total to `cost`. The newest charges are refunded first.
    pub(super) fn settle(&mut self, cost: u64) -> Vec<Adjustment> {
        let total: u64 = self.charges.iter().map(|charge| charge.amount).sum();
        if cost > total {
            let charge = Charge { amount: cost - total, at: Arc::default(), backlogs: Vec::new() };
            let mut surcharge = self.adjustment(charge.amount, Change::Surcharge);
            surcharge.applied_at = Some(charge.at.clone());
            self.charges.push(charge);
            return vec![surcharge];
        }
        let mut excess = total - cost;
        let mut refunds = Vec::new();
        while excess > 0
            && let Some(mut charge) = self.charges.pop()
        {
            let amount = excess.min(charge.amount);
            refunds.push(self.adjustment(amount, self.undo(&charge)));
            excess -= amount;
            charge.amount -= amount;
            if charge.amount > 0 {
                self.charges.push(charge);
            }
        }
        refunds
    }

    /// Forgets a further charge that the store did not take, so that it can be made again.
    pub(super) fn forget(&mut self, failed: &Adjustment) {
        if let Some(applied_at) = &failed.applied_at {
            self.charges.retain(|charge| !Arc::ptr_eq(&charge.at, applied_at));
        }
    }

    fn undo(&self, charge: &Charge) -> Change {
        let peaks = self.limits.iter().enumerate().map(|(index, limit)| {
            let unknown = Backlog { used: 0, at: charge.at.under(limit) };
            let backlog = charge.backlogs.get(index).unwrap_or(&unknown);
            Peak {
                limit: limit.clone(),
                used: backlog.used + charge.amount,
                charged_at: backlog.at,
            }
        });
        Change::Undo { peaks: peaks.collect() }
    }

    fn adjustment(&self, amount: u64, change: Change) -> Adjustment {
        Adjustment {
            target: self.target.clone(),
            amount,
            unit: self.unit,
            change,
            degraded: self.degraded,
            applied_at: None,
        }
    }
}
