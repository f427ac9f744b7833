//! Counts stale answers: those that were written before an item that they should have seen had arrived.

use serde::{Deserialize, Serialize};
use streamlsh_core::base::time::Time;

/// A group may be merged up to the size of all later queries divided by this.
const PRECISION: u64 = 32;

/// Groups are merged when there are more than this. Merging leaves fewer, however many queries there were.
const MAX_GROUPS: usize = 4096;

/// A histogram of the times of answered queries. It is stored in checkpoints, since the late item may come in
/// a later run.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Answered {
    /// The queries whose answers are not stale so far, in groups by time: each group's latest time, and its
    /// size.
    groups: Vec<(Time, u64)>,
    /// The number of stale answers in all runs. Merging groups can make it too high by about 3%, but never
    /// too low.
    pub(crate) stale: u64,
}

impl Answered {
    /// Records that a query with this `time` has been answered.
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

    /// Merges neighbouring groups, more coarsely the older they are.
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
