//! The counters with which a run closes.

use std::time::Instant;

use serde::{Deserialize, Serialize};
use streamlsh_core::base::stats::Stats;

use crate::Job;

/// What a run did, over all its processes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// Items accepted, or for `follow` objects.
    pub items: u64,
    /// Those of earlier runs, which the checkpoint that this one resumed had covered.
    pub resumed_items: u64,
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
    /// Tokens that `follow` has put in windows.
    pub events: u64,
    /// Keys that it has a window for at the end.
    pub live_keys: u64,
    /// Records refused.
    pub rejected: u64,
    /// Records that took effect after later ones.
    pub late: u64,
    /// Answers that were written before an item that they should have seen had come from its topic.
    /// With a state, this counts those of its earlier runs too.
    #[serde(default)]
    pub stale_answers: u64,
    /// Tombstones whose key no record is known to have come with, where keys are not ids.
    #[serde(default)]
    pub unknown_tombstones: u64,
    /// Items with a live copy at the end.
    pub live_items: u64,
    /// Live copies at the end.
    pub entries: u64,
    /// Items whose content is kept for interests at the end.
    pub catalogue: u64,
    /// The memory that the index counts at the end.
    pub index_bytes: u64,
    /// The times that a worker lost an item, or a key, for lack of memory.
    pub evicted: u64,
    /// If any did, the items of the stream in which half of the copies lately died.
    pub half_life_items: Option<f64>,
    /// The same in seconds of the stream's time, unless that stood still.
    pub half_life_seconds: Option<f64>,
    /// The recall of the latest audited queries, against exact search of the live items.
    pub estimated_recall: Option<f64>,
    /// The queries that were audited, and had a match.
    pub audited: u64,
    /// Candidates scored, over all queries.
    pub comparisons: u64,
    /// Requests from queries to shards.
    pub messages: u64,
    /// The hops that queries' routes would take on a CAN with a peer for each key.
    pub hops: u64,
    /// Checkpoints written.
    pub checkpoints: u64,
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
    /// Adds what the workers counted, and how the run went.
    pub(crate) fn completed(self, job: &Job, started: Instant, stats: Option<&Stats>) -> Self {
        let mut report = self;
        let stats = stats.copied().unwrap_or_default();
        // Some may have come before there was an index to count them.
        report.unknown_interests += stats.unknown_interests;
        Stats {
            live_items: report.live_items,
            entries: report.entries,
            comparisons: report.comparisons,
            messages: report.messages,
            hops: report.hops,
            catalogue: report.catalogue,
            live_keys: report.live_keys,
            bytes: report.index_bytes,
            evicted: report.evicted,
            ..
        } = stats;
        report.half_life_items = stats.half_life.map(|half_life| half_life.items);
        report.half_life_seconds =
            stats.half_life.map(|half_life| half_life.time.as_secs_f64()).filter(|&time| time > 0.0);
        report.workers = job.layout().workers();
        report.kernels = job.kernels.to_string();
        report.seconds = started.elapsed().as_secs_f64();
        report
    }
}
