//! One key's states, and which limit each belongs to.

use std::{
    iter, mem,
    ops::{Deref, DerefMut},
    sync::Arc,
};

use crate::{
    algorithm::state::{State, Usage},
    store::limits::{CREDIT_EXPIRY, KEY_BLOCK, PreparedLimit},
};

/// The keys of one decision. They are lent one at a time, since they may live in one table.
pub(in crate::store) trait Accounts {
    fn count(&self) -> usize;
    fn account(&mut self, index: usize) -> Option<Account<'_>>;
}

/// One key's states, and the limits to apply to them.
pub(in crate::store) struct Account<'a> {
    pub limits: &'a [Arc<PreparedLimit>],
    pub states: States<'a>,
}

pub(in crate::store) enum States<'a> {
    /// A state for each of the account's limits, and the key has no other.
    InOrder {
        first: &'a mut State,
        further: &'a mut [State],
    },
    Cells(&'a mut Cells),
}

/// A cell for each limit that a key has used.
#[derive(Debug, Clone, Default)]
pub(in crate::store) struct Cells(Box<[Cell]>);

#[derive(Debug, Clone)]
pub(in crate::store) struct Cell {
    /// The limit as last seen, which governs the state until a check brings another.
    pub limit: Arc<PreparedLimit>,
    pub state: State,
}

impl Accounts for Account<'_> {
    #[inline]
    fn count(&self) -> usize {
        1
    }

    #[inline]
    fn account(&mut self, _index: usize) -> Option<Account<'_>> {
        Some(self.reborrow())
    }
}

/// An account whose type says that its states are in order. If `L` is an array, it says how many
/// there are too. The ledger is compiled for each type, without the tests that the type settles.
pub(super) struct InOrder<'a, L: ?Sized> {
    pub limits: &'a L,
    pub first: &'a mut State,
    pub further: &'a mut [State],
}

impl<L: AsRef<[Arc<PreparedLimit>]> + ?Sized> Accounts for InOrder<'_, L> {
    #[inline]
    fn count(&self) -> usize {
        1
    }

    #[inline]
    fn account(&mut self, _index: usize) -> Option<Account<'_>> {
        let states = States::InOrder { first: self.first, further: self.further };
        Some(Account { limits: self.limits.as_ref(), states })
    }
}

impl States<'_> {
    /// The state of `limit`, which the account has at `index`, on the clock that shows `now`.
    #[inline]
    pub(super) fn open(
        &mut self,
        index: usize,
        limit: &Arc<PreparedLimit>,
        now: u64,
    ) -> &mut State {
        let state = match self {
            Self::InOrder { first, .. } if index == 0 => first,
            Self::InOrder { further, .. } => &mut further[index - 1],
            Self::Cells(cells) => cells.open(limit, now),
        };
        state.follow_clock(now);
        state
    }

    /// Refuses every check of the key until then. A longer block stays.
    #[cold]
    pub(super) fn block_key(&mut self, until: u64, now: u64) {
        if let Self::Cells(cells) = self {
            cells.mark(&KEY_BLOCK, until, now);
        }
    }

    /// When the last credit that was granted under GCRA expires, or zero.
    pub(super) fn credit_expiry(&self) -> u64 {
        let Self::Cells(cells) = self else { return 0 };
        let marker = cells.iter().find(|cell| cell.limit.id == CREDIT_EXPIRY.id);
        marker.map_or(0, |cell| cell.state.blocked_until())
    }
}

