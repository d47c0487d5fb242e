//! Applies queries to keys' states, all or nothing.
//!
//! Both stores decide through this: memory on its own table, Redis by replaying a script's work
//! on the values that the script read.

use std::{mem, sync::Arc};

use smallvec::SmallVec;

use super::{
    decision::{Decision, Details, NEVER, Standing},
    limits::Rule,
    query::{Ask, Change, Mode},
};
use crate::algorithm::{Charge, Meter, State};

/// One key's state under one limit.
#[derive(Debug, Clone)]
pub(super) struct Cell {
    /// The limit as last seen, which governs the state until a check brings another.
    pub rule: Arc<Rule>,
    pub state: State,
    pub blocked_until: u64,
}

/// One key's cells, and the limits to apply.
pub(super) struct Account<'a> {
    pub cells: &'a mut Vec<Cell>,
    pub rules: &'a [Arc<Rule>],
}

impl Cell {
    pub(super) fn new(rule: &Arc<Rule>) -> Self {
        Self { rule: rule.clone(), state: State::default(), blocked_until: 0 }
    }

    /// When forgetting this cell will change nothing.
    pub(super) fn idle_at(&self) -> u64 {
        idle_at(&self.rule, &self.state).max(self.blocked_until)
    }

    fn advance(&mut self, now: u64) {
        if let Some(setback) = self.state.setback(now) {
            self.state.rewind(setback);
            self.blocked_until = self.blocked_until.saturating_sub(setback);
        }
        if self.blocked_until <= now {
            self.blocked_until = 0;
        }
        if let Some(algorithm) = &self.rule.algorithm {
            algorithm.meter().advance(&mut self.state, now);
        }
    }

    /// Carries usage over to `rule`, or starts afresh under another algorithm.
    fn switch_to(&mut self, rule: &Arc<Rule>, now: u64) {
        match (&self.rule.algorithm, &rule.algorithm) {
            (Some(old), Some(new)) if old == new => {}
            (Some(old), Some(new)) if mem::discriminant(old) == mem::discriminant(new) => {
                new.meter().adopt(&mut self.state, old.meter().scale());
            }
            _ => *self = Self::new(rule),
        }
        self.rule = rule.clone();
        self.advance(now);
    }

    /// How long until `amount` passes.
    fn retry(&self, meter: &dyn Meter, amount: u64, now: u64) -> u64 {
        if amount > meter.capacity() {
            return NEVER;
        }
        meter.wait_for(&self.state, amount, now).max(self.blocked_until.saturating_sub(now))
    }
}

pub(super) fn idle_at(rule: &Rule, state: &State) -> u64 {
    match &rule.algorithm {
        Some(_) if state.used == 0 => state.at,
        Some(_) if rule.is_slots() => NEVER,
        Some(algorithm) => {
            state.at + algorithm.meter().wait_for(state, algorithm.meter().capacity(), state.at)
        }
        None => 0,
    }
}

/// The index of `rule`'s cell, created if need be and brought up to `now`.
pub(super) fn open(cells: &mut Vec<Cell>, rule: &Arc<Rule>, now: u64) -> usize {
    let index = position(cells, rule).unwrap_or_else(|| {
        cells.reserve_exact(1);
        cells.push(Cell::new(rule));
        cells.len() - 1
    });
    let cell = &mut cells[index];
    cell.advance(now);
    if !Arc::ptr_eq(&cell.rule, rule) {
        cell.switch_to(rule, now);
    }
    index
}

pub(super) fn position(cells: &[Cell], rule: &Arc<Rule>) -> Option<usize> {
    cells.iter().position(|cell| Arc::ptr_eq(&cell.rule, rule) || cell.rule.id == rule.id)
}

/// Drops the cells of limits that the key is no longer checked against, once they are idle.
pub(super) fn prune(cells: &mut Vec<Cell>, rules: &[Arc<Rule>], now: u64) {
    if cells.len() > rules.len() {
        cells.retain(|cell| {
            cell.idle_at() > now || rules.iter().any(|rule| rule.id == cell.rule.id)
        });
    }
}

