//! Which records of a lane have taken effect.
//!
//! They are not simply its first ones: `--lateness` lets a record overtake others, and so does a
//! deadline. A resumed lane is read again from its first gap, and leaves out what lies between gaps.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::offset::{ResumePoint, SplitOffset};
use streamlsh_core::base::time::Time;

/// The lane as it was just after some record.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct WatermarkedOffset {
    #[serde(rename = "bookmark")]
    pub(crate) split_offset: SplitOffset,
    /// The latest time among its records, and the turn of that one.
    pub(crate) latest: Time,
    pub(crate) turn: Time,
}

impl WatermarkedOffset {
    /// One that says nothing but where it is.
    pub(crate) fn at(position: u64) -> Self {
        Self { split_offset: SplitOffset { position, digest: 0 }, latest: Time::START, turn: Time::START }
    }

    fn extend_to(&mut self, other: Self) {
        let latest = self.latest.max(other.latest);
        if other.split_offset.position > self.split_offset.position {
            *self = other;
        }
        self.latest = latest;
    }
}

/// Stretches of records that neither touch nor overlap, each by the position at which it starts.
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

    /// Adds what `other` has, and leaves it only what lies beyond this one's first gap.
    pub(crate) fn merge_from(&mut self, other: &mut Self) {
        for (&from, &end) in &other.0 {
            self.add(from, end);
        }
        other.0.retain(|_, end| end.split_offset.position > self.first_gap().split_offset.position);
    }

    /// Whether it has the record that ends at `position`.
    pub(crate) fn has(&self, position: u64) -> bool {
        self.0.range(..position).next_back().is_some_and(|(_, end)| position <= end.split_offset.position)
    }

    pub(super) fn furthest(&self) -> u64 {
        self.0.iter().map(|(&from, end)| end.split_offset.position.max(from)).max().unwrap_or(0)
    }

    pub(crate) fn first_gap(&self) -> WatermarkedOffset {
        self.0.get(&0).copied().unwrap_or(WatermarkedOffset::at(0))
    }

    pub(crate) fn resume_point(&self) -> ResumePoint {
        let proof = self.0.last_key_value().map(|(_, end)| end.split_offset).unwrap_or_default();
        ResumePoint { skip: self.first_gap().split_offset.position, proof }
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
