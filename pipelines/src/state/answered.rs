//! Remembers when queries were asked, in order to count the answers that an item came too late for.

use serde::{Deserialize, Serialize};
use streamlsh_core::base::time::Time;

/// Older times are merged into groups of at most one part in this many of the queries since.
const PRECISION: u64 = 32;

/// That leaves fewer groups than this, after any number of queries.
const MAX_GROUPS: usize = 4096;

/// Part of a checkpoint, since the item may come in a later run.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Answered {
    /// The queries that have missed nothing so far, in order: the latest time of each group, and its size.
    groups: Vec<(Time, u64)>,
    /// Those that have, in all runs. Merging can only make it too high, by some 3%.
    pub(crate) stale: u64,
}

impl Answered {
    pub(crate) fn note_query(&mut self, time: Time) {
        match self.groups.last_mut() {
            Some((latest, count)) if time <= *latest => *count = count.saturating_add(1),
            _ => self.groups.push((time, 1)),
        }
        if self.groups.len() > MAX_GROUPS {
            self.merge();
        }
    }

    /// Counts the queries that should have seen a change at this `time`, and were answered before it came.
    #[inline]
    pub(crate) fn note_change(&mut self, time: Time) {
        while let Some((_, count)) = self.groups.pop_if(|&mut (asked, _)| time <= asked) {
            self.stale = self.stale.saturating_add(count);
        }
    }

    fn merge(&mut self) {
        let (mut merged, mut newer) = (Vec::<(Time, u64)>::new(), 0_u64);
        for &(time, count) in self.groups.iter().rev() {
            match merged.last_mut() {
                Some((_, size)) if size.saturating_add(count) <= newer / PRECISION => *size += count,
                _ => merged.push((time, count)),
            }
            newer = newer.saturating_add(count);
        }
        merged.reverse();
        self.groups = merged;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_is_never_low_and_little_high_however_late_the_item() {
        let mut answered = Answered::default();
        (1..=1_000_000).for_each(|time| answered.note_query(Time::from_nanos(time)));
        assert!(answered.groups.len() <= MAX_GROUPS);
        for missed in [0, 1, 10, 777, 50_000, 999_999] {
            let mut answered = answered.clone();
            for _ in 0..2 {
                answered.note_change(Time::from_nanos(1_000_001 - missed as i64));
                assert!(
                    (missed..=missed + missed / 30).contains(&answered.stale),
                    "{missed}: {}",
                    answered.stale
                );
            }
        }
    }
}
