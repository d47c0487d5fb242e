//! Gives slots back when their permit is dropped.

use std::sync::Arc;

use smallvec::SmallVec;

use super::table::Table;
use crate::{
    key::Key,
    limit::amount::UNIT,
    store::{Limits, Permit, ledger, limits::Rule, permit::Hold},
};

/// The slots that one check took.
#[derive(Default)]
pub(super) struct HeldSlots(SmallVec<[(Key, Arc<Rule>); 1]>);

impl HeldSlots {
    pub(super) fn add(&mut self, key: &Key, limits: &Limits) {
        let slots = limits.rules().iter().filter(|rule| rule.holds_slots());
        self.0.extend(slots.map(|rule| (key.clone(), rule.clone())));
    }

    pub(super) fn into_permit(self, table: &Arc<Table>) -> Option<Permit> {
        (!self.0.is_empty()).then(|| Permit::holding(Release { table: table.clone(), slots: self }))
    }
}

struct Release {
    table: Arc<Table>,
    slots: HeldSlots,
}

impl Hold for Release {}

impl Drop for Release {
    fn drop(&mut self) {
        for (key, rule) in &self.slots.0 {
            let place = self.table.place(key);
            let mut shard = self.table.lock(place.shard);
            if let Some(cells) =
                shard.find(place.hash, place.id).and_then(|entry| entry.cells_mut())
                && let Some(index) = ledger::position(cells, rule)
            {
                cells[index].state.used = cells[index].state.used.saturating_sub(UNIT.into());
            }
            shard.no_room_until = 0;
            drop(shard);
            self.table.wakeups.wake(key);
        }
    }
}
