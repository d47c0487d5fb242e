//! What a key has asked for lately, and how much credit that calls for.

use super::amounts::{Amounts, add, nothing};
use crate::store::{
    Limits,
    cost::Cost,
    ledger::{most_credit_within, room_for_credit},
};

/// Credit for fewer checks than this saves no round trip.
const FEWEST_CHECKS: u64 = 4;

pub(super) struct Demand {
    since: u64,
    checks: u64,
    amounts: Amounts,
}

impl Demand {
    pub(super) fn new(limits: &Limits, since: u64) -> Self {
        Self { since, checks: 0, amounts: nothing(limits) }
    }

    pub(super) fn count(&mut self, amounts: &Amounts) {
        self.checks += 1;
        add(&mut self.amounts, amounts);
    }

    /// Whether there have been enough checks to go by.
    pub(super) fn is_known(&self) -> bool {
        self.checks >= FEWEST_CHECKS
    }

    /// Whether credit for this key's usual checks would be too little for one of `amounts`.
    pub(super) fn is_outsized(&self, amounts: &Amounts) -> bool {
        let mut each = amounts.iter().zip(&self.amounts);
        each.any(|(amount, asked)| amount / FEWEST_CHECKS > asked / self.checks.max(1))
    }

    pub(super) fn age(&self, now: u64) -> u64 {
        now.abs_diff(self.since)
    }

    /// The credit to buy for the next `span`, given what `remained` of each limit when last seen.
    /// `None` if the key has gone quiet, or its checks are too large a part of a limit.
    pub(super) fn credit(
        &self,
        limits: &Limits,
        remained: &Amounts,
        span: u64,
        life: u64,
        now: u64,
    ) -> Option<Cost> {
        // A short burst says little about a whole life.
        let measured_for = self.age(now).max(life / 8);
        let expected = |amount: u64, span: u64| {
            u64::try_from(u128::from(amount) * u128::from(span) / u128::from(measured_for))
                .unwrap_or(u64::MAX)
        };
        if expected(self.checks, life) < FEWEST_CHECKS {
            return None;
        }

        let mut credit = Cost::default();
        credit.plain = u64::MAX;
        let each = limits.prepared().iter().zip(&self.amounts).zip(remained);
        for ((limit, &asked), &remained) in each.filter(|((limit, _), _)| limit.needs_store()) {
            let usual_cost = asked / self.checks;
            let least = usual_cost.saturating_mul(FEWEST_CHECKS);
            if room_for_credit(limit, least) > limit.capacity {
                return None;
            }
            // Chance matters most where the checks are few.
            let wanted = expected(asked, span).saturating_add(least);
            // Half of what Redis would grant leaves that some room to have changed.
            let amount = wanted.min(most_credit_within(limit, remained) / 2).max(least);
            let amount = amount - amount.checked_rem(usual_cost).unwrap_or(0);
            // Limits that share a unit are charged alike.
            match limit.unit() {
                None => credit.plain = credit.plain.min(amount),
                Some(unit) if credit.units().any(|known| known == unit) => {
                    credit.set(*unit, credit.of(unit).min(amount));
                }
                Some(unit) => credit.set(*unit, amount),
            }
        }
        if credit.plain == u64::MAX {
            credit.plain = 0;
        }
        Some(credit)
    }
}
