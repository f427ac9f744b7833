//! Searches that overlap. Each has a few steps, of which one starts the cache misses of the next, and steps of other
//! searches come between.

/// The turns in which this many `queries` pass through their steps. Each has the query that is due for each step.
#[inline]
pub(super) fn turns<const STEPS: usize>(queries: usize) -> impl Iterator<Item = [Option<usize>; STEPS]> {
    (0..queries + STEPS - 1)
        .map(move |turn| std::array::from_fn(|step| turn.checked_sub(step).filter(|&query| query < queries)))
}
