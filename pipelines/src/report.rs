//! The counters with which a run closes.

use std::time::Instant;

use serde::{Deserialize, Serialize};
use streamlsh_core::shard::Census;

use crate::Job;

/// What a run did, over all its processes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// Items accepted, or for `follow` objects.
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
    /// Tokens that `follow` has put in windows.
    pub events: u64,
    /// Keys that it has a window for at the end.
    pub live_keys: u64,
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

/// How a pipeline ended.
pub(crate) struct Outcome {
    pub(crate) report: Report,
    /// For each plan. Empty on any process but the first, or if no item came.
    pub(crate) censuses: Vec<Census>,
}

impl Outcome {
    /// Completes `report` with what the first plan's workers counted.
    pub(crate) fn new(job: &Job, started: Instant, mut report: Report, censuses: Vec<Census>) -> Self {
        let census = censuses.first().copied().unwrap_or_default();
        // Some may have come before there was an index to count them.
        report.unknown_interests += census.unknown_interests;
        Census {
            live_items: report.live_items,
            entries: report.entries,
            comparisons: report.comparisons,
            messages: report.messages,
            hops: report.hops,
            catalogue: report.catalogue,
            live_keys: report.live_keys,
            unknown_interests: _,
            busy: _,
        } = census;
        (report.workers, report.kernels) = (job.layout().workers(), job.kernels.to_string());
        report.seconds = started.elapsed().as_secs_f64();
        Self { report, censuses }
    }
}
