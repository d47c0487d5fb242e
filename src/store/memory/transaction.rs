//! Takes several keys' cells out of the table and puts them back, as one step.

use std::mem;

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::{
    entry::Entry,
    shard::{Context, Shard},
    table::{Place, Table},
};
use crate::store::{
    Limits, Query, StoreError,
    ledger::{self, Cell},
};

/// One key's cells while they are out of the table.
pub(super) struct Loan {
    place: Place,
    /// Which of the held locks covers the key.
    lock: usize,
    pub cells: Vec<Cell>,
    pub limits: Limits,
    pub was_refused: Option<bool>,
}

impl Table {
    /// Runs `work` on the cells of the query's keys, with all their shards locked.
    pub(super) fn transact<T>(
        &self,
        query: &Query,
        work: impl FnOnce(&mut [Loan], u64) -> T,
    ) -> Result<T, StoreError> {
        let places: SmallVec<[_; 2]> =
            query.targets().map(|target| self.place(&target.key)).collect();
        // One order for all, so that two joint checks cannot deadlock.
        let mut order: SmallVec<[_; 4]> = places.iter().map(|place| place.shard).collect();
        order.sort_unstable();
        order.dedup();
        let context = self.context();
        let mut locks: SmallVec<[_; 2]> = order.iter().map(|&shard| self.lock(shard)).collect();

        // Work on copies whenever it may have to be undone: for a peek, or for want of room.
        let mut loans = SmallVec::<[Loan; 2]>::new();
        let lock_of = |place: &Place| order.partition_point(|&shard| shard < place.shard);
        let all_known =
            places.iter().all(|place| locks[lock_of(place)].find(place.hash, place.id).is_some());
        for (place, target) in places.iter().zip(query.targets()) {
            let Shard { entries, spare, limits, .. } = &mut *locks[lock_of(place)];
            let cells = match entries.find_mut(place.hash, |entry| entry.id() == place.id) {
                Some(entry) if all_known && !query.is_peek() => entry.take(spare),
                entry => copy_of(entry.as_deref(), mem::take(spare)),
            };
            let limits = target.limits.as_ref().unwrap_or(limits).clone();
            loans.push(Loan {
                place: *place,
                lock: lock_of(place),
                cells,
                limits,
                was_refused: None,
            });
        }
        let result = work(&mut loans, context.now);
        if query.is_peek() {
            return Ok(result);
        }
        if !all_known {
            admit(&mut locks, &mut loans, context)?;
        }
        for mut loan in loans {
            ledger::prune(&mut loan.cells, loan.limits.rules(), context.now);
            let Shard { entries, spare, .. } = &mut *locks[loan.lock];
            if let Some(entry) =
                entries.find_mut(loan.place.hash, |entry| entry.id() == loan.place.id)
            {
                entry.set_refused(loan.was_refused.unwrap_or(entry.was_refused()));
                entry.put(loan.cells, spare);
            }
        }
        Ok(result)
    }
}

/// Gives an entry to each loan that has something to keep.
fn admit(
    locks: &mut [MutexGuard<'_, Shard>],
    loans: &mut [Loan],
    context: Context<'_>,
) -> Result<(), StoreError> {
    let needs_entry = |shard: &mut Shard, loan: &Loan| {
        shard.find(loan.place.hash, loan.place.id).is_none()
            && loan.cells.iter().any(|cell| cell.state.used > 0 || cell.blocked_until > 0)
    };
    // Making room can evict another of these keys, so count again until all are covered.
    let mut reserved = 0;
    loop {
        let mut needy = loans.iter().filter(|loan| needs_entry(&mut locks[loan.lock], loan));
        let Some(lock) = needy.nth(reserved).map(|loan| loan.lock) else { break };
        if let Err(full) = locks[lock].reserve(context) {
            (0..reserved).for_each(|_| Shard::unreserve(context.census));
            return Err(full);
        }
        reserved += 1;
    }
    for loan in loans {
        let shard = &mut *locks[loan.lock];
        if needs_entry(shard, loan) {
            shard.insert(loan.place.hash, Entry::new(loan.place.id), context);
        }
    }
    Ok(())
}

fn copy_of(entry: Option<&Entry>, mut cells: Vec<Cell>) -> Vec<Cell> {
    if let Some(entry) = entry {
        entry.for_each(|rule, state, blocked_until| {
            cells.push(Cell { rule: rule.clone(), state: state.clone(), blocked_until });
        });
    }
    cells
}
