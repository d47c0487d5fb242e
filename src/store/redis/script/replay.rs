//! Repeats a script call's work on the values that it read, to get each job's exact figures.

use std::{mem, vec};

use redis::Value;
use smallvec::SmallVec;

use super::{
    format::{self, MAX_TIME},
    operation::{Answer, Check, Operation, StoredKey},
};
use crate::{
    limit::amount::{MAX_CAPACITY, ONE},
    store::{
        StoreError, StoreErrorKind,
        ledger::{self, Account, Cells, States},
        query::Mode,
    },
};

const UNSTATED: u8 = b'?';

pub(super) struct Replay {
    pub now: u64,
    /// `None` after the plain shortcut, which leaves the verdicts to us.
    verdicts: Option<vec::IntoIter<u8>>,
    slot_counts: vec::IntoIter<Value>,
    visits: vec::IntoIter<usize>,
    keys: Vec<Stored>,
}

enum Stored {
    Raw(Vec<u8>),
    Cells(Cells),
    Bad,
}

impl Replay {
    /// `visits` is from [`encode`](super::program::encode).
    pub(super) fn new(reply: Value, visits: Vec<usize>) -> Result<Self, StoreError> {
        let Value::Array(mut parts) = reply else { return Err(unexpected()) };
        let (now, verdicts, values, slot_counts) = match parts.pop() {
            Some(Value::Int(now)) => (now, None, parts, Vec::new()),
            Some(Value::Array(slot_counts)) => match <[Value; 3]>::try_from(parts) {
                Ok([Value::Int(now), Value::BulkString(verdicts), Value::Array(values)]) => {
                    (now, Some(verdicts), values, slot_counts)
                }
                _ => return Err(unexpected()),
            },
            _ => return Err(unexpected()),
        };
        let keys = values.into_iter().map(|value| match value {
            Value::BulkString(bytes) => Stored::Raw(bytes),
            Value::Nil | Value::Boolean(false) => Stored::Cells(Cells::default()),
            _ => Stored::Bad,
        });
        Ok(Self {
            now: u64::try_from(now).ok().filter(|&now| now <= MAX_TIME).ok_or_else(unexpected)?,
            verdicts: verdicts.map(Vec::into_iter),
            slot_counts: slot_counts.into_iter(),
            visits: visits.into_iter(),
            keys: keys.collect(),
        })
    }

    /// Call once for each job, in order.
    pub(super) fn next(&mut self, work: &Operation) -> Result<Answer, StoreError> {
        let verdict =
            self.verdicts.as_mut().map_or(Some(UNSTATED), Iterator::next).ok_or_else(unexpected)?;
        match work {
            Operation::Check(check) => return self.decide(check, verdict),
            Operation::Adjust { key, adjustment } => {
                if let Some((index, mut cells)) = self.take(key) {
                    ledger::adjust(
                        Account {
                            states: States::Cells(&mut cells),
                            limits: key.limits.prepared(),
                        },
                        adjustment,
                        self.now,
                    );
                    self.keys[index] = Stored::Cells(cells);
                }
            }
            Operation::Forget { .. } => {
                if let Some(key) = self.visits.next().and_then(|index| self.keys.get_mut(index)) {
                    *key = Stored::Cells(Cells::default());
                }
            }
            Operation::Release(_) | Operation::Renew(_) => {}
        }
        if verdict == b'e' {
            Err(bad_key())
        } else {
            Ok(Answer::Done { was_held: verdict == b'y' })
        }
    }

    fn decide(&mut self, check: &Check, verdict: u8) -> Result<Answer, StoreError> {
        let peeks = check.mode == Mode::Peek;
        // Every operand is consumed first, so that a failure here cannot shift those of later jobs.
        let mut sound = verdict != b'e';
        let mut indexes = SmallVec::<[Option<usize>; 1]>::new();
        let mut taken = SmallVec::<[Cells; 1]>::new();
        for key in &check.keys {
            let found = key.limits.has_state().then(|| self.take(key));
            sound &= !matches!(found, Some(None));
            let (mut index, mut cells) = found
                .flatten()
                .map_or((None, Cells::default()), |(index, cells)| (Some(index), cells));
            if let Some(index) = index.take_if(|_| peeks) {
                self.keys[index] = Stored::Cells(cells.clone());
            }
            for limit in
                key.limits.prepared().iter().filter(|limit| limit.holds_slots() && verdict != b'e')
            {
                let Some(Value::Int(held)) = self.slot_counts.next() else {
                    return Err(unexpected());
                };
                let held = held.clamp(0, (MAX_CAPACITY / ONE) as i64) as u64;
                cells.open(limit, self.now).set_used((held * ONE).into());
            }
            indexes.push(index);
            taken.push(cells);
        }

        let decision = sound.then(|| check.decide(&mut taken, self.now));
        let refused = !peeks && decision.as_ref().is_some_and(|decision| !decision.is_allowed());
        let copies = if refused { taken.to_vec() } else { Vec::new() };
        for (index, cells) in indexes.into_iter().zip(taken) {
            if let Some(index) = index {
                self.keys[index] = Stored::Cells(cells);
            }
        }
        match decision {
            None => Err(bad_key()),
            Some(decision) if verdict != UNSTATED && decision.is_allowed() == (verdict == b'n') => {
                Err(unexpected())
            }
            Some(decision) => {
                Ok(Answer::Decided { decision, held_before: verdict == b'h', cells: copies })
            }
        }
    }

    /// The next visited key's cells, for the caller to put back. `None` for a bad key.
    fn take(&mut self, key: &StoredKey) -> Option<(usize, Cells)> {
        let index = self.visits.next()?;
        match mem::replace(self.keys.get_mut(index)?, Stored::Bad) {
            Stored::Raw(bytes) => {
                format::decode(&bytes, key.limits.prepared()).map(|cells| (index, cells))
            }
            Stored::Cells(cells) => Some((index, cells)),
            Stored::Bad => None,
        }
    }
}

fn unexpected() -> StoreError {
    StoreError::new(StoreErrorKind::Unavailable, "Redis sent a reply that does not fit the request")
}

fn bad_key() -> StoreError {
    StoreError::new(
        StoreErrorKind::Unavailable,
        "the Redis key holds something other than rate limit state",
    )
}
