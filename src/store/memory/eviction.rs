//! Which keys a full store can best afford to forget.

use super::entry::Entry;
use crate::limit::amount::UNIT;

/// What forgetting a key would give away; less goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Loss {
    Nothing,
    /// The share of its quota that the key has used, in 2^-32ths.
    Share(u32),
    /// A spent key that has not been refused yet. See [`protect_old_and_new`] for the order.
    Spent {
        age: u64,
    },
    /// A key that has some quota left, but too little for its last request.
    Refused(u32),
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
            let share = ((capacity - left) as f64 / capacity as f64 * f64::from(u32::MAX)) as u32;
            if entry.was_refused() { Loss::Refused(share) } else { Loss::Share(share) }
        };
        worst = worst.max(loss);
    });
    worst
}

/// Ranks spent keys from the middle age outwards. A flood of keys that spend everything at once
/// then displaces neither the clients that came before it, nor one that has just arrived.
pub(super) fn protect_old_and_new(losses: &mut [Loss]) {
    let mut ages: Vec<&mut u64> = (losses.iter_mut())
        .filter_map(|loss| if let Loss::Spent { age } = loss { Some(age) } else { None })
        .collect();
    if let Some(last) = ages.len().checked_sub(1) {
        let middle = **ages.select_nth_unstable(last / 2).1;
        ages.into_iter().for_each(|age| *age = middle.checked_sub(*age).unwrap_or(*age));
    }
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
