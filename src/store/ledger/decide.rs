//! Charges every limit of every key, or none.

use super::account::Accounts;
use crate::{
    algorithm::{Algorithm, state::State},
    store::{
        cost::Cost,
        limits::PreparedLimit,
        outcome::{
            decision::Decision,
            status::{LimitStatus, NEVER, UNLIMITED},
        },
        query::Mode,
    },
};

/// Fills in `decision`, which starts as [`Decision::unlimited`].
///
/// Even a peek brings states up to date and onto new limits, so it must be given copies.
#[inline]
pub(in crate::store) fn decide(
    accounts: &mut (impl Accounts + ?Sized),
    cost: &Cost,
    mode: Mode,
    now: u64,
    decision: &mut Decision,
) {
    // First, what each limit says.
    let mut granted = cost.plain;
    for target in 0..accounts.count() {
        let Some(mut account) = accounts.account(target) else { continue };
        for limit in account.limits {
            let mut retry = 0;
            if let Some(algorithm) = &limit.algorithm {
                let state = account.states.open(limit, now);
                algorithm.advance(state, now);
                let needed = cost.share_of(limit, mode.least_of(cost.plain));
                retry = retry_time(algorithm, state, needed, now);
                if mode == Mode::AtMost && limit.unit().is_none() && !limit.is_slots() {
                    granted = granted.min(algorithm.available(state));
                }
            } else if cost.is_barred_by(limit) {
                retry = NEVER;
            }
            decision.retry = decision.retry.max(retry);
            let capacity = limit.source.kind.capacity().unwrap_or(UNLIMITED);
            decision.statuses.push(LimitStatus {
                limit: Some(limit.clone()),
                capacity,
                remaining: capacity,
                retry,
                reset: 0,
                decided_at: now,
                target,
            });
        }
    }

    // Then the charges or blocks, and where they leave each limit.
    let charges = decision.is_allowed() && mode != Mode::Peek;
    decision.granted = if charges { granted } else { 0 };
    let mut statuses = decision.statuses.iter_mut();
    for target in 0..accounts.count() {
        let Some(mut account) = accounts.account(target) else { continue };
        for (limit, status) in account.limits.iter().zip(&mut statuses) {
            let Some(algorithm) = &limit.algorithm else { continue };
            let state = account.states.open(limit, now);
            if charges {
                algorithm.charge(state, cost.share_of(limit, granted));
            } else if status.is_violated() && mode != Mode::Peek {
                start_block(limit, state, now);
            }
            describe(algorithm, state, now, status);
            decision.retry = decision.retry.max(status.retry);
        }
    }
}

/// How long until `amount` passes.
#[inline]
fn retry_time(algorithm: &Algorithm, state: &State, amount: u64, now: u64) -> u64 {
    if amount > algorithm.capacity() {
        return NEVER;
    }
    algorithm.wait_for(state, amount, now).max(state.blocked_until().saturating_sub(now))
}

/// Refusals during a block do not extend it.
#[inline]
fn start_block(limit: &PreparedLimit, state: &mut State, now: u64) {
    if limit.block() > 0 && state.blocked_until() <= now {
        state.set_blocked_until(now + limit.block());
    }
}

#[inline]
fn describe(algorithm: &Algorithm, state: &State, now: u64, status: &mut LimitStatus) {
    let blocked_for = state.blocked_until().saturating_sub(now);
    status.remaining = if blocked_for > 0 { 0 } else { algorithm.available(state) };
    status.retry = status.retry.max(blocked_for);
    if !matches!(algorithm, Algorithm::Slots(_)) {
        status.reset = algorithm.wait_for(state, status.capacity, now).max(blocked_for);
    }
}
