//! The rows of one file that are to be copied.

/// A set of row numbers, which count from 1. It takes a bit for each row up to the last.
#[derive(Default)]
pub(crate) struct RowSet(Vec<u64>);

impl RowSet {
    pub(crate) fn insert(&mut self, row: u64) {
        let word = (row / 64) as usize;
        self.0.resize(self.0.len().max(word + 1), 0);
        self.0[word] |= 1 << (row % 64);
    }

    pub(crate) fn contains(&self, row: u64) -> bool {
        self.0.get((row / 64) as usize).is_some_and(|word| word >> (row % 64) & 1 == 1)
    }

    /// How many of the `rows` after the first `skipped` are in the set.
    pub(super) fn count(&self, skipped: u64, rows: u64) -> u64 {
        let end = skipped.saturating_add(rows).min(64 * self.0.len() as u64);
        (skipped + 1..=end).filter(|&row| self.contains(row)).count() as u64
    }
}
