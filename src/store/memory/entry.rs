//! One key in the table: 32 bytes.

use std::{mem, sync::Arc};

use super::id::Id;
use crate::{
    algorithm::{Algorithm, state::State},
    store::{
        ledger::{Account, Cell, Cells, States},
        limits::Limits,
    },
};

/// Both variants repeat the id and the flag, so that the tag can share their 16 bytes.
///
/// Methods take the store's own limits as `own`, since an inline entry does not name its limit.
#[derive(Clone)]
#[repr(align(32))] // So that none straddles two cache lines.
pub(super) enum Entry {
    /// A key that has used only the store's one limit.
    Inline {
        id: Id,
        was_refused: bool,
        state: State,
    },
    Boxed {
        id: Id,
        was_refused: bool,
        cells: Cells,
    },
}

const _: () = assert!(size_of::<Entry>() <= 32);

impl Entry {
    pub(super) fn new(id: Id) -> Self {
        Self::Inline { id, was_refused: false, state: State::default() }
    }

    #[inline]
    pub(super) fn id(&self) -> Id {
        let (Self::Inline { id, .. } | Self::Boxed { id, .. }) = self;
        *id
    }

    /// Whether the key's last check was refused.
    pub(super) fn was_refused(&self) -> bool {
        let (Self::Inline { was_refused, .. } | Self::Boxed { was_refused, .. }) = self;
        *was_refused
    }

    #[inline]
    pub(super) fn set_refused(&mut self, refused: bool) {
        let (Self::Inline { was_refused, .. } | Self::Boxed { was_refused, .. }) = self;
        *was_refused = refused;
    }

    /// Lends the entry to the ledger, under the limits that a call `brought` or else the store's.
    #[inline]
    pub(super) fn account<'a>(
        &'a mut self,
        own: &'a Limits,
        brought: Option<&'a Limits>,
    ) -> Account<'a> {
        let limits = brought.unwrap_or(own).prepared();
        let fits_inline = brought.is_none() && matches!(limits, [only] if only.algorithm.is_some());
        if matches!(self, Self::Inline { .. }) && !fits_inline {
            self.move_to_heap(own);
        }
        let states = match self {
            Self::Inline { state, .. } => States::Only(state),
            Self::Boxed { cells, .. } => States::Cells(cells),
        };
        Account { limits, states }
    }

    /// Makes the entry name its limit, so that it can have others or outlive the store's own.
    #[cold]
    pub(super) fn move_to_heap(&mut self, own: &Limits) {
        let Self::Inline { id, was_refused, state } = self else { return };
        let limit = own.prepared().first().filter(|_| !state.is_empty());
        let cell = limit.map(|limit| Cell { limit: limit.clone(), state: mem::take(state) });
        *self =
            Self::Boxed { id: *id, was_refused: *was_refused, cells: cell.into_iter().collect() };
    }

    /// Sheds what the key no longer needs, after the ledger has had it.
    #[inline]
    pub(super) fn tidy(&mut self, own: &Limits, brought: Option<&Limits>, now: u64) {
        let Self::Boxed { cells, .. } = self else { return };
        cells.prune(brought.unwrap_or(own).prepared(), now);
        if brought.is_none() && cells.len() == 1 {
            self.move_inline(own);
        }
    }

    /// The reverse of [`move_to_heap`](Self::move_to_heap), if the store's one limit is all it has.
    #[cold]
    fn move_inline(&mut self, own: &Limits) {
        if let Self::Boxed { id, was_refused, cells } = self
            && let ([limit], [cell]) = (own.prepared(), &mut **cells)
            && Arc::ptr_eq(limit, &cell.limit)
        {
            let state = mem::take(&mut cell.state);
            *self = Self::Inline { id: *id, was_refused: *was_refused, state };
        }
    }

    /// Whether there is nothing to remember.
    pub(super) fn is_empty(&self) -> bool {
        match self {
            Self::Inline { state, .. } => state.is_empty(),
            Self::Boxed { cells, .. } => cells.iter().all(|cell| cell.state.is_empty()),
        }
    }

    /// Each state, with the algorithm that governs it.
    #[inline]
    pub(super) fn states<'a>(
        &'a self,
        own: &'a Limits,
    ) -> impl Iterator<Item = (&'a Algorithm, &'a State)> {
        let (inline, cells) = match self {
            Self::Inline { state, .. } => (own.prepared().first().zip(Some(state)), &[][..]),
            Self::Boxed { cells, .. } => (None, &cells[..]),
        };
        let boxed = cells.iter().map(|cell| (&cell.limit, &cell.state));
        let states = inline.into_iter().chain(boxed);
        states.filter_map(|(limit, state)| Some((limit.algorithm.as_ref()?, state)))
    }

    /// Forgets usage and blocks. Held slots stay held.
    pub(super) fn reset(&mut self, own: &Limits) {
        self.account(own, None).for_each_state(|limit, state| {
            if limit.is_slots() {
                state.set_blocked_until(0);
            } else {
                *state = State::default();
            }
        });
    }
}
