//! Charges every limit of every key, or none.

use super::account::{Account, Accounts, OneLimit, States};
use crate::{
    algorithm::{
        Algorithm,
        state::{State, Usage},
    },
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

/// What follows for the whole check from what its limits say.
#[derive(Clone, Copy)]
enum Ruling {
    /// A pass, for this much of the cost.
    Grant(u64),
    Refuse,
    /// A peek, which changes nothing whether it passes or not.
    Report,
}

/// What a ruling does to one limit.
#[derive(Clone, Copy)]
enum Action {
    Charge(u64),
    /// Starts a block of this length, unless one is running.
    Block(u64),
    Nothing,
}

impl Ruling {
    #[inline]
    fn action_on(self, limit: &PreparedLimit, status: &LimitStatus, cost: &Cost) -> Action {
        match self {
            Self::Grant(granted) => match cost.share_of(limit, granted) {
                0 => Action::Nothing,
                amount => Action::Charge(amount),
            },
            Self::Refuse if status.is_violated() && limit.block() > 0 => {
                Action::Block(limit.block())
            }
            Self::Refuse | Self::Report => Action::Nothing,
        }
    }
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
    let ruling = match terms.mode {
        Mode::Peek => Ruling::Report,
        _ if details.allowed => Ruling::Grant(granted),
        _ => Ruling::Refuse,
    };
    details.granted = if let Ruling::Grant(granted) = ruling { granted } else { 0 };
    conclude(accounts, terms, ruling, details);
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

/// Carries out the ruling, and notes where that leaves each limit.
#[inline]
fn conclude(accounts: &mut impl Accounts, terms: Terms<'_>, ruling: Ruling, details: &mut Details) {
    let Terms { cost, lateness, now, .. } = terms;
    let mut statuses = details.statuses_mut().iter_mut();
    for target in 0..accounts.count() {
        let Some(mut account) = accounts.account(target) else { continue };
        let key_blocked_for = match ruling {
            Ruling::Grant(_) => 0,
            Ruling::Refuse | Ruling::Report => account.key_blocked_for(now),
        };
        for (limit, status) in account.limits.iter().zip(&mut statuses) {
            let action = ruling.action_on(limit, status, cost);
            if let Some(algorithm) = &limit.algorithm {
                let state = account.states.open(limit, now);
                let usage = apply(action, algorithm, state, lateness, now);
                describe(algorithm, state, usage, key_blocked_for, now, status);
            } else {
                apply_stateless(action, &mut account, now);
                describe_stateless(limit, key_blocked_for, status);
            }
        }
    }
}

/// Returns the usage that `action` leaves.
// This, `describe` and `retry_time` run once for each limit, and a call costs as much as their work.
#[inline(always)]
fn apply(
    action: Action,
    algorithm: &Algorithm,
    state: &mut State,
    lateness: u64,
    now: u64,
) -> Usage {
    let mut usage = algorithm.usage_at(state, now);
    match action {
        Action::Charge(amount) => {
            if lateness > 0 {
                usage = algorithm.backdated(usage, state.usage(), lateness, now);
            }
            usage = algorithm.charge(state, usage, amount);
            state.set_blocked_until(0);
        }
        Action::Block(length) if state.blocked_until() == 0 => {
            state.set_blocked_until(now + length)
        }
        Action::Block(_) | Action::Nothing => {}
    }
    usage
}

#[inline(always)]
fn describe(
    algorithm: &Algorithm,
    state: &State,
    usage: Usage,
    key_blocked_for: u64,
    now: u64,
    status: &mut LimitStatus,
) {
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

/// A limit of zero has no state of its own to hold a block, so it blocks the whole key.
#[inline]
fn apply_stateless(action: Action, account: &mut Account<'_>, now: u64) {
    // An earlier limit of this same check may have just started one.
    if let Action::Block(length) = action
        && account.key_blocked_for(now) == 0
    {
        account.states.block_key(now + length, now);
    }
}

#[cold]
fn describe_stateless(limit: &PreparedLimit, key_blocked_for: u64, status: &mut LimitStatus) {
    status.remaining = limit.capacity;
    status.reset = 0;
    if limit.needs_store() {
        status.retry = status.retry.max(key_blocked_for);
    }
}
