//! One key in the table: 32 bytes.

use super::id::Id;
use crate::{algorithm::state::State, store::ledger::Cells};

/// Both variants repeat the id and the flag, so that the tag can share their 16 bytes.
#[derive(Clone)]
#[repr(align(32))] // So that none straddles two cache lines.
pub(super) enum Entry {
    /// A key that has used only the store's own limits. `state` is that of the first.
    Inline { id: Id, was_refused: bool, state: State },
    /// Any other key, whose cells name their limits.
    Boxed { id: Id, was_refused: bool, cells: Cells },
}

const _: () = assert!(size_of::<Entry>() <= 32);

impl Entry {
    #[inline]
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
}
