//! Which worker holds what.

use crate::hash;
use crate::plan::{Family, Plan, Search};
use crate::sketch::Bucket;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Placement {
    workers: u64,
    /// Whether each table deals its zones out starting from a different worker.
    rotate: bool,
}

impl Placement {
    pub(crate) fn new(plan: &Plan, workers: usize) -> Self {
        // Hyperplane keys are uneven and may be few, so rotation evens the load. MinHash keys are
        // not rotated: a pair that collides on one term in many tables is then scored only once.
        let rotate = matches!(plan.search, Search::Buckets { family: Family::Hyperplane, .. });
        // A refresh depends on an item's best match over all shards, and the very next item can
        // depend on the refresh. One shard does that far faster than a round of messages per item.
        let workers = if plan.refresh { 1 } else { workers };
        Self { workers: workers as u64, rotate }
    }

    /// A worker owns one range of each table's keys, so keys that share a prefix share a worker.
    pub(crate) fn of_bucket(self, bucket: Bucket) -> usize {
        let zone = (u64::from(bucket.key) * self.workers) >> 32;
        (if self.rotate { (zone + u64::from(bucket.table)) % self.workers } else { zone }) as usize
    }

    pub(crate) fn of_id(self, id: &str) -> usize {
        (hash::of_text(id) % self.workers) as usize
    }
}
