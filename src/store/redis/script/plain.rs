//! Encodes the usual batch for `lua/plain.lua`.
//!
//! The plan has two bytes for each key (its shape, from 1, and its number of checks), then
//! little-endian doubles: the time or 0, the TTL margin, and five for each shape. The shapes' heads
//! follow as further arguments.

use std::sync::Arc;

use super::{
    format,
    operation::{Operation, Setting},
};
use crate::{
    algorithm::Algorithm,
    store::{limits::PreparedLimit, query::Mode},
};

/// Below this, sums and quotients are exact in Lua.
const SMALL: u64 = 1_000_000_000_000_000;

pub(super) struct Plan<'a> {
    pub packed: Vec<u8>,
    pub heads: Vec<&'a str>,
}

/// `None` unless every job is a plain check, and the checks on each key are alike.
///
/// `visits` has the index of each job's key.
pub(super) fn plan<'a>(
    jobs: &'a [&Operation],
    visits: &[usize],
    keys: usize,
    setting: &Setting,
) -> Option<Plan<'a>> {
    let mut packed = Vec::with_capacity(2 * keys + 56);
    packed.resize(2 * keys, 0);
    packed.extend(
        [setting.now.map_or(0, |now| now.max(1)), setting.margin_ms].into_iter().flat_map(double),
    );
    let mut shapes = Vec::<(&Arc<PreparedLimit>, u64)>::new();
    for (index, job) in jobs.iter().enumerate() {
        let Operation::Check(check) = job else { return None };
        let ([key], Mode::Take, cost) = (&check.keys[..], check.mode, check.cost.plain) else {
            return None;
        };
        let [limit] = key.limits.prepared() else { return None };
        if limit.unit().is_some() {
            return None;
        }
        let same = |&(known, its_cost): &(&Arc<PreparedLimit>, u64)| {
            its_cost == cost
                && (Arc::ptr_eq(known, limit)
                    || (known.source == limit.source && known.id == limit.id))
        };
        let shape = match shapes.iter().position(same) {
            Some(shape) => shape,
            None => {
                packed.extend(numbers(limit, cost)?.into_iter().flat_map(double));
                shapes.push((limit, cost));
                shapes.len() - 1
            }
        };
        let (shape, at) = (u8::try_from(shape + 1).ok()?, 2 * visits.get(index)?);
        let [its_shape, count] = packed.get_mut(at..at + 2)? else { return None };
        if *count > 0 && *its_shape != shape {
            return None;
        }
        (*its_shape, *count) = (shape, count.checked_add(1)?);
    }
    Some(Plan { packed, heads: shapes.iter().map(|(limit, _)| format::head(limit)).collect() })
}

/// Whether it is GCRA; the capacity, gain, period and cost in the units of stored usage.
fn numbers(limit: &PreparedLimit, cost: u64) -> Option<[u64; 5]> {
    let algorithm = limit.algorithm.as_ref().filter(|_| limit.block() == 0 && cost > 0)?;
    let (is_gcra, gain, period) = match algorithm {
        Algorithm::Gcra(gcra) => (1, gcra.drain, 1),
        Algorithm::TokenBucket(bucket) => (0, bucket.refill, bucket.every),
        Algorithm::FixedWindow(window) => (0, window.capacity, window.period),
        Algorithm::SlidingWindow(_) | Algorithm::Slots(_) => return None,
    };
    let scaled =
        |amount: u64| amount.checked_mul(algorithm.scale()).filter(|&scaled| scaled < SMALL);
    (gain < SMALL).then_some([is_gcra, scaled(algorithm.capacity())?, gain, period, scaled(cost)?])
}

fn double(number: u64) -> [u8; 8] {
    (number as f64).to_le_bytes()
}
