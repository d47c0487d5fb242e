//! Charges every limit of every key, or none.

use super::account::{Account, Accounts, OneLimit, States};
use crate::{
    algorithm::{Algorithm, state::State},
    store::{
        cost::Cost,
        limits::PreparedLimit,
        outcome::{
            decision::Decision,
            details::Details,
            status::{LimitStatus, NEVER},
        },
        query::Mode,
    },
};

/// What a check asks of its accounts, and when.
#[derive(Clone, Copy)]
pub(in crate::store) struct Terms<'a> {
    pub cost: &'a Cost,
    pub mode: Mode,
    /// As in [`Query`](crate::Query).
    pub lateness: u64,
    pub now: u64,
}

/// Fills in `decision`, which starts as [`Decision::unlimited`].
///
/// Even a peek brings states onto new limits, so it must be given copies.
#[inline]
pub(in crate::store) fn decide(
    accounts: &mut impl Accounts,
    terms: Terms<'_>,
    decision: &mut Decision,
) {
    let details = &mut *decision.details;
    let granted = examine(accounts, terms, details);
    let charges = details.allowed && terms.mode != Mode::Peek;
    details.granted = if charges { granted } else { 0 };
    conclude(accounts, terms, charges.then_some(granted), details);
}

/// [`decide`], for a single key.
#[inline]
pub(in crate::store) fn decide_for(
    mut account: Account<'_>,
    terms: Terms<'_>,
    decision: &mut Decision,
) {
    match account {
        Account { limits: [limit], states: States::Only(state) } => {
            decide(&mut OneLimit { limit, state }, terms, decision);
        }
        _ => decide(&mut account, terms, decision),
    }
}

/// Notes what each limit says, and returns how much of the cost they all have room for.
#[inline]
fn examine(accounts: &mut impl Accounts, terms: Terms<'_>, details: &mut Details) -> u64 {
    let Terms { cost, mode, now, .. } = terms;
    let mut granted = cost.plain;
    for target in 0..accounts.count() {
        let Some(mut account) = accounts.account(target) else { continue };
        details.allowed &= account.key_blocked_for(now) == 0;
        for limit in account.limits {
            let mut retry = 0;
            if let Some(algorithm) = &limit.algorithm {
                let state = account.states.open(limit, now);
                state.follow_clock(now);
                let needed = cost.share_of(limit, mode.least_of(cost.plain));
                retry = retry_time(algorithm, state, needed, now);
                if mode == Mode::AtMost && limit.unit().is_none() && !limit.is_slots() {
                    granted = granted.min(available_now(algorithm, state, now));
                }
            } else if cost.is_barred_by(limit) {
                retry = NEVER;
            }
            details.allowed &= retry == 0;
            details.has_slots |= limit.is_slots();
            let status = details.add_for(limit);
            status.target = target;
            status.retry = retry;
            status.decided_at = now;
        }
    }
    granted
}

#[cold]
fn available_now(algorithm: &Algorithm, state: &mut State, now: u64) -> u64 {
    algorithm.available(algorithm.usage_at(state, now))
}

/// Charges what was `granted`, or else starts blocks, and notes where that leaves each limit.
#[inline]
fn conclude(
    accounts: &mut impl Accounts,
    terms: Terms<'_>,
    granted: Option<u64>,
    details: &mut Details,
) {
    let Terms { cost, mode, lateness, now } = terms;
    let mut statuses = details.statuses_mut().iter_mut();
    for target in 0..accounts.count() {
        let Some(mut account) = accounts.account(target) else { continue };
        let key_blocked_for = if granted.is_some() { 0 } else { account.key_blocked_for(now) };
        for (limit, status) in account.limits.iter().zip(&mut statuses) {
            let blocks = status.is_violated() && limit.block() > 0 && mode != Mode::Peek;
            let Some(algorithm) = &limit.algorithm else {
                // A limit of zero has no state of its own to hold a block.
                if blocks && account.key_blocked_for(now) == 0 {
                    account.states.block_key(now + limit.block(), now);
                }
                describe_stateless(limit, key_blocked_for, status);
                continue;
            };
            let step = Step {
                amount: granted.map_or(0, |granted| cost.share_of(limit, granted)),
                block: if blocks { limit.block() } else { 0 },
                key_blocked_for,
                lateness,
                now,
            };
            apply(algorithm, account.states.open(limit, now), step, status);
        }
    }
}

/// What a decision does to one limit's state.
struct Step {
    /// Zero if nothing is charged.
    amount: u64,
    /// How long a block to start, or zero.
    block: u64,
    key_blocked_for: u64,
    lateness: u64,
    now: u64,
}

// This and `retry_time` run once for each limit, and a call costs as much as their work.
#[inline(always)]
fn apply(algorithm: &Algorithm, state: &mut State, step: Step, status: &mut LimitStatus) {
    let Step { amount, block, key_blocked_for, lateness, now } = step;
    let mut usage = algorithm.usage_at(state, now);
    if amount > 0 {
        if lateness > 0 {
            usage = algorithm.backdated(usage, state.usage(), lateness, now);
        }
        usage = algorithm.charge(state, usage, amount);
        state.set_blocked_until(0);
    } else if block > 0 && state.blocked_until() == 0 {
        state.set_blocked_until(now + block);
    }

    let blocked_for = state.blocked_until().saturating_sub(now).max(key_blocked_for);
    status.remaining = if blocked_for > 0 { 0 } else { algorithm.available(usage) };
    status.retry = status.retry.max(blocked_for);
    status.reset = match algorithm {
        Algorithm::Slots(_) => 0,
        _ => algorithm.wait_for(state, usage, algorithm.capacity(), now).max(blocked_for),
    };
    if let Algorithm::SlidingWindow(window) = algorithm {
        status.more = window.time_until_more(status.remaining, state, now);
        // Prepaid credit puts the log ahead of the clock, and a refund must find this charge there.
        status.decided_at = usage.at;
    }
}

/// How long until `amount` passes.
#[inline(always)]
fn retry_time(algorithm: &Algorithm, state: &State, amount: u64, now: u64) -> u64 {
    if amount > algorithm.capacity() {
        return NEVER;
    }
    algorithm
        .wait_for(state, state.usage(), amount, now)
        .max(state.blocked_until().saturating_sub(now))
}

#[cold]
fn describe_stateless(limit: &PreparedLimit, key_blocked_for: u64, status: &mut LimitStatus) {
    status.remaining = limit.capacity;
    status.reset = 0;
    if limit.needs_store() {
        status.retry = status.retry.max(key_blocked_for);
    }
}
