//! One key in the table: 48 bytes, with nothing on the heap in the common case.

use std::{
    hash::{Hash, Hasher},
    mem,
    sync::Arc,
};

use crate::{
    algorithm::{Algorithm, Meter, State},
    store::{
        ledger::{self, Cell},
        limits::Rule,
    },
};

/// A short key itself, or a keyed hash of a long one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Id(pub [u64; 2]);

impl Hash for Id {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u128(u128::from(self.0[1]) << 64 | u128::from(self.0[0]));
    }
}

/// A bit that no id uses, set while the key's last check was refused.
const REFUSED: u64 = 0x80;

pub(super) struct Entry {
    marked_id: [u64; 2],
    usage: Usage,
}

enum Usage {
    /// One GCRA, token bucket or fixed window, with no block.
    Plain {
        rule: Arc<Rule>,
        at: u64,
        used: [u64; 2],
    },
    Cells(Vec<Cell>),
}

const _: () = assert!(size_of::<Entry>() <= 48);

impl Entry {
    pub(super) fn new(id: Id) -> Self {
        Self { marked_id: id.0, usage: Usage::Cells(Vec::new()) }
    }

    #[inline(always)]
    pub(super) fn id(&self) -> Id {
        Id([self.marked_id[0] & !REFUSED, self.marked_id[1]])
    }

    pub(super) fn was_refused(&self) -> bool {
        self.marked_id[0] & REFUSED != 0
    }

    #[inline(always)]
    pub(super) fn set_refused(&mut self, refused: bool) {
        self.marked_id[0] = self.marked_id[0] & !REFUSED | if refused { REFUSED } else { 0 };
    }

    /// Charges a plain entry that is kept under `wanted` and has room, and returns its new state;
    /// else changes nothing. A shortcut through [`ledger::decide`], with the same result.
    #[inline(always)]
    pub(super) fn try_charge(
        &mut self,
        wanted: &Arc<Rule>,
        meter: &impl Meter,
        cost: u64,
        now: u64,
    ) -> Option<State> {
        let Usage::Plain { rule, at, used } = &mut self.usage else { return None };
        let mut state = state(*at, *used);
        if !(Arc::ptr_eq(rule, wanted) || rule.has_state_of(wanted)) || state.setback(now).is_some()
        {
            return None;
        }
        meter.advance(&mut state, now);
        let scale = u128::from(meter.scale());
        state.used += u128::from(cost) * scale;
        if state.used > u128::from(meter.capacity()) * scale {
            return None;
        }
        (*at, *used) = (state.at, split(state.used));
        self.set_refused(false);
        Some(state)
    }

    /// Takes the cells out, to be handed back through [`put`](Self::put).
    pub(super) fn take(&mut self, spare: &mut Vec<Cell>) -> Vec<Cell> {
        match mem::replace(&mut self.usage, Usage::Cells(Vec::new())) {
            Usage::Cells(cells) => cells,
            Usage::Plain { rule, at, used } => {
                let mut cells = mem::take(spare);
                cells.push(Cell { rule, state: state(at, used), blocked_until: 0 });
                cells
            }
        }
    }

    /// Leaves the vector in `spare` if it is not needed, so that the next `take` does not allocate.
    pub(super) fn put(&mut self, mut cells: Vec<Cell>, spare: &mut Vec<Cell>) {
        if matches!(&cells[..], [cell] if is_plain(cell))
            && let Some(Cell { rule, state, .. }) = cells.pop()
        {
            self.usage = Usage::Plain { rule, at: state.at, used: split(state.used) };
            *spare = cells;
        } else {
            cells.shrink_to_fit();
            self.usage = Usage::Cells(cells);
        }
    }

    pub(super) fn cells_mut(&mut self) -> Option<&mut Vec<Cell>> {
        match &mut self.usage {
            Usage::Cells(cells) => Some(cells),
            Usage::Plain { .. } => None,
        }
    }

    /// Visits each limit's rule, state and end of block.
    pub(super) fn for_each(&self, mut visit: impl FnMut(&Arc<Rule>, &State, u64)) {
        match &self.usage {
            Usage::Plain { rule, at, used } => visit(rule, &state(*at, *used), 0),
            Usage::Cells(cells) => {
                cells.iter().for_each(|cell| visit(&cell.rule, &cell.state, cell.blocked_until))
            }
        }
    }

    pub(super) fn idle_at(&self) -> u64 {
        let mut latest = 0;
        self.for_each(|rule, state, blocked_until| {
            latest = ledger::idle_at(rule, state).max(blocked_until).max(latest)
        });
        latest
    }
}

fn is_plain(cell: &Cell) -> bool {
    use Algorithm::{FixedWindow, Gcra, TokenBucket};
    cell.blocked_until == 0
        && matches!(cell.rule.algorithm, Some(Gcra(_) | TokenBucket(_) | FixedWindow(_)))
}

#[inline(always)]
fn state(at: u64, [low, high]: [u64; 2]) -> State {
    State { at, used: u128::from(high) << 64 | u128::from(low), log: Vec::new() }
}

/// Two words, because the alignment of a `u128` would pad the entry.
#[inline(always)]
fn split(used: u128) -> [u64; 2] {
    [used as u64, (used >> 64) as u64]
}
