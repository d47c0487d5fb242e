//! Gives quota back, or charges more without asking.

use super::account::Account;
use crate::{
    algorithm::{Algorithm, maths::Charge, state::State},
    store::{
        limits::PreparedLimit,
        query::{Adjustment, Change},
    },
};

pub(in crate::store) fn adjust(mut account: Account<'_>, adjustment: &Adjustment, now: u64) {
    if adjustment.amount == 0 {
        return;
    }
    // A credit leaves each state under the limit it was charged under.
    let credit = |limit: &PreparedLimit, state: &mut State, charge: Option<Charge>| {
        let Some(algorithm) = &limit.algorithm else { return };
        // A window that is over stays where it is, since Redis does not store whether a calendar
        // gives the next. Its charges cannot be undone, but a refund still pays off its debt.
        if !algorithm.window_has_ended(state, now) {
            algorithm.advance(state, now);
            algorithm.credit(state, adjustment.amount, charge);
        } else if charge.is_none() {
            algorithm.credit(state, adjustment.amount, None);
        }
    };
    let limits = account.limits;
    match &adjustment.change {
        // Redis does not store units, so only the account's limits can say which states have one.
        Change::Refund => account.for_each_state(|stored, state| {
            let mut with_state = limits.iter().filter(|limit| limit.algorithm.is_some());
            if !with_state.any(|limit| limit.id == stored.id && limit.unit().is_some()) {
                credit(stored, state, None);
            }
        }),
        Change::Undo { peaks } => {
            let credit_expiry = account.states.credit_expiry();
            account.for_each_state(|stored, state| {
                if let Some(peak) = peaks.iter().find(|peak| peak.limit.id == stored.id) {
                    let charge = Charge { at: peak.charged_at, peak: peak.used, credit_expiry };
                    credit(stored, state, Some(charge));
                }
            });
        }
        Change::Block => account.states.block_key(now + adjustment.amount, now),
        Change::Surcharge => {
            for (index, limit) in limits.iter().enumerate() {
                if let Some(algorithm) = &limit.algorithm
                    && adjustment.surcharges(limit)
                {
                    let state = account.states.open(index, limit, now);
                    algorithm.advance(state, now);
                    algorithm.charge(state, adjustment.amount);
                    if matches!(algorithm, Algorithm::SlidingWindow(_)) {
                        adjustment.note_time_in_log(state.usage().at);
                    }
                }
            }
        }
    }
}