/// Opening cells can change them, so a peek must be given copies.
pub(super) fn decide(accounts: &mut [Account<'_>], ask: Ask, now: u64) -> Decision {
    let mut opened = SmallVec::<[(usize, u64); 4]>::new();
    let (mut allowed, mut granted) = (true, ask.cost);
    for account in accounts.iter_mut() {
        for rule in account.rules {
            let Some(algorithm) = &rule.algorithm else {
                allowed &= rule.limit.kind.capacity().is_none();
                continue;
            };
            let (meter, index) = (algorithm.meter(), open(account.cells, rule, now));
            let cell = &account.cells[index];
            let retry = cell.retry(meter, rule.share_of(ask.least()), now);
            allowed &= retry == 0;
            if ask.mode == Mode::AtMost && !rule.is_slots() {
                granted = granted.min(meter.available(&cell.state).unwrap_or(0));
            }
            opened.push((index, retry));
        }
    }

    let commits = ask.mode != Mode::Peek;
    let mut decision =
        Decision::new(Standing::UNLIMITED, if allowed && commits { granted } else { 0 });
    let mut details = (ask.explain.get() || !allowed).then(Details::default);
    let mut opened = opened.into_iter();
    for account in accounts {
        let listed = details.as_ref().map_or(0, |details| details.limits.len());
        for rule in account.rules {
            let standing = if let Some(algorithm) = &rule.algorithm
                && let Some((index, retry)) = opened.next()
            {
                let (meter, cell) = (algorithm.meter(), &mut account.cells[index]);
                if commits && allowed {
                    meter.charge(&mut cell.state, rule.share_of(granted), now);
                } else if commits && retry > 0 && rule.limit.block > 0 && cell.blocked_until <= now
                {
                    cell.blocked_until = now + rule.limit.block;
                }
                standing(cell, meter, retry, now)
            } else if rule.limit.kind.capacity().is_some() {
                Standing {
                    capacity: 0,
                    remaining: 0,
                    retry: NEVER,
                    reset: 0,
                    is_slots: rule.is_slots().into(),
                }
            } else {
                continue;
            };
            decision.tightest = decision.tightest.tighter(standing);
            if let Some(details) = &mut details {
                details.limits.push((rule.clone(), standing));
            }
        }
        if let Some(details) = &mut details {
            details.targets.push((now, details.limits.len() - listed));
        }
    }
    decision.details = details.map(Arc::new);
    decision
}

fn standing(cell: &Cell, meter: &dyn Meter, retry: u64, now: u64) -> Standing {
    let (capacity, is_slots) = (meter.capacity(), cell.rule.is_slots());
    let blocked = cell.blocked_until.saturating_sub(now);
    Standing {
        capacity,
        remaining: if blocked > 0 { 0 } else { meter.available(&cell.state).unwrap_or(0) },
        retry: retry.max(blocked),
        reset: if is_slots { 0 } else { meter.wait_for(&cell.state, capacity, now).max(blocked) },
        is_slots: is_slots.into(),
    }
}

pub(super) fn adjust(account: Account<'_>, amount: u64, change: &Change, now: u64) {
    let Account { cells, rules } = account;
    // A credit leaves each cell under the limit it was charged under.
    let credit = |cell: &mut Cell, charge: Option<Charge>| {
        if let Some(algorithm) = cell.rule.algorithm {
            cell.advance(now);
            algorithm.meter().credit(&mut cell.state, amount, charge);
        }
    };
    match change {
        Change::Refund => cells.iter_mut().for_each(|cell| credit(cell, None)),
        Change::Undo { charged_at, peaks } => {
            for (rule, peak) in peaks {
                if let Some(index) = position(cells, rule) {
                    credit(&mut cells[index], Some(Charge { at: *charged_at, peak: *peak }));
                }
            }
        }
        Change::Surcharge => {
            for rule in rules.iter().filter(|rule| !rule.is_slots()) {
                if let Some(algorithm) = &rule.algorithm {
                    let index = open(cells, rule, now);
                    algorithm.meter().charge(&mut cells[index].state, amount, now);
                }
            }
        }
    }
}
