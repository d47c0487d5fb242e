//! Charges every limit of every key, or none.

use super::account::{Account, Accounts, OneLimit, States};
use crate::{
    algorithm::{Algorithm, state::State},
    store::{
        cost::Cost,
        limits::PreparedLimit,
        outcome::{
            decision::Decision,
            status::{LimitStatus, NEVER},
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
    let details = &mut *decision.details;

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
            details.allowed &= retry == 0;
            let status = details.add_for(limit);
            status.target = target;
            status.retry = retry;
            status.decided_at = now;
        }
    }

    // Then the charges or blocks, and where they leave each limit.
    let charges = details.allowed && mode != Mode::Peek;
    details.granted = if charges { granted } else { 0 };
    let mut statuses = details.statuses_mut().iter_mut();
    for target in 0..accounts.count() {
        let Some(mut account) = accounts.account(target) else { continue };
        for (limit, status) in account.limits.iter().zip(&mut statuses) {
            let Some(algorithm) = &limit.algorithm else {
                status.remaining = limit.capacity;
                status.reset = 0;
                continue;
            };
            let state = account.states.open(limit, now);
            if charges {
                algorithm.charge(state, cost.share_of(limit, granted));
            } else if status.is_violated() && mode != Mode::Peek {
                start_block(limit, state, now);
            }
            describe(algorithm, state, now, status);
        }
    }
}

/// [`decide`], for a single key.
#[inline]
pub(in crate::store) fn decide_for(
    mut account: Account<'_>,
    cost: &Cost,
    mode: Mode,
    now: u64,
    decision: &mut Decision,
) {
    match account {
        Account { limits: [limit], states: States::Only(state) } => {
            decide(&mut OneLimit { limit, state }, cost, mode, now, decision);
        }
        _ => decide(&mut account, cost, mode, now, decision),
    }
}

// This and `describe` each run once for a limit, and a call costs as much as their work.
/// How long until `amount` passes.
#[inline(always)]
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

#[inline(always)]
fn describe(algorithm: &Algorithm, state: &State, now: u64, status: &mut LimitStatus) {
    let blocked_for = state.blocked_until().saturating_sub(now);
    status.remaining = if blocked_for > 0 { 0 } else { algorithm.available(state) };
    status.retry = status.retry.max(blocked_for);
    status.reset = match algorithm {
        Algorithm::Slots(_) => 0,
        _ => algorithm.wait_for(state, algorithm.capacity(), now).max(blocked_for),
    };
}
