//! Counts of what shards, interest trackers and window trackers hold and have done.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How long it has recently taken for half of the copies to be evicted for lack of memory.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct HalfLife {
    /// The half-life counted in items of the whole stream.
    pub items: f64,
    /// The half-life in event time. Zero if the stream's time has never moved.
    pub time: Duration,
}

/// A sampled item's age, and the live copies that it stands for.
#[derive(Debug, Clone, Copy)]
pub struct AgeSample {
    /// The item's age by the stream's clock.
    pub age: Duration,
    /// The item's live copies, multiplied by the sampling stride.
    pub copies: u64,
}

/// Counts of state and work. Summing those of all workers gives the totals of a run.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    /// Items with a live copy.
    pub live_items: u64,
    /// Live items, each counted once for every shard that holds it.
    pub held_items: u64,
    /// Live copies.
    pub entries: u64,
    /// Candidates examined for queries.
    pub comparisons: u64,
    /// Requests from queries to shards.
    pub messages: u64,
    /// The hops that queries would take in a simulated peer-to-peer network with one peer for each bucket
    /// key.
    pub hops: u64,
    /// Interests in an item that was unknown or forgotten.
    pub unknown_interests: u64,
    /// Items that entered no table, for their low quality.
    pub unindexed: u64,
    /// Items in the catalogue.
    pub catalogue: u64,
    /// Keys that `follow` has a window for.
    pub live_keys: u64,
    /// The memory in use, as counted against the budget.
    pub bytes: u64,
    /// The highest value that `bytes` has had.
    pub peak_bytes: u64,
    /// The items that shards, and the keys that window trackers, have evicted for lack of memory.
    pub evicted: u64,
    /// Whether a budget that allows no eviction has been exceeded.
    pub is_over_budget: bool,
    /// The shortest half-life among the shards that have evicted for lack of memory.
    pub half_life: Option<HalfLife>,
    /// The time that workers have spent on records.
    pub busy: Duration,
    /// The part of `busy` that was spent searching.
    pub searching: Duration,
}

impl std::iter::Sum for Stats {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            live_items: a.live_items + b.live_items,
            held_items: a.held_items + b.held_items,
            entries: a.entries + b.entries,
            comparisons: a.comparisons + b.comparisons,
            messages: a.messages + b.messages,
            hops: a.hops + b.hops,
            unknown_interests: a.unknown_interests + b.unknown_interests,
            unindexed: a.unindexed + b.unindexed,
            catalogue: a.catalogue + b.catalogue,
            live_keys: a.live_keys + b.live_keys,
            bytes: a.bytes + b.bytes,
            peak_bytes: a.peak_bytes + b.peak_bytes,
            evicted: a.evicted + b.evicted,
            is_over_budget: a.is_over_budget || b.is_over_budget,
            half_life: a.half_life.into_iter().chain(b.half_life).min_by(|a, b| a.items.total_cmp(&b.items)),
            busy: a.busy + b.busy,
            searching: a.searching + b.searching,
        })
    }
}
