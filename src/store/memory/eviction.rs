//! Which keys a full store can best afford to forget.

use super::entry::Entry;
use crate::limit::amount::UNIT;

/// What forgetting a key would give away; less goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Loss {
    Nothing,
    /// The share of its quota that the key has used, in 2^-32ths.
    Share(u32),
    /// A spent key that nobody has been refused on yet. The newest go first, so that a flood of
    /// keys that spend everything at once displaces only itself.
    Spent {
        age: u64,
    },
    /// A held slot, a block, or a client that is being refused.
    Unacceptable,
}

pub(super) fn loss(entry: &Entry, now: u64) -> Loss {
    let mut worst = Loss::Nothing;
    entry.for_each(|rule, state, blocked_until| {
        let Some(algorithm) = &rule.algorithm else { return };
        let (meter, age) = (algorithm.meter(), now.saturating_sub(state.at));
        let mut state = state.clone();
        meter.advance(&mut state, now);
        let (capacity, left) = (meter.capacity(), meter.available(&state).unwrap_or(0));
        let loss = if blocked_until > now {
            Loss::Unacceptable
        } else if state.used == 0 {
            Loss::Nothing
        } else if rule.is_slots() || (left < UNIT && entry.was_refused()) {
            Loss::Unacceptable
        } else if left < UNIT {
            Loss::Spent { age }
        } else {
            Loss::Share(((capacity - left) as f64 / capacity as f64 * f64::from(u32::MAX)) as u32)
        };
        worst = worst.max(loss);
    });
    worst
}

/// Picks which of `losses` to drop: the cheapest sixteenth, and whatever costs nothing.
///
/// A batch, because ranking a shard for each new key would take time linear in its size.
pub(super) fn choose(losses: &[Loss]) -> impl FnMut(Loss) -> bool + use<> {
    let mut ranked: Vec<Loss> =
        losses.iter().copied().filter(|&loss| loss < Loss::Unacceptable).collect();
    let count = losses.len().div_ceil(16).min(ranked.len());
    let (threshold, mut ties) = match count.checked_sub(1) {
        None => (Loss::Nothing, 0),
        Some(last) => {
            let (below, &mut threshold, _) = ranked.select_nth_unstable(last);
            (threshold, 1 + below.iter().filter(|&&loss| loss == threshold).count())
        }
    };
    move |loss| {
        let tied = loss == threshold && ties > 0;
        ties -= usize::from(tied);
        tied || loss < threshold || loss == Loss::Nothing
    }
}
