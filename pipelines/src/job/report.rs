//! The counters that a run returns at its end.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::handoff::cpu_time::CpuTimes;
use streamlsh_core::base::stats::Stats;

use super::memory;
use crate::Job;

/// What a run did, summed over all its processes. Its serde form is the JSON that `--report` writes.
///
/// An index holds each item as one *copy* in each of several tables. An item is *live* while it has any copy
/// left.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The number of items accepted in this run, or of objects for [`follow`](crate::follow()).
    pub items: u64,
    /// The number of items that earlier runs had read into the state that this run resumed.
    pub resumed_items: u64,
    /// The number of deletes accepted, of items and of standing queries.
    pub deletes: u64,
    /// The number of interests accepted.
    pub interests: u64,
    /// The number of accepted interests whose item was unknown, or could no longer be revived.
    pub unknown_interests: u64,
    /// The number of queries answered.
    pub queries: u64,
    /// The number of answers that a deadline cut short.
    pub partial: u64,
    /// The number of answers that were replaced by an error, for being too large for [`Job::memory`].
    #[serde(default)]
    pub too_large: u64,
    /// The number of answers to standing queries, not counting each query's first.
    pub revisions: u64,
    /// The number of items that [`dedup`](crate::dedup) found a match for.
    pub duplicates: u64,
    /// The number of those that had a flood of near copies, so that their matches are the best of a sample.
    #[serde(default)]
    pub in_floods: u64,
    /// The number of groups that [`group`](crate::group) has begun in this run, or of clusters of [`dedup`](crate::dedup).
    #[serde(default)]
    pub groups: u64,
    /// The number of groups or clusters that have a live member at the end.
    #[serde(default)]
    pub live_groups: u64,
    /// The number of answers with `distinct` that may lack a match, because a shard listed too few.
    #[serde(default)]
    pub cut_short: u64,
    /// The number of tokens that [`follow`](crate::follow()) put in windows.
    pub events: u64,
    /// The number of keys that [`follow`](crate::follow()) has a window for at the end.
    pub live_keys: u64,
    /// The number of records refused.
    pub rejected: u64,
    /// The number of records that took effect after records with later times.
    pub late: u64,
    /// The number of records that were dated too far ahead, and took effect at the stream's clock instead.
    #[serde(default)]
    pub early: u64,
    /// The number of items that replaced a live item with the same id.
    #[serde(default)]
    pub replaced: u64,
    /// The number of deletes that found no live item, or no standing query, with their id.
    #[serde(default)]
    pub unknown_deletes: u64,
    /// The number of items that entered no table because of their low quality, and so cannot be found.
    #[serde(default)]
    pub unindexed: u64,
    /// When [`dedup`](crate::dedup) writes original records, the number that it would write neither as unique
    /// nor as duplicates: those that were refused, and deletes.
    #[serde(default)]
    pub unwritten: u64,
    /// The number of answers that were written before an item that they should have seen had come from its
    /// topic. With a state, this includes the answers of earlier runs.
    #[serde(default)]
    pub stale_answers: u64,
    /// The number of Kafka tombstones whose key was not known to belong to any record. It applies to topics
    /// whose keys are not the records' ids.
    #[serde(default)]
    pub unknown_tombstones: u64,
    /// The number of live items at the end, or of objects for [`follow`](crate::follow()).
    pub live_items: u64,
    /// The live items of a search, each counted once for every shard that holds it. Over `live_items`, it is
    /// how often an item is stored.
    #[serde(default)]
    pub held_items: u64,
    /// The number of copies in the index at the end.
    pub entries: u64,
    /// The number of items whose content is held at the end so that an interest can revive them.
    pub catalogue: u64,
    /// The memory of the index at the end, in bytes, as it is counted against [`Job::memory`].
    pub index_bytes: u64,
    /// The number of times that a worker evicted an item, or a key of [`follow`](crate::follow()), for lack
    /// of memory.
    pub evicted: u64,
    /// If anything was evicted, an estimate of the [`Job::memory`] with which nothing would have been.
    #[serde(default)]
    pub memory_needed: Option<u64>,
    /// The recent half-life of copies under that eviction: the number of arriving items over which half of
    /// the copies were evicted. `None` if no copies were evicted.
    pub half_life_items: Option<f64>,
    /// The same half-life in seconds of the stream's time. It is also `None` if that time never advanced.
    pub half_life_seconds: Option<f64>,
    /// The mean recall, from 0 to 1, of the latest audited queries. An audit answers a query again by exact
    /// search of the live items, so it does not see the matches that `evicted` items would have been. `None`
    /// if too few audited queries had a match.
    pub estimated_recall: Option<f64>,
    /// The 95% confidence interval of `estimated_recall`.
    #[serde(default)]
    pub recall_interval: Option<[f64; 2]>,
    /// The number of audited queries that had a match. Where the search is exact, all count as audited.
    pub audited: u64,
    /// The number of candidates examined, over all queries and workers.
    pub comparisons: u64,
    /// The number of requests that queries sent to workers.
    pub messages: u64,
    /// The number of hops that those requests would take in a simulated peer-to-peer network (a CAN) with one
    /// peer for each bucket key.
    pub hops: u64,
    /// The number of checkpoints written in this run.
    pub checkpoints: u64,
    /// The number of times that process 0 has seen a process lost, and has resumed under [`Job::rejoin`]. The
    /// other counts are of the run since the last of those.
    #[serde(default)]
    pub rejoins: u64,
    /// The number of worker threads in all processes.
    pub workers: usize,
    /// The name of the set of SIMD instructions that process 0 used.
    pub kernels: String,
    /// The settings that the index used, as command-line flags. Empty if a search had no item to build an
    /// index for.
    pub index: String,
    /// The wall-clock duration of the run, in seconds.
    pub seconds: f64,
    /// The CPU time of each thread of process 0, by names such as `reader 0`, `dispatcher`, `worker 3` and
    /// `writer`. The rest of that process's time is under `other`.
    #[serde(default)]
    pub cpu_seconds: BTreeMap<String, f64>,
}

