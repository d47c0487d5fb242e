//! Shortens a key to 120 bits that no client can make collide.
//!
//! Two independent vector multiply-shift hashes, each strongly universal (Dietzfelbinger, 1996):
//! under secret random factors, any two distinct keys collide with probability 2^-120. Digests
//! never leave the process. SipHash took as long as the whole rest of a check.

use std::array;

use super::entry::Id;
use crate::key::{Key, value::WORDS};

pub(super) struct Digester {
    /// For each half of the digest, a factor for each word and then a constant.
    secrets: [[u128; WORDS + 1]; 2],
}

impl Digester {
    pub(super) fn new(random: impl Fn() -> u64) -> Self {
        Self {
            secrets: array::from_fn(|_| {
                array::from_fn(|_| u128::from(random()) << 64 | u128::from(random()))
            }),
        }
    }

    /// The lowest byte is zero, which it is for no short key.
    #[inline(always)]
    pub(super) fn digest(&self, key: &Key) -> Id {
        let half = |secrets: &[u128; WORDS + 1]| {
            let products = key
                .words()
                .iter()
                .zip(secrets)
                .map(|(&word, factor)| factor.wrapping_mul(word.into()));
            (products.fold(secrets[WORDS], u128::wrapping_add) >> 64) as u64
        };
        Id([half(&self.secrets[0]) & !0xff, half(&self.secrets[1])])
    }
}
