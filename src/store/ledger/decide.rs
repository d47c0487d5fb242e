//! Charges every limit of every key, or none.
//!
//! All limits but the first are asked beforehand. Then each in turn is charged or refuses. The
//! first needs no asking, since nothing has been charged when its turn comes.

use super::account::{Account, Accounts, OneLimit, States};
use crate::{
    algorithm::{meter::Meter, state::State, with_meter},
    store::{
        cost::Cost,
        limits::PreparedLimit,
        outcome::{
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

/// What a check asks of one limit.
#[derive(Clone, Copy)]
struct Demand {
    amount: u64,
    /// False for a peek, and if another limit or a block refuses the check.
    may_charge: bool,
    lateness: u64,
    now: u64,
}

/// Fills in `details`, which start as those of [`Decision::unlimited`](crate::Decision::unlimited).
///
/// Even a peek brings states onto new limits, so it must be given copies.
#[inline]
pub(in crate::store) fn decide(
    accounts: &mut impl Accounts,
    terms: Terms<'_>,
    details: &mut Details,
) {
    details.granted = match terms.mode {
        Mode::AtMost => most_available(accounts, terms),
        Mode::Take | Mode::Peek => terms.cost.plain,
    };
    details.allowed = all_but_first_have_room(accounts, details.granted, terms);
    for target in 0..accounts.count() {
        decide_key(accounts, target, terms, details);
    }
    if !details.allowed || terms.mode == Mode::Peek {
        details.granted = 0;
    }
}

/// [`decide`], for a single key.
#[inline]
pub(in crate::store) fn decide_for(account: Account<'_>, terms: Terms<'_>, details: &mut Details) {
    match account {
        Account { limits: [limit], states: States::Only(state) } => {
            decide(&mut OneLimit { limit, state }, terms, details);
        }
        mut several => decide(&mut several, terms, details),
    }
}

/// How much of the cost every limit has room for, or else the least that will do.
#[cold]
fn most_available(accounts: &mut impl Accounts, terms: Terms<'_>) -> u64 {
    let Terms { cost, mode, now, .. } = terms;
    let mut most = cost.plain;
    for target in 0..accounts.count() {
        let Some(mut account) = accounts.account(target) else { continue };
        for limit in account.limits {
            if let Some(algorithm) = &limit.algorithm
                && limit.unit().is_none()
                && !limit.is_slots()
            {
                let state = account.states.open(limit, now);
                most = most.min(with_meter!(algorithm, |meter| {
                    meter.available(meter.advance(state, now))
                }));
            }
        }
    }
    most.max(mode.least_of(cost.plain))
}

/// Whether the check passes, as far as it depends on anything but its first key's first limit.
#[inline]
fn all_but_first_have_room(accounts: &mut impl Accounts, plain: u64, terms: Terms<'_>) -> bool {
    let Terms { cost, now, .. } = terms;
    for target in 0..accounts.count() {
        let Some(mut account) = accounts.account(target) else { continue };
        if target > 0 && account.key_blocked_for(now) > 0 {
            return false;
        }
        for limit in account.limits.iter().skip(usize::from(target == 0)) {
            let has_room = match &limit.algorithm {
                Some(algorithm) => {
                    let state = account.states.open(limit, now);
                    let amount = cost.share_of(limit, plain);
                    state.blocked_until() <= now
                        && with_meter!(algorithm, |meter| {
                            meter.has_room(meter.advance(state, now), amount)
                        })
                }
                None => !cost.is_barred_by(limit),
            };
            if !has_room {
                return false;
            }
        }
    }
    true
}

/// Takes the key's limits in turn, and adds a status for each.
#[inline]
fn decide_key(
    accounts: &mut impl Accounts,
    target: usize,
    terms: Terms<'_>,
    details: &mut Details,
) {
    let Terms { cost, mode, lateness, now } = terms;
    let Some(mut account) = accounts.account(target) else { return };
    let key_blocked_for = account.key_blocked_for(now);
    let mut allowed = details.allowed && key_blocked_for == 0;
    let plain = details.granted;
    for limit in account.limits {
        details.has_slots |= limit.is_slots();
        let status = details.add_for(limit);
        status.target = target;
        let Some(algorithm) = &limit.algorithm else {
            decide_stateless(limit, account.reborrow(), key_blocked_for, terms, status);
            allowed &= !status.is_violated();
            continue;
        };
        let state = account.states.open(limit, now);
        let blocked_until = state.blocked_until();
        let demand = Demand {
            amount: cost.share_of(limit, plain),
            may_charge: allowed && mode != Mode::Peek && blocked_until <= now,
            lateness,
            now,
        };
        with_meter!(algorithm, |meter| decide_limit(meter, state, demand, status));
        if blocked_until > 0 || key_blocked_for > 0 || (status.is_violated() && limit.block() > 0) {
            apply_blocks(limit, state, demand, mode, key_blocked_for, status);
        }
        allowed &= !status.is_violated();
    }
    details.allowed = allowed;
}

/// Charges the limit if it has room and may, and notes where it then stands.
// As a call, it makes a check with two limits a tenth slower.
#[inline(always)]
fn decide_limit(meter: &impl Meter, state: &mut State, demand: Demand, status: &mut LimitStatus) {
    let Demand { amount, may_charge, lateness, now } = demand;
    let mut usage = meter.advance(state, now);
    status.retry = 0;
    if amount > meter.capacity() {
        status.retry = NEVER;
    } else if !meter.has_room(usage, amount) {
        status.retry = meter.wait_until_at_most(meter.capacity() - amount, state, usage, now);
    } else if may_charge && amount > 0 {
        if lateness > 0 {
            usage = meter.backdated(usage, state.usage(), lateness, now);
        }
        usage = meter.charge(state, usage, amount);
    }
    status.remaining = meter.available(usage);
    status.reset = meter.reset_after(state, usage, now);
    status.more = meter.time_until_more(status.remaining, state, now);
    status.decided_at = meter.charged_at(usage, now);
}

/// Lifts a block that is served, starts one for a refusal, and lets any that runs show in `status`.
#[cold]
fn apply_blocks(
    limit: &PreparedLimit,
    state: &mut State,
    demand: Demand,
    mode: Mode,
    key_blocked_for: u64,
    status: &mut LimitStatus,
) {
    let now = demand.now;
    let was_charged = demand.may_charge && demand.amount > 0 && !status.is_violated();
    let is_full = status.remaining == limit.capacity;
    if was_charged || limit.algorithm.as_ref().is_some_and(|it| it.lifts_block(state, is_full, now))
    {
        state.set_blocked_until(0);
    }
    if mode != Mode::Peek && status.is_violated() && limit.block() > 0 && state.blocked_until() == 0
    {
        state.set_blocked_until(now + limit.block());
    }
    let blocked_for = state.blocked_until().saturating_sub(now).max(key_blocked_for);
    if blocked_for > 0 {
        status.remaining = 0;
        status.retry = status.retry.max(blocked_for);
        if !limit.is_slots() {
            status.reset = status.reset.max(blocked_for);
        }
    }
}

/// For a limit that is unlimited or zero.
#[cold]
fn decide_stateless(
    limit: &PreparedLimit,
    mut account: Account<'_>,
    key_blocked_for: u64,
    terms: Terms<'_>,
    status: &mut LimitStatus,
) {
    let Terms { cost, mode, now, .. } = terms;
    status.remaining = limit.capacity;
    status.reset = 0;
    status.decided_at = now;
    status.retry = if limit.needs_store() { key_blocked_for } else { 0 };
    if !cost.is_barred_by(limit) {
        return;
    }
    status.retry = NEVER;
    // It has no state of its own to hold a block, so it blocks the whole key. An earlier limit of
    // this same check may have just done so.
    if mode != Mode::Peek && limit.block() > 0 && account.key_blocked_for(now) == 0 {
        account.states.block_key(now + limit.block(), now);
    }
}
