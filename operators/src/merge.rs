//! Gathers the shards' lists for each query on one worker, and keeps the best matches.

use streamlsh_core::index::rank::{self, RankedList};

use crate::Stream;
use crate::by_epoch::by_epoch;

/// Yields one list for each query that any shard matched.
pub fn merge(lists: Stream<'_, RankedList>) -> Stream<'_, RankedList> {
    by_epoch(lists, "Merge", |list| list.query.into(), |_, lists| rank::merge(lists))
}