impl Report {
    /// Warns of the counts that show that the output may not be what the user expects.
    pub(crate) fn warn_of_losses(&self) {
        if self.replaced > 1 {
            tracing::warn!(
                "{} of {} items replaced an earlier one with the same id. If ids are not unique, give --id-field none, or another field",
                self.replaced,
                self.items
            );
        }
        if self.unknown_deletes > 0 {
            tracing::warn!(
                "{} of {} deletes removed nothing: their ids were unknown, or forgotten",
                self.unknown_deletes,
                self.deletes
            );
        }
        if let Some(needed) = self.memory_needed {
            let loss = if self.live_keys > 0 {
                "the windows of idle keys were forgotten"
            } else {
                "matches with the items that were forgotten were missed"
            };
            tracing::warn!(
                "memory was full, so {loss}. About --memory {} would have held everything; --when-full fail stops instead",
                memory::size(needed)
            );
        }
    }

    /// Adds the workers' `stats`, the run's times, and its workers and kernels.
    pub(crate) fn completed(
        self,
        job: &Job,
        cpu_times: &CpuTimes,
        started: Instant,
        stats: Option<&Stats>,
    ) -> Self {
        let mut report = self;
        let stats = stats.copied().unwrap_or_default();
        // Interests that came before the workers started are already in the report.
        report.unknown_interests += stats.unknown_interests;
        Stats {
            live_items: report.live_items,
            held_items: report.held_items,
            entries: report.entries,
            comparisons: report.comparisons,
            messages: report.messages,
            hops: report.hops,
            unindexed: report.unindexed,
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
        report.cpu_seconds = cpu_times.seconds();
        report.seconds = started.elapsed().as_secs_f64();
        report
    }
}
