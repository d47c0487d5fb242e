//! How a check starts, obeys and lifts blocks: a limit's own, and those on a whole key.

use super::account::Account;
use crate::{
    algorithm::state::State,
    store::{limits::PreparedLimit, outcome::status::LimitStatus},
};

/// What a check has to do with blocks, for one key.
#[derive(Clone, Copy)]
pub(super) struct Blocks {
    /// What is left of a block on the whole key.
    pub key_blocked_for: u64,
    /// False for a peek.
    pub may_start: bool,
    pub now: u64,
}

impl Blocks {
    /// Lifts a block that is served, starts one for a refusal, and shows any that runs in `status`.
    #[cold]
    pub(super) fn apply(
        self,
        limit: &PreparedLimit,
        state: &mut State,
        was_charged: bool,
        status: &mut LimitStatus,
    ) {
        let Some(algorithm) = &limit.algorithm else { return };
        let is_unused = status.remaining == limit.capacity;
        if was_charged || algorithm.may_forget_block(state, is_unused, self.now) {
            state.set_blocked_until(0);
        }
        if self.is_earned_by(limit, status) && state.blocked_until() == 0 {
            // A clock that steps back is noticed by the state's time, which may be long past.
            algorithm.advance(state, self.now);
            state.set_blocked_until(self.now + limit.block());
        }

        let blocked_for = state.blocked_until().saturating_sub(self.now).max(self.key_blocked_for);
        if blocked_for > 0 {
            status.remaining = 0;
            status.retry = status.retry.max(blocked_for);
            if !limit.is_slots() {
                status.reset = status.reset.max(blocked_for);
            }
        }
    }

    /// The same for a limit that is unlimited or zero. It has no state, so it blocks the whole key.
    #[cold]
    pub(super) fn apply_stateless(
        self,
        limit: &PreparedLimit,
        mut account: Account<'_>,
        status: &mut LimitStatus,
    ) {
        // An earlier limit of this same check may have just started one.
        if self.is_earned_by(limit, status) && account.key_blocked_for(self.now) == 0 {
            account.states.block_key(self.now + limit.block(), self.now);
        }
        if limit.needs_store() {
            status.retry = status.retry.max(self.key_blocked_for);
        }
    }

    /// Whether `limit` has refused, and so starts a block unless the key has one.
    #[inline]
    pub(super) fn is_earned_by(self, limit: &PreparedLimit, status: &LimitStatus) -> bool {
        status.is_violated() && limit.block() > 0 && self.may_start
    }
}
