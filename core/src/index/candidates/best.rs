//! Picks the candidates that a search scores next.

use std::cmp::Ordering;

/// Drops the `candidates` that cannot reach the floor, and moves the greatest `count` of the others to the end.
/// Returns the position at which those start.
#[inline]
pub(super) fn move_best_to_end<T: Copy>(
    candidates: &mut Vec<T>,
    may_reach_floor: impl Fn(T) -> bool,
    count: usize,
    compare: impl Fn(&T, &T) -> Ordering,
) -> usize {
    // This filter has no branch, since one would be mispredicted about half the time.
    let (entries, mut kept) = (&mut candidates[..], 0);
    for at in 0..entries.len() {
        let entry = entries[at];
        entries[kept] = entry;
        kept += usize::from(may_reach_floor(entry));
    }
    candidates.truncate(kept);
    let rest = kept.saturating_sub(count);
    if rest > 0 {
        candidates.select_nth_unstable_by(rest, compare);
    }
    rest
}
