//! Picks the candidates that a search scores next.

use std::cmp::Ordering;

use crate::index::lists::compact;

/// Drops the `candidates` that cannot reach the floor, and moves the greatest `count` of the others to the
/// end. Returns the position at which those start.
#[inline]
pub(super) fn move_best_to_end<T: Copy>(
    candidates: &mut Vec<T>,
    may_reach_floor: impl Fn(T) -> bool,
    count: usize,
    compare: impl Fn(&T, &T) -> Ordering,
) -> usize {
    retain_unpredictable(candidates, may_reach_floor);
    let rest = candidates.len().saturating_sub(count);
    if rest > 0 {
        candidates.select_nth_unstable_by(rest, compare);
    }
    rest
}

/// Like [`Vec::retain`], but without a branch, which would be mispredicted about half the time.
#[inline]
pub(super) fn retain_unpredictable<T: Copy>(list: &mut Vec<T>, is_kept: impl Fn(T) -> bool) {
    let kept = compact(list, |&entry| is_kept(entry));
    list.truncate(kept);
}
