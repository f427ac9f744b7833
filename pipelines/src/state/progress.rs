//! Tracks which records of a split have taken effect.
//!
//! Those are not simply its first records: `--lateness` lets a record overtake others, and so does a
//! deadline. So progress is a set of ranges. A resumed split is read again from its first gap, and the
//! records in the later ranges are skipped.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::record::offset::{ResumePoint, SplitOffset};
use streamlsh_core::base::time::Time;

/// The position just after a record of a split, with the times that the split had reached there.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct WatermarkedOffset {
    #[serde(rename = "bookmark")]
    pub(crate) split_offset: SplitOffset,
    /// The latest time among the split's records so far.
    pub(crate) latest: Time,
    /// The time by which that record was ordered in the merged stream.
    #[serde(rename = "turn")]
    pub(crate) sort_time: Time,
    /// The time of the split's last timed record so far, if that record was early.
    #[serde(default)]
    pub(crate) early: Option<Time>,
}

impl WatermarkedOffset {
    /// An offset at `position`, with no digest and no times.
    pub(crate) fn at(position: u64) -> Self {
        Self {
            split_offset: SplitOffset::new(position, 0),
            latest: Time::START,
            sort_time: Time::START,
            early: None,
        }
    }

    /// Moves on to `other` if that is further, and keeps the greater `latest` of the two.
    fn extend_to(&mut self, other: Self) {
        let latest = self.latest.max(other.latest);
        if other.split_offset.position > self.split_offset.position {
            *self = other;
        }
        self.latest = latest;
    }
}

/// The ranges of a split's records that have taken effect, as a map from each range's start to its end.
/// Ranges neither touch nor overlap.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SplitProgress(BTreeMap<u64, WatermarkedOffset>);

impl SplitProgress {
    /// Adds the records from position `from` up to `end`.
    pub(crate) fn add(&mut self, from: u64, mut end: WatermarkedOffset) {
        // Nearly every record follows the last one.
        if let Some(mut last) = self.0.last_entry()
            && last.get().split_offset.position == from
        {
            return last.get_mut().extend_to(end);
        }
        // Absorb the ranges that start within the new one.
        while let Some((&start, &before)) = self.0.range(..=end.split_offset.position).next_back()
            && start > from
        {
            end.extend_to(before);
            self.0.remove(&start);
        }
        match self.0.range_mut(..=from).next_back() {
            Some((_, before)) if before.split_offset.position >= from => before.extend_to(end),
            _ => _ = self.0.insert(from, end),
        }
    }

    /// Replaces the digest of the furthest record with that of `finished`, which is the same record read in
    /// full.
    pub(crate) fn finish_last(&mut self, finished: SplitOffset) {
        if let Some(last) =
            self.0.values_mut().next_back().filter(|last| last.split_offset.position == finished.position)
        {
            last.split_offset = finished;
        }
    }

    /// Adds the ranges of `other`, and then removes from `other` those that end at or before the first gap
    /// here.
    pub(crate) fn merge_from(&mut self, other: &mut Self) {
        for (&from, &end) in &other.0 {
            self.add(from, end);
        }
        other.0.retain(|_, end| end.split_offset.position > self.first_gap().split_offset.position);
    }

    /// Whether the record that ends at `position` has taken effect.
    pub(crate) fn has(&self, position: u64) -> bool {
        self.0.range(..position).next_back().is_some_and(|(_, end)| position <= end.split_offset.position)
    }

    /// The highest position in any range.
    pub(super) fn furthest(&self) -> u64 {
        self.0.iter().map(|(&from, end)| end.split_offset.position.max(from)).max().unwrap_or(0)
    }

    /// The offset up to which every record has taken effect.
    pub(crate) fn first_gap(&self) -> WatermarkedOffset {
        self.0.get(&0).copied().unwrap_or(WatermarkedOffset::at(0))
    }

    /// Where a reader resumes the split, and the offset by which it checks that the split is unchanged.
    pub(crate) fn resume_point(&self) -> ResumePoint {
        let last_read = self.0.last_key_value().map(|(_, end)| end.split_offset).unwrap_or_default();
        let is_timed = self.0.values().any(|end| end.latest != Time::START);
        ResumePoint { skip: self.first_gap().split_offset.position, last_read, is_timed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_what_was_added_in_as_few_stretches_as_can_be() {
        let (mut progress, mut added) = (SplitProgress::default(), [false; 202]);
        for step in 1..150 {
            let (from, length) = (step * 73 % 197, 1 + step % 3);
            progress.add(from, WatermarkedOffset::at(from + length));
            added[from as usize + 1..][..length as usize].fill(true);
            assert!((0..).zip(added).all(|(position, is_added)| progress.has(position) == is_added));
            assert_eq!(progress.0.len(), added.windows(2).filter(|pair| pair[1] && !pair[0]).count());
            assert_eq!(
                progress.resume_point().skip as usize,
                added[1..].iter().take_while(|&&is_added| is_added).count()
            );
        }
    }
}
