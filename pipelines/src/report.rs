//! The counters with which a run closes.

use serde::{Deserialize, Serialize};
use streamlsh_core::shard::Census;

/// What a run did, over all its processes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// Items accepted.
    pub items: u64,
    /// Deletes accepted, of items and of standing queries.
    pub deletes: u64,
    /// Interests accepted.
    pub interests: u64,
    /// Those of them whose item was unknown, or forgotten for good.
    pub unknown_interests: u64,
    /// Queries answered.
    pub queries: u64,
    /// Those of them whose answers a deadline cut short.
    pub partial: u64,
    /// Further answers to standing queries.
    pub revisions: u64,
    /// Items that `dedup` found a match for.
    pub duplicates: u64,
    /// Records refused.
    pub rejected: u64,
    /// Records that took effect after later ones.
    pub late: u64,
    /// Items with a live copy at the end.
    pub live_items: u64,
    /// Live copies at the end.
    pub entries: u64,
    /// Items whose content is kept for interests at the end.
    pub catalogue: u64,
    /// Candidates scored, over all queries.
    pub comparisons: u64,
    /// Requests from queries to shards.
    pub messages: u64,
    /// The hops that queries' routes would take on a CAN with a peer for each key.
    pub hops: u64,
    /// Worker threads.
    pub workers: usize,
    /// The vector instructions that process 0 used.
    pub kernels: String,
    /// The index's settings, as flags. Empty if no item came.
    pub index: String,
    /// Wall-clock time.
    pub seconds: f64,
}

impl Report {
    pub(crate) fn record(&mut self, census: Census) {
        // Some may have come before there was an index to count them.
        self.unknown_interests += census.unknown_interests;
        Census {
            live_items: self.live_items,
            entries: self.entries,
            comparisons: self.comparisons,
            messages: self.messages,
            hops: self.hops,
            unknown_interests: _,
            catalogue: self.catalogue,
        } = census;
    }
}
