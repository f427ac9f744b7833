//! What shards, ledgers and trackers hold and have done.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How long a copy has lately lasted, for lack of memory.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct HalfLife {
    /// In items of the whole stream.
    pub items: f64,
    /// In the stream's time. Zero if that has never moved.
    pub time: Duration,
}

/// A sampled item's age, and the live copies that it stands for.
#[derive(Debug, Clone, Copy)]
pub struct AgeSample {
    /// By the stream's clock.
    pub age: Duration,
    /// Its own, times the items that were passed over for it.
    pub copies: u64,
}

/// The counts of several add up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    /// Items with a live copy.
    pub live_items: u64,
    /// Live copies.
    pub entries: u64,
    /// Candidates examined for queries.
    pub comparisons: u64,
    /// Requests from queries to shards.
    pub messages: u64,
    /// The hops that queries would take among a peer for each key.
    pub hops: u64,
    /// Interests in an item that was unknown or forgotten.
    pub unknown_interests: u64,
    /// Items in the catalogue.
    pub catalogue: u64,
    /// Keys that `follow` has a window for.
    pub live_keys: u64,
    /// Memory in use, as counted.
    pub bytes: u64,
    /// The most that was.
    pub peak_bytes: u64,
    /// The times that a shard has lost an item, or a tracker a key, for lack of memory.
    pub evicted: u64,
    /// The shortest of any shard that has.
    pub half_life: Option<HalfLife>,
    /// The time that workers have spent on records.
    pub busy: Duration,
    /// The part of it that they spent searching.
    pub searching: Duration,
}

impl std::iter::Sum for Stats {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            live_items: a.live_items + b.live_items,
            entries: a.entries + b.entries,
            comparisons: a.comparisons + b.comparisons,
            messages: a.messages + b.messages,
            hops: a.hops + b.hops,
            unknown_interests: a.unknown_interests + b.unknown_interests,
            catalogue: a.catalogue + b.catalogue,
            live_keys: a.live_keys + b.live_keys,
            bytes: a.bytes + b.bytes,
            peak_bytes: a.peak_bytes + b.peak_bytes,
            evicted: a.evicted + b.evicted,
            half_life: a.half_life.into_iter().chain(b.half_life).min_by(|a, b| a.items.total_cmp(&b.items)),
            busy: a.busy + b.busy,
            searching: a.searching + b.searching,
        })
    }
}
