//! Adds up the shards' counts, with an item that several of them hold counted once.

use streamlsh_core::base::stats::Stats;
use streamlsh_core::shard::Shard;
use streamlsh_core::shard::interests::InterestTracker;
use timely::dataflow::Scope;
use timely::dataflow::operators::Concat;
use timely::dataflow::operators::core::ToStream;

use crate::by_epoch::by_epoch;
use crate::{Epoch, Stream};

/// Yields, on worker 0, the sum of the current stats of all workers' shards and interest trackers. Only one
/// of the workers that share a `shard` may give it.
pub fn stats<'scope>(
    scope: Scope<'scope, Epoch>,
    shard: Option<&Shard>,
    interest_tracker: Option<&InterestTracker>,
) -> Stream<'scope, Stats> {
    let (own, shared_ids) = shard.map(Shard::stats).unzip();
    let shared_ids: Vec<u64> = shared_ids.into_iter().flatten().collect();
    let distinct = by_epoch(
        shared_ids.to_stream(scope),
        "CountItems",
        |&id| id,
        |_, mut ids| {
            ids.sort_unstable();
            ids.dedup();
            vec![Stats { live_items: ids.len() as u64, ..Stats::default() }]
        },
    );
    let local = own.into_iter().chain(interest_tracker.map(InterestTracker::stats));
    by_epoch(
        distinct.concat(local.to_stream(scope)),
        "SumStats",
        |_| 0,
        |_, parts| vec![parts.into_iter().sum()],
    )
}
