//! Remembers the state behind recent refusals, so that a flood is answered without Redis.
//!
//! Other nodes' checks only add to a key's usage. So whatever the remembered state refuses at the
//! latest time that the server's clock could show, Redis refuses too.

use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use ahash::AHashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::job::{Question, Subject};
use crate::{
    limit::SECOND,
    store::{Decision, ledger::Cells, outcome::status::NEVER, query::Mode},
};

const MAX_AGE: u64 = SECOND;
const MAX_KEYS: usize = 16_384;

#[derive(Default)]
pub(super) struct Refusals {
    remembered: Mutex<AHashMap<String, (Cells, Timing)>>,
    /// Spares the lock while nobody is being refused.
    any: AtomicBool,
    /// Counts the corrections to keys, which share these by their hash.
    corrections: [AtomicU64; 32],
    hasher: ahash::RandomState,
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
    pub(super) fn remember(&self, question: &Question, cells: Vec<Cells>, timing: Timing) {
        // A refund that was queued behind this check would make its state too strict.
        if self.ticket(&question.subjects) != question.ticket {
            return question.subjects.iter().for_each(|subject| self.forget(&subject.name));
        }
        let mut remembered = self.remembered.lock();
        for (subject, cells) in question.subjects.iter().zip(cells) {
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
        if !self.any.load(Relaxed) || question.mode == Mode::Peek {
            return None;
        }
        let remembered = self.remembered.lock();
        let (now, mut latest, mut earliest) = (now(), 0, u64::MAX);
        let mut copies = SmallVec::<[Cells; 1]>::new();
        for subject in &question.subjects {
            let (cells, timing) = remembered.get(&subject.name)?;
            latest = latest.max(timing.decided + timing.age(now)?);
            earliest = earliest.min(timing.decided + now.saturating_sub(timing.received));
            let mut limits =
                subject.limits.prepared().iter().filter(|limit| limit.algorithm.is_some());
            if !limits.all(|limit| cells.iter().any(|cell| cell.limit.keeps_state_like(limit))) {
                return None;
            }
            copies.push(cells.clone());
        }
        drop(remembered);

        let blocks = |copies: &[Cells]| {
            copies
                .iter()
                .flat_map(|cells| cells.iter())
                .map(|cell| u128::from(cell.state.blocked_until()))
                .sum::<u128>()
        };
        let blocks_before = blocks(&copies);
        let mut decision = question.decide(&mut copies, latest);
        // Another node can free a slot at any moment, so only Redis may refuse for want of one.
        let lacks_slot = decision.limits().any(|limit| limit.is_slots() && limit.is_violated());
        if decision.is_allowed() || lacks_slot || blocks(&copies) != blocks_before {
            return None;
        }
        // The retry time must hold for the earliest time that the server's clock could show.
        for retry in decision.details.statuses_mut().iter_mut().map(|status| &mut status.retry) {
            if *retry != 0 && *retry != NEVER {
                *retry += latest.saturating_sub(earliest);
            }
        }
        Some(decision)
    }

    /// Changes whenever one of these keys is corrected.
    pub(super) fn ticket(&self, subjects: &[Subject]) -> u64 {
        subjects.iter().map(|subject| self.corrections_to(&subject.name).load(SeqCst)).sum()
    }

    pub(super) fn note_correction(&self, name: &str) {
        self.corrections_to(name).fetch_add(1, SeqCst);
        self.forget(name);
    }

    fn corrections_to(&self, name: &str) -> &AtomicU64 {
        &self.corrections[self.hasher.hash_one(name) as usize % self.corrections.len()]
    }

    pub(super) fn forget(&self, name: &str) {
        if self.any.load(Relaxed) {
            self.remembered.lock().remove(name);
        }
    }

    pub(super) fn forget_all(&self) {
        for corrections in &self.corrections {
            corrections.fetch_add(1, SeqCst);
        }
        *self.remembered.lock() = AHashMap::new();
    }

    pub(super) fn sweep(&self, now: u64) {
        let mut remembered = self.remembered.lock();
        remembered.retain(|_, (_, timing)| timing.age(now).is_some());
        remembered.shrink_to_fit();
        self.any.store(!remembered.is_empty(), Relaxed);
    }
}
