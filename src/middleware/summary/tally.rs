//! Refusals that have not been logged yet.

use std::fmt;

use super::frequent::Frequent;
use crate::{
    key::Key,
    store::{Decision, Refusal},
};

const KEYS_SHOWN: usize = 5;
const LIMITS_SHOWN: usize = 16;

#[derive(Default)]
pub(super) struct Tally {
    pub refused: u64,
    limits: Frequent<String>,
    keys: Frequent<Shown>,
}

impl Tally {
    pub(super) fn add(&mut self, refusal: &Refusal) {
        self.refused += 1;
        for name in refusal.decision().into_iter().flat_map(Decision::violated) {
            self.limits.add(name);
        }
        if let Some(key) = refusal.key() {
            self.keys.add(&Shown(key.clone()));
        }
    }
}

/// A key as an operator wants it: a tuple by its parts, where its stored name is a digest.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Shown(Key);

impl fmt::Display for Shown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.halves() {
            Some((first, second)) => write!(f, "{} + {}", Self(first), Self(second)),
            None => self.0.fmt(f),
        }
    }
}

/// One line for all of them. A key's `Display` shows a credential only as its digest.
pub(super) fn log(tallies: &[Tally]) {
    let refused: u64 = tallies.iter().map(|tally| tally.refused).sum();
    let limits = Frequent::top(tallies.iter().map(|tally| &tally.limits), LIMITS_SHOWN);
    let keys = Frequent::top(tallies.iter().map(|tally| &tally.keys), KEYS_SHOWN);
    tracing::info!(
        refused,
        limits = list(&limits),
        top_keys = list(&keys),
        "clients are being limited"
    );
}

fn list(counts: &[(String, u64)]) -> String {
    let items: Vec<_> = counts.iter().map(|(item, count)| format!("{item} ({count})")).collect();
    items.join(", ")
}
