//! Remembers the state behind recent refusals, so that a flood is answered without Redis.
//!
//! Other nodes' checks only add to a key's usage. So whatever the remembered state refuses at the
//! latest time that the server's clock could show, Redis refuses too.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ahash::AHashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::job::{Question, Subject};
use crate::{
    limit::SECOND,
    store::{
        Decision,
        decision::NEVER,
        ledger::{self, Account, Cell},
        query::Mode,
    },
};

const MAX_AGE: u64 = SECOND;
const MAX_KEYS: usize = 16_384;

#[derive(Default)]
pub(super) struct Refusals {
    remembered: Mutex<AHashMap<String, (Vec<Cell>, Timing)>>,
    /// Spares the lock while nobody is being refused.
    any: AtomicBool,
}

/// When a call was decided by the server's clock, and when it was sent and answered by ours.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    pub decided: u64,
    pub sent: u64,
    pub received: u64,
}

impl Timing {
    fn age(&self, now: u64) -> Option<u64> {
        now.checked_sub(self.sent).filter(|&age| age < MAX_AGE)
    }
}

impl Refusals {
    pub(super) fn remember(&self, subjects: &[Subject], cells: Vec<Vec<Cell>>, timing: Timing) {
        let mut remembered = self.remembered.lock();
        for (subject, mut cells) in subjects.iter().zip(cells) {
            // Another node can free a slot at any moment.
            cells
                .iter_mut()
                .filter(|cell| cell.rule.is_slots())
                .for_each(|cell| cell.state.used = 0);
            if remembered.len() < MAX_KEYS || remembered.contains_key(&subject.name) {
                remembered.insert(subject.name.clone(), (cells, timing));
            }
        }
        self.any.store(true, Relaxed);
    }

    /// A refusal, if Redis would give one and change nothing by it.
    pub(super) fn recall(
        &self,
        question: &Question,
        now: impl FnOnce() -> u64,
    ) -> Option<Decision> {
        if !self.any.load(Relaxed) || question.ask.mode == Mode::Peek {
            return None;
        }
        let remembered = self.remembered.lock();
        let (now, mut latest, mut earliest) = (now(), 0, u64::MAX);
        let mut copies = SmallVec::<[Vec<Cell>; 1]>::new();
        for subject in &question.subjects {
            let (cells, timing) = remembered.get(&subject.name)?;
            latest = latest.max(timing.decided + timing.age(now)?);
            earliest = earliest.min(timing.decided + now.saturating_sub(timing.received));
            let mut rules = subject.limits.rules().iter().filter(|rule| rule.algorithm.is_some());
            if !rules.all(|rule| {
                ledger::position(cells, rule)
                    .is_some_and(|at| cells[at].rule.algorithm == rule.algorithm)
            }) {
                return None;
            }
            copies.push(cells.clone());
        }
        drop(remembered);

        let blocks = |copies: &[Vec<Cell>]| {
            copies.iter().flatten().map(|cell| u128::from(cell.blocked_until)).sum::<u128>()
        };
        let blocks_before = blocks(&copies);
        let mut accounts: SmallVec<[_; 1]> = (copies.iter_mut().zip(&question.subjects))
            .map(|(cells, subject)| Account { cells, rules: subject.limits.rules() })
            .collect();
        let mut decision = ledger::decide(&mut accounts, question.ask, latest);
        drop(accounts);
        if decision.is_allowed() || blocks(&copies) != blocks_before {
            return None;
        }
        // The retry time must hold for the earliest time that the server's clock could show.
        if decision.tightest.retry != NEVER {
            decision.tightest.retry += latest.saturating_sub(earliest);
        }
        Some(decision)
    }

    pub(super) fn forget(&self, name: &str) {
        if self.any.load(Relaxed) {
            self.remembered.lock().remove(name);
        }
    }

    pub(super) fn forget_all(&self) {
        *self.remembered.lock() = AHashMap::new();
    }

    pub(super) fn sweep(&self, now: u64) {
        let mut remembered = self.remembered.lock();
        remembered.retain(|_, (_, timing)| timing.age(now).is_some());
        remembered.shrink_to_fit();
        self.any.store(!remembered.is_empty(), Relaxed);
    }
}
