//! The keys of a benchmark, in the order they arrive and the order they come back.

use anyhow::{Result, ensure};

/// How many keys a row uses, unless it says otherwise.
pub const USUAL_COUNT: usize = 10_000;

const SEED: u64 = 1;

pub struct Keys<K> {
    pub arriving: Vec<K>,
    /// Clients do not return in the order they came, which would flatter a store that lays its
    /// entries out in that order.
    pub scattered: Vec<K>,
}

impl<K> Keys<K> {
    pub fn new(count: usize, key: impl Fn(usize) -> K) -> Self {
        let mut indexes: Vec<usize> = (0..count).collect();
        fastrand::Rng::with_seed(SEED).shuffle(&mut indexes);
        Self {
            arriving: (0..count).map(&key).collect(),
            scattered: indexes.into_iter().map(&key).collect(),
        }
    }

    /// Shows every key to a limiter once, so that no timed check meets a new key.
    pub fn introduce(&self, passes: impl FnMut(&K) -> bool) -> Result<()> {
        ensure!(self.arriving.iter().all(passes), "a new key was refused");
        Ok(())
    }
}
