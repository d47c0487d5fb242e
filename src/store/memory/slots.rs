//! Gives slots back when their permit is dropped.

use std::sync::Arc;

use smallvec::SmallVec;

use super::table::Table;
use crate::{
    key::Key,
    limit::amount::ONE,
    store::{LimitStatus, Permit, Query, limits::PreparedLimit, outcome::permit::Hold},
};

/// The slots that one check took.
struct HeldSlots {
    table: Arc<Table>,
    slots: SmallVec<[(Key, Arc<PreparedLimit>); 1]>,
}

/// The permit for the slots that an allowed check has taken.
pub(super) fn permit(table: &Arc<Table>, query: &Query, statuses: &[LimitStatus]) -> Permit {
    let mut slots = SmallVec::new();
    for status in statuses {
        if let Some(limit) = status.limit.as_ref().filter(|limit| limit.holds_slots())
            && let Some(target) = query.targets.get(status.target)
        {
            slots.push((target.key.clone(), limit.clone()));
        }
    }
    Permit::holding(HeldSlots { table: table.clone(), slots })
}

impl Hold for HeldSlots {}

impl Drop for HeldSlots {
    fn drop(&mut self) {
        for (key, limit) in &self.slots {
            release(&self.table, key, limit);
            self.table.wakeups.wake(key);
        }
    }
}

fn release(table: &Table, key: &Key, held: &PreparedLimit) {
    let place = table.place(key);
    let shard = &mut *table.lock(place.shard);
    shard.no_room_until = 0;
    let Some(entry) = shard.entries.find_mut(place.hash, |entry| entry.id() == place.id) else {
        return;
    };
    entry.account(&shard.limits, None).for_each_state(|limit, state| {
        if limit.id == held.id {
            state.set_used(state.usage().used.saturating_sub(ONE.into()));
        }
    });
}
