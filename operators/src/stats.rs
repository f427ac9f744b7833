//! Adds up the shards' counts, with an item that several of them hold counted once.

use streamlsh_core::base::stats::Census;
use streamlsh_core::shard::Shard;
use streamlsh_core::shard::interests::Ledger;
use timely::dataflow::Scope;
use timely::dataflow::operators::Concat;
use timely::dataflow::operators::core::ToStream;

use crate::by_epoch::by_epoch;
use crate::{Epoch, Stream};

/// Yields, on worker 0, the census of all workers' shards and ledgers as they are now.
pub fn census<'scope>(
    scope: Scope<'scope, Epoch>,
    shard: &Shard,
    ledger: Option<&Ledger>,
) -> Stream<'scope, Census> {
    let (own, shared_ids) = shard.census();
    let shared_ids: Vec<u64> = shared_ids.collect();
    let distinct = by_epoch(
        shared_ids.to_stream(scope),
        "CountItems",
        |&id| id,
        |_, mut ids| {
            ids.sort_unstable();
            ids.dedup();
            vec![Census { live_items: ids.len() as u64, ..Census::default() }]
        },
    );
    by_epoch(
        distinct.concat([own].into_iter().chain(ledger.map(Ledger::census)).to_stream(scope)),
        "Census",
        |_| 0,
        |_, parts| vec![parts.into_iter().sum()],
    )
}
