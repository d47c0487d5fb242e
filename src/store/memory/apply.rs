//! Runs the ledger on the table's entries, under their locks.

use std::sync::Arc;

use super::{entry::Entry, slots, table::Table, transaction::Transaction};
use crate::store::{
    Adjustment, Decision, Limits, Query, StoreError, Target,
    ledger::{self, Terms},
    outcome::details::Details,
    wakeups::Hears,
};

pub(super) fn decide(table: &Arc<Table>, query: &Query) -> Result<Decision, StoreError> {
    let mut decision = Decision::unlimited();
    let details = &mut *decision.details;
    if query.waits {
        details.watch = Some(table.wakeups.watch(query.keys(), Hears::All, &table.lines));
    }
    match query.targets.only() {
        Some(target) => decide_alone(table, target, query, details)?,
        None => decide_jointly(table, query, details)?,
    }
    if query.waits && details.allowed {
        // A watch that lives on makes every release do more.
        details.watch = None;
    }
    if details.has_slots && details.allowed && !query.is_peek() {
        details.permit = slots::permit(table, query, details.statuses());
    }
    if query.cost.has_units() {
        report_unknown_units(table, query, details);
    }
    Ok(decision)
}

#[inline]
fn decide_alone(
    table: &Table,
    target: &Target,
    query: &Query,
    details: &mut Details,
) -> Result<(), StoreError> {
    with_entry(table, target, query.is_peek(), |entry, own, now| {
        ledger::decide_for(entry.account(own, target.limits()), terms(query, now), details);
        entry.set_refused(!details.allowed);
    })?;
    Ok(())
}

fn report_unknown_units(table: &Table, query: &Query, details: &Details) {
    for unit in query.cost.units() {
        if !details.statuses().iter().any(|status| status.unit() == Some(unit)) {
            table.unknown_units.report(unit);
        }
    }
}

pub(super) fn adjust(table: &Table, adjustment: &Adjustment) -> Result<(), StoreError> {
    let target = &adjustment.target;
    let now = with_entry(table, target, false, |entry, own, now| {
        ledger::adjust(entry.account(own, target.limits()), adjustment, now);
    })?;
    adjustment.note_time(now);
    table.wakeups.wake(&target.key);
    Ok(())
}

#[inline]
fn terms(query: &Query, now: u64) -> Terms<'_> {
    Terms { cost: &query.cost, mode: query.mode, lateness: query.lateness, now }
}

/// Gives `work` the key's entry, the store's own limits and the time, which it returns.
///
/// A known key is changed in place, and a peek gets a copy. A new key is stored only if `work`
/// leaves something to remember.
#[inline]
fn with_entry(
    table: &Table,
    target: &Target,
    is_peek: bool,
    work: impl FnOnce(&mut Entry, &Limits, u64),
) -> Result<u64, StoreError> {
    if let Some(limits) = target.limits() {
        table.prepare_for(limits);
    }
    let place = table.place(&target.key);
    let shard = &mut *table.lock(place.shard);
    let mut unstored = None;
    let entry = match shard.entries.find_mut(place.hash, |entry| entry.id() == place.id) {
        Some(entry) if is_peek => unstored.insert(entry.clone()),
        Some(entry) => entry,
        None => unstored.insert(Entry::new(place.id)),
    };
    // Only now, so that the clock is read while the entry is on its way from memory.
    let now = table.now();
    work(entry, &shard.limits, now);
    entry.tidy(&shard.limits, target.limits(), now);
    if let Some(entry) = unstored
        && !is_peek
        && !entry.is_empty()
    {
        let context = table.context_at(now);
        shard.reserve(context)?;
        shard.insert(place.hash, entry, context);
    }
    Ok(now)
}

/// Not inlined, so that its large frame is no cost to a single key.
#[inline(never)]
fn decide_jointly(table: &Table, query: &Query, details: &mut Details) -> Result<(), StoreError> {
    for limits in query.targets().filter_map(Target::limits) {
        table.prepare_for(limits);
    }
    let context = table.context();
    let mut transaction = Transaction::new();
    transaction.open(table, &query.targets, query.is_peek());
    ledger::decide(&mut transaction, terms(query, context.now), details);
    if !query.is_peek() {
        transaction.commit(!details.allowed, context)?;
    }
    Ok(())
}