impl Account<'_> {
    #[inline]
    pub(super) fn reborrow(&mut self) -> Account<'_> {
        let states = match &mut self.states {
            States::InOrder { first, further } => States::InOrder { first, further },
            States::Cells(cells) => States::Cells(cells),
        };
        Account { limits: self.limits, states }
    }

    /// What is left of a block on the whole key.
    #[inline]
    pub(super) fn key_blocked_for(&mut self, now: u64) -> u64 {
        let States::Cells(cells) = &mut self.states else { return 0 };
        let Some(cell) = cells.iter_mut().find(|cell| cell.limit.is_key_block) else {
            return 0;
        };
        // Redis is not asked about a key whose limits need no store, so memory must not differ.
        if !self.limits.iter().any(|limit| limit.needs_store()) {
            return 0;
        }
        cell.state.follow_clock(now);
        cell.state.blocked_until().saturating_sub(now)
    }

    /// Visits every state that the key has, with the limit that governs it.
    #[inline]
    pub(in crate::store) fn for_each_state(
        self,
        mut visit: impl FnMut(&PreparedLimit, &mut State),
    ) {
        match self.states {
            States::InOrder { first, further } => {
                for (limit, state) in self.limits.iter().zip(iter::once(first).chain(further)) {
                    visit(limit, state);
                }
            }
            States::Cells(cells) => {
                for cell in cells.iter_mut() {
                    visit(&cell.limit, &mut cell.state);
                }
            }
        }
    }
}

impl Cells {
    /// The state of `limit`: its own, one taken over from an earlier limit of its id, or a new one.
    #[inline]
    pub(in crate::store) fn open(&mut self, limit: &Arc<PreparedLimit>, now: u64) -> &mut State {
        let known = self.0.iter().position(|cell| Arc::ptr_eq(&cell.limit, limit));
        let index = known.unwrap_or_else(|| self.adopt(limit, now));
        &mut self.0[index].state
    }

    /// Notes a time in the cell of a `marker`, unless that has a later one.
    pub(super) fn mark(&mut self, marker: &Arc<PreparedLimit>, until: u64, now: u64) {
        let state = self.open(marker, now);
        state.follow_clock(now);
        state.set_usage(Usage { at: now, used: 0 });
        state.set_blocked_until(state.blocked_until().max(until));
    }

    /// Drops the cells of limits that the key is no longer checked against, once they are idle.
    #[inline]
    pub(in crate::store) fn prune(&mut self, limits: &[Arc<PreparedLimit>], now: u64) {
        if self.0.len() > limits.len() {
            self.drop_idle_others(limits, now);
        }
    }

    #[cold]
    fn drop_idle_others(&mut self, limits: &[Arc<PreparedLimit>], now: u64) {
        self.retain(|cell| {
            limits.iter().any(|limit| limit.id == cell.limit.id) || cell.idle_at() > now
        });
    }

    pub(in crate::store) fn retain(&mut self, keep: impl FnMut(&Cell) -> bool) {
        let mut cells = mem::take(&mut self.0).into_vec();
        cells.retain(keep);
        self.0 = cells.into();
    }

    /// Gives `limit` a cell, and returns its index.
    #[cold]
    fn adopt(&mut self, limit: &Arc<PreparedLimit>, now: u64) -> usize {
        let Some(index) = self.0.iter().position(|cell| cell.limit.id == limit.id) else {
            let mut cells = mem::take(&mut self.0).into_vec();
            cells.reserve_exact(1);
            cells.push(Cell { limit: limit.clone(), state: State::default() });
            self.0 = cells.into();
            return self.0.len() - 1;
        };
        let cell = &mut self.0[index];
        if let (Some(new), Some(old)) = (&limit.algorithm, &cell.limit.algorithm) {
            new.adopt(&mut cell.state, old, now);
        }
        cell.limit = limit.clone();
        index
    }
}

impl Cell {
    fn idle_at(&self) -> u64 {
        self.limit.algorithm.as_ref().map_or(0, |algorithm| algorithm.idle_at(&self.state))
    }
}

impl Deref for Cells {
    type Target = [Cell];

    fn deref(&self) -> &[Cell] {
        &self.0
    }
}

impl DerefMut for Cells {
    fn deref_mut(&mut self) -> &mut [Cell] {
        &mut self.0
    }
}

impl FromIterator<Cell> for Cells {
    fn from_iter<I: IntoIterator<Item = Cell>>(cells: I) -> Self {
        Self(cells.into_iter().collect())
    }
}
